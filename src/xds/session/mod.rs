//! A session is the state of one proxy's stream, and says what to send it next. It has no I/O and no clock, so every
//! order of events can be tested. `docs/xds-session.md` has its invariants and its words.

mod channels;
mod filter_configs;
mod nack;
mod prefixes;
mod responses;
mod resume;
mod secrets;
mod tables;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Target;
use super::channel::{Answer, Channel};
use super::message::{Protocol, Request};
use super::retirement::Retirement;
use super::rollback::{Nack, Rollback};
use crate::base::limits;
use crate::envoy::resource::{Kind, Name, Resource};
use crate::envoy::snapshot::Snapshot;
use channels::Channels;

/// How long a request that should follow at once is waited for.
const GRACE: Duration = Duration::from_secs(1);
const MOST_UNKNOWN_TYPES: usize = 32;

pub struct Session {
    protocol: Protocol,
    channels: Channels,
    /// Types that hourgate does not serve, which are answered as empty.
    unknown: BTreeMap<String, Channel>,
    last_nonce: u64,
    /// What the proxy's environment should hold.
    target: Arc<Target>,
    /// The target, with the tables for the proxy's `former` prefixes too.
    wanted: Snapshot,
    former: prefixes::FormerPrefixes,
    /// What is wanted, with each API that this proxy NACKed rolled back. Clusters and listeners follow it.
    goal: Snapshot,
    /// The goal, without the edits whose clusters the proxy cannot use yet. Scopes and tables follow it.
    /// `None` until the first clusters are in.
    routed: Option<Snapshot>,
    rollback: Rollback,
    /// Tables that are left as the proxy has them, as they may hold the only copy of a rolled back API.
    frozen: BTreeSet<Name>,
    /// When the suspect that is on trial counts as good.
    trial_ends: Instant,
    /// The error of the last table that the proxy NACKed.
    last_table_error: Arc<str>,
    /// NACKs that no one API is to blame for.
    resource_nacks: BTreeMap<(Kind, Name), nack::ResourceNack>,
    retirement: Retirement,
    secrets: secrets::Secrets,
    /// Until when filter configs wait for a cluster that they use.
    key_server_wait_ends: Option<Instant>,
    /// Until when new keys wait for the routes of their edit.
    interim_ends: Option<Instant>,
    resumption: resume::Resumption,
    /// The scopes were asked for by a listener that the proxy no longer has.
    has_orphaned_scopes: bool,
    wake: Option<Instant>,
}

impl Session {
    /// `first_nonce` differs for each stream, as a proxy may still answer a nonce from an earlier one.
    pub fn new(protocol: Protocol, target: Arc<Target>, first_nonce: u64, now: Instant) -> Session {
        let mut secrets = secrets::Secrets::default();
        secrets.note(target.snapshot.resources(Kind::Secret));
        Session {
            protocol,
            channels: Channels::new(protocol),
            unknown: BTreeMap::new(),
            last_nonce: first_nonce,
            wanted: target.snapshot.clone(),
            former: prefixes::FormerPrefixes::default(),
            goal: target.snapshot.clone(),
            target,
            routed: None,
            rollback: Rollback::default(),
            frozen: BTreeSet::new(),
            trial_ends: now,
            last_table_error: Arc::default(),
            resource_nacks: BTreeMap::new(),
            retirement: Retirement::default(),
            secrets,
            key_server_wait_ends: None,
            interim_ends: None,
            resumption: resume::Resumption::default(),
            has_orphaned_scopes: false,
            wake: None,
        }
    }

    pub fn channel(&self, kind: Kind) -> &Channel {
        &self.channels[kind]
    }

    pub fn target(&self) -> &Arc<Target> {
        &self.target
    }

    pub fn set_target(&mut self, target: Arc<Target>) {
        let secrets = &mut self.channels[Kind::Secret];
        if target.rereads != self.target.rereads {
            secrets.unanswered.extend(secrets.sent.iter().map(|secret| secret.name.clone()));
            // So that `status` waits for the outcome.
            secrets.acked = Default::default();
        }
        self.secrets.note(target.snapshot.resources(Kind::Secret));
        self.note_prefixes(&target.snapshot);
        self.target = target;
        self.update_wanted();
        // A deletion needs no table to be acknowledged, and must not be undone by a later rollback.
        self.confirm();
        self.update_goal();
    }

    fn update_goal(&mut self) {
        self.goal = self.rollback.goal(&self.wanted);
        self.forget_outdated_nacks();
    }

