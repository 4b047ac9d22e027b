//! The result of `backends`, as text and as JSON. The page has the same rows and notes, and [`words`] has the sentences.

pub mod words;

use std::cmp::Ordering;

use anstyle::Style;
use serde_json::{Value, json};

use super::terminal::{BAD, GOOD, NOTABLE, PLAIN, QUIET, table_with_headings};
use super::traffic::json::millis;
use super::traffic::words::{counted, number, part, quantile};
use super::traffic::{failures, text::paragraphs};
use crate::base::printable;
use crate::traffic::backends::{Assessed, Assessment, Canary, State};
use crate::traffic::proto::Pools;
use crate::traffic::{Quantile, Tally};

const CALM_ROWS_ON_A_TERMINAL: usize = 30;
pub const HEADINGS: [&str; 9] = ["state", "api", "address", "url", "requests", "failed", "p50", "p99", "failures"];

/// One address, with its pool.
pub type Row<'a> = (&'a Assessed, &'a Assessment);

/// Every address, the worst first. The healthy ones stay with their pools.
pub fn rows(pools: &[Assessed]) -> Vec<Row<'_>> {
    let mut pools: Vec<&Assessed> = pools.iter().collect();
    pools.sort_by_cached_key(|pool| {
        let worst = pool.addresses.first().map(|worst| (worst.state, worst.urgency().1));
        (worst, pool.addresses.iter().all(|address| address.tally.is_empty()))
    });
    let mut rows: Vec<Row<'_>> =
        pools.into_iter().flat_map(|pool| pool.addresses.iter().map(move |it| (pool, it))).collect();
    rows.sort_by_cached_key(|row @ (_, address)| {
        (address.member.is_gone, address.state, !address.stands_out, is_calm(*row))
    });
    rows
}

/// An address that is no worse than its peers may still not be well.
fn state_word((Assessed { pool, .. }, address): Row<'_>) -> &'static str {
    match address.state {
        _ if address.member.is_gone => "gone",
        State::Healthy if pool.overload.is_some_and(|overload| overload.is_over) => "healthy",
        State::Healthy if pool.overload.is_some_and(|overload| overload.is_from_load()) => "overloaded",
        State::Healthy if pool.overload.is_some() || address.fails_like_its_peers() => "unwell",
        state => state.name(),
    }
}

pub fn is_calm(row: Row<'_>) -> bool {
    matches!(state_word(row), "healthy" | "gone")
}

/// The texts under [`HEADINGS`].
pub fn cells(row @ (Assessed { pool, .. }, Assessment { member, tally, .. }): Row<'_>) -> [String; 9] {
    let address = if member.has_address() { member.address.clone() } else { "none".into() };
    let [p50, p99] = [500, 990].map(|per_mille| quantile(tally.quantile(per_mille)));
    let counts = [number(tally.requests()), part(tally.failed(), tally.requests())];
    let [requests, failed] = counts.map(|count| if pool.is_counted { count } else { "-".into() });
    let (api, url) = (words::pool_name(pool), words::url(pool, member).into());
    [state_word(row).into(), api, address, url, requests, failed, p50, p99, failures::brief(tally.by_cause())]
        .map(|text| printable(&text))
}

/// What the rows alone do not show: overload, why an address has its state, and each canary against its main URL.
pub fn notes(assessed @ Assessed { pool, addresses, canaries }: &Assessed) -> Vec<String> {
    let (name, mut notes) = (words::pool_name(pool), Vec::new());
    if let Some(overload) = &pool.overload {
        notes.push(format!("{}. {}", words::is_overloaded(pool, overload), words::overload(overload)));
    } else if pool.proxies_in_panic > 0 {
        notes.push(format!("{name}: {}", words::panic(assessed)));
    }
    for address in addresses.iter().filter(|address| address.state != State::Healthy && !address.member.is_gone) {
        let subject =
            if address.member.has_address() { &address.member.address } else { words::url(pool, &address.member) };
        notes.push(format!("{name}, {subject}: {}", words::evidence(assessed, address)));
    }
    if !assessed.is_sick() && addresses.iter().any(Assessment::fails_like_its_peers) {
        notes.push(format!(
            "{name}: its addresses fail alike, so none is the cause. `hourgate traffic` has the routes that fail."
        ));
    }
    notes.extend(canaries.iter().map(|canary| format!("{name}: {}", words::canary(pool, canary))));
    notes.iter().map(|note| printable(note)).collect()
}

/// What a server cannot say, and why.
pub fn gaps(all: &Pools) -> String {
    let mut text = String::new();
    if all.pools.iter().any(|pool| !pool.is_counted) {
        text += "No requests are counted: add a [traffic] table to config.toml.\n";
    }
    if all.silent_proxies > 0 {
        text += &format!(
            "No statistics have come from {}, so an address may be out unseen. They take a few seconds, and a \
             bootstrap from this release's `hourgate bootstrap`.\n",
            crate::base::counted(all.silent_proxies as usize, "proxy", "proxies")
        );
    }
    text
}

fn style_of(row @ (_, address): Row<'_>) -> Style {
    match address.state {
        _ if address.member.is_gone => QUIET,
        _ if is_calm(row) => GOOD,
        State::Out | State::Failing => BAD,
        State::Slow | State::Healthy => NOTABLE,
    }
}

pub fn text(pools: &[Assessed], is_terminal: bool) -> String {
    let mut rows = rows(pools);
    if rows.is_empty() {
        return "No backend has an address yet. `hourgate status` says whether a proxy is connected.\n".into();
    }
    let all: Vec<&str> = rows.iter().map(|row| state_word(*row)).collect();
    let states: Vec<String> =
        all.chunk_by(|a, b| a == b).map(|same| format!("{} {}", number(same.len() as u64), same[0])).collect();
    let calm = rows.iter().filter(|row| is_calm(**row)).count();
    let total = crate::base::counted(rows.len(), "address", "addresses");
    let headline = format!(
        "{total}: {}. The figures are of the last minute, or five if that had few requests.\n",
        states.join(", ")
    );
    let hidden = if is_terminal { calm.saturating_sub(CALM_ROWS_ON_A_TERMINAL) } else { 0 };
    rows.truncate(rows.len() - hidden);
    let styled = |row: &Row<'_>| {
        let styles = [style_of(*row)].into_iter().chain(std::iter::repeat(PLAIN));
        styles.zip(cells(*row)).collect()
    };
    let mut table = table_with_headings(&HEADINGS, rows.iter().map(styled));
    if hidden > 0 {
        table += &format!("{QUIET}Left out: {}. `| less` lists all.{QUIET:#}\n", counted(hidden as u64, "more row"));
    }
    paragraphs([headline, table, pools.iter().flat_map(notes).map(|note| note + "\n").collect()])
}

