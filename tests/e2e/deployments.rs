//! Files that move, go missing or arrive slowly, and what else a deployment does to hourgate.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::time::Instant;

use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::process::Process;
use crate::support::*;
use crate::watching::timed;

fn with_paths(paths: &[&str], seconds: u64) -> String {
    let paths: String = paths.iter().map(|path| format!("  /{path}: {{get: {{}}}}\n")).collect();
    api("a", &format!("x-timeouts: {seconds}\npaths:\n{paths}"))
}

#[test]
fn a_removed_route_has_a_grace_and_the_rest_of_the_edit_has_none() {
    Protocol::each(|protocol| {
        let gateway = Gateway::over(protocol, "", &with_paths(&["x", "moves", "goes"], 5));
        let (load, start) = (Load::on(gateway.port, &["/a/x", "/a/moves"]), Instant::now());
        gateway.site.write("apis/a.yaml", &with_paths(&["x"], 6));
        let mut arrivals = (0..).map(|number| gateway.site.write(&format!("apis/{number}.yaml"), "a: b"));
        wait_until("the edit, and a copy that takes 2 s", || {
            arrivals.next();
            gateway.deadline("/a/x") == 6 && start.elapsed().as_secs() >= 2
        });
        assert_eq!(["/a/moves", "/a/goes"].map(|path| gateway.deadline(path)), [5, 5]);
        gateway.save("apis/b.yaml", &with_paths(&["moves"], 7));
        assert_eq!((gateway.deadline("/a/moves"), gateway.get("/a/goes").status), (7, 404));
        load.assert_no_failure();
    });
}

#[test]
fn the_grace_goes_on_while_other_files_arrive_or_one_is_being_copied() {
    let gateway = Gateway::start("", &timed("a", 5));
    let load = Load::on(gateway.port, &["/a/x"]);
    gateway.site.remove("apis/a.yaml");
    for number in 0..15 {
        gateway.site.write(&format!("apis/{number}.md"), "Notes");
        sleep(100);
    }
    gateway.site.write("apis/.b.yaml.Xa3k9Z", &timed("a", 6));
    sleep(2000);
    fs::rename(gateway.site.path("apis/.b.yaml.Xa3k9Z"), gateway.site.path("apis/b.yaml")).unwrap();
    gateway.converge();
    assert_eq!(gateway.deadline("/a/x"), 6);
    load.assert_no_failure();
}

#[test]
fn an_emptied_folder_takes_no_api_away_unless_that_is_asked_for() {
    let mut gateway = Gateway::start("", &timed("a", 5));
    let load = Load::on(gateway.port, &["/a/x"]);
    gateway.site.remove("apis/a.yaml");
    for _ in 0..2 {
        assert_has(&gateway.status("--wait").exits(1), &["folder-empty", "the last APIs go on serving"]);
        assert_eq!(gateway.server.status()["config"]["state"], "live");
        gateway.server.restart();
    }
    assert_eq!(gateway.site.diagnostics(), ["warning folder-empty 1"]);
    gateway.save("apis/b.yaml", &timed("a", 6));
    assert_eq!((gateway.deadline("/a/x"), gateway.server.state_of("a.yaml")), (6, None));
    gateway.site.remove("apis/b.yaml");
    gateway.status("--wait").exits(1);
    load.assert_no_failure();

    gateway.site.write("config.toml", "[adapter]\nkeepLastApis = false");
    assert_has(&gateway.status("--wait").exits(0), &["warning: conf/apis: the API folder is empty"]);
    assert_eq!(gateway.get("/a/x").status, 404);
    gateway.server.process.wait_for_line("folder-empty: the API folder is empty, so there are no routes");
}

#[test]
fn a_start_with_no_state_and_no_apis_takes_nothing_from_a_proxy() {
    Protocol::each(|protocol| {
        let mut gateway = Gateway::over(protocol, "", &timed("a", 5));
        gateway.save("apis/b.yaml", &timed("b", 5));
        let load = Load::on(gateway.port, &["/a/x", "/b/x"]);
        for (has_folder, seconds, reason) in
            [(false, 6, "is not ready, and turns proxies away"), (true, 7, "keeps the APIs that it has")]
        {
            gateway.server.process.kill();
            [".hourgate", "apis"].into_iter().for_each(|name| fs::remove_dir_all(gateway.site.path(name)).unwrap());
            if has_folder {
                fs::create_dir(gateway.site.path("apis")).unwrap();
            }
            gateway.server.respawn();
            wait_until("the reason", || gateway.status("").stdout.contains(reason));
            sleep(1500);
            assert_eq!(client::get(gateway.server.admin_port, "/readyz").status, if has_folder { 200 } else { 503 });
            for name in ["a", "b"] {
                gateway.site.write(&format!("apis/{name}.yaml"), &timed(name, seconds));
                sleep(300);
            }
            gateway.converge();
            assert_eq!(gateway.deadline("/b/x"), seconds);
        }
        load.assert_no_failure();
    });
}

