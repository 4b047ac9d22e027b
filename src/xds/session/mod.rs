//! A session is the state of one proxy's ADS stream. It has no I/O and no timer, so tests can play any order of events.
//!
//! [`Session::set_target`] takes edits and [`Session::receive`] takes requests. Only [`Session::next`] sends, so start
//! there. It compares what the proxy should hold ([`Snapshots`]) with what it was sent ([`Channels`]).
//!
//! - [`Resumption`] records what a reconnecting proxy already holds.
//! - [`FormerPrefixes`] makes `with_draining`, [`Recovery`] makes `without_nacked`, and [`warming`] makes `warmed`.
//! - [`send`] decides, for each kind of resource, when it may be sent and what must stay.
//!
//! `docs/xds-session.md` follows one edit through, and has the invariants.

mod prefixes;
mod resumption;
mod send;
mod warming;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use super::protocol::{Channel, Channels, Event, Interest, Protocol, Request, Response};
use super::recovery::{Recovery, Rejection};
use super::snapshots::Snapshots;
use super::{Clock, Nack, Target};
use crate::base::{FileKey, limits};
use crate::envoy::{Kind, Resource, Snapshot};
use prefixes::FormerPrefixes;
use resumption::Resumption;
use send::{Senders, routes};
use warming::next_warmed;

/// How long a replaced listener may go on using its clusters and tables: Envoy's default `--drain-time-s`.
pub const LISTENER_DRAIN: Duration = Duration::from_secs(600);
const MOST_UNSERVED_TYPES: usize = 32;

pub struct Session {
    channels: Channels,
    /// The channels of the types that hourgate does not serve, by type URL. They are answered as empty.
    unserved: BTreeMap<String, Channel>,
    snapshots: Snapshots,
    resumption: Resumption,
    prefixes: FormerPrefixes,
    recovery: Recovery,
    senders: Senders,
    wake: Option<Instant>,
}

/// The parts of a session that [`next_warmed`] and the senders work on.
pub struct Inputs<'a> {
    channels: &'a mut Channels,
    snapshots: &'a Snapshots,
    resumption: &'a mut Resumption,
    prefixes: &'a mut FormerPrefixes,
    recovery: &'a mut Recovery,
    clock: &'a mut Clock,
}

impl Session {
    /// `first_nonce` must differ for each stream, as a proxy may still answer a nonce from an earlier one.
    pub fn new(protocol: Protocol, target: Arc<Target>, first_nonce: u64) -> Session {
        let (nonces, mut senders) = (Arc::new(AtomicU64::new(first_nonce)), Senders::default());
        senders.secrets.remember(&target.snapshot);
        Session {
            channels: Channels::from_fn(|kind| Channel::new(kind.type_url(), protocol, nonces.clone())),
            unserved: BTreeMap::new(),
            snapshots: Snapshots::new(target),
            resumption: Resumption::default(),
            prefixes: FormerPrefixes::default(),
            recovery: Recovery::default(),
            senders,
            wake: None,
        }
    }

    /// Returns the next response, which then counts as sent. It is of the first [`Kind`] whose sender has anything
    /// ready. After `None`, nothing is due until a request, an edit or [`Session::wake`].
    pub fn next(&mut self, now: Instant) -> Option<Response> {
        let clock = &mut Clock { now, wake: None };
        self.handle_timers(clock);
        loop {
            self.advance_warmed(clock);
            let response = Kind::all()
                .find_map(|kind| self.next_of(kind, clock))
                // Dropping a table takes no response in SotW, and may have freed its clusters.
                .or_else(|| self.next_of(Kind::Cluster, clock))
                .or_else(|| {
                    let mut ready = self.unserved.values_mut().filter(|channel| channel.may_send());
                    ready.find_map(|channel| channel.respond(&Default::default(), |_| false, now))
                });
            // With nothing else to send, the next suspect of a NACK may have its trial.
            if response.is_some() || !self.recovery.advance_trials(&mut self.channels, &mut self.snapshots, clock) {
                self.wake = clock.wake;
                return response;
            }
        }
    }

