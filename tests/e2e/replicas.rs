//! The commands that ask several replicas at once.

use crate::support::traffic::ON;
use crate::support::*;

fn file(seconds: u32) -> String {
    api("a", &format!("paths: {{/x: {{get: {{x-timeouts: {seconds}}}}}, /quick: {{get: {{x-timeouts: 50ms}}}}}}"))
}

#[test]
fn status_passes_only_if_all_serve_the_same_and_counts_their_proxies_together() {
    let (gateway, mut site) = (Gateway::start(ON, &file(5)), Site::new(ON));
    (site.env, site.words) = (gateway.site.env.clone(), gateway.site.words.clone());
    site.write("apis/a.yaml", &file(5));
    let mut standby = Server::start(&site, &[]);
    let both = |line: &str| gateway.server.ask(&format!("{line} --admin-address localhost:{}", standby.admin_port));
    assert_has(&standby.ask("status --wait 100ms").exits(1), &["No proxy is connected", "other replicas"]);
    assert_has(&both("status --wait").exits(0), &["converged: 2 replicas with 1 proxy", "0 of 0 proxies in sync"]);
    let twice = format!("status --proxies 2 --all-replicas --admin-address localhost:{}", gateway.server.admin_port);
    assert_has(&gateway.server.ask(&twice).exits(1), &["1 replica with 1 proxy", "Only 1 of 2 proxies"]);

    gateway.save("apis/a.yaml", &file(6));
    assert_has(&both("status --wait 300ms").exits(1), &["not converged", "The replicas serve different"]);
    assert_has(&both("traffic").exits(0), &["The replicas differ in their routes or timeouts"]);
    site.write("apis/a.yaml", &file(6));
    let status = both("status --wait --format json").json();
    assert_eq!(status["converged"], true);
    assert_eq!(status["replicas"][0]["status"]["revision"], gateway.server.status()["revision"].as_str().unwrap());
    assert!(!both("traffic").exits(0).contains("differ"));

    site.write("config.toml", "[");
    assert_has(&both("status --wait").exits(1), &["stale", "conf/config.toml\n"]);

    let timed_out = gateway.get("/a/quick?delay=2000");
    gateway.server.wait_for_requests(1);
    let down = format!("--admin-address 127.0.0.1:{}", standby.admin_port);
    standby.process.kill();
    let why = gateway.server.ask(&format!("why {} {down}", timed_out.head.get("x-request-id").unwrap())).exits(0);
    assert_has(&why, &["the `route` timeout fired", "Some timeouts may be missing"]);
    assert_has(&gateway.server.ask(&format!("suggest {down}")).exits(2), &["leave it out"]);
    gateway.server.ask(&format!("status {down}")).exits(2);
}
