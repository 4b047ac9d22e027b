//! Keeps each environment's snapshot in step with the catalog, and offers it to the proxies.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::former_clusters::Generations;
use crate::catalog::Applied;
use crate::catalog::view::View;
use crate::config::Config;
use crate::envoy::api::EncodedApi;
use crate::envoy::resource::{Kind, ResourceSet};
use crate::envoy::snapshot::Snapshot;
use crate::xds::{Offer, Target};

const EARLIER_CLUSTER_SETS: usize = 16;

pub struct Publisher {
    pub offers: watch::Sender<Arc<Offer>>,
}

impl Publisher {
    /// `restored` is what served before a restart, and `former` what did before that. The proxies still hold one.
    pub fn new(view: &View, restored: &View, former: &BTreeMap<String, Generations>) -> Publisher {
        let target = |snapshot: Snapshot, environment: &str| {
            let is_outdated = |api: &&Arc<crate::model::Api>| {
                let now = snapshot.apis().get(&api.inputs.file).map(|encoded| &encoded.api.inputs);
                now.is_none_or(|now| {
                    !Arc::ptr_eq(&now.spec, &api.inputs.spec) || !Arc::ptr_eq(&now.config, &api.inputs.config)
                })
            };
            let outdated = restored.apis_in(environment).filter(is_outdated);
            let earlier: ResourceSet = outdated.flat_map(|api| EncodedApi::new(api.clone()).clusters.clone()).collect();
            let earlier_clusters =
                std::iter::once(earlier).chain(former.get(environment).into_iter().flatten().cloned()).collect();
            Arc::new(Target { snapshot, earlier_clusters, bind_timeout: bind_timeout(&view.config) })
        };
        let targets = snapshots(view).map(|(name, snapshot)| (name.clone(), target(snapshot, &name))).collect();
        Publisher { offers: watch::Sender::new(Arc::new(Offer { targets, saved_at: Instant::now() })) }
    }

    pub fn offer(&self) -> Arc<Offer> {
        self.offers.borrow().clone()
    }

    /// After a change to config.toml, which may touch everything.
    pub fn rebuild(&self, view: &View, saved_at: Instant) {
        self.publish(snapshots(view), &view.config, saved_at);
    }

    pub fn update(&self, applied: &Applied, config: &Config, saved_at: Instant) {
        if applied.updates.values().all(Vec::is_empty) {
            return;
        }
        let offer = self.offer();
        let updated = offer.targets.iter().map(|(name, target)| {
            let mut snapshot = target.snapshot.clone();
            let updates = applied.updates.get(name).into_iter().flatten();
            snapshot.set_apis(updates.map(|(file, _, new)| (file.clone(), new.clone().map(EncodedApi::new))));
            (name.clone(), snapshot)
        });
        self.publish(updated, config, saved_at);
    }

    fn publish(&self, snapshots: impl Iterator<Item = (Arc<str>, Snapshot)>, config: &Config, saved_at: Instant) {
        let before = self.offer();
        let mut targets = BTreeMap::new();
        for (name, snapshot) in snapshots {
            let earlier_clusters = before.targets.get(&name).map(|old| history(old, &snapshot)).unwrap_or_default();
            targets.insert(name, Arc::new(Target { snapshot, earlier_clusters, bind_timeout: bind_timeout(config) }));
        }
        self.offers.send_replace(Arc::new(Offer { targets, saved_at }));
    }
}

fn snapshots(view: &View) -> impl Iterator<Item = (Arc<str>, Snapshot)> {
    let environments = view.config.environments.iter();
    environments.map(|each| (each.name.clone(), Snapshot::of(&view.config, each, view.apis_in(&each.name))))
}

fn history(old: &Target, new: &Snapshot) -> Arc<[ResourceSet]> {
    let clusters = old.snapshot.resources(Kind::Cluster);
    if clusters == new.resources(Kind::Cluster) {
        return old.earlier_clusters.clone();
    }
    std::iter::once(clusters).chain(&*old.earlier_clusters).take(EARLIER_CLUSTER_SETS).cloned().collect()
}

fn bind_timeout(config: &Config) -> Duration {
    config.timeouts.bind.limit.duration().unwrap_or_default()
}
