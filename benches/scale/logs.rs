//! Reading a long access log, against `jq` picking the same fields from it.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::process::{Command, Stdio};

use crate::full_window::latency;
use crate::report::{at_least, at_most, figure, heading, millis};
use crate::support::Site;
use crate::support::site::Output;
use crate::traffic::route_names;
use crate::workload::{OWN_PREFIX, Shape};

const LINES: usize = 5_000_000;

/// As Envoy writes hourgate's log, with one request in a hundred for a path that has no route and is never the same.
fn write(site: &Site, name: &str, routes: &[String], lines: usize) {
    let (mut log, mut rng) = (BufWriter::new(File::create(site.path(name)).unwrap()), fastrand::Rng::with_seed(1));
    for line in 0..lines {
        let (route, second) = (rng.choice(routes).unwrap(), line * 86_400 / lines);
        let path = if line % 100 == 0 {
            format!("/gone/{line}")
        } else {
            route[4..].replace("{id}", &rng.u32(..).to_string())
        };
        let time =
            format!("2026-03-01T{:02}:{:02}:{:02}.{:03}Z", second / 3600, second / 60 % 60, second % 60, line % 1000);
        let (millis, id) = (latency(&mut rng).as_millis(), rng.u128(..));
        writeln!(
            log,
            r#"{{"api":"service_production","attempts":1,"backend":"127.0.0.1:8080","details":"via_upstream","durationMillis":{millis},"flags":"-","method":"GET","path":"{path}","requestId":"{id:036x}","route":"{route}","status":200,"time":"{time}","timeout":null}}"#
        )
        .unwrap();
    }
}

/// Its seconds, and its peak memory in MiB.
fn read(site: &Site, name: &str, lines: usize) -> [f64; 2] {
    let mut command = site.program("/usr/bin/time");
    command
        .args(["--format=%M"])
        .arg(&site.hourgate)
        .args(["traffic", "--format", "json", "--from"])
        .arg(site.path(name));
    let mut output = None;
    let seconds = millis(|| output = Some(Output::of(&mut command))) / 1000.0;
    let (summary, stderr) = output.map(|output| (output.json(), output.stderr)).unwrap();
    let counted: u64 =
        summary["routes"].as_array().unwrap().iter().map(|route| route["requests"].as_u64().unwrap()).sum();
    assert_eq!(counted + summary["unmatched"].as_u64().unwrap(), lines as u64);
    [seconds, stderr.lines().last().unwrap().parse::<f64>().unwrap() / 1024.0]
}

pub fn run() {
    let (site, shape) = (Site::new(""), Shape::of(100, OWN_PREFIX));
    shape.fill(&site);
    let routes: Vec<String> = route_names(shape).collect();
    let [[_, fifth], [seconds, whole]] = [("fifth.log", LINES / 5), ("whole.log", LINES)].map(|(name, lines)| {
        write(&site, name, &routes, lines);
        read(&site, name, lines)
    });
    let mut jq = Command::new("jq");
    jq.args(["--compact-output", "[.method, .path, .status, .durationMillis, .timeout]"]).arg(site.path("whole.log"));
    let jqs = millis(|| assert!(jq.stdout(Stdio::null()).status().unwrap().success())) / 1000.0;
    heading("A log of 5 million lines, for 1,000 routes");
    figure("traffic --from", seconds, "s");
    figure("jq", jqs, "s");
    at_least("  faster than jq", jqs / seconds, "times", 5.0);
    figure("peak memory", whole, "MiB");
    at_most("  against a fifth of the lines", whole / fifth, "times", 1.2);
}
