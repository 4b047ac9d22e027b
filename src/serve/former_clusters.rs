//! The clusters that an API has had, to and from their stored form.
//!
//! The first response to a state-of-the-world proxy deletes every cluster that it leaves out. If the proxy missed
//! or refused the last edits before a restart, its routes still use these.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use crate::envoy::api::cluster_prefix;
use crate::envoy::resource::{Facts, Kind, Name, Resource, ResourceSet};
use crate::source::store::proto;
use crate::xds::Offer;

/// How many of an API's earlier sets of clusters are kept.
const GENERATIONS: usize = 3;

pub type Generations = [ResourceSet; GENERATIONS];

pub fn to_store(offer: &Offer, file: &str) -> Vec<proto::Cluster> {
    let (prefix, mut stored) = (cluster_prefix(file), Vec::new());
    for (environment, target) in &offer.targets {
        let current = target.snapshot.resources(Kind::Cluster);
        let mut seen: HashSet<&Name> = current.with_prefix(&prefix).map(|cluster| &cluster.name).collect();
        let most = GENERATIONS * seen.len();
        let newest_first = target.earlier_clusters.iter().flat_map(|set| set.with_prefix(&prefix));
        stored.extend(newest_first.filter(|cluster| seen.insert(&cluster.name)).take(most).filter_map(|cluster| {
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

/// By environment, the newest first, so that the oldest are the ones to go at the next save.
pub fn from_store(apis: &[proto::Api]) -> BTreeMap<String, Generations> {
    let mut sets: BTreeMap<String, Generations> = BTreeMap::new();
    for api in apis {
        for clusters in api.former_clusters.chunk_by(|a, b| a.environment == b.environment) {
            let generations = sets.entry(clusters[0].environment.clone()).or_default();
            for (place, cluster) in clusters.iter().enumerate() {
                let linger = Duration::from_millis(cluster.linger_millis.min(u32::MAX.into()));
                let facts = Facts { files: [api.file.as_str().into()].into(), linger, ..Facts::default() };
                let resource = Resource::stored_cluster(cluster.name.as_str().into(), cluster.body.clone(), facts);
                generations[place * GENERATIONS / clusters.len()].insert(resource);
            }
        }
    }
    sets
}
