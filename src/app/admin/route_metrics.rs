//! The series of each route that has had traffic. They bypass the registry, as there may be 300,000.

use std::fmt::Write;

use crate::input::config::Timer;
use crate::report::status::{Overview, Situation};
use crate::traffic::live::counters::{BUCKET_MILLIS, Counters};
use crate::traffic::{Cause, Fired, Incident, Live, proto::RouteName};

/// A suffix for the name, more labels, and the value.
type Sample = (&'static str, String, f64);
type Family = (&'static str, &'static str, &'static str, fn(&Counters, Now) -> Vec<Sample>);

/// What a route's gauges show.
#[derive(Clone, Copy)]
struct Now {
    limit_seconds: Option<f64>,
    failing: Option<Cause>,
}

fn only(value: u64) -> Vec<Sample> {
    vec![("", String::new(), value as f64)]
}

fn cause_label(cause: Cause) -> String {
    format!(",cause=\"{}\"", cause.name())
}

/// A label's value.
pub fn escaped(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

/// Each family's name, type and help, and a function from a route's counters and state to its samples.
const FAMILIES: [Family; 8] = [
    ("requests_total", "counter", "Requests that were meant for the backend.", |counts, _| only(counts.requests)),
    ("errors_total", "counter", "Failures and answers of 500 and above, but no timeouts.", |counts, _| {
        only(counts.failures[Cause::Unreachable] + counts.failures[Cause::Backend])
    }),
    ("failures_total", "counter", "Requests that failed, by cause.", |counts, _| {
        counts.failures.iter().map(|(cause, count)| ("", cause_label(cause), *count as f64)).collect()
    }),
    ("failing", "gauge", "1 while the route is failing, with the main cause.", |_, now| {
        Vec::from_iter(now.failing.map(|cause| ("", cause_label(cause), 1.0)))
    }),
    ("timeouts_total", "counter", "Requests that a timer ended.", |counts, _| {
        // An alert would miss the first timeout of a series that starts at 1, so each is there from 0.
        Fired::ALL.map(|fired| ("", format!(",timer=\"{}\"", fired.name()), counts.timeouts[fired] as f64)).into()
    }),
    ("near_limit_total", "counter", "Answers that took over 80% of the route timeout.", |counts, _| {
        only(counts.near_limit)
    }),
    ("limit_seconds", "gauge", "The route timeout, unless it is off.", |_, now| {
        Vec::from_iter(now.limit_seconds.map(|limit| ("", String::new(), limit)))
    }),
    ("latency_seconds", "histogram", "The route timer's span, for requests that were answered.", |counts, _| {
        let (ends, mut below) = (BUCKET_MILLIS.map(|millis| (millis as f64 / 1000.0).to_string()), 0.0);
        let buckets = ends.into_iter().chain(["+Inf".into()]).zip(counts.answers).map(|(end, count)| {
            below += count as f64;
            ("_bucket", format!(",le=\"{end}\""), below)
        });
        let total = counts.answers.iter().sum::<u64>() as f64;
        buckets.chain([("_sum", String::new(), counts.answer_seconds), ("_count", String::new(), total)]).collect()
    }),
];

fn labels(RouteName { environment, side, method, host, path }: &RouteName) -> String {
    let host = if host.is_empty() { String::new() } else { format!(",host=\"{}\"", escaped(host)) };
    let [environment, method, path] = [environment, method, path].map(|text| escaped(text));
    format!("environment=\"{environment}\",side=\"{side}\",method=\"{method}\",path=\"{path}\"{host}")
}

pub fn write(text: &mut String, overview: &Overview, live: &Live, situation: &Situation) -> std::fmt::Result {
    let mut counters = live.counters();
    if counters.is_empty() {
        return Ok(());
    }
    let routes = overview.exposed_routes().filter_map(|(_, route)| {
        let (name, limit) = (RouteName::from_id(&route.id), route.policy.timeout(Timer::Route).duration());
        let (key, limit_seconds) = (name.key(), limit.map(|limit| limit.as_secs_f64()));
        let now = Now { limit_seconds, failing: situation.incidents.get(&key).and_then(Incident::failing) };
        Some((counters.remove(&key)?, labels(&name), now))
    });
    let routes: Vec<_> = routes.collect();
    if routes.is_empty() {
        return Ok(());
    }
    for (name, kind, help, samples) in FAMILIES {
        writeln!(text, "# HELP hourgate_route_{name} {help}\n# TYPE hourgate_route_{name} {kind}")?;
        for (counts, labels, now) in &routes {
            for (suffix, more, value) in samples(counts, *now) {
                writeln!(text, "hourgate_route_{name}{suffix}{{{labels}{more}}} {value}")?;
            }
        }
    }
    Ok(())
}
