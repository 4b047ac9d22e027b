//! Slips that leave a file valid, and would take routes, a listener or protection away.

use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::*;

const PATHS: &str = "paths:\n  /x:\n    get: {}\n  /y:\n    get: {}";

#[test]
fn a_slip_that_loses_routes_keeps_the_last_good_version_through_a_restart() {
    let good = api("a", PATHS);
    let mut gateway = Gateway::start("", &good);
    let load = Load::on(gateway.port, &["/a/x", "/a/y"]);
    let cut_before = |text: &str| good[..good.find(text).unwrap()].to_owned();
    for (text, offline, while_serving) in [
        (good.replace("paths", "pahts"), "error unknown-key 6", "did you mean `paths`?"),
        (cut_before("paths"), "warning no-operations 1", "had operations and now has none"),
        (cut_before("  /x"), "warning no-operations 1", "had operations and now has none"),
        (
            good.replacen("get", "gte", 1),
            "warning unknown-key 8",
            "a.yaml:8:5: suspected-slip: this edit removes `GET /a/x`",
        ),
        (good.replace("basePath", "basePth"), "warning unknown-key 3", "did you mean `x-wso2-basePath`?"),
        (good.replace("  /y:\n    get", "/y:\n  get"), "warning unknown-key 9", "belongs directly under `paths`"),
        (cut_before("/y") + "/y:\n", "warning cut-short 9", "removes `GET /a/y`"),
    ] {
        gateway.site.write("apis/a.yaml", &text);
        assert_eq!(gateway.site.diagnostics(), [offline]);
        assert_has(&gateway.status("--wait").exits(1), &["stale", while_serving]);
    }
    gateway.server.restart();
    gateway.wait_synced();
    assert_eq!(gateway.server.state_of("a.yaml").unwrap(), "stale");
    load.assert_no_failure();
}

#[test]
fn a_loss_with_no_new_slip_applies_and_so_does_a_slip_with_no_loss() {
    let gateway = Gateway::start("", &api("a", PATHS));
    let with_slip = api("a", &format!("x-timeots: 3\nx-timeouts: 7\n{PATHS}"));
    gateway.save("apis/a.yaml", &with_slip);
    assert_eq!(gateway.deadline("/a/y"), 7);
    gateway.save("apis/a.yaml", &with_slip.replace("  /y:\n    get: {}\n", ""));
    assert_eq!(["/a/x", "/a/y"].map(|path| gateway.get(path).status), [200, 404]);
    gateway.save("apis/a.yaml", &api("a", "paths: {}"));
    assert_eq!((gateway.get("/a/x").status, gateway.site.diagnostics()), (404, vec!["info no-operations 1".into()]));
}

#[test]
fn in_the_passthrough_mode_an_operations_ref_is_refused_only_when_its_loss_does_harm() {
    let gateway = Gateway::start("[security]\nmode = 'passthrough'", &api("a", "paths: {/x: {get: {}}}"));
    gateway.site.write("apis/x.yaml", "x-timeouts: 5");
    gateway.save("apis/a.yaml", &api("a", "paths: {/x: {get: {$ref: x.yaml}}, /y: {get: {$ref: never.yaml}}}"));
    assert_eq!(["/a/x", "/a/y"].map(|path| gateway.deadline(path)), [5, 60]);
    gateway.site.remove("apis/x.yaml");
    assert_has(&gateway.status("--wait").exits(1), &["stale", "weakens `GET /a/x`", "`x.yaml` names no"]);
    assert_eq!(gateway.deadline("/a/x"), 5);
}

#[test]
fn a_slip_in_config_toml_takes_no_listener_host_or_route_away() {
    let mut plan = Plan::new();
    plan.site.env.remove("CC_ROUTER_LISTENERPORT");
    let good = format!(
        "[environments.Default]\nlistenerPort = {}\nvhost = 'localhost'\n[apis.'a.yaml']\nbasePath = '/shop'\n",
        plan.port
    );
    plan.site.write("config.toml", &good);
    plan.site.write("apis/a.yaml", &api("a", PATHS));
    let mut gateway = plan.start(Protocol::Delta);
    let load = Load::on(gateway.port, &["/shop/x"]);
    for (right, wrong, loss) in [
        ("listenerPort", "listnerPort", "did you mean `listenerPort`?"),
        ("environments", "enviroments", "did you mean `environments`?"),
        ("vhost", "vhots", "did you mean `vhost`?"),
        ("a.yaml", "a.yml", "removes `GET /shop/x`"),
        ("'a.yaml'", "'a'", "removes `GET /shop/x`"),
        ("'a.yaml'", "a.yaml", "needs quotes"),
        ("basePath", "basePth", "did you mean `basePath`?"),
        (
            "[environments.Default]\nlistenerPort",
            "[router]\nlistnerPort = 1\n[environments.Default]\n#",
            "changes `listeners`",
        ),
    ] {
        gateway.save("config.toml", &good);
        gateway.site.write("config.toml", &good.replace(right, wrong));
        assert_has(&gateway.status("--wait").exits(1), &["stale", loss]);
    }
    gateway.server.restart();
    assert_has(&gateway.status("--wait").exits(1), &["suspected-slip"]);
    gateway.wait_synced();
    assert_eq!(gateway.envoy.changes()[0], 1);
    load.assert_no_failure();
}
