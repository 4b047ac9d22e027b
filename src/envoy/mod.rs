//! The model as Envoy resources. Pure: equal models give equal bytes.

#![deny(clippy::disallowed_methods)]

pub mod api;
pub mod bootstrap;
mod cluster;
mod encoding;
mod features;
mod filter;
pub mod gateway_cluster;
mod header_names;
pub mod json;
pub mod kind;
mod layout;
mod listener;
mod matcher;
mod matching;
mod pools;
mod proto;
mod replies;
pub mod resource;
mod route;
pub mod scope;
mod scope_key;
pub mod secret;
pub mod snapshot;
mod table;
#[cfg(test)]
mod tests;
mod tls;
