//! `hourgate up`, and `scripts/demo` on top of it.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use crate::support::process::Process;
use crate::support::*;

fn is_open(port: u16) -> bool {
    Connection::open(port).is_ok()
}

fn up(site: &Site, port: u16, backend: u16) -> Process {
    let mut command =
        site.command(&["up", "--envoy", &envoy::PROGRAM, "--demo-backend", &format!("127.0.0.1:{backend}")]);
    command.args(["--xds-address", "127.0.0.1:0", "--admin-address", "127.0.0.1:0", "--", "--concurrency", "1"]);
    let process = Process::spawn(&mut command);
    wait_until("the gateway", || client::try_get(port, "/example/delay/0").is_ok_and(|reply| reply.status == 200));
    process
}

#[test]
fn init_and_up_run_the_main_job_and_the_end_of_either_process_ends_both() {
    let (site, port, backend) = (Site::new(""), free_port(), free_port());
    site.run("init").exits(0);
    let config = "[router]\nlistenerHost = '127.0.0.1'";
    site.write(
        "config.toml",
        &format!("{config}\nlistenerPort = {port}\n[apis.'example.yaml']\nurls = 'http://127.0.0.1:{backend}'"),
    );
    for (signal, code) in [(Signal::TERM, Some(0)), (Signal::KILL, None)] {
        let mut process = up(&site, port, backend);
        client::get(port, "/example/delay/9").assert_route_timeout(2000);
        process.signal(signal);
        assert_eq!(process.exit().code(), code);
        wait_until("Envoy to end", || !is_open(port));
    }
    let mut process = up(&site, port, backend);
    let envoy = site::Output::of(Command::new("pgrep").args(["-P", &process.id().to_string()])).exits(0);
    kill_process(Pid::from_raw(envoy.trim().parse().unwrap()).unwrap(), Signal::KILL).unwrap();
    assert_eq!(process.exit().code(), Some(2));
    assert_has(&process.log(), &["Envoy has ended"]);
}

#[test]
fn the_demos_commands_do_what_it_says_and_ctrl_c_leaves_nothing_running() {
    let (site, ports) = (Site::new(""), [(); 4].map(|()| free_port()));
    // The binary is built already, and building it again would replace it under the other tests.
    site.write("bin/cargo", "#!/bin/sh\n");
    std::fs::set_permissions(site.path("bin/cargo"), std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    std::fs::create_dir(site.path("debug")).unwrap();
    std::os::unix::fs::symlink(site::HOURGATE, site.path("debug/hourgate")).unwrap();
    let mut command = Command::new(repository("scripts/demo"));
    command.process_group(0).envs([
        ("PATH", format!("{}:{}", site.path("bin").display(), std::env::var("PATH").unwrap())),
        ("CARGO_TARGET_DIR", site.path("").display().to_string()),
        ("HOURGATE_STATE_DIR", site.path("state").display().to_string()),
        ("DEMO_PORT", ports[0].to_string()),
        ("DEMO_BACKEND_PORT", ports[1].to_string()),
        ("HOURGATE_XDS_ADDRESS", format!("127.0.0.1:{}", ports[2])),
        ("HOURGATE_ADMIN_ADDRESS", format!("127.0.0.1:{}", ports[3])),
    ]);
    let mut demo = Process::spawn(&mut command);
    demo.wait_for_line("Ctrl-C");
    let promise = |line: &str| {
        let words: Vec<&str> = line.strip_prefix("  curl -i ")?.split_whitespace().collect();
        let reply = client::get(ports[0], &words[0][words[0].find("/demo")?..]);
        Some((reply, words[2].parse::<u16>().ok()?, words[4].parse::<u64>().ok()?))
    };
    assert_has(&demo.log(), &["raise  GET /demo/search/{seconds}  800ms"]);
    let tried: Vec<_> = demo.log().lines().filter_map(promise).collect();
    kill_process_group(Pid::from_raw(demo.id() as i32).unwrap(), Signal::INT).unwrap();
    assert_eq!(demo.exit().code(), Some(0));
    assert_eq!((tried.len(), ports.map(is_open)), (3, [false; 4]));
    for (reply, status, seconds) in tried {
        assert_eq!(reply.status, status);
        client::assert_took(reply.took, seconds * 1000);
    }
}
