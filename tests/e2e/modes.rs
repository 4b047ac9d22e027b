//! Streaming routes, WebSockets and async routes.

use std::io::Read;

use crate::support::client::{DELAYED_CLOSE_MILLIS, assert_took};
use crate::support::*;

#[test]
fn on_a_streaming_route_the_route_timeout_ends_at_the_headers() {
    let text = "
  advanceEndpointConfig: {retryConfig: {count: 2, statusCodes: [503]}}
x-timeouts: {route: 700ms, streaming: true}
paths: {/x: {get: {}}, /quiet: {get: {x-timeouts: {idle: 1s}}}}";
    let gateway = Gateway::start("[router.upstream.timeouts]\nmaxStreamingTimeoutInSeconds = 4", &api("a", text));
    assert_eq!(gateway.get("/a/x?drip=3&gap=600").text(), "xxx");
    gateway.get("/a/x/?delay=9000").assert_route_timeout(700);
    assert_eq!(gateway.envoy.logged("/a/x/")["timeout"], "route");
    assert_eq!(gateway.get("/a/x").echo()["headers"].get("x-envoy-expected-rq-timeout-ms"), None);
    assert_eq!(gateway.get("/a/x?status=503").status, 503);
    assert_eq!(gateway.backend.seen("status=503").len(), 1);
    for (target, millis) in [("/a/quiet?drip=2&gap=9000", 1000), ("/a/quiet/?drip=99&gap=200", 4000)] {
        gateway.get(target).assert_cut_off(millis);
    }
    assert_eq!(gateway.envoy.logged("/a/quiet")["timeout"], "idle");
    assert_eq!(gateway.envoy.logged("/a/quiet/")["timeout"], "maxStreaming");
}

#[test]
fn a_websocket_outlives_the_route_timeout_and_ends_when_idle() {
    const UPGRADE: [&str; 2] = ["connection: upgrade", "upgrade: websocket"];
    let gateway = Gateway::start("", &api("a", "x-timeouts: {route: 700ms, idle: 1500ms}\npaths: {/x: {get: {}}}"));
    gateway.request("GET", "/a/x?delay=9000", &UPGRADE).assert_route_timeout(700);
    let mut socket = gateway.connect();
    assert_eq!(socket.request("GET", "/a/x", &UPGRADE, b"").unwrap().status, 101);
    for _ in 0..5 {
        sleep(400);
        socket.send("ping");
        let mut echo = [0; 4];
        socket.stream.read_exact(&mut echo).unwrap();
        assert_eq!(&echo, b"ping");
    }
    assert_took(socket.until_closed().1, 2000 + 1500 + DELAYED_CLOSE_MILLIS);
}

#[test]
fn a_websocket_reaches_the_backend_of_an_http2_api_over_http_1() {
    let gateway = Gateway::start("", &api("a", "x-hourgate: {http2: true}\npaths: {/x: {get: {}}}"));
    let mut socket = gateway.connect();
    assert_eq!(socket.request("GET", "/a/x", &["connection: upgrade", "upgrade: WebSocket"], b"").unwrap().status, 101);
    socket.send("ping");
    let mut echo = [0; 4];
    socket.stream.read_exact(&mut echo).unwrap();
    assert_eq!(&echo, b"ping");
    // Any other request is still HTTP/2, which this backend does not speak.
    assert_ne!(gateway.get("/a/x").status, 200);
    assert_eq!(gateway.backend.wait_for_request("*").head.line[0], "PRI");
}

#[test]
fn an_async_route_answers_202_and_calls_the_backend_once() {
    let text = api("a", "x-timeouts: {route: 3s, async: true}\npaths: {'/jobs/{id}': {post: {}, get: {}}}");
    let gateway =
        Gateway::start("[router]\nperConnectionBufferLimitBytes = 20000", &text.replace("BACKEND", "BACKEND/v1"));
    let headers = ["x-request-id: \"chosen\"", "x-twice: 1", "x-twice: 2"];
    let reply = gateway.connect().request("POST", "/a/jobs/7?delay=20000", &headers, b"\0payload").unwrap();
    assert_eq!((reply.status, reply.head.get("content-type")), (202, Some("application/json")));
    assert_took(reply.took, 0);
    let call = gateway.backend.wait_for_request("/v1/jobs/7?delay=20000");
    assert_eq!(call.head.get("x-request-id"), reply.json()["call_id"].as_str());
    assert_ne!(call.head.get("x-request-id"), Some("\"chosen\""));
    assert_eq!((&*call.body, call.head.get("host")), (&b"\0payload"[..], Some(&*gateway.backend.address())));
    assert_eq!(["x-envoy-internal", "x-hourgate-scope"].map(|name| call.head.get(name)), [None, None]);
    assert_eq!(call.head.headers.iter().filter(|(name, _)| name == "x-twice").count(), 2);
    assert_took(gateway.backend.wait_for_close(&call), 2800);
    assert_eq!(gateway.backend.seen("/jobs/7").len(), 1);

    let other = gateway.get("/a/jobs/8");
    assert_ne!(other.json()["call_id"], reply.json()["call_id"]);
    gateway.backend.wait_for_request("/v1/jobs/8");
    gateway.connect().request("POST", "/a/jobs/9", &[], &[b'x'; 200_000]).unwrap().assert_error(413, "413");
    assert_eq!(gateway.backend.seen("/jobs/9").len(), 0);
}

