//! The facts of a route: each value of its policy, under the name that users know it by.
//!
//! `explain`, `routes`, `diff`, the reload log and the status page all print this one list.

use std::collections::BTreeSet;

use super::describe::Describe;
use crate::input::config::route::timeouts::Timer;
use crate::model::policy::precedence::{Resolved, Source};
use crate::model::{Policy, Route};

pub struct Fact<'a> {
    pub name: &'static str,
    pub column: Column,
    pub resolved: Resolved<&'a dyn Describe>,
}

/// Whether a fact has a column in a table of routes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Column {
    /// Among the timeouts: always, but for `hedge`, which is as [`Column::IfSet`].
    Timeout(Timer),
    Always,
    /// If some route in the table has more than the default.
    IfSet,
    /// Never, as the table shows it in another way, or it is mostly the same for all routes.
    Never,
}

/// The same names in the same order for every route.
pub fn of(route: &Route) -> Vec<Fact<'_>> {
    // With no `..`, so that a new field must be listed.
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
    let timeouts = timeouts.iter().map(|(timer, timeout)| fact(timer.key(), Column::Timeout(timer), timeout));
    let others = [
        fact("urls", Column::Never, backend),
        fact("basePath", Column::Never, base_path),
        fact("protocol", Column::IfSet, protocol),
        fact("mode", Column::Never, mode),
        fact("response", Column::IfSet, reply),
        fact("retries", Column::Always, retries),
        fact("circuitBreakers", Column::IfSet, circuit_breakers),
        fact("health", Column::IfSet, health),
        fact("headers", Column::IfSet, headers),
        fact("preserveHost", Column::IfSet, preserve_host),
        fact("rewriteLocation", Column::Never, rewrite_location),
        fact("encodedSlashes", Column::IfSet, encoded_slashes),
        fact("expose", Column::Never, expose),
        fact("access", Column::Always, access),
        fact("rateLimit", Column::IfSet, rate_limit),
        fact("apiRateLimit", Column::IfSet, api_rate_limit),
        fact("backendLogin", Column::Never, login),
        fact("cors", Column::Always, cors),
        fact("hosts", Column::IfSet, hosts),
    ];
    timeouts.chain(others).collect()
}

fn fact<'a>(name: &'static str, column: Column, resolved: &'a Resolved<impl Describe>) -> Fact<'a> {
    Fact { name, column, resolved: resolved.map(|value| value as &dyn Describe) }
}

/// The facts of each of `routes`, with only those that have a column in a table of them all.
pub fn columns<'a>(routes: impl Iterator<Item = &'a Route>) -> Vec<Vec<Fact<'a>>> {
    let mut rows: Vec<Vec<Fact<'_>>> = routes.map(of).collect();
    let needs_column = |fact: &&Fact<'_>| match fact.column {
        Column::IfSet | Column::Timeout(Timer::Hedge) => !fact.is_default(),
        Column::Timeout(_) | Column::Always => true,
        Column::Never => false,
    };
    let shown: BTreeSet<&str> = rows.iter().flatten().filter(needs_column).map(|fact| fact.name).collect();
    rows.iter_mut().for_each(|row| row.retain(|fact| shown.contains(fact.name)));
    rows
}

impl Fact<'_> {
    pub fn is_default(&self) -> bool {
        self.resolved.from.source == Source::Default
    }

    pub fn is_timeout(&self) -> bool {
        matches!(self.column, Column::Timeout(_))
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
