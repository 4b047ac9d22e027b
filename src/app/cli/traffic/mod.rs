//! `hourgate traffic`.

pub mod evidence;
pub mod suggest;

use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Value, json};

use super::flags::Format;
use super::offline::Selection;
use super::offline::explain::no_route;
use super::{Answer, Failure, output};
use crate::base::diagnostic::Severity;
use crate::report::route::routing::{self, Question, Routing};
use crate::report::traffic::text;
use crate::report::traffic::words;
use crate::traffic::outcome::Apart;
use crate::traffic::route::key_of;
use crate::traffic::stats::backends::{Address, Share};
use crate::traffic::stats::buckets;
use crate::traffic::stats::tally::Quantile;
use crate::traffic::stats::verdict::Goal;
use crate::traffic::summary::{Observed, Summary};
use evidence::Evidence;

const LISTED_PATHS: usize = 10;

/// Show each route's requests, timeouts and latency beside its limit, the worst first
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate traffic --window 15m                  from the running server
  hourgate traffic GET /shop/orders/7            one route, with its histogram and backends
  hourgate traffic --from access.log.gz          from a log, with the routes of the files
  hourgate traffic --save traffic.pb             for `check --from` in CI")]
pub struct Args {
    /// With PATH, show only the route that this request takes
    #[arg(requires = "path")]
    method: Option<String>,
    /// The request's path, or its whole URL
    path: Option<String>,
    /// The request's Host header
    #[arg(long, requires = "path")]
    host: Option<String>,
    #[command(flatten)]
    evidence: Evidence,
    #[command(flatten)]
    selection: Selection,
    /// Also write a summary, which --from reads; - prints it, and nothing else
    #[arg(long, value_name = "FILE", conflicts_with = "method")]
    save: Option<PathBuf>,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
}

pub fn run(Args { method, path, host, evidence, selection, save, format }: Args) -> Answer {
    let question = method.zip(path).map(|(method, path)| Question { method, path, host, env: selection.env.clone() });
    question.as_ref().map(|question| routing::split_target(&question.path)).transpose()?;
    if let Some(question) = question.as_ref().filter(|_| evidence.is_live()) {
        let explained = evidence.replicas.explain(question)?;
        let Some(key) = explained.key else { return no_route(format, &explained.text) };
        return print_one(&evidence.replicas.summary(evidence.window, Some(key))?, format).map(|()| true);
    }
    let Some((mut summary, loaded)) = evidence.of_gateway(selection)? else { return Ok(false) };
    let is_fine = loaded.as_ref().is_none_or(|loaded| loaded.count(Severity::Error) == 0);
    if let Some((question, view)) = question.zip(loaded.and_then(|loaded| loaded.view)) {
        let key = match routing::answer(&view, &question, "")? {
            Routing::Route { route, .. } => key_of(&route.id),
            Routing::None { reason } => return no_route(format, &reason),
        };
        summary.routes.retain(|route| route.name.key() == key);
        return print_one(&summary, format).map(|()| is_fine);
    }
    if let Some(path) = save {
        if path == Path::new("-") {
            return print_summary(&summary).map(|()| is_fine);
        }
        save_summary(&summary, &path)?;
    }
    let busy =
        summary.worst_first(Goal::DEFAULT).into_iter().map(|(route, _)| route).filter(|route| !route.tally.is_empty());
    let busy: Vec<&Observed> = busy.collect();
    match format {
        Format::Json => output::json(&document(&summary, busy.into_iter().map(record).collect()))?,
        Format::Text => output::styled(&text::all_routes(&summary, &busy))?,
    }
    Ok(is_fine)
}

fn print_summary(summary: &Summary) -> Result<(), Failure> {
    if std::io::stdout().is_terminal() {
        return Err(Failure(
            "a summary is binary; redirect it to a file, and give `docker compose exec` its -T".into(),
        ));
    }
    output::plain(&summary.to_saved())
}

