//! Choreo Connect's eight settings, timed from outside.

use crate::support::backend::BlackHole;
use crate::support::client::{DELAYED_CLOSE_MILLIS, assert_took};
use crate::support::gateway::Plan;
use crate::support::*;

const PATHS: &str = "paths: {/x: {get: {}, post: {}}}";

fn gateway(protocol: Protocol, table: &str, settings: &str) -> Gateway {
    Gateway::over(protocol, &format!("[{table}]\n{settings}"), &api("a", PATHS))
}

#[test]
fn the_defaults_reach_envoy() {
    let dump = Gateway::start("", &api("a", PATHS)).envoy.config_dump();
    assert_has(
        &dump,
        &[r#""connect_timeout":"20s""#, r#""request_timeout":"0s""#, r#""request_headers_timeout":"0s""#],
    );
    assert_has(&dump, &[r#""stream_idle_timeout":"300s""#, r#""idle_timeout":"3600s""#, r#""idle_timeout":"1.500s""#]);
    assert_has(&dump, &[r#""timeout":"60s""#, r#""idle_timeout":"300s""#]);
}

#[test]
fn cluster_timeout_bounds_connecting() {
    Protocol::each(|protocol| {
        let hole = BlackHole::open();
        let text = api("a", PATHS).replace("BACKEND", &hole.address);
        let gateway = Gateway::over(protocol, "[router]\nclusterTimeoutInSeconds = 1", &text);
        gateway.get("/a/x").assert_timeout(503, "102503", "connect", 1000);
        assert_eq!(gateway.envoy.logged("/a/x")["timeout"], "connect");
    });
}

#[test]
fn request_timeout_bounds_the_upload_and_not_the_backend() {
    Protocol::each(|protocol| {
        let gateway = gateway(protocol, "router.connectionTimeout", "requestTimeoutInSeconds = 1");
        assert_eq!(gateway.get("/a/x?delay=1500").status, 200);
        let mut connection = gateway.connect();
        connection.send("POST /a/x/ HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\nhalf");
        connection.reply().assert_timeout(408, "408", "request", 1000);
        assert_eq!(gateway.envoy.logged("/a/x/")["timeout"], "request");
    });
}

#[test]
fn request_headers_timeout_bounds_the_headers_and_not_the_body() {
    Protocol::each(|protocol| {
        let gateway = gateway(protocol, "router.connection.timeouts", "requestHeadersTimeoutInSeconds = 1");
        let mut slow_body = gateway.connect();
        slow_body.send("POST /a/x HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\n1");
        let mut slow_headers = gateway.connect();
        slow_headers.send("GET /a/x HTTP/1.1\r\nhost: a\r\n");
        slow_headers.reply().assert_timeout(408, "408", "request headers", 1000);
        slow_headers.until_closed();
        gateway.envoy.process.wait_for_line(r#""timeout":"requestHeaders""#);
        slow_body.send("2");
        assert_eq!(slow_body.reply().status, 200);
    });
}

#[test]
fn stream_idle_timeout_bounds_silence_in_either_direction() {
    Protocol::each(|protocol| {
        let gateway = gateway(protocol, "router.connectionTimeout", "streamIdleTimeoutInSeconds = 1");
        gateway.get("/a/x?delay=9000").assert_timeout(504, "102513", "idle", 1000);
        let mut connection = gateway.connect();
        connection.send("POST /a/x HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\nhalf");
        connection.reply().assert_timeout(408, "102513", "idle", 1000);
        assert_eq!(gateway.get("/a/x?drip=8&gap=200").text(), "xxxxxxxx");
        gateway.get("/a/x?drip=2&gap=9000").assert_cut_off(1000);
    });
}

#[test]
fn idle_timeout_closes_a_connection_with_no_request() {
    Protocol::each(|protocol| {
        let settings = match protocol {
            Protocol::Delta => "idleTimeoutInSeconds = 1",
            Protocol::Sotw => "idleTimeout = 'auto'\nrequestHeadersTimeout = '1s'",
        };
        let gateway = gateway(protocol, "router.connectionTimeout", settings);
        let mut used = gateway.connect();
        assert_eq!(used.request("GET", "/a/x?delay=1500", &[], b"").unwrap().status, 200);
        assert_took(gateway.connect().until_closed().1, 1000);
        // A connection that has had a request is drained before it is closed.
        let (request, idle, drain) = (1500, 1000, 500);
        assert_took(used.until_closed().1, request + idle + drain + DELAYED_CLOSE_MILLIS);
    });
}

#[test]
fn route_timeout_gives_504_and_follows_an_edit() {
    Protocol::each(|protocol| {
        let gateway = gateway(protocol, "router.upstream.timeouts", "routeTimeoutInSeconds = 1");
        gateway.get("/a/x?delay=9000").assert_route_timeout(1000);
        assert_eq!(gateway.envoy.logged("/a/x")["timeout"], "route");
        gateway.site.write("config.toml", "[router.upstream.timeouts]\nrouteTimeout = '3s'");
        gateway.wait_for_deadline("/a/x", 3);
        assert_eq!(gateway.get("/a/x?delay=2000").status, 200);
        gateway.get("/a/x?delay=9000").assert_route_timeout(3000);
    });
}

#[test]
fn max_route_timeout_clamps_an_api_with_a_warning_and_zero_is_no_cap() {
    Protocol::each(|protocol| {
        let text = api("a", &format!("  advanceEndpointConfig:\n    timeoutInMillis: 5000\n{PATHS}"));
        let gateway = Gateway::over(protocol, "[router.upstream.timeouts]\nmaxRouteTimeoutInSeconds = 1", &text);
        gateway.get("/a/x?delay=9000").assert_route_timeout(1000);
        gateway
            .server
            .process
            .wait_for_line("conf/apis/a.yaml:7:22: timeout-clamped: 5s is above maxRouteTimeoutInSeconds");
        gateway.save("config.toml", "[router.upstream.timeouts]\nmaxRouteTimeoutInSeconds = 0");
        assert_eq!(gateway.deadline("/a/x"), 5);
    });
}

#[test]
fn route_idle_timeout_beats_the_stream_idle_timeout() {
    Protocol::each(|protocol| {
        let settings = "routeIdleTimeoutInSeconds = 2.5\n[router.connectionTimeout]\nstreamIdleTimeoutInSeconds = 0.5";
        let gateway = gateway(protocol, "router.upstream.timeouts", settings);
        assert_eq!(gateway.get("/a/x?delay=1500").status, 200);
        gateway.get("/a/x?delay=9000").assert_timeout(504, "102513", "idle", 2500);
    });
}

#[test]
fn an_edit_of_a_connection_timeout_applies_and_lets_open_requests_finish() {
    Protocol::each(|protocol| {
        let gateway = gateway(protocol, "router", "");
        let mut open = gateway.connect();
        open.send("GET /a/x?delay=2000 HTTP/1.1\r\nhost: a\r\n\r\n");
        gateway.backend.wait_for_request("delay");
        gateway.save("config.toml", "[router.connectionTimeout]\nrequestHeadersTimeoutInSeconds = 0.5");
        wait_until("the new listener", || gateway.envoy.stat("total_listeners_warming") == 0);
        assert_eq!(open.reply().status, 200);
        let mut slow = gateway.connect();
        slow.send("GET /a/x HTTP/1.1\r\n");
        slow.reply().assert_timeout(408, "408", "request headers", 500);
        assert_eq!(gateway.get("/a/x").status, 200);
    });
}

#[test]
fn choreo_connects_own_timeout_files_give_its_results() {
    let Some(corpus) = corpus() else { return };
    let (plan, sandbox) = (Plan::new(), Backend::start());
    let mut config = "[router.upstream.timeouts]\nrouteTimeoutInSeconds = 15\n".to_owned();
    for file in ["timeout_endpoint_openAPI.yaml", "timeout_global_openAPI.yaml"] {
        plan.site.copy(&corpus.join("choreo/apis").join(file), &format!("apis/{file}"));
        config +=
            &format!("[apis.{file:?}]\nurls = 'http://BACKEND/v2'\nsandboxUrls = 'http://{}/v2'\n", sandbox.address());
    }
    plan.site.write("config.toml", &config);
    let gateway = &plan.start(Protocol::Delta);
    let cases = [
        ("/endpoint-timeout/delay-4", Some(3000)),
        ("/endpoint-timeout/delay-5", None),
        ("/endpoint-timeout/delay-8", Some(7000)),
        ("/global-timeout/delay-8", None),
        ("/global-timeout/delay-17", Some(15000)),
    ];
    std::thread::scope(|scope| {
        for (host, port) in [("host: localhost", gateway.backend.port), ("host: sandbox.localhost", sandbox.port)] {
            for (path, timeout) in cases {
                scope.spawn(move || match (gateway.request("GET", path, &[host]), timeout) {
                    (reply, Some(millis)) => reply.assert_route_timeout(millis),
                    (reply, None) => assert_eq!(reply.echo()["port"], port),
                });
            }
        }
    });
}
