//! The commands that ask a running server or proxy.

pub mod admin_client;
pub mod drain;
pub mod probe;
pub mod status;
pub mod why;
