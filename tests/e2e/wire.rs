//! Requests and responses that are unusual, and right or wrong.

use hyper_util::rt::{TokioExecutor, TokioIo};

use crate::support::certificates::Authority;
use crate::support::gateway::Plan;
use crate::support::*;

const PATHS: &str = "paths: {/x: {get: {}}}";

#[test]
fn an_offer_to_upgrade_to_tls_is_passed_over() {
    let reply =
        Gateway::start("", &api("a", PATHS)).request("GET", "/a/x", &["upgrade: TLS/1.2", "connection: Upgrade"]);
    assert_eq!(reply.sent_header("upgrade"), None);
}

#[test]
fn an_http2_backend_gets_its_own_scheme_and_has_the_limit_on_headers() {
    let (runtime, plan, authority) = (tokio::runtime::Runtime::new().unwrap(), Plan::new(), Authority::new("ca"));
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let (port, keys) = plan.https(&authority);
    let table = format!("[apis.'a.yaml']\nhttp2 = true\nurls = 'http://{}'", listener.local_addr().unwrap());
    runtime.spawn(async move {
        let answer = hyper::service::service_fn(async |request: http::Request<_>| {
            let schemes = (request.uri().scheme_str(), &request.headers()["x-forwarded-proto"]);
            let big = "x".repeat(request.uri().query().map_or(0, |bytes| bytes.parse().unwrap()));
            http::Response::builder().header("big", big).body(format!("{schemes:?}"))
        });
        let socket = TokioIo::new(listener.accept().await.unwrap().0);
        hyper::server::conn::http2::Builder::new(TokioExecutor::new()).serve_connection(socket, answer).await
    });
    let gateway = plan.with(&format!("[router]\n{keys}{table}"), &api("a", PATHS)).start(Protocol::Delta);
    assert_eq!(authority.connect(port).request("GET", "/a/x", &[], b"").unwrap().text(), r#"(Some("http"), "https")"#);
    assert_has(&gateway.get("/a/x?63000").text(), &["maxHeaderKilobytes"]);
}

#[test]
fn a_partial_response_is_not_compressed() {
    let gateway = Gateway::start("[router.filters.compression]", &api("a", PATHS));
    let is_compressed = |status: u16| {
        let reply = gateway.request("GET", &format!("/a/x?status={status}"), &["accept-encoding: gzip"]);
        reply.head.get("content-encoding").is_some()
    };
    assert_eq!([200, 206].map(is_compressed), [true, false]);
}

#[test]
fn cors_varies_by_origin_reaches_a_401_and_follows_each_files_own_policy() {
    let plan = Plan::new();
    let file = |origins: &str, operations: &str| {
        api("a", &format!("x-hourgate: {{cors: {origins}}}\npaths: {{/x: {operations}}}"))
    };
    let open = "{x-wso2-disable-security: true}";
    plan.site.write("apis/b.yaml", &file("{allowOrigins: 'https://b.test'}", &format!("{{post: {open}}}")));
    plan.site.write("apis/c.yaml", &file("false", &format!("{{delete: {open}}}")));
    let first = file("{allowOrigins: 'https://a.test'}", &format!("{{get: {open}, put: {{}}}}"));
    let gateway = plan.with("[security]\nmode = 'closed'\n[traffic]", &first).start(Protocol::Delta);
    let varies = |reply: &Reply| reply.head.headers.contains(&("vary".into(), "Origin".into()));
    for (method, status, allowed) in [("GET", 200, "a"), ("PUT", 401, "a"), ("POST", 200, "b"), ("DELETE", 200, "")] {
        for name in ["a", "b"] {
            let origin = format!("origin: https://{name}.test");
            let preflight =
                gateway.request("OPTIONS", "/a/x", &[&origin, &format!("access-control-request-method: {method}")]);
            let reply = gateway.request(method, "/a/x", &[&origin]);
            assert_eq!(reply.status, status);
            for reply in [preflight, reply] {
                let is_allowed = reply.head.get("access-control-allow-origin").is_some();
                assert_eq!((is_allowed, varies(&reply)), (name == allowed, !allowed.is_empty()), "{method} {reply:?}");
            }
        }
    }
    let reply = gateway.get("/a/x?header=vary:Accept");
    assert_eq!(reply.head.get("vary"), Some("Accept,Origin"));
    gateway.request("PUT", "/a/x", &[]).assert_error(401, "401");
    assert!(gateway.backend.seen("").iter().all(|seen| seen.head.line[0] != "PUT"));
    wait_until("the 401s to count as refusals", || {
        let line = format!("traffic PUT /a/x --admin-address 127.0.0.1:{}", gateway.server.admin_port);
        gateway.site.json(&line)["routes"][0]["apart"]["refused"] == 3
    });
}

#[test]
fn each_limit_on_headers_is_named_in_its_reply_and_has_a_key() {
    let paths = "paths: {/x: {get: {}}, /retried: {get: {x-hourgate: {retries: 1}}}}";
    let gateway = Gateway::start("[router.upstream.retry]\nretryOnReset = true", &api("a", paths));
    let large = format!("big: {}", "x".repeat(90_000));
    let replies = || {
        [
            gateway.request("GET", "/a/x", &["a: 1"; 120]),
            gateway.request("GET", "/a/x", &[&large]),
            gateway.get("/a/x?many=120"),
            gateway.get("/a/x?big=90000"),
            gateway.get("/a/retried?big=90000"),
        ]
    };
    let names = [
        "maxHeaderCount is 100",
        "maxHeaderKilobytes is 60",
        "maxHeaderCount",
        "maxHeaderKilobytes",
        "maxHeaderKilobytes",
    ];
    for (reply, (status, name)) in replies().iter().zip([431, 431, 502, 502, 502].into_iter().zip(names)) {
        assert_eq!(reply.status, status);
        assert_has(&reply.text(), &[name]);
    }
    gateway.save("config.toml", "[router]\nmaxHeaderCount = 200\nmaxHeaderKilobytes = 128");
    wait_until("the new limits", || replies().iter().all(|reply| reply.status == 200));
}

#[test]
fn a_backend_cannot_steer_the_gateway() {
    let config = "[router.timeoutResponse]\nstatus = 418\nclose = true\n\
                  [apis.'a.yaml']\nhealth = {path = '/healthz', interval = '1h'}";
    let paths = "paths: {/x: {get: {}, post: {x-timeouts: {async: true}}}}";
    let gateway = Gateway::start(config, &api("a", paths));
    let orders = "/a/x?header=x-hourgate-reply:1&header=x-envoy-immediate-health-check-fail:1";
    assert_eq!([gateway.get(orders).status, gateway.request("POST", orders, &[]).status], [200, 202]);
    wait_until("both answers", || gateway.envoy.stat_if_any("a_production.upstream_rq_200") == Some(2));
    assert_eq!(gateway.envoy.stat("a_production.health_check.passive_failure"), 0);
}

#[test]
fn any_ipv6_address_takes_ipv4_too() {
    if std::net::TcpListener::bind("[::1]:0").is_err() {
        return say_skipped("there is no ::1");
    }
    let mut plan = Plan::new();
    plan.site.env.insert("CC_ROUTER_LISTENERHOST".into(), "::".into());
    let gateway = plan.with("", &api("a", PATHS)).start(Protocol::Delta);
    assert!(std::net::TcpStream::connect(("::1", gateway.port)).is_ok());
    assert_eq!(gateway.get("/a/x").status, 200);
    assert_eq!(gateway.envoy.logged("/a/x")["client"], "127.0.0.1");
}

#[test]
fn what_envoy_refuses_of_a_listener_comes_with_its_remedy() {
    let (mut plan, authority) = (Plan::new(), Authority::new("ca"));
    plan.site.env.remove("CC_ROUTER_LISTENERHOST");
    let (port, keys) = plan.https(&authority);
    let config = |host: &str| format!("[router]\nbindTimeoutInSeconds = 1\nlistenerHost = '{host}'\n{keys}");
    let mut gateway = plan.with(&config("127.0.0.1"), &api("a", PATHS)).start(Protocol::Delta);
    gateway.expects_refusals = true;
    gateway.site.write("config.toml", &config("0.0.0.0"));
    assert_has(&gateway.status("--wait").exits(1), &["restart Envoy"]);

    let ciphers = "[router.downstream.tls]\nciphers = 'ECDHE-RSA-AES128-GCM-SHA256:DHE-RSA-AES128-GCM-SHA256'";
    gateway.site.write("config.toml", &(config("127.0.0.1") + ciphers));
    assert_has(&gateway.site.run("check").exits(0), &["lacks: `DHE-RSA-AES128-GCM-SHA256`", "config.toml:7"]);
    assert_has(&gateway.status("--wait").exits(1), &["DHE-RSA-AES128-GCM-SHA256", "[router.downstream.tls]"]);
    assert!(gateway.get("/a/x").status == 200 && authority.served(port).is_some());
}

#[test]
fn with_custom_methods_off_an_api_that_has_one_is_warned_of() {
    let text = api("a", "paths: {/x: {get: {}, additionalOperations: {BREW: {}}}}").replace("3.0.3", "3.2.0");
    let gateway = Gateway::start("[router]\nallowCustomMethods = false", &text);
    assert_eq!(gateway.site.diagnostics(), ["warning setting-defeated 6"]);
    let refused = gateway.request("BREW", "/a/x", &[]);
    assert_eq!([refused.status, gateway.get("/a/x").status], [400, 200]);
    assert_has(&refused.text(), &["allowCustomMethods"]);
}
