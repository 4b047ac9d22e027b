//! One scope's route table, put together from routes that are already encoded.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use envoy_types::pb::envoy::config::route::v3::{FilterConfig, RouteConfiguration, RouteList, VirtualHost};
use envoy_types::pb::envoy::r#type::matcher::v3::HttpRequestHeaderMatchInput;
use envoy_types::pb::xds::core::v3::TypedExtensionConfig;
use envoy_types::pb::xds::r#type::matcher::v3::matcher::{MatcherTree, OnMatch, on_match};

use super::api::{EncodedApi, Entry};
use super::encoding::{Encoded, any};
use super::features::{self, Gateway};
use super::resource::{Kind, Name, Resource, Summary};
use super::route::{self, Destination};
use super::scope::Lookup;
use crate::base::redactable::{self, Redactable};
use crate::model::Route;
use crate::model::path::Template;
use crate::openapi::Side;

/// A list of routes is searched in order. A longer one than this is split by path prefix.
const LONGEST_LIST: usize = 12;

/// One place in the order in which routes are tried.
struct Row<'a> {
    path: &'a Template,
    bytes: Cow<'a, [u8]>,
}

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

pub fn build(name: &Name, frame: &Frame, members: &[(&EncodedApi, &[Entry])]) -> Arc<Resource> {
    const VIRTUAL_HOSTS: u32 = 2;
    // The sandbox host exists even when empty, or its requests would fall through to production.
    let (hosts, holds_secret) =
        redactable::traced(|| Side::BOTH.map(|side| virtual_host(side, &frame.vhosts, &rows(side, members))));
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

/// The most specific first, and with an answer to `OPTIONS` for each path that declares none.
fn rows<'a>(side: Side, members: &[(&'a EncodedApi, &'a [Entry])]) -> Vec<Row<'a>> {
    let entries = members
        .iter()
        .flat_map(|(encoded, entries)| entries.iter().map(|entry| (&encoded.api.routes[entry.route], entry)));
    let mut entries: Vec<(&Route, &Entry)> = entries.filter(|(route, _)| route.id.side == side).collect();
    entries.sort_by(|(a, first), (b, second)| {
        a.id.path.precedence(&b.id.path).then((first.form, &a.id.method).cmp(&(second.form, &b.id.method)))
    });
    let mut rows = Vec::with_capacity(2 * entries.len());
    for same_path in entries.chunk_by(|(a, first), (b, second)| a.id.path == b.id.path && first.form == second.form) {
        let (path, form) = (&*same_path[0].0.id.path, same_path[0].1.form);
        let routes: Vec<&Route> = same_path.iter().map(|(route, _)| *route).collect();
        let row = |route: Encoded| Row { path, bytes: route.into_bytes().into() };
        let before = features::from_client().filter_map(|feature| feature.route_before(&routes, form));
        rows.extend(before.map(|route| row(Encoded::of(&route))));
        rows.extend(same_path.iter().map(|(_, entry)| Row { path, bytes: Cow::Borrowed(&entry.bytes) }));
        let mut methods: BTreeSet<&str> = routes.iter().map(|route| &*route.id.method).collect();
        if methods.insert("OPTIONS") {
            rows.push(row(route::encode_options(path, form, &methods)));
        }
    }
    rows
}

fn virtual_host(side: Side, vhosts: &[Redactable], rows: &[Row<'_>]) -> Encoded {
    const ROUTES: u32 = 3;
    const MATCHER: u32 = 21;
    let prefix = if side == Side::Sandbox { "sandbox." } else { "" };
    let names = vhosts.iter().map(Redactable::expose).chain(vhosts.is_empty().then_some("*"));
    let domains = names.map(|name| format!("{prefix}{name}")).collect();
    let host = Encoded::of(&VirtualHost { name: side.name().into(), domains, ..Default::default() });
    if rows.len() <= LONGEST_LIST {
        return with_routes(host, ROUTES, rows.iter());
    }
    host.splice(MATCHER, matcher_tree(rows).bytes())
}

/// Adds a list of routes as `field`. Only one with a template or `*` can match a path that climbs.
fn with_routes<'a>(mut message: Encoded, field: u32, rows: impl Iterator<Item = &'a Row<'a>> + Clone) -> Encoded {
    if rows.clone().any(|row| !row.path.is_exact()) {
        message = message.splice(field, route::ESCAPE_GUARD.bytes());
    }
    rows.fold(message, |message, row| message.splice(field, &row.bytes))
}

fn matcher_tree(rows: &[Row<'_>]) -> Encoded {
    const MATCHER_TREE: u32 = 2;
    const PREFIX_MATCH_MAP: u32 = 3;
    const MAP: u32 = 1;
    const KEY: u32 = 1;
    const VALUE: u32 = 2;
    const ROUTES: u32 = 1;
    let mut map = Encoded::default();
    for (prefix, members) in leaves(rows) {
        let list = with_routes(Encoded::default(), ROUTES, members.iter().map(|&row| &rows[row]));
        let action = TypedExtensionConfig { name: "routes".into(), typed_config: Some(list.into_any::<RouteList>()) };
        let on_match =
            Encoded::of(&OnMatch { on_match: Some(on_match::OnMatch::Action(action)), ..Default::default() });
        map =
            map.splice(MAP, Encoded::default().splice(KEY, prefix.as_bytes()).splice(VALUE, on_match.bytes()).bytes());
    }
    let input = any(&HttpRequestHeaderMatchInput { header_name: ":path".into() });
    let input = Some(TypedExtensionConfig { name: "path".into(), typed_config: Some(input) });
    let tree = Encoded::of(&MatcherTree { input, tree_type: None }).splice(PREFIX_MATCH_MAP, map.bytes());
    Encoded::default().splice(MATCHER_TREE, tree.bytes())
}

/// Path prefixes, each with the rows that a request under it could match, in order.
///
/// Envoy takes the longest prefix and never falls back to a shorter one, so a leaf repeats the rows
/// with shorter prefixes. A group gets a leaf only if it outnumbers those, which bounds the repeats.
fn leaves<'a>(rows: &[Row<'a>]) -> Vec<(&'a str, Vec<usize>)> {
    let prefixes: Vec<&str> = rows
        .iter()
        .map(|row| Some(row.path.fixed_prefix()).filter(|prefix| !prefix.is_empty()).unwrap_or("/"))
        .collect();
    let mut by_prefix: Vec<usize> = (0..rows.len()).collect();
    by_prefix.sort_by_key(|&row| prefixes[row]);
    let mut leaves = Vec::new();
    let mut pending: Vec<(&str, &[usize], Vec<usize>)> = vec![("/", &by_prefix, Vec::new())];
    while let Some((key, own, mut members)) = pending.pop() {
        let (here, deeper) = own.split_at(own.partition_point(|&row| prefixes[row].len() == key.len()));
        members.extend(here);
        let open_ended = members.iter().filter(|&&row| !rows[row].path.is_exact()).count();
        let mut kept: Vec<usize> = Vec::new();
        for group in deeper.chunk_by(|&a, &b| prefixes[a].as_bytes()[key.len()] == prefixes[b].as_bytes()[key.len()]) {
            if members.len() + deeper.len() <= LONGEST_LIST || group.len() < open_ended {
                kept.extend(group);
                continue;
            }
            let (first, last) = (prefixes[group[0]], prefixes[group[group.len() - 1]]);
            let longer = &first[..first.bytes().zip(last.bytes()).take_while(|(a, b)| a == b).count()];
            let reaches = |&row: &usize| !rows[row].path.is_exact() || longer.strip_suffix('/') == Some(prefixes[row]);
            pending.push((longer, group, members.iter().copied().filter(reaches).collect()));
        }
        members.extend(kept);
        members.sort_unstable();
        if !members.is_empty() {
            leaves.push((key, members));
        }
    }
    leaves
}
