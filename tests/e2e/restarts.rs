//! Stopping, crashing and starting again, alone or as replicas.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::*;
use crate::watching::timed;

const CONFIG: &str = "[router.upstream.timeouts]\nrouteTimeoutInSeconds = 9";

fn stop(server: &mut Server, signal: Signal) {
    server.process.signal(signal);
    assert_eq!(server.process.exit().code(), Some(0));
}

#[test]
fn a_restart_changes_nothing_in_a_proxy() {
    Protocol::each(|protocol| {
        let mut gateway = Gateway::over(protocol, CONFIG, &timed("a", 5));
        let (before, load) = (gateway.envoy.changes(), Load::on(gateway.port, &["/a/x"]));
        for signal in [Signal::TERM, Signal::INT] {
            stop(&mut gateway.server, signal);
            gateway.server.restart();
            gateway.converge();
        }
        assert_eq!(gateway.envoy.changes(), before);
        load.assert_no_failure();
    });
}

#[test]
fn broken_files_serve_their_stored_versions_and_deleted_ones_stay_deleted() {
    Protocol::each(|protocol| {
        let mut gateway = Gateway::over(protocol, CONFIG, &timed("a", 5));
        for name in ["b", "c"] {
            gateway.save(&format!("apis/{name}.yaml"), &timed(name, 5));
        }
        let load = Load::on(gateway.port, &["/a/x", "/c/x"]);
        stop(&mut gateway.server, Signal::TERM);
        assert_eq!(gateway.site.path(".hourgate").metadata().unwrap().permissions().mode() & 0o777, 0o700);
        gateway.site.write("config.toml", "[router");
        gateway.site.write("apis/a.yaml", "openapi: [");
        gateway.site.remove("apis/b.yaml");
        gateway
            .site
            .write("apis/c.yaml", &timed("c", 6).replace("BACKEND", &format!("localhost:{}", gateway.backend.port)));
        gateway.server.restart();
        gateway.wait_synced();
        assert_eq!(["/a/x", "/a/y", "/c/x"].map(|path| gateway.deadline(path)), [5, 9, 6]);
        assert_eq!(gateway.get("/b/x").status, 404);
        assert_eq!(gateway.server.state_of("a.yaml").unwrap(), "stale");
        wait_until("the old clusters to go", || gateway.envoy.stat("cluster_manager.active_clusters") == 3);
        load.assert_no_failure();
    });
}

#[test]
fn a_proxy_that_misses_moves_renames_and_restarts_keeps_its_cluster() {
    let text = |connect: u32| api("a", &format!("x-timeouts: {{connect: {connect}}}\npaths: {{/x: {{get: {{}}}}}}"));
    let mut gateway = Gateway::over(Protocol::Sotw, CONFIG, &text(1));
    let (load, mut file) = (Load::on(gateway.port, &["/a/x"]), "apis/a.yaml".to_owned());
    for round in 0..3 {
        stop(&mut gateway.server, Signal::TERM);
        gateway.site.remove(&std::mem::replace(&mut file, format!("apis/{round}.yaml")));
        for connect in 10..15 {
            gateway.site.write(&file, &text(connect));
            // On a port that Envoy does not know.
            stop(&mut Server::start(&gateway.site, &[]), Signal::TERM);
        }
        gateway.server.restart();
        gateway.converge();
    }
    load.assert_no_failure();
}

#[test]
fn with_a_broken_config_and_no_stored_one_serve_exits_1() {
    let site = Site::new("[router]\nlistenerPort = 'x'");
    let mut server = Server::spawn(&site, &[], free_port());
    assert_eq!(server.process.exit().code(), Some(1));
    assert_has(&server.process.log(), &["conf/config.toml:2:16"]);
}

#[test]
fn unusable_state_is_a_warning_and_the_files_serve() {
    let site = Site::with_api(CONFIG, &timed("a", 5));
    let mut server = Server::start(&site, &[]);
    let newer = [0x08, 99];
    for (damage, complaint) in [(None, "is damaged"), (Some(newer), "has format 99")] {
        stop(&mut server, Signal::TERM);
        for file in std::fs::read_dir(site.path(".hourgate")).unwrap().flatten() {
            let mut bytes = std::fs::read(file.path()).unwrap();
            *bytes.last_mut().unwrap() ^= 1;
            std::fs::write(file.path(), damage.map_or(bytes, Into::into)).unwrap();
        }
        server.restart();
        assert_has(&server.status()["diagnostics"].to_string(), &["warning", "state-unusable", complaint]);
        assert_eq!(server.status()["converged"], true);
    }
    let unwritable = Server::start(&site, &["--state-dir", "conf/config.toml/state"]);
    unwritable.process.wait_for_line("cannot store the last good files");
    assert_eq!(unwritable.state_of("a.yaml").unwrap(), "live");
}

