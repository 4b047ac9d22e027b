//! The clusters that have lately come or gone, and their stored form.
//!
//! The first response to a state-of-the-world proxy deletes every cluster that it leaves out. If the proxy missed
//! or NACKed the last edits, its routes still use these.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use crate::envoy::{Kind, Resource, ResourceSet, Summary};
use crate::input::source::store::proto;
use crate::xds::{Admission, Publication, RecentClusters};

/// Room for the clusters of now and of three config.toml edits that replace them all.
const GENERATIONS: usize = 4;
/// So that a small gateway remembers more than a few edits.
const SPARE_ROOM: usize = 64;

/// What an earlier run has stored.
#[derive(Default)]
pub struct Recent {
    /// By environment.
    pub clusters: BTreeMap<String, Vec<Arc<Resource>>>,
    pub vanished_environments: Vec<Arc<str>>,
}

/// Puts what differs between two sets in front of `recent`. A cluster counts from its arrival, as hourgate may die
/// in the moment that it goes. `count` is the number that the gateway has now.
pub fn add(before: &ResourceSet, after: &ResourceSet, recent: &[Arc<Resource>], count: usize) -> RecentClusters {
    let (mut changed, removed) = before.changes_to(after);
    changed.extend(removed);
    // An edit that deletes most APIs must not forget their clusters.
    let room = (GENERATIONS * count).max(changed.len()) + SPARE_ROOM;
    let names: HashSet<&str> = changed.iter().map(|cluster| &*cluster.name).collect();
    let older = recent.iter().filter(|cluster| !names.contains(&*cluster.name));
    changed.iter().chain(older).take(room).cloned().collect()
}

/// Whether [`to_store`] may give something else for the two.
pub fn differ(before: &Publication, after: &Publication) -> bool {
    let mut pairs = before.targets.values().zip(after.targets.values());
    before.admitted != after.admitted
        || !before.vanished.keys().eq(after.vanished.keys())
        || pairs.any(|(before, after)| !Arc::ptr_eq(&before.recent_clusters, &after.recent_clusters))
}

pub fn to_store(publication: &Publication) -> proto::RecentClusters {
    let stored = |environment: &str, cluster: &Resource| {
        Some(proto::Cluster {
            environment: environment.into(),
            name: cluster.name.to_string(),
            body: cluster.any()?.value,
            linger_millis: cluster.summary.linger.as_millis() as u64,
            file: cluster.summary.files.first().map(ToString::to_string).unwrap_or_default(),
            holds_secret: cluster.summary.holds_secret,
        })
    };
    let clusters = publication.targets.iter().chain(&publication.vanished).flat_map(|(environment, target)| {
        // A later release may make other clusters of the same files, so those of now are stored too.
        let current = target.snapshot.resources(Kind::Cluster);
        let gone = target.recent_clusters.iter().filter(|cluster| !current.contains(&cluster.name));
        current.iter().chain(gone).filter_map(move |cluster| stored(environment, cluster))
    });
    let vanished_environments = publication.vanished.keys().map(ToString::to_string).collect();
    let is_incomplete = publication.admitted <= Admission::NewProxies;
    proto::RecentClusters { clusters: clusters.collect(), vanished_environments, is_incomplete }
}

pub fn from_store(stored: proto::RecentClusters) -> Recent {
    let vanished_environments = stored.vanished_environments.into_iter().map(Into::into).collect();
    let mut recent = Recent { vanished_environments, ..Recent::default() };
    for cluster in stored.clusters {
        let linger = Duration::from_millis(cluster.linger_millis.min(u32::MAX.into()));
        let files = (!cluster.file.is_empty()).then(|| cluster.file.into()).into_iter().collect();
        let summary = Summary { files, linger, holds_secret: cluster.holds_secret, ..Summary::default() };
        let resource = Resource::stored_cluster(cluster.name.into(), cluster.body, summary);
        recent.clusters.entry(cluster.environment).or_default().push(resource);
    }
    recent
}
