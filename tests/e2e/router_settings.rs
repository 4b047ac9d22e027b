//! The rest of Choreo Connect's config.toml, and the security modes.

use std::net::TcpListener;

use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::json;

use crate::support::certificates::Authority;
use crate::support::gateway::Plan;
use crate::support::*;

const PATHS: &str = "paths: {/x: {get: {}}}";

#[test]
fn keys_take_any_letter_case_quoted_numbers_and_variables() {
    let config = "[ROUTER]\nclustertimeoutinseconds = '1.5'\n[router.Upstream.timeouts]\nrouteTimeoutInSeconds = 5\n\
                  poolIdleTimeoutInSeconds = $env{POOL}\ntotalTimeout = '$env{POOL}m'\n[enforcer]\npassword = '$env{UNSET}'";
    let mut site = Site::with_api(config, &api("a", PATHS));
    assert_has(&site.run("check").exits(1), &["unset-env", "POOL", "config.toml:5"]);
    site.env.insert("POOL".into(), "7".into());
    site.env.insert("CC_ROUTER_UPSTREAM_TIMEOUTS_ROUTETIMEOUTINSECONDS".into(), "10".into());
    let timeouts = &site.json("explain GET /a/x")["timeouts"];
    assert_eq!(
        ["connect", "poolIdle", "total", "route"].map(|name| &timeouts[name]["millis"]),
        [1500, 7000, 420_000, 10_000]
    );
    assert_has(&site.run("explain GET /a/x").exits(0), &["CC_ROUTER_UPSTREAM_TIMEOUTS_ROUTETIMEOUTINSECONDS"]);
}

#[test]
fn no_password_is_ever_printed() {
    let config = "[enforcer]\npassword = 'hunter2'\n[router]\npasword = 'hunter2'\nother = {a = 'hunter2', b = 1}\n\
                  [apis.'a.yaml']\nurls = 'http://127.0.0.1:1/$env{TOKEN}'";
    let mut site = Site::with_api(config, &api("a", PATHS));
    site.env.insert("TOKEN".into(), "hunter3".into());
    let server = Server::start(&site, &[]);
    let mut printed: String = ["check", "routes", "explain GET /a/x", "translate", "check --format json"]
        .map(|line| site.run(line).exits(0))
        .concat();
    site.write("config.toml", &config.replace("}'", "}/v2'"));
    server.process.wait_for_line("reloaded");
    site.write("config.toml", "[enforcer]\npassword = hunter2 'hunter2");
    server.wait_for_status("the error", |status| status["config"]["state"] == "stale");
    printed += &site.run("check").exits(1);
    printed.extend(
        ["/status", "/?route=GET+/a/x+production+Default"].map(|path| client::get(server.admin_port, path).text()),
    );
    printed += &server.process.log();
    assert_has(&printed, &["$env{TOKEN}"]);
    assert!(!printed.contains("hunter"), "{printed}");
}

