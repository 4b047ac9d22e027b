//! From a saved file to the proxies. [`Pipeline::take`] has the steps of one edit, in order.

mod start;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::journal::Journal;
use super::large_files::LargeFiles;
use super::orphans::Orphans;
use super::publisher::{Publisher, admission};
use super::recent_clusters;
use super::settings::Settings;
use crate::base::FileKey;
use crate::catalog::{Applied, Catalog, Grace, Locations, Version, View, config_file};
use crate::change::ChangeSet;
use crate::input::config::Config;
use crate::input::source::watch::{Batch, FolderState};
use crate::input::source::{Watcher, store::Store};
use crate::report::diff::reload::ConfigEdit;
use crate::report::status::Overview;
use crate::traffic::Live;
use crate::xds::{Admission, Publication};
pub use start::Starting;

/// How often the graces are extended while a large file is parsed.
const PARSING_TICK: Duration = Duration::from_millis(100);

pub struct Pipeline {
    locations: Locations,
    watcher: Watcher,
    pub settings: Settings,
    catalog: Catalog,
    grace: Grace,
    large_files: LargeFiles,
    publisher: Publisher,
    /// It started from stored copies of all that it had served.
    has_state: bool,
    orphans: Orphans,
    store: Store,
    journal: Journal,
    pub traffic: Arc<Live>,
    overview: watch::Sender<Option<Arc<Overview>>>,
}

impl Pipeline {
    pub fn publications(&self) -> watch::Receiver<Arc<Publication>> {
        self.publisher.publications.subscribe()
    }

    pub fn run(mut self) {
        loop {
            let mut next_tick = None;
            if self.large_files.files().next().is_some() {
                self.watcher.burst.note_copying(Instant::now());
                next_tick = Some(Instant::now() + PARSING_TICK);
            }
            let oldest = self.grace.oldest().into_iter().chain(self.orphans.oldest()).min();
            let grace_end = oldest.map(|since| self.watcher.burst.grace_end(since));
            if !self.watcher.wait(grace_end, next_tick) {
                break;
            }
            let batch = self.watcher.take();
            self.take(batch, Instant::now());
        }
        self.traffic.close();
        self.store.close();
    }

    /// Takes what has been saved: judges config.toml, updates the catalog, publishes, stores, and reports.
    fn take(&mut self, batch: Batch, saved_at: Instant) {
        let content = batch.config.or_else(|| self.settings.renew(saved_at));
        let (before, was_stale) = (self.catalog.view(), self.settings.is_stale());
        // An edit of config.toml and the files around it may depend on each other, so no large file is held back.
        let (mut files, parsed) = match content {
            Some(_) => self.large_files.release(batch.files),
            None => self.large_files.pass(batch.files, &self.catalog),
        };
        let has_read_config = content.is_some();
        let config = content.and_then(|content| self.settings.take(content, &before));
        if let Some(config) = &config {
            self.watcher.set_folder(&self.locations.folder(config), config.keep_last_apis, std::iter::empty());
            let moved = self.watcher.take();
            files.extend(moved.files);
            self.watcher.put_back(moved.config, moved.askers);
        }
        if batch.is_reload {
            self.settings.keys.ask_again();
        }
        self.settings.read_keys();
        self.catalog.refused_config =
            self.settings.refused.clone().map(|it| (it, self.grace.apis().cloned().collect()));
        let applied = self.catalog.apply_parsed(config, files, &parsed);
        let mut after = self.catalog.view();

        // No crash may bring back a key that a proxy has been seen to refuse, so new credentials are stored first.
        let has_new_credentials = before.config.security.clients_digest != after.config.security.clients_digest
            || (after.config.restricted_by.is_some() && !Arc::ptr_eq(&before.config, &after.config));
        let has_new_keys = self.publisher.key_sets != self.settings.keys.sets;
        if has_new_keys {
            self.store.save_key_sets(self.settings.keys.to_store());
        }
        if has_new_credentials {
            self.save_edit(&before, &after, &applied);
        }
        if has_new_keys || has_new_credentials {
            self.store.flush();
        }
        self.publish(&before, &after, &applied, saved_at);
        if !applied.only_moved.is_empty() {
            let renewed = self.catalog.renew_positions(&applied);
            let sent = std::mem::replace(&mut after, self.catalog.view());
            self.publish(&sent, &after, &renewed, saved_at);
        }
        self.large_files.start(&self.catalog, &self.watcher.sender);
        if batch.is_reload {
            self.publisher.reread_secrets();
        }
        let is_edit = has_read_config || !applied.files.is_empty();
        let changes =
            if is_edit { ChangeSet::between(&before.gateway(), &after.gateway()) } else { ChangeSet::default() };
        if !has_new_credentials {
            self.save_edit(&before, &after, &applied);
        }
        // Any other restriction is stored before it is reported.
        if changes.restricts() {
            self.store.flush();
        }
        if is_edit {
            let config = has_read_config.then_some(ConfigEdit { was_stale, is_stale: self.settings.is_stale() });
            self.journal.reload(&before, &after, &changes, &applied, config);
        }
        self.show(after.clone());
        for asker in batch.askers {
            asker.send(()).ok();
        }
    }

