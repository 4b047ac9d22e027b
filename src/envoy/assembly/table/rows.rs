//! The order in which a virtual host's routes are tried, with the guards, preflights and answers among them.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::defaults::UsedFilters;
use super::virtual_hosts::Ranks;
use super::{Contents, Member, OPTIONS, Row, guards};
use crate::envoy::assembly::api::Entry;
use crate::envoy::assembly::route::{self, EncodedRoute};
use crate::envoy::{features, proto::Encoded};
use crate::input::openapi::Side;
use crate::model::routing::lookup::outranks;
use crate::model::{Policy, Route};

/// The entries of one side on one host, the most specific first.
pub fn sorted<'a>(side: Side, ranks: &Ranks, members: &[Member<'a>]) -> Vec<(&'a Route, &'a Entry)> {
    let entries = ranks.iter().flat_map(|&(member, rank)| {
        let (api, entries) = &members[member];
        entries.iter().map(move |&entry| (api.route(entry), entry, rank))
    });
    let (mut entries, others): (Vec<_>, Vec<_>) = entries.partition(|(route, ..)| route.id.side == side);
    // A sandbox token comes to the production host, even for an operation that has only a sandbox.
    let is_visitor = |route: &Route| side == Side::Production && route.takes_side_from_credential();
    let mut visitors = others.into_iter().filter(|(route, ..)| is_visitor(route)).peekable();
    if visitors.peek().is_some() {
        let taken: HashSet<_> =
            entries.iter().map(|(route, _, rank)| (&route.id.method, &route.id.path, *rank)).collect();
        entries.extend(visitors.filter(|(route, _, rank)| !taken.contains(&(&route.id.method, &route.id.path, *rank))));
    }
    let ties = |route: &'a Route, entry: &Entry| {
        (route.id.is_for_any_method(), entry.form, route.is_hidden(), &route.id.method)
    };
    entries.sort_by_cached_key(|&(route, entry, _)| (route.id.path.precedence_key(), ties(route, entry)));
    let has_ranks = ranks.iter().any(|&(_, rank)| rank > 0);
    let mut winners = Vec::with_capacity(entries.len());
    for rivals in entries.chunk_by(|(a, ..), (b, ..)| has_ranks && a.id.path.precedence(&b.id.path).is_eq()) {
        for &(route, entry, rank) in rivals {
            if !rivals.iter().any(|&(other, _, other_rank)| outranks((other, other_rank), (route, rank))) {
                winners.push((route, entry));
            }
        }
    }
    winners
}

/// Lists each entry after its guards, and adds an answer to `OPTIONS` for each path that declares none. `additions` are
/// the virtual host's fields for the routes of each policy.
pub fn build<'a>(
    entries: &[(&'a Route, &'a Entry)],
    contents: &Contents<'a, '_>,
    additions: &HashMap<*const Policy, Encoded>,
    used: &mut UsedFilters,
) -> Vec<Row<'a>> {
    let (redactor, mut guards) = (contents.redactor, guards::place(entries, contents));
    let (mut rows, mut places) = (Vec::with_capacity(2 * entries.len()), 0..);
    let mut answers: HashMap<_, EncodedRoute> = HashMap::new();
    let place = |&(route, entry): &(&'a Route, &Entry)| (&route.id.path, entry.form, route.id.is_for_any_method());
    for same_path in entries.chunk_by(|a, b| place(a) == place(b)) {
        let (path, form) = (&*same_path[0].0.id.path, same_path[0].1.form);
        let routes: Vec<_> = same_path.iter().map(|(route, _)| *route).filter(|route| !route.is_hidden()).collect();
        let limits = contents.limits.get(path);

        let completed = |route: &Route, row: Row<'a>| match additions.get(&Arc::as_ptr(&route.policy)) {
            Some(addition) => row.with(addition),
            None => row,
        };
        for feature in features::from_client() {
            for (like, message) in feature.routes_before(&routes, form, redactor) {
                let EncodedRoute { bytes, filters } = EncodedRoute::new(message);
                used.add(&*filters);
                completed(like, Row::new(OPTIONS, path, bytes.into_vec().into())).push_to(&mut rows, limits);
            }
        }
        for (&(route, entry), place) in same_path.iter().zip(&mut places) {
            rows.extend(guards.remove(&place).into_iter().flatten());
            used.add(&*entry.encoded.filters);
            let row = Row::new(&route.id.method, path, Cow::Borrowed(&entry.encoded.bytes));
            completed(route, row).push_to(&mut rows, limits);
        }
        let mut methods: BTreeSet<&str> = routes.iter().map(|route| &*route.id.method).collect();
        if let Some(first) = routes.first()
            && methods.insert(OPTIONS)
        {
            let key = (Arc::as_ptr(&first.policy), methods);
            let answer =
                answers.entry(key).or_insert_with_key(|(_, methods)| route::encode_options(first, methods, redactor));
            used.add(&*answer.filters);
            let row = Row { answers_options: Some(form), ..Row::new(OPTIONS, path, answer.bytes.to_vec().into()) };
            row.push_to(&mut rows, limits);
        }
    }
    rows
}
