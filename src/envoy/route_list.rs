//! A virtual host's routes: one list, or a tree of path prefixes with a short list at each leaf.

use std::borrow::Cow;
use std::sync::LazyLock;

use envoy_types::pb::envoy::config::route::v3::RouteList;
use envoy_types::pb::xds::r#type::matcher::v3::matcher::{MatcherTree, OnMatch};

use super::encoding::Encoded;
use super::matcher::{self, MatchPattern, MatchType, Predicate, PredicateList};
use super::{route, scope};
use crate::model::path::Template;
use crate::model::spelling;

/// A list of routes is searched in order. A longer one than this is split by path prefix.
const LONGEST_LIST: usize = 12;

/// One place in the order in which routes are tried.
pub struct Row<'a> {
    pub path: &'a Template,
    pub bytes: Cow<'a, [u8]>,
}

/// `last` ends every list.
pub fn add_to(host: Encoded, rows: &[Row<'_>], last: Option<&Encoded>) -> Encoded {
    const ROUTES: u32 = 3;
    const MATCHER: u32 = 21;
    // Only a route with a template or `*` can match a path that climbs.
    let may_climb = rows.iter().any(|row| !row.path.is_exact());
    if rows.len() <= LONGEST_LIST {
        let guard = may_climb.then(|| route::ESCAPE_GUARD.bytes());
        return guard
            .into_iter()
            .chain(rows.iter().map(|row| &*row.bytes))
            .chain(last.map(Encoded::bytes))
            .fold(host, |host, route| host.splice(ROUTES, route));
    }
    let tree = matcher_tree(rows, last);
    host.splice(MATCHER, if may_climb { unless_climbing(&tree) } else { tree }.bytes())
}

fn on_match<'a>(routes: impl Iterator<Item = &'a [u8]>) -> OnMatch {
    const ROUTES: u32 = 1;
    let list = routes.fold(Encoded::default(), |list, route| list.splice(ROUTES, route));
    matcher::action("routes", list.into_any::<RouteList>())
}

/// Puts one guard before the whole tree, as an expression in each leaf would take a tenth of Envoy's memory.
fn unless_climbing(tree: &Encoded) -> Encoded {
    const ON_NO_MATCH: u32 = 3;
    const MATCHER: u32 = 1;
    static GUARD: LazyLock<Encoded> = LazyLock::new(|| {
        let climbs = matcher::regex(format!("{}{}", scope::KEY_PATTERN, spelling::CLIMBING));
        let patterns = [MatchPattern::Contains(spelling::DOTS.into()), climbs];
        let predicate = patterns.map(|pattern| matcher::header(scope::HEADER, pattern)).into();
        let both = Predicate { match_type: Some(MatchType::AndMatcher(PredicateList { predicate })) };
        Encoded::of(&matcher::single(both, on_match([route::NOT_FOUND.bytes()].into_iter())))
    });
    GUARD.clone().splice(ON_NO_MATCH, Encoded::default().splice(MATCHER, tree.bytes()).bytes())
}

fn matcher_tree(rows: &[Row<'_>], last: Option<&Encoded>) -> Encoded {
    const MATCHER_TREE: u32 = 2;
    const PREFIX_MATCH_MAP: u32 = 3;
    const MAP: u32 = 1;
    const KEY: u32 = 1;
    const VALUE: u32 = 2;
    let mut map = Encoded::default();
    for (prefix, members) in leaves(rows) {
        let on_match =
            Encoded::of(&on_match(members.iter().map(|&row| &*rows[row].bytes).chain(last.map(Encoded::bytes))));
        map =
            map.splice(MAP, Encoded::default().splice(KEY, prefix.as_bytes()).splice(VALUE, on_match.bytes()).bytes());
    }
    let input = Some(matcher::header_input(":path"));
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
