//! What the configuration costs a new Envoy, against the plain table of the same routes.

use crate::baseline::{self, Operation, PlainTable, Routes};
use crate::growth::mebibytes;
use crate::report::{at_most, figure, heading, median, millis};
use crate::support::gateway::Plan;
use crate::support::{Envoy, Protocol, Server, Site, free_port, sleep};
use crate::workload::{self, MANY_FILES, SHARED_PREFIX, Shape, naming};

const ROUNDS: usize = 7;

/// The time until it is ready, its memory and the bytes that it was sent. `server` is the cluster that those came from.
fn of_start(bootstrap: &str, admin_port: u16, server: &str) -> [f64; 3] {
    let mut envoy = None;
    let time = millis(|| {
        let envoy = envoy.insert(Envoy::run(bootstrap, admin_port));
        // Listing its counters, as the tests' wait does, would take long and add to its memory.
        while !crate::support::client::try_get(admin_port, "/ready").is_ok_and(|reply| reply.status == 200) {
            assert!(!envoy.process.has_ended());
            sleep(5);
        }
    });
    sleep(500);
    let envoy = envoy.unwrap();
    let memory = envoy.process.memory("VmRSS") / 1024.0;
    [time, memory, envoy.stat(&format!("cluster.{server}.upstream_cx_rx_bytes_total")) as f64 / 1e6]
}

fn compare(title: &str, plan: &Plan, operations: Vec<Operation>) {
    let (server, plain) = (Server::start(&plan.site, &[]), PlainTable::serve(operations, plan.backend.port));
    let round = |_| {
        let [own, other, frugal] = [(); 3].map(|()| free_port());
        let of_hourgate = Envoy::bootstrap(&plan.site, server.xds_port, own, Protocol::Delta, "");
        let of_plain = |admin_port| baseline::bootstrap(Routes::Pushed(plain.port), free_port(), admin_port);
        // What hourgate's bootstrap asks for, and a person could too.
        let deferring = r#"{"deferred_stat_options":{"enable_deferred_creation_stats":true},"cluster_manager":{"enable_deferred_cluster_creation":true},"#;
        [
            of_start(&of_hourgate, own, "hourgate"),
            of_start(&of_plain(other), other, "xds"),
            of_start(&of_plain(frugal).replacen('{', deferring, 1), frugal, "xds"),
        ]
    };
    let rounds: Vec<[[f64; 3]; 3]> = (0..ROUNDS).map(round).collect();
    heading(&format!("A new Envoy: {title}"));
    let measures = [("until it is ready", "ms", 1.25), ("its memory", "MiB", 1.25), ("sent to it", "MB", 3.0)];
    for (measure, (name, unit, most)) in measures.into_iter().enumerate() {
        let [own, plain, frugal] = [0, 1, 2].map(|subject| median(rounds.iter().map(|round| round[subject][measure])));
        figure(name, own, unit);
        at_most("  against the plain table", own / plain, "times", most);
        figure("  against that with deferred clusters and counters", own / frugal, "times");
    }
    at_most("hourgate's memory", mebibytes(&server), "MiB", 40.0);
}

fn operations_of(site: &Site) -> Vec<Operation> {
    let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
    site.json("routes")
        .as_array()
        .unwrap()
        .iter()
        .map(|route| (0, text(&route["method"]), text(&route["path"])))
        .collect()
}

pub fn run() {
    let shared = Shape::of(1000, SHARED_PREFIX);
    for (title, shape, keys) in [
        ("each API has its own first segment", MANY_FILES, String::new()),
        ("all under /api/v1, not named", shared, String::new()),
        ("all under /api/v1, which is named", shared, naming("/api/v1")),
        ("behind /v1/projects/{p}", MANY_FILES.behind("v1/projects/", "{p}/"), String::new()),
    ] {
        let plan = shape.plan();
        plan.site.write("config.toml", &format!("[router]\n{keys}"));
        compare(title, &plan, shape.operations());
    }
    if let Some(text) = workload::stripe() {
        let plan = Plan::new().with("", &text);
        compare("Stripe's file", &plan, operations_of(&plan.site));
    }
}
