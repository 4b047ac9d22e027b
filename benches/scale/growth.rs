//! Costs that may grow with the gateway, but no faster than it does.

use std::process::Stdio;

use crate::report::{at_most, figure, heading, interleaved, millis};
use crate::support::gateway::Plan;
use crate::support::{Envoy, Protocol, Server, Site, client, corpus, free_port, sleep};
use crate::workload::{OWN_PREFIX, Shape, next_timeout};

pub fn mebibytes(server: &Server) -> f64 {
    server.process.memory("VmRSS") / 1024.0
}

fn idle_percent(server: &Server) -> f64 {
    // A file is read again for a few seconds after it was written.
    sleep(6000);
    let before = server.process.processor_time();
    sleep(20_000);
    (server.process.processor_time() - before) / 200.0
}

pub fn cold_start(site: &Site) -> f64 {
    drop(std::fs::remove_dir_all(site.path(".hourgate")));
    let mut server = None;
    millis(|| {
        let server = server.insert(Server::spawn(site, &[], free_port()));
        while !client::try_get(server.admin_port, "/readyz").is_ok_and(|reply| reply.status == 200) {
            sleep(2);
        }
    })
}

/// Until hourgate offers the new routes.
pub fn config_edit(site: &Site, server: &Server, seconds: u64) -> f64 {
    let reloads = || server.process.log().matches("reloaded conf/config.toml").count();
    let before = reloads();
    let took = millis(|| {
        site.write("config.toml", &format!("[router.upstream.timeouts]\nrouteTimeoutInSeconds = {seconds}"));
        while reloads() == before {
            sleep(2);
        }
    });
    // Lets it finish with the state folder.
    sleep(took as u64);
    took
}

pub fn run() {
    let plans: [Plan; 2] = [1000, 10_000].map(|apis| Shape::of(apis, OWN_PREFIX).plan());
    let starts = interleaved(2, 7, |index| cold_start(&plans[index].site));
    let servers = [0, 1].map(|index| Server::start(&plans[index].site, &[]));
    sleep(5000);
    let (memory, mut seconds) = (servers.each_ref().map(mebibytes), 0);
    let edits =
        interleaved(2, 11, |index| config_edit(&plans[index].site, &servers[index], next_timeout(&mut seconds)));
    heading("1,000 and 10,000 APIs");
    for (name, values, unit) in [
        ("cold start", &starts[..], "ms"),
        ("a config.toml edit that touches every route", &edits, "ms"),
        ("memory", &memory, "MiB"),
    ] {
        figure(&format!("{name}, 1,000"), values[0], unit);
        figure(&format!("{name}, 10,000"), values[1], unit);
        at_most("  10,000 against 1,000", values[1] / values[0], "times", 12.0);
    }
    figure("CPU while idle, 10,000", idle_percent(&servers[1]), "%");
    for ((plan, server), size) in plans.iter().zip(&servers).zip(["1,000", "10,000"]) {
        for protocol in Protocol::BOTH {
            let mut envoy = None;
            let start = millis(|| envoy.insert(Envoy::connect(&plan.site, server.xds_port, protocol, "")).wait_ready());
            figure(&format!("Envoy over {protocol:?}, {size}: until ready"), start, "ms");
            figure("  its memory", envoy.unwrap().process.memory("VmRSS") / 1024.0, "MiB");
        }
    }
    drop(servers);
    one_proxy();
}

fn one_proxy() {
    let shape = Shape::of(1000, OWN_PREFIX);
    let (gateway, mut seconds) = (shape.plan().start(Protocol::Delta), 0);
    heading("1,000 APIs and one Envoy");
    at_most("CPU while idle", idle_percent(&gateway.server), "%", 1.0);
    at_most("hourgate's memory", mebibytes(&gateway.server), "MiB", 40.0);
    for number in 0..shape.apis {
        shape.write(&gateway.site, number, next_timeout(&mut seconds));
        gateway.wait_for_deadline(&format!("/{}/things0", shape.base(number)), seconds);
    }
    at_most("  after 1,000 edits", mebibytes(&gateway.server), "MiB", 40.0);
    let live = interleaved(1, 5, |_| {
        let config = format!("[router.upstream.timeouts]\npoolIdleTimeoutInSeconds = {}", next_timeout(&mut seconds));
        millis(|| gateway.save("config.toml", &config))
    });
    figure("a config.toml edit of every cluster, until Envoy has it", live[0], "ms");
    sleep(5000);
    figure("  hourgate's memory 5 s after five of them", mebibytes(&gateway.server), "MiB");
}

pub fn check() {
    let Some(file) = corpus().map(|corpus| corpus.join("stripe/spec3.yaml")) else { return };
    let site = Site::new("");
    site.copy(&file, "apis/stripe.yaml");
    let bare_pass = || {
        let (text, mut options) = (std::fs::read_to_string(&file).unwrap(), granit_parser::Options::default());
        options.emit_comments = false;
        options.simple_key_max_lookahead = 65536;
        let mut parser = granit_parser::Parser::new_from_str_with_options(&text, options);
        while let Some(event) = parser.next_event() {
            std::hint::black_box(event.unwrap());
        }
    };
    let check = || assert!(site.command(&["check"]).stdout(Stdio::null()).status().unwrap().success());
    let times = interleaved(2, 201, |index| if index == 0 { millis(bare_pass) } else { millis(check) });
    heading("Stripe's API file");
    figure("the YAML parser's bare pass, within a process", times[0], "ms");
    figure("`hourgate check`, as a whole process", times[1], "ms");
    at_most("  check against the bare pass", times[1] / times[0], "times", 1.5);
}
