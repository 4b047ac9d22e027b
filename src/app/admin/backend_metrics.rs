//! The series of each address.

use std::fmt::Write;

use foldhash::HashSet;

use super::route_metrics::escaped;
use crate::report::backends::{self, Row};
use crate::traffic::Tally;
use crate::traffic::backends::{Assessed, Assessment};

/// Only this many addresses have series, the worst first.
const MOST_ADDRESSES: usize = 2000;

/// A name, a type and a help, and a function from an address to any further labels and the value.
type Family = (&'static str, &'static str, &'static str, fn(Row<'_>) -> Option<(String, f64)>);

fn seconds(tally: &Tally, per_mille: u64) -> Option<(String, f64)> {
    Some((String::new(), tally.quantile(per_mille)?.at_least().as_secs_f64()))
}

const FAMILIES: [Family; 5] = [
    ("requests_total", "counter", "Requests whose last attempt went to the address.", |(of, it)| {
        of.pool.is_counted.then_some((String::new(), it.member.total_requests as f64))
    }),
    ("failures_total", "counter", "Those of them that failed.", |(of, it)| {
        of.pool.is_counted.then_some((String::new(), it.member.total_failed as f64))
    }),
    ("p50_seconds", "gauge", "The recent median time, or a lower bound of it.", |(_, it)| seconds(&it.tally, 500)),
    ("p99_seconds", "gauge", "The recent 99th percentile, or a lower bound of it.", |(_, it)| seconds(&it.tally, 990)),
    ("state", "gauge", "1 for the state that the address has.", |(_, it)| {
        Some((format!(",state=\"{}\"", it.state.name()), 1.0))
    }),
];

fn labels((Assessed { pool, .. }, Assessment { member, .. }): Row<'_>) -> String {
    let [environment, api, file, address] =
        [&pool.environment, &pool.api, &pool.file, &member.address].map(|it| escaped(it));
    format!("environment=\"{environment}\",side=\"{}\",api=\"{api}\",file=\"{file}\",address=\"{address}\"", pool.side)
}

pub fn write(text: &mut String, pools: &[Assessed]) -> std::fmt::Result {
    let rows = backends::rows(pools).into_iter().filter(|(_, it)| it.member.has_address() && !it.member.is_gone);
    // An address that is in two of an API's lists of URLs has the series of the list where it fares worse.
    let mut seen = HashSet::default();
    let labelled = rows.map(|row| (labels(row), row)).filter(|(labels, _)| seen.insert(labels.clone()));
    let addresses: Vec<_> = labelled.take(MOST_ADDRESSES).collect();
    if addresses.is_empty() {
        return Ok(());
    }
    for (name, kind, help, sample) in FAMILIES {
        writeln!(text, "# HELP hourgate_backend_{name} {help}\n# TYPE hourgate_backend_{name} {kind}")?;
        for (labels, address) in &addresses {
            if let Some((more, value)) = sample(*address) {
                writeln!(text, "hourgate_backend_{name}{{{labels}{more}}} {value}")?;
            }
        }
    }
    Ok(())
}
