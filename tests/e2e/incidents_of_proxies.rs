//! Incidents of a proxy itself, which it reports in its statistics.

use serde_json::json;

use crate::support::gateway::Plan;
use crate::support::pair::PATHS;
use crate::support::site::Output;
use crate::support::traffic::{ON, picked, route, to};
use crate::support::*;

#[test]
fn a_proxy_at_its_heap_limit_says_so_in_its_replies_and_in_status() {
    for config in [ON, ""] {
        let Plan { site, backend, port } = Plan::new().with(config, &api("a", PATHS));
        let (server, admin_port) = (Server::start(&site, &[]), free_port());
        let bootstrap = Envoy::bootstrap(&site, server.xds_port, admin_port, Protocol::Delta, "--max-heap-mib 64");
        let envoy = Envoy::run(&bootstrap.replace(&(64 << 20).to_string(), "1000000"), admin_port);
        let gateway = Gateway { envoy, server, backend, site, port, expects_refusals: false }.once_ready();
        gateway.wait_for_code("/a/y", 503);
        let reply = gateway.get("/a/y");
        reply.assert_error(503, "102518");
        assert_has(&reply.text(), &["memory limit", "max_heap_size_bytes"]);
        gateway.crowd(1, 10, &[], to("/a/x?q=1"));
        assert_has(&gateway.server.wait_for_trouble("proxy-sheds"), &["memory limit", "--max-heap-mib"]);
        assert_has(&gateway.status("").exits(0), &["converged", "trouble: Proxy \"envoy\" is at its memory limit"]);
        gateway.server.assert_headline("bad", "Proxy \"envoy\" is at its memory limit, and sheds all requests");
        if config == ON {
            gateway.server.wait_for_trouble("route-failing");
            let traffic = gateway.server.traffic();
            assert_eq!(
                picked(route(&traffic["routes"], "/a/x"), "failures/shed failureDetails/memory"),
                json!([10, 10])
            );
        }
    }
}

#[test]
fn a_proxy_that_refuses_connections_or_has_drained_says_so() {
    let gateway = Plan::new().with("", &api("a", PATHS)).start_with(Protocol::Delta, "--max-connections 20");
    gateway.server.wait_for_status("statistics", |status| status["proxies"][0]["statistics"] == true);
    let connections: Vec<Connection> = (0..30).map(|_| gateway.connect()).collect();
    assert_has(&gateway.server.wait_for_trouble("proxy-sheds"), &["limit of connections", "--max-connections"]);
    drop(connections);
    let mut admin = Connection::open(gateway.envoy.admin_port).unwrap();
    assert_eq!(admin.request("POST", "/healthcheck/fail", &[], b"").unwrap().status, 200);
    assert_has(&gateway.server.wait_for_trouble("proxy-drained"), &["Proxy \"envoy\" has drained"]);
    gateway.server.assert_headline("waiting", "has drained");
}

#[test]
fn an_environment_that_loses_its_last_proxy_is_a_trouble_until_one_is_back() {
    let plan = Plan::new().with("[environments.prod]\n[environments.unused]", &api("a", PATHS));
    let Gateway { envoy, server, site, .. } = &mut plan.start_with(Protocol::Delta, "--env prod");
    assert_eq!(server.status()["troubles"], json!([]));
    envoy.process.signal(rustix::process::Signal::KILL);
    assert_has(&server.wait_for_trouble("no-proxy"), &["Proxy \"envoy\" disconnected"]);
    server.assert_headline("waiting", "The environment \"prod\" has lost its last proxy");
    *envoy = Envoy::connect(site, server.xds_port, Protocol::Delta, "--env prod");
    server.assert_headline("good", "Everything has applied");
}

#[test]
fn a_proxy_that_has_moved_to_another_replica_is_not_lost() {
    let mut gateway = Gateway::start("", &api("a", PATHS));
    let mut site = Site::new("");
    (site.env, site.words) = (gateway.site.env.clone(), gateway.site.words.clone());
    site.write("apis/a.yaml", &api("a", PATHS));
    let other = Server::start(&site, &[]);
    let told = |gateway: &Gateway| {
        ["", "--format json"].map(|flag| {
            let stdout = gateway.status(&format!("--admin-address 127.0.0.1:{} {flag}", other.admin_port)).stdout;
            stdout.contains("lost its last proxy")
        })
    };
    gateway.envoy.process.signal(rustix::process::Signal::KILL);
    gateway.server.wait_for_trouble("no-proxy");
    assert_eq!(told(&gateway), [true; 2]);
    gateway.envoy = Envoy::connect(&site, other.xds_port, Protocol::Delta, "");
    gateway.envoy.wait_ready();
    assert_eq!(told(&gateway), [false; 2]);
}

#[test]
fn a_certificate_near_its_expiry_is_a_trouble_until_it_is_renewed() {
    let (plan, port) = (Plan::new(), free_port());
    let [cert, key] = ["cert.pem", "key.pem"].map(|name| plan.site.path(name).display().to_string());
    Output::of(std::process::Command::new("openssl").args(["ecparam", "-genkey", "-name", "prime256v1", "-out", &key]))
        .exits(0);
    let issue = |days: &str| {
        let arguments = ["req", "-x509", "-subj", "/CN=localhost", "-key", &key, "-out", &cert, "-days", days];
        Output::of(std::process::Command::new("openssl").args(arguments)).exits(0);
    };
    issue("3");
    let config =
        format!("[router]\nsecuredListenerPort = {port}\nkeystore = {{certPath = {cert:?}, keyPath = {key:?}}}");
    let gateway = plan.with(&config, &api("a", PATHS)).start(Protocol::Delta);
    assert_has(
        &gateway.server.wait_for_trouble("certificate-expires"),
        &["has a certificate that expires at", "HTTPS port"],
    );
    gateway.server.assert_headline("waiting", "has a certificate that expires");
    issue("90");
    gateway.server.wait_for_status("the renewal", |status| status["troubles"] == json!([]));
}
