//! How the proxies' reports get to hourgate: sampled, to replicas, in a flood, or not at all.

use std::time::Duration;

use serde_json::json;

use crate::support::flood::{self, Batch, Flood};
use crate::support::gateway::Plan;
use crate::support::traffic::{ON, picked, repeated, route};
use crate::support::*;

#[test]
fn sampling_thins_out_only_quick_successes() {
    let gateway = Gateway::start(
        "[traffic]\nsample = 10",
        &api("a", "paths: {/quick: {get: {}}, /slow: {get: {}}, /bad: {get: {}}}"),
    );
    // A caller must not be able to choose whether it is counted.
    let mut connection = gateway.connect();
    (0..3000).for_each(|_| {
        drop(
            connection
                .request("GET", "/a/quick?unrecorded", &["x-request-id: ffffffff-0000-4000-8000-000000000000"], b"")
                .unwrap(),
        )
    });
    gateway.send_all(
        &[repeated(23, "/a/slow?delay=110"), repeated(7, "/a/bad?status=404"), repeated(4, "/a/bad?status=500")]
            .concat(),
    );
    let routes = wait_for("the reports", || {
        let routes = gateway.server.traffic()["routes"].take();
        let requests = |path: &str| routes.as_array()?.iter().find(|route| route["path"] == path)?["requests"].as_u64();
        ([requests("/a/slow")?, requests("/a/bad")?] == [23, 11]).then_some(routes)
    });
    assert!((2200..3800).contains(&route(&routes, "/a/quick")["requests"].as_u64().unwrap()), "{routes:#}");
    assert!(gateway.envoy.stat("logs_written") < 600);
    assert_has(&gateway.server.ask("traffic").exits(0), &["1 in 10 was sampled"]);
}

#[test]
fn replicas_are_added_up_and_each_proxy_counts_in_its_environment() {
    let start = |environment: &str| {
        let plan = Plan::new();
        plan.site.write("config.toml", &format!("{ON}[environments.one]\n[environments.two]"));
        plan.site.write("apis/a.yaml", &api("a", "paths: {/x: {get: {}}}"));
        plan.start_with(Protocol::Delta, &format!("--env {environment}"))
    };
    let gateways = ["one", "one", "two"].map(start);
    for (gateway, count) in gateways.iter().zip([3, 4, 5]) {
        gateway.send_all(&repeated(count, "/a/x"));
        gateway.server.wait_for_requests(count as u64);
    }
    // The last is named twice.
    let all: String =
        gateways.iter().map(|gateway| format!(" --admin-address localhost:{}", gateway.server.admin_port)).collect();
    for (environment, requests) in [("one", 7), ("two", 5)] {
        let traffic = gateways[2].server.ask(&format!("traffic --format json --env {environment}{all}")).json();
        assert_eq!(
            (traffic["routes"].as_array().unwrap().len(), &traffic["routes"][0]["requests"]),
            (1, &json!(requests))
        );
    }
    assert_has(&gateways[0].server.ask("traffic --admin-address 127.0.0.1:1").exits(2), &["cannot ask 127.0.0.1:1"]);
}

#[test]
fn a_bootstrap_with_another_name_for_hourgate_serves_and_status_says_what_to_write() {
    let Plan { site, backend, port } = Plan::new();
    site.write("config.toml", ON);
    site.write("apis/a.yaml", &api("a", "paths: {/x: {get: {}}}"));
    let (server, admin_port) = (Server::start(&site, &[]), free_port());
    let bootstrap = Envoy::bootstrap(&site, server.xds_port, admin_port, Protocol::Delta, "")
        .replace("name: hourgate", "name: xds");
    let gateway =
        Gateway { envoy: Envoy::run(&bootstrap, admin_port), server, backend, site, port, expects_refusals: false }
            .once_ready();
    assert_eq!(gateway.get("/a/x").status, 200);
    assert_has(&gateway.status("").exits(0), &["has sent no traffic", "write `cluster = \"xds\"` under [traffic]"]);
    gateway.save("config.toml", "[traffic]\ncluster = 'xds'");
    wait_until("a report", || gateway.get("/a/x").status == 200 && !gateway.status("").exits(0).contains("no traffic"));
}

#[test]
fn a_stopped_or_absent_hourgate_fails_no_request() {
    let mut gateway = Gateway::start(ON, &api("a", "paths: {/x: {get: {}}}"));
    // Long entries, so that every buffer on the way is soon full.
    let load = load::Load::on(gateway.port, &[&format!("/a/x?{}", "x".repeat(30_000))]);
    wait_until("a report", || gateway.server.traffic()["routes"] != json!([]));
    gateway.server.process.signal(rustix::process::Signal::STOP);
    wait_until("Envoy to drop reports", || gateway.envoy.stat("logs_dropped") > 100);
    gateway.server.restart();
    wait_until("reports again", || gateway.server.status()["proxies"][0]["traffic"]["secondsSinceLast"].is_u64());
    load.assert_no_failure();
}

#[test]
fn edits_apply_in_a_flood_of_which_each_entry_is_counted_or_said_to_be_dropped() {
    let file =
        |seconds: u64| api("a", &format!("paths: {{/x: {{get: {{x-timeouts: {seconds}}}}}, /flooded: {{get: {{}}}}}}"));
    let gateway = Gateway::start(ON, &file(9));
    let flood = Flood::start(
        gateway.server.xds_port,
        vec![Batch::of(&vec![flood::answer("GET /a/flooded", Duration::from_millis(5)); 180])],
    );
    for seconds in 10..15 {
        gateway.save("apis/a.yaml", &file(seconds));
        assert_eq!(gateway.deadline("/a/x"), seconds);
    }
    let sent = flood.finish() as u64;
    wait_until("all to be accounted for", || {
        let traffic = gateway.server.traffic();
        let flooded = traffic["routes"].as_array().unwrap().iter().find(|route| route["path"] == "/a/flooded");
        flooded.map_or(0, |route| route["requests"].as_u64().unwrap()) + traffic["dropped"].as_u64().unwrap() == sent
    });
    assert!(sent > 1000);
}

#[test]
fn entries_that_make_no_sense_are_counted_as_such() {
    let site = Site::with_api(ON, &api("a", "paths: {'/x/{id}': {get: {}}}"));
    let server = Server::start(&site, &[]);
    let answer = |name: &str| flood::answer(name, Duration::from_millis(5));
    let strangers: Vec<_> = (0..3000).map(|number| answer(&format!("GET /unknown/{number}"))).collect();
    // One entry that is no message, within a good batch.
    let broken = Batch::raw(&[0x12, 4, 0x0A, 2, 0xFF, 0xFF]);
    assert_eq!(
        flood::send(
            server.xds_port,
            "another name",
            [Batch::of(&strangers), broken, Batch::of(&[answer("GET /a/x/{former}")])]
        ),
        "0"
    );
    let traffic = server.wait_for_requests(3001);
    assert_eq!(picked(&traffic, "unmatched unreadable routes/0/requests routes/0/p50Millis"), json!([3000, 1, 1, 5]));
    assert_eq!(flood::send(server.xds_port, "", [Batch::raw(&[0xFF])]), "3");
}
