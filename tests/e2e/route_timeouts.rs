//! `x-timeouts`: each timer fires, and spares a backend that is in time.

use crate::support::backend::BlackHole;
use crate::support::client::assert_took;
use crate::support::gateway::Plan;
use crate::support::*;

fn gateway(timeouts: &str) -> Gateway {
    Gateway::start("", &api("a", &format!("x-timeouts: {timeouts}\npaths: {{/x: {{get: {{}}, post: {{}}}}}}")))
}

#[test]
fn the_nearest_level_wins() {
    let text = "
x-timeouts: 30
paths:
  /one:
    x-timeouts: 10
    post: {x-timeouts: 40}
    get: {x-timeouts: {route: 20s}}
    put: {x-timeouts: {connect: 1s}}
  /two: {get: {}}
  /own:
    x-timeouts: 9
    x-wso2-production-endpoints: {urls: [http://BACKEND], advanceEndpointConfig: {timeoutInMillis: 7000}}
    x-wso2-sandbox-endpoints: {urls: [http://BACKEND]}
    get: {}
  /off: {get: {x-timeouts: off}}";
    let gateway = Gateway::start("", &api("a", text));
    for (method, path, seconds) in [
        ("POST", "one", 40),
        ("GET", "one", 20),
        ("PUT", "one", 10),
        ("GET", "two", 30),
        ("GET", "own", 7),
        ("GET", "off", 60),
    ] {
        assert_eq!(gateway.request(method, &format!("/a/{path}"), &[]).deadline(), seconds, "{method} {path}");
    }
    assert_eq!(gateway.request("GET", "/a/own", &["host: sandbox.a"]).deadline(), 9);
}

#[test]
fn route_covers_the_whole_response() {
    let gateway = gateway("1500ms");
    assert_eq!(gateway.get("/a/x?delay=1000").status, 200);
    gateway.get("/a/x?delay=9000").assert_route_timeout(1500);
    gateway.get("/a/x?drip=50&gap=200").assert_cut_off(1500);
}

#[test]
fn per_try_ends_at_the_response_headers() {
    let gateway = gateway("{perTry: 1s}");
    assert_eq!(gateway.get("/a/x?drip=4&gap=400").text(), "xxxx");
    assert_eq!(gateway.get("/a/x?delay=500").deadline(), 1);
    gateway.get("/a/x/?delay=9000").assert_timeout(504, "102504", "perTry", 1000);
    assert_eq!(gateway.envoy.logged("/a/x/")["timeout"], "perTry");
}

#[test]
fn total_covers_a_slow_upload_and_leaves_route_in_force() {
    let gateway = gateway("{route: 1s, total: 3s}");
    gateway.get("/a/x?delay=9000").assert_route_timeout(1000);
    let upload = |target: &str| {
        let mut connection = gateway.connect();
        connection.send(&format!("POST {target} HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\n1"));
        connection
    };
    let (mut in_time, mut never) = (upload("/a/x"), upload("/a/x/"));
    sleep(1500);
    in_time.send("2");
    assert_eq!(in_time.reply().status, 200);
    never.reply().assert_timeout(408, "102516", "total", 3000);
    assert_eq!(gateway.envoy.logged("/a/x/")["timeout"], "total");
}

#[test]
fn total_gives_504_once_the_request_is_in_and_a_reset_once_the_response_has_begun() {
    let config = "[router.upstream.timeouts]\ntotalTimeoutInSeconds = 1";
    let gateway = Gateway::start(config, &api("a", "paths: {/x: {get: {}}}"));
    gateway.get("/a/x?delay=9000").assert_timeout(504, "102516", "total", 1000);
    gateway.get("/a/x?drip=50&gap=200").assert_cut_off(1000);
}

#[test]
fn idle_fires_on_silence_alone() {
    let gateway = gateway("{idle: 1s}");
    assert_eq!(gateway.get("/a/x?drip=5&gap=400").text(), "xxxxx");
    gateway.get("/a/x/?delay=9000").assert_timeout(504, "102513", "idle", 1000);
    assert_eq!(gateway.envoy.logged("/a/x/")["timeout"], "idle");
}

#[test]
fn an_unset_idle_timeout_is_raised_above_a_long_route_timeout() {
    let config = "[router.upstream.timeouts]\nmaxRouteTimeoutInSeconds = 900";
    let gateway = Gateway::start(config, &api("a", "paths: {/x: {get: {x-timeouts: 600}}}"));
    assert_has(&gateway.envoy.config_dump(), &[r#""timeout":"600s""#, r#""idle_timeout":"601s""#]);
    assert_eq!(gateway.site.json("explain GET /a/x")["timeouts"]["idle"]["source"], "route");
}

#[test]
fn connect_differs_by_route() {
    let hole = BlackHole::open();
    let text =
        api("a", "paths: {/quick: {get: {x-timeouts: {connect: 300ms}}}, /slow: {get: {x-timeouts: {connect: 2.5}}}}");
    let gateway = Gateway::start("", &text.replace("BACKEND", &hole.address));
    gateway.get("/a/quick").assert_timeout(503, "102503", "connect", 300);
    gateway.get("/a/slow").assert_timeout(503, "102503", "connect", 2500);
}

#[test]
fn pool_idle_closes_an_unused_backend_connection_at_once_later_or_never() {
    let paths =
        ["0", "2", "off"].map(|value| format!("  /idle{value}: {{get: {{x-timeouts: {{poolIdle: {value}}}}}}}\n"));
    let gateway = Gateway::start("", &api("a", &format!("paths:\n{}", paths.concat())));
    let call = |path: &str| {
        assert_eq!(gateway.get(&format!("/a{path}")).status, 200);
        gateway.backend.wait_for_request(path)
    };
    let kept = call("/idleoff");
    let (first, second) = (call("/idle0"), call("/idle0"));
    assert_ne!(first.connection, second.connection);
    assert_took(gateway.backend.wait_for_close(&second), 0);
    let (first, second) = (call("/idle2"), call("/idle2"));
    assert_eq!(first.connection, second.connection);
    assert_took(gateway.backend.wait_for_close(&second), 2000);
    assert_eq!(call("/idleoff").connection, kept.connection);
}

#[test]
fn no_request_header_lifts_a_timeout_or_adds_a_retry() {
    let headers = [
        "x-envoy-upstream-rq-timeout-ms: 0",
        "X-Envoy-Upstream-Rq-Per-Try-Timeout-Ms: 20000",
        "x-envoy-expected-rq-timeout-ms: 20000",
        "x-envoy-upstream-stream-duration-ms: 1",
        "x-envoy-upstream-rq-timeout-alt-response: 1",
        "x-envoy-retry-on: 5xx",
        "x-envoy-max-retries: 3",
        "x-envoy-internal: true",
        "x-forwarded-for: 10.0.0.1",
        "grpc-timeout: 20S",
        "x-hourgate-scope: /b",
    ];
    for config in ["", "[router]\nuseRemoteAddress = true"] {
        let text = api("a", "x-timeouts: 1\npaths: {/x: {get: {}}, /total: {get: {x-timeouts: {total: 9}}}}");
        let gateway = Gateway::start(config, &text);
        for path in ["/a/x", "/a/total"] {
            gateway.request("GET", &format!("{path}?delay=9000"), &headers).assert_route_timeout(1000);
            let reply = gateway.request("GET", path, &headers);
            assert_eq!(reply.deadline(), 1);
            assert_eq!(reply.echo()["headers"].get("x-hourgate-scope"), None);
        }
        assert_eq!(gateway.request("GET", "/a/x?status=500", &headers).status, 500);
        assert_eq!(gateway.backend.seen("status=500").len(), 1);
    }
}

#[test]
fn a_request_in_flight_keeps_its_limits() {
    let gateway = gateway("20");
    let mut open = gateway.connect();
    open.send("GET /a/x?delay=2000 HTTP/1.1\r\nhost: a\r\n\r\n");
    gateway.backend.wait_for_request("delay");
    gateway.save("apis/a.yaml", &api("a", "x-timeouts: {route: 200ms, connect: 100ms}\npaths: {/x: {get: {}}}"));
    gateway.get("/a/x?delay=9000").assert_route_timeout(200);
    assert_eq!(open.reply().status, 200);
}

#[test]
fn no_feature_of_an_api_changes_a_listener_and_a_route_timeout_changes_no_cluster() {
    Protocol::each(|protocol| {
        let text = |timeouts: &str| api("a", &format!("x-timeouts: {timeouts}\npaths: {{/x: {{get: {{}}}}}}"));
        let gateway = Gateway::over(protocol, "", &text("5"));
        let [listeners, clusters, _] = gateway.envoy.changes();
        for timeouts in
            ["6", "{perTry: 1, total: 90, idle: 80}", "{streaming: true}", "{response: {status: 503, body: x}}"]
        {
            gateway.save("apis/a.yaml", &text(timeouts));
            assert_eq!(gateway.envoy.changes()[..2], [listeners, clusters], "{timeouts}");
        }
        gateway.save("apis/a.yaml", &text("{async: true, connect: 1}"));
        gateway
            .save("apis/b.yaml", &api("b", "x-wso2-cors: {accessControlAllowOrigins: ['*']}\npaths: {/x: {get: {}}}"));
        gateway.site.remove("apis/a.yaml");
        gateway.converge();
        assert_eq!(gateway.envoy.changes()[0], listeners);
    });
}

#[test]
fn one_file_gives_each_environment_its_own_value() {
    let (plan, second_port) = (Plan::new(), free_port());
    let config = |first: &str| {
        format!(
            "[environments.Env1]\nvariables = {{ {first} }}\n\
             [environments.Env2]\nlistenerPort = {second_port}\nvariables = {{ timeout = '20s', millis = 4000 }}"
        )
    };
    plan.site.write("config.toml", &config("timeout = 10, millis = 3000"));
    plan.site.write("apis/a.yaml", &api("a", "x-timeouts: ${timeout}\npaths: {/x: {get: {}}}"));
    plan.site.write(
        "apis/b.yaml",
        &api("b", "  advanceEndpointConfig: {timeoutInMillis: '${millis}'}\npaths: {/x: {get: {}}}"),
    );
    let gateway = plan.start_with(Protocol::Delta, "--env Env1");
    let second = Envoy::connect(&gateway.site, gateway.server.xds_port, Protocol::Sotw, "--env Env1 --node-id Env2");
    second.wait_ready();
    let deadlines =
        || [gateway.port, second_port].map(|port| ["/a/x", "/b/x"].map(|path| client::get(port, path).deadline()));
    assert_eq!(deadlines(), [[10, 3], [20, 4]]);

    gateway.save("config.toml", &config("timeout = 12, millis = '5s'"));
    assert_eq!(deadlines(), [[12, 5], [20, 4]]);

    gateway.site.write("config.toml", &config("millis = 6000").replace("20s", "25s"));
    assert_has(&gateway.status("--wait").exits(1), &["a.yaml:6:13: undefined-variable", "`Env1`"]);
    wait_until("the other values", || deadlines() == [[12, 6], [25, 4]]);

    let stray = Envoy::connect(&gateway.site, gateway.server.xds_port, Protocol::Delta, "--node-id stray");
    let status = gateway.server.wait_for_status("the third proxy", |status| status["proxies"][2]["id"] == "stray");
    assert_has(status["proxies"][2]["error"].as_str().unwrap(), &["no environment", "Env1, Env2"]);
    stray.wait_ready();
    assert_eq!(stray.stat("total_listeners_active"), 0);
}
