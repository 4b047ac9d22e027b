//! What it costs to know of incidents: the proxies' statistics, balancing, and the answers during one.

use std::time::Duration;

use crate::report::{figure, heading, median, millis};
use crate::support::gateway::Plan;
use crate::support::process::Process;
use crate::support::traffic::ON;
use crate::support::{Envoy, Protocol, Server, client, flood, free_port, sleep};
use crate::traffic::route_names;
use crate::workload::{OWN_PREFIX, Shape};
use crate::{instructions, instructions::NO_LOG};

const IDLE_SECONDS: u64 = 20;

/// Each API's backend is a name, so each has statistics of its address and its lookup.
fn named(shape: Shape, config: &str) -> Plan {
    let mut plan = Plan::new();
    plan.site.words.insert("BACKEND", format!("localhost:{}", plan.backend.port));
    plan.site.write("config.toml", config);
    shape.fill(&plan.site);
    plan
}

fn statistics(shape: Shape) {
    heading(&format!("An idle gateway of {} APIs with named backends, each used once: share of one core", shape.apis));
    for sends in [false, true] {
        let plan = named(shape, NO_LOG);
        let (server, admin_port) = (Server::start(&plan.site, &[]), free_port());
        let mut bootstrap = Envoy::bootstrap(&plan.site, server.xds_port, admin_port, Protocol::Delta, "");
        if !sends {
            bootstrap
                .drain(bootstrap.find("stats_flush_interval").unwrap()..bootstrap.find("dynamic_resources").unwrap());
        }
        let envoy = Envoy::run(&bootstrap, admin_port);
        envoy.wait_ready();
        (0..shape.apis).for_each(|api| assert_eq!(client::get(plan.port, &shape.target(api, 0)).status, 200));
        sleep(5000);
        let times = || [&envoy.process, &server.process].map(Process::processor_time);
        let before = times();
        sleep(IDLE_SECONDS * 1000);
        let with = if sends { "with" } else { "without" };
        for ((name, before), after) in ["Envoy", "hourgate"].into_iter().zip(before).zip(times()) {
            figure(&format!("{name}, {with} statistics"), (after - before) / (IDLE_SECONDS * 10) as f64, "%");
        }
    }
}

fn balancing() {
    let count = |balance: &str| {
        let config = format!(
            "{NO_LOG}\n[apis.'00009.yaml']\nurls = ['http://BACKEND', 'http://BACKEND']\nbalance = '{balance}'"
        );
        instructions::with(&config)
    };
    heading("Envoy's instructions for a quick request to one of two URLs");
    figure("least-requests against round-robin", count("least-requests") / count("round-robin"), "times");
}

fn answers(shape: Shape) {
    heading(&format!("The time to answer, with {} routes that all have traffic", shape.apis * shape.routes));
    for (state, status) in [("all is well", 200), ("every route fails", 500)] {
        let gateway = named(shape, ON).start(Protocol::Delta);
        let entry = |name: String| {
            let mut entry = flood::answer(&name, Duration::from_millis(20));
            entry.response.get_or_insert_default().response_code.get_or_insert_default().value = status;
            entry
        };
        let entries: Vec<_> = route_names(shape).map(entry).collect();
        let batches: Vec<_> = entries.chunks(180).map(flood::Batch::of).collect();
        // Over half a minute, so that several slices of time fill.
        for _ in 0..10 {
            flood::send(gateway.server.xds_port, "hourgate/1", [batches.clone(), batches.clone()].concat());
            sleep(3000);
        }
        // The pause outlasts the reuse of an answer.
        let time = |ask: &dyn Fn()| median((0..3).map(|_| millis(ask)).inspect(|took| sleep(*took as u64 * 10)));
        for path in ["/status", "/", "/metrics"] {
            figure(&format!("{state}: {path}"), time(&|| drop(client::get(gateway.server.admin_port, path))), "ms");
        }
        for command in ["status", "backends", "traffic"] {
            figure(&format!("{state}: hourgate {command}"), time(&|| drop(gateway.server.ask(command).exits(0))), "ms");
        }
    }
}

pub fn run() {
    balancing();
    for apis in [10, 1000] {
        statistics(Shape::of(apis, OWN_PREFIX));
        answers(Shape::of(apis, OWN_PREFIX));
    }
}
