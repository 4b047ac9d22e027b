//! What live traffic costs Envoy and hourgate.

use crate::edits::Subject;
use crate::report::{at_most, figure, heading, interleaved};
use crate::requests::{Client, quick_backend};
use crate::support::flood::{self, Flood};
use crate::support::gateway::Plan;
use crate::support::process::Process;
use crate::support::{Gateway, Protocol, Server, Site, client, sleep};
use crate::workload::{OWN_PREFIX, Shape};
use crate::{full_window, instructions, report};

const ON: &str = "[router]\naccessLog = false\n[traffic]";

fn plan(shape: Shape, backend: u16, config: &str) -> Plan {
    let mut plan = Plan::new();
    plan.site.words.insert("BACKEND", format!("127.0.0.1:{backend}"));
    plan.site.write("config.toml", config);
    shape.fill(&plan.site);
    plan
}

fn envoys_instructions() {
    let [off, every, sampled] =
        ["enabled = false", "", "sample = 100"].map(|key| instructions::with(&format!("{ON}\n{key}")));
    heading("Envoy's instructions for a quick request, with no access log");
    figure("with [traffic] off", off, "");
    at_most("every request reported", every / off, "times", 1.2);
    at_most("with sample = 100", sampled / off, "times", 1.03);
}

fn counted(server: &Server) -> f64 {
    let summary = Site::new("").json(&format!("traffic --admin-address 127.0.0.1:{}", server.admin_port));
    summary["routes"].as_array().unwrap().iter().map(|route| route["requests"].as_f64().unwrap()).sum()
}

/// First with real requests to one route.
fn processor_time(gateway: &Gateway, shape: Shape) {
    let client = Client::new(gateway.port, &shape.last_target());
    client.rate();
    sleep(1000);
    let times = || [&gateway.envoy.process, &gateway.server.process].map(Process::processor_time);
    let (requests_before, before) = (counted(&gateway.server), times());
    (0..70).for_each(|_| _ = client.rate());
    sleep(600);
    let (after, requests) = (times(), counted(&gateway.server) - requests_before);
    let [envoy, hourgate] = [0, 1].map(|which| (after[which] - before[which]) * 1000.0 / requests);
    heading("Processor time, with 10,000 routes");
    figure("Envoy, for a request", envoy, "µs");
    figure("hourgate, for its entry, with all else that it does meanwhile", hourgate, "µs");
    at_most("  against Envoy's", hourgate / envoy, "times", 0.1);
    let (flood, before) =
        (Flood::start(gateway.server.xds_port, batches(shape)), gateway.server.process.processor_time());
    sleep(12_000);
    let spent = (gateway.server.process.processor_time() - before) * 1000.0 / flood.finish() as f64;
    figure("hourgate, for an entry of a flood over all routes", spent, "µs");
    at_most("  against Envoy's", spent / envoy, "times", 0.1);
}

pub fn route_names(shape: Shape) -> impl Iterator<Item = String> + Clone {
    (0..shape.apis).flat_map(move |api| {
        (0..shape.routes).map(move |route| format!("GET /{}{}", shape.base(api), Shape::path(route)))
    })
}

/// Twenty answers for each route, with a long tail.
fn batches(shape: Shape) -> Vec<flood::Batch> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut entries: Vec<_> = route_names(shape)
        .cycle()
        .take(20 * shape.apis * shape.routes)
        .map(|name| flood::answer(&name, full_window::latency(&mut rng)))
        .collect();
    rng.shuffle(&mut entries);
    entries.chunks(180).map(flood::Batch::of).collect()
}

fn edits_in_a_flood(shape: Shape) {
    let plan = shape.plan();
    plan.site.write("config.toml", ON);
    let (mut subject, batches) = (Subject::start(shape, plan, Protocol::Delta), batches(shape));
    let (xds_port, mut rates) = (subject.gateway.server.xds_port, Vec::new());
    let times = interleaved(2, 41, |is_flooded| {
        let flood = (is_flooded == 1).then(|| (Flood::start(xds_port, batches.clone()), std::time::Instant::now()));
        sleep(300);
        let time = subject.edit();
        rates.extend(flood.map(|(flood, start)| flood.finish() as f64 / start.elapsed().as_secs_f64()));
        time
    });
    heading("An edit, with 10,000 routes");
    figure("from save to live, when quiet", times[0], "ms");
    figure("while entries arrive as fast as hourgate takes them", times[1], "ms");
    figure("  entries a second", report::median(rates), "");
    at_most("  against a quiet one", times[1] / times[0], "times", 2.0);
}

fn memory(shape: Shape) {
    let settled = |server: &Server| {
        sleep(5000);
        server.process.memory("VmRSS") / 1024.0
    };
    let start = |config: &str, prepare: &dyn Fn(&Site)| {
        let site = Site::new(config);
        shape.fill(&site);
        prepare(&site);
        (Server::start(&site, &[]), site)
    };
    let off = settled(&start("", &|_| {}).0);
    let (idle, _site) = start(ON, &|_| {});
    let one_route = vec![flood::Batch::of(&[flood::answer(&route_names(shape).next().unwrap(), Default::default())])];
    flood::send(idle.xds_port, "hourgate/1", one_route);
    heading("hourgate's memory, with 10,000 routes");
    figure("with [traffic] off", off, "MiB");
    figure("more, where one route has traffic", settled(&idle) - off, "MiB");
    assert_eq!(counted(&idle), 1.0);
    let (busy, site) = start(ON, &|site| full_window::write(site, route_names(shape)));
    // Over a minute, so that the latest slices fill too.
    let batches = batches(shape);
    for _ in 0..4 {
        flood::send(busy.xds_port, "hourgate/1", batches.clone());
        sleep(17_000);
    }
    at_most("more, where each has had a request a second for 24 hours", settled(&busy) - off, "MiB", 100.0);
    let stored =
        std::fs::read_dir(site.path(".hourgate/traffic")).unwrap().flatten().map(|file| file.metadata().unwrap().len());
    figure("  stored", stored.sum::<u64>() as f64 / f64::from(1 << 20), "MiB");
    figure("  requests in the window", counted(&busy), "");
    for path in ["/", "/metrics", "/traffic"] {
        figure(
            &format!("  the time to answer {path}"),
            report::millis(|| drop(client::get(busy.admin_port, path))),
            "ms",
        );
    }
}

pub fn run() {
    let (backend, shape) = (quick_backend(), Shape::of(1000, OWN_PREFIX));
    envoys_instructions();
    processor_time(&plan(shape, backend, ON).start(Protocol::Delta), shape);
    edits_in_a_flood(shape);
    memory(shape);
}
