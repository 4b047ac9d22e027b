//! The real binary, with a real Envoy.

#[path = "../support/mod.rs"]
mod support;

mod api_files;
mod commands;
mod corpus;
mod diagnostics;
mod examples;
mod gateway_timeouts;
mod modes;
mod replies;
mod retries;
mod route_timeouts;
mod router_settings;
mod routing;