/// It replaces only an earlier summary, so that a slip cannot overwrite a log.
fn save_summary(summary: &Summary, path: &Path) -> Result<(), Failure> {
    let mut start = Vec::new();
    if path.is_file() {
        std::fs::File::open(path).and_then(|file| file.take(64).read_to_end(&mut start)).ok();
    }
    if !start.is_empty() && !start.starts_with(crate::traffic::format::MAGIC) {
        return Err(Failure(format!("{path:?} exists and is no summary, so it stays; give --save another file")));
    }
    std::fs::write(path, summary.to_saved()).map_err(|error| Failure(format!("cannot write {path:?}: {error}")))
}

fn print_one(summary: &Summary, format: Format) -> Result<(), Failure> {
    let route = summary.routes.first().ok_or_else(|| Failure("an edit has just removed that route".into()))?;
    match format {
        Format::Json => output::json(&document(summary, vec![detailed_record(route)])),
        Format::Text => output::styled(&text::one_route(summary, route)),
    }
}

fn document(summary: &Summary, routes: Vec<Value>) -> Value {
    let skipped = &summary.skipped;
    let paths =
        skipped.commonest(LISTED_PATHS).into_iter().map(|(request, count)| json!({"request": request, "count": count}));
    json!({
        "routes": routes,
        "unmatched": skipped.unmatched,
        "unmatchedPaths": paths.collect::<Value>(),
        "unreadable": skipped.unreadable,
        "dropped": skipped.dropped,
        "wholeDurations": summary.routes.iter().any(|route| route.tally.has_whole_durations),
    })
}

/// The fields that name a route, and then those of `more`.
pub fn named(Observed { name, settings, .. }: &Observed, more: Value) -> Value {
    let mut record = json!({
        "environment": name.environment,
        "side": name.side,
        "method": name.method,
        "host": Some(&name.host).filter(|host| !host.is_empty()),
        "path": name.path,
        "file": settings.file,
    });
    if let (Value::Object(record), Value::Object(more)) = (&mut record, more) {
        record.extend(more);
    }
    record
}

/// A whole number where it is one.
pub fn millis(time: Duration) -> Value {
    match time.as_micros() as u64 {
        micros if micros % 1000 == 0 => (micros / 1000).into(),
        micros => (micros as f64 / 1000.0).into(),
    }
}

pub fn figures(route @ Observed { tally, settings, .. }: &Observed) -> Value {
    let quantile = |per_mille| tally.quantile(per_mille).and_then(Quantile::known).map(millis);
    let apart = [
        ("webSockets", Apart::WebSocket),
        ("async", Apart::Async),
        ("refused", Apart::Refused),
        ("endedByCaller", Apart::EndedByCaller),
    ];
    json!({
        "requests": tally.requests(),
        "timedOut": tally.timed_out(),
        "errors": tally.errors(),
        "p50Millis": quantile(500),
        "p99Millis": quantile(990),
        "p999Millis": quantile(999),
        "maxMillis": words::slowest_answer(tally).map(millis),
        "timeoutMillis": settings.for_verdict().route.millis(),
        "verdict": route.judge(Goal::DEFAULT).verdict.name(),
        "timers": tally.timers.iter().map(|(fired, count)| (fired.name(), *count)).collect::<Value>(),
        "apart": apart.map(|(name, kind)| (name, tally.apart[kind])).into_iter().collect::<Value>(),
    })
}

fn record(route: &Observed) -> Value {
    named(route, figures(route))
}

fn detailed_record(route @ Observed { tally, .. }: &Observed) -> Value {
    let mut record = record(route);
    let bucket =
        |(bucket, count)| json!({"upToMillis": buckets::upper_end(bucket).as_nanos() as f64 / 1e6, "count": count});
    record["histogram"] = tally.answers.iter().map(bucket).collect();
    record["backends"] = tally.backends.worst_first().into_iter().map(backend_record).collect();
    record
}

fn backend_record((address, Share { requests, timeouts, errors }): &(Address, Share)) -> Value {
    json!({"address": address.to_string(), "requests": requests, "timedOut": timeouts, "errors": errors})
}
