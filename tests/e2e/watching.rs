//! `serve` follows files in all the ways that editors and deployments write them.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::time::Instant;

use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::*;

/// An API with the routes `/x`, whose timeout is `seconds`, and `/y`, which has the gateway's.
pub fn timed(name: &str, seconds: u64) -> String {
    api(name, &format!("paths:\n  /x: {{get: {{x-timeouts: {seconds}}}}}\n  /y: {{get: {{}}}}"))
}

fn route_timeout(seconds: u64) -> String {
    format!("[router.upstream.timeouts]\nrouteTimeoutInSeconds = {seconds}\n")
}

#[test]
fn files_are_added_edited_and_deleted_with_no_restart() {
    Protocol::each(|protocol| {
        let plan = Plan::new();
        plan.site.write("config.toml", "[adapter]\nkeepLastApis = false");
        let gateway = plan.start(protocol);
        gateway.get("/a/x").assert_error(404, "404");
        for file in ["apis/a.yaml", "apis/new/folder/a.yaml"] {
            gateway.site.write(file, &timed("a", 5));
            gateway.wait_for_code("/a/x", 200);
            gateway.site.write(file, &timed("a", 8));
            gateway.wait_for_deadline("/a/x", 8);
            gateway.server.process.wait_for_line(&format!("reloaded conf/{file}: GET /a/x: route 5s → 8s"));
            let start = Instant::now();
            gateway.site.remove(file);
            gateway.wait_for_code("/a/x", 404);
            assert!(start.elapsed().as_millis() >= 500);
            wait_until("its cluster to go", || gateway.envoy.stat("cluster_manager.active_clusters") == 1);
        }
    });
}

#[test]
fn a_broken_file_keeps_its_last_good_version_while_others_update() {
    let gateway = Gateway::start(&route_timeout(9), &timed("a", 5));
    gateway.site.write("apis/never.yaml", "openapi: [");
    let broken = [timed("a", 6).replace("/y:", "/y"), timed("a", 6).replace("6", "-6"), "".into(), "a: b".into()];
    for (seconds, broken) in (10..).zip(broken) {
        gateway.site.write("apis/a.yaml", &broken);
        gateway.site.write("apis/b.yaml", &timed("b", seconds));
        assert_has(&gateway.status("--wait").exits(1), &["stale", "conf/apis/a.yaml:", "rejected"]);
        gateway.wait_synced();
        assert_eq!((gateway.deadline("/a/x"), gateway.deadline("/b/x")), (5, seconds));
    }
    gateway.site.write("config.toml", &route_timeout(7));
    gateway.wait_for_deadline("/a/y", 7);
    gateway.site.remove("apis/never.yaml");
    gateway.save("apis/a.yaml", &timed("a", 6));
    assert_eq!(gateway.deadline("/a/x"), 6);
}

#[test]
fn a_broken_emptied_or_deleted_config_stays_while_apis_update() {
    let gateway = Gateway::start(&route_timeout(9), &timed("a", 5));
    for (seconds, config) in (10..).zip([Some("[router"), Some(" \n"), None]) {
        match config {
            Some(text) => gateway.site.write("config.toml", text),
            None => gateway.site.remove("config.toml"),
        }
        assert_has(&gateway.status("--wait").exits(1), &["conf/config.toml:"]);
        gateway.site.write("apis/a.yaml", &timed("a", seconds));
        gateway.wait_for_deadline("/a/x", seconds);
        assert_eq!(gateway.deadline("/a/y"), 9);
    }
    gateway.save("config.toml", &route_timeout(4));
    assert_eq!(gateway.deadline("/a/y"), 4);
}

