//! The settings that hold for the whole gateway.

pub mod address;
pub mod check;
pub mod ciphers;
pub mod compression;
pub mod deadline;
pub mod edge;
pub mod router;
pub mod shared_prefixes;
pub mod timeouts;
pub mod tls;
pub mod tracing;
pub mod traffic;
