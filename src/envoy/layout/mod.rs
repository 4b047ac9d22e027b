//! Which routes share a table. An edit rebuilds only the tables that its API is in.
//!
//! The layout follows from the set of APIs alone, never from the order of edits, so replicas agree.

mod by_key;
mod by_prefix;
mod neighbours;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use imbl::OrdMap;

use super::api::{EncodedApi, Entry};
use super::resource::{Name, Resource, ResourceSet};
use super::scope::{self, Lookup};
use super::table::{self, Contents, Frame};
use super::{matching, route};
use crate::config::shared_prefixes::SharedPrefixes;
use crate::model::{FileKey, Route};
use by_key::{ByKey, Places, Via};
use by_prefix::ByPrefix;
use neighbours::Neighbours;

pub type Apis = OrdMap<FileKey, Arc<EncodedApi>>;

/// A file's old and new version.
pub type Change = (FileKey, Option<Arc<EncodedApi>>, Option<Arc<EncodedApi>>);

#[derive(Clone, Default)]
pub struct Layout {
    /// The listeners' prefixes, and then the other lists of those that may still be draining.
    lists: Arc<[SharedPrefixes]>,
    by_prefix: ByPrefix,
    /// One for each list.
    by_key: Vec<ByKey>,
    neighbours: Neighbours,
    pub tables: ResourceSet,
    pub scopes: ResourceSet,
}

/// The places of each API that has been asked for, by list.
type KnownPlaces<'a> = HashMap<(usize, &'a FileKey), Places<'a>>;

impl Layout {
    /// With no routes yet, for listeners with each of these lists.
    pub fn new(lists: Arc<[SharedPrefixes]>) -> Layout {
        let mut layout =
            Layout { by_key: vec![ByKey::default(); lists.len()], lists: lists.clone(), ..Layout::default() };
        if lists.iter().any(|named| !named.is_empty()) {
            lists.iter().for_each(|named| layout.insert(table::label(named)));
        }
        layout
    }

    pub fn serves(&self, named: &SharedPrefixes) -> bool {
        self.lists.iter().any(|each| each.expose() == named.expose())
    }

    /// `apis` already has the changes.
    pub fn update(&mut self, apis: &Apis, frame: &Frame, mut changes: Vec<Change>) {
        let mut guarded = self.neighbours.update(apis, &changes);
        changes.iter().for_each(|(file, ..)| _ = guarded.remove(file));
        changes
            .extend(guarded.into_iter().map(|file| (file.clone(), apis.get(&file).cloned(), apis.get(&file).cloned())));
        let mut touched = BTreeSet::new();
        self.by_prefix.update(apis, &self.lists, &changes, &mut touched);
        for (by_key, named) in self.by_key.iter_mut().zip(&*self.lists) {
            by_key.update(named, &changes, &mut touched);
        }
        let mut known = KnownPlaces::new();
        let tables: Vec<_> = touched.iter().map(|name| self.build(name, apis, frame, &mut known)).collect();
        drop(known);
        for (name, table) in touched.iter().zip(tables) {
            match table {
                Some(table) => self.insert(table),
                None => self.remove(name),
            }
        }
        self.update_signposts(frame, &touched);
    }

    /// `None` if the table has no routes.
    fn build<'a>(
        &'a self,
        name: &'a Name,
        apis: &'a Apis,
        frame: &Frame,
        known: &mut KnownPlaces<'a>,
    ) -> Option<Arc<Resource>> {
        // Each entry by its file, with the prefixes to whose requests it is limited here, if it is.
        let mut found: BTreeMap<&FileKey, Vec<(&Entry, Option<(usize, Via)>)>> = BTreeMap::new();
        for file in self.by_prefix.files_in(name) {
            found.insert(file, by_prefix::entries(&apis[file], name, &self.lists).map(|entry| (entry, None)).collect());
        }
        for (index, (by_key, named)) in self.by_key.iter().zip(&*self.lists).enumerate() {
            let mut prefixes = BTreeSet::new();
            for (via, file) in by_key.files_in(name) {
                let places = known.entry((index, file)).or_insert_with(|| by_key::places(&apis[file], named));
                let entries = places.own.get(&(name.clone(), via)).into_iter().flatten();
                let limit = |is_limited: bool| via.filter(|_| is_limited).map(|via| (index, via));
                found.entry(file).or_default().extend(entries.map(|&(entry, is_limited)| (entry, limit(is_limited))));
                prefixes.extend(via);
            }
            for via in prefixes {
                for file in by_key.files_in_every_table(via) {
                    let places = known.entry((index, file)).or_insert_with(|| by_key::places(&apis[file], named));
                    let entries = places.everywhere.get(&via).into_iter().flatten();
                    found.entry(file).or_default().extend(entries.map(|&entry| (entry, Some((index, via)))));
                }
            }
        }
        let guards = |route: &Route, entry: &Entry| self.neighbours.guards(apis, route, entry);
        let mut contents = Contents { members: Vec::new(), limits: HashMap::new(), guards: &guards };
        for (file, mut entries) in found {
            let api = &*apis[file];
            entries.sort_by_key(|&(entry, limit)| (entry.route, entry.form, limit));
            let same_entry = entries.chunk_by(|(a, _), (b, _)| std::ptr::eq(*a, *b));
            for limited in same_entry.clone().filter(|each| each[0].1.is_some()) {
                let limits = limited.iter().filter_map(|(_, limit)| *limit).map(|(index, via)| {
                    route::encode_conditions(matching::with_key(&self.lists[index], via, name.trim_matches('/')))
                });
                contents.limits.entry(&api.route(limited[0].0).id.path).or_insert_with(|| limits.collect());
            }
            contents.members.push((api, same_entry.map(|each| each[0].0).collect()));
        }
        (!contents.members.is_empty()).then(|| table::build(name, frame, &contents))
    }

    /// Gives each split first segment the signpost for the tables that its requests can end in.
    fn update_signposts(&mut self, frame: &Frame, touched: &BTreeSet<Name>) {
        let mut firsts: BTreeSet<Name> =
            touched.iter().filter_map(|name| scope::first_segment(name)).map(Into::into).collect();
        if touched.contains(scope::ROOT_REST) {
            firsts
                .extend(self.by_prefix.split_prefixes().filter(|prefix| Lookup::of(prefix) == Lookup::FIRST).cloned());
        }
        for first in firsts {
            let signpost = (self.by_prefix.is_split(&first) && !self.tables.contains(&first)).then(|| {
                let reached = self.tables.with_prefix(&first).chain(self.tables.get(scope::ROOT_REST));
                table::signpost(&first, frame, reached.fold(0, |all, table| all | table.summary.dormant_filters))
            });
            let held = self.tables.with_prefix(&scope::signpost_name(&first, "")).next().cloned();
            if held != signpost {
                held.inspect(|held| self.remove(&held.name));
                signpost.into_iter().for_each(|signpost| self.insert(signpost));
            }
        }
    }

    fn insert(&mut self, table: Arc<Resource>) {
        if !self.scopes.contains(&table.name) {
            self.scopes.insert(scope::resource(&table.name));
        }
        self.tables.insert(table);
    }

    fn remove(&mut self, name: &str) {
        self.tables.remove(name);
        self.scopes.remove(name);
    }
}
