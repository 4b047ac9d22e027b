//! Spans, at a collector that is built on OpenTelemetry's own definitions, and in Zipkin's form.

use serde_json::{Value, json};

use crate::support::backend::Mood;
use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::process::Process;
use crate::support::traffic::picked;
use crate::support::*;

const PATHS: &str = "x-timeouts: 300ms\npaths: {'/orders/{id}': {get: {}}}";
const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const CALLER: &str = "b7ad6b7169203331";

fn parent(is_sampled: bool) -> String {
    format!("traceparent: 00-{TRACE}-{CALLER}-0{}", u8::from(is_sampled))
}

fn spans(collector: &Process) -> Vec<Value> {
    collector.log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

#[track_caller]
fn span(collector: &Process, is_wanted: impl Fn(&Value) -> bool) -> Value {
    wait_for("the span", || spans(collector).into_iter().find(&is_wanted))
}

#[test]
fn a_span_is_named_for_its_route_continues_the_trace_and_has_the_timeout() {
    Protocol::each(|protocol| {
        let ((collector, port), plan) = (python::start("collector.py"), Plan::new());
        // So many under one prefix that the route is found at the second look.
        bulk::crowd(&plan.site);
        (0..10)
            .for_each(|number| plan.site.write(&format!("apis/{number}.yaml"), &api(&format!("api/{number}"), PATHS)));
        let config = format!(
            "[router]\ntrustedHops = 1\nhealthPath = '/healthz'\n[tracing]\nenabled = true\ntype = 'otlp'\nendpoint = 'http://127.0.0.1:{port}'"
        );
        let gateway = plan.with(&config, &api("a", PATHS)).start(protocol);
        gateway.get("/healthz");
        let headers = [&*parent(true), "x-request-id: not-a-uuid"];
        gateway.request("GET", "/api/3/orders/7?delay=9000&token=hush", &headers).assert_route_timeout(300);
        gateway.get("/a/orders/8");
        gateway.get("/unknown");

        let server = span(&collector, |span| span["parent"] == CALLER);
        assert_eq!(
            picked(&server, "name kind trace attributes/hourgate.timeout attributes/http.url resource/service.name"),
            json!([
                "GET /api/3/orders/{id}",
                "SPAN_KIND_SERVER",
                TRACE,
                "route",
                "http://localhost/api/3/orders/7",
                "hourgate"
            ])
        );
        let attempt = span(&collector, |span| span["parent"] == server["id"]);
        let seen = gateway.backend.wait_for_request("/orders/7").head;
        assert_eq!(seen.get("traceparent"), Some(&*format!("00-{TRACE}-{}-01", attempt["id"].as_str().unwrap())));
        assert_eq!(seen.get("x-request-id"), Some("not-a-uuid"));
        assert_eq!(gateway.envoy.logged("/api/3/orders/7")["traceId"], TRACE);

        let answered = span(&collector, |span| span["name"] == "GET /a/orders/{id}");
        assert_eq!(answered["attributes"]["hourgate.timeout"], Value::Null);
        assert_eq!(answered["trace"], gateway.envoy.logged("/a/orders/8")["traceId"]);
        span(&collector, |span| span["name"] == "no route");
        assert!(!collector.log().contains("hush") && !collector.log().contains("healthz"));
    });
}

#[test]
fn the_sample_decides_only_where_the_caller_has_not_and_choreo_connects_keys_work() {
    let (collector, port) = python::start("collector.py");
    let config = format!(
        "[tracing]\nenabled = true\ntype = 'otlp'\nsamplePercent = 0\n[tracing.configProperties]\n\
         connectionString = 'http://127.0.0.1:{port}'\ninstrumentationName = 'CHOREO'\n\
         authHeaderName = 'Api-Key'\nauthHeaderValue = 'hush'\nmaximumTracesPerSecond = '2'"
    );
    let gateway = Gateway::start(&config, &api("a", PATHS));
    for (id, header) in [(1, "a: b"), (2, "x-client-trace-id: 1"), (3, &parent(false)), (4, &parent(true))] {
        assert_eq!(gateway.request("GET", &format!("/a/orders/{id}"), &[header]).status, 200);
    }
    let only = span(&collector, |span| span["kind"] == "SPAN_KIND_SERVER");
    assert_eq!(
        picked(&only, "attributes/http.url resource/service.name headers/api-key"),
        json!(["http://localhost/a/orders/4", "CHOREO", "hush"])
    );
    assert_eq!(gateway.site.diagnostics(), ["warning not-supported 10"]);
    let printed = ["translate", "explain GET /a/orders/1"].map(|line| gateway.site.run(line).exits(0)).concat();
    assert!(printed.contains("otlp to http://127.0.0.1") && !printed.contains("hush"));
}

#[test]
fn zipkin_gets_its_json_and_takes_either_kind_of_parent() {
    let zipkin = Backend::start();
    let config = format!(
        "[tracing]\nenabled = true\ntype = 'zipkin'\nsamplePercent = 0\n[tracing.configProperties]\nhost = '127.0.0.1'\nport = '{}'\nendpoint = '/api/v2/spans'",
        zipkin.port
    );
    let gateway = Gateway::start(&config, &api("a", PATHS));
    gateway.get("/a/orders/unsampled");
    for header in [parent(true), format!("b3: {TRACE}-{CALLER}-1")] {
        gateway.request("GET", "/a/orders/7?delay=9000", &[&header]).assert_route_timeout(300);
    }
    let spans = wait_for("both spans", || {
        let batches = zipkin.seen("/api/v2/spans").into_iter();
        let all = batches.flat_map(|batch| serde_json::from_slice::<Vec<Value>>(&batch.body).unwrap());
        Some(all.filter(|span| span["kind"] == "SERVER").collect::<Vec<_>>()).filter(|spans| spans.len() >= 2)
    });
    for span in spans {
        assert_eq!(
            picked(&span, "name traceId parentId tags/hourgate.timeout"),
            json!(["GET /a/orders/{id}", TRACE, CALLER, "route"])
        );
    }
}

#[test]
fn a_collector_that_is_down_or_hangs_harms_nothing() {
    let hung = Backend::start();
    hung.set(Mood::Hangs);
    let endpoints =
        [("otlp", format!("http://127.0.0.1:{}", free_port())), ("zipkin", hung.url()), ("otlp", hung.url())];
    for (kind, endpoint) in endpoints {
        let config = format!("[tracing]\ntype = '{kind}'\nendpoint = '{endpoint}'");
        let gateway = Gateway::start(&config, &api("a", "paths: {/x: {get: {}}}"));
        let load = Load::on(gateway.port, &["/a/x"]);
        wait_until("the first export", || {
            client::get(gateway.envoy.admin_port, "/stats").text().contains("tracing.upstream_cx_total")
        });
        wait_until("several exports", || gateway.envoy.stat_if_any("tracing.upstream_cx_total") > Some(3));
        gateway.save("apis/b.yaml", &api("b", PATHS));
        load.assert_no_failure();
    }
}

#[test]
fn a_slip_is_named_at_its_line_and_what_choreo_connect_took_is_no_error() {
    for (keys, expected) in [
        ("endpoint = 'ftp://collector'", &["error invalid-url 2"][..]),
        ("endpoint = 'http://collector:4318/v1/traces'", &["warning invalid-url 2"]),
        ("endpoint = 'http://collector:4317'\ntype = 'otel'", &["error invalid-value 3"]),
        ("endpoint = 'http://collector:4317'\nsamplePercent = 101", &["error invalid-value 3"]),
        ("endpoint = 'http://${collector}'", &["error undefined-variable 2"]),
        (
            "endpoint = 'http://c:1'\nconfigProperties = {authHeaderName = 'a', authHeaderValue = '%'}",
            &["error invalid-value 3"],
        ),
        ("enabled = true", &["warning invalid-value 1"]),
        ("enabled = true\ntype = 'azure'\nconfigProperties.connectionString = 'Key=1'", &["warning not-supported 3"]),
        ("enabled = false\nconfigProperties = {host = '$env{UNSET}', port = ''}", &[]),
    ] {
        assert_eq!(Site::with_api(&format!("[tracing]\n{keys}"), &api("a", PATHS)).diagnostics(), expected, "{keys}");
    }
    let site = Site::new("");
    site.write("traced.toml", "[tracing]\nendpoint = 'http://collector:4317'\nsamplePercent = 0.5");
    assert_has(
        &site.run("diff conf/config.toml conf/traced.toml").exits(1),
        &["tracing off → otlp to http://collector:4317 for 0.5%"],
    );
}
