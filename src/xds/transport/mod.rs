//! The xDS port: gRPC, TLS and the streams.

pub mod access_logs;
pub mod ads;
pub mod connections;
pub mod csds;
pub mod frames;
pub mod server;
pub mod shared;
pub mod tls;
