//! Gathers the routes that the layout puts in one table, and has it built.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::by_key::{self, Places, PrefixIndex};
use super::{Apis, Layout, by_prefix};
use crate::base::FileKey;
use crate::envoy::assembly::api::Entry;
use crate::envoy::assembly::table::{self, Contents, RouteConfigDefaults};
use crate::envoy::{Name, Resource, assembly::route, redactor::Redactor, routing::matching};
use crate::model::{Route, Template, routing::spelling};

/// Limits an entry in a table to the requests under one shared prefix. It holds the index of the list of prefixes, and
/// the index in that list.
type Limit = Option<(usize, PrefixIndex)>;

/// A table's entries by file. An entry is there once for each of its limits.
type ByFile<'a> = BTreeMap<&'a FileKey, Vec<(&'a Entry, Limit)>>;

pub struct Builder<'a> {
    layout: &'a Layout,
    apis: &'a Apis,
    /// A cache by list and file, so that an API with many tables is scanned only once.
    places: HashMap<(usize, &'a FileKey), Places<'a>>,
}

impl<'a> Builder<'a> {
    pub fn new(layout: &'a Layout, apis: &'a Apis) -> Builder<'a> {
        Builder { layout, apis, places: HashMap::new() }
    }

    /// Builds the table, or returns `None` if it has no routes.
    pub fn table(&mut self, name: &'a Name, defaults: &RouteConfigDefaults) -> Option<Arc<Resource>> {
        let (layout, apis) = (self.layout, self.apis);
        let own_entries =
            |file: &FileKey| by_prefix::entries(&apis[file], name, &layout.lists).map(|entry| (entry, None));
        let mut found: ByFile<'a> =
            layout.by_prefix.files_in(name).iter().map(|file| (file, own_entries(file).collect())).collect();
        (0..layout.lists.len()).for_each(|list| self.add_by_key(name, list, &mut found));

        let guards = |route: &Route, entry: &Entry| layout.neighbours.guards(apis, route, entry);
        let redactor = &Redactor::new(defaults.audience);
        let mut contents = Contents { members: Vec::new(), limits: HashMap::new(), guards: &guards, redactor };
        let condition = |(list, via): (usize, PrefixIndex)| {
            route::encode_conditions(matching::with_key(&layout.lists[list], via, name.trim_matches('/'), redactor))
        };
        for (file, mut entries) in found {
            let api = &*apis[file];
            entries.sort_by_key(|&(entry, limit)| (entry.route, entry.form, limit));
            let same_entry = entries.chunk_by(|(a, _), (b, _)| std::ptr::eq(*a, *b));
            for limited in same_entry.clone().filter(|each| each[0].1.is_some()) {
                let conditions = limited.iter().filter_map(|(_, limit)| *limit).map(condition);
                contents.limits.insert(&api.route(limited[0].0).id.path, conditions.collect());
            }
            contents.members.push((api, same_entry.map(|each| each[0].0).collect()));
        }
        self.places.retain(|_, places| places.own.len() > 1 || !places.rivals.is_empty());
        (!contents.members.is_empty()).then(|| table::build(name, defaults, &contents))
    }

    fn places(&mut self, list: usize, file: &'a FileKey) -> &Places<'a> {
        self.places.entry((list, file)).or_insert_with(|| by_key::places(&self.apis[file], &self.layout.lists[list]))
    }

    fn add_by_key(&mut self, name: &'a Name, list: usize, found: &mut ByFile<'a>) {
        let (by_key, apis) = (&self.layout.by_key[list], self.apis);
        let path = |file: &FileKey, entry: &Entry| &*apis[file].route(entry).id.path;
        let mut paths: BTreeMap<PrefixIndex, Vec<&Template>> = BTreeMap::new();
        for (via, file) in by_key.files_in(name) {
            for &(entry, is_limited) in self.places(list, file).own.get(&(name.clone(), via)).into_iter().flatten() {
                let limit = if is_limited { via.map(|via| (list, via)) } else { None };
                found.entry(file).or_default().push((entry, limit));
                if let Some(via) = via {
                    paths.entry(via).or_default().push(path(file, entry));
                }
            }
        }
        for (via, mut paths) in paths {
            let mut rivals: Vec<(&FileKey, &Entry)> = Vec::new();
            for file in by_key.files_with_rivals(via) {
                let entries = self.places(list, file).rivals.get(&via).into_iter().flatten();
                rivals.extend(entries.map(|&entry| (file, entry)));
            }
            // A rival that joins the table may itself be outranked by other rivals, so the least specific go first.
            rivals.sort_by(|a, b| path(b.0, b.1).precedence(path(a.0, a.1)));
            for (file, entry) in rivals {
                let rival = path(file, entry);
                if paths.iter().any(|own| spelling::overlap(rival, own) && rival.precedence(own).is_le()) {
                    paths.push(rival);
                    found.entry(file).or_default().push((entry, Some((list, via))));
                }
            }
        }
    }
}
