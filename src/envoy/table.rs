//! One scope's route table, put together from routes that are already encoded.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use envoy_types::pb::envoy::config::route::v3::{RouteConfiguration, RouteList, VirtualHost};
use envoy_types::pb::envoy::r#type::matcher::v3::HttpRequestHeaderMatchInput;
use envoy_types::pb::xds::core::v3::TypedExtensionConfig;
use envoy_types::pb::xds::r#type::matcher::v3::matcher::{OnMatch, on_match};
use prost::Message;

use super::api::{EncodedApi, Entry};
use super::matching::Form;
use super::proto::{Wire, any};
use super::resource::{Kind, Name, Resource, Summary};
use super::scope::{self, Lookup};
use super::{filters, route};
use crate::model::path::Template;
use crate::model::{Api, Route};
use crate::openapi::Side;

/// A list of routes is searched in order. A longer one than this is split by path prefix.
const LONGEST_LIST: usize = 12;

/// One place in the order in which routes are tried.
struct Row<'a> {
    path: &'a Template,
    bytes: Cow<'a, [u8]>,
}

pub fn build(name: &Name, vhosts: &[String], members: &[(&EncodedApi, &[Entry])]) -> Arc<Resource> {
    const VIRTUAL_HOSTS: u32 = 2;
    const TYPED_PER_FILTER_CONFIG: u32 = 16;
    let mut table = Wire::of(&RouteConfiguration {
        name: name.to_string(),
        request_headers_to_remove: vec![scope::HEADER.into()],
        ignore_port_in_host_matching: true,
        ..Default::default()
    });
    for (filter, off) in filters::off_in_table(Lookup::of(name)) {
        table = table.entry(TYPED_PER_FILTER_CONFIG, &filter, &off.encode_to_vec());
    }
    // The sandbox host exists even when empty, or its requests would fall through to production.
    for side in Side::BOTH {
        table = table.field(VIRTUAL_HOSTS, &virtual_host(side, vhosts, &rows(side, members)).0);
    }
    let entries = members.iter().flat_map(|(_, entries)| *entries);
    let clusters: BTreeSet<&Name> = entries.filter_map(|entry| entry.cluster.as_ref()).collect();
    let summary = Summary {
        files: members.iter().map(|(api, _)| api.file().clone()).collect(),
        clusters: clusters.into_iter().cloned().collect(),
        ..Default::default()
    };
    Resource::new(Kind::Table, name.clone(), table, summary)
}

/// The most specific first, and with an answer to `OPTIONS` for each path that declares none.
fn rows<'a>(side: Side, members: &[(&'a EncodedApi, &'a [Entry])]) -> Vec<Row<'a>> {
    let entries = members.iter().flat_map(|(encoded, entries)| {
        entries.iter().map(|entry| (&*encoded.api, &encoded.api.routes[entry.route], entry))
    });
    let mut entries: Vec<(&Api, &Route, &Entry)> = entries.filter(|(_, route, _)| route.side == side).collect();
    entries.sort_by(|(_, a, first), (_, b, second)| {
        a.path.precedence(&b.path).then((first.form, &a.method).cmp(&(second.form, &b.method)))
    });
    let mut rows = Vec::with_capacity(2 * entries.len());
    for same_path in entries.chunk_by(|(_, a, first), (_, b, second)| a.path == b.path && first.form == second.form) {
        let (path, form): (&Template, Form) = (&same_path[0].1.path, same_path[0].2.form);
        let mut methods: BTreeSet<&str> = same_path.iter().map(|(_, route, _)| &*route.method).collect();
        // A browser's preflight carries no credentials, so it is answered even where `OPTIONS` is refused.
        if let Some(cors) = same_path.iter().find_map(|(api, ..)| api.cors()) {
            rows.push(Row { path, bytes: route::encode_preflight(path, form, cors).into() });
        }
        rows.extend(same_path.iter().map(|(.., entry)| Row { path, bytes: Cow::Borrowed(&entry.bytes) }));
        if methods.insert("OPTIONS") {
            rows.push(Row { path, bytes: route::encode_options(path, form, &methods).into() });
        }
    }
    rows
}

fn virtual_host(side: Side, vhosts: &[String], rows: &[Row<'_>]) -> Wire {
    const ROUTES: u32 = 3;
    const MATCHER: u32 = 21;
    let prefix = if side == Side::Sandbox { "sandbox." } else { "" };
    let names = vhosts.iter().map(String::as_str).chain(vhosts.is_empty().then_some("*"));
    let domains = names.map(|name| format!("{prefix}{name}")).collect();
    let host = Wire::of(&VirtualHost { name: side.name().into(), domains, ..Default::default() });
    if rows.len() <= LONGEST_LIST {
        return with_routes(host, ROUTES, rows.iter());
    }
    host.field(MATCHER, &matcher_tree(rows).0)
}

/// Adds a list of routes as `field`. Only one with a template or `*` can match a path that climbs.
fn with_routes<'a>(mut message: Wire, field: u32, rows: impl Iterator<Item = &'a Row<'a>> + Clone) -> Wire {
    if rows.clone().any(|row| !row.path.is_exact()) {
        message = message.field(field, &route::encode_escape_guard());
    }
    rows.fold(message, |message, row| message.field(field, &row.bytes))
}

fn matcher_tree(rows: &[Row<'_>]) -> Wire {
    const MATCHER_TREE: u32 = 2;
    const PREFIX_MATCH_MAP: u32 = 3;
    let mut map = Wire::default();
    for (prefix, members) in leaves(rows) {
        let list = with_routes(Wire::default(), 1, members.iter().map(|&row| &rows[row]));
        let action = TypedExtensionConfig { name: "routes".into(), typed_config: Some(list.into_any::<RouteList>()) };
        let on_match = OnMatch { on_match: Some(on_match::OnMatch::Action(action)), ..Default::default() };
        map = map.entry(1, prefix, &on_match.encode_to_vec());
    }
    let input = any(&HttpRequestHeaderMatchInput { header_name: ":path".into() });
    let input = TypedExtensionConfig { name: "path".into(), typed_config: Some(input) };
    let tree = Wire::default().field(1, &input.encode_to_vec()).field(PREFIX_MATCH_MAP, &map.0);
    Wire::default().field(MATCHER_TREE, &tree.0)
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