#[test]
fn the_https_listener_opens_with_a_keystore() {
    let (plan, authority, port) = (Plan::new(), Authority::new("ca"), free_port());
    let [cert, key] = authority.write_pair(&plan.site, "gateway", "localhost");
    let config =
        format!("[router]\nsecuredListenerPort = {port}\n[router.keystore]\ncertPath = {cert:?}\nkeyPath = {key:?}");
    plan.site.write("config.toml", &config);
    plan.site.write("apis/a.yaml", &api("a", &format!("x-timeouts: 500ms\n{PATHS}")));
    let gateway = plan.start(Protocol::Sotw);
    authority.connect(port).request("GET", "/a/x?delay=9000", &[], b"").unwrap().assert_route_timeout(500);
    assert_eq!(gateway.get("/a/x").status, 200);
    assert_has(&gateway.envoy.config_dump(), &[r#""tls_minimum_protocol_version":"TLSv1_2""#]);
}

#[test]
fn tls_to_a_backend_verifies_the_chain_and_the_name() {
    let (plan, trusted) = (Plan::new(), Authority::new("ca"));
    let backend = |authority: &Authority, name| {
        Backend::on(TcpListener::bind("127.0.0.1:0").unwrap(), Some(authority.server(name))).port
    };
    let urls = [
        format!("localhost:{}", backend(&trusted, "localhost")),
        format!("127.0.0.1:{}", backend(&trusted, "127.0.0.1")),
        format!("localhost:{}", backend(&trusted, "other.test")),
        format!("localhost:{}", backend(&Authority::new("stranger"), "localhost")),
    ];
    let paths =
        urls.iter().zip(0..).map(|(url, n)| format!("  /{n}: {{get: {{servers: [{{url: 'https://{url}'}}]}}}}\n"));
    plan.site.write("apis/a.yaml", &format!("openapi: 3.0.3\npaths:\n{}", paths.collect::<String>()));
    let config = format!("[router.upstream.tls]\ntrustedCertPath = {:?}\n", trusted.write(&plan.site, "ca.pem"));
    plan.site.write("config.toml", &config);
    let gateway = plan.start(Protocol::Delta);
    let statuses = || ["/0", "/1", "/2", "/3"].map(|path| gateway.get(path).status);
    assert_eq!(statuses(), [200, 200, 503, 503]);
    let echo = gateway.get("/0").echo();
    assert_eq!((&echo["sni"], &echo["headers"]["host"]), (&json!("localhost"), &json!(urls[0])));
    gateway.save("config.toml", &format!("{config}verifyHostName = false"));
    assert_eq!(statuses(), [200, 200, 200, 503]);
    gateway.save("config.toml", &format!("{config}disableSslVerification = true"));
    assert_eq!(statuses(), [200; 4]);
}

#[test]
fn an_http2_backend_and_an_ipv6_one_are_reached() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let bind = |address| runtime.block_on(tokio::net::TcpListener::bind(address));
    let listener = bind("[::1]:0")
        .inspect_err(|_| say_skipped("the IPv6 part: there is no ::1"))
        .or_else(|_| bind("127.0.0.1:0"))
        .unwrap();
    let text = api("a", &format!("x-wso2-http2-backend-enabled: true\n{PATHS}"));
    let text = text.replace("http://BACKEND", &format!("'http://{}'", listener.local_addr().unwrap()));
    runtime.spawn(async move {
        let answer = hyper::service::service_fn(async |request| {
            http::Response::builder().body(format!("{:?}", request.version()))
        });
        let socket = TokioIo::new(listener.accept().await.unwrap().0);
        hyper::server::conn::http2::Builder::new(TokioExecutor::new()).serve_connection(socket, answer).await
    });
    let gateway = Gateway::start("[router.upstream.http2]\nmaxConcurrentStreams = 77", &text);
    assert_eq!(gateway.get("/a/x").text(), "HTTP/2.0");
    assert_has(&gateway.envoy.config_dump(), &[r#""max_concurrent_streams":77"#]);
}

#[test]
fn health_checks_and_dns_follow_their_settings() {
    let port = free_port();
    let endpoint = format!("http://localhost:{port}, http://BACKEND]\n  type: failover");
    let config = "[router.upstream.health]\ninterval = 0.2\n[router.upstream.dns]\ndnsRefreshRate = 50";
    let gateway = Gateway::start(config, &api("a", PATHS).replace("http://BACKEND]", &endpoint));
    assert_eq!(gateway.get("/a/x").echo()["port"], gateway.backend.port);
    Backend::on(occupy(port), None);
    wait_until("the first backend to be healthy", || gateway.get("/a/x").echo()["port"] == port);
    assert_has(&gateway.envoy.config_dump(), &[r#""dns_refresh_rate":"0.050s""#, r#""interval":"0.200s""#]);
}

#[test]
fn cors_is_off_until_the_gateway_or_an_api_asks_for_it() {
    let gateway = Gateway::start("", &api("a", PATHS));
    let allowed = |origin: &str| {
        let origin = format!("origin: {origin}");
        let replies = [
            gateway.request("OPTIONS", "/a/x", &[&origin, "access-control-request-method: GET"]),
            gateway.request("GET", "/a/x", &[&origin]),
        ];
        assert!(replies.iter().all(|reply| reply.status < 300), "{replies:?}");
        replies.map(|reply| reply.head.get("access-control-allow-origin").is_some())
    };
    assert_eq!(allowed("https://a.test"), [false; 2]);
    gateway.save("config.toml", "[router.cors]\nallowOrigins = ['https://a.test']");
    assert_eq!(["https://a.test", "https://aXtest"].map(allowed), [[true; 2], [false; 2]]);
    gateway.save(
        "apis/a.yaml",
        &api("a", &format!("x-wso2-cors: {{access-control-allow-origins: ['https://*.b.test']}}\n{PATHS}")),
    );
    assert_eq!(["https://a.test", "https://x.b.test"].map(allowed), [[false; 2], [true; 2]]);
    assert_eq!(gateway.backend.seen("/x").iter().filter(|seen| seen.head.line[0] == "OPTIONS").count(), 0);
}

#[test]
fn compression_is_off_until_its_table_is_there() {
    let encoding = |config| {
        let reply = Gateway::start(config, &api("a", PATHS)).request("GET", "/a/x", &["accept-encoding: gzip"]);
        (reply.head.get("content-encoding") == Some("gzip"), reply.body.starts_with(&[0x1f, 0x8b]))
    };
    assert_eq!(["", "[router.filters.compression]"].map(encoding), [(false, false), (true, true)]);
}

#[test]
fn a_choreo_connect_config_closes_every_operation_that_is_not_opened() {
    let text = "security: [{key: []}]\npaths:
  /plain: {get: {}}
  /open: {x-wso2-disable-security: true, get: {}, put: {x-wso2-disable-security: false}}
  /none: {get: {x-auth-type: None}}";
    let gateway = Gateway::start("[enforcer.jwtIssuer]\nenabled = true", &api("a", text));
    let requests = [("GET", "/a/plain"), ("GET", "/a/open"), ("PUT", "/a/open"), ("GET", "/a/none")];
    let statuses = || requests.map(|(method, path)| gateway.request(method, path, &["authorization: Bearer x"]).status);
    assert_eq!(statuses(), [401, 200, 401, 200]);
    gateway.get("/a/plain").assert_error(401, "401");
    assert_eq!(gateway.site.diagnostics(), ["warning security-closed 1", "warning not-supported 1"]);

    for accident in ["", "[enforcer"] {
        gateway.site.write_bytes("config.toml", accident.as_bytes());
        gateway.status("--wait").exits(1);
        assert_eq!(statuses(), [401, 200, 401, 200]);
    }
    gateway.save("config.toml", "[enforcer]\n[security]\nmode = 'passthrough'");
    assert_eq!(statuses(), [200; 4]);
    assert_eq!(gateway.backend.wait_for_request("/plain").head.get("authorization"), Some("Bearer x"));
    assert_eq!(gateway.site.diagnostics(), ["warning not-supported 1"]);
}
