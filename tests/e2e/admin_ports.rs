//! Neither admin port gives more than it must.

use crate::support::gateway::Plan;
use crate::support::*;

#[test]
fn envoys_admin_port_shows_no_configuration_and_takes_no_order_but_to_drain() {
    let plan = Plan::new().with("", &api("a", "paths: {/x: {get: {}}}"));
    let (server, port) = (Server::start(&plan.site, &[]), free_port());
    let mut envoy = Envoy::run(&Envoy::bootstrap(&plan.site, server.xds_port, port, Protocol::Delta, ""), port);
    envoy.wait_ready();
    let status = |line: &str| {
        let (method, target) = line.split_once(' ').unwrap();
        Connection::open(port).unwrap().request(method, target, &[], b"").unwrap().status
    };
    for line in ["GET /ready", "GET /stats?usedonly", "GET /stats/prometheus", "GET /clusters?format=json"] {
        assert_eq!(status(line), 200, "{line}");
    }
    for line in [
        "GET /",
        "GET /config_dump",
        "GET /config_dump?/ready",
        "GET /stats/../config_dump",
        "GET /server_info",
        "POST /quitquitquit",
        "POST /runtime_modify?a=b",
        "POST /logging?level=trace",
        "POST /reset_counters",
    ] {
        assert_eq!(status(line), 403, "{line}");
    }
    assert_eq!(client::get(plan.port, "/a/x").status, 200);
    plan.site.run(&format!("drain --envoy-admin-address 127.0.0.1:{port}")).exits(0);
    assert!(Connection::open(plan.port).is_err() && !envoy.process.has_ended());
}

#[test]
fn hourgates_admin_port_answers_to_a_name_only_if_it_was_given() {
    let site = Site::with_api("", &api("a", "paths: {/x: {get: {}}}"));
    let server = Server::start(&site, &["--admin-host", "Hourgate.internal"]);
    let get = |target: &str, headers: &[&str]| {
        Connection::open(server.admin_port).unwrap().request("GET", target, headers, b"").unwrap()
    };
    for (host, status) in [
        ("127.0.0.1:18001", 200),
        ("[::1]:18001", 200),
        ("LOCALHOST", 200),
        ("hourgate.internal:8080", 200),
        ("evil.test:18001", 403),
        ("localhost.evil.test", 403),
        ("127.0.0.1.evil.test", 403),
    ] {
        let host = format!("host: {host}");
        assert_eq!(["/", "/status", "/page.js"].map(|path| get(path, &[&host]).status), [status; 3], "{host}");
        assert_eq!(["/metrics", "/healthz", "/readyz"].map(|path| get(path, &[&host]).status), [200; 3], "{host}");
    }
    for path in ["/traffic", "/explain"] {
        assert_has(&get(path, &["host: evil.test"]).text(), &["--admin-host"]);
    }
    // The resolver takes this for 127.0.0.1, and the admin port for a name.
    assert_eq!(get("/status", &["host: 127.1"]).status, 403);
    assert_has(&site.run(&format!("status --admin-address 127.1:{}", server.admin_port)).stdout, &["1 of 1 API"]);
}

#[test]
fn the_bootstrap_follows_the_variable_for_the_xds_address() {
    let mut site = Site::new("");
    for address in ["127.0.0.1:28000", "0.0.0.0:28000"] {
        site.env.insert("HOURGATE_XDS_ADDRESS".into(), address.into());
        assert_has(&site.run("bootstrap").exits(0), &[r#"address: "127.0.0.1", port_value: 28000"#]);
    }
    assert!(!site.run("bootstrap --xds 127.0.0.1:1").exits(0).contains("28000"));
}
