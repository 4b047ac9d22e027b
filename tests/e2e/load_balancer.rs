//! The health path and `trustedHops`, with and without a real HAProxy in front.

use serde_json::{Value, json};

use crate::support::certificates::Authority;
use crate::support::haproxy::HaProxy;
use crate::support::site::Output;
use crate::support::traffic::picked;
use crate::support::*;

const PATHS: &str = "paths: {/x: {get: {}}, /later: {post: {x-timeouts: {async: true}}}}";
const LIES: [&str; 8] = [
    "host: api.test:8443",
    "x-forwarded-for: 6.6.6.6",
    "x-forwarded-proto: https",
    "x-forwarded-host: evil.test",
    "x-forwarded-prefix: /evil",
    "x-forwarded-port: 666",
    "forwarded: for=6.6.6.6",
    "x-request-id: mine",
];

fn forwarded(headers: &Value) -> Value {
    among(headers, "x-forwarded-for x-forwarded-proto x-forwarded-host x-forwarded-prefix x-forwarded-port forwarded")
}

#[test]
fn with_no_proxy_in_front_nothing_that_a_client_says_of_itself_is_believed() {
    let gateway = Gateway::start("[router]\ntrustedHops = 0", &api("a", PATHS));
    let expected = json!(["127.0.0.1", "http", "api.test:8443", "/a", null, null]);
    let headers = &gateway.request("GET", "/a/x", &LIES).echo()["headers"];
    assert_eq!(forwarded(headers), expected);
    assert_ne!(headers["x-request-id"], "mine");
    assert_eq!(gateway.envoy.logged("/a/x")["client"], "127.0.0.1");
    assert_eq!(gateway.request("POST", "/a/later", &LIES).status, 202);
    assert_eq!(forwarded(&gateway.backend.wait_for_request("/later").head.headers.into_iter().collect()), expected);
}

#[test]
fn without_the_key_a_clients_headers_pass_and_the_log_still_has_its_true_address() {
    let gateway = Gateway::start("", &api("a", PATHS));
    let reply = gateway.request("GET", "/a/x", &[&LIES[..], &["a_b: 1"]].concat());
    assert_eq!(
        forwarded(&reply.echo()["headers"]),
        json!(["6.6.6.6", "https", "evil.test", "/evil", "666", "for=6.6.6.6"])
    );
    assert_eq!(gateway.envoy.logged("/a/x")["client"], "127.0.0.1");
}

#[test]
fn behind_haproxy_the_backend_learns_the_client_and_its_scheme() {
    let config = "[router]\ntrustedHops = 1\nhealthPath = '/healthz'\nredirectToHttps = true";
    let (gateway, authority) = (Gateway::start(config, &api("a", PATHS)), Authority::new("ca"));
    let front = HaProxy::before(&[gateway.port], &gateway.site, &authority);
    let headers = &authority.connect(front.https_port).request("GET", "/a/x", &LIES, b"").unwrap().echo()["headers"];
    // HAProxy itself comes from 127.0.0.2.
    assert_eq!(forwarded(headers), json!(["127.0.0.1", "https", "api.test:8443", "/a", null, null]));
    assert_has(headers["x-request-id"].as_str().unwrap(), &["front-"]);
    assert_eq!(
        picked(&gateway.envoy.logged("/a/x"), "client requestId"),
        json!(["127.0.0.1", headers["x-request-id"]])
    );
    let reply = Connection::open(front.http_port).unwrap().request("GET", "/a/x", &LIES, b"").unwrap();
    assert_eq!((reply.status, reply.head.get("location")), (308, Some("https://api.test/a/x")));
    assert!(!front.process.log().contains("DOWN"));
}

