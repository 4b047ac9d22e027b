//! The clusters that an API has had, to and from their stored form.
//!
//! The first response to a state-of-the-world proxy deletes every cluster that it leaves out. If the proxy missed
//! or refused the last edits before a restart, its routes still use these.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::envoy::api::cluster_prefix;
use crate::envoy::resource::{Facts, Kind, Resource, ResourceSet};
use crate::source::store::proto;
use crate::xds::Offer;

/// How many of an API's earlier sets of clusters are kept.
const GENERATIONS: usize = 3;

pub fn to_store(offer: &Offer, file: &str) -> Vec<proto::Cluster> {
    let (prefix, mut stored) = (cluster_prefix(file), Vec::new());
    for (environment, target) in &offer.targets {
        let current = target.snapshot.resources(Kind::Cluster);
        let own = |set: &ResourceSet| {
            set.with_prefix(&prefix).filter(|each| !current.contains(&each.name)).cloned().collect()
        };
        let mut generations: Vec<ResourceSet> = target.earlier_clusters.iter().map(own).collect();
        generations.retain(|generation| !generation.is_empty());
        generations.dedup();
        // What the last run stored comes as one set, and must not grow with each restart.
        let most = GENERATIONS * current.with_prefix(&prefix).count();
        let former: ResourceSet = generations.iter().flat_map(ResourceSet::iter).take(most).cloned().collect();
        stored.extend(former.iter().filter_map(|cluster| {
            Some(proto::Cluster {
                environment: environment.to_string(),
                name: cluster.name.to_string(),
                body: cluster.any()?.value,
                linger_millis: cluster.facts.linger.as_millis() as u64,
            })
        }));
    }
    stored
}

/// By environment.
pub fn from_store(apis: &[proto::Api]) -> BTreeMap<String, ResourceSet> {
    let mut sets: BTreeMap<String, ResourceSet> = BTreeMap::new();
    for (api, cluster) in apis.iter().flat_map(|api| api.former_clusters.iter().map(move |cluster| (api, cluster))) {
        let linger = Duration::from_millis(cluster.linger_millis.min(u32::MAX.into()));
        let facts = Facts { files: [api.file.as_str().into()].into(), linger, ..Facts::default() };
        let resource = Resource::stored_cluster(cluster.name.as_str().into(), cluster.body.clone(), facts);
        sets.entry(cluster.environment.clone()).or_default().insert(resource);
    }
    sets
}
