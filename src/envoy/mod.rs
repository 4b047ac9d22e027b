//! The model as Envoy resources. Pure: equal models give equal bytes.

#![deny(clippy::disallowed_methods)]

pub mod api;
pub mod bootstrap;
mod encoding;
mod features;
mod filter;
mod header_names;
pub mod json;
mod matcher;
mod pools;
mod proto;
mod replies;
pub mod resource;
pub mod resources;
mod route;
pub mod routing;
pub mod snapshot;
#[cfg(test)]
mod tests;
