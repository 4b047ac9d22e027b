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