/// Such routes are found only after the request has been routed again, which Envoy treats differently.
#[test]
fn every_feature_works_under_a_shared_prefix_and_at_the_root() {
    let gateway = Gateway::start("", &api("a", "paths: {/x: {get: {}}}"));
    let paths = "
x-wso2-cors: {accessControlAllowOrigins: ['https://app.test']}
x-timeouts: 400ms
paths:
  /{any}/total: {get: {x-timeouts: {total: 9}}}
  /{any}/reply: {get: {x-timeouts: {response: {status: 503, body: Busy}}}}
  /{any}/async: {get: {x-timeouts: {async: true}}}";
    bulk::crowd(&gateway.site);
    for number in 0..10 {
        gateway.site.write(&format!("apis/{number}.yaml"), &api(&format!("api/v1/n{number}"), paths));
    }
    gateway.save("apis/root.yaml", &api("", paths));
    for base in ["/api/v1/n3/t", "/tenant", "/a"] {
        gateway.get(&format!("{base}/total?delay=9000")).assert_route_timeout(400);
        let reply = gateway.request("GET", &format!("{base}/reply?delay=9000"), &["origin: https://app.test"]);
        assert_eq!((reply.status, &*reply.text()), (503, "Busy"), "{base}");
        assert_eq!(reply.head.get("access-control-allow-origin"), Some("https://app.test"), "{base}");
        let id = gateway.get(&format!("{base}/async?from={base}")).json()["call_id"].clone();
        let call = gateway.backend.wait_for_request(&format!("from={base}"));
        wait_until("the call", || {
            gateway.backend.seen("async").iter().any(|call| call.head.get("x-request-id") == id.as_str())
        });
        assert!(call.target.contains("/async"));
    }
}

#[test]
fn an_async_call_has_the_host_of_the_backend_that_gets_it() {
    let (other, text) = (Backend::start(), api("a", "x-timeouts: {async: true}\npaths: {/job: {get: {}}}"));
    let gateway = Gateway::start("", &text.replace("BACKEND", &format!("BACKEND, 'http://localhost:{}'", other.port)));
    for (backend, host) in
        [(&gateway.backend, gateway.backend.address()), (&other, format!("localhost:{}", other.port))]
    {
        wait_until("a call", || gateway.get("/a/job").status == 202 && !backend.seen("/job").is_empty());
        let head = &backend.wait_for_request("/job").head;
        assert_eq!((head.get("host"), head.get("x-hourgate-host")), (Some(&*host), None));
    }
}

#[test]
fn an_async_call_that_gets_no_connection_goes_to_another_address() {
    let (port, body) = (free_port(), vec![b'x'; 500_000]);
    let listener = occupy(port);
    let config = format!(
        "[router.upstream.health]\ninterval = 600\n[apis.'a.yaml']\nurls = ['http://BACKEND', 'http://127.0.0.1:{port}']"
    );
    let gateway = Gateway::start(&config, &api("a", "x-timeouts: {async: true}\npaths: {/job: {post: {}}}"));
    let explained = gateway.site.run("explain POST /a/job").exits(0);
    assert!(explained.contains("no connection has up to 2 attempts") && !explained.contains("gets 503"), "{explained}");
    vacate(listener);
    let send = |query: &str, body: &[u8]| {
        for _ in 0..30 {
            assert_eq!(gateway.connect().request("POST", &format!("/a/job?{query}"), &[], body).unwrap().status, 202);
        }
        wait_until("every call", || gateway.backend.seen(query).len() >= 30);
    };
    send("large", &body);
    // The live address is now ejected too, so both get calls again.
    send("status=503", b"");
    send("small", b"x");
    assert_eq!(["large", "status=503", "small"].map(|query| gateway.backend.seen(query).len()), [30; 3]);
    assert!(gateway.backend.seen("small").iter().all(|call| call.head.get("x-envoy-client-host").is_none()));
    let host = gateway.backend.address();
    assert!(gateway.backend.seen("large").iter().all(|call| call.body == body && call.head.get("host") == Some(&host)));
}

#[test]
fn an_async_body_has_the_same_limit_over_http_2() {
    let text = api("a", "x-timeouts: {async: true}\npaths: {/job: {post: {}}}");
    let gateway = Gateway::start("[router]\nperConnectionBufferLimitBytes = 20000", &text);
    let url = format!("http://127.0.0.1:{}/a/job", gateway.port);
    for (bytes, expected) in [(20_000, "call_id"), (20_001, r#""code":"413""#)] {
        let mut curl = gateway.site.program("curl");
        curl.args(["--silent", "--http2-prior-knowledge", "--data", &"x".repeat(bytes), &url]);
        assert_has(&site::Output::of(&mut curl).exits(0), &[expected]);
    }
}
