//! LDS. A listener is sent once the proxy has what it depends on: its clusters, its secret and, after a change of
//! `sharedPrefixes`, its route tables.

use crate::envoy::{Kind, Name, connections::secret};
use crate::xds::{Channels, Inputs, Protocol, Response, session::warming};

#[derive(Default)]
pub struct ListenerSender {
    /// The scopes were asked for by a listener that the proxy has since NACKed or lost.
    has_orphaned_scopes: bool,
}

impl ListenerSender {
    pub fn next(&mut self, mut inputs: Inputs) -> Option<Response> {
        let awaits_tables = awaits_tables(&mut inputs);
        let Inputs { channels, snapshots, resumption, recovery, clock, .. } = inputs;
        let listeners = &channels[Kind::Listener];
        // A SotW response that leaves out a NACKed listener would close the version that only the proxy knows.
        let has_only_unknown = resumption.has_unknown_listeners && listeners.acked.is_empty();
        let would_close = has_only_unknown && !listeners.nacked.is_empty();
        if awaits_tables || snapshots.warmed.is_none() || !listeners.may_send() || would_close {
            return None;
        }
        let mut desired = snapshots.without_nacked.resources(Kind::Listener).clone();
        let (unsent, _) = listeners.sent.changes_to(&desired);
        if unsent.iter().flat_map(|listener| &listener.summary.clusters).any(|name| lacks_cluster(name, channels)) {
            return None;
        }
        let is_unread = |name| !warming::has_read_secret(name, channels, snapshots);
        if let Some(https) = unsent.iter().find(|listener| listener.summary.secret.is_some_and(is_unread)) {
            // The HTTP listener waits too, as it may redirect to HTTPS or close in its favour. It goes alone only to a
            // proxy that has no listener to lose, and cannot read the key pair.
            desired.remove(&https.name);
            let cannot_read = recovery.resource_nacks.contains(Kind::Secret, secret::KEYSTORE);
            if resumption.holds_listener(channels) || !cannot_read || desired.is_empty() {
                return None;
            }
        }
        self.has_orphaned_scopes = listeners.acked.is_empty() && channels[Kind::Scope].is_open();
        channels[Kind::Listener].respond(&desired, |_| false, clock.now)
    }

    /// Has scopes and tables sent again, as a new listener may warm until they come. SotW gives that listener no way to
    /// ask. Nor does Envoy's delta wildcard, which outlives a NACKed listener and drops the scopes that come meanwhile.
    pub fn take_ack(&mut self, channels: &mut Channels) {
        if channels[Kind::Scope].protocol == Protocol::Sotw && channels[Kind::Scope].is_open() {
            channels[Kind::Scope].must_respond = true;
            channels[Kind::Table].resend_all();
        } else if std::mem::take(&mut self.has_orphaned_scopes) {
            channels[Kind::Scope].resend_all();
        }
    }
}

/// Whether the proxy may lack tables that a listener with new `sharedPrefixes` would look for. Notes when it has them.
fn awaits_tables(Inputs { channels, snapshots, resumption, prefixes, recovery, .. }: &mut Inputs) -> bool {
    if prefixes.is_empty() || prefixes.has_new_tables || !resumption.holds_listener(channels) {
        return resumption.has_unknown_prefixes;
    }
    let Some(warmed) = &snapshots.warmed else { return true };
    // An API in a frozen table is nowhere that the new listener would look. A scope that has been split would still
    // take the new listener's requests.
    prefixes.has_new_tables = warmed.serves(&snapshots.without_nacked.shared_prefixes())
        && recovery.frozen_tables.is_empty()
        && snapshots.awaited_tables(&channels[Kind::Table]).is_empty()
        && !resumption.has_unknown_scopes
        && channels[Kind::Scope].sent.changes_to(warmed.resources(Kind::Scope)).1.is_empty();
    !prefixes.has_new_tables
}

/// Whether no version of the cluster is ACKed and staying. Unlike a route, a listener waits for that however long it
/// takes: its cluster may change under the same name, and a NACK of that change needs a version to go back to.
fn lacks_cluster(name: &Name, channels: &Channels) -> bool {
    let clusters = &channels[Kind::Cluster];
    let is_leaving = clusters.pending_removals().any(|removed| removed == name);
    clusters.subscription.covers(name) && (!clusters.acked.contains(name) || is_leaving)
}