/// The folder was written by the first release. It is never regenerated: a new format gets a new folder.
#[test]
fn state_in_format_1_opens() {
    let mut plan = Plan::new();
    plan.site.copy(&repository("tests/fixtures/state-1"), ".hourgate");
    plan.site.env.insert("BACKEND_URL".into(), format!("http://{}", plan.backend.address()));
    for file in ["config.toml", "apis/plain.yaml", "apis/split/api.json", "apis/project.zip", "apis/behind.yaml"] {
        plan.site.write(file, "[");
    }
    let mut gateway = plan.start(Protocol::Delta);
    assert_eq!(
        ["/plain/x", "/plain/y", "/split/x", "/project/v1/x", "/behind/x"].map(|path| gateway.deadline(path)),
        [5, 9, 6, 7, 8]
    );
    assert!(!gateway.server.process.log().contains("state-unusable"));
    stop(&mut gateway.server, Signal::TERM);
    let saved_again = std::fs::read(gateway.site.path(".hourgate/clusters.pb")).unwrap();
    assert_has(&String::from_utf8_lossy(&saved_again), &["gone.yaml"]);
}

/// Like the folder of format 1, this one is never regenerated.
#[test]
fn state_in_format_2_opens() {
    let mut plan = Plan::new();
    plan.site.copy(&repository("tests/fixtures/state-2"), ".hourgate");
    plan.site.env.insert("BACKEND_URL".into(), format!("http://{}", plan.backend.address()));
    for file in ["config.toml", "apis/one.yaml", "apis/two.yaml", "apis/shared.yaml", "apis/behind.yaml"] {
        plan.site.write(file, "[");
    }
    let gateway = plan.start(Protocol::Delta);
    assert_eq!(["/one/x", "/two/x", "/behind/x"].map(|path| gateway.deadline(path)), [5, 6, 8]);
    assert!(!gateway.server.process.log().contains("state-unusable"));
    let _of_a_vanished_environment =
        Envoy::connect(&gateway.site, gateway.server.xds_port, Protocol::Delta, "--node-id staging");
    gateway.server.process.wait_for_line("proxy \"staging\" has no environment");
}

/// Release 0.1.0 wrote this folder, from files with values that are errors now: an issuer with no `audiences`,
/// `trustedHops = "unset"`, and CORS with credentials for every origin, on the gateway and on an API.
#[test]
fn state_with_values_that_are_now_refused_opens_in_its_safest_reading() {
    let mut plan = Plan::new();
    plan.site.copy(&repository("tests/fixtures/state-2-lax"), ".hourgate");
    plan.site.env.insert("BACKEND_URL".into(), plan.backend.url());
    let corp = tokens::Issuer::new(&plan.site, "corp");
    for file in ["config.toml", "apis/token.yaml", "apis/key.yaml"] {
        plan.site.write(file, "[");
    }
    let gateway = plan.start(Protocol::Delta);
    for (target, credential) in [("/token/x", &*corp.bearer(serde_json::json!({}))), ("/key/x", "x-key: stored-key")] {
        let reply = gateway.request("GET", target, &[credential, "origin: https://a.test"]);
        let granted = ["origin", "credentials"].map(|name| reply.head.get(&format!("access-control-allow-{name}")));
        assert_eq!((reply.status, granted), (200, [Some("https://a.test"), None]));
        assert_eq!(gateway.get(target).status, 401);
    }
    assert!(!gateway.server.process.log().contains("state-unusable"));
    wait_until("the key to leave the state folder", || {
        !String::from_utf8_lossy(&std::fs::read(gateway.site.path(".hourgate/config.pb")).unwrap())
            .contains("stored-key")
    });
}

/// A variable stands in for a release that makes other clusters of the same files.
#[test]
fn a_start_that_changes_every_cluster_fails_no_request() {
    Protocol::each(|protocol| {
        let mut gateway = Gateway::over(protocol, "", &timed("a", 5));
        let (load, Server { xds_port, admin_port, .. }) = (Load::on(gateway.port, &["/a/x"]), &gateway.server);
        let (xds_port, admin_port, [_, clusters, _]) = (*xds_port, *admin_port, gateway.envoy.changes());
        stop(&mut gateway.server, Signal::TERM);
        gateway.site.env.insert("CC_ROUTER_CLUSTERTIMEOUTINSECONDS".into(), "7".into());
        gateway.server = Server::on_ports(&gateway.site, &[], xds_port, admin_port);
        gateway.server.wait_ready();
        gateway.converge();
        assert!(gateway.envoy.changes()[1] > clusters);
        load.assert_no_failure();
    });
}

