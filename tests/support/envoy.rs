//! A real Envoy.

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use serde_json::Value;

use super::process::Process;
use super::site::{HOURGATE, Output};
use super::{Connection, Site, client, free_port, tool_path, wait_for, wait_until};

pub static PROGRAM: LazyLock<String> = LazyLock::new(|| tool_path("envoy"));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Delta,
    Sotw,
}

impl Protocol {
    pub const BOTH: [Protocol; 2] = [Protocol::Delta, Protocol::Sotw];

    /// Runs `test` over each, side by side.
    pub fn each(test: impl Fn(Protocol) + Sync) {
        std::thread::scope(|scope| {
            for protocol in Protocol::BOTH {
                let name = format!("{} over {protocol:?}", std::thread::current().name().unwrap_or_default());
                let test = &test;
                std::thread::Builder::new().name(name).spawn_scoped(scope, move || test(protocol)).unwrap();
            }
        });
    }
}

pub struct Envoy {
    pub process: Process,
    pub admin_port: u16,
}

impl Envoy {
    /// `flags` go to `hourgate bootstrap`. The whole admin port is open, for `config_dump` and `set_runtime`.
    pub fn connect(site: &Site, xds_port: u16, protocol: Protocol, flags: &str) -> Envoy {
        let admin_port = free_port();
        // The benchmark also runs other builds, which may lack that flag.
        let flags =
            if site.hourgate == Path::new(HOURGATE) { format!("--admin-paths all {flags}") } else { flags.into() };
        Envoy::run(&Envoy::bootstrap(site, xds_port, admin_port, protocol, &flags), admin_port)
    }

    pub fn bootstrap(site: &Site, xds_port: u16, admin_port: u16, protocol: Protocol, flags: &str) -> String {
        let sotw = if protocol == Protocol::Sotw { "--sotw" } else { "" };
        let line = format!("bootstrap --xds 127.0.0.1:{xds_port} --admin-port {admin_port} {sotw} {flags}");
        Output::of(&mut site.command(&line.split_whitespace().collect::<Vec<_>>())).exits(0)
    }

    pub fn run(bootstrap: &str, admin_port: u16) -> Envoy {
        Envoy::run_with(Command::new(&*PROGRAM), bootstrap, admin_port)
    }

    /// `command` ends in Envoy's program.
    pub fn run_with(mut command: Command, bootstrap: &str, admin_port: u16) -> Envoy {
        command.args(["--config-yaml", bootstrap, "--concurrency", "1", "--disable-hot-restart"]);
        command.args(["--log-level", "warn", "--file-flush-interval-msec", "50"]);
        Envoy { process: Process::spawn(&mut command), admin_port }
    }

    pub fn wait_ready(&self) {
        wait_until("Envoy to be ready", || {
            client::try_get(self.admin_port, "/ready").is_ok_and(|reply| reply.status == 200)
                && self.stat("listener_manager.workers_started") == 1
        });
    }

    /// The sum of the statistics whose names end with `suffix`.
    #[track_caller]
    pub fn stat(&self, suffix: &str) -> u64 {
        self.stat_if_any(suffix).unwrap_or_else(|| panic!("Envoy has no statistic {suffix}"))
    }

    /// For a cluster's `upstream_` statistics, which exist only once it has been used.
    pub fn stat_if_any(&self, suffix: &str) -> Option<u64> {
        let text = client::get(self.admin_port, &format!("/stats?filter={suffix}$")).text();
        text.lines().map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).reduce(|a, b| a + b)
    }

    /// Moves whenever a listener, a cluster or a route table changes.
    pub fn changes(&self) -> [u64; 3] {
        let sum = |names: &[&str]| names.iter().map(|name| self.stat(name)).sum();
        [
            sum(&["listener_added", "listener_modified", "listener_removed"]),
            sum(&["cluster_added", "cluster_modified", "cluster_removed"]),
            sum(&["rds.*config_reload"]),
        ]
    }

    pub fn set_runtime(&self, assignment: &str) {
        let reply = Connection::open(self.admin_port).unwrap().request(
            "POST",
            &format!("/runtime_modify?{assignment}"),
            &[],
            b"",
        );
        assert_eq!(reply.unwrap().status, 200);
    }

    pub fn config_dump(&self) -> String {
        client::get(self.admin_port, "/config_dump").json().to_string()
    }

    /// The access log's line for a request.
    pub fn logged(&self, path: &str) -> Value {
        wait_for("the access log", || {
            let log = self.process.log();
            log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()).rfind(|line| line["path"] == path)
        })
    }
}
