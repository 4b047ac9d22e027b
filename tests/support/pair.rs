//! A gateway whose one API has two backends.

use super::gateway::Plan;
use super::{Backend, Gateway, api, dns, free_port, occupy};

pub const PATHS: &str = "paths: {/x: {get: {}, post: {}}, /y: {get: {}}}";

/// Also gives the second backend. `settings` stand under the API's table.
pub fn two_backends(config: &str, settings: &str) -> (Gateway, Backend) {
    let second = Backend::start();
    let table = format!("{config}\n[apis.'a.yaml']\nurls = ['http://BACKEND', '{}']\n{settings}", second.url());
    (Gateway::start(&table, &api("a", PATHS)), second)
}

/// The same with backends that can be stopped, and started again on their ports.
pub fn two_restartable_backends(config: &str) -> (Gateway, [Backend; 2]) {
    let backends = [(); 2].map(|()| Backend::on(occupy(free_port()), None));
    let table = format!("{config}\n[apis.'a.yaml']\nurls = {:?}", backends.each_ref().map(Backend::url));
    (Gateway::start(&table, &api("a", PATHS)), backends)
}

/// The same with one URL, whose name stands for both backends.
pub fn two_addresses_of_a_name(config: &str, settings: &str) -> (Gateway, [Backend; 2]) {
    let (twins, url) = dns::twins();
    let table = format!("{config}\n[apis.'a.yaml']\nurls = '{url}'\n{settings}");
    (dns::start(Plan::new().with(&table, &api("a", PATHS))).0, twins)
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
