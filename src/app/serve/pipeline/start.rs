//! A start: config.toml first, so that the ports can open, and then the APIs, from disk or from the stored state.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::Pipeline;
use crate::app::admin::metrics::Metrics;
use crate::app::serve::journal::Journal;
use crate::app::serve::large_files::LargeFiles;
use crate::app::serve::orphans::Orphans;
use crate::app::serve::publisher::{Publisher, admission};
use crate::app::serve::settings::Settings;
use crate::app::serve::{Error, Options, recent_clusters};
use crate::base::FileKey;
use crate::catalog::{Catalog, Grace, Locations, Retired, config_file};
use crate::change::ChangeSet;
use crate::input::config::Config;
use crate::input::source::store::{Store, Stored};
use crate::input::source::{Change, Content, Watcher};
use crate::report::status::Overview;
use crate::traffic::Live;
use crate::xds::{Admission, NOT_READY};

/// How long a start waits for files that are being written, or whose deletion may be half of a save.
const SETTLING: Duration = Duration::from_secs(1);

/// A pipeline that has a config.toml to start from, and no APIs yet.
pub struct Starting {
    /// With the stored config.toml if there is one, and otherwise with the one on disk.
    settings: Settings,
    /// The file on disk, if it is yet to be judged as an edit of the stored one.
    edit: Option<Content>,
    /// The config that will most likely serve.
    pub likely_config: Arc<Config>,
    locations: Locations,
    watcher: Watcher,
    store: Store,
    stored: Stored,
}

impl Starting {
    pub fn read_config(options: &Options, mut watcher: Watcher) -> Result<Starting, Error> {
        let (store, stored) = Store::open(&options.state_dir);
        let deadline = Instant::now() + SETTLING;
        let mut on_disk = watcher.take().config;
        while on_disk.is_none() && (stored.config.is_none() || Instant::now() < deadline) {
            if !watcher.wait(None, None) {
                return Err(Error::Stopped);
            }
            on_disk = watcher.take().config;
        }
        let (locations, vouched, env) = (options.locations.clone(), &stored.vouched_headers, &options.env);
        let (read, diagnostics) =
            on_disk.as_ref().map(|content| config_file::read(content, vouched, env)).unwrap_or_default();
        let read = read.filter(|config| !config.has_errors()).map(Arc::new);
        let is_as_stored = read.as_ref().is_some_and(|config| Some(config_file::to_store(config)) == stored.config);
        let earlier = match &stored.config {
            Some(earlier) if !is_as_stored => config_file::open_stored(&locations.config, earlier, vouched, env),
            _ => None,
        };
        let Some(likely_config) = read.or(earlier.clone()) else { return Err(Error::Config(diagnostics)) };
        let edit = if earlier.is_some() { on_disk } else { None };
        let settings =
            Settings::new(&locations.config, earlier.unwrap_or(likely_config.clone()), diagnostics, env.clone());
        Ok(Starting { settings, edit, likely_config, locations, watcher, store, stored })
    }

    /// Serves the stored copies wherever the files on disk cannot.
    pub fn load_apis(
        self,
        overview: watch::Sender<Option<Arc<Overview>>>,
        metrics: Arc<Metrics>,
    ) -> Result<Pipeline, Error> {
        let Starting { mut settings, edit, likely_config, locations, mut watcher, store, stored } = self;
        let (mut catalog, folder) = (Catalog::new(settings.config.clone()), locations.folder(&likely_config));
        let missing = stored.apis.iter().map(|api| &*api.file).filter(|file| !folder.join(file).exists());
        let missing = missing.map(FileKey::from).collect();
        catalog.restore(stored.apis, &missing, &folder, &settings.env);
        let restored = catalog.view();
        let config = edit.and_then(|content| settings.take(content, &restored));
        settings.keys.go_online(&stored.key_sets, &watcher.sender);
        settings.start()?;
        catalog.refused_config = settings.refused.clone().map(|content| (content, Vec::new()));
        let folder = locations.folder(&settings.config);
        watcher.set_folder(&folder, settings.config.keep_last_apis, restored.files.keys().cloned());
        catalog.apply(config, settle(&mut watcher)?);
        let view = catalog.view();
        // A key server may have answered meanwhile.
        settings.read_keys();

        let has_state = !restored.files.is_empty() && !stored.recent_clusters.is_incomplete;
        let admitted = admission(has_state, watcher.condition().folder, &view, settings.keys.lacks_a_set());
        if admitted == Admission::Nobody {
            tracing::warn!("{NOT_READY}");
        }
        let recent = recent_clusters::from_store(stored.recent_clusters);
        let retired =
            stored.retired.iter().filter_map(|each| Retired::open(each, &locations.config, &folder, &settings.env));
        let mut pipeline = Pipeline {
            publisher: Publisher::new(&restored, &view, settings.keys.sets.clone(), &recent, admitted),
            journal: Journal::start(&view, metrics),
            traffic: Live::new(view.clone(), store.folder(), store.ownership()),
            orphans: Orphans::new(retired.collect()),
            grace: Grace::default(),
            large_files: LargeFiles::default(),
            has_state,
            locations,
            watcher,
            settings,
            catalog,
            store,
            overview,
        };
        pipeline.serve_orphans(&restored, &[], &view);
        pipeline.save_all(&view, restored.files.keys());
        if !restored.files.is_empty() && ChangeSet::between(&restored.gateway(), &view.gateway()).restricts() {
            pipeline.store.flush();
        }
        pipeline.show(view);
        Ok(pipeline)
    }
}

/// Every file, once none is pending or the wait is over.
fn settle(watcher: &mut Watcher) -> Result<Vec<(FileKey, Change)>, Error> {
    let deadline = Instant::now() + SETTLING;
    while !watcher.condition().pending.is_empty() && Instant::now() < deadline {
        if !watcher.wait(None, None) {
            return Err(Error::Stopped);
        }
    }
    let batch = watcher.take();
    watcher.put_back(batch.config, batch.askers);
    Ok(batch.files)
}
