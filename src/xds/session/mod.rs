//! One proxy's stream: what to send it next. No I/O and no clock, so every order of events can be tested.
//!
//! Three snapshots lie between the files and the proxy. The *target* is the environment's. The *goal* is the
//! target without what this proxy refused. The *routed* one is the goal without the APIs whose clusters the proxy
//! has yet to take. Clusters follow the goal, and routes the routed one. Nearly always the three are one.

mod nack;
mod responses;
mod resume;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Target;
use super::channel::{Answer, Channel};
use super::message::{Protocol, Request};
use super::retirement::Retirement;
use super::rollback::{Refusal, Rollback};
use crate::base::limits;
use crate::envoy::resource::{Kind, Name, Resource};
use crate::envoy::snapshot::Snapshot;

/// How long a request that should follow at once is waited for.
const GRACE: Duration = Duration::from_secs(1);
const MOST_UNKNOWN_TYPES: usize = 32;

pub struct Session {
    protocol: Protocol,
    /// By [`Kind`].
    channels: [Channel; 4],
    /// Types that hourgate does not serve, which are answered as empty.
    unknown: BTreeMap<String, Channel>,
    last_nonce: u64,
    target: Arc<Target>,
    goal: Snapshot,
    /// `None` until the first clusters are in.
    routed: Option<Snapshot>,
    rollback: Rollback,
    frozen: BTreeSet<Name>,
    trial_ends: Instant,
    /// The proxy's words about the last table that it refused.
    table_refusal: Arc<str>,
    /// Refusals that no one API is to blame for.
    complaints: BTreeMap<(Kind, Name), nack::Complaint>,
    retirement: Retirement,
    resumption: resume::Resumption,
    /// The scopes were asked for by a listener that the proxy no longer has.
    has_orphaned_scopes: bool,
    wake: Option<Instant>,
}

impl Session {
    /// `first_nonce` differs for each stream, as a proxy may still answer a nonce from an earlier one.
    pub fn new(protocol: Protocol, target: Arc<Target>, first_nonce: u64, now: Instant) -> Session {
        Session {
            protocol,
            channels: Kind::ALL.map(|kind| Channel::new(kind.type_url(), protocol)),
            unknown: BTreeMap::new(),
            last_nonce: first_nonce,
            goal: target.snapshot.clone(),
            target,
            routed: None,
            rollback: Rollback::default(),
            frozen: BTreeSet::new(),
            trial_ends: now,
            table_refusal: Arc::default(),
            complaints: BTreeMap::new(),
            retirement: Retirement::default(),
            resumption: resume::Resumption::default(),
            has_orphaned_scopes: false,
            wake: None,
        }
    }

    pub fn channel(&self, kind: Kind) -> &Channel {
        &self.channels[kind as usize]
    }

    pub fn target(&self) -> &Arc<Target> {
        &self.target
    }

    pub fn set_target(&mut self, target: Arc<Target>) {
        self.target = target;
        // A deletion needs no table to be acknowledged, and must not be undone by a later refusal.
        self.confirm();
        self.update_goal();
    }

    fn update_goal(&mut self) {
        let target = &self.target.snapshot;
        self.goal = self.rollback.goal(target);
        self.complaints
            .retain(|(kind, name), complaint| self.goal.resources(*kind).get(name) == Some(&complaint.about));
        // A refusal that `status` no longer shows must not go on holding a resource back.
        for (kind, channel) in Kind::ALL.into_iter().zip(&mut self.channels) {
            channel.refused.retain(|name, version| {
                let mut found = [target, &self.goal].into_iter().filter_map(|each| each.resources(kind).get(name));
                let is_blamed = |each: &Arc<Resource>| each.facts.files.iter().any(|file| self.rollback.concerns(file));
                self.complaints.contains_key(&(kind, name.clone()))
                    || found.any(|each| each.version == *version && is_blamed(each))
            });
        }
    }

    pub fn receive(&mut self, request: Request, now: Instant) {
        let kind = Kind::of(&request.type_url);
        let channel = match kind {
            Some(kind) => &mut self.channels[kind as usize],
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
        channel.owes_response |= changed.widened;
        channel.owed.extend(changed.asked);
        if changed.narrowed {
            channel.owed.retain(|name| channel.subscription.covers(name));
            channel.forget_uncovered();
        }
        match (kind, answer) {
            (Some(kind), _) if is_first => self.resume(kind, &request.interest, now),
            (Some(kind), Answer::Nack(put)) => self.take_nack(kind, put, request.error.unwrap_or_default(), now),
            (Some(Kind::Table), Answer::Ack(_)) => {
                self.confirm();
                // What a refused API goes back to may have been in flight.
                self.update_goal();
            }
            (Some(Kind::Listener), Answer::Ack(put)) if !put.is_empty() => self.warm_listener(),
            _ => {}
        }
    }

    pub fn asks_too_much(&self) -> bool {
        let channels = self.channels.iter().chain(self.unknown.values());
        channels.map(Channel::bytes_of_names).sum::<usize>() > limits::XDS_NAME_BYTES
    }

    fn confirm(&mut self) {
        if let Some(routed) = self.routed.as_ref().filter(|_| self.channel(Kind::Table).is_open()) {
            self.rollback.confirm(routed, &self.channels[Kind::Table as usize].acked);
        }
    }

    /// A new listener may warm until its routes come again, and state of the world gives it no way to ask.
    /// Nor does Envoy's delta wildcard, which outlives a refused listener and drops what comes meanwhile.
    fn warm_listener(&mut self) {
        let [.., scopes, tables] = &mut self.channels;
        if self.protocol == Protocol::Sotw && scopes.is_open() {
            scopes.owes_response = true;
            tables.owed.extend(tables.sent.iter().map(|table| table.name.clone()));
        } else if std::mem::take(&mut self.has_orphaned_scopes) {
            scopes.owe_everything();
        }
    }

    /// Whether the proxy has acknowledged all of `snapshot`. Clusters that only linger do not count.
    pub fn is_synced(&self, snapshot: &Snapshot) -> bool {
        Kind::ALL.into_iter().all(|kind| {
            let (channel, wanted) = (self.channel(kind), snapshot.resources(kind));
            match kind {
                Kind::Cluster => channel.acked.changes_to(wanted).0.is_empty(),
                _ => channel.acked == *wanted && channel.sent == *wanted,
            }
        })
    }

    pub fn refusals(&self) -> Vec<Refusal> {
        let mut refusals: Vec<Refusal> = self.complaints.values().flat_map(nack::Complaint::refusals).collect();
        refusals.dedup();
        refusals.extend(self.rollback.refusals());
        refusals
    }
}