pub fn json(pools: &[Assessed]) -> Value {
    rows(pools).into_iter().map(record).collect()
}

fn known(tally: &Tally, per_mille: u64) -> Option<Value> {
    tally.quantile(per_mille).and_then(Quantile::known).map(millis)
}

fn record((assessed, address @ Assessment { member, tally, state, .. }): Row<'_>) -> Value {
    let pool = &assessed.pool;
    let canary = assessed.canaries.iter().find(|canary| member.url == Some(canary.url as u32));
    let overload = pool.overload.map(|overload| {
        json!({
            "inFlight": overload.in_flight,
            "quickInFlight": overload.quick_in_flight,
            "demandRose": overload.has_demand_risen,
            "over": overload.is_over,
            "maxRequests": overload.max_requests(),
            "message": words::overload(&overload),
        })
    });
    json!({
        "api": pool.api,
        "file": pool.file,
        "environment": pool.environment,
        "side": pool.side,
        "url": member.url.map(|_| words::url(pool, member)),
        "address": member.has_address().then_some(&member.address),
        "requests": pool.is_counted.then(|| tally.requests()),
        "failed": pool.is_counted.then(|| tally.failed()),
        "failures": pool.is_counted.then(|| failures::json(tally)),
        "p50Millis": known(tally, 500),
        "p99Millis": known(tally, 990),
        "state": state.name(),
        "reason": (*state != State::Healthy).then(|| words::evidence(assessed, address)),
        "gone": member.is_gone,
        "seconds": pool.seconds,
        "overload": overload,
        "canary": canary.map(|canary| canary_record(assessed, canary)),
    })
}

fn canary_record(Assessed { pool, .. }: &Assessed, canary: &Canary) -> Value {
    let word = |order: Ordering| match order {
        Ordering::Greater => "worse",
        Ordering::Less => "better",
        Ordering::Equal => "indistinct",
    };
    json!({
        "mainUrl": words::main_url(pool),
        "errors": word(canary.comparison.failures),
        "latency": word(canary.comparison.latency),
        "message": words::canary(pool, canary),
    })
}
