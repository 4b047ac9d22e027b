//! What the client sees when the gateway answers.

use crate::support::client::assert_took;
use crate::support::*;

const AWKWARD: &str = "100% \"busy\" %REQ(:PATH)% \\n ]] é\n";

#[test]
fn a_route_or_the_gateway_chooses_the_reply_on_a_timeout() {
    let config = "[router.timeoutResponse]\nstatus = 503\nbody = 'Try again later'";
    let text = format!(
        "x-timeouts: 300ms
paths:
  /gateway: {{get: {{}}}}
  /status: {{get: {{x-timeouts: {{response: {{status: 500}}}}}}}}
  /empty: {{get: {{x-timeouts: {{response: {{body: ''}}}}}}}}
  /{{timer}}:
    x-timeouts: {{route: 9, response: {{status: 200, body: {}, contentType: 'text/x-%s'}}}}
    get: {{x-timeouts: {{route: 300ms}}}}
    put: {{x-timeouts: {{perTry: 300ms}}}}
    post: {{x-timeouts: {{total: 300ms}}}}
    patch: {{x-timeouts: {{idle: 300ms}}}}",
        serde_json::json!(AWKWARD)
    );
    let gateway = Gateway::start(config, &api("a", &text));
    let seen = |method: &str, path: &str| {
        let reply = gateway.request(method, &format!("/a/{path}?delay=9000"), &[]);
        assert_took(reply.took, 300);
        assert_eq!(reply.head.get("x-hourgate-reply"), None);
        (reply.status, reply.head.get("content-type").unwrap_or_default().to_owned(), reply.text())
    };
    assert_eq!(seen("GET", "gateway"), (503, "text/plain".into(), "Try again later".into()));
    assert_eq!(seen("GET", "empty").2, "");
    gateway.get("/a/status?delay=9000").assert_timeout(500, "102504", "route", 300);
    for method in ["GET", "PUT", "POST", "PATCH"] {
        assert_eq!(seen(method, "own"), (200, "text/x-%s".into(), AWKWARD.into()), "{method}");
    }
    let own_504 = gateway.get("/a/gateway?status=504");
    assert_eq!((own_504.status, &own_504.json()["method"]), (504, &"GET".into()));
    gateway.get("/a/gateway?hangup").assert_error(503, "102510");
}

#[test]
fn close_leaves_pipelined_requests_unhandled() {
    let text = "x-timeouts: 300ms\npaths: {/close: {get: {x-timeouts: {response: {close: true}}}}, /keep: {get: {}}}";
    let gateway = Gateway::start("", &api("a", text));
    let pipeline = |path: &str| {
        let mut connection = gateway.connect();
        connection.send(&format!(
            "GET /a/{path}?delay=9000 HTTP/1.1\r\nhost: a\r\n\r\nGET /a/keep?after-{path} HTTP/1.1\r\nhost: a\r\n\r\n"
        ));
        connection.reply().assert_route_timeout(300);
        connection
    };
    assert_eq!(pipeline("close").until_closed().0, "");
    assert_eq!(pipeline("keep").reply().status, 200);
    assert_eq!(gateway.backend.seen("after-close").len(), 0);
}

#[test]
fn failures_have_choreo_connects_codes() {
    let text = format!(
        "paths:
  /x: {{get: {{}}}}
  /refused: {{get: {{x-wso2-production-endpoints: {{urls: 'http://127.0.0.1:{}'}}}}}}
  # Resolvers refuse this ending without asking anyone.
  /nameless: {{get: {{x-wso2-production-endpoints: {{urls: 'http://nowhere.onion'}}}}}}",
        free_port()
    );
    let gateway = Gateway::start("", &api("a", &text));
    for path in ["/", "/nothing", "/a", "/a/nothing"] {
        gateway.get(path).assert_error(404, "404");
    }
    gateway.get("/a/refused").assert_error(503, "102503");
    gateway.get("/a/nameless").assert_error(503, "102508");
    gateway.get("/a/x?hangup").assert_error(503, "102510");
    gateway.get("/a/x?garbage").assert_error(502, "102515");
    gateway.request("GET", "/a/x", &["bad header: x"]).assert_error(400, "400");
}

#[test]
fn a_grpc_caller_gets_a_grpc_status() {
    let text = "x-timeouts: {route: 200ms, response: {status: 503, body: Busy}}\npaths: {/x: {post: {}}}";
    let reply =
        Gateway::start("", &api("a", text)).request("POST", "/a/x?delay=9000", &["content-type: application/grpc"]);
    assert_eq!((reply.status, reply.head.get("content-type")), (200, Some("application/grpc")));
    assert!(matches!(reply.head.get("grpc-status"), Some("4" | "14")), "{reply:?}");
}

#[test]
fn the_access_log_has_no_timeout_for_a_good_request_and_can_be_switched_off() {
    let gateway = Gateway::start("", &api("a", "paths: {/x: {get: {}}}"));
    gateway.get("/a/x?token=secret");
    let line = gateway.envoy.logged("/a/x");
    assert!(line["timeout"].is_null() && line["status"] == 200 && line["route"] == "GET /a/x", "{line}");
    assert_has(&gateway.site.run("translate").stdout, &["access_loggers.stdout"]);
    gateway.site.write("config.toml", "[router]\naccessLog = false");
    assert!(!gateway.site.run("translate").exits(0).contains("access_loggers.stdout"));
}
