//! The real binary, with a real Envoy.

#[path = "../support/mod.rs"]
mod support;

mod api_files;
mod commands;
mod corpus;
mod diagnostics;
mod examples;
mod gateway_timeouts;
mod limits;
mod modes;
mod refusals;
mod replies;
mod restarts;
mod retries;
mod route_timeouts;
mod router_settings;
mod routing;
mod soak;
mod watching;
mod xds_port;
