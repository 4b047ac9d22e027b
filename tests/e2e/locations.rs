//! `rewriteLocation`.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::support::certificates::Authority;
use crate::support::gateway::Plan;
use crate::support::haproxy::HaProxy;
use crate::support::*;

#[test]
fn fastapis_own_redirect_leads_back_through_haproxy() {
    let ((_service, port), plan, authority) = (python::start("orders.py"), Plan::new(), Authority::new("ca"));
    plan.site.write_bytes("apis/orders.json", &client::get(port, "/openapi.json").body);
    let config = |keys: &str| {
        let router = "[router]\ntrustedHops = 1\nhealthPath = '/healthz'";
        format!("{router}\n[apis.'orders.json']\nurls = 'http://127.0.0.1:{port}'\nbasePath = '/shop'\n{keys}")
    };
    plan.site.write("config.toml", &config("rewriteLocation = false"));
    let gateway = plan.start(Protocol::Delta);
    let front = HaProxy::before(&[gateway.port], &gateway.site, &authority);
    let get =
        |target: &str| authority.connect(front.https_port).request("GET", target, &["host: api.test"], b"").unwrap();
    let location = || get("/shop/orders/7/?seconds=0").head.get("location").unwrap().to_owned();
    assert_has(&location(), &[&format!("127.0.0.1:{port}")]);
    for keys in ["# The default", "preserveHost = true"] {
        gateway.save("config.toml", &config(keys));
        assert_eq!(location(), "https://api.test/shop/orders/7?seconds=0");
    }
    assert_eq!(get("/shop/orders/7?seconds=0").echo()["order"], 7);
}

/// What the client gets for each `Location` of the backend. `=` stands for the same.
fn assert_rewrites(config: &str, base: &str, cases: &[(&str, &str)]) {
    let paths = "x-hourgate: {retries: {count: 1, statuses: [503]}}\npaths: {/*: {get: {}}}";
    let gateway = Gateway::start(config, &api("a", paths));
    for (written, expected) in cases {
        let written = gateway.site.fill(written).replace("OWN_PORT", &gateway.backend.port.to_string());
        let header = utf8_percent_encode(&written, NON_ALPHANUMERIC);
        for retried in ["", "&fail=1&status=503"] {
            let reply = gateway.request(
                "GET",
                &format!("{base}/x?header=location:{header}{retried}"),
                &["host: api.test:8080"],
            );
            assert_eq!(
                reply.head.get("location"),
                Some(if *expected == "=" { &written } else { *expected }),
                "{written}"
            );
            assert_eq!(reply.head.get("x-hourgate-request"), None);
        }
    }
}

#[test]
fn only_what_points_into_the_backends_url_is_rewritten() {
    let cases = [
        ("http://BACKEND/v1/y?a=%2F#b", "http://api.test:8080/t/acme/y?a=%2F#b"),
        ("HTTPS://BACKEND/v1", "http://api.test:8080/t/acme"),
        ("//BACKEND/v1?a", "http://api.test:8080/t/acme?a"),
        ("/v1/y", "/t/acme/y"),
        ("http://BACKEND/v10/y", "="),
        ("http://BACKEND.evil.test/v1/y", "="),
        ("http://BACKEND@evil.test/v1/y", "="),
        ("https://login.test/v1/y?next=http://BACKEND/v1", "="),
        ("http://api.test:8080/v1/y", "="),
        ("/other", "="),
        ("../y", "="),
        ("myapp://v1/y", "="),
    ];
    assert_rewrites("[apis.'a.yaml']\nurls = 'http://BACKEND/v1'\nbasePath = '/t/{tenant}'", "/t/acme", &cases);
}

#[test]
fn a_rewritten_path_never_becomes_another_host() {
    let cases = [("/v1//evil.test", "/evil.test"), ("/v1/\\evil.test", "/evil.test"), ("/v1", "/")];
    assert_rewrites("[apis.'a.yaml']\nurls = 'http://BACKEND/v1'\nbasePath = '/'", "", &cases);
}

#[test]
fn a_backend_that_heeds_the_prefix_gets_no_second_one() {
    let cases = [
        ("/a/y", "="),
        ("/y", "/a/y"),
        ("https://api.test:8080/a/y", "http://api.test:8080/a/y"),
        ("http://api.test:8080/y", "http://api.test:8080/a/y"),
        ("http://BACKEND/a/y", "http://api.test:8080/a/y"),
        ("http://BACKEND", "http://api.test:8080/a"),
        // As nginx writes it.
        ("http://api.test:OWN_PORT/y", "http://api.test:8080/a/y"),
        ("http://api.test:1/y", "="),
    ];
    assert_rewrites("[router]\npreserveHost = true", "/a", &cases);
}

#[test]
fn a_backend_whose_own_paths_start_like_the_base_path_still_gets_it() {
    let cases =
        [("/a/7", "/a/a/7"), ("http://BACKEND/a/7", "http://api.test:8080/a/a/7"), ("/a/a/7", "="), ("/y", "/a/y")];
    assert_rewrites("[apis.'a.yaml']\nextraOperations = ['GET /a/{id}']", "/a", &cases);
}
