//! What hourgate says is so, and it says nothing when nothing has happened.

use std::collections::BTreeSet;

use crate::support::*;
use crate::watching::timed;

#[test]
fn a_standing_conflict_is_not_reloaded_and_says_what_a_fresh_start_would_serve() {
    let site = Site::new("");
    site.write("apis/m.yaml", &timed("a", 5));
    let server = Server::start(&site, &[]);
    let status = || site.run(&format!("status --admin-address 127.0.0.1:{}", server.admin_port)).exits(1);
    site.write("apis/z.yaml", &timed("a", 5));
    server.wait_until_read();
    assert!(!status().contains("fresh start"));
    site.write("apis/a.yaml", &timed("a", 5));
    server.process.wait_for_line("reloaded conf/apis/a.yaml");
    server.wait_until_read();
    assert_has(
        &status(),
        &["warning", "a fresh start or a new replica would serve conf/apis/a.yaml", "refuse conf/apis/m.yaml"],
    );

    let counts = || {
        ["applied", "refused"].map(|result| server.metric(&format!("hourgate_reloads_total{{result=\"{result}\"}}")))
    };
    let before = (counts(), server.process.log());
    for _ in 0..5 {
        site.write("apis/hourgate.log", "A line");
        site.write("apis/z.yaml", &timed("a", 5));
        server.wait_until_read();
    }
    assert_eq!((counts(), server.process.log()), before);
}

#[test]
fn the_log_says_when_a_file_is_live_again() {
    let site = Site::with_api("# The defaults", &timed("a", 5));
    let server = Server::start(&site, &[]);
    for (file, good) in [("apis/a.yaml", timed("a", 5)), ("config.toml", "# The defaults".into())] {
        site.write(file, "[");
        server.wait_until_read();
        site.write(file, &good);
        assert_has(&server.process.wait_for_line(&format!("{file} is live again")), &["reloaded"]);
    }
    assert!(!server.process.log().contains("no change in effect"));
}

#[test]
fn with_errors_in_config_toml_nothing_is_judged_by_the_defaults() {
    let config = "[router]\nlistenerPort = 'x'\n[router.upstream.timeouts]\nrouteTimeoutInSeconds = 5";
    let site = Site::with_api(config, &api("a", "x-timeouts: {total: 30}\npaths: {/x: {get: {}, pots: {}}}"));
    assert_eq!(site.diagnostics(), ["error invalid-value 2", "warning unknown-key 7"]);
    assert_has(&site.run("explain GET /a/x").exits(1), &["A first start would serve nothing"]);
}

#[test]
fn a_hint_names_the_nearest_key_of_its_own_table_first_and_nothing_far_fetched() {
    for (config, hint) in [
        ("[apis.'a.yaml']\ntimeout = '5s'", "did you mean `timeouts`?"),
        ("[apis.'a.yaml']\nurl = 'http://b'", "did you mean `urls`?"),
        ("[router.colours]", "the keys here are"),
        ("[router]\ncertPath = '/a'", "belongs under [router.keystore]"),
        ("[router.tracing]", "belongs at the top level"),
        ("[router.origins]", "the keys here are"),
        ("[router]\nrouteTimeoutInSeconds = 5", "belongs under [router.upstream.timeouts]"),
        ("[router]\nmode = 'passthrough'", "belongs under [security]"),
    ] {
        assert_has(&Site::with_api(config, &timed("a", 5)).run("check").stdout, &[hint]);
    }
}

#[test]
fn the_warning_of_an_unwritable_state_folder_says_what_a_restart_would_serve() {
    let site = Site::with_api("", &timed("a", 5));
    let nowhere = Server::start(&site, &["--state-dir", "conf/config.toml/state"]);
    nowhere.process.wait_for_line("after a restart a file with errors is not served");
    let server = Server::start(&site, &[]);
    wait_until("the state", || site.path(".hourgate/config.pb").exists());
    // Not even root can put a file in a folder's place.
    site.remove(".hourgate/clusters.pb");
    std::fs::create_dir(site.path(".hourgate/clusters.pb")).unwrap();
    site.write("apis/a.yaml", &timed("a", 5).replace("BACKEND", "elsewhere"));
    server.process.wait_for_line("falls back to an older stored copy");
    assert_eq!([&nowhere, &server].map(|server| server.metric("hourgate_state_unwritable")), [1.0; 2]);
}

#[test]
fn files_with_one_name_in_envoys_counters_are_told_apart() {
    let gateway = Gateway::start("", &timed("a", 5));
    let counted_as = |name: &str| {
        let path = format!("/{name}/x");
        let before = gateway.envoy.process.log().matches(&path).count();
        gateway.get(&path);
        wait_until("the line", || gateway.envoy.process.log().matches(&path).count() > before);
        gateway.envoy.logged(&path)["api"].as_str().unwrap().to_owned()
    };
    gateway.save("apis/a-b.yaml", &timed("one", 5));
    assert_eq!(counted_as("one"), "a-b_production");
    gateway.save("apis/a/b.yaml", &timed("two", 5));
    gateway.save("apis/a.b.json", &timed("three", 5));
    let names = BTreeSet::from(["one", "two", "three"].map(counted_as));
    assert!(names.len() == 3 && names.iter().all(|name| name.starts_with("a-b-")), "{names:?}");
    assert_eq!(counted_as("a"), "a_production");
    assert_has(&gateway.site.run("translate").exits(0), &names.iter().map(String::as_str).collect::<Vec<_>>());
    ["apis/a/b.yaml", "apis/a.b.json"].into_iter().for_each(|file| gateway.site.remove(file));
    gateway.converge();
    assert_eq!(counted_as("one"), "a-b_production");
}
