//! This build against another, such as the last release. They take turns, since times drift between runs.

use std::path::Path;

use crate::access;
use crate::edits::Subject;
use crate::growth::{cold_start, config_edit, mebibytes};
use crate::instructions::{self, NO_LOG};
use crate::report::{at_most, figure, heading, interleaved};
use crate::support::gateway::Plan;
use crate::support::{Protocol, Server, site, sleep};
use crate::workload::{OWN_PREFIX, SHARED_PREFIX, Shape, next_timeout};

const MOST: f64 = 1.1;

fn compare(name: &str, values: &[f64], unit: &str) {
    figure(&format!("{name}, the other build"), values[0], unit);
    figure(&format!("{name}, this one"), values[1], unit);
    at_most("  this against the other", values[1] / values[0], "times", MOST);
}

fn envoys_instructions(other: &Path) {
    heading("Envoy's instructions for a quick request");
    for (name, prefix, config) in [
        ("with no access log", OWN_PREFIX, NO_LOG),
        ("under one prefix", SHARED_PREFIX, NO_LOG),
        ("with the log", OWN_PREFIX, ""),
        ("with reports of traffic", OWN_PREFIX, "router.accessLog = false\n[traffic]"),
        ("with sampled reports", OWN_PREFIX, "router.accessLog = false\ntraffic.sample = 100"),
        (
            "with two URLs",
            OWN_PREFIX,
            "router.accessLog = false\napis.'00039.yaml'.urls = ['http://BACKEND', 'http://BACKEND']",
        ),
    ] {
        let count = |program: &Path| instructions::of(program, Shape::of(40, prefix), config);
        compare(name, &[other, Path::new(site::HOURGATE)].map(count), "");
    }
    compare("with a key among 10,000", &[other, Path::new(site::HOURGATE)].map(access::instructions_with_a_key), "");
}

pub fn run(other: &Path) {
    envoys_instructions(other);
    let own_timeouts = Shape { has_operation_timeouts: true, ..Shape::of(1000, OWN_PREFIX) };
    for (title, shape) in [
        ("1,000 APIs", Shape::of(1000, OWN_PREFIX)),
        ("1,000 APIs under /api/v1/", Shape::of(1000, SHARED_PREFIX)),
        ("1,000 APIs, in which each operation has a timeout of its own", own_timeouts),
    ] {
        let plans = || -> [Plan; 2] {
            [other, Path::new(site::HOURGATE)].map(|program| {
                let mut plan = shape.plan();
                plan.site.hourgate = std::path::absolute(program).unwrap();
                plan
            })
        };
        heading(title);
        let mut subjects = plans().map(|plan| Subject::start(shape, plan, Protocol::Delta));
        let edits = interleaved(2, 301, |index| {
            sleep(30);
            subjects[index].edit()
        });
        compare("from save to live", &edits, "ms");
        sleep(5000);
        compare("memory after those edits", &subjects.map(|subject| mebibytes(&subject.gateway.server)), "MiB");

        let (sites, mut seconds) = (plans().map(|plan| plan.site), 0);
        compare("cold start", &interleaved(2, 15, |index| cold_start(&sites[index])), "ms");
        let servers = sites.each_ref().map(|site| Server::start(site, &[]));
        let edits = interleaved(2, 21, |index| config_edit(&sites[index], &servers[index], next_timeout(&mut seconds)));
        compare("a config.toml edit that touches every route", &edits, "ms");
    }
}
