//! Keeps each environment's snapshot in step with the catalog, and publishes it to the proxies.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::recent_clusters;
use crate::catalog::Applied;
use crate::catalog::view::View;
use crate::config::Config;
use crate::envoy::api::EncodedApi;
use crate::envoy::resource::{Kind, Resource};
use crate::envoy::snapshot::Snapshot;
use crate::xds::{Publication, Target};

const EARLIER_CLUSTER_SETS: usize = 16;

pub struct Publisher {
    pub publications: watch::Sender<Arc<Publication>>,
}

impl Publisher {
    /// `restored` is what served before a restart, and `recent` has the clusters from before that, by environment.
    pub fn new(view: &View, restored: &View, recent: &BTreeMap<String, Vec<Arc<Resource>>>) -> Publisher {
        let target = |snapshot: Snapshot, environment: &str| {
            let is_outdated = |api: &&Arc<crate::model::Api>| {
                let now = snapshot.apis().get(&api.inputs.file).map(|encoded| &encoded.api.inputs);
                now.is_none_or(|now| {
                    !Arc::ptr_eq(&now.spec, &api.inputs.spec) || !Arc::ptr_eq(&now.config, &api.inputs.config)
                })
            };
            // The files that changed while hourgate was down count as one edit.
            let outdated = || restored.apis_in(environment).filter(is_outdated);
            let before = outdated().flat_map(|api| EncodedApi::new(api.clone()).clusters.clone()).collect();
            let successors = outdated().filter_map(|api| snapshot.apis().get(&api.inputs.file));
            let after = successors.flat_map(|api| api.clusters.clone()).collect();
            let stored = recent.get(environment).map_or(&[][..], Vec::as_slice);
            let recent_clusters =
                recent_clusters::add([&before, &after], stored, snapshot.resources(Kind::Cluster).len());
            Arc::new(Target {
                snapshot,
                recent_clusters,
                bind_timeout: bind_timeout(&view.config),
                ..Target::default()
            })
        };
        let targets = snapshots(view).map(|(name, snapshot)| (name.clone(), target(snapshot, &name))).collect();
        Publisher { publications: watch::Sender::new(Arc::new(Publication { targets, saved_at: Instant::now() })) }
    }

    pub fn publication(&self) -> Arc<Publication> {
        self.publications.borrow().clone()
    }

    /// After a change to config.toml, which may touch everything.
    pub fn rebuild(&self, view: &View, saved_at: Instant) {
        self.publish(snapshots(view), &view.config, saved_at);
    }

    pub fn update(&self, applied: &Applied, config: &Config, saved_at: Instant) {
        if applied.updates.values().all(Vec::is_empty) {
            return;
        }
        let publication = self.publication();
        let updated = publication.targets.iter().map(|(name, target)| {
            let mut snapshot = target.snapshot.clone();
            let updates = applied.updates.get(name).into_iter().flatten();
            snapshot.set_apis(updates.map(|(file, new)| (file.clone(), new.clone().map(EncodedApi::new))));
            (name.clone(), snapshot)
        });
        self.publish(updated, config, saved_at);
    }

    fn publish(&self, snapshots: impl Iterator<Item = (Arc<str>, Snapshot)>, config: &Config, saved_at: Instant) {
        let before = self.publication();
        let mut targets = BTreeMap::new();
        for (name, snapshot) in snapshots {
            let old = before.targets.get(&name).map(|old| Target::clone(old)).unwrap_or_default();
            targets.insert(name, Arc::new(Target { bind_timeout: bind_timeout(config), ..successor(old, snapshot) }));
        }
        self.publications.send_replace(Arc::new(Publication { targets, saved_at }));
    }
}

fn snapshots(view: &View) -> impl Iterator<Item = (Arc<str>, Snapshot)> {
    let environments = view.config.environments.iter();
    environments.map(|each| (each.name.clone(), Snapshot::of(&view.config, each, view.apis_in(&each.name))))
}

/// Remembers the clusters that `snapshot` changes.
fn successor(mut target: Target, snapshot: Snapshot) -> Target {
    let (before, after) = (target.snapshot.resources(Kind::Cluster), snapshot.resources(Kind::Cluster));
    if before != after {
        target.recent_clusters = recent_clusters::add([before, after], &target.recent_clusters, after.len());
        target.earlier_clusters =
            std::iter::once(before).chain(&*target.earlier_clusters).take(EARLIER_CLUSTER_SETS).cloned().collect();
    }
    Target { snapshot, ..target }
}

fn bind_timeout(config: &Config) -> Duration {
    config.timeouts.bind.value.duration().unwrap_or_default()
}
