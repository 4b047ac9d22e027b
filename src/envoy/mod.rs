//! The model as Envoy resources. Pure: equal models give equal bytes.

mod access_log;
pub mod api;
pub mod bootstrap;
mod cluster;
mod filters;
pub mod json;
pub mod kind;
mod layout;
mod listener;
mod matching;
mod proto;
mod replies;
pub mod resource;
mod route;
pub mod scope;
pub mod snapshot;
mod table;
mod tls;
