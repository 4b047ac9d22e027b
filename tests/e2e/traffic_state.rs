//! Traffic through edits, restarts and releases.

use rustix::process::Signal;
use serde_json::json;

use crate::support::traffic::{ON, picked, route};
use crate::support::*;

fn stored_files(site: &Site) -> Vec<Vec<u8>> {
    let files = std::fs::read_dir(site.path(".hourgate/traffic")).into_iter().flatten().flatten();
    files
        .filter(|file| file.path().extension().unwrap() == "pb")
        .filter_map(|file| std::fs::read(file.path()).ok())
        .collect()
}

#[test]
fn a_route_keeps_its_history_through_edits_renames_a_crash_and_a_stop() {
    let file =
        |name: &str, seconds: u8| api("a", &format!("paths: {{'/x/{{{name}}}': {{get: {{x-timeouts: {seconds}}}}}}}"));
    let mut gateway = Gateway::start(ON, &file("id", 1));
    let id = gateway
        .request("GET", "/a/x/hunter2?delay=9000&key=hunter2", &["user-agent: hunter2"])
        .head
        .get("x-request-id")
        .unwrap()
        .to_owned();
    wait_until("the slice and the timeout to be stored", || stored_files(&gateway.site).len() == 2);
    assert!(!stored_files(&gateway.site).concat().windows(7).any(|bytes| bytes == b"hunter2"));
    gateway.server.restart();
    gateway.server.wait_for_requests(1);
    gateway.converge();

    std::fs::rename(gateway.site.path("apis/a.yaml"), gateway.site.path("apis/b.yaml")).unwrap();
    gateway.save("apis/b.yaml", &file("orderId", 5));
    gateway.get("/a/x/2");
    gateway.server.wait_for_requests(2);
    gateway.save("config.toml", &format!("{ON}[apis.'b.yaml']\nhosts = ['shop.test']"));
    gateway.server.wait_for_requests(2);
    gateway.server.process.signal(Signal::TERM);
    assert!(gateway.server.process.exit().success());
    gateway.server.restart();
    let kept = picked(&gateway.server.traffic()["routes"][0], "path file requests timedOut timeoutMillis");
    assert_eq!(kept, json!(["/a/x/{orderId}", "conf/apis/b.yaml", 2, 1, 5000]));
    assert_has(
        &gateway.server.ask(&format!("why {id}")).exits(0),
        &["1s, from route on the operation, at conf/apis/a.yaml:6"],
    );
}

#[test]
fn a_successor_that_starts_early_counts_nothing_twice_and_then_takes_over() {
    let site = Site::with_api(ON, &api("a", "paths: {/x: {get: {}}}"));
    let report = |server: &Server, count: usize| {
        let entries = vec![flood::answer("GET /a/x", std::time::Duration::from_millis(5)); count];
        flood::send(server.xds_port, "", [flood::Batch::of(&entries)])
    };
    let mut first = Server::start(&site, &[]);
    report(&first, 3);
    wait_until("them to be stored", || !stored_files(&site).is_empty());
    let mut second = Server::start(&site, &[]);
    report(&second, 10);
    report(&first, 4);
    first.wait_for_requests(7);
    second.wait_for_requests(10);
    first.process.signal(Signal::TERM);
    first.process.exit();
    second.wait_for_requests(17);
    second.process.signal(Signal::TERM);
    second.process.exit();
    second.restart();
    second.wait_for_requests(17);
}

#[test]
fn what_is_older_than_the_window_goes_from_memory_and_from_disk() {
    let gateway = Gateway::start("[traffic]\nwindow = '6s'", &api("a", "paths: {/x: {get: {}}}"));
    gateway.get("/a/x");
    wait_until("the request to be stored", || stored_files(&gateway.site).len() == 1);
    wait_until("it to leave a shorter window", || {
        gateway.server.ask("traffic --window 1s").exits(0).contains("No route had a request in the last 1s")
    });
    wait_until("it to expire", || {
        gateway.server.traffic()["routes"] == json!([]) && stored_files(&gateway.site).is_empty()
    });
    // A counter never falls.
    assert_eq!(
        gateway.server.metric(
            r#"hourgate_route_requests_total{environment="Default",side="production",method="GET",path="/a/x"}"#
        ),
        1.0
    );
}

/// Its files were written with the clock in 2100, so that they are never too old.
#[test]
fn format_1_opens_whole() {
    let fixture = repository("tests/fixtures/traffic-1");
    let site = Site::new(ON);
    site.copy(&fixture.join("apis"), "apis");
    site.copy(&fixture.join("traffic"), ".hourgate/traffic");
    site.copy(&fixture.join("summary.pb"), "summary.pb");
    site.write(".hourgate/traffic/4102444000-4102444010.pb", "not what it should be");
    let server = Server::start(&site, &[]);
    let fields = "requests timedOut errors maxMillis";
    for traffic in [server.traffic(), site.json("traffic --from conf/summary.pb")] {
        assert_eq!(picked(route(&traffic["routes"], "/shop/orders/{id}"), fields), json!([25, 2, 3, 92.947]));
        assert_eq!(traffic["unmatched"], 1);
    }
    assert_eq!(
        picked(&server.ask("why first-timeout --format json").json(), "timer limitMillis at"),
        json!(["route", 300, "conf/apis/shop.yaml:8"])
    );
    server.process.wait_for_line("4102444000-4102444010.pb\" is damaged");
}

#[test]
fn a_secret_in_a_path_stays_hidden_and_its_route_is_still_found() {
    let mut plan = gateway::Plan::new();
    plan.site.env.insert("BASE".into(), "hunter2".into());
    plan.site.write("config.toml", &format!("{ON}[apis.'a.yaml']\nbasePath = '/$env{{BASE}}'\ntimeouts = '300ms'"));
    plan.site.write("apis/a.yaml", &api("a", "paths: {/x: {get: {}}}"));
    let gateway = plan.start(Protocol::Delta);
    gateway.get("/hunter2/x?delay=9000");
    gateway.get("/hunter2/no-such-path");
    assert_eq!(picked(&gateway.server.wait_for_requests(2)["routes"][0], "path timedOut"), json!(["/$env{BASE}/x", 1]));
    let commands = ["traffic", "traffic --format json", "suggest", "suggest --format toml", "why"]
        .map(|line| gateway.server.ask(line).exits(0));
    let pages = ["/", "/metrics", "/traffic"].map(|path| client::get(gateway.server.admin_port, path).text());
    for output in commands.iter().chain(&pages) {
        assert!(!output.contains("hunter2"), "{output}");
    }
}