#[test]
fn half_a_file_is_not_served_while_its_writer_has_it_open() {
    let gateway = Gateway::start(&route_timeout(9), &timed("a", 5));
    let load = Load::on(gateway.port, &["/a/x", "/a/y"]);
    let (text, config) = (gateway.site.fill(&timed("a", 6)), route_timeout(12));
    let halves = [
        ("apis/a.yaml", text.split_at(text.find("  /y").unwrap())),
        ("config.toml", config.split_at(config.len() - 2)),
    ];
    let writers = halves.map(|(name, (first, second))| {
        let mut file = File::create(gateway.site.path(name)).unwrap();
        file.write_all(first.as_bytes()).unwrap();
        (file, second)
    });
    assert_has(&gateway.status("--wait 3s").exits(1), &["a.yaml is being written", "config.toml is being written"]);
    assert_eq!((gateway.deadline("/a/x"), gateway.deadline("/a/y")), (5, 9));
    writers.into_iter().for_each(|(mut file, second)| file.write_all(second.as_bytes()).unwrap());
    gateway.converge();
    assert_eq!((gateway.deadline("/a/x"), gateway.deadline("/a/y")), (6, 12));
    load.assert_no_failure();
}

#[test]
fn a_broken_file_takes_its_last_good_version_along_when_it_is_renamed() {
    let mut gateway = Gateway::start("", &timed("a", 5));
    let load = Load::on(gateway.port, &["/a/x"]);
    gateway.site.write("apis/a.yaml", &timed("a", 6).replace("/y:", "/y"));
    gateway.wait_synced();
    fs::create_dir(gateway.site.path("apis/old")).unwrap();
    for (from, to) in [("a.yaml", "b.yaml"), ("b.yaml", "old/b.yaml"), ("old", "new")] {
        fs::rename(gateway.site.path(&format!("apis/{from}")), gateway.site.path(&format!("apis/{to}"))).unwrap();
        gateway.wait_synced();
        assert_eq!(gateway.deadline("/a/x"), 5, "after {from} became {to}");
    }
    gateway.server.restart();
    assert_eq!(gateway.server.state_of("new/b.yaml").unwrap(), "stale");
    gateway.save("apis/new/b.yaml", &timed("a", 6));
    assert_eq!(gateway.deadline("/a/x"), 6);
    load.assert_no_failure();
}

#[test]
fn renaming_and_recreating_drop_no_request() {
    Protocol::each(|protocol| {
        let gateway = Gateway::over(protocol, "", &timed("a", 5));
        let (site, load) = (&gateway.site, Load::on(gateway.port, &["/a/x"]));
        let rename = |from: &str, to: &str| fs::rename(site.path(from), site.path(to)).unwrap();
        site.write("apis/.a.yaml.new", &timed("a", 6));
        rename("apis/.a.yaml.new", "apis/a.yaml");
        gateway.wait_for_deadline("/a/x", 6);

        site.remove("apis/a.yaml");
        sleep(50);
        site.write("apis/a.yaml", &timed("a", 7));
        gateway.wait_for_deadline("/a/x", 7);

        for (from, to) in [("apis/a.yaml", "apis/z.yaml"), ("apis/z.yaml", "apis/0.yaml")] {
            rename(from, to);
            gateway.converge();
        }
        assert!(!gateway.server.process.log().contains("conflict"));

        for seconds in [8, 9] {
            site.write("next/a.yaml", &timed("a", seconds));
            rename("apis", &format!("old{seconds}"));
            rename("next", "apis");
            gateway.wait_for_deadline("/a/x", seconds);
        }
        gateway.converge();
        load.assert_no_failure();
    });
}

#[test]
fn a_config_map_is_followed_through_every_swap() {
    let plan = Plan::new();
    let swap = |site: &Site, seconds: u64| {
        for (folder, name, text) in
            [("", "config.toml", route_timeout(seconds + 10)), ("apis/", "a.yaml", timed("a", seconds))]
        {
            let path = |name: &str| site.path(&format!("{folder}{name}"));
            site.write(&format!("{folder}..v{seconds}/{name}"), &text);
            symlink(format!("..v{seconds}"), path("..data_tmp")).unwrap();
            fs::rename(path("..data_tmp"), path("..data")).unwrap();
            drop(symlink(format!("..data/{name}"), path(name)));
            drop(fs::remove_dir_all(path(&format!("..v{}", seconds - 1))));
        }
    };
    plan.site.remove("config.toml");
    swap(&plan.site, 5);
    let gateway = plan.start(Protocol::Delta);
    let load = Load::on(gateway.port, &["/a/x"]);
    for seconds in 6..9 {
        swap(&gateway.site, seconds);
        gateway.wait_for_deadline("/a/x", seconds);
        gateway.wait_for_deadline("/a/y", seconds + 10);
    }
    load.assert_no_failure();
}

