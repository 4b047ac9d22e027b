//! Finds the restricted routes, of any API, that a request to an open route might reach on the backend.
//!
//! An open route's [guards](crate::model::routing::spelling) stand in its own table, so an edit of one API may
//! change the tables of another.

use std::collections::BTreeSet;
use std::sync::Arc;

use imbl::OrdSet;

use super::{Apis, Change};
use crate::base::FileKey;
use crate::envoy::Name;
use crate::envoy::assembly::api::{EncodedApi, Entry};
use crate::model::{Guard, Route, routing::spelling};

/// Pairs of a prefix and a file that has routes of some kind at that prefix.
type Places = OrdSet<(Name, FileKey)>;

#[derive(Clone, Default)]
pub struct Neighbours {
    restricted: Places,
    /// Where the routes that need guards are. This is empty while no route is restricted.
    open: Places,
}

fn prefixes(api: &Option<Arc<EncodedApi>>, is_wanted: fn(&Route) -> bool) -> BTreeSet<&str> {
    let Some(api) = api else { return BTreeSet::new() };
    api.entries_under("/").iter().filter(|entry| is_wanted(api.route(entry))).map(|entry| &*entry.prefix).collect()
}

fn update_places(places: &mut Places, Change { file, old, new }: &Change, is_wanted: fn(&Route) -> bool) {
    let (before, after) = (prefixes(old, is_wanted), prefixes(new, is_wanted));
    for &prefix in before.difference(&after) {
        places.remove(&(prefix.into(), file.clone()));
    }
    places.extend(after.difference(&before).map(|&prefix| (Name::from(prefix), file.clone())));
}

/// All that other routes' guards depend on, for each restricted route of the API.
fn restrictions(api: &Option<Arc<EncodedApi>>) -> impl Iterator<Item = impl PartialEq> {
    let restricted = api.iter().flat_map(|api| &api.api.routes).filter(|route| route.is_restricted());
    restricted.map(|route @ Route { id, policy, .. }| {
        let restriction = (route.refusal(), &policy.access.value, policy.limits());
        (id, &id.path.meant, restriction, route.own_hosts(), &policy.base_path.value, &policy.backend.value)
    })
}

/// The places at `prefix`, under it and above it.
fn around<'a>(places: &'a Places, prefix: &'a str) -> impl Iterator<Item = &'a (Name, FileKey)> {
    let from = |prefix: &str| places.range((Name::from(prefix), FileKey::from(""))..);
    let shorter =
        prefix.match_indices('/').map(|(at, _)| &prefix[..=at]).filter(|shorter| shorter.len() < prefix.len());
    let above = shorter.flat_map(move |shorter| from(shorter).take_while(move |(at, _)| **at == *shorter));
    above.chain(from(prefix).take_while(move |(at, _)| at.starts_with(prefix)))
}

impl Neighbours {
    /// Returns the files whose guards may differ after `changes`. `apis` must already include the changes.
    pub fn update(&mut self, apis: &Apis, changes: &[Change]) -> BTreeSet<FileKey> {
        let had_restricted = !self.restricted.is_empty();
        changes.iter().for_each(|change| update_places(&mut self.restricted, change, Route::is_restricted));
        if had_restricted {
            changes.iter().for_each(|change| update_places(&mut self.open, change, spelling::needs_guards));
        } else if self.restricted.is_empty() {
            return BTreeSet::new();
        } else {
            for (file, api) in apis {
                update_places(&mut self.open, &Change::added(file, api), spelling::needs_guards);
            }
        }
        let mut changed_prefixes = BTreeSet::new();
        for Change { old, new, .. } in changes {
            if !restrictions(old).eq(restrictions(new)) {
                changed_prefixes.extend([old, new].into_iter().flat_map(|api| prefixes(api, Route::is_restricted)));
            }
        }
        let guarded = changed_prefixes.into_iter().flat_map(|prefix| around(&self.open, prefix));
        let guarded = guarded.map(|(_, file)| file.clone()).collect();
        if self.restricted.is_empty() {
            self.open.clear();
        }
        guarded
    }

    pub(super) fn guards<'a>(&self, apis: &'a Apis, route: &Route, entry: &Entry) -> Vec<Guard<'a>> {
        if self.restricted.is_empty() || !spelling::needs_guards(route) {
            return Vec::new();
        }
        let near = around(&self.restricted, &entry.prefix).filter_map(|(prefix, file)| Some((prefix, apis.get(file)?)));
        let near = near.filter(|(_, other)| other.may_restrict(route));
        spelling::guards(route, near.flat_map(|(prefix, other)| other.routes_at(prefix)))
    }
}
