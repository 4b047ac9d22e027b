//! Finds the restricted routes that a request to another might reach, in whichever API and table.
//!
//! An open route's [guards](crate::model::routing::spelling) stand in its own table, so that table changes with them.

use std::collections::BTreeSet;
use std::sync::Arc;

use imbl::OrdSet;

use super::{Apis, Change};
use crate::envoy::assembly::api::{EncodedApi, Entry};
use crate::envoy::resource::Name;
use crate::model::routing::spelling::{self, Guard};
use crate::model::{FileKey, Route};

/// Each prefix that a file has routes of one kind at, with that file.
type Places = OrdSet<(Name, FileKey)>;

#[derive(Clone, Default)]
pub struct Neighbours {
    closed: Places,
    /// Of the routes that need guards. Empty while every route is open.
    open: Places,
}

fn entries_where(api: &EncodedApi, is_wanted: fn(&Route) -> bool) -> impl Iterator<Item = &Entry> {
    api.entries_under("/").iter().filter(move |entry| is_wanted(api.route(entry)))
}

fn prefixes(api: &Option<Arc<EncodedApi>>, is_wanted: fn(&Route) -> bool) -> BTreeSet<&str> {
    api.iter().flat_map(|api| entries_where(api, is_wanted)).map(|entry| &*entry.prefix).collect()
}

fn note(places: &mut Places, (file, old, new): &Change, is_wanted: fn(&Route) -> bool) {
    let (before, after) = (prefixes(old, is_wanted), prefixes(new, is_wanted));
    before.difference(&after).for_each(|&prefix| drop(places.remove(&(prefix.into(), file.clone()))));
    after.difference(&before).for_each(|&prefix| drop(places.insert((prefix.into(), file.clone()))));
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
    /// Gives the files whose guards may differ after `changes`, which `apis` already has.
    pub fn update(&mut self, apis: &Apis, changes: &[Change]) -> BTreeSet<FileKey> {
        let had_closed = !self.closed.is_empty();
        changes.iter().for_each(|change| note(&mut self.closed, change, Route::is_restricted));
        match (had_closed, self.closed.is_empty()) {
            (false, true) => return BTreeSet::new(),
            (false, false) => apis.iter().for_each(|(file, api)| {
                note(&mut self.open, &(file.clone(), None, Some(api.clone())), spelling::needs_guards)
            }),
            (true, _) => changes.iter().for_each(|change| note(&mut self.open, change, spelling::needs_guards)),
        }
        let mut changed_prefixes = BTreeSet::new();
        for (_, old, new) in changes {
            let [before, after] = [old, new].map(|api| {
                let closed = api.iter().flat_map(|api| &api.api.routes).filter(|route| route.is_restricted());
                closed.map(|route| {
                    (
                        (&route.id, &route.id.path.meant),
                        (route.refusal(), &route.policy.access.value, route.policy.limits()),
                        route.own_hosts(),
                        &route.policy.base_path.value,
                        &route.policy.backend.value,
                    )
                })
            });
            if !before.eq(after) {
                changed_prefixes.extend([old, new].into_iter().flat_map(|api| prefixes(api, Route::is_restricted)));
            }
        }
        let guarded = changed_prefixes.into_iter().flat_map(|prefix| around(&self.open, prefix));
        let guarded = guarded.map(|(_, file)| file.clone()).collect();
        if self.closed.is_empty() {
            self.open.clear();
        }
        guarded
    }

    pub(super) fn guards<'a>(&self, apis: &'a Apis, route: &Route, entry: &Entry) -> Vec<Guard<'a>> {
        if self.closed.is_empty() || !spelling::needs_guards(route) {
            return Vec::new();
        }
        let near = around(&self.closed, &entry.prefix).filter_map(|(prefix, file)| Some((prefix, apis.get(file)?)));
        let near = near.filter(|(_, other)| other.may_restrict(route));
        spelling::guards(route, near.flat_map(|(prefix, other)| other.routes_at(prefix)))
    }
}
