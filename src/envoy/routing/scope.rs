//! Scopes: how a request finds the one small route table that may hold its route.
//!
//! A scope is named for a path prefix. `/a/b/` holds every route under that prefix. Once too many APIs
//! share a prefix it is split: longer prefixes get scopes of their own, and `/a/b/*` holds what is left.
//! The root is always split.
//!
//! Envoy looks a request up by its first segment, or by the one after a named prefix. Only if that finds no route, a
//! chain of Lua filters tries each other [`Lookup`] in turn, the more specific first.
//!
//! Two kinds of scope hold no API:
//!
//! | kind | name | job |
//! |---|---|---|
//! | signpost | `/a/#HASH` | The first route of a request under a split first segment. It switches off the fallbacks and dormant filters that no table there needs. Without it they all run, which is slower and no less right. |
//! | label | `/#prefixes:LIST` | Tells any replica which prefixes a proxy's listeners may name. With no label, they name none. |

use std::sync::Arc;

use crate::envoy::pb::route::ScopedRouteConfiguration;
use crate::envoy::pb::route::scoped_route_configuration::{Key, key};
use crate::envoy::{Kind, Name, Resource, ResourceSet, Summary, proto::Encoded, redactor::Redactor};
use crate::input::config::SharedPrefixes;

/// The header from which Envoy takes a request's scope key. It is padding followed by the path without its query, so
/// that the key is the same segment in every request to a listener.
pub const HEADER: &str = "x-hourgate-scope";

/// Stands for each segment by which a request's prefix is shorter than the longest. No normalised path has it.
pub const PADDING: &str = "/|";

/// Matches what [`HEADER`] has before the path: padding, and a fallback's key.
pub const KEY_PATTERN: &str = r"(?:/\|)*(?:/[>?][ -.0-~]*)?";

/// The table of the paths that start with a template.
pub const ROOT_REST: &str = "/*";

/// Marks a signpost or a label. No table with routes has it in its name.
const SPECIAL: char = '#';
const LABEL: &str = "/#prefixes:";

/// The most segments in a scope's prefix.
pub const DEEPEST: usize = 4;

/// One way to find a request's scope: by this many segments of its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lookup {
    pub segments: usize,
    /// Whether the scope holds what is left under a split prefix.
    pub rest: bool,
}

impl Lookup {
    pub const FIRST: Lookup = Lookup { segments: 1, rest: false };

    /// The lookups after the first, in the order in which they are tried.
    pub fn fallbacks() -> impl Iterator<Item = Lookup> {
        let whole = (2..=DEEPEST).map(|segments| Lookup { segments, rest: false });
        whole.chain((0..DEEPEST).rev().map(|segments| Lookup { segments, rest: true }))
    }

    /// The lookup that finds the scope of this name.
    pub fn for_scope(scope: &str) -> Lookup {
        Lookup { segments: scope.matches('/').count() - 1, rest: scope.ends_with('*') }
    }

    /// The name of a fallback's filter.
    pub fn filter_name(self) -> String {
        format!("{}{}", if self.rest { "rest" } else { "scope" }, self.segments)
    }

    /// Starts a fallback's key. A normalised path holds neither character, so no client can name such a scope.
    pub fn mark(self) -> char {
        if self.rest { '?' } else { '>' }
    }
}

fn prefix_of(scope: &str) -> &str {
    scope.trim_end_matches('*')
}

/// Returns `/a/` for a scope such as `/a/b/`.
pub fn first_segment(scope: &str) -> Option<&str> {
    scope.match_indices('/').nth(1).map(|(at, _)| &scope[..=at])
}

/// The rest table with the longest prefix that `prefix` starts with.
pub fn deepest_rest(prefix: &str) -> String {
    let slashes = prefix.match_indices('/').take(DEEPEST);
    format!("{}*", slashes.last().map_or(prefix, |(at, _)| &prefix[..=at]))
}

pub fn signpost_name(first_segment: &str, hash: &str) -> String {
    format!("{first_segment}{SPECIAL}{hash}")
}

pub fn is_signpost(scope: &str) -> bool {
    scope.contains(SPECIAL) && !scope.starts_with(LABEL)
}

pub fn label_name(named: &SharedPrefixes, redactor: &Redactor) -> String {
    format!("{LABEL}{}", named.iter().map(|prefix| redactor.prefix(prefix)).collect::<Vec<_>>().join(","))
}

/// The lists of prefixes that have a label among `tables`.
pub fn labelled(tables: &ResourceSet) -> impl Iterator<Item = SharedPrefixes> {
    tables.with_prefix(LABEL).filter_map(|label| SharedPrefixes::parse(&label.name[LABEL.len()..]))
}

/// Whether a route of `scope` could move to one of `tables` when a prefix is split or joined.
pub fn has_nested(tables: &ResourceSet, scope: &str) -> bool {
    let prefix = prefix_of(scope);
    let mut shorter = prefix.match_indices('/').map(|(at, _)| &prefix[..=at]);
    tables.with_prefix(prefix).next().is_some() || shorter.any(|shorter| tables.contains(shorter))
}

/// Whether a route could be in one scope before a prefix is split or joined, and in the other after.
pub fn overlap(a: &str, b: &str) -> bool {
    a.starts_with(b) || b.starts_with(a)
}

/// The scope of a table that a proxy names, if the table is one of hourgate's.
pub fn for_table(name: &Name) -> Option<Arc<Resource>> {
    let prefix = name.split_once(SPECIAL).map_or(name.strip_suffix('*').unwrap_or(name), |(prefix, _)| prefix);
    (prefix.starts_with('/') && prefix.ends_with('/') && !prefix.contains("//")).then(|| resource(name))
}

/// The scope for the table of the same name.
pub fn resource(name: &Name) -> Arc<Resource> {
    let prefix = name.split_once(SPECIAL).map_or(&**name, |(prefix, _)| prefix);
    let segments = prefix_of(prefix).trim_end_matches('/');
    let key = match Lookup::for_scope(prefix) {
        // No request has this key.
        _ if name.starts_with(LABEL) => name.to_string(),
        Lookup::FIRST => segments[1..].to_owned(),
        fallback => format!("{}{}", fallback.mark(), segments.replace('/', " ")),
    };
    let scope = ScopedRouteConfiguration {
        name: name.to_string(),
        route_configuration_name: name.to_string(),
        key: Some(Key { fragments: vec![key::Fragment { r#type: Some(key::fragment::Type::StringKey(key)) }] }),
        ..Default::default()
    };
    Resource::new(Kind::Scope, name.clone(), Encoded::new(&scope), Summary::default())
}