    fn publish(&mut self, before: &View, after: &View, applied: &Applied, now: Instant) {
        self.traffic.set_view(after.clone());
        let (published, in_grace) = (self.publisher.publication(), self.grace.former_versions());
        let has_ended = |since: Instant| self.watcher.has_grace_ended(since);
        let (updates, has_removed_routes) = self.grace.apply(before, after, &applied.updates, now, has_ended);
        if has_removed_routes {
            self.watcher.burst.note_loss(now);
        }
        self.publisher.key_sets = self.settings.keys.sets.clone();
        if before.config.gateway_digest == after.config.gateway_digest {
            self.publisher.update(&updates, &after.config, now);
        } else {
            self.publisher.rebuild(before, &after.with_apis(self.grace.apis()), now);
        }
        // A folder that has just filled must not be offered without its large files.
        if published.admitted < Admission::Everyone && self.large_files.files().next().is_none() {
            // An edit may be a revocation, so it waits for no key server.
            let is_edit = !applied.files.is_empty() || !Arc::ptr_eq(&before.config, &after.config);
            let lacks_keys = !is_edit && self.settings.keys.lacks_a_set();
            self.publisher.widen(admission(self.has_state, self.watcher.condition().folder, after, lacks_keys));
        }
        let is_published = !Arc::ptr_eq(&published, &self.publisher.publication());
        if is_published || !applied.files.is_empty() || self.orphans.oldest().is_some() {
            self.serve_orphans(before, &in_grace, &after.with_apis(self.grace.apis()));
        }
        if recent_clusters::differ(&published, &self.publisher.publication()) {
            self.save_recent_clusters();
        }
    }

    fn serve_orphans(&mut self, before: &View, in_grace: &[Version], after: &View) {
        if self.orphans.retire(before, in_grace, &self.publisher) {
            self.store.save_retired(self.orphans.to_store());
        }
        self.orphans.follow(before, after, &self.publisher, |since| self.watcher.has_grace_ended(since));
    }

    /// Has the store write what an edit has changed.
    fn save_edit(&self, before: &View, after: &View, applied: &Applied) {
        if before.config.gateway_digest != after.config.gateway_digest || self.store.was_wiped() {
            self.save_all(after, before.files.keys());
        } else {
            let has_new_config = !Arc::ptr_eq(&before.config, &after.config);
            let files = applied.files.iter().filter(|file| !after.is_stored_alike(before, file));
            self.save(after, files, has_new_config.then_some(&after.config));
        }
    }

    fn save<'a>(&self, view: &View, files: impl Iterator<Item = &'a FileKey>, config: Option<&Config>) {
        let apis = files.map(|file| (&**file, view.stored_versions(file)));
        self.store.save(apis, config.map(config_file::to_store));
    }

    fn save_recent_clusters(&self) {
        let publication = self.publisher.publication();
        self.store.save_recent_clusters(move || recent_clusters::to_store(&publication));
    }

    /// `former` are files that may have a stored copy.
    fn save_all<'a>(&self, view: &'a View, former: impl Iterator<Item = &'a FileKey>) {
        self.save_recent_clusters();
        self.store.save_retired(self.orphans.to_store());
        self.store.save_key_sets(self.settings.keys.to_store());
        self.store.save_vouched_headers(&self.settings.config.security.vouched_headers);
        let gone = former.filter(|file| !view.files.contains_key(*file));
        self.save(view, gone.chain(view.files.keys()), Some(&view.config));
    }

    fn show(&mut self, view: View) {
        let condition = self.watcher.condition();
        let unwritable = self.store.unwritable();
        let problems = self.settings.diagnostics().chain(condition.problems).chain(self.store.unreadable());
        let diagnostics: Vec<_> = problems.chain(unwritable.clone()).collect();
        let (publication, mut pending) = (self.publisher.publication(), condition.pending);
        let in_grace: BTreeSet<&str> = self.grace.apis().map(|api| &*api.inputs.shown_file).collect();
        pending.extend(in_grace.into_iter().map(str::to_owned));
        let parsing: BTreeSet<&FileKey> = self.large_files.files().collect();
        let folder = self.locations.folder(&view.config);
        pending.extend(parsing.into_iter().map(|file| folder.join(&**file).to_string_lossy().into()));
        if publication.admitted != Admission::Everyone && matches!(condition.folder, FolderState::Filling(_)) {
            pending.push(folder.to_string_lossy().into());
        }
        self.journal.standing_problems(&diagnostics, &view);
        let overview = Arc::new(Overview {
            view,
            publication,
            diagnostics,
            is_config_stale: self.settings.is_stale(),
            is_storing: unwritable.is_none(),
            pending,
            awaited_issuers: self.settings.keys.awaited.clone(),
            is_partial: condition.is_partial,
            reloads: self.journal.latest(),
            traffic: self.traffic.clone(),
        });
        self.overview.send_replace(Some(overview));
    }
}
