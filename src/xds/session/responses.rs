//! What to send next, and what must wait.

use std::time::Instant;

use super::Session;
use crate::envoy::resource::{Kind, Name, Resource, ResourceSet};
use crate::envoy::resources::secret;
use crate::xds::message::Response;
use crate::xds::retirement;

impl Session {
    /// When [`Session::next`] may have something without any request or edit.
    pub fn wake(&self) -> Option<Instant> {
        self.wake
    }

    pub(super) fn wake_at(&mut self, at: Option<Instant>) {
        self.wake = self.wake.into_iter().chain(at).min();
    }

    /// The next response, in the order of [`Kind`], which drops no request.
    pub fn next(&mut self, now: Instant) -> Option<Response> {
        self.wake = None;
        self.retry_busy_ports(now);
        self.expire_prefixes(now);
        loop {
            self.advance_routes(now);
            if let Some(routed) = &self.routed {
                let (held, inherited) = (&self.channel(Kind::Table).acked, &self.retirement.inherited);
                self.frozen = self.rollback.frozen_tables([&self.wanted, routed], held, inherited);
            }
            let response = Kind::all()
                .find_map(|kind| self.next_of(kind, now))
                // Dropping a table takes no response in state of the world, and may have freed its clusters.
                .or_else(|| self.next_clusters(now))
                .or_else(|| self.next_unknown(now));
            if response.is_some() || !self.end_trial(now) {
                return response;
            }
        }
    }

    fn next_of(&mut self, kind: Kind, now: Instant) -> Option<Response> {
        match kind {
            Kind::Secret => self.next_secret(now),
            Kind::Cluster => self.next_clusters(now),
            Kind::FilterConfig => self.next_filter_configs(now),
            Kind::Listener => self.next_listeners(now),
            Kind::Scope => self.next_scopes(now),
            Kind::Table => self.next_tables(now),
        }
    }

    pub(super) fn respond(
        &mut self,
        kind: Kind,
        wanted: &ResourceSet,
        keep: impl FnMut(&Resource) -> bool,
        now: Instant,
    ) -> Option<Response> {
        self.channels[kind].respond(wanted, keep, || next_nonce(&mut self.last_nonce), now)
    }

    /// Moves the routed snapshot towards the goal, for each API whose clusters the proxy can use.
    fn advance_routes(&mut self, now: Instant) {
        // While a table is pending, the routed snapshot must stay the one that an answer is about.
        if !self.channel(Kind::Table).pending.is_empty() || !self.has_reported(Kind::Cluster, now) {
            return;
        }
        let (unready, wake) =
            retirement::unready_apis(self.channel(Kind::Cluster), self.goal.resources(Kind::Cluster), now);
        self.wake_at(wake);
        let awaiting = self.apis_awaiting_secret();
        // The first routes do not wait for certificates that may never come.
        let goes_without = self.has_nacked_secret(secret::TRUSTED) && self.has_reported(Kind::Table, now);
        let next = match &self.routed {
            _ if unready.is_empty() && awaiting.is_empty() => Some(self.goal.clone()),
            Some(routed) => self.goal.holding_back(routed.apis(), unready.into_iter().chain(awaiting).collect()),
            None if unready.is_empty() && goes_without => Some(self.rollback.holding_back(&self.goal, awaiting)),
            None => None,
        };
        if let Some(next) = next {
            if self.routed.as_ref().is_some_and(|routed| routed.resources(Kind::Table) != next.resources(Kind::Table)) {
                self.confirm();
            }
            self.routed = Some(next);
            if !self.resource_nacks.is_empty() {
                self.forget_outdated_nacks();
            }
        }
    }

    fn next_clusters(&mut self, now: Instant) -> Option<Response> {
        let clusters = self.channel(Kind::Cluster);
        if !clusters.may_send(retirement::warming_since(clusters).is_some()) {
            return None;
        }
        let wanted = self.goal.resources(Kind::Cluster).clone();
        self.infer_clusters(&wanted);
        let knows_tables = self.has_reported(Kind::Table, now);
        let held = &self.channels[Kind::Cluster].sent;
        let routed = self.routed.as_ref().filter(|_| knows_tables);
        let needed = routed.map(|routed| self.retirement.needed(held, &wanted, routed, &self.channels, now));
        let keep = |cluster: &Resource| {
            let rollback = &self.rollback;
            routed
                .zip(needed.as_ref())
                .is_none_or(|(routed, needed)| needed.contains(&cluster.name) || rollback.may_need(cluster, routed))
        };
        let response = self.channels[Kind::Cluster].respond(&wanted, keep, || next_nonce(&mut self.last_nonce), now);
        self.wake_at(self.retirement.wake().filter(|at| now < *at));
        response
    }

    fn next_listeners(&mut self, now: Instant) -> Option<Response> {
        if self.listeners_await_tables() {
            return None;
        }
        let listeners = self.channel(Kind::Listener);
        // Leaving out a listener that is known only to the proxy would close it.
        let would_close =
            self.resumption.has_unknown_listeners && listeners.acked.is_empty() && !listeners.nacked.is_empty();
        if self.routed.is_none() || !listeners.may_send(false) || would_close || self.listeners_await_clusters() {
            return None;
        }
        let wanted = self.listeners_with_secrets()?;
        self.has_orphaned_scopes = listeners.acked.is_empty() && self.channel(Kind::Scope).is_open();
        self.respond(Kind::Listener, &wanted, |_| false, now)
    }

    /// The goal's listeners, or `None` while one awaits its secret: the other may redirect to it, or close for it. A
    /// proxy that has no listener to lose, and cannot read the secret, gets the other alone.
    fn listeners_with_secrets(&self) -> Option<ResourceSet> {
        let (held, mut wanted) = (&self.channel(Kind::Listener).sent, self.goal.resources(Kind::Listener).clone());
        let Some(awaiting) = held.changes_to(&wanted).0.into_iter().find(|unsent| self.awaits_secret(unsent)) else {
            return Some(wanted);
        };
        wanted.remove(&awaiting.name);
        let has_none = held.is_empty() && !self.resumption.has_unknown_listeners;
        (has_none && self.has_nacked_secret(secret::KEYSTORE) && !wanted.is_empty()).then_some(wanted)
    }

    /// Whether a listener that has yet to be sent uses a cluster of which no version is ACKed. Unlike a route, it
    /// waits however long that takes: the cluster may change under its name, and a NACK of that needs a version to go
    /// back to.
    fn listeners_await_clusters(&self) -> bool {
        let clusters = self.channel(Kind::Cluster);
        let is_leaving = |name: &Name| clusters.pending.iter().any(|response| response.removed.contains(name));
        let (unsent, _) = self.channel(Kind::Listener).sent.changes_to(self.goal.resources(Kind::Listener));
        let mut needed = unsent.iter().flat_map(|listener| &listener.summary.clusters);
        needed.any(|name| clusters.subscription.covers(name) && (!clusters.acked.contains(name) || is_leaving(name)))
    }

    fn next_unknown(&mut self, now: Instant) -> Option<Response> {
        let mut ready = self.unknown.values_mut().filter(|channel| channel.may_send(false));
        ready.find_map(|channel| {
            channel.respond(&ResourceSet::default(), |_| false, || next_nonce(&mut self.last_nonce), now)
        })
    }
}

pub(super) fn next_nonce(last: &mut u64) -> String {
    *last = last.wrapping_add(1);
    format!("{last:016x}")
}