    fn forget_outdated_nacks(&mut self) {
        let target = &self.wanted;
        self.resource_nacks.retain(|(kind, name), nack| {
            // While an API awaits its secret, a table that it shares differs from the goal's.
            let routed = self.routed.iter().filter(|_| *kind == Kind::Table);
            routed.chain([&self.goal]).any(|wanted| wanted.resources(*kind).get(name) == Some(&nack.about))
        });
        // A NACK that `status` no longer shows must not go on holding a resource back.
        for (kind, channel) in self.channels.iter_mut() {
            channel.nacked.retain(|name, version| {
                let mut found = [target, &self.goal].into_iter().filter_map(|each| each.resources(kind).get(name));
                let is_blamed =
                    |each: &Arc<Resource>| each.summary.files.iter().any(|file| self.rollback.concerns(file));
                self.resource_nacks.contains_key(&(kind, name.clone()))
                    || found.any(|each| each.version == *version && is_blamed(each))
            });
        }
    }

    pub fn receive(&mut self, request: Request, now: Instant) {
        let kind = Kind::of(&request.type_url);
        let channel = match kind {
            Some(kind) => &mut self.channels[kind],
            None if self.unknown.len() >= MOST_UNKNOWN_TYPES && !self.unknown.contains_key(&request.type_url) => return,
            None => {
                let new = || Channel::new(&request.type_url, self.protocol);
                self.unknown.entry(request.type_url.clone()).or_insert_with(new)
            }
        };
        let is_first = !channel.is_open();
        let answer = channel.answer(&request.nonce, request.error.is_some());
        if matches!(answer, Answer::Stale) {
            return;
        }
        let changed = channel.subscription.update(&request.interest);
        channel.must_respond |= changed.widened;
        channel.unanswered.extend(changed.asked);
        if changed.narrowed {
            channel.unanswered.retain(|name| channel.subscription.covers(name));
            channel.forget_uncovered();
        }
        match (kind, answer) {
            (Some(Kind::Secret), Answer::Ack(put)) => self.take_secret_ack(&put, now),
            (Some(Kind::Secret), Answer::Nack(put)) => {
                self.take_secret_nack(&put, &request.error.unwrap_or_default(), now)
            }
            (Some(kind), _) if is_first => self.resume(kind, &request.interest, now),
            (Some(kind), Answer::Nack(put)) => self.take_nack(kind, put, request.error.unwrap_or_default(), now),
            (Some(Kind::Table), Answer::Ack(_)) => {
                self.confirm();
                // The version that a NACKed API rolls back to may have been pending.
                self.update_goal();
            }
            (Some(Kind::Listener), Answer::Ack(put)) if !put.is_empty() => self.resend_routes_for_listener(),
            _ => {}
        }
    }

    /// Whether the names that the proxy has chosen take more memory than a stream may.
    pub fn asks_too_much(&self) -> bool {
        let channels = self.channels.values().chain(self.unknown.values());
        channels.map(Channel::bytes_of_names).sum::<usize>() > limits::XDS_NAME_BYTES
    }

    /// Notes the APIs whose tables the proxy has ACKed, as the versions to roll back to.
    fn confirm(&mut self) {
        if let Some(routed) = self.routed.as_ref().filter(|_| self.channel(Kind::Table).is_open()) {
            self.rollback.confirm(routed, &self.channels[Kind::Table].acked);
        }
    }

    /// Sends scopes and tables again. A new listener may warm until they come, and state of the world gives it no
    /// way to ask. Nor does Envoy's delta wildcard, which outlives a NACKed listener and drops what comes meanwhile.
    fn resend_routes_for_listener(&mut self) {
        let [scopes, tables] = self.channels.both_mut([Kind::Scope, Kind::Table]);
        if self.protocol == Protocol::Sotw && scopes.is_open() {
            scopes.must_respond = true;
            tables.unanswered.extend(tables.sent.iter().map(|table| table.name.clone()));
        } else if std::mem::take(&mut self.has_orphaned_scopes) {
            scopes.resend_all();
        }
    }

    /// Whether the proxy has acknowledged all of `snapshot`. Clusters that only linger do not count, and neither
    /// does a secret that nothing uses.
    pub fn is_synced(&self, snapshot: &Snapshot) -> bool {
        let snapshot = if snapshot.differs_from(&self.target.snapshot) { snapshot } else { &self.wanted };
        self.channels.iter().all(|(kind, channel)| {
            let wanted = snapshot.resources(kind);
            let is_unused = |each: &Arc<Resource>| kind == Kind::Secret && !channel.subscription.has_named(&each.name);
            match kind.behaviour().may_linger {
                true => channel.acked.changes_to(wanted).0.iter().all(is_unused),
                false => channel.acked == *wanted && channel.sent == *wanted,
            }
        })
    }

    pub fn nacks(&self) -> Vec<Nack> {
        // A proxy goes on asking for a secret for a while after the edit that needed it is undone.
        let is_current = |((kind, name), _): &(&(Kind, Name), _)| *kind != Kind::Secret || self.needs_secret(name);
        let mut nacks: Vec<Nack> =
            self.resource_nacks.iter().filter(is_current).flat_map(|(_, nack)| nack.nacks()).collect();
        nacks.dedup();
        nacks.extend(self.rollback.nacks());
        nacks
    }
}
