//! HTTPS alone, the redirect to it, and the handshake's timeout.

use crate::support::certificates::Authority;
use crate::support::client::assert_took;
use crate::support::gateway::Plan;
use crate::support::*;

const PATHS: &str = "paths: {/x: {get: {}, post: {}}}";

#[test]
fn port_0_is_off_and_a_stalled_handshake_is_cut() {
    let (mut plan, authority) = (Plan::new(), Authority::new("ca"));
    plan.site.env.remove("CC_ROUTER_LISTENERPORT");
    let (port, keys) = plan.https(&authority);
    let config = |plain: u16| format!("[router]\nlistenerPort = {plain}\nhandshakeTimeout = '700ms'\n{keys}");
    let first = config(plan.port);
    let gateway = plan.with(&first, &api("a", PATHS)).start(Protocol::Delta);
    assert_eq!(gateway.get("/a/x").status, 200);
    gateway.save("config.toml", &config(0));
    wait_until("the plain port to close", || Connection::open(gateway.port).is_err());
    assert_eq!(authority.connect(port).request("GET", "/a/x", &[], b"").unwrap().status, 200);

    let mut stalled = Connection::open(port).unwrap();
    stalled.send("\x16\x03\x01");
    assert_took(stalled.until_closed().1, 700);
    assert_eq!(gateway.site.json("explain GET /a/x")["gatewayTimeouts"]["handshake"]["millis"], 700);
    assert_has(&gateway.site.run("explain GET /a/x").exits(0), &["handshake", "700ms", "config.toml:3"]);

    gateway.save("config.toml", &first.replace(&format!("securedListenerPort = {port}"), "securedListenerPort = 0"));
    wait_until("the HTTPS port to close", || Connection::open(port).is_err());
    wait_until("the plain port", || client::try_get(gateway.port, "/a/x").is_ok_and(|reply| reply.status == 200));
}

#[test]
fn plain_requests_are_redirected_but_for_the_health_path() {
    let (plan, authority) = (Plan::new(), Authority::new("ca"));
    let (port, keys) = plan.https(&authority);
    let config = format!("[router]\nredirectToHttps = true\ntrustedHops = 0\nhealthPath = '/healthz'\n{keys}");
    let gateway = plan.with(&config, &api("a", PATHS)).start(Protocol::Delta);
    for (host, public) in [
        ("api.test", "api.test".to_owned()),
        ("api.test:80", "api.test".to_owned()),
        ("api.test:9090", format!("api.test:{port}")),
        ("[::1]", "[::1]".to_owned()),
        ("[::1]:9090", format!("[::1]:{port}")),
    ] {
        for target in ["/a/x?q=%20&r", "/unknown"] {
            let reply = gateway.request("POST", target, &[&format!("host: {host}"), "x-forwarded-proto: https"]);
            assert_eq!((reply.status, reply.head.get("location")), (308, Some(&*format!("https://{public}{target}"))));
        }
    }
    assert!(gateway.backend.seen("").is_empty());
    assert_has(&gateway.site.run("explain GET http://api.test/a/x").exits(1), &["gets 308"]);
    assert_eq!(gateway.get("/healthz").status, 200);
    let reply = authority.connect(port).request("GET", "/a/x", &["x-forwarded-proto: http"], b"").unwrap();
    assert_eq!(reply.sent_header("x-forwarded-proto").as_deref(), Some("https"));
}

#[test]
fn listener_settings_that_could_serve_nothing_are_errors_at_their_lines() {
    let keystore = "keystore = {certPath = '/a', keyPath = '/b'}";
    for (config, expected) in [
        ("[router]\nlistenerPort = 0".into(), "error invalid-value 2"),
        (format!("[router]\nlistenerPort = 0\nsecuredListenerPort = 0\n{keystore}"), "error invalid-value 3"),
        ("[environments.a]\n[environments.b]\nlistenerPort = 0".into(), "error invalid-value 3"),
        (
            format!("[router]\nlistenerHost = '127.0.0.1'\nsecuredListenerPort = 9090\n{keystore}"),
            "error invalid-value 3",
        ),
        ("[router]\nredirectToHttps = true".into(), "error invalid-value 2"),
        ("[router]\nhealthPath = 'healthz'".into(), "error invalid-value 2"),
        ("[router]\ntrustedHops = true".into(), "error invalid-value 2"),
        ("[router]\nsecuredListenerPort = 8443".into(), "info setting-defeated 2"),
        ("[router]\nkeystore = {certPath = '~/a', keyPath = '/b'}".into(), "info invalid-value 2"),
        ("[router]\nhealthPath = '/a/x'".into(), "warning setting-defeated 6"),
    ] {
        assert_eq!(Site::with_api(&config, &api("a", PATHS)).diagnostics(), [expected], "{config}");
    }
    let config =
        format!("[router]\nlistenerPort = 0\n{keystore}\n[environments.a]\n[environments.b]\nlistenerPort = 1");
    assert_eq!(Site::with_api(&config, &api("a", PATHS)).diagnostics(), [""; 0]);
}
