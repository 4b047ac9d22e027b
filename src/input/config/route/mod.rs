//! The settings that any level may have, in config.toml or in an API file.

pub mod access;
pub mod circuit_breakers;
pub mod cors;
pub mod headers;
pub mod health;
pub mod rate_limit;
pub mod reply;
pub mod retries;
pub mod settings;
pub mod timeouts;
pub mod urls;
