//! Make before break: an API's routes move to a new cluster only once the proxy can use that cluster.
//!
//! An ACK of the cluster proves that. But Envoy ACKs no cluster while any is warming, so one name that does not resolve
//! would hold up every API. In that case a route waits only for as long as its own cluster may need to warm.
//!
//! Envoy also ACKs a cluster whose names did not resolve. While DNS is down, only the old cluster has addresses, so a
//! route stays with it until the proxy's vitals show that the new one has them too.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Channel, Channels, Clock, Inputs, Snapshots};
use crate::base::FileKey;
use crate::envoy::{Kind, Lookup, Name, Resource, ResourceSet, Snapshot, Warmup, connections::secret};

const LONGEST_DNS_WAIT: Duration = Duration::from_millis(4500);
/// What Envoy may need beyond the timeout of a cluster's first health check.
const HEALTH_CHECK_MARGIN: Duration = Duration::from_secs(1);

/// The next `warmed`: `without_nacked`, but for the APIs that await a cluster or a secret. `None` leaves it as it is.
pub fn next_warmed(Inputs { channels, snapshots, resumption, recovery, clock, .. }: Inputs) -> Option<Snapshot> {
    // While a table is pending, `warmed` must stay the snapshot that the ACK or NACK is about.
    if !channels[Kind::Table].pending.is_empty() || !resumption.is_settled(Kind::Cluster, channels, clock) {
        return None;
    }
    let desired = &snapshots.without_nacked;
    let mut awaiting_cluster = apis_awaiting_cluster(&channels[Kind::Cluster], desired.resources(Kind::Cluster), clock);
    awaiting_cluster.extend(apis_awaiting_dns(snapshots));
    let awaiting_secret = apis_awaiting_secret(channels, snapshots);
    // The first routes do not wait for certificates that may never come.
    let skips_secret = recovery.resource_nacks.contains(Kind::Secret, secret::TRUSTED)
        && resumption.is_settled(Kind::Table, channels, clock);
    if awaiting_cluster.is_empty() && awaiting_secret.is_empty() {
        Some(desired.clone())
    } else if let Some(warmed) = &snapshots.warmed {
        desired.holding_back(warmed.apis(), &awaiting_cluster | &awaiting_secret)
    } else if awaiting_cluster.is_empty() && skips_secret {
        Some(recovery.rollback.with_confirmed(desired, awaiting_secret))
    } else {
        None
    }
}

/// When the oldest pending response was sent that has a slow cluster, and so may be holding up every later ACK.
pub fn acks_blocked_since(clusters: &Channel) -> Option<Instant> {
    let is_slow = |cluster: &Arc<Resource>| matches!(cluster.summary.warmup, Warmup::Slow(_));
    Some(clusters.pending.iter().find(|response| response.put.iter().any(is_slow))?.sent_at)
}

/// How long after it was sent a cluster counts as warm, if its ACK is blocked.
fn longest_warmup(cluster: &Resource) -> Duration {
    match cluster.summary.warmup {
        // Envoy sets a cluster of plain addresses up before it reads the next response.
        Warmup::None => Duration::ZERO,
        Warmup::Brief => LONGEST_DNS_WAIT,
        Warmup::Slow(first_check) => LONGEST_DNS_WAIT.max(first_check + HEALTH_CHECK_MARGIN),
    }
}

/// The APIs with a cluster in `desired` that is neither ACKed nor past its longest warm-up.
fn apis_awaiting_cluster(clusters: &Channel, desired: &ResourceSet, clock: &mut Clock) -> BTreeSet<FileKey> {
    let mut warm: HashSet<&Name> = HashSet::new();
    if let Some(since) = acks_blocked_since(clusters) {
        for response in clusters.pending.iter().filter(|response| since <= response.sent_at) {
            warm.retain(|name| !response.removed.contains(name));
            let is_warm = |cluster: &&Arc<Resource>| !clock.wake_at(response.sent_at + longest_warmup(cluster));
            warm.extend(response.put.iter().filter(is_warm).map(|cluster| &cluster.name));
        }
    }
    let (mut awaited, _) = clusters.acked.changes_to(desired);
    // The ACK of a cluster that is being removed counts for nothing, even if an edit has brought the cluster back.
    awaited.extend(clusters.pending_removals().filter_map(|name| desired.get(name)).cloned());
    awaited.retain(|cluster| clusters.subscription.covers(&cluster.name) && !warm.contains(&cluster.name));
    awaited.iter().flat_map(|cluster| cluster.summary.files.iter().cloned()).collect()
}

/// The APIs whose routes would move from a cluster that has resolved a name to one that has not. An edit that keeps
/// some caller out does not wait.
pub fn apis_awaiting_dns(snapshots: &Snapshots) -> BTreeSet<FileKey> {
    let Snapshots { warmed: Some(warmed), without_nacked: desired, resolved, .. } = snapshots else {
        return BTreeSet::new();
    };
    let (new, _) = warmed.resources(Kind::Cluster).changes_to(desired.resources(Kind::Cluster));
    let mut awaiting = BTreeSet::new();
    for cluster in new.iter().filter(|cluster| !cluster.summary.lookups.is_empty()) {
        let Some(file) = cluster.summary.files.first() else { continue };
        let (Some(before), Some(after)) = (warmed.apis().get(file), desired.apis().get(file)) else { continue };
        let was_resolved = |lookup: &Lookup| {
            let mut earlier = before.clusters.iter().flat_map(|cluster| &cluster.summary.lookups);
            earlier.any(|earlier| earlier.host == lookup.host && resolved.contains(&earlier.id))
        };
        let lacks_one =
            cluster.summary.lookups.iter().any(|lookup| !resolved.contains(&lookup.id) && was_resolved(lookup));
        if lacks_one && !after.api.restricts_more_than(&before.api) {
            awaiting.insert(file.clone());
        }
    }
    awaiting
}

/// The APIs whose routes would move to a TLS cluster while the proxy may lack the trusted certificates.
fn apis_awaiting_secret(channels: &Channels, snapshots: &Snapshots) -> BTreeSet<FileKey> {
    if has_read_secret(secret::TRUSTED, channels, snapshots) {
        return BTreeSet::new();
    }
    let in_use = snapshots.warmed.as_ref().map(|warmed| warmed.resources(Kind::Cluster).clone()).unwrap_or_default();
    let (new, _) = in_use.changes_to(snapshots.without_nacked.resources(Kind::Cluster));
    let awaiting = new.iter().filter(|cluster| cluster.summary.secret == Some(secret::TRUSTED));
    awaiting.flat_map(|cluster| cluster.summary.files.iter().cloned()).collect()
}

/// Whether the proxy has ACKed the last response with this secret, so that a new cluster or listener may depend on it.
pub fn has_read_secret(name: &str, channels: &Channels, snapshots: &Snapshots) -> bool {
    let (secrets, desired) = (&channels[Kind::Secret], snapshots.without_nacked.resources(Kind::Secret));
    let is_pending = secrets.pending.iter().flat_map(|response| &response.put).any(|sent| *sent.name == *name);
    // A proxy that has its clusters from elsewhere asks for no secret until a listener needs it.
    !channels[Kind::Cluster].is_open() || (secrets.acked.get(name) == desired.get(name) && !is_pending)
}
