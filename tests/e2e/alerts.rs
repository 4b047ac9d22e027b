//! The metrics and the examples' alert rules and dashboard, with Prometheus's own programs.

use serde_json::{Value, json};

use crate::support::process::Process;
use crate::support::site::Output;
use crate::support::*;

#[test]
fn the_rules_fire_when_they_should_and_only_then() {
    Output::of(tool("promtool").args(["test", "rules"]).arg(repository("tests/fixtures/alerts.test.yaml"))).exits(0);
}

#[test]
fn prometheus_scrapes_each_routes_series_and_has_data_for_every_rule_and_panel() {
    let paths = r#"paths: {'/x/{a"\b}': {get: {x-timeouts: 2}}, /idle: {get: {}}, /bad: {get: {}}}"#;
    let gateway = Gateway::start(traffic::ON, &api("a", paths));
    gateway.send_all(&["", "status=500", "delay=1650", "delay=9000"].map(|query| format!("/a/x/1?{query}")));
    gateway.send_all(&traffic::repeated(20, "/a/bad?status=500"));
    gateway.server.wait_for_requests(24);
    gateway.server.wait_for_trouble("route-failing");
    let metrics = client::get(gateway.server.admin_port, "/metrics").text();
    gateway.site.write("metrics.txt", &metrics);
    Output::of(
        tool("promtool")
            .args(["check", "metrics"])
            .stdin(std::fs::File::open(gateway.site.path("metrics.txt")).unwrap()),
    )
    .exits(0);
    let rules = crate::manual::read("examples/alerts.yaml");
    let words = rules.split(|c: char| !c.is_alphanumeric() && c != '_');
    let used: Vec<&str> = words.filter(|word| word.starts_with("hourgate_") || word.starts_with("envoy_")).collect();
    assert!(used.len() > 10);
    assert_has(&(metrics + &client::get(gateway.envoy.admin_port, "/stats/prometheus").text()), &used);

    let target = json!({"job_name": "hourgate", "static_configs": [{"targets": [format!("127.0.0.1:{}", gateway.server.admin_port)]}]});
    let settings = json!({"global": {"scrape_interval": "1s", "evaluation_interval": "1s"}, "rule_files": [repository("examples/alerts.yaml")], "scrape_configs": [target]});
    gateway.site.write("prometheus.yaml", &settings.to_string());
    let (port, mut command) = (free_port(), tool("prometheus"));
    command.current_dir(gateway.site.path("")).args(["--config.file=prometheus.yaml", "--storage.tsdb.path=data"]);
    let _prometheus = Process::spawn(command.arg(format!("--web.listen-address=127.0.0.1:{port}")));
    let ask = |expression: &str, is_wanted: &dyn Fn(&Value) -> bool| {
        let encoded: String = url::form_urlencoded::byte_serialize(expression.as_bytes()).collect();
        wait_for(expression, || {
            // A rate needs requests between two scrapes.
            gateway.get("/a/bad?status=500");
            let reply = client::try_get(port, &format!("/api/v1/query?query={encoded}")).ok()?;
            assert_ne!(reply.status, 400, "{}", reply.text());
            let reply = Some(reply).filter(|reply| reply.status == 200)?;
            reply.json()["data"]["result"].as_array()?.iter().find(|series| is_wanted(series)).cloned()
        })
    };
    let dashboard: Value = serde_json::from_str(&crate::manual::read("examples/grafana.json")).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let expressions: Vec<&str> = targets.map(|target| target["expr"].as_str().unwrap()).collect();
    assert!(expressions.len() > 10);
    for expression in expressions {
        ask(&expression.replace("$environment", ".*").replace("$__rate_interval", "1m"), &|_| true);
    }
    ask("ALERTS{alertname='RouteFails',path='/a/bad'}", &|_| true);
    let query = |name: &str| ask(&format!("hourgate_route_{name}"), &|series| series["metric"]["path"] != "/a/bad");
    assert_eq!(query("requests_total")["metric"]["path"], r#"/a/x/{a"\b}"#);
    for (series, value) in [
        ("requests_total", "4"),
        ("errors_total", "1"),
        ("failures_total{cause='backend'}", "1"),
        ("failures_total{cause='shed'}", "0"),
        ("timeouts_total{timer='route'}", "1"),
        ("timeouts_total{timer='connect'}", "0"),
        ("near_limit_total", "1"),
        ("limit_seconds", "2"),
        ("latency_seconds_bucket{le=~'1|1.0'}", "2"),
        ("latency_seconds_count", "3"),
    ] {
        assert_eq!(query(series)["value"][1], value, "{series}");
    }
}
