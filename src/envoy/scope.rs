//! Scopes: how a request finds the one small route table that may hold its route.
//!
//! A scope is named for a path prefix. `/a/b/` holds every route under that prefix. Once too many APIs
//! share a prefix it is split: longer prefixes get scopes of their own, and `/a/b/*` holds what is left.
//! The root is always split.
//!
//! Envoy looks a request up by its first segment. Only if that finds no route, a chain of Lua filters
//! tries each other [`Lookup`] in turn, the more specific first.

use std::sync::Arc;

use envoy_types::pb::envoy::config::route::v3::ScopedRouteConfiguration;
use envoy_types::pb::envoy::config::route::v3::scoped_route_configuration::{Key, key};

use super::encoding::Encoded;
use super::resource::{Kind, Name, Resource, ResourceSet, Summary};

/// Holds the key as its second `/`-separated element, and ends with the path, without its query.
pub const HEADER: &str = "x-hourgate-scope";

/// Matches what [`HEADER`] has before the path: nothing, or a fallback's key.
pub const KEY_PATTERN: &str = "(?:/[>?][ -.0-~]*)?";

/// The most segments in a scope's prefix.
pub const DEEPEST: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lookup {
    pub segments: usize,
    /// Whether it is for what is left under a split prefix.
    pub rest: bool,
}

impl Lookup {
    pub const FIRST: Lookup = Lookup { segments: 1, rest: false };

    /// Those after the first.
    pub fn fallbacks() -> impl Iterator<Item = Lookup> {
        let whole = (2..=DEEPEST).map(|segments| Lookup { segments, rest: false });
        whole.chain((0..DEEPEST).rev().map(|segments| Lookup { segments, rest: true }))
    }

    pub fn of(scope: &str) -> Lookup {
        Lookup { segments: scope.matches('/').count() - 1, rest: scope.ends_with('*') }
    }

    /// Starts a fallback's key. A normalised path holds neither, so no client can name such a scope.
    pub fn mark(self) -> char {
        if self.rest { '?' } else { '>' }
    }
}

pub fn prefix_of(scope: &str) -> &str {
    scope.trim_end_matches('*')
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
pub fn of_table(name: &Name) -> Option<Arc<Resource>> {
    let prefix = name.strip_suffix('*').unwrap_or(name);
    (prefix.starts_with('/') && prefix.ends_with('/') && !prefix.contains("//")).then(|| resource(name))
}

/// The scope for the table of the same name.
pub(super) fn resource(name: &Name) -> Arc<Resource> {
    let segments = prefix_of(name).trim_end_matches('/');
    let key = match Lookup::of(name) {
        Lookup::FIRST => segments[1..].to_owned(),
        fallback => format!("{}{}", fallback.mark(), segments.replace('/', " ")),
    };
    let scope = ScopedRouteConfiguration {
        name: name.to_string(),
        route_configuration_name: name.to_string(),
        key: Some(Key { fragments: vec![key::Fragment { r#type: Some(key::fragment::Type::StringKey(key)) }] }),
        ..Default::default()
    };
    Resource::new(Kind::Scope, name.clone(), Encoded::of(&scope), Summary::default())
}
