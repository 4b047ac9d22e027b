//! What a proxy brings along from an earlier stream, to this process or another.

use std::sync::Arc;
use std::time::Instant;

use super::{GRACE, Session};
use crate::envoy::resource::{Kind, Resource, ResourceSet, parse_version};
use crate::envoy::routing::scope;
use crate::xds::Target;
use crate::xds::message::Interest;

#[derive(Default)]
pub struct Resumption {
    /// Until when the rest of a reconnecting proxy's first requests are waited for.
    grace_ends: Option<Instant>,
    /// The proxy has NACKed every listener so far, and with them dropped the scopes that it still reports.
    came_without_listener: bool,
    // State of the world tells only that it holds other ones than the target's.
    has_unknown_clusters: bool,
    pub has_unknown_listeners: bool,
    pub has_unknown_scopes: bool,
}

impl Session {
    /// Takes the first request for a type.
    pub(super) fn resume(&mut self, kind: Kind, interest: &Interest, now: Instant) {
        // A proxy that has NACKed a secret still reports the version before it, so secrets are always read again.
        // Nor is it believed about the keys in its filter configs. It passes over one that it has.
        if matches!(kind, Kind::Secret | Kind::FilterConfig) {
            return;
        }
        if kind == Kind::Cluster && self.channel(Kind::Table).sent.is_empty() {
            // Until now, it looked like a proxy that has its clusters from elsewhere.
            self.routed = None;
        }
        let channel = &mut self.channels[kind];
        let current = self.target.snapshot.resources(kind);
        match interest {
            Interest::Delta { held, .. } if held.is_empty() => {
                self.resumption.came_without_listener |= kind == Kind::Listener;
                return;
            }
            Interest::Sotw { version, .. } if version.is_empty() => return,
            Interest::Delta { held, .. } => {
                channel.assume_versions(held, current);
                // Envoy counts even an empty response as a reload of its scopes.
                channel.must_respond &= kind != Kind::Scope;
            }
            Interest::Sotw { version, .. } if parse_version(version) == current.digest() => {
                channel.assume(current.clone());
                channel.forget_uncovered();
                // Only a wildcard may go unanswered. Names are answered all the same.
                channel.must_respond &= !channel.subscription.is_wildcard();
            }
            // These guess at what the proxy holds. A new kind gets no guess: it is simply sent again.
            Interest::Sotw { version, names } => match kind {
                Kind::Cluster => {
                    let (accepted, possible) = likely_clusters(parse_version(version), &self.target);
                    channel.assume(accepted);
                    channel.forget_uncovered();
                    let likely = current.iter().chain(channel.acked.iter()).cloned();
                    self.retirement.inherited = possible.into_iter().chain(likely).collect();
                    self.resumption.has_unknown_clusters = true;
                }
                Kind::Secret | Kind::FilterConfig => {}
                Kind::Listener => self.resumption.has_unknown_listeners = true,
                Kind::Scope => self.resumption.has_unknown_scopes = true,
                Kind::Table => {
                    channel.assume(names.iter().map(|name| Resource::unknown(name.as_str().into(), 0)).collect())
                }
            },
        }
        self.resumption.grace_ends.get_or_insert(now + GRACE);
        match kind {
            Kind::Listener => self.former.are_unknown = !self.channel(Kind::Table).is_open(),
            Kind::Table => {
                self.infer_prefixes();
                self.rollback.confirm(&self.wanted, &self.channels[Kind::Table].acked)
            }
            Kind::Cluster if !self.resumption.has_unknown_clusters => self.retirement.inherited = channel.acked.clone(),
            Kind::Scope if self.resumption.came_without_listener => channel.resend_all(),
            _ => {}
        }
    }

    /// False while a reconnecting proxy has yet to say what it holds of `kind`.
    pub(super) fn has_reported(&mut self, kind: Kind, now: Instant) -> bool {
        // Envoy does not ask for clusters while one is warming, however long that takes.
        let is_paused =
            kind == Kind::Cluster && self.channel(Kind::Listener).is_open() && !self.channel(kind).is_open();
        if is_paused && self.resumption.grace_ends.is_some() {
            return false;
        }
        let waits_until = self.resumption.grace_ends.filter(|ends| now < *ends && !self.channel(kind).is_open());
        self.wake_at(waits_until);
        waits_until.is_none()
    }

    /// Counts the clusters that a state-of-the-world proxy may hold as sent, since the first response deletes any
    /// that it leaves out. They are a guess, so none counts as ACKed. `wanted` may have changed since the request.
    pub(super) fn infer_clusters(&mut self, wanted: &ResourceSet) {
        if std::mem::take(&mut self.resumption.has_unknown_clusters) {
            let clusters = &mut self.channels[Kind::Cluster];
            let (_, unwanted) = self.retirement.inherited.changes_to(wanted);
            unwanted.into_iter().for_each(|cluster| clusters.sent.insert(cluster));
            clusters.forget_uncovered();
        }
    }

    /// Takes each table that a state-of-the-world proxy asks for as a scope that it holds.
    pub(super) fn infer_scopes(&mut self) {
        let [scopes, tables] = self.channels.both_mut([Kind::Scope, Kind::Table]);
        if std::mem::take(&mut self.resumption.has_unknown_scopes) {
            scopes.assume(tables.acked.iter().filter_map(|table| scope::of_table(&table.name)).collect());
        }
    }
}

/// The clusters that a proxy has accepted, and others that it may hold.
fn likely_clusters(version: u64, target: &Target) -> (ResourceSet, Vec<Arc<Resource>>) {
    let (current, earlier) = (target.snapshot.resources(Kind::Cluster), &target.earlier_clusters);
    // It may also have taken parts of newer sets that it NACKed.
    let (newer, accepted) =
        earlier.split_at(earlier.iter().position(|set| set.digest() == version).unwrap_or(earlier.len()));
    let mut possible: Vec<Arc<Resource>> = newer.iter().flat_map(|clusters| clusters.changes_to(current).1).collect();
    if accepted.is_empty() {
        possible.extend(target.recent_clusters.iter().cloned());
    }
    (accepted.first().cloned().unwrap_or_default(), possible)
}
