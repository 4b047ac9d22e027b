//! The instructions that Envoy spends on a request. Unlike times, they are the same in every run.

use std::path::Path;
use std::process::Command;

use crate::report::{figure, heading};
use crate::requests::{Client, quick_backend};
use crate::support::gateway::Plan;
use crate::support::process::Process;
use crate::support::site::{HOURGATE, Output};
use crate::support::{Envoy, Protocol, Server, Site, client, envoy, free_port, python, sleep};
use crate::workload::{OWN_PREFIX, Shape};

const COUNTED_REQUESTS: usize = 4000;
pub const NO_LOG: &str = "[router]\naccessLog = false";

pub fn of(program: &Path, shape: Shape, config: &str) -> f64 {
    let mut plan = Plan::new();
    plan.site.hourgate = std::path::absolute(program).unwrap();
    of_request(plan, config, |site| shape.fill(site), &shape.last_target(), "")
}

/// Those of Envoy's worker for one request, by callgrind. The main thread's timers would count the time that it takes.
pub fn of_request(mut plan: Plan, config: &str, write_apis: impl Fn(&Site), target: &str, headers: &str) -> f64 {
    plan.site.words.insert("BACKEND", format!("127.0.0.1:{}", quick_backend()));
    plan.site.write("config.toml", config);
    write_apis(&plan.site);
    let (server, admin_port) = (Server::start(&plan.site, &[]), free_port());
    let bootstrap = Envoy::bootstrap(&plan.site, server.xds_port, admin_port, Protocol::Delta, "");
    let mut command = plan.site.program("valgrind");
    command.args([
        "--tool=callgrind",
        "--instr-atstart=no",
        "--separate-threads=yes",
        "--callgrind-out-file=counts",
        &envoy::PROGRAM,
    ]);
    command.args(["--config-yaml", &bootstrap, "--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]);
    let proxy = Envoy { process: Process::spawn(&mut command), admin_port };
    (0..10).any(|_| {
        sleep(5000);
        client::try_get(admin_port, "/ready").is_ok()
    });
    proxy.wait_ready();
    let control = |flag: &str| {
        Output::of(Command::new("callgrind_control").args([flag, &proxy.process.id().to_string()])).exits(0)
    };
    let client = Client::with_headers(plan.port, target, headers);
    control("--instr=on");
    (0..500).for_each(|_| client.exchange());
    control("--zero");
    (0..COUNTED_REQUESTS).for_each(|_| client.exchange());
    control("--dump");
    let dumps = std::fs::read_dir(plan.site.path(".."))
        .unwrap()
        .flatten()
        .filter_map(|file| std::fs::read_to_string(file.path()).ok());
    let totals =
        dumps.filter_map(|dump| dump.lines().find_map(|line| line.strip_prefix("totals: ")?.parse::<f64>().ok()));
    totals.fold(0.0, f64::max) / COUNTED_REQUESTS as f64
}

pub fn with(config: &str) -> f64 {
    of(Path::new(HOURGATE), Shape::of(10, OWN_PREFIX), config)
}

/// What each setting for the edge costs a request.
pub fn at_the_edge() {
    let ((_collector, port), plain) = (python::start("collector.py"), with(NO_LOG));
    let tracing = |percent: u32| format!("[tracing]\nendpoint = 'http://127.0.0.1:{port}'\nsamplePercent = {percent}");
    heading("Envoy's instructions for a quick request, with no access log");
    figure("with none of these", plain, "");
    for (name, keys) in [
        ("healthPath", "healthPath = '/healthz'".to_owned()),
        ("trustedHops", "trustedHops = 0".into()),
        ("rewriteLocation", "rewriteLocation = true".into()),
        ("two header rules", "headers = {request.set.a = 'b', response.set.a = 'b'}".into()),
        ("tracing 1% of requests", tracing(1)),
        ("tracing every request", tracing(100)),
    ] {
        figure(name, with(&format!("{NO_LOG}\n{keys}")) / plain, "times");
    }
}
