//! The real binary, with a real Envoy.

#[path = "../support/mod.rs"]
mod support;

mod examples;
mod gateway_timeouts;
mod modes;
mod replies;
mod retries;
mod route_timeouts;