/// A write through a hard link in another folder raises no event here, like one outside a bind mount.
#[test]
fn a_change_that_raises_no_event_is_found() {
    let gateway = Gateway::start(&route_timeout(9), &timed("a", 5));
    let outside = tempfile::tempdir().unwrap();
    for (name, text, target, seconds) in
        [("config.toml", route_timeout(8), "/a/y", 8), ("apis/a.yaml", timed("a", 6), "/a/x", 6)]
    {
        let link = outside.path().join(seconds.to_string());
        fs::hard_link(gateway.site.path(name), &link).unwrap();
        sleep(100);
        fs::write(link, gateway.site.fill(&text)).unwrap();
        gateway.wait_for_deadline(target, seconds);
    }
}

#[test]
fn an_edit_is_found_after_events_have_overflowed() {
    let gateway = Gateway::start("", &timed("a", 5));
    let queue: usize = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap().trim().parse().unwrap();
    gateway.server.process.signal(rustix::process::Signal::STOP);
    (0..queue.min(100_000)).for_each(|number| gateway.site.write(&format!("apis/{}.txt", number % 2), "x"));
    gateway.site.write("apis/a.yaml", &timed("a", 6));
    gateway.server.process.signal(rustix::process::Signal::CONT);
    gateway.wait_for_deadline("/a/x", 6);
}

#[test]
fn an_edit_with_no_effect_sends_nothing() {
    Protocol::each(|protocol| {
        let gateway = Gateway::over(protocol, "", &timed("a", 5));
        let received = || gateway.envoy.stat("(cds|lds|rds.*).update_attempt");
        let before = received();
        gateway.save("apis/a.yaml", &timed("a", 5));
        let described = timed("a", 5).replace("get: {}", "get: {description: New}");
        gateway.save("apis/a.yaml", &format!("# A comment\n{described}"));
        gateway.save("config.toml", "# A comment");
        assert_eq!(received(), before);
        gateway.save("apis/a.yaml", &timed("a", 6));
        assert_eq!(received(), before + 1);
    });
}

#[test]
fn a_missing_folder_is_reported_and_everything_stays() {
    let mut gateway = Gateway::start("", &timed("a", 5));
    fs::rename(gateway.site.path("apis"), gateway.site.path("away")).unwrap();
    for _ in 0..2 {
        assert_has(&gateway.status("--wait 1500ms").exits(1), &["conf/apis", "cannot read this folder"]);
        gateway.wait_synced();
        assert_eq!(gateway.deadline("/a/x"), 5);
        gateway.server.restart();
    }
    gateway.site.write("apis/a.yaml", &timed("a", 6));
    gateway.wait_for_deadline("/a/x", 6);
    gateway.converge();
}

#[test]
fn special_files_are_reported_and_nothing_hangs() {
    let gateway = Gateway::start("", &timed("a", 5));
    let site = &gateway.site;
    assert!(site.program("mkfifo").arg("conf/apis/fifo.yaml").status().unwrap().success());
    for (target, name) in
        [("loop.yaml", "loop.yaml"), (".", "again"), ("nothing", "dangling.yaml"), ("/dev/zero", "endless.yaml")]
    {
        symlink(target, site.path(&format!("apis/{name}"))).unwrap();
    }
    let names = ["fifo.yaml", "loop.yaml", "again", "dangling.yaml", "endless.yaml"];
    assert_has(&site.run("check").exits(1), &names);
    site.write("apis/a.yaml", &timed("a", 6));
    gateway.wait_synced();
    assert_eq!(gateway.deadline("/a/x"), 6);
    assert_has(&gateway.server.status().to_string(), &names);
}

#[test]
fn status_wait_has_no_race_with_a_save() {
    Protocol::each(|protocol| {
        let gateway = Gateway::over(protocol, "", &timed("a", 5));
        for number in 1..=15 {
            gateway.save(&format!("apis/{number}.yaml"), &timed(&format!("n{number}"), number));
            assert_eq!(gateway.deadline(&format!("/n{number}/x")), number);
        }
    });
}
