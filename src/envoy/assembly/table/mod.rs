//! One scope's route table, put together from routes that are already encoded.

mod any_path;
pub mod defaults;
mod guards;
mod halves;
mod options;
mod prefix_tree;
mod route_list;
mod row;
mod rows;
mod virtual_hosts;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use envoy_types::pb::envoy::config::route::v3::{self as envoy, RouteConfiguration, VirtualHost};
use xxhash_rust::xxh3::xxh3_64;

use super::api::{EncodedApi, Entry};
use super::route;
use crate::base::redactable::{self, Redactable};
use crate::envoy::features;
use crate::envoy::proto::encoding::Encoded;
use crate::envoy::resource::{Kind, Name, Resource, Summary, version_text};
use crate::envoy::routing::matching;
use crate::envoy::routing::scope::{self, Lookup};
use crate::input::config::gateway::shared_prefixes::SharedPrefixes;
use crate::input::openapi::Side;
use crate::model::routing::path::Template;
use crate::model::routing::spelling::Guard;
use crate::model::{Policy, Route};
pub use defaults::Frame;
use virtual_hosts::{Ranks, Sides};

const VIRTUAL_HOSTS: u32 = 2;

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
type Member<'a> = (&'a EncodedApi, Vec<&'a Entry>);

/// The paths whose routes take only some of their requests in a table: those that meet any one of these conditions.
type Limits<'a> = HashMap<&'a Template, Vec<Encoded>>;

/// What one table is made of.
pub struct Contents<'a, 'g> {
    pub members: Vec<Member<'a>>,
    pub limits: Limits<'a>,
    pub limits_hold_secret: bool,
    /// Gives the guards that stand before an entry.
    pub guards: &'g dyn Fn(&Route, &Entry) -> Vec<Guard<'a>>,
}

/// The [signpost](scope) of a first segment, which leaves the `needed` filters on.
pub fn signpost(first_segment: &str, frame: &Frame, needed: u64) -> Arc<Resource> {
    let mut table = RouteConfiguration::default();
    frame.switch_off(&mut table, needed);
    // A request under a named prefix may have the same key, and ends in other tables.
    let routes = vec![route::answer_under(first_segment, 404)];
    table.virtual_hosts.push(VirtualHost {
        name: "signpost".into(),
        domains: vec!["*".into()],
        routes,
        ..Default::default()
    });
    let table = Encoded::of(&table);
    let name = scope::signpost_name(first_segment, &version_text(xxh3_64(table.bytes())));
    let table = table.merge(&RouteConfiguration { name: name.clone(), ..Default::default() });
    Resource::new(Kind::Table, name.into(), table, Summary::default())
}

/// The [label](scope) of the tables for a listener with these prefixes.
pub fn label(named: &SharedPrefixes) -> Arc<Resource> {
    let (name, holds_secret) = redactable::traced(|| scope::label_name(named));
    let table = Encoded::of(&RouteConfiguration { name: name.clone(), ..Default::default() });
    Resource::new(Kind::Table, name.into(), table, Summary { holds_secret, ..Default::default() })
}

pub fn build(name: &Name, frame: &Frame, contents: &Contents<'_, '_>) -> Arc<Resource> {
    let (members, lookup) = (&contents.members, Lookup::of(name));
    let (hosts, holds_secret): (Vec<Encoded>, _) = redactable::traced(|| {
        let own_hosts: Vec<&[Redactable]> = members.iter().map(|(api, _)| api.api.own_hosts()).collect();
        let plan = virtual_hosts::plan(&own_hosts, &frame.vhosts).into_iter();
        plan.map(|((ranks, sides), domains)| virtual_host(domains, sides, &ranks, contents)).collect()
    });
    let table = Encoded::of(&RouteConfiguration { name: name.to_string(), ..Default::default() });
    let table = hosts.iter().fold(table, |table, host| table.splice(VIRTUAL_HOSTS, host.bytes()));
    let mut entries = members.iter().flat_map(|(_, entries)| entries);
    let clusters: BTreeSet<&Name> = entries.clone().flat_map(|entry| entry.destination.clusters()).collect();
    let summary = Summary {
        files: members.iter().map(|(api, _)| api.file().clone()).collect(),
        clusters: clusters.into_iter().cloned().collect(),
        dormant_filters: if lookup == Lookup::FIRST { 0 } else { frame.needed_by(lookup, &hosts) },
        holds_secret: holds_secret || contents.limits_hold_secret || entries.any(|entry| entry.holds_secret),
        ..Default::default()
    };
    Resource::with_shared_end(Kind::Table, name.clone(), table, frame.settings(lookup), summary)
}

fn virtual_host(domains: Vec<String>, sides: Sides, ranks: &Ranks, contents: &Contents<'_, '_>) -> Encoded {
    let (name, served) = match &sides {
        Sides::One(side) => (side.name(), std::slice::from_ref(side)),
        Sides::Both => ("both", &Side::BOTH[..]),
    };
    let message = VirtualHost { name: name.into(), domains, ..Default::default() };
    let mut draft = HostDraft { message, last_route: None, extras: Extras::new() };
    let entries: Vec<_> = served.iter().map(|&side| rows::sorted(side, ranks, &contents.members)).collect();
    let policies: Vec<&Policy> = entries.iter().flatten().map(|(route, _)| &*route.policy).collect();
    features::from_client().for_each(|feature| feature.virtual_host(&policies, &mut draft));
    let mut all = Vec::new();
    for (entries, &side) in entries.iter().zip(served) {
        let rows = rows::of(entries, contents, &draft.extras);
        match (sides == Sides::Both).then(|| route::encode_conditions(vec![matching::on_side(side)])) {
            Some(condition) => all.extend(rows.into_iter().map(|row| row.with(&condition))),
            None => all.extend(rows),
        }
    }
    route_list::add_to(Encoded::of(&draft.message), &all, draft.last_route.as_ref().map(Encoded::of).as_ref())
}
