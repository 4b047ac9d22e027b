//! The order in which a virtual host's routes are tried, with the guards, preflights and answers among them.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::row::{OPTIONS, Row};
use super::virtual_hosts::Ranks;
use super::{Contents, Extras, Member, guards};
use crate::envoy::assembly::api::Entry;
use crate::envoy::assembly::route;
use crate::envoy::features;
use crate::envoy::proto::encoding::Encoded;
use crate::envoy::routing::matching::Form;
use crate::input::openapi::Side;
use crate::model::Route;
use crate::model::routing::lookup::outranks;

/// The entries of one side on one host, the most specific first.
pub fn sorted<'a>(side: Side, ranks: &Ranks, members: &[Member<'a>]) -> Vec<(&'a Route, &'a Entry)> {
    let entries = ranks.iter().flat_map(|&(member, rank)| {
        let (api, entries) = &members[member];
        entries.iter().map(move |&entry| (api.route(entry), entry, rank))
    });
    let (mut entries, others): (Vec<_>, Vec<_>) = entries.partition(|(route, ..)| route.id.side == side);
    // A sandbox token comes to the production host, even for an operation that has only a sandbox.
    let mut visitors = others
        .into_iter()
        .filter(|(route, ..)| side == Side::Production && route.takes_side_from_credential())
        .peekable();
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
    let rivals = entries.chunk_by(|(a, ..), (b, ..)| has_ranks && a.id.path.precedence(&b.id.path).is_eq());
    let winners = rivals.flat_map(|rivals| {
        rivals
            .iter()
            .filter(|&&(route, _, rank)| !rivals.iter().any(|&(other, _, its)| outranks((other, its), (route, rank))))
    });
    winners.map(|&(route, entry, _)| (route, entry)).collect()
}

/// Each entry after its guards, and an answer to `OPTIONS` for each path that declares none.
pub fn of<'a>(entries: &[(&'a Route, &'a Entry)], contents: &Contents<'a, '_>, extras: &Extras) -> Vec<Row<'a>> {
    let routes: Vec<(&Route, Form)> = entries.iter().map(|(route, entry)| (*route, entry.form)).collect();
    let mut guards =
        guards::place(&routes, |place| (contents.guards)(entries[place].0, entries[place].1), &contents.limits);
    let (mut rows, mut places) = (Vec::with_capacity(2 * entries.len()), 0..);
    let mut answers: HashMap<_, Vec<u8>> = HashMap::new();
    let place = |&(route, entry): &(&'a Route, &Entry)| (&route.id.path, entry.form, route.id.is_for_any_method());
    for same_path in entries.chunk_by(|a, b| place(a) == place(b)) {
        let (path, form) = (&*same_path[0].0.id.path, same_path[0].1.form);
        let routes: Vec<&Route> =
            same_path.iter().map(|(route, _)| *route).filter(|route| !route.is_hidden()).collect();
        let limits = contents.limits.get(path);
        let add = |rows: &mut Vec<Row<'a>>, row: Row<'a>| rows.extend(row.within(limits));
        let completed = |route: &Route, row: Row<'a>| match extras.get(&Arc::as_ptr(&route.policy)) {
            Some(extra) => row.with(extra),
            None => row,
        };
        for (like, preflight) in features::from_client().flat_map(|feature| feature.routes_before(&routes, form)) {
            add(&mut rows, completed(like, Row::new(OPTIONS, path, Encoded::of(&preflight).into_bytes().into())));
        }
        for (&(route, entry), place) in same_path.iter().zip(&mut places) {
            rows.extend(guards.remove(&place).into_iter().flatten());
            add(&mut rows, completed(route, Row::new(&route.id.method, path, Cow::Borrowed(&entry.bytes))));
        }
        let mut methods: BTreeSet<&str> = routes.iter().map(|route| &*route.id.method).collect();
        if let Some(first) = routes.first().filter(|_| methods.insert(OPTIONS)) {
            let answer = answers
                .entry((Arc::as_ptr(&first.policy), methods))
                .or_insert_with_key(|(_, methods)| route::encode_options(first, methods).into_bytes());
            add(&mut rows, Row { answers_options: Some(form), ..Row::new(OPTIONS, path, answer.clone().into()) });
        }
    }
    rows
}
