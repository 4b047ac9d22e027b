//! Make before break: when a route or a listener may start to use a new cluster, and when an old cluster may go.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::{Duration, Instant};

use enum_map::EnumMap;

use super::channel::Channel;
use crate::base::text::FileKey;
use crate::envoy::resource::{Kind, Name, Resource, ResourceSet, Warmup};
use crate::envoy::resources::gateway_cluster;
use crate::envoy::snapshot::Snapshot;

/// Envoy acknowledges no cluster while any waits for DNS. This is the longest that a move waits for that.
const LONGEST_DNS_WAIT: Duration = Duration::from_millis(4500);
/// What Envoy may need beyond the timeout of a cluster's first health check.
const HEALTH_CHECK_MARGIN: Duration = Duration::from_secs(1);

/// How long a replaced listener may go on using its clusters and tables: Envoy's default `--drain-time-s`.
pub const LISTENER_DRAIN: Duration = Duration::from_secs(600);

/// After how long a route moves to a cluster whose acknowledgement is held up.
fn longest_wait(cluster: &Resource) -> Duration {
    match cluster.summary.warmup {
        // Envoy sets a cluster of plain addresses up before it reads the next response.
        Warmup::None => Duration::ZERO,
        Warmup::Brief => LONGEST_DNS_WAIT,
        Warmup::Slow(first_check) => LONGEST_DNS_WAIT.max(first_check + HEALTH_CHECK_MARGIN),
    }
}

/// Since when the proxy's answers to clusters may have been held up by one that is warming.
pub fn warming_since(clusters: &Channel) -> Option<Instant> {
    let mut pending = clusters.pending.iter();
    pending
        .find(|response| response.put.iter().any(|cluster| matches!(cluster.summary.warmup, Warmup::Slow(_))))
        .map(|response| response.sent_at)
}

/// The APIs that have a cluster which the proxy cannot use yet, and when that may change with no answer from it.
pub fn unready_apis(clusters: &Channel, wanted: &ResourceSet, now: Instant) -> (BTreeSet<FileKey>, Option<Instant>) {
    let (mut unacked, _) = clusters.acked.changes_to(wanted);
    // One that is on its way out counts for nothing, even if an edit has brought it back.
    let leaving = clusters.pending.iter().flat_map(|response| &response.removed);
    unacked.extend(leaving.filter_map(|name| wanted.get(name)).cloned());
    unacked.retain(|cluster| clusters.subscription.covers(&cluster.name));
    let blocked_since = warming_since(clusters);
    let blocked =
        clusters.pending.iter().filter(|response| blocked_since.is_some_and(|since| since <= response.sent_at));
    let mut usable: HashSet<&Name> = HashSet::new();
    let mut wake = None;
    for response in blocked {
        let due = |cluster: &Resource| response.sent_at + longest_wait(cluster);
        wake = response.put.iter().map(|cluster| due(cluster)).filter(|due| now < *due).chain(wake).min();
        usable.retain(|name| !response.removed.contains(name));
        usable.extend(response.put.iter().filter(|cluster| due(cluster) <= now).map(|cluster| &cluster.name));
    }
    let unready = unacked.iter().filter(|cluster| !usable.contains(&cluster.name));
    (unready.flat_map(|cluster| cluster.summary.files.iter().cloned()).collect(), wake)
}

/// Decides when the clusters go that a proxy holds and should not.
#[derive(Default)]
pub struct Retirement {
    /// What the proxy brought from an earlier stream, which is all that a table from there can use.
    pub inherited: ResourceSet,
    /// Clusters that no route uses any more, and when the last request that could need them is over.
    lingering: HashMap<Name, Instant>,
}

impl Retirement {
    /// Those of the proxy's clusters outside `wanted` that must stay for now.
    pub fn needed(
        &mut self,
        held: &ResourceSet,
        wanted: &ResourceSet,
        routed: &Snapshot,
        channels: &EnumMap<Kind, Channel>,
        now: Instant,
    ) -> HashSet<Name> {
        let (listeners, tables) = (&channels[Kind::Listener], &channels[Kind::Table]);
        let (_, unwanted) = held.changes_to(wanted);
        let before = std::mem::take(&mut self.lingering);
        if unwanted.is_empty() {
            // It would keep an old snapshot's memory alive.
            if !self.inherited.is_empty()
                && tables.is_open()
                && tables.acked == *routed.resources(Kind::Table)
                && tables.acked.iter().all(|table| table.is_known())
            {
                self.inherited = ResourceSet::default();
            }
            return HashSet::new();
        }
        let (outdated, _) = routed.resources(Kind::Table).changes_to(&tables.acked);
        let users = channels.iter().filter(|(kind, _)| kind.behaviour().uses_clusters);
        let unacked = users.clone().flat_map(|(_, channel)| &channel.pending).flat_map(|response| &response.put);
        // Tables are many, and those that are up to date use only the routed snapshot's clusters.
        let acked = users
            .filter(|(kind, _)| *kind != Kind::Table)
            .flat_map(|(_, channel)| channel.acked.iter())
            .chain(&outdated);
        let used: HashSet<&Name> = acked.chain(unacked).flat_map(|user| &user.summary.clusters).collect();
        // With none ACKed, the proxy may have brought any from an earlier stream.
        let has_unknown_listener =
            listeners.acked.is_empty() || listeners.acked.iter().any(|listener| !listener.is_known());
        let has_unknown_table = outdated.iter().any(|table| !table.is_known());
        let mut needed = HashSet::new();
        for cluster in &unwanted {
            let name = &cluster.name;
            let is_used = used.contains(name)
                || routed.resources(Kind::Cluster).contains(name)
                || (has_unknown_table && self.inherited.contains(name))
                || (has_unknown_listener && gateway_cluster::is_one(name));
            let until = before.get(name).copied().unwrap_or_else(|| now + linger(cluster, wanted));
            if !is_used && now < until {
                self.lingering.insert(name.clone(), until);
            }
            needed.extend((is_used || now < until).then(|| name.clone()));
        }
        needed
    }

    pub fn wake(&self) -> Option<Instant> {
        self.lingering.values().min().copied()
    }
}

/// How long a cluster stays once nothing uses it. For one from before a restart, its API's present clusters are the
/// best guess.
fn linger(cluster: &Resource, wanted: &ResourceSet) -> Duration {
    if gateway_cluster::is_one(&cluster.name) {
        return LISTENER_DRAIN;
    }
    match cluster.name.rfind('~').filter(|_| !cluster.is_known()) {
        Some(at) => wanted.with_prefix(&cluster.name[..=at]).map(|each| each.summary.linger).max().unwrap_or_default(),
        None => cluster.summary.linger,
    }
}
