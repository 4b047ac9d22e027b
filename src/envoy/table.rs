//! One scope's route table, put together from routes that are already encoded.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use envoy_types::pb::envoy::config::route::v3::{self as envoy, FilterConfig, RouteConfiguration, VirtualHost};

use super::api::{EncodedApi, Entry};
use super::encoding::{Encoded, any};
use super::features::{self, Gateway};
use super::guards;
use super::matching::Form;
use super::resource::{Kind, Name, Resource, Summary};
use super::route::{self, Destination};
use super::route_list::{self, Row};
use super::scope::Lookup;
use super::virtual_hosts::{self, Ranks, Sides};
use crate::base::redactable::{self, Redactable};
use crate::model::lookup::outranks;
use crate::model::spelling::Guard;
use crate::model::{Policy, Route};
use crate::openapi::Side;

/// Fields that are added to the routes of a policy, in this table alone.
type Extras = HashMap<*const Policy, Encoded>;

/// One virtual host of a table, while the features write to it.
pub struct HostDraft {
    pub message: VirtualHost,
    /// Tried after all the others.
    pub last_route: Option<envoy::Route>,
    extras: Extras,
}

impl HostDraft {
    /// Sets the fields of `more` in each route that has `policy`.
    pub fn add_to_routes(&mut self, policy: &Policy, more: &envoy::Route) {
        let extra = self.extras.entry(policy).or_default();
        *extra = std::mem::take(extra).merge(more);
    }
}

/// An API, with its entries in one table.
type Member<'a> = (&'a EncodedApi, &'a [Entry]);

/// Gives the guards that stand before an entry.
type Guards<'a> = &'a dyn Fn(&Route, &Entry) -> Vec<Guard<'a>>;

/// What all tables of an environment share.
#[derive(Default)]
pub struct Frame {
    vhosts: Vec<Redactable>,
    dormant_filters: Vec<String>,
}

impl Frame {
    pub fn of(gateway: Gateway<'_>) -> Frame {
        let dormant =
            features::from_client().flat_map(|feature| feature.filters(gateway)).filter(|filter| filter.is_dormant);
        Frame {
            vhosts: gateway.environment.vhosts().into(),
            dormant_filters: dormant.map(|filter| filter.message.name).collect(),
        }
    }

    /// A table with no routes yet.
    fn table(&self, name: &str) -> RouteConfiguration {
        let mut table =
            RouteConfiguration { name: name.into(), ignore_port_in_host_matching: true, ..Default::default() };
        let lookup = Lookup::of(name);
        // These are then never even created. In a table that a fallback finds, it is too late for that.
        if lookup == Lookup::FIRST {
            let off = any(&FilterConfig { disabled: true, ..Default::default() });
            table.typed_per_filter_config.extend(self.dormant_filters.iter().map(|name| (name.clone(), off.clone())));
        }
        features::from_client().for_each(|feature| feature.table(lookup, &mut table));
        table
    }
}

pub fn build<'a>(name: &Name, frame: &Frame, members: &[Member<'a>], guards: Guards<'a>) -> Arc<Resource> {
    const VIRTUAL_HOSTS: u32 = 2;
    let (hosts, holds_secret): (Vec<Encoded>, _) = redactable::traced(|| {
        let own_hosts: Vec<&[Redactable]> = members.iter().map(|(api, _)| api.api.own_hosts()).collect();
        let plan = virtual_hosts::plan(&own_hosts, &frame.vhosts).into_iter();
        plan.map(|((ranks, sides), domains)| virtual_host(domains, sides, &ranks, members, guards)).collect()
    });
    let table =
        hosts.iter().fold(Encoded::of(&frame.table(name)), |table, host| table.splice(VIRTUAL_HOSTS, host.bytes()));
    let mut entries = members.iter().flat_map(|(_, entries)| *entries);
    let clusters: BTreeSet<&Name> = entries
        .clone()
        .filter_map(|entry| match &entry.destination {
            Destination::Cluster(name) => Some(name),
            Destination::Status(_) => None,
        })
        .collect();
    let summary = Summary {
        files: members.iter().map(|(api, _)| api.file().clone()).collect(),
        clusters: clusters.into_iter().cloned().collect(),
        holds_secret: holds_secret || entries.any(|entry| entry.holds_secret),
        ..Default::default()
    };
    Resource::new(Kind::Table, name.clone(), table, summary)
}