    /// Retries busy ports, stops waiting for a reconnecting proxy's tables, and drops the tables of drained listeners.
    fn handle_timers(&mut self, clock: &mut Clock) {
        self.recovery.resource_nacks.retry_busy_ports(&mut self.channels[Kind::Listener], &self.snapshots, clock);
        if self.resumption.has_unknown_prefixes && self.resumption.is_settled(Kind::Table, &self.channels, clock) {
            self.infer_prefixes();
        }
        if self.prefixes.expire(&self.channels[Kind::Listener], &mut self.snapshots, clock) {
            self.recovery.apply(&mut self.channels, &mut self.snapshots);
        }
    }

    /// Moves each edit into `warmed` whose clusters the proxy can use, and works out which tables are frozen.
    fn advance_warmed(&mut self, clock: &mut Clock) {
        let Session { channels, snapshots, resumption, prefixes, recovery, .. } = self;
        if let Some(next) = next_warmed(Inputs { channels, snapshots, resumption, prefixes, recovery, clock }) {
            match &snapshots.warmed {
                // Once `warmed` has moved on, the ACKed tables can no longer be traced to its APIs.
                Some(old) if old.resources(Kind::Table) != next.resources(Kind::Table) => {
                    recovery.confirm(channels, Some(old));
                }
                // No ACK will come. Without this, the next edit would wait while the replaced APIs are freed.
                Some(old) if !old.apis().ptr_eq(next.apis()) => recovery.confirm(channels, Some(&next)),
                _ => {}
            }
            snapshots.warmed = Some(next);
            if !recovery.resource_nacks.is_empty() {
                recovery.forget_outdated(channels, snapshots);
            }
        }
        let (acked, inherited) = (&channels[Kind::Table].acked, &resumption.inherited_clusters);
        recovery.frozen_tables = recovery.rollback.frozen_tables(snapshots, acked, inherited);
    }

    fn next_of(&mut self, kind: Kind, clock: &mut Clock) -> Option<Response> {
        let Session { channels, snapshots, resumption, prefixes, recovery, senders, .. } = self;
        let inputs = Inputs { channels, snapshots, resumption, prefixes, recovery, clock };
        match kind {
            Kind::Secret => senders.secrets.next(inputs),
            Kind::Cluster => senders.clusters.next(inputs),
            Kind::FilterConfig => senders.filter_configs.next(inputs),
            Kind::Listener => senders.listeners.next(inputs),
            Kind::Scope => routes::next_scopes(inputs),
            Kind::Table => routes::next_tables(inputs),
        }
    }

    pub fn set_target(&mut self, target: Arc<Target>) {
        let Session { channels, snapshots, resumption, prefixes, recovery, senders, .. } = self;
        if target.rereads != snapshots.target.rereads {
            channels[Kind::Secret].resend_all();
            // With no secret ACKed, `status` waits for the outcome.
            channels[Kind::Secret].acked = Default::default();
        }
        senders.secrets.remember(&target.snapshot);
        if resumption.holds_listener(channels) {
            prefixes.take_edit(snapshots.published(), &target.snapshot);
        }
        snapshots.target = target;
        prefixes.apply(snapshots);
        // A deletion needs no table to be ACKed, and must not be undone by a later rollback.
        recovery.confirm(channels, snapshots.warmed.as_ref());
        recovery.apply(channels, snapshots);
    }

    pub fn set_resolved(&mut self, lookups: Arc<foldhash::HashSet<u64>>) {
        self.snapshots.resolved = lookups;
    }

    /// The APIs whose edits wait for the proxy to resolve their backends' names.
    pub fn awaiting_dns(&self) -> BTreeSet<FileKey> {
        warming::apis_awaiting_dns(&self.snapshots)
    }

