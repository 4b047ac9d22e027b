//! A virtual host's routes: one list, or a tree of tests with a short list at each leaf.

use std::sync::LazyLock;

use super::{OPTIONS, Row, halves, options, prefix_tree};
use crate::envoy::draft::replies::answer_under;
use crate::envoy::pb::route::{Route, RouteList};
use crate::envoy::pb::xds_matchers::matcher::{MatcherTree, OnMatch};
use crate::envoy::proto::Encoded;
use crate::envoy::proto::matcher::{self, FieldMatcher, MatchPattern, MatchType, Predicate, PredicateList};
use crate::envoy::routing::{matching, scope};
use crate::model::routing::spelling;

/// Envoy searches a list in order. A list with more routes than this is split by path prefix.
const LONGEST_LIST: usize = 5;
/// A longer list than this is halved. The test costs a request as much as four routes do, and is slow to compile.
const LONGEST_UNHALVED: usize = 16;
/// A table with more routes than this has leaves of [`LONGEST_UNHALVED`] routes, as more leaves would slow each edit.
const LARGE_TABLE: usize = 1000;
/// This many answers to `OPTIONS` count as one route, as they are merged.
const ANSWERS_PER_ROUTE: usize = 8;
/// Keeps within the 100 nested messages that Protobuf reads.
const MOST_HALVINGS: usize = 16;

/// Adds the rows to an encoded virtual host. The route `last` ends every list.
pub fn add_to(host: Encoded, rows: &[Row<'_>], last: Option<&Encoded>) -> Encoded {
    const ROUTES: u32 = 3;
    const MATCHER: u32 = 21;
    let all: Vec<&Row<'_>> = rows.iter().collect();
    // Only a route with a template or `*` can match a path with `..` in it.
    let allows_traversal = rows.iter().any(|row| !row.path.is_exact());
    if length(&all) <= LONGEST_LIST {
        static GUARD: LazyLock<Encoded> =
            LazyLock::new(|| Encoded::new(&Route { r#match: Some(matching::traversal()), ..answer_under("/", 404) }));
        let (guard, routes) = (allows_traversal.then(|| GUARD.bytes()), options::merged(&all));
        let routes = guard.into_iter().chain(routes.iter().map(|route| &**route)).chain(last.map(Encoded::bytes));
        return routes.fold(host, |host, route| host.splice(ROUTES, route));
    }
    let for_options = rows.iter().filter(|row| row.takes_options()).collect();
    let for_others: Vec<_> = rows.iter().filter(|row| row.method != OPTIONS).collect();
    let mut rules = Encoded::default();
    if allows_traversal {
        // One guard before the whole tree, as an expression in each leaf would take a tenth of Envoy's memory.
        static NOT_FOUND: LazyLock<Encoded> =
            LazyLock::new(|| list([Encoded::new(&answer_under("/", 404)).bytes()].into_iter()));
        rules = with_rule(rules, is_traversal(), &NOT_FOUND);
    }
    let is_options = matcher::header(":method", MatchPattern::Exact("OPTIONS".into()));
    rules = with_rule(rules, is_options, &halved(for_options, last, 0));
    host.splice(MATCHER, or_else(rules, &nested(&by_prefix(&for_others, last))).bytes())
}

/// About how many routes the rows make.
fn length(rows: &[&Row<'_>]) -> usize {
    let answers = rows.iter().filter(|row| row.answers_options.is_some()).count();
    rows.len() - answers + answers / ANSWERS_PER_ROUTE
}

fn is_traversal() -> Predicate {
    let expression = matcher::regex(format!("{}{}", scope::KEY_PATTERN, spelling::TRAVERSAL));
    let patterns = [MatchPattern::Contains(spelling::DOTS.into()), expression];
    let predicate = patterns.map(|pattern| matcher::header(scope::HEADER, pattern)).into();
    Predicate { match_type: Some(MatchType::AndMatcher(PredicateList { predicate })) }
}

/// Adds a rule to an encoded `MatcherList`.
fn with_rule(rules: Encoded, predicate: Predicate, on_match: &Encoded) -> Encoded {
    const MATCHERS: u32 = 1;
    const ON_MATCH: u32 = 2;
    let rule = Encoded::new(&FieldMatcher { predicate: Some(predicate), on_match: None });
    rules.splice(MATCHERS, rule.splice(ON_MATCH, on_match.bytes()).bytes())
}

/// The `Matcher` that tries these rules, and then `on_no_match`.
fn or_else(rules: Encoded, on_no_match: &Encoded) -> Encoded {
    const MATCHER_LIST: u32 = 1;
    const ON_NO_MATCH: u32 = 3;
    Encoded::default().splice(MATCHER_LIST, rules.bytes()).splice(ON_NO_MATCH, on_no_match.bytes())
}

/// The `OnMatch` that tries these routes.
fn list<'a>(routes: impl Iterator<Item = &'a [u8]>) -> Encoded {
    const ROUTES: u32 = 1;
    let list = routes.fold(Encoded::default(), |list, route| list.splice(ROUTES, route));
    Encoded::new::<OnMatch>(&matcher::action("routes", list.into_any::<RouteList>()))
}

/// The `OnMatch` that goes on to this `Matcher`.
fn nested(matcher: &Encoded) -> Encoded {
    const MATCHER: u32 = 1;
    Encoded::default().splice(MATCHER, matcher.bytes())
}

/// Returns an `OnMatch` that halves the rows until each list is short.
fn halved(mut rows: Vec<&Row<'_>>, last: Option<&Encoded>, earlier_halvings: usize) -> Encoded {
    let mut rules = Encoded::default();
    for halvings in earlier_halvings + 1..=MOST_HALVINGS {
        if length(&rows) <= LONGEST_UNHALVED {
            break;
        }
        let Some(halves) = halves::split(&rows) else { break };
        let predicate = matcher::header(":path", matcher::regex(halves.expression));
        rules = with_rule(rules, predicate, &halved(halves.matched, last, halvings));
        rows = halves.others;
    }
    let routes = list(options::merged(&rows).iter().map(|route| &**route).chain(last.map(Encoded::bytes)));
    if rules.bytes().is_empty() { routes } else { nested(&or_else(rules, &routes)) }
}

/// Returns a `Matcher` that picks a list by the longest prefix of the path.
fn by_prefix(rows: &[&Row<'_>], last: Option<&Encoded>) -> Encoded {
    const MATCHER_TREE: u32 = 2;
    const PREFIX_MATCH_MAP: u32 = 3;
    const MAP: u32 = 1;
    const KEY: u32 = 1;
    const VALUE: u32 = 2;
    let mut leaves = prefix_tree::leaves(rows, if rows.len() > LARGE_TABLE { LONGEST_UNHALVED } else { LONGEST_LIST });
    // Envoy takes no empty map.
    if rows.is_empty() {
        leaves.push(("/", Vec::new()));
    }
    let mut map = Encoded::default();
    for (prefix, members) in leaves {
        let on_match = halved(members.into_iter().map(|row| rows[row]).collect(), last, 0);
        let entry = Encoded::default().splice(KEY, prefix.as_bytes()).splice(VALUE, on_match.bytes());
        map = map.splice(MAP, entry.bytes());
    }
    let input = Some(matcher::header_input(":path"));
    let tree = Encoded::new(&MatcherTree { input, tree_type: None }).splice(PREFIX_MATCH_MAP, map.bytes());
    Encoded::default().splice(MATCHER_TREE, tree.bytes())
}
