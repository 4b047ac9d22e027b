//! The facts of a route: each value of its policy, under the name that users know it by.
//!
//! `explain`, `routes`, `diff`, the reload log and the status page all print this one list.

use std::collections::BTreeSet;

use super::describe::Describe;
use crate::change::Field;
use crate::change::Fingerprint;
use crate::input::config::Timer;
use crate::model::{Policy, Resolved, Route, Source};

const RAISED: &str = "raised to just above the route timeout, which it would otherwise cut short";
const NOT_IDEMPOTENT: &str = "limited, as this method is not idempotent; to repeat it, set `retries` on this operation";

pub struct Fact<'a> {
    pub name: &'static str,
    pub column: Column,
    pub resolved: Resolved<&'a dyn Describe>,
}

/// Whether a fact has a column in a table of routes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Column {
    /// A timeout always has a column, except that `hedge` is treated as [`Column::IfSet`].
    Timeout(Timer),
    Always,
    /// It has a column if some route in the table sets it.
    IfSet,
    /// The table shows it in another way, or it is mostly the same for all routes.
    Never,
}

/// Lists the facts of a route. Every route has the same names in the same order.
pub fn list(route: &Route) -> Vec<Fact<'_>> {
    // The pattern has no `..`, so a new field does not compile until it is listed.
    #[deny(unused_variables)]
    let Policy {
        timeouts,
        backend,
        base_path,
        protocol,
        mode,
        reply,
        retries,
        circuit_breakers,
        balance,
        health,
        headers,
        preserve_host,
        rewrite_location,
        encoded_slashes,
        expose,
        access,
        rate_limit,
        api_rate_limit,
        login,
        cors,
        hosts,
    } = &*route.policy;
    let timeouts = timeouts.iter().map(|(timer, timeout)| fact(Field::Timeout(timer), Column::Timeout(timer), timeout));
    let others = [
        fact(Field::Urls, Column::Never, backend),
        fact(Field::BasePath, Column::Never, base_path),
        fact(Field::Protocol, Column::IfSet, protocol),
        fact(Field::Mode, Column::Never, mode),
        fact(Field::Response, Column::IfSet, reply),
        fact(Field::Retries, Column::Always, retries),
        fact(Field::CircuitBreakers, Column::IfSet, circuit_breakers),
        fact(Field::Balance, Column::IfSet, balance),
        fact(Field::Health, Column::IfSet, health),
        fact(Field::Headers, Column::IfSet, headers),
        fact(Field::PreserveHost, Column::IfSet, preserve_host),
        fact(Field::RewriteLocation, Column::Never, rewrite_location),
        fact(Field::EncodedSlashes, Column::IfSet, encoded_slashes),
        fact(Field::Expose, Column::Never, expose),
        fact(Field::Access, Column::Always, access),
        fact(Field::RateLimit, Column::IfSet, rate_limit),
        fact(Field::ApiRateLimit, Column::IfSet, api_rate_limit),
        fact(Field::BackendLogin, Column::Never, login),
        fact(Field::Cors, Column::Always, cors),
        fact(Field::Hosts, Column::IfSet, hosts),
    ];
    timeouts.chain(others).collect()
}

fn fact<'a>(field: Field, column: Column, resolved: &'a Resolved<impl Describe>) -> Fact<'a> {
    Fact { name: field.name(), column, resolved: resolved.map(|value| value as &dyn Describe) }
}

/// The facts of each of `routes`, with only those that have a column in a table of them all.
pub fn columns<'a>(routes: impl Iterator<Item = &'a Route>) -> Vec<Vec<Fact<'a>>> {
    let mut rows: Vec<Vec<Fact<'_>>> = routes.map(list).collect();
    let needs_column = |fact: &&Fact<'_>| match fact.column {
        Column::IfSet | Column::Timeout(Timer::Hedge) => !fact.is_default(),
        Column::Timeout(_) | Column::Always => true,
        Column::Never => false,
    };
    let shown: BTreeSet<&str> = rows.iter().flatten().filter(needs_column).map(|fact| fact.name).collect();
    for row in &mut rows {
        row.retain(|fact| shown.contains(fact.name));
    }
    rows
}

/// A hash of all that a table's row can show of a route's policy.
pub fn row_fingerprint(route: &Route) -> u64 {
    let shown = list(route).into_iter().filter(|fact| !matches!(fact.column, Column::Never));
    let cells: Vec<_> = shown.map(|fact| (fact.resolved.value.fingerprint(), fact.source_word())).collect();
    (cells, crate::report::tags(route).collect::<Vec<_>>()).fingerprint()
}

impl Fact<'_> {
    pub fn is_default(&self) -> bool {
        self.resolved.from.source == Source::Default
    }

    pub fn is_timeout(&self) -> bool {
        matches!(self.column, Column::Timeout(_))
    }

    /// Where the value came from, what changed it, and what it overrode: one line for each.
    pub fn reasons(&self) -> Vec<String> {
        let Fact { name, resolved, .. } = self;
        let (by, (asked, from)) = (&resolved.from, resolved.asked());
        let (cause, verb) = match by.source {
            Source::Selector | Source::Operation | Source::Path | Source::Api | Source::Gateway | Source::Default => {
                (format!("from {by}"), None)
            }
            Source::Cap => (format!("clamped to the cap, {by}"), Some("asked for")),
            Source::Route => (RAISED.into(), Some("instead of")),
            Source::Mode if *name == "retries" => (format!("limited by {by}"), Some("asked for")),
            Source::Mode => (format!("switched off by {by}"), Some("asked for")),
            Source::Method if *name == "retries" => (NOT_IDEMPOTENT.into(), Some("inherits")),
            Source::Method => ("switched off, as only GET, HEAD and OPTIONS are hedged".into(), Some("asked for")),
            Source::Placeholder => (format!("because its URL is a placeholder: {by}"), None),
            Source::Urls => (format!("because the backend has several URLs: {by}"), None),
        };
        let mut lines = vec![cause];
        lines.extend(verb.map(|verb| format!("{verb} {}: {from}", asked.brief())));
        // A default that no key gives is not worth a line.
        let lost = resolved.lost().iter().filter(|(_, from)| from.position.is_some());
        lines.extend(lost.map(|(value, from)| format!("overrides {}: {from}", value.brief())));
        lines
    }

    /// Where the value came from, in one word that stands beside it.
    pub fn source_word(&self) -> &'static str {
        match self.resolved.from.source {
            Source::Cap => "clamped",
            Source::Route => "raised",
            source => source.name(),
        }
    }
}