#[test]
fn two_hops_count_from_the_end_and_the_prefix_is_what_the_backend_does_not_see() {
    let gateway = Gateway::start("[router]\ntrustedHops = 2", &api("a", PATHS));
    let reply = gateway.request("GET", "/a/x", &["x-forwarded-for: 6.6.6.6, 192.0.2.1, 10.0.0.1"]);
    assert_eq!(reply.sent_header("x-forwarded-for").as_deref(), Some("192.0.2.1"));
    for (base, own, target, prefix) in [
        ("/shop", "/shop", "/shop/x", None),
        ("/api/shop", "/shop", "/api/shop/x", Some("/api")),
        ("/shop", "/v1", "/shop/x", Some("/shop")),
        ("/t/{tenant}", "/", "/t/acme/x", Some("/t/acme")),
        ("/a%20b", "/", "/a%20b/x", Some("/a%20b")),
        ("/", "/", "/x", None),
    ] {
        let table = format!("[apis.'a.yaml']\nbasePath = '{base}'\nurls = 'http://BACKEND{own}'");
        gateway.save("config.toml", &format!("[router]\ntrustedHops = 2\n{table}"));
        assert_eq!(
            gateway.request("GET", target, &LIES).sent_header("x-forwarded-prefix").as_deref(),
            prefix,
            "{base}"
        );
    }
}

#[test]
fn the_advice_for_the_edge_refuses_underscores_and_still_holds_a_large_http2_body() {
    let paths =
        "paths: {/x: {put: {x-hourgate: {retries: {count: 1, statuses: [503]}}}, post: {x-timeouts: {async: true}}}}";
    let gateway = Gateway::start("[router]\ntrustedHops = 0", &api("a", paths));
    let refused = gateway.request("PUT", "/a/x", &["api_key: 1"]);
    refused.assert_error(400, "400");
    assert_has(&refused.text(), &["underscore", "trustedHops"]);
    assert_has(
        &gateway.envoy.config_dump(),
        &[
            r#""max_concurrent_streams":100,"initial_stream_window_size":65536,"initial_connection_window_size":1048576"#,
        ],
    );
    gateway.site.write_bytes("body", &vec![b'x'; 900_000]);
    for (method, query, status) in [("PUT", "fail=1&status=503", "200"), ("POST", "later", "202")] {
        let line = format!(
            "--silent --http2-prior-knowledge -X {method} --data-binary @conf/body -o /dev/null -w %{{http_code}} \
             http://127.0.0.1:{}/a/x?{query}",
            gateway.port
        );
        assert_eq!(Output::of(gateway.site.program("curl").args(line.split(' '))).exits(0), status);
        assert_eq!(gateway.backend.wait_for_request(query).body.len(), 900_000);
    }
}

#[test]
fn the_health_path_needs_no_host_or_credentials_and_is_in_no_log() {
    let config = "[router]\nhealthPath = '/healthz'\n[security]\nmode = 'closed'\n[environments.Default]\nvhost = 'a.test'\n[traffic]";
    let gateway = Gateway::start(config, &api("a", "paths: {/*: {get: {}}}").replace("basePath: /a", "basePath: /"));
    for (method, target) in [("GET", "/healthz"), ("HEAD", "/healthz?probe=1"), ("OPTIONS", "/healthz")] {
        assert_eq!(gateway.request(method, target, &["host: 10.1.2.3:9090"]).status, 200);
    }
    let mut old = gateway.connect();
    old.send("GET /healthz HTTP/1.0\r\n\r\n");
    assert_eq!(old.reply().status, 200);
    assert_eq!(gateway.request("GET", "/healthz/more", &["host: a.test"]).status, 401);
    gateway.envoy.logged("/healthz/more");
    assert!(!gateway.envoy.process.log().contains("health_check"));
    let traffic = wait_for("the report", || {
        let traffic = gateway.site.json(&format!("traffic --admin-address 127.0.0.1:{}", gateway.server.admin_port));
        (traffic["routes"][0]["apart"]["refused"].as_u64() > Some(0)).then_some(traffic)
    });
    assert_eq!(picked(&traffic, "unmatched routes/0/apart/refused"), json!([0, 1]));
    assert_has(&gateway.site.run("explain GET /healthz").exits(1), &["is the healthPath"]);

    Connection::open(gateway.envoy.admin_port).unwrap().request("POST", "/healthcheck/fail", &[], b"").unwrap();
    let draining = gateway.get("/healthz");
    assert_eq!((draining.status, &draining.json()["message"]), (503, &json!("Draining")));
}
