//! From a saved file to the proxies: watch, read, encode, publish. Logging and storing come after that.

mod start;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::journal::Journal;
use super::large_files::LargeFiles;
use super::publisher::Publisher;
use super::recent_clusters;
use super::settings::Settings;
use crate::app::admin::Overview;
use crate::base::text::FileKey;
use crate::catalog::grace::Grace;
use crate::catalog::view::View;
use crate::catalog::{Applied, Catalog, Locations};
use crate::input::config::Config;
use crate::input::source::store::Store;
use crate::input::source::watch::{Batch, FolderState, Watcher};
use crate::traffic::live::Live;
use crate::xds::{Audience, Publication};
pub use start::Starting;

/// How long after an edit the APIs that it did not concern begin to catch up with config.toml.
const QUIET: Duration = Duration::from_millis(300);

/// How often the graces are extended while a large file is parsed.
const PARSING_TICK: Duration = Duration::from_millis(100);

pub struct Pipeline {
    locations: Locations,
    watcher: Watcher,
    settings: Settings,
    catalog: Catalog,
    grace: Grace,
    large_files: LargeFiles,
    publisher: Publisher,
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
        let mut quiet_from = Instant::now();
        loop {
            let mut latest = self.catalog.is_lagging().then_some(quiet_from);
            if self.large_files.files().next().is_some() {
                self.watcher.note_parsing(Instant::now());
                latest = latest.into_iter().chain([Instant::now() + PARSING_TICK]).min();
            }
            let grace_end = self.grace.oldest().map(|since| self.watcher.grace_end(since));
            if !self.watcher.wait(grace_end, latest) {
                break;
            }
            let (batch, now) = (self.watcher.take(), Instant::now());
            if batch.config.is_some() || !batch.files.is_empty() {
                quiet_from = now + QUIET;
            } else if self.catalog.is_lagging() && quiet_from <= now {
                self.apply(now, Catalog::catch_up);
            }
            self.take(batch, now);
        }
        self.traffic.close();
        self.store.close();
    }

    /// Changes the catalog, and publishes the result.
    fn apply(&mut self, now: Instant, change: impl FnOnce(&mut Catalog) -> Applied) -> Applied {
        let before = self.catalog.view();
        let applied = change(&mut self.catalog);
        self.traffic.set_view(self.catalog.view());
        self.publish([&before, &self.catalog.view()], &applied, now);
        applied
    }

    fn take(&mut self, batch: Batch, saved_at: Instant) {
        let content = batch.config.or_else(|| self.settings.renew(saved_at));
        let (has_read_config, was_config_stale) = (content.is_some(), self.settings.is_stale());
        let before = self.catalog.view();
        // An edit of config.toml and the files around it may depend on each other, so no large file is held back.
        let (mut files, parsed) = match has_read_config {
            true => self.large_files.release(batch.files),
            false => self.large_files.pass(batch.files, &self.catalog),
        };
        let preview = content.as_ref().filter(|_| files.is_empty()).and_then(|content| self.settings.preview(content));
        let early = preview.map(|config| self.apply(saved_at, |catalog| catalog.apply(Some(config), Vec::new())));
        let config = content.and_then(|content| self.settings.take(content));
        if let Some(config) = &config {
            self.watcher.set_folder(&self.locations.folder(config), config.keep_last_apis, std::iter::empty());
            let moved = self.watcher.take();
            files.extend(moved.files);
            self.watcher.put_back(moved.config, moved.askers);
        }
        self.settings.read_key_files();
        let mut applied = self.apply(saved_at, |catalog| catalog.apply_parsed(config.clone(), files, &parsed));
        self.large_files.start(&self.catalog, &self.watcher.sender);
        applied.files.extend(early.into_iter().flat_map(|early| early.files));
        if batch.is_reload {
            self.publisher.reread_secrets();
        }
        let view = self.catalog.view();
        self.journal.reload([&before, &view], &applied, has_read_config.then_some(was_config_stale));
        self.show(view.clone());
        for asker in batch.askers {
            asker.send(()).ok();
        }
        if before.config.gateway_digest != view.config.gateway_digest || self.store.was_wiped() {
            self.save_all(&view, before.files.keys());
        } else if config.is_some() {
            self.save(&view, applied.files.iter(), Some(&view.config));
        } else {
            self.save(&view, applied.updates.values().flatten().map(|(file, _)| file), None);
        }
    }

    fn publish(&mut self, [before, after]: [&View; 2], applied: &Applied, now: Instant) {
        let published = self.publisher.publication();
        let has_ended = |since: Instant| self.watcher.has_grace_ended(since);
        let (updates, has_removed_routes) = self.grace.apply([before, after], &applied.updates, now, has_ended);
        if has_removed_routes {
            self.watcher.note_removed_routes(now);
        }
        self.publisher.key_sets = self.settings.key_files.sets.clone();
        match before.config.gateway_digest == after.config.gateway_digest {
            true => self.publisher.update(&updates, &after.config, now),
            false => self.publisher.rebuild([before, &after.with_apis(self.grace.apis())], now),
        }
        // A folder that has just filled must not be offered without its large files.
        if self.large_files.files().next().is_none() {
            self.publisher.widen(audience(self.watcher.condition().folder));
        }
        if recent_clusters::differ([&published, &self.publisher.publication()]) {
            self.save_recent_clusters();
        }
    }

    fn save<'a>(&self, view: &View, files: impl Iterator<Item = &'a FileKey>, config: Option<&Config>) {
        let apis = files.map(|file| (&**file, view.stored_versions(file)));
        self.store.save(apis, config.map(Config::stored_text));
    }

    fn save_recent_clusters(&self) {
        let publication = self.publisher.publication();
        self.store.save_recent_clusters(move || recent_clusters::to_store(&publication));
    }

    /// `former` are files that may have a stored copy.
    fn save_all<'a>(&self, view: &'a View, former: impl Iterator<Item = &'a FileKey>) {
        self.save_recent_clusters();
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
        let lingering: BTreeSet<&str> = self.grace.apis().map(|api| &*api.inputs.shown_file).collect();
        pending.extend(lingering.into_iter().map(str::to_owned));
        let parsing: BTreeSet<&FileKey> = self.large_files.files().collect();
        pending.extend(
            parsing.into_iter().map(|file| self.locations.folder(&view.config).join(&**file).to_string_lossy().into()),
        );
        if publication.audience != Audience::Everyone && matches!(condition.folder, FolderState::Filling(_)) {
            pending.push(self.locations.folder(&view.config).to_string_lossy().into());
        }
        self.journal.standing_problems(&diagnostics, &view);
        let overview = Arc::new(Overview {
            view,
            publication,
            diagnostics,
            is_config_stale: self.settings.is_stale(),
            is_storing: unwritable.is_none(),
            pending,
            is_partial: condition.is_partial,
            reloads: self.journal.latest(),
            traffic: self.traffic.clone(),
        });
        self.overview.send_replace(Some(overview));
    }
}

/// The proxies that may be served while hourgate has never had an API.
fn audience(folder: FolderState) -> Audience {
    match folder {
        FolderState::Unreadable | FolderState::Filling(_) => Audience::Nobody,
        FolderState::Awaited => Audience::NewProxies,
        FolderState::Present => Audience::Everyone,
    }
}
