//! The tables of the routes under a shared prefix.
//!
//! The listener skips the prefix and looks up the next segment, the *key*. So `/api/v1/shop/…` is in the table `/shop/`.
//! A request that finds nothing there goes on to the fallbacks, and never to the table of its first segment. A route
//! with no single key is therefore in a rest table. If it is a *rival*, which means that it outranks keyed routes, it is
//! also copied into their tables.

use std::collections::{BTreeMap, BTreeSet};

use imbl::OrdSet;

use super::Change;
use crate::base::FileKey;
use crate::envoy::assembly::api::{EncodedApi, Entry};
use crate::envoy::{Name, routing::scope};
use crate::input::config::SharedPrefixes;
use crate::model::Standing;
use crate::model::routing::prefixes::standing;

/// A shared prefix's index in its list.
pub type PrefixIndex = usize;

#[derive(Clone, Default)]
pub struct ByKey {
    /// Each table with each of its files. The prefix is the one that puts the file there, or `None` for a rest table.
    members: OrdSet<(Name, Option<PrefixIndex>, FileKey)>,
    /// The files with routes that may outrank those of any table of a prefix.
    rivals: OrdSet<(PrefixIndex, FileKey)>,
}

/// An entry, and whether it also matches requests that this table must not take.
type Placed<'a> = (&'a Entry, bool);

/// Where one API's entries stand.
#[derive(Default)]
pub struct Places<'a> {
    /// The entries by table.
    pub own: BTreeMap<(Name, Option<PrefixIndex>), Vec<Placed<'a>>>,
    /// By prefix, the entries that may outrank the routes of any key.
    pub rivals: BTreeMap<PrefixIndex, Vec<&'a Entry>>,
}

pub fn places<'a>(api: &'a EncodedApi, named: &SharedPrefixes) -> Places<'a> {
    let mut places = Places::default();
    if named.is_empty() {
        return places;
    }
    for entry in api.entries_under("/") {
        let mut add = |table: String, via: Option<PrefixIndex>, is_limited: bool| {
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
        for Change { file, old, new } in changes {
            let [before, after] = [old, new].map(|api| api.as_ref().map(|api| places(api, named)).unwrap_or_default());
            for (table, via) in before.own.keys().filter(|place| !after.own.contains_key(place)) {
                self.members.remove(&(table.clone(), *via, file.clone()));
            }
            let added = after.own.keys().filter(|place| !before.own.contains_key(place));
            self.members.extend(added.map(|(table, via)| (table.clone(), *via, file.clone())));
            for &via in before.rivals.keys() {
                self.rivals.remove(&(via, file.clone()));
            }
            self.rivals.extend(after.rivals.keys().map(|&via| (via, file.clone())));
            for places in [before, after] {
                touched.extend(places.own.into_keys().map(|(table, _)| table));
                whole_prefixes.extend(places.rivals.into_keys().map(Some));
            }
        }
        if !whole_prefixes.is_empty() {
            let under = self.members.iter().filter(|(_, via, _)| whole_prefixes.contains(via));
            touched.extend(under.map(|(table, ..)| table.clone()));
        }
    }

    /// The table's files, in order of prefix.
    pub fn files_in<'a>(&'a self, table: &'a Name) -> impl Iterator<Item = (Option<PrefixIndex>, &'a FileKey)> {
        let from = self.members.range((table.clone(), None, FileKey::from(""))..);
        from.take_while(move |(name, ..)| name == table).map(|(_, via, file)| (*via, file))
    }

    pub fn files_with_rivals(&self, via: PrefixIndex) -> impl Iterator<Item = &FileKey> {
        let from = self.rivals.range((via, FileKey::from(""))..);
        from.take_while(move |(own, _)| *own == via).map(|(_, file)| file)
    }
}
