//! The health path, `trustedHops` and `passHeaders`, with and without a real HAProxy in front.

use serde_json::{Value, json};

use crate::support::certificates::Authority;
use crate::support::gateway::Plan;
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
    let gateway = Gateway::start("", &api("a", PATHS));
    let expected = json!(["127.0.0.1", "http", "api.test:8443", "/a", null, null]);
    let headers = &gateway.request("GET", "/a/x", &LIES).echo()["headers"];
    assert_eq!(forwarded(headers), expected);
    assert_ne!(headers["x-request-id"], "mine");
    assert_eq!(gateway.envoy.logged("/a/x")["client"], "127.0.0.1");
    assert_eq!(gateway.request("POST", "/a/later", &LIES).status, 202);
    assert_eq!(forwarded(&gateway.backend.wait_for_request("/later").head.headers.into_iter().collect()), expected);
}

/// Those of the headers, each with the value `lie`, that reach the backend.
fn passing<'a>(gateway: &Gateway, names: &[&'a str]) -> Vec<&'a str> {
    let lines: Vec<String> = names.iter().map(|name| format!("{name}: lie")).collect();
    let echo = gateway.request("GET", "/a/x", &lines.iter().map(String::as_str).collect::<Vec<_>>()).echo();
    let has_lie =
        |name: &&str| echo["headers"][name.to_lowercase()].as_str().is_some_and(|value| value.contains("lie"));
    names.iter().copied().filter(has_lie).collect()
}

#[test]
fn what_could_deceive_a_backend_is_dropped_in_any_spelling_unless_it_is_listed() {
    let names = "X-Real-IP x_real_ip x-real_ip x-original-url x-rewrite-url x-http-method-override x-http-method \
                 x-method-override X_HTTP_Method_Override script_name proxy forwarded x_forwarded_for x-forwarded_proto \
                 x-forwarded-host x-forwarded-prefix x-forwarded-user x-forwarded-users x_forwarded_user x_request_id \
                 x_envoy_original_path x_timeout_ms x_tenant api_key x-real-ips";
    let names: Vec<&str> = names.split(' ').collect();
    let config =
        |keys: &str| format!("[router]\ndeadlineHeader = 'x-timeout-ms'\nheaders.request.set.x-tenant = 'a'\n{keys}");
    let listed = "passHeaders = ['X-Real-IP', 'x-forwarded-user', 'x-forwarded-host', 'x-forwarded-prefix']";
    for (keys, expected) in [
        ("useRemoteAddress = false", ""),
        ("trustedHops = 1", "x-forwarded-user x-forwarded-users "),
        (listed, "X-Real-IP x-forwarded-host x-forwarded-prefix x-forwarded-user "),
    ] {
        let gateway = Gateway::start(&config(keys), &api("a", PATHS));
        assert_eq!(passing(&gateway, &names).join(" "), format!("{expected}api_key x-real-ips"), "{keys}");
    }
    for (keys, help) in [
        ("passHeaders = ['x-forwarded-for']", "trustedHops = 1"),
        ("passHeaders = ['x-envoy-max-retries']", "steers"),
        ("trustedHops = 'unset'", "remove this key"),
        ("passHeaders = ['x-realip']", "did you mean `x-real-ip`"),
        ("useRemoteAddress = true", "trustedHops = 1"),
    ] {
        assert_has(&Site::new(&config(keys)).run("check").stdout, &[help]);
    }
}

#[test]
fn the_manual_lists_the_headers_that_are_dropped() {
    let page = crate::manual::read("docs/production.md");
    let table = page.split_once("| a backend takes them for").unwrap().1.split_once("\n\n").unwrap().0;
    let whole = |name: &str| if name.starts_with('-') { format!("x-forwarded{name}") } else { name.into() };
    let names: Vec<String> = table.split('`').skip(1).step_by(2).map(whole).collect();
    let gateway = Gateway::start("[router]\ntrustedHops = 1", &api("a", PATHS));
    assert!(names.len() > 20);
    assert_eq!(passing(&gateway, &names.iter().map(String::as_str).collect::<Vec<_>>()), [""; 0]);
}

#[test]
fn a_client_cannot_claim_https_to_get_around_the_redirect() {
    let (plan, authority) = (Plan::new(), Authority::new("ca"));
    let config = format!("[router]\nredirectToHttps = true\n{}", plan.https(&authority).1);
    let gateway = plan.with(&config, &api("a", PATHS)).start(Protocol::Delta);
    assert_eq!(gateway.request("GET", "/a/x", &LIES).status, 308);
}

#[test]
fn the_clients_entry_counts_whatever_its_form_and_a_bad_one_counts_for_nothing() {
    let paths = "paths: {/x: {get: {}}, /limited: {get: {x-hourgate: {rateLimit: {limit: 1/day, per: ip}}}}}";
    let gateway = Gateway::start("[router]\ntrustedHops = 1", &api("a", paths));
    for (entries, client) in [
        (&["198.51.100.1:51001"][..], "198.51.100.1"),
        (&["6.6.6.6:1,198.51.100.1"], "198.51.100.1"),
        (&["6.6.6.6", "198.51.100.1:80"], "198.51.100.1"),
        (&["6.6.6.6, [2001:db8::1]:443"], "2001:db8::1"),
        (&["[2001:db8::1]"], "2001:db8::1"),
        (&["2001:db8::1"], "2001:db8::1"),
        (&["6.6.6.6, unknown"], "127.0.0.1"),
        (&["6.6.6.6,"], "127.0.0.1"),
        (&["é 6.6.6.6, 198.51.100.1"], "198.51.100.1"),
        (&[], "127.0.0.1"),
    ] {
        let lines: Vec<String> = entries.iter().map(|entry| format!("x-forwarded-for: {entry}")).collect();
        let reply = gateway.request("GET", "/a/x", &lines.iter().map(String::as_str).collect::<Vec<_>>());
        assert_eq!(reply.sent_header("x-forwarded-for").as_deref(), Some(client), "{entries:?}");
    }
    // A byte that is no UTF-8 must not turn the client into the load balancer.
    let mut connection = gateway.connect();
    let request = b"GET /a/x HTTP/1.1\r\nhost: a\r\nx-forwarded-for: \xff, 198.51.100.1:1\r\n\r\n";
    std::io::Write::write_all(connection.stream.get_mut(), request).unwrap();
    assert_eq!(connection.reply().sent_header("x-forwarded-for").as_deref(), Some("198.51.100.1"));
    let status = |entry: &str| gateway.request("GET", "/a/limited", &[&format!("x-forwarded-for: {entry}")]).status;
    assert_eq!(["198.51.100.1:1", "198.51.100.2:1", "198.51.100.1:2"].map(status), [200, 200, 429]);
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
    let too_few = gateway.request("GET", "/a/x", &["x-forwarded-for: 6.6.6.6"]);
    assert_eq!(too_few.sent_header("x-forwarded-for").as_deref(), Some("127.0.0.1"));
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
fn the_advice_for_the_edge_applies_and_still_holds_a_large_http2_body() {
    let paths =
        "paths: {/x: {put: {x-hourgate: {retries: {count: 1, statuses: [503]}}}, post: {x-timeouts: {async: true}}}}";
    let gateway = Gateway::start("", &api("a", paths));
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
