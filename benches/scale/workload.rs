//! Generated gateways.

use crate::support::gateway::Plan;
use crate::support::{Site, api};

#[derive(Clone, Copy)]
pub struct Shape {
    pub apis: usize,
    pub routes: usize,
    /// What every base path starts with.
    pub prefix: &'static str,
    /// Whether each operation sets a timeout, so that no two routes share a policy.
    pub has_operation_timeouts: bool,
}

pub const OWN_PREFIX: &str = "";
pub const SHARED_PREFIX: &str = "api/v1/";

impl Shape {
    pub const fn of(apis: usize, prefix: &'static str) -> Shape {
        Shape { apis, routes: 10, prefix, has_operation_timeouts: false }
    }

    /// Every second one has a template, and the last is such a one.
    pub fn path(route: usize) -> String {
        format!("/things{route}{}", if route % 2 == 1 { "/{id}" } else { "" })
    }

    pub fn base(self, number: usize) -> String {
        format!("{}service{number:05}", self.prefix)
    }

    pub fn last_target(self) -> String {
        format!("/{}{}?unrecorded", self.base(self.apis - 1), Shape::path(self.routes - 1).replace("{id}", "7"))
    }

    /// With no timeout of its own if `seconds` is 0.
    pub fn write(self, site: &Site, number: usize, seconds: u64) {
        let operation = |route| {
            let responses = "      responses:\n        '200': {description: The thing}\n";
            let timeouts = if self.has_operation_timeouts { "      x-timeouts: {idle: 100}\n" } else { "" };
            format!("  {}:\n    get:\n      summary: Gets a thing\n{timeouts}{responses}", Shape::path(route))
        };
        let paths: String = (0..self.routes).map(operation).collect();
        let rest = format!("  advanceEndpointConfig:\n    timeoutInMillis: {}\npaths:\n{paths}", seconds * 1000);
        site.write(&format!("apis/{number:05}.yaml"), &api(&self.base(number), &rest));
    }

    pub fn fill(self, site: &Site) {
        (0..self.apis).for_each(|number| self.write(site, number, 0));
    }

    pub fn plan(self) -> Plan {
        let plan = Plan::new();
        self.fill(&plan.site);
        plan
    }
}

/// The next of a series in which no timeout follows itself.
pub fn next_timeout(last: &mut u64) -> u64 {
    *last = 10 + (*last + 1) % 40;
    *last
}
