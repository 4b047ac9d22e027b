//! Decides which routes share a route table, so that an edit rebuilds only the tables that its API is in.
//!
//! A route under a shared prefix is placed [`by_key`], and any other route [`by_prefix`]. Each of the two keeps an index
//! from tables to files. A [`Change`] updates both indexes and that of [`neighbours`], and the [`builder`] then gathers
//! the routes of each table that was touched. Start reading at [`Layout::update`].
//!
//! The layout follows from the set of APIs alone, never from the order of edits, so replicas agree.

mod builder;
mod by_key;
mod by_prefix;
mod neighbours;

use std::collections::BTreeSet;
use std::sync::Arc;

use imbl::OrdMap;

use super::api::EncodedApi;
use super::table::{self, RouteConfigDefaults};
use crate::base::FileKey;
use crate::envoy::routing::scope::{self, Lookup};
use crate::envoy::{Name, Resource, ResourceSet, redactor::Audience};
use crate::input::config::SharedPrefixes;
use builder::Builder;
use by_key::ByKey;
use by_prefix::ByPrefix;
use neighbours::Neighbours;

pub type Apis = OrdMap<FileKey, Arc<EncodedApi>>;

/// A file's API before and after an edit.
#[derive(Clone)]
pub struct Change {
    pub file: FileKey,
    pub old: Option<Arc<EncodedApi>>,
    pub new: Option<Arc<EncodedApi>>,
}

impl Change {
    pub fn added(file: &FileKey, api: &Arc<EncodedApi>) -> Change {
        Change { file: file.clone(), old: None, new: Some(api.clone()) }
    }
}

#[derive(Clone, Default)]
pub struct Layout {
    /// The shared prefixes of the current listeners, followed by those of listeners that may still be draining.
    lists: Arc<[SharedPrefixes]>,
    by_prefix: ByPrefix,
    /// One for each list.
    by_key: Vec<ByKey>,
    neighbours: Neighbours,
    pub tables: ResourceSet,
    pub scopes: ResourceSet,
}

impl Layout {
    /// An empty layout for listeners with each of these lists.
    pub fn new(lists: Arc<[SharedPrefixes]>, audience: Audience) -> Layout {
        let by_key = vec![ByKey::default(); lists.len()];
        let mut layout = Layout { by_key, lists: lists.clone(), ..Layout::default() };
        if lists.iter().any(|named| !named.is_empty()) {
            lists.iter().for_each(|named| layout.insert(table::label(named, audience)));
        }
        layout
    }

    #[expect(clippy::disallowed_methods, reason = "the texts are only compared")]
    pub fn serves(&self, named: &SharedPrefixes) -> bool {
        self.lists.iter().any(|each| each.expose() == named.expose())
    }

    /// Rebuilds the tables that `changes` touch. `apis` must already include the changes.
    pub fn update(&mut self, apis: &Apis, defaults: &RouteConfigDefaults, mut changes: Vec<Change>) {
        let mut guarded = self.neighbours.update(apis, &changes);
        for change in &changes {
            guarded.remove(&change.file);
        }
        for file in guarded {
            let api = apis.get(&file).cloned();
            changes.push(Change { file, old: api.clone(), new: api });
        }
        let mut touched = BTreeSet::new();
        self.by_prefix.update(apis, &self.lists, &changes, &mut touched);
        for (by_key, named) in self.by_key.iter_mut().zip(&*self.lists) {
            by_key.update(named, &changes, &mut touched);
        }
        let mut builder = Builder::new(self, apis);
        let tables: Vec<_> = touched.iter().map(|name| builder.table(name, defaults)).collect();
        for (name, table) in touched.iter().zip(tables) {
            match table {
                Some(table) => self.insert(table),
                None => self.remove(name),
            }
        }
        self.update_signposts(defaults, &touched);
    }

    /// Gives each split first segment the signpost for the tables that its requests can end in.
    fn update_signposts(&mut self, defaults: &RouteConfigDefaults, touched: &BTreeSet<Name>) {
        let mut firsts: BTreeSet<Name> =
            touched.iter().filter_map(|name| scope::first_segment(name)).map(Into::into).collect();
        if touched.contains(scope::ROOT_REST) {
            let split = self.by_prefix.split.keys();
            firsts.extend(split.filter(|prefix| Lookup::for_scope(prefix) == Lookup::FIRST).cloned());
        }
        for first in firsts {
            let signpost = (self.by_prefix.split.contains_key(&first) && !self.tables.contains(&first)).then(|| {
                let reached = self.tables.with_prefix(&first).chain(self.tables.get(scope::ROOT_REST));
                table::signpost(&first, defaults, reached.fold(0, |all, table| all | table.summary.dormant_filters))
            });
            let held = self.tables.with_prefix(&scope::signpost_name(&first, "")).next().cloned();
            if held != signpost {
                if let Some(held) = held {
                    self.remove(&held.name);
                }
                if let Some(signpost) = signpost {
                    self.insert(signpost);
                }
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
