//! A gateway whose one API has two backends.

use super::{Backend, Gateway, api};

pub const PATHS: &str = "paths: {/x: {get: {}, post: {}}, /y: {get: {}}}";

/// Also gives the second backend. `settings` stand under the API's table.
pub fn two_backends(config: &str, settings: &str) -> (Gateway, Backend) {
    let second = Backend::start();
    let table = format!("{config}\n[apis.'a.yaml']\nurls = ['http://BACKEND', '{}']\n{settings}", second.url());
    (Gateway::start(&table, &api("a", PATHS)), second)
}

pub fn ejected(gateway: &Gateway) -> u64 {
    gateway.envoy.stat("outlier_detection.ejections_active")
}

/// Checks how many requests a weight gave a URL. Envoy starts its schedule at a random place and rounds, so a count may
/// be off by one at either end of the run.
#[track_caller]
pub fn assert_share(requests: usize, expected: usize) {
    assert!(requests.abs_diff(expected) <= 2, "{requests} requests, and not about {expected}");
}
