//! An edit of some `[apis."file"]` tables redoes only those APIs. The others lag: they route as they should, but have
//! their line numbers from the older text, and keep that in memory. They catch up a few at a time, while nothing else
//! is to be done.

use std::collections::BTreeSet;

use super::renames::Renames;
use super::{Applied, Catalog};
use crate::base::text::{FileKey, Origin};
use crate::input::config::Config;
use crate::model::files_of_table;

/// An edit that arrives meanwhile waits for about this many routes.
const ROUTES_AT_A_TIME: usize = 100;

impl Catalog {
    /// The files to redo at once, now that config.toml is no longer `before`.
    pub(super) fn concerned_by_edit(&mut self, before: &Config) -> BTreeSet<FileKey> {
        let all = self.statuses.keys().cloned();
        if before.gateway_digest != self.config.gateway_digest {
            return all.collect();
        }
        self.lagging = all.collect();
        let differs = |name: &&String| {
            let [old, new] = [before, &self.config].map(|config| config.apis.get(*name).map(|table| table.digest));
            old != new
        };
        let edited = self.config.apis.keys().chain(before.apis.keys()).filter(differs);
        let named = edited.flat_map(|name| files_of_table(name)).map(FileKey::from);
        // `status` shows these at once, with their lines.
        let is_whole = !self.config.has_borrowed_tables();
        let with_diagnostics = self.statuses.iter().filter(|(_, status)| {
            is_whole && status.diagnostics.iter().any(|each| each.span.text.origin == Origin::Config)
        });
        named
            .filter(|file| self.statuses.contains_key(file))
            .chain(with_diagnostics.map(|(file, _)| file.clone()))
            .collect()
    }

    pub fn is_lagging(&self) -> bool {
        !self.lagging.is_empty()
    }

    pub fn catch_up(&mut self) -> Applied {
        let (mut files, mut routes) = (BTreeSet::new(), 0);
        while let Some(file) = (routes < ROUTES_AT_A_TIME).then(|| self.lagging.pop_first()).flatten() {
            routes += 1 + self.versions(&file).map(|version| version.api.routes.len()).sum::<usize>();
            files.insert(file);
        }
        self.redo(files, &Renames::new())
    }
}