    pub fn receive(&mut self, request: Request, now: Instant) {
        let Session { channels, unserved, snapshots, resumption, recovery, senders, .. } = self;
        let Some(kind) = Kind::from_type_url(&request.type_url) else {
            if unserved.len() < MOST_UNSERVED_TYPES || unserved.contains_key(&request.type_url) {
                let Channel { protocol, nonces, .. } = &channels[Kind::Cluster];
                let new = || Channel::new(&request.type_url, *protocol, nonces.clone());
                unserved.entry(request.type_url.clone()).or_insert_with(new).receive(&request);
            }
            return;
        };
        let error = request.error.as_deref().unwrap_or_default();
        match (kind, channels[kind].receive(&request)) {
            (_, Event::FirstRequest) => self.resume(kind, &request.interest, now),
            (Kind::Secret, Event::Ack(put)) => {
                for secret in &put {
                    senders.secrets.take_ack(secret, now);
                    recovery.take_secret_ack(&secret.name, channels, snapshots);
                }
            }
            (Kind::Listener, Event::Ack(put)) if !put.is_empty() => senders.listeners.take_ack(channels),
            (Kind::Table, Event::Ack(_)) => {
                recovery.confirm(channels, snapshots.warmed.as_ref());
                // The version that a NACKed API rolls back to may have been pending.
                recovery.apply(channels, snapshots);
            }
            (Kind::Secret, Event::Nack(put)) => {
                senders.secrets.take_nack(&Rejection { kind, put, error, now }, &mut channels[kind], recovery);
                recovery.apply(channels, snapshots);
            }
            (_, Event::Nack(put)) => {
                let rejection = Rejection { kind, put, error, now };
                for secret in recovery.take_nack(&rejection, channels, snapshots, &resumption.inherited_clusters) {
                    senders.secrets.retry(secret, now);
                }
            }
            (_, Event::Ack(_) | Event::Other) => {}
        }
    }

    /// Takes the first request for a kind, in which a reconnecting proxy says what it holds.
    fn resume(&mut self, kind: Kind, interest: &Interest, now: Instant) {
        if kind == Kind::Cluster && self.channels[Kind::Table].sent.is_empty() {
            // Before this request, the proxy seemed to have its clusters from elsewhere, so no route waited for them.
            self.snapshots.warmed = None;
        }
        let has_resumed = self.resumption.read(kind, interest, &mut self.channels[kind], &self.snapshots.target, now);
        if has_resumed && kind == Kind::Listener {
            self.resumption.has_unknown_prefixes = !self.channels[Kind::Table].is_open();
        } else if has_resumed && kind == Kind::Table {
            self.infer_prefixes();
            self.recovery.rollback.confirm(&self.snapshots.with_draining, &self.channels[Kind::Table].acked);
        }
    }

    /// Learns from a reconnecting proxy's tables which prefixes its listeners may name.
    fn infer_prefixes(&mut self) {
        self.resumption.has_unknown_prefixes = false;
        self.prefixes.read_labels(&self.channels[Kind::Table].acked, &mut self.snapshots);
        if !self.prefixes.is_empty() {
            self.snapshots.warmed = None;
            self.recovery.apply(&mut self.channels, &mut self.snapshots);
        }
    }

    /// When [`Session::next`] may have a response without any request or edit.
    pub fn wake(&self) -> Option<Instant> {
        self.wake
    }

    pub fn channel(&self, kind: Kind) -> &Channel {
        &self.channels[kind]
    }

    pub fn target(&self) -> &Arc<Target> {
        &self.snapshots.target
    }

    pub fn asks_too_much(&self) -> bool {
        let channels = self.channels.values().chain(self.unserved.values());
        channels.map(Channel::bytes_of_names).sum::<usize>() > limits::XDS_NAME_BYTES
    }

    /// Whether the proxy has ACKed all of `snapshot`. Lingering clusters do not count, nor does an unused secret.
    pub fn is_synced(&self, snapshot: &Snapshot) -> bool {
        let is_published = !snapshot.differs_from(self.snapshots.published());
        let snapshot = if is_published { &self.snapshots.with_draining } else { snapshot };
        self.channels.iter().all(|(kind, channel)| {
            let desired = snapshot.resources(kind);
            if !kind.behaviour().may_linger {
                return channel.acked == *desired && channel.sent == *desired;
            }
            let is_unused = |each: &Arc<Resource>| kind == Kind::Secret && !channel.subscription.has_named(&each.name);
            channel.acked.changes_to(desired).0.iter().all(is_unused)
        })
    }

    /// The NACKs that keep the proxy from being in sync.
    pub fn nacks(&self) -> Vec<Nack> {
        let Recovery { resource_nacks, rollback, .. } = &self.recovery;
        resource_nacks.reports(&self.snapshots.with_draining).into_iter().chain(rollback.reports()).collect()
    }
}