#[test]
fn a_second_hourgate_stores_nothing_until_the_state_folder_is_free() {
    let (site, other) = (Site::with_api("", &timed("a", 5)), Site::new(""));
    other.write("apis/b.yaml", &timed("b", 5));
    let (mut first, folder) = (Server::start(&site, &[]), site.path(".hourgate"));
    let stored = || fs::read_dir(&folder).unwrap().flatten().flat_map(|file| fs::read(file.path()).unwrap_or_default());
    let has = |name: &str| String::from_utf8_lossy(&stored().collect::<Vec<u8>>()).contains(&format!("title: {name}"));
    wait_until("the first one's state", || folder.join("config.pb").exists());
    let second = Server::start(&other, &["--state-dir", folder.to_str().unwrap()]);
    second.process.wait_for_line("another hourgate has locked this state folder");
    assert_eq!([&first, &second].map(|server| server.metric("hourgate_state_unwritable")), [0.0, 1.0]);
    assert_eq!(["a", "b"].map(has), [true, false]);
    first.process.kill();
    wait_until("the second one's state", || ["a", "b"].map(has) == [false, true]);
    wait_until("the warning to go", || second.metric("hourgate_state_unwritable") == 0.0);
}

#[test]
fn idle_connections_stop_no_edit_and_no_proxy() {
    let (plan, xds_port, admin_port) = (Plan::new(), free_port(), free_port());
    plan.site.write("apis/a.yaml", &timed("a", 5));
    let script = format!(
        "ulimit -n 1024 && exec \"$0\" serve --xds-address 127.0.0.1:{xds_port} --admin-address 127.0.0.1:{admin_port}"
    );
    let server = Process::spawn(plan.site.program("bash").args(["-c", &script, site::HOURGATE]));
    server.wait_for_line("serving xDS");
    let idle = |port: u16| (0..1100).map(|_| Connection::socket(port).unwrap()).collect::<Vec<_>>();
    let (mut on_admin, _on_xds) = (idle(admin_port), idle(xds_port));
    let _envoy = Envoy::connect(&plan.site, xds_port, Protocol::Delta, "");
    plan.site.write("config.toml", "[router.upstream.timeouts]\nrouteTimeoutInSeconds = 9");
    plan.site.run(&format!("status --wait --admin-address 127.0.0.1:{admin_port}")).exits(0);
    assert_eq!(client::get(plan.port, "/a/y").deadline(), 9);
    assert!(!server.log().contains("open files"), "{}", server.log());
    // The newest was not closed to make room, and times out.
    on_admin.last_mut().unwrap().read_to_end(&mut Vec::new()).unwrap();
}

/// A writer that stays open is what a file system with no events for closings looks like to another user.
#[test]
fn a_closing_is_awaited_only_where_one_has_been_seen() {
    if !rustix::process::geteuid().is_root() {
        return say_skipped("only root can run hourgate as another user");
    }
    let (mut site, admin) = (Site::with_api("", &timed("a", 5)), format!("127.0.0.1:{}", free_port()));
    fs::copy(site::HOURGATE, site.path("hourgate")).unwrap();
    site.hourgate = site.path("hourgate");
    fs::set_permissions(site.path(".."), fs::Permissions::from_mode(0o755)).unwrap();
    let mut command = site.command(&["serve", "--xds-address", "127.0.0.1:0", "--admin-address", &admin]);
    // Another test's child may still have the copy open.
    wait_until("the copy to run", || site.command(&["--version"]).output().is_ok());
    let server = Process::spawn(command.uid(65534));
    server.wait_for_line("serving xDS");
    let write = |seconds: u64| {
        let mut file = File::create(site.path("apis/a.yaml")).unwrap();
        file.write_all(site.fill(&timed("a", seconds)).as_bytes()).unwrap();
        file
    };
    // It stays open: another test's child may hold a copy for a moment, and its closing would then come late.
    let (start, _never_closed) = (Instant::now(), write(6));
    server.wait_for_line("route 5s → 6s");
    assert!(start.elapsed().as_secs() < 25, "it waited for a closing");
    site.write("apis/b.yaml", &timed("b", 5));
    server.wait_for_line("b.yaml");
    let unclosed = write(7);
    assert_has(&site.run(&format!("status --wait 2s --admin-address {admin}")).exits(1), &["a.yaml is being written"]);
    drop(unclosed);
    server.wait_for_line("route 6s → 7s");
}