/// The entries of one side on one host, the most specific first.
fn sorted<'a>(side: Side, ranks: &Ranks, members: &[Member<'a>]) -> Vec<(&'a Route, &'a Entry)> {
    let entries = ranks.iter().flat_map(|&(member, rank)| {
        let (api, entries) = members[member];
        entries.iter().map(move |entry| (&api.api.routes[entry.route], entry, rank))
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
    entries.sort_by(|(a, first, _), (b, second, _)| {
        a.id.path.precedence(&b.id.path).then_with(|| ties(a, first).cmp(&ties(b, second)))
    });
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
fn rows<'a>(entries: &[(&'a Route, &'a Entry)], guards_of: Guards<'a>, extras: &Extras) -> Vec<Row<'a>> {
    let routes: Vec<(&Route, Form)> = entries.iter().map(|(route, entry)| (*route, entry.form)).collect();
    let mut guards = guards::place(&routes, |place| guards_of(entries[place].0, entries[place].1));
    let (mut rows, mut places) = (Vec::with_capacity(2 * entries.len()), 0..);
    let place = |&(route, entry): &(&'a Route, &Entry)| (&route.id.path, entry.form, route.id.is_for_any_method());
    for same_path in entries.chunk_by(|a, b| place(a) == place(b)) {
        let (path, form) = (&*same_path[0].0.id.path, same_path[0].1.form);
        let routes: Vec<&Route> =
            same_path.iter().map(|(route, _)| *route).filter(|route| !route.is_hidden()).collect();
        let row = |route: Encoded| Row { path, bytes: route.into_bytes().into() };
        let completed = |route: &Route, mut bytes: Cow<'a, [u8]>| {
            if let Some(extra) = extras.get(&Arc::as_ptr(&route.policy)) {
                bytes.to_mut().extend_from_slice(extra.bytes());
            }
            Row { path, bytes }
        };
        let before = features::from_client().flat_map(|feature| feature.routes_before(&routes, form));
        rows.extend(before.map(|(like, route)| completed(like, Encoded::of(&route).into_bytes().into())));
        for (&(route, entry), place) in same_path.iter().zip(&mut places) {
            rows.extend(guards.remove(&place).into_iter().flatten().map(row));
            rows.push(completed(route, Cow::Borrowed(&entry.bytes)));
        }
        let mut methods: BTreeSet<&str> = routes.iter().map(|route| &*route.id.method).collect();
        if let Some(first) = routes.first().filter(|_| methods.insert("OPTIONS")) {
            rows.push(row(route::encode_options(first, form, &methods)));
        }
    }
    rows
}

fn virtual_host<'a>(
    domains: Vec<String>,
    sides: Sides,
    ranks: &Ranks,
    members: &[Member<'a>],
    guards: Guards<'a>,
) -> Encoded {
    let (name, served) = match &sides {
        Sides::One(side) => (side.name(), std::slice::from_ref(side)),
        Sides::Both => ("both", &Side::BOTH[..]),
    };
    let message = VirtualHost { name: name.into(), domains, ..Default::default() };
    let mut draft = HostDraft { message, last_route: None, extras: Extras::new() };
    let entries: Vec<_> = served.iter().map(|&side| sorted(side, ranks, members)).collect();
    let policies: Vec<&Policy> = entries.iter().flatten().map(|(route, _)| &*route.policy).collect();
    features::from_client().for_each(|feature| feature.virtual_host(&policies, &mut draft));
    let mut all = Vec::new();
    for (entries, &side) in entries.iter().zip(served) {
        let mut rows = rows(entries, guards, &draft.extras);
        if sides == Sides::Both {
            let condition = route::encode_side_condition(side);
            rows.iter_mut().for_each(|row| row.bytes.to_mut().extend_from_slice(condition.bytes()));
        }
        all.append(&mut rows);
    }
    route_list::add_to(Encoded::of(&draft.message), &all, draft.last_route.as_ref().map(Encoded::of).as_ref())
}