#[test]
fn stopping_the_replica_in_use_changes_nothing_and_edits_still_arrive() {
    Protocol::each(|protocol| {
        let (plan, other_port) = (Plan::new(), free_port());
        plan.site.write("apis/a.yaml", &timed("a", 5));
        let mut gateway = plan.start_with(protocol, &format!("--xds 127.0.0.1:{other_port}"));
        let mut other_site = Site::new("");
        (other_site.env, other_site.words) = (gateway.site.env.clone(), gateway.site.words.clone());
        other_site.write("apis/a.yaml", &timed("a", 5));
        let mut other = Server::spawn(&other_site, &[], other_port);
        other.wait_ready();
        let (before, load) = (gateway.envoy.changes(), Load::on(gateway.port, &["/a/x"]));
        gateway.server.process.kill();
        other.wait_for_status("Envoy to move", |status| status["proxies"][0]["synced"] == true);
        assert_eq!(gateway.envoy.changes(), before);
        other_site.write("apis/a.yaml", &timed("a", 6));
        gateway.wait_for_deadline("/a/x", 6);
        load.assert_no_failure();
    });
}

#[test]
fn a_busy_port_of_its_own_is_tried_for_the_bind_timeout() {
    let (site, port) = (Site::new("[router]\nbindTimeoutInSeconds = 1"), free_port());
    let (holder, start) = (occupy(port), std::time::Instant::now());
    let mut gives_up = Server::spawn(&site, &[], port);
    assert_eq!(gives_up.process.exit().code(), Some(2));
    client::assert_took(start.elapsed(), 1000);
    assert_has(&gives_up.process.log(), &[&format!("cannot listen on 127.0.0.1:{port}")]);

    site.write("config.toml", "[router]\nbindTimeoutInSeconds = 30");
    let mut waits = Server::spawn(&site, &["--log-format", "json"], port);
    let line = waits.process.wait_for_line("is busy");
    assert_eq!(serde_json::from_str::<serde_json::Value>(&line).unwrap()["level"], "WARN");
    assert_eq!(["/healthz", "/readyz"].map(|path| client::get(waits.admin_port, path).status), [200, 503]);
    drop(holder);
    waits.wait_ready();
    assert_has(
        &site.run(&format!("status --wait 0.2 --admin-address 127.0.0.1:{}", waits.admin_port)).exits(1),
        &["No proxy"],
    );
}

#[test]
fn a_proxy_that_reconnects_with_no_apis_gets_the_next_one() {
    Protocol::each(|protocol| {
        let mut gateway = Gateway::over(protocol, "[adapter]\nkeepLastApis = false", &timed("a", 5));
        gateway.site.remove("apis/a.yaml");
        gateway.converge();
        gateway.server.restart();
        gateway.converge();
        gateway.save("apis/b.yaml", &timed("b", 6));
        assert_eq!(gateway.deadline("/b/x"), 6);
    });
}

#[test]
fn a_slow_first_health_check_holds_up_no_other_api_and_survives_a_restart() {
    Protocol::each(|protocol| {
        let mut gateway = Gateway::over(protocol, "[router.upstream.health]\ntimeout = 7", &timed("a", 5));
        let (silent, other) = (backend::BlackHole::open(), Backend::start());
        gateway
            .site
            .write("apis/a.yaml", &timed("a", 6).replace("BACKEND", &format!("BACKEND, http://{}", silent.address)));
        wait_until("the check to begin", || gateway.envoy.stat("cluster_manager.warming_clusters") == 1);
        gateway.site.write("apis/b.yaml", &timed("b", 5));
        gateway.wait_for_deadline("/b/x", 5);
        assert_eq!(gateway.envoy.stat("cluster_manager.warming_clusters"), 1);

        let load = Load::on(gateway.port, &["/a/x", "/b/x"]);
        stop(&mut gateway.server, Signal::TERM);
        gateway.site.write("apis/b.yaml", &timed("b", 7).replace("BACKEND", &other.address()));
        gateway.server.restart();
        gateway.converge();
        assert_eq!(["/a/x", "/b/x"].map(|path| gateway.deadline(path)), [6, 7]);
        load.assert_no_failure();
    });
}

