//! The commands that ask a running server or proxy. Each request goes through [`admin_client`].

pub mod admin_client;
pub mod backends;
pub mod drain;
pub mod probe;
pub mod status;
pub mod why;
