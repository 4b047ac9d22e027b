//! The instructions that Envoy spends on a request. Unlike times, they are the same in every run.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::report::{figure, heading};
use crate::requests::{self, Client, quick_backend};
use crate::support::gateway::Plan;
use crate::support::process::Process;
use crate::support::site::{HOURGATE, Output};
use crate::support::{Envoy, Protocol, Server, Site, client, envoy, free_port, python, sleep};
use crate::workload::{OWN_PREFIX, Shape};

const COUNTED_REQUESTS: usize = 2000;
pub const NO_LOG: &str = "[router]\naccessLog = false";

pub fn of(program: &Path, shape: Shape, config: &str) -> f64 {
    let mut plan = Plan::new();
    plan.site.hourgate = std::path::absolute(program).unwrap();
    of_request(plan, config, |site| shape.fill(site), &shape.last_target(), "")
}

/// Those of Envoy's worker for one request.
pub fn of_request(plan: Plan, config: &str, write_apis: impl Fn(&Site), target: &str, headers: &str) -> f64 {
    of_requests(plan, config, write_apis, &[target], headers)[0]
}

/// The same for each of several.
pub fn of_requests(
    mut plan: Plan,
    config: &str,
    write_apis: impl Fn(&Site),
    targets: &[&str],
    headers: &str,
) -> Vec<f64> {
    plan.site.words.insert("BACKEND", format!("127.0.0.1:{}", quick_backend()));
    plan.site.write("config.toml", config);
    write_apis(&plan.site);
    let (server, admin_port) = (Server::start(&plan.site, &[]), free_port());
    let envoy =
        Counted::start(&Envoy::bootstrap(&plan.site, server.xds_port, admin_port, Protocol::Delta, ""), admin_port);
    server.wait_for_status("Envoy to be in sync", |status| status["proxies"][0]["synced"] == true);
    targets.iter().map(|target| envoy.count(&Client::with_headers(plan.port, target, headers))).collect()
}

/// An Envoy under callgrind.
pub struct Counted {
    envoy: Envoy,
    dumps: TempDir,
}

impl Counted {
    pub fn start(bootstrap: &str, admin_port: u16) -> Counted {
        let (dumps, mut command) = (TempDir::new().unwrap(), Command::new("valgrind"));
        command.current_dir(&dumps).args(["--tool=callgrind", "--instr-atstart=no", "--separate-threads=yes"]);
        command.args(["--callgrind-out-file=counts", &envoy::PROGRAM, "--config-yaml", bootstrap]);
        command.args(["--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]);
        let envoy = Envoy { process: Process::spawn(&mut command), admin_port };
        // Thousands of routes take longer to load here than the tests' waits allow.
        (0..600).any(|_| {
            sleep(500);
            client::try_get(admin_port, "/ready").is_ok_and(|reply| reply.status == 200)
        });
        envoy.wait_ready();
        Counted { envoy, dumps }
    }

    /// Those of the worker alone, as the main thread's timers would count the time that it takes.
    pub fn count(&self, client: &Client) -> f64 {
        let control = |flag: &str| {
            Output::of(Command::new("callgrind_control").args([flag, &self.envoy.process.id().to_string()])).exits(0)
        };
        control("--instr=on");
        (0..500).for_each(|_| client.exchange());
        control("--zero");
        (0..COUNTED_REQUESTS).for_each(|_| client.exchange());
        control("--dump");
        // A thread's file ends in its number, and the main thread is the first.
        let total = |file: std::fs::DirEntry| {
            let dump = std::fs::read_to_string(file.path())
                .ok()
                .filter(|_| !file.file_name().to_string_lossy().ends_with("-01"));
            std::fs::remove_file(file.path()).unwrap();
            dump?.lines().find_map(|line| line.strip_prefix("totals: ")?.parse::<f64>().ok())
        };
        std::fs::read_dir(&self.dumps).unwrap().flatten().filter_map(total).fold(0.0, f64::max)
            / COUNTED_REQUESTS as f64
    }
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
        ("trustedHops = 1", "trustedHops = 1".into()),
        ("rewriteLocation = false", "rewriteLocation = false".into()),
        ("encodedSlashes = true", "encodedSlashes = true".into()),
        ("two header rules", "headers = {request.set.a = 'b', response.set.a = 'b'}".into()),
        ("tracing 1% of requests", tracing(1)),
        ("tracing every request", tracing(100)),
    ] {
        figure(name, with(&format!("{NO_LOG}\n{keys}")) / plain, "times");
    }
}

/// What hedging, retries and deadlines cost a request to the last API, which answers at once.
pub fn of_resilience_settings() {
    let (shape, plain) = (Shape::of(10, OWN_PREFIX), with(NO_LOG));
    let deadline_header = "deadlineHeader = 'x-timeout-ms'";
    heading("Envoy's instructions for a quick request, against one with none of these settings");
    for (name, keys, headers) in [
        ("hedge", "[apis.'00009.yaml']\ntimeouts.hedge = '10s'", ""),
        ("retryOnReset and a budget", "upstream.retry = {retryOnReset = true, budgetPercent = 20}", ""),
        ("total", "[apis.'00009.yaml']\ntimeouts.total = '30s'", ""),
        ("deadlineHeader, with no deadline", deadline_header, ""),
        ("deadlineHeader, with one", deadline_header, "x-timeout-ms: 30000\r\n"),
    ] {
        let config = format!("{NO_LOG}\n{keys}");
        let count = of_request(Plan::new(), &config, |site| shape.fill(site), &shape.last_target(), headers);
        figure(name, count / plain, "times");
    }
}

/// What `init` switches on costs a request, one setting after another.
pub fn of_recommended_settings() {
    let site = Site::new("");
    site.run("init fresh").exits(0);
    let written = std::fs::read_to_string(site.path("../fresh/config.toml")).unwrap();
    // Every key that is not commented out, with its table.
    let mut settings: Vec<(&str, &str)> = Vec::new();
    for (table, line) in written.lines().scan("", |table, line| {
        *table = if line.starts_with('[') { line } else { table };
        Some((*table, line))
    }) {
        settings.extend(line.starts_with(char::is_alphabetic).then_some((table, line)));
    }
    let config = |count: usize| {
        let table = |lines: &[(&str, &str)]| {
            lines.iter().fold(lines[0].0.to_owned(), |text, (_, line)| text + "\n" + line) + "\n"
        };
        settings[..count].chunk_by(|a, b| a.0 == b.0).map(table).collect::<String>()
    };
    let one_route = requests::instructions_of_one_static_route("");
    heading("Envoy's instructions with the settings of `init`, against one static route");
    let mut before = with(NO_LOG);
    figure("with no setting, and no access log", before / one_route, "times");
    for count in 0..=settings.len() {
        let now = with(&config(count));
        let name = count.checked_sub(1).map_or("the access log", |last| settings[last].1);
        figure(&format!("  {name} adds"), (now - before) / one_route, "");
        before = now;
    }
    figure("with all of them", before / one_route, "times");
}
