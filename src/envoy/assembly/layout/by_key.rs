//! The tables of the routes under a named prefix.
//!
//! The listener skips the prefix and looks the next segment up, so `/api/v1/shop/…` stands in the table `/shop/`. A
//! request that finds nothing there goes on to the fallbacks, and never to the table of its first segment. So a route
//! that has no one key also stands in a rest table. If it outranks keyed routes, it stands beside those as well.

use std::collections::{BTreeMap, BTreeSet};

use imbl::OrdSet;

use super::Change;
use crate::envoy::assembly::api::{EncodedApi, Entry};
use crate::envoy::resource::Name;
use crate::envoy::routing::scope;
use crate::input::config::gateway::shared_prefixes::SharedPrefixes;
use crate::model::FileKey;
use crate::model::routing::prefixes::{Standing, standing};

/// A prefix, by its place in the list.
pub type Via = usize;

#[derive(Clone, Default)]
pub struct ByKey {
    /// Each table with each of its files, and the prefix that puts it there, unless it is a rest table.
    members: OrdSet<(Name, Option<Via>, FileKey)>,
    /// The files with routes that may outrank those of any table of a prefix.
    rivals: OrdSet<(Via, FileKey)>,
}

/// An entry, and whether it has other requests too, which its table must not take.
type Placed<'a> = (&'a Entry, bool);

/// Where one API's entries stand.
#[derive(Default)]
pub struct Places<'a> {
    /// By table.
    pub own: BTreeMap<(Name, Option<Via>), Vec<Placed<'a>>>,
    /// By prefix, those that may outrank the routes of any key.
    pub rivals: BTreeMap<Via, Vec<&'a Entry>>,
}

pub fn places<'a>(api: &'a EncodedApi, named: &SharedPrefixes) -> Places<'a> {
    let mut places = Places::default();
    for entry in api.entries_under("/").iter().take_while(|_| !named.is_empty()) {
        let mut add = |table: String, via: Option<Via>, is_limited: bool| {
            places.own.entry((table.into(), via)).or_default().push((entry, is_limited))
        };
        match standing(&api.route(entry).id.path, named) {
            Standing::Outside => {}
            Standing::Keyed(via, key) => add(format!("/{key}/"), Some(via), false),
            Standing::Across(rivals) => {
                add(scope::deepest_rest(&entry.prefix), None, false);
                for (via, key) in rivals {
                    match key {
                        Some(key) => add(format!("/{key}/"), Some(via), true),
                        None => places.rivals.entry(via).or_default().push(entry),
                    }
                }
            }
        }
    }
    places
}

impl ByKey {
    /// Adds the tables that may have changed to `touched`.
    pub fn update(&mut self, named: &SharedPrefixes, changes: &[Change], touched: &mut BTreeSet<Name>) {
        let mut whole_prefixes = BTreeSet::new();
        for (file, old, new) in changes {
            let [before, after] = [old, new].map(|api| api.as_ref().map(|api| places(api, named)).unwrap_or_default());
            for (table, via) in before.own.keys().filter(|place| !after.own.contains_key(place)) {
                self.members.remove(&(table.clone(), *via, file.clone()));
            }
            for (table, via) in after.own.keys().filter(|place| !before.own.contains_key(place)) {
                self.members.insert((table.clone(), *via, file.clone()));
            }
            before.rivals.keys().for_each(|&via| drop(self.rivals.remove(&(via, file.clone()))));
            after.rivals.keys().for_each(|&via| drop(self.rivals.insert((via, file.clone()))));
            for places in [before, after] {
                touched.extend(places.own.into_keys().map(|(table, _)| table));
                whole_prefixes.extend(places.rivals.into_keys().map(Some));
            }
        }
        let all = self.members.iter().take_while(|_| !whole_prefixes.is_empty());
        touched.extend(all.filter(|(_, via, _)| whole_prefixes.contains(via)).map(|(table, ..)| table.clone()));
    }

    /// In order of prefix.
    pub fn files_in<'a>(&'a self, table: &'a Name) -> impl Iterator<Item = (Option<Via>, &'a FileKey)> {
        let from = self.members.range((table.clone(), None, FileKey::from(""))..);
        from.take_while(move |(name, ..)| name == table).map(|(_, via, file)| (*via, file))
    }

    pub fn files_with_rivals(&self, via: Via) -> impl Iterator<Item = &FileKey> {
        let from = self.rivals.range((via, FileKey::from(""))..);
        from.take_while(move |(own, _)| *own == via).map(|(_, file)| file)
    }
}
