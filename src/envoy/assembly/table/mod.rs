//! Builds one scope's route table from routes that are already encoded.
//!
//! [`virtual_hosts`] groups the table's APIs by host. For each virtual host, [`rows`] puts the routes in order and adds
//! [`guards`], preflights and answers to `OPTIONS`. Each of these is a [`Row`]. [`route_list`] then writes the
//! rows as a list or, if there are many, as a tree of matchers. Start reading at [`build`].

mod defaults;
mod guards;
mod halves;
mod options;
mod prefix_tree;
mod route_list;
mod rows;
mod virtual_hosts;

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::api::{EncodedApi, Entry};
use super::route;
use crate::base::Redactable;
use crate::envoy::draft::replies::answer_under;
use crate::envoy::pb::route::{RouteConfiguration, VirtualHost};
use crate::envoy::redactor::{Audience, Redactor};
use crate::envoy::routing::matching::{self, Form};
use crate::envoy::routing::scope::{self, Lookup};
use crate::envoy::{Kind, Name, Resource, Summary, draft::HostDraft, features, proto::Encoded, version_text};
use crate::input::config::SharedPrefixes;
use crate::input::openapi::Side;
use crate::model::{ANY_METHOD, Guard, Policy, Route, Template};
pub use defaults::RouteConfigDefaults;
use defaults::UsedFilters;
use virtual_hosts::{HostPlan, Sides};

/// The field's number in `RouteConfiguration`.
const VIRTUAL_HOSTS: u32 = 2;

/// An API, with its entries in one table.
type Member<'a> = (&'a EncodedApi, Vec<&'a Entry>);

/// For some paths, the conditions of which a request must meet one to take the path's routes in this table.
type Limits<'a> = HashMap<&'a Template, Vec<Encoded>>;

pub struct Contents<'a, 'g> {
    pub members: Vec<Member<'a>>,
    pub limits: Limits<'a>,
    pub redactor: &'g Redactor,
    /// Gives the guards that stand before an entry.
    pub guards: &'g dyn Fn(&Route, &Entry) -> Vec<Guard<'a>>,
}

const OPTIONS: &str = "OPTIONS";

/// One encoded route of a virtual host, with the method and the paths that it is sorted by.
#[derive(Clone)]
struct Row<'a> {
    method: &'a str,
    path: &'a Template,
    /// The other paths of a guard.
    more_paths: Vec<&'a Template>,
    /// Set for the answer to an undeclared `OPTIONS`, whose bytes have no match yet.
    answers_options: Option<Form>,
    bytes: Cow<'a, [u8]>,
    /// The segments of `path`, once halving has asked for them.
    segments: OnceCell<Vec<Option<&'a str>>>,
}

impl<'a> Row<'a> {
    fn new(method: &'a str, path: &'a Template, bytes: Cow<'a, [u8]>) -> Row<'a> {
        Row { method, path, more_paths: Vec::new(), answers_options: None, bytes, segments: OnceCell::new() }
    }

    fn paths(&self) -> impl Iterator<Item = &'a Template> {
        [self.path].into_iter().chain(self.more_paths.iter().copied())
    }

    fn takes_options(&self) -> bool {
        [OPTIONS, ANY_METHOD].contains(&self.method)
    }

    /// Adds the row to `rows`, or a copy for each of its [limits](Limits) if it has any.
    fn push_to(self, rows: &mut Vec<Row<'a>>, limits: Option<&Vec<Encoded>>) {
        match limits {
            Some(limits) => rows.extend(limits.iter().map(|limit| self.clone().with(limit))),
            None => rows.push(self),
        }
    }

    /// Appends the fields of `more` to the route.
    fn with(mut self, more: &Encoded) -> Row<'a> {
        self.bytes.to_mut().extend_from_slice(more.bytes());
        self
    }
}

fn named_table(name: &str) -> RouteConfiguration {
    RouteConfiguration { name: name.into(), ..Default::default() }
}

