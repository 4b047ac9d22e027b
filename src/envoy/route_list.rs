//! A virtual host's routes: one list, or a tree of path prefixes with a short list at each leaf.

use std::borrow::Cow;

use envoy_types::pb::envoy::config::route::v3::RouteList;
use envoy_types::pb::envoy::r#type::matcher::v3::HttpRequestHeaderMatchInput;
use envoy_types::pb::xds::core::v3::TypedExtensionConfig;
use envoy_types::pb::xds::r#type::matcher::v3::matcher::{MatcherTree, OnMatch, on_match};

use super::encoding::{Encoded, any};
use super::route;
use crate::model::path::Template;

/// A list of routes is searched in order. A longer one than this is split by path prefix.
const LONGEST_LIST: usize = 12;

/// One place in the order in which routes are tried.
pub struct Row<'a> {
    pub path: &'a Template,
    pub bytes: Cow<'a, [u8]>,
}

pub fn add_to(host: Encoded, rows: &[Row<'_>]) -> Encoded {
    const ROUTES: u32 = 3;
    const MATCHER: u32 = 21;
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
