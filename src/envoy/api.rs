//! One API's clusters and routes, encoded once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use xxhash_rust::xxh3::Xxh3Default;

use super::matching::Form;
use super::resource::{Name, Resource};
use super::{cluster, route, scope};
use crate::config::route_timeouts::Timer;
use crate::model::backend::Pool;
use crate::model::{Api, FileKey, Mode, Route};

pub use cluster::name_prefix as cluster_prefix;

const LONGEST_LINGER: Duration = Duration::from_secs(3600);

pub struct EncodedApi {
    pub api: Arc<Api>,
    /// A hash of all that a proxy gets from it.
    pub version: u64,
    pub clusters: Vec<Arc<Resource>>,
    /// In order of prefix.
    entries: Vec<Entry>,
}

/// One Envoy route.
pub(super) struct Entry {
    /// The prefix of the deepest scope that could hold it.
    pub prefix: Box<str>,
    /// Its place in the API's routes.
    pub route: usize,
    pub form: Form,
    pub cluster: Option<Name>,
    pub bytes: Box<[u8]>,
}

/// A retry or an async call needs its cluster after the route was chosen.
fn linger(route: &Route) -> Duration {
    if route.retry.is_none() && route.mode != Mode::Async {
        return Duration::ZERO;
    }
    route.limits[Timer::Route].duration().unwrap_or(LONGEST_LINGER).min(LONGEST_LINGER)
}

impl PartialEq for EncodedApi {
    fn eq(&self, other: &EncodedApi) -> bool {
        self.version == other.version
    }
}

impl EncodedApi {
    pub fn new(api: Arc<Api>) -> Arc<EncodedApi> {
        let mut lingers: HashMap<&Pool, Duration> = HashMap::new();
        for route in api.routes.iter().filter(|route| !route.refused) {
            let longest = lingers.entry(&route.pool).or_default();
            *longest = linger(route).max(*longest);
        }
        let build = |(pool, linger)| (pool, cluster::build(&api.inputs.file, pool, &api.inputs.config.router, linger));
        let clusters: HashMap<&Pool, Arc<Resource>> = lingers.into_iter().map(build).collect();
        let mut entries = Vec::with_capacity(api.routes.len());
        let mut version = Xxh3Default::new();
        for (index, route) in api.routes.iter().enumerate() {
            let cluster = clusters.get(&*route.pool).filter(|_| !route.refused).map(|cluster| &cluster.name);
            let prefix = route
                .path
                .fixed_segments()
                .take(scope::DEEPEST)
                .fold(String::from("/"), |prefix, segment| prefix + segment + "/");
            for &form in Form::all_for(&route.path) {
                let bytes = route::encode(&api, route, form, cluster.map(|name| &**name));
                version.update(&bytes);
                entries.push(Entry {
                    prefix: prefix.as_str().into(),
                    route: index,
                    form,
                    cluster: cluster.cloned(),
                    bytes: bytes.into(),
                });
            }
        }
        entries.sort_by(|a, b| a.prefix.cmp(&b.prefix));
        // Pools that differ only in the backend's path are one cluster.
        let mut clusters: Vec<Arc<Resource>> = clusters.into_values().collect();
        clusters.sort_by(|a, b| a.name.cmp(&b.name).then(b.summary.linger.cmp(&a.summary.linger)));
        clusters.dedup_by(|a, b| a.name == b.name);
        Arc::new(EncodedApi { api, version: version.digest(), clusters, entries })
    }

    pub fn file(&self) -> &FileKey {
        &self.api.inputs.file
    }

    pub(super) fn entries_under(&self, prefix: &str) -> &[Entry] {
        let from = &self.entries[self.entries.partition_point(|entry| *entry.prefix < *prefix)..];
        &from[..from.partition_point(|entry| entry.prefix.starts_with(prefix))]
    }

    /// The entries that no longer prefix could hold.
    pub(super) fn entries_at(&self, prefix: &str) -> &[Entry] {
        let under = self.entries_under(prefix);
        &under[..under.partition_point(|entry| *entry.prefix == *prefix)]
    }
}