/// The [signpost](scope) of a first segment, which leaves the `needed` filters on.
pub fn signpost(first_segment: &str, defaults: &RouteConfigDefaults, needed: u64) -> Arc<Resource> {
    let mut table = RouteConfiguration::default();
    defaults.switch_off(&mut table, needed);
    // A request under a named prefix may have the same key, and ends in other tables.
    let (routes, domains) = (vec![answer_under(first_segment, 404)], vec!["*".into()]);
    table.virtual_hosts.push(VirtualHost { name: "signpost".into(), domains, routes, ..Default::default() });
    let table = Encoded::new(&table);
    let name = scope::signpost_name(first_segment, &version_text(xxh3_64(table.bytes())));
    Resource::new(Kind::Table, name.as_str().into(), table.merge(&named_table(&name)), Summary::default())
}

/// The [label](scope) of the tables for a listener with these prefixes.
pub fn label(named: &SharedPrefixes, audience: Audience) -> Arc<Resource> {
    let redactor = Redactor::new(audience);
    let name = scope::label_name(named, &redactor);
    let holds_secret = redactor.has_seen_secret();
    let table = Encoded::new(&named_table(&name));
    Resource::new(Kind::Table, name.into(), table, Summary { holds_secret, ..Default::default() })
}

pub fn build(name: &Name, defaults: &RouteConfigDefaults, contents: &Contents<'_, '_>) -> Arc<Resource> {
    let (members, lookup) = (&contents.members, Lookup::for_scope(name));
    let own_hosts: Vec<&[Redactable]> = members.iter().map(|(api, _)| api.api.own_hosts()).collect();
    let mut table = Encoded::new(&named_table(name));
    let mut used = UsedFilters::default();
    for plan in virtual_hosts::plan(&own_hosts, &defaults.vhosts, contents.redactor) {
        table = table.splice(VIRTUAL_HOSTS, virtual_host(plan, contents, &mut used).bytes());
    }
    let mut entries = members.iter().flat_map(|(_, entries)| entries);
    let clusters: BTreeSet<&Name> = entries.clone().flat_map(|entry| entry.destination.clusters()).collect();
    let summary = Summary {
        files: members.iter().map(|(api, _)| api.file().clone()).collect(),
        clusters: clusters.into_iter().cloned().collect(),
        dormant_filters: if lookup == Lookup::FIRST { 0 } else { defaults.needed_by(lookup, &used) },
        holds_secret: contents.redactor.has_seen_secret() || entries.any(|entry| entry.holds_secret),
        ..Default::default()
    };
    Resource::with_shared_end(Kind::Table, name.clone(), table, defaults.fields[&lookup].clone(), summary)
}

fn virtual_host(plan: HostPlan, contents: &Contents<'_, '_>, used: &mut UsedFilters) -> Encoded {
    let ((ranks, sides), domains) = plan;
    let (name, served) = match &sides {
        Sides::One(side) => (side.name(), std::slice::from_ref(side)),
        Sides::Both => ("both", &Side::BOTH[..]),
    };
    let message = VirtualHost { name: name.into(), domains, ..Default::default() };
    let mut draft =
        HostDraft { redactor: contents.redactor, message, last_route: None, route_additions: HashMap::new() };
    let entries: Vec<_> = served.iter().map(|&side| rows::sorted(side, &ranks, &contents.members)).collect();
    let policies: Vec<&Policy> = entries.iter().flatten().map(|(route, _)| &*route.policy).collect();
    features::from_client().for_each(|feature| feature.virtual_host(&policies, &mut draft));
    for route in draft.route_additions.values().chain(&draft.last_route) {
        used.add(route.typed_per_filter_config.keys());
    }
    used.add(draft.message.typed_per_filter_config.keys());
    let additions = draft.route_additions.iter().map(|(&policy, route)| (policy, Encoded::new(route))).collect();
    let mut all = Vec::new();
    for (entries, &side) in entries.iter().zip(served) {
        let rows = rows::build(entries, contents, &additions, used);
        if sides == Sides::Both {
            let on_side = route::encode_conditions(vec![matching::on_side(side)]);
            all.extend(rows.into_iter().map(|row| row.with(&on_side)));
        } else {
            all.extend(rows);
        }
    }
    route_list::add_to(Encoded::new(&draft.message), &all, draft.last_route.as_ref().map(Encoded::new).as_ref())
}
