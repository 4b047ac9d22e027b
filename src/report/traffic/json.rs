//! The JSON of `traffic`, and the parts of it that other commands share.

use std::time::Duration;

use serde_json::{Value, json};

use super::{failures, words};
use crate::traffic::stats::tally::REJECTIONS;
use crate::traffic::{Address, BackendCounts, Cause, Excluded, Goal, Observed, Quantile, Summary, stats::buckets};

const LISTED_PATHS: usize = 10;

/// The routes that have traffic, the worst first.
pub fn all_routes(summary: &Summary) -> Value {
    let busy = summary.worst_first(Goal::DEFAULT).into_iter().filter(|(route, _)| !route.tally.is_empty());
    document(summary, busy.map(|(route, _)| named(route, figures(route))).collect())
}

/// One route, with its histogram and backends.
pub fn one_route(summary: &Summary, route: &Observed) -> Value {
    let mut record = named(route, figures(route));
    let bucket =
        |(bucket, count)| json!({"upToMillis": buckets::upper_end(bucket).as_nanos() as f64 / 1e6, "count": count});
    let backend = |(address, counts): &(Address, BackendCounts)| {
        let BackendCounts { requests, timeouts, errors, left } = counts;
        let address = address.to_string();
        json!({"address": address, "requests": requests, "timedOut": timeouts, "errors": errors, "callersLeft": left})
    };
    record["histogram"] = route.tally.answers.iter().map(bucket).collect();
    record["backends"] = route.tally.backends.worst_first().into_iter().map(backend).collect();
    document(summary, vec![record])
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

/// Milliseconds, as an integer unless there is a fraction.
pub fn millis(time: Duration) -> Value {
    match time.as_micros() as u64 {
        micros if micros % 1000 == 0 => (micros / 1000).into(),
        micros => (micros as f64 / 1000.0).into(),
    }
}

pub fn figures(route @ Observed { tally, settings, .. }: &Observed) -> Value {
    let quantile = |per_mille| tally.quantile(per_mille).and_then(Quantile::known).map(millis);
    let apart = [
        ("webSockets", Excluded::WebSocket),
        ("async", Excluded::Async),
        ("refused", Excluded::Refused),
        ("endedByCaller", Excluded::EndedByCaller),
    ];
    let judgement = route.judge(Goal::DEFAULT);
    let rejected = REJECTIONS.iter().map(ToString::to_string).zip(tally.rejections);
    json!({
        "requests": tally.requests(),
        "failed": tally.failed(),
        "failures": failures::json(tally),
        "failureDetails": failures::details_json(tally),
        "rejected": rejected.collect::<Value>(),
        "timedOut": tally.timed_out(),
        "errors": tally.errors(),
        "p50Millis": quantile(500),
        "p99Millis": quantile(990),
        "p999Millis": quantile(999),
        "maxMillis": words::slowest_answer(tally).map(millis),
        "timeoutMillis": settings.for_verdict().route.millis(),
        "verdict": judgement.verdict.name(),
        "failing": judgement.failing.map(Cause::name),
        "timers": tally.timers.iter().map(|(fired, count)| (fired.name(), *count)).collect::<Value>(),
        "apart": apart.map(|(name, kind)| (name, tally.excluded[kind])).into_iter().collect::<Value>(),
    })
}
