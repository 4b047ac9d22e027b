//! The settings that hold for the whole gateway, and that no level below it can change.
//!
//! [`router`] reads `[router]`, and hands its parts to [`edge`], [`tls`] and others. [`timeouts`] gathers the timeouts
//! from several tables. [`tracing`], [`traffic`] and [`check`] each read the table of their name.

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
