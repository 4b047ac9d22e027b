//! A start: config.toml first, so that the ports can open, and then the APIs, from disk or from the stored state.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::{Pipeline, audience};
use crate::app::admin::Overview;
use crate::app::admin::metrics::Metrics;
use crate::app::serve::journal::Journal;
use crate::app::serve::large_files::LargeFiles;
use crate::app::serve::publisher::Publisher;
use crate::app::serve::settings::Settings;
use crate::app::serve::{Error, Options, recent_clusters};
use crate::base::text::FileKey;
use crate::catalog::grace::Grace;
use crate::catalog::{Catalog, Locations, open_config};
use crate::input::source::Change;
use crate::input::source::store::{Store, Stored};
use crate::input::source::watch::Watcher;
use crate::traffic::live::Live;
use crate::xds::{Audience, NOT_READY};

/// How long a start waits for files that are being written, or whose deletion may be half of a save.
const SETTLING: Duration = Duration::from_secs(1);

/// A pipeline that has its config, and no APIs yet.
pub struct Starting {
    pub settings: Settings,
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
        let locations = options.locations.clone();
        let settings = Settings::first(&locations.config, on_disk, &stored, options.env.clone())?;
        Ok(Starting { settings, locations, watcher, store, stored })
    }

    /// Serves the stored copies wherever the files on disk cannot.
    pub fn load_apis(
        self,
        overview: watch::Sender<Option<Arc<Overview>>>,
        metrics: Arc<Metrics>,
    ) -> Result<Pipeline, Error> {
        let Starting { settings, locations, mut watcher, store, stored } = self;
        let (config, folder) = (settings.config.clone(), locations.folder(&settings.config));
        let earlier = stored.config.filter(|text| *text != config.stored_text());
        let earlier =
            earlier.and_then(|text| open_config(&locations.config, &text, &stored.vouched_headers, &settings.env));
        let new_config = earlier.is_some().then(|| config.clone());
        let mut catalog = Catalog::new(earlier.unwrap_or(config));
        let recent = recent_clusters::from_store(stored.recent_clusters);
        let missing = stored.apis.iter().map(|api| &*api.file).filter(|file| !folder.join(file).exists());
        let missing = missing.map(FileKey::from).collect();
        catalog.restore(stored.apis, &missing, &folder, &settings.env);
        let restored = catalog.view();
        watcher.set_folder(&folder, settings.config.keep_last_apis, restored.files.keys().cloned());
        let files = settle(&mut watcher)?;
        catalog.apply(new_config, files);
        let view = catalog.view();
        // With no APIs of its own, it must not take away those that the proxies have.
        let audience =
            if restored.files.is_empty() { audience(watcher.condition().folder) } else { Audience::Everyone };
        let (publisher, journal) = (
            Publisher::new([&restored, &view], settings.key_files.sets.clone(), &recent, audience),
            Journal::start(&view, metrics),
        );
        if audience == Audience::Nobody {
            tracing::warn!("{NOT_READY}");
        }
        settings.key_files.watch(watcher.sender.clone());
        let (grace, traffic) = (Grace::default(), Live::new(view.clone(), store.folder(), store.ownership()));
        let mut pipeline = Pipeline {
            locations,
            watcher,
            settings,
            catalog,
            grace,
            large_files: LargeFiles::default(),
            publisher,
            store,
            journal,
            traffic,
            overview,
        };
        pipeline.show(view.clone());
        pipeline.save_all(&view, restored.files.keys());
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
