//! A replica that knows less never overrules one that knew more.

use std::fs;

use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::*;

const CONFIG: &str = "[apis.'admin.yaml']\naccess = 'closed'\n";
const HELD: &str = "keeps the APIs that it has";

fn admin() -> String {
    api("admin", "paths: {/users: {get: {}}}")
}

fn site(seconds: u32) -> String {
    api("site", &format!("x-timeouts: {seconds}\npaths: {{/*: {{get: {{}}}}}}")).replace("Path: /site", "Path: /")
}

fn start(protocol: Protocol) -> Gateway {
    let plan = Plan::new().with(CONFIG, &site(5));
    plan.site.write("apis/admin.yaml", &admin());
    plan.start(protocol)
}

fn stop_and_lose_state(gateway: &mut Gateway) {
    gateway.server.process.kill();
    fs::remove_dir_all(gateway.site.path(".hourgate")).unwrap();
}

fn wait_until_held(gateway: &Gateway) {
    wait_until("the proxy to be held", || gateway.status("").stdout.contains(HELD));
}

#[test]
fn a_new_replica_with_a_broken_file_leaves_a_running_proxy_alone_until_that_is_mended() {
    Protocol::each(|protocol| {
        let mut gateway = start(protocol);
        let port = gateway.port;
        let load = Load::through_drains(
            move || Connection::open(port).unwrap(),
            &["/admin/users"],
            |reply| reply.status == 401,
        );
        stop_and_lose_state(&mut gateway);
        gateway.site.write("apis/admin.yaml", "{");
        gateway.site.write("apis/a.yaml", &site(6));
        // What it stores meanwhile does not make it know more.
        for _ in 0..2 {
            gateway.server.restart();
            wait_until_held(&gateway);
            assert_has(&gateway.status("--wait").exits(1), &["admin.yaml", "rejected"]);
            assert_eq!(gateway.deadline("/x"), 5);
        }
        gateway.save("apis/admin.yaml", &admin());
        assert_eq!(gateway.deadline("/x"), 6);
        load.assert_no_failure();
    });
}

#[test]
fn a_file_that_a_failed_copy_has_left_no_api_counts_as_broken() {
    let mut gateway = start(Protocol::BOTH[0]);
    let without_paths = admin().split("paths").next().unwrap().to_owned();
    for (config, text) in [("#", ""), ("#", &*without_paths), (CONFIG, r#"{"detail": "Not Found"}"#)] {
        stop_and_lose_state(&mut gateway);
        gateway.site.write("config.toml", config);
        gateway.site.write("apis/admin.yaml", text);
        gateway.server.restart();
        wait_until_held(&gateway);
        assert_has(&gateway.status("").exits(1), &["admin.yaml:", "not even a revocation"]);
        assert_eq!(gateway.get("/admin/users").status, 401, "{text}");
    }
}

#[test]
fn a_proxy_that_holds_just_what_the_replica_serves_goes_on_getting_edits() {
    Protocol::each(|protocol| {
        let plan = Plan::new().with("", &site(5));
        plan.site.write("apis/never-good.yaml", "{");
        let mut gateway = plan.start(protocol);
        gateway.server.restart();
        gateway.wait_synced();
        gateway.site.write("apis/a.yaml", &site(6));
        gateway.wait_for_deadline("/x", 6);
    });
}

#[test]
fn a_new_replica_does_not_start_on_an_empty_config() {
    let mut gateway = start(Protocol::Delta);
    stop_and_lose_state(&mut gateway);
    gateway.site.write_bytes("config.toml", b"");
    gateway.server.respawn();
    assert_has(&gateway.server.process.wait_for_line("config-emptied"), &["write a comment in it"]);
    assert!(!gateway.server.process.exit().success());
    assert_eq!(gateway.get("/admin/users").status, 401);
}

#[test]
fn an_upgrade_that_skips_the_changelog_leaves_a_running_proxy_alone_and_keeps_the_stored_copy() {
    let mut gateway = start(Protocol::Delta);
    stop_and_lose_state(&mut gateway);
    gateway.site.copy(&repository("tests/fixtures/state-2-unknown-keys"), ".hourgate");
    let lax = format!("{CONFIG}colour = 'red'\n");
    gateway.site.write("config.toml", &lax);
    gateway.site.write("apis/a.yaml", &site(6));
    gateway.site.write("apis/admin.yaml", "{");
    for _ in 0..2 {
        gateway.server.restart();
        wait_until_held(&gateway);
        assert_has(&gateway.status("--wait").exits(1), &["unknown key `colour`", "correct or remove it"]);
        assert_eq!(gateway.deadline("/x"), 5);
    }
    // The stored admin.yaml has an unknown key too, and still opens.
    gateway.site.write("config.toml", CONFIG);
    gateway.server.wait_until_read();
    assert_eq!(gateway.server.state_of("admin.yaml").unwrap(), "stale");
    wait_until_held(&gateway);
    gateway.save("apis/admin.yaml", &admin());
    assert_eq!((gateway.deadline("/x"), gateway.get("/admin/users").status), (6, 401));
}
