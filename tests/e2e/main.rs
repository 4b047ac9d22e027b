//! The real binary, with a real Envoy.

#[path = "../support/mod.rs"]
mod support;

mod api_files;
mod commands;
mod compose;
mod corpus;
mod defaults;
mod diagnostics;
mod examples;
mod facts;
mod gateway_timeouts;
mod golden;
mod limits;
mod manual;
mod modes;
mod refusals;
mod replies;
mod restarts;
mod retries;
mod route_timeouts;
mod router_settings;
mod routing;
mod schemas;
mod soak;
mod status_page;
mod up;
mod watching;
mod xds_port;
