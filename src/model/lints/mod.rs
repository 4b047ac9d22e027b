//! Warnings about settings that are legal, but do not do what they seem to. No lint changes a route.
//!
//! `for_gateway` checks config.toml alone, `for_api` runs once for an API, and `for_route` once for a policy.

pub mod file;
pub mod prefixes;
pub mod resilience;
pub mod timeouts;

use crate::base::Report;
use crate::input::config::Config;

/// Reports the settings of config.toml that defeat each other, whatever the APIs say.
pub fn advise_on_gateway(config: &Config, report: &Report) {
    timeouts::for_gateway(config, report);
    resilience::for_gateway(&config.router, report);
}