#[test]
fn a_deleted_state_folder_is_written_again_and_outlasts_an_emptied_config() {
    let site = Site::with_api(CONFIG, &timed("a", 5));
    let (mut server, is_stored) = (Server::start(&site, &[]), || site.path(".hourgate/config.pb").exists());
    wait_until("the state", is_stored);
    std::fs::rename(site.path(".hourgate"), site.path(".removed")).unwrap();
    wait_until("the state to return", is_stored);
    stop(&mut server, Signal::TERM);
    site.write_bytes("config.toml", b"");
    site.write("apis/a.yaml", "openapi: [");
    server.restart();
    assert_eq!(server.state_of("a.yaml").unwrap(), "stale");
    assert_eq!(server.status()["diagnostics"][0]["code"], "config-emptied");
}

#[test]
fn a_log_that_nobody_reads_holds_up_no_edit_and_no_signal() {
    let (site, admin) = (Site::new(""), format!("127.0.0.1:{}", free_port()));
    (0..1000).for_each(|number| site.write(&format!("apis/{number}.yaml"), "paths: {}"));
    let script = format!("exec \"$0\" serve --xds-address 127.0.0.1:0 --admin-address {admin} 2<>unread");
    site::Output::of(site.program("mkfifo").arg("unread")).exits(0);
    let mut server = process::Process::spawn(site.program("bash").args(["-c", &script, site::HOURGATE]));
    let has = |words: &str| site.run(&format!("status --admin-address {admin}")).stdout.contains(words);
    wait_until("the start", || has("1000 warnings"));
    site.write("apis/a.yaml", &timed("a", 5));
    wait_until("the edit", || has("1 of 1 API live"));
    server.signal(Signal::TERM);
    assert_eq!(server.exit().code(), Some(0));
}

#[test]
fn a_file_that_was_renamed_just_before_a_crash_has_its_stored_version() {
    let (site, renamed) = (Site::with_api(CONFIG, &timed("a", 5)), Site::new(CONFIG));
    renamed.write("apis/b.yaml", &timed("a", 6));
    for each in [&site, &renamed] {
        stop(&mut Server::start(each, &[]), Signal::TERM);
    }
    // Until the old name is known to be gone, both are stored.
    renamed.copy(&site.path(".hourgate"), ".hourgate");
    renamed.write("apis/b.yaml", "openapi: [");
    assert_eq!(Server::start(&renamed, &[]).state_of("b.yaml").unwrap(), "stale");
}

/// A folder in the place of config.pb stops the store where a crash may: after the API, and before the config.
#[test]
fn a_crash_while_the_mending_of_a_slip_is_stored_exposes_nothing() {
    let hiding = |path: &str| format!("[apis.'a.yaml'.operations.'{path}']\nexpose = false");
    let mut gateway = Gateway::start(&hiding("/admin"), &api("a", "paths: {/x: {get: {}}, /admin: {get: {}}}"));
    let stored = gateway.site.path(".hourgate/config.pb");
    gateway.site.write("config.toml", &hiding("/admn"));
    let with_slip = wait_for("the slip to be stored", || {
        std::fs::read(&stored).ok().filter(|bytes| String::from_utf8_lossy(bytes).contains("/admn"))
    });
    gateway.server.process.signal(Signal::STOP);
    std::fs::remove_file(&stored).unwrap();
    std::fs::create_dir(&stored).unwrap();
    gateway.server.process.signal(Signal::CONT);
    gateway.site.write("config.toml", &hiding("/admin"));
    wait_until("the store to stop", || gateway.server.metric("hourgate_state_unwritable") == 1.0);
    gateway.server.process.kill();
    std::fs::remove_dir(&stored).unwrap();
    std::fs::write(&stored, with_slip).unwrap();

    gateway.site.write("config.toml", "[broken");
    gateway.server.respawn();
    gateway.server.process.wait_for_line("serving xDS");
    gateway.wait_synced();
    assert_eq!(["/a/x", "/a/admin"].map(|path| gateway.get(path).status), [200, 404]);

    gateway.save("config.toml", &hiding("/admin"));
    wait_until("the API's record to do without a config", || {
        let records = std::fs::read_dir(gateway.site.path(".hourgate")).unwrap().flatten();
        let texts = records.filter_map(|record| std::fs::read(record.path()).ok());
        texts.filter(|text| String::from_utf8_lossy(text).contains("expose")).count() == 1
    });
}
