//! The tables that a request finds by the start of its path. A prefix that many files share is split.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use imbl::{OrdMap, OrdSet};

use super::{Apis, Change};
use crate::base::FileKey;
use crate::envoy::Name;
use crate::envoy::assembly::api::{EncodedApi, Entry};
use crate::envoy::routing::scope::{self, Lookup};
use crate::input::config::SharedPrefixes;
use crate::model::Standing;
use crate::model::routing::prefixes::{MOST_FILES_PER_FIRST_SEGMENT, MOST_FILES_PER_TABLE, standing};

/// Holds every route but those that are [keyed](Standing::Keyed) for all of the listeners.
#[derive(Clone, Default)]
pub struct ByPrefix {
    /// For each split prefix, the files with routes under it.
    pub split: OrdMap<Name, OrdSet<FileKey>>,
    /// Each table's files.
    tables: OrdMap<Name, Arc<[FileKey]>>,
}

/// The API's entries that belong to the table of this name.
pub fn entries<'a>(
    api: &'a EncodedApi,
    table: &str,
    lists: &'a [SharedPrefixes],
) -> impl Iterator<Item = &'a Entry> + use<'a> {
    let all = match table.strip_suffix('*') {
        Some(prefix) => api.entries_at(prefix),
        None => api.entries_under(table),
    };
    let is_keyed = |entry: &Entry, named: &SharedPrefixes| {
        matches!(standing(&api.route(entry).id.path, named), Standing::Keyed(..))
    };
    all.iter().filter(move |entry| !lists.iter().all(|named| is_keyed(entry, named)))
}

impl ByPrefix {
    /// Adds the tables that may have changed to `touched`. `apis` already has the changes.
    pub fn update(&mut self, apis: &Apis, lists: &[SharedPrefixes], changes: &[Change], touched: &mut BTreeSet<Name>) {
        Update { state: self, apis, lists, touched }.update_prefix("/", changes);
    }

    pub fn files_in(&self, table: &str) -> &[FileKey] {
        self.tables.get(table).map_or(&[], |files| files)
    }
}

struct Update<'a> {
    state: &'a mut ByPrefix,
    apis: &'a Apis,
    lists: &'a [SharedPrefixes],
    touched: &'a mut BTreeSet<Name>,
}

impl Update<'_> {
    fn has(&self, api: &Option<Arc<EncodedApi>>, table: &str) -> bool {
        api.as_ref().is_some_and(|api| entries(api, table, self.lists).next().is_some())
    }

    /// The files that have routes for `table` after `changes`.
    fn files_after(&self, changes: &[Change], table: &str) -> OrdSet<FileKey> {
        let before = self.state.split.get(table).cloned();
        let mut files = before.unwrap_or_else(|| self.state.files_in(table).iter().cloned().collect());
        for Change { file, new, .. } in changes {
            let belongs = self.has(new, table);
            if belongs && !files.contains(file) {
                files.insert(file.clone());
            } else if !belongs && files.contains(file) {
                files.remove(file);
            }
        }
        files
    }

    /// Whether the prefix should be split. That takes many files, and also many longer prefixes to split it into.
    fn is_crowded(&self, prefix: &str, files: &OrdSet<FileKey>) -> bool {
        let most_files = match Lookup::for_scope(prefix).segments {
            0 => return true,
            1 => MOST_FILES_PER_FIRST_SEGMENT,
            scope::DEEPEST => return false,
            _ => MOST_FILES_PER_TABLE,
        };
        let apis = files.iter().filter_map(|file| self.apis.get(file));
        let (mut under, mut seen) = (apis.flat_map(|api| entries(api, prefix, self.lists)), HashSet::new());
        files.len() > most_files && under.any(|entry| seen.insert(&entry.prefix) && seen.len() > MOST_FILES_PER_TABLE)
    }

    fn update_prefix(&mut self, prefix: &str, changes: &[Change]) {
        let (was_split, files) = (self.state.split.contains_key(prefix), self.files_after(changes, prefix));
        if !self.is_crowded(prefix, &files) {
            if was_split {
                self.clear(prefix);
            }
            return self.set_table(prefix.into(), &files);
        }
        if was_split {
            self.descend(prefix, changes);
        } else {
            self.clear(prefix);
            let everything: Vec<Change> = files.iter().map(|file| Change::added(file, &self.apis[file])).collect();
            self.descend(prefix, &everything);
        }
        self.state.split.insert(prefix.into(), files);
    }

    /// Passes the changes under a split prefix on to its rest table and the longer prefixes.
    fn descend(&mut self, prefix: &str, changes: &[Change]) {
        let rest = format!("{prefix}*");
        if changes.iter().any(|Change { old, new, .. }| self.has(old, &rest) || self.has(new, &rest)) {
            let files = self.files_after(changes, &rest);
            self.set_table(rest.into(), &files);
        }
        let mut longer: BTreeMap<&str, Vec<Change>> = BTreeMap::new();
        for change in changes {
            let apis = change.old.iter().chain(&change.new);
            for entry in apis.flat_map(|api| entries(api, prefix, self.lists)) {
                let Some(segment_length) = entry.prefix[prefix.len()..].find('/') else { continue };
                let changes = longer.entry(&entry.prefix[..=prefix.len() + segment_length]).or_default();
                if changes.last().is_none_or(|last| last.file != change.file) {
                    changes.push(change.clone());
                }
            }
        }
        for (prefix, changes) in longer {
            self.update_prefix(prefix, &changes);
        }
    }

    fn set_table(&mut self, name: Name, files: &OrdSet<FileKey>) {
        if files.is_empty() {
            self.state.tables.remove(&name);
        } else if !files.iter().eq(self.state.files_in(&name)) {
            self.state.tables.insert(name.clone(), files.iter().cloned().collect());
        }
        self.touched.insert(name);
    }

    /// Forgets everything at and under `prefix`.
    fn clear(&mut self, prefix: &str) {
        self.touched.extend(remove_under(&mut self.state.tables, prefix));
        remove_under(&mut self.state.split, prefix);
    }
}

fn remove_under<T: Clone>(map: &mut OrdMap<Name, T>, prefix: &str) -> Vec<Name> {
    let from = map.range(Name::from(prefix)..).map(|(name, _)| name);
    let names: Vec<Name> = from.take_while(|name| name.starts_with(prefix)).cloned().collect();
    for name in &names {
        map.remove(name);
    }
    names
}
