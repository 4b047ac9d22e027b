//! The settings that any level may have, in config.toml or in an API file.
//!
//! A *level* is a place that speaks for the routes under it: the gateway, an API, a path or an operation. Start reading
//! at [`settings::RouteSettings`], which holds what one level says. Each other file reads one of its keys.

pub mod access;
pub mod balance;
pub mod circuit_breakers;
pub mod cors;
pub mod headers;
pub mod health;
pub mod key_place;
pub mod rate_limit;
pub mod reply;
pub mod retries;
pub mod settings;
pub mod timeouts;
pub mod urls;
