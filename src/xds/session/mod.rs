//! One proxy's stream: what to send it next. No I/O and no clock, so every order of events can be tested.
//!
//! Three snapshots lie between the files and the proxy. The *target* is the environment's. The *goal* is the
//! target without what this proxy refused. The *routed* one is the goal without the APIs whose clusters the proxy
//! has yet to take. Clusters follow the goal, and routes the routed one. Nearly always the three are one.

mod nack;
mod resume;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Target;
use super::channel::{Answer, Channel};
use super::message::{Protocol, Request, Response};
use super::retirement::{self, Retirement};
use super::rollback::{Refusal, Rollback};
use crate::envoy::resource::{Kind, Name, Resource, ResourceSet};
use crate::envoy::scope;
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
            scopes.owes_response = true;
            scopes.owed.extend(scopes.sent.iter().map(|scope| scope.name.clone()));
        }
    }

    /// When [`Session::next`] may have something without any request or edit.
    pub fn wake(&self) -> Option<Instant> {
        self.wake
    }

    fn wake_at(&mut self, at: Option<Instant>) {
        self.wake = self.wake.into_iter().chain(at).min();
    }

    /// The next response, in the order that drops no request: clusters, listeners, scopes, tables.
    pub fn next(&mut self, now: Instant) -> Option<Response> {
        self.wake = None;
        self.retry_busy_ports(now);
        loop {
            self.advance_routes(now);
            if let Some(routed) = &self.routed {
                let (held, inherited) = (&self.channel(Kind::Table).acked, &self.retirement.inherited);
                self.frozen = self.rollback.frozen_tables([&self.target.snapshot, routed], held, inherited);
            }
            let response = self
                .next_clusters(now)
                .or_else(|| self.next_listeners(now))
                .or_else(|| self.next_scopes(now))
                .or_else(|| self.next_tables(now))
                // Dropping a table takes no response in state of the world, and may have freed its clusters.
                .or_else(|| self.next_clusters(now))
                .or_else(|| self.next_unknown(now));
            if response.is_some() || !self.end_trial(now) {
                return response;
            }
        }
    }

    fn respond(
        &mut self,
        kind: Kind,
        wanted: &ResourceSet,
        keep: impl FnMut(&Resource) -> bool,
        now: Instant,
    ) -> Option<Response> {
        self.channels[kind as usize].respond(wanted, keep, || next_nonce(&mut self.last_nonce), now)
    }

    fn advance_routes(&mut self, now: Instant) {
        // While a table is in flight, the routed snapshot must stay the one that an answer is about.
        if !self.channel(Kind::Table).flights.is_empty() || !self.has_heard_of(Kind::Cluster, now) {
            return;
        }
        let (unready, wake) =
            retirement::unready_apis(self.channel(Kind::Cluster), self.goal.resources(Kind::Cluster), now);
        self.wake_at(wake);
        let next = match &self.routed {
            _ if unready.is_empty() => Some(self.goal.clone()),
            Some(routed) => self.goal.holding_back(routed.apis(), unready),
            None => None,
        };
        if let Some(next) = next {
            if self.routed.as_ref().is_some_and(|routed| routed.resources(Kind::Table) != next.resources(Kind::Table)) {
                self.confirm();
            }
            self.routed = Some(next);
        }
    }

    fn next_clusters(&mut self, now: Instant) -> Option<Response> {
        let clusters = self.channel(Kind::Cluster);
        if !clusters.may_send(retirement::resolving_since(clusters).is_some()) {
            return None;
        }
        let wanted = self.goal.resources(Kind::Cluster).clone();
        let knows_tables = self.has_heard_of(Kind::Table, now);
        let [clusters, .., tables] = &self.channels;
        let routed = self.routed.as_ref().filter(|_| knows_tables);
        let needed = routed.map(|routed| self.retirement.needed(&clusters.sent, &wanted, routed, tables, now));
        self.wake_at(self.retirement.wake().filter(|at| now < *at));
        self.respond(
            Kind::Cluster,
            &wanted,
            |cluster| needed.as_ref().is_none_or(|needed| needed.contains(&cluster.name)),
            now,
        )
    }

    fn next_listeners(&mut self, now: Instant) -> Option<Response> {
        let listeners = self.channel(Kind::Listener);
        // Leaving out a listener that is known only to the proxy would close it.
        let would_close =
            self.resumption.has_unknown_listeners && listeners.acked.is_empty() && !listeners.refused.is_empty();
        if self.routed.is_none() || !listeners.may_send(false) || would_close {
            return None;
        }
        self.has_orphaned_scopes = listeners.acked.is_empty() && self.channel(Kind::Scope).is_open();
        self.respond(Kind::Listener, &self.goal.resources(Kind::Listener).clone(), |_| false, now)
    }

    fn next_scopes(&mut self, now: Instant) -> Option<Response> {
        if !self.channel(Kind::Scope).may_send(false) || !self.has_heard_of(Kind::Table, now) {
            return None;
        }
        self.infer_scopes();
        let routed = self.routed.as_ref()?;
        let [.., scopes, tables] = &mut self.channels;
        // A proxy drops a table with its scope. If the scope is soon back, it may never get to say so.
        for scope in scopes.sent.changes_to(routed.resources(Kind::Scope)).0 {
            tables.assume_dropped(&scope.name);
        }
        let mut awaited = None;
        // A new scope is empty until its table is in. Until then, the scope that it replaces has its routes.
        let is_replaced = |old: &Resource| {
            let awaited = awaited.get_or_insert_with(|| {
                let missing = |held: &ResourceSet| held.changes_to(routed.resources(Kind::Table)).0;
                [&tables.acked, &tables.sent].into_iter().flat_map(missing).collect::<ResourceSet>()
            });
            self.frozen.contains(&old.name) || scope::has_nested(awaited, &old.name)
        };
        scopes.respond(routed.resources(Kind::Scope), is_replaced, || next_nonce(&mut self.last_nonce), now)
    }

    fn next_tables(&mut self, now: Instant) -> Option<Response> {
        let [.., scopes, tables] = &mut self.channels;
        let mut wanted = self.routed.as_ref().filter(|_| tables.may_send(false))?.resources(Kind::Table).clone();
        self.frozen.iter().filter_map(|name| tables.sent.get(name)).for_each(|held| wanted.insert(held.clone()));
        let has_scope = |table: &Resource| {
            scopes.sent.contains(&table.name)
                || scopes.acked.contains(&table.name)
                || self.resumption.has_unknown_scopes
        };
        tables.respond(&wanted, has_scope, || next_nonce(&mut self.last_nonce), now)
    }

    fn next_unknown(&mut self, now: Instant) -> Option<Response> {
        let mut ready = self.unknown.values_mut().filter(|channel| channel.may_send(false));
        ready.find_map(|channel| {
            channel.respond(&ResourceSet::default(), |_| false, || next_nonce(&mut self.last_nonce), now)
        })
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

fn next_nonce(last: &mut u64) -> String {
    *last = last.wrapping_add(1);
    format!("{last:016x}")
}
