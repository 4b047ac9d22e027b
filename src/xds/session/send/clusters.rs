//! CDS. A new cluster is sent at once. An old one is removed only when no ACKed or pending resource names it, no edit
//! may yet be rolled back to it, and it has *lingered* for the requests in flight that may still look it up.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::envoy::{Kind, Name, Resource, ResourceSet, connections::gateway_cluster};
use crate::xds::session::{LISTENER_DRAIN, warming};
use crate::xds::{Inputs, Response};

#[derive(Default)]
pub struct ClusterSender {
    /// The clusters that nothing names any more, and when the last request that could need each is over.
    lingering: HashMap<Name, Instant>,
}

impl ClusterSender {
    pub fn next(&mut self, mut inputs: Inputs) -> Option<Response> {
        let clusters = &mut inputs.channels[Kind::Cluster];
        // A response may overtake the pending ones while a warming cluster blocks their ACKs.
        let may_overtake = clusters.has_room() && warming::acks_blocked_since(clusters).is_some();
        if !clusters.may_send() && !may_overtake {
            return None;
        }
        let desired = inputs.snapshots.without_nacked.resources(Kind::Cluster);
        inputs.resumption.assume_guessed_clusters(clusters, desired);
        let needed = self.needed(&mut inputs, desired);
        if let Some(first_removal) = self.lingering.values().min() {
            inputs.clock.wake_at(*first_removal);
        }
        let must_stay = |old: &Resource| needed.as_ref().is_none_or(|needed| needed.contains(&old.name));
        inputs.channels[Kind::Cluster].respond(desired, must_stay, inputs.clock.now)
    }

    /// The proxy's clusters outside `desired` that must stay. `None` means all, while the proxy's routes are unknown.
    fn needed(&mut self, inputs: &mut Inputs, desired: &ResourceSet) -> Option<HashSet<Name>> {
        let Inputs { channels, snapshots, resumption, recovery, clock, .. } = inputs;
        if !resumption.is_settled(Kind::Table, channels, clock) {
            return None;
        }
        let warmed = snapshots.warmed.as_ref()?;
        let (inherited, now) = (&mut resumption.inherited_clusters, clock.now);
        let (listeners, tables) = (&channels[Kind::Listener], &channels[Kind::Table]);
        let (_, surplus) = channels[Kind::Cluster].sent.changes_to(desired);
        let was_lingering = std::mem::take(&mut self.lingering);
        if surplus.is_empty() {
            // Once every table is known, the inherited clusters would only keep an old snapshot's memory alive.
            let has_current_tables = tables.is_open() && tables.acked == *warmed.resources(Kind::Table);
            if !inherited.is_empty() && has_current_tables && tables.acked.iter().all(|table| table.is_known()) {
                *inherited = ResourceSet::default();
            }
            return Some(HashSet::new());
        }
        // Tables are many, and those that are up to date name only the clusters of `warmed`.
        let (outdated_tables, _) = warmed.resources(Kind::Table).changes_to(&tables.acked);
        let mut users: Vec<&Arc<Resource>> = outdated_tables.iter().collect();
        for (kind, channel) in channels.iter().filter(|(kind, _)| kind.behaviour().uses_clusters) {
            users.extend(channel.pending.iter().flat_map(|response| &response.put));
            if kind != Kind::Table {
                // Envoy applies the good part of a response that it NACKs, and only `sent` has that part.
                users.extend(channel.acked.iter().chain(channel.sent.iter()));
            }
        }
        let named: HashSet<&Name> = users.iter().flat_map(|user| &user.summary.clusters).collect();
        // With no listener ACKed, the proxy may have brought any from an earlier stream.
        let has_unknown_listener = listeners.acked.is_empty() || listeners.acked.iter().any(|each| !each.is_known());
        let has_unknown_table = outdated_tables.iter().any(|table| !table.is_known());
        let mut needed = HashSet::new();
        for cluster in &surplus {
            let name = &cluster.name;
            let is_used = named.contains(name)
                || warmed.resources(Kind::Cluster).contains(name)
                || (has_unknown_table && inherited.contains(name))
                || (has_unknown_listener && gateway_cluster::is_gateway_cluster(name));
            let until = was_lingering.get(name).copied().unwrap_or_else(|| now + linger_time(cluster, desired));
            if !is_used && now < until {
                self.lingering.insert(name.clone(), until);
            }
            if is_used || now < until || recovery.rollback.may_need(cluster, warmed) {
                needed.insert(name.clone());
            }
        }
        Some(needed)
    }
}

/// How long a cluster stays once nothing names it. For an unknown cluster, its API's `desired` ones are the best guess.
fn linger_time(cluster: &Resource, desired: &ResourceSet) -> Duration {
    match cluster.name.rfind('~') {
        _ if gateway_cluster::is_gateway_cluster(&cluster.name) => LISTENER_DRAIN,
        Some(at) if !cluster.is_known() => {
            desired.with_prefix(&cluster.name[..=at]).map(|each| each.summary.linger).max().unwrap_or_default()
        }
        _ => cluster.summary.linger,
    }
}
