//! Environments that come and go under running proxies.

use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::*;
use crate::watching::timed;

#[test]
fn a_proxy_whose_environment_vanishes_keeps_what_it_has() {
    for (before, after, flags) in [
        ("# None", "[environments.staging]", ""),
        ("[environments.prod]", "[environments.Prod]", "--env prod"),
        ("[environments.prod]\nvhost = 'localhost'", "# None", "--env prod"),
    ] {
        Protocol::each(|protocol| {
            let plan = Plan::new();
            plan.site.write("config.toml", before);
            ["a", "broken", "winner"]
                .into_iter()
                .for_each(|name| plan.site.write(&format!("apis/{name}.yaml"), &timed(name, 5)));
            let mut gateway = plan.start_with(protocol, flags);
            gateway.site.write("apis/broken.yaml", "openapi: [");
            gateway.site.write("apis/loser.yaml", &timed("winner", 9));
            gateway.wait_synced();
            let load = Load::on(gateway.port, &["/a/x", "/broken/x", "/winner/x"]);
            gateway.site.write("config.toml", after);
            for _ in 0..2 {
                assert_has(&gateway.server.process.wait_for_line("has no environment"), &["ERROR"]);
                assert_has(&gateway.status("--wait").exits(1), &["proxy \"envoy\" has no environment"]);
                assert_has(&gateway.server.status()["diagnostics"].to_string(), &["proxy-without-environment"]);
                let elsewhere = format!("localhost:{}", gateway.backend.port);
                gateway.site.write("apis/a.yaml", &timed("a", 6).replace("BACKEND", &elsewhere));
                gateway.server.wait_until_read();
                gateway.server.restart();
            }
            gateway.server.process.wait_for_line("has no environment");
            assert_eq!(gateway.deadline("/a/x"), 5);
            gateway.site.write("config.toml", before);
            gateway.wait_for_deadline("/a/x", 6);
            gateway.wait_synced();
            assert_eq!((gateway.deadline("/winner/x"), gateway.envoy.changes()[0]), (5, 1));
            load.assert_no_failure();
        });
    }
}

#[test]
fn a_proxy_that_loses_nothing_by_it_goes_back_to_the_default() {
    let plan = Plan::new();
    plan.site.write("config.toml", "[environments.prod]");
    plan.site.write("apis/a.yaml", &timed("a", 5));
    let gateway = plan.start_with(Protocol::Delta, "--env prod");
    gateway.save("config.toml", "[router.upstream.timeouts]\nrouteTimeoutInSeconds = 9");
    assert_eq!(gateway.deadline("/a/y"), 9);
}

#[test]
fn a_new_proxy_opens_no_port_before_its_environment_and_routes_are_there() {
    Protocol::each(|protocol| {
        let plan = Plan::new();
        plan.site.write("config.toml", "[environments.other]");
        (0..100).for_each(|number| plan.site.write(&format!("apis/{number}.yaml"), &timed(&format!("n{number}"), 5)));
        let gateway = plan.spawn(protocol, "--env prod");
        gateway.envoy.wait_ready();
        gateway.site.write("config.toml", "[environments.prod]");
        assert_eq!(wait_for("the port", || client::try_get(gateway.port, "/n99/x").ok()).status, 200);
    });
}

#[test]
fn a_proxy_keeps_a_route_that_is_moving_between_files_as_its_environment_vanishes() {
    let file = |paths: &[&str]| {
        let paths: String = paths.iter().map(|path| format!("  /{path}: {{get: {{}}}}\n")).collect();
        api("shop", &format!("paths:\n{paths}"))
    };
    let (config, from, to) = ("[environments.Prod]", file(&["a", "added"]), file(&["b", "moving"]));
    let [config, from, to] = [("config.toml", config), ("apis/a.yaml", &from), ("apis/b.yaml", &to)];
    // Each inner list is saved at once, and read before the next one is saved.
    let orders: [&[&[(&str, &str)]]; 4] = [
        &[&[from], &[to, config]],
        &[&[from], &[config], &[to]],
        &[&[from, config], &[to]],
        &[&[config], &[from], &[to]],
    ];
    for order in orders {
        let plan = Plan::new().with("[environments.prod]", &file(&["a", "moving", "removed"]));
        plan.site.write("apis/b.yaml", &file(&["b"]));
        let mut gateway = plan.start_with(Protocol::Delta, "--env prod");
        let load = Load::on(gateway.port, &["/shop/a", "/shop/b", "/shop/moving"]);
        for files in order {
            let reloads = || gateway.server.process.log().matches("reloaded ").count();
            let before = reloads();
            files.iter().for_each(|(name, text)| gateway.site.write(name, text));
            wait_until("the reload", || reloads() > before);
        }
        gateway.wait_for_code("/shop/removed", 404);
        gateway.server.wait_until_read();
        gateway.server.restart();
        gateway.site.write("config.toml", "[environments.Prod]\n[apis.'a.yaml'.operations.'/a']\ntimeouts = 9");
        gateway.server.process.wait_for_line("has no environment");
        gateway.server.wait_until_read();
        load.assert_no_failure();
        gateway
            .site
            .write("apis/b.yaml", &to.1.replace("/moving: {get: {}}", "/moving: {get: {x-hourgate: {expose: false}}}"));
        gateway.wait_for_code("/shop/moving", 404);
    }
}
