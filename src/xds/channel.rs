//! One resource type on one stream: what the proxy asks for, what it was sent, and what it has acknowledged.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use super::message::{Protocol, Response};
use super::subscription::Subscription;
use crate::envoy::resource::{Kind, Name, Resource, ResourceSet, parse_version};

/// Bounds what a proxy that never answers can cost.
const MOST_FLIGHTS: usize = 16;

/// A response that awaits its answer.
pub struct Flight {
    nonce: String,
    pub put: Vec<Arc<Resource>>,
    pub removed: Vec<Name>,
    pub sent_at: Instant,
}

pub enum Answer {
    /// Not about any response that awaits an answer.
    None,
    /// State of the world only: the request crossed a newer response, and is to be ignored.
    Stale,
    /// With what the response changed.
    Ack(Vec<Arc<Resource>>),
    Nack(Vec<Arc<Resource>>),
}

pub struct Channel {
    type_url: Arc<str>,
    protocol: Protocol,
    /// Whether a response lists everything, so that leaving a resource out deletes it.
    is_full_state: bool,
    pub subscription: Subscription,
    /// What the proxy holds once it has taken all that it was sent. Both sets share the snapshot's memory.
    pub sent: ResourceSet,
    pub acked: ResourceSet,
    pub flights: VecDeque<Flight>,
    last_nonce: Option<String>,
    /// Names that get an answer even if nothing has changed.
    pub owed: BTreeSet<Name>,
    pub owes_response: bool,
    /// Until the proxy has caught up, so that a refusal is about one resource.
    pub sends_singly: bool,
    /// Versions that are not offered again.
    pub refused: BTreeMap<Name, u64>,
}

impl Channel {
    pub fn new(type_url: &str, protocol: Protocol) -> Channel {
        let is_table = Kind::of(type_url) == Some(Kind::Table);
        Channel {
            type_url: type_url.into(),
            protocol,
            is_full_state: protocol == Protocol::Sotw && !is_table,
            subscription: Subscription::new(is_table),
            sent: ResourceSet::default(),
            acked: ResourceSet::default(),
            flights: VecDeque::new(),
            last_nonce: None,
            owed: BTreeSet::new(),
            owes_response: false,
            sends_singly: false,
            refused: BTreeMap::new(),
        }
    }

    pub fn is_open(&self) -> bool {
        self.subscription.is_open()
    }

    /// Takes it that the proxy kept `held` from an earlier stream.
    pub fn assume(&mut self, held: ResourceSet) {
        (self.sent, self.acked) = (held.clone(), held);
    }

    /// The same, from names and versions. What matches `known` shares its memory.
    pub fn assume_versions(&mut self, versions: &HashMap<String, String>, known: &ResourceSet) {
        let is_held = |name: &str| versions.contains_key(name) && self.subscription.covers(name);
        let mut held = if versions.is_empty() { ResourceSet::default() } else { known.clone() };
        known.iter().filter(|resource| !is_held(&resource.name)).for_each(|resource| held.remove(&resource.name));
        for (name, version) in versions.iter().filter(|(name, _)| is_held(name)) {
            let version = parse_version(version);
            if held.get(name).is_none_or(|resource| resource.version != version) {
                held.insert(Resource::unknown(name.as_str().into(), version));
            }
            self.owed.remove(name.as_str());
        }
        self.assume(held);
    }

    /// A proxy drops what it no longer subscribes to.
    pub fn forget_uncovered(&mut self) {
        let uncovered = self.sent.iter().chain(self.acked.iter()).filter(|held| !self.subscription.covers(&held.name));
        for name in uncovered.map(|held| held.name.clone()).collect::<Vec<_>>() {
            self.sent.remove(&name);
            self.acked.remove(&name);
        }
    }

    /// The whole decision of what a request's nonce means.
    pub fn answer(&mut self, nonce: &str, is_nack: bool) -> Answer {
        // Before the first response, a nonce can only be left over from an earlier stream.
        let Some(last) = self.last_nonce.as_deref().filter(|_| !nonce.is_empty()) else { return Answer::None };
        if self.protocol == Protocol::Sotw && nonce != last {
            return Answer::Stale;
        }
        // A nonce that was answered before comes again when the subscription changes.
        let Some(position) = self.flights.iter().position(|flight| flight.nonce == nonce) else { return Answer::None };
        // State of the world answers only the newest response, which holds all that the earlier ones did.
        let from = if self.protocol == Protocol::Sotw { 0 } else { position };
        let (mut put, mut removed) = (Vec::new(), Vec::new());
        for flight in self.flights.drain(from..=position) {
            put.extend(flight.put);
            removed.extend(flight.removed);
        }
        if !is_nack && self.flights.is_empty() {
            self.acked = self.sent.clone();
            return Answer::Ack(put);
        }
        // Envoy carries removals out even when it refuses the rest.
        removed.iter().for_each(|name| self.acked.remove(name));
        for resource in put.iter().filter(|resource| self.subscription.covers(&resource.name)) {
            let is_superseded = self.sent.get(&resource.name) != Some(resource);
            match self.acked.get(&resource.name) {
                _ if !is_nack => self.acked.insert(resource.clone()),
                _ if is_superseded => {}
                Some(old) => self.sent.insert(old.clone()),
                None => self.sent.remove(&resource.name),
            }
        }
        if is_nack { Answer::Nack(put) } else { Answer::Ack(put) }
    }

    /// After a refusal of several tables, of which Envoy has taken those before the one at fault.
    pub fn doubt(&mut self, refused: &[Arc<Resource>]) {
        for table in refused.iter().filter(|table| self.subscription.covers(&table.name)) {
            let either = table.or(self.acked.get(&table.name));
            if self.sent.get(&table.name) == self.acked.get(&table.name) {
                self.sent.insert(either.clone());
            }
            self.acked.insert(either);
        }
        self.sends_singly = true;
    }

    /// Has the table sent again, and keeps its clusters meanwhile.
    pub fn assume_dropped(&mut self, name: &str) {
        if let Some(either) = self.sent.get(name).map(|sent| sent.or(self.acked.get(name))) {
            self.sent.insert(either.clone());
            self.acked.insert(either);
        }
    }

    pub fn owe_everything(&mut self) {
        self.owes_response = true;
        self.owed.extend(self.sent.iter().map(|resource| resource.name.clone()));
    }

    /// The memory that goes to names which the proxy chose.
    pub fn bytes_of_names(&self) -> usize {
        let unanswered = self.owed.iter().chain(self.flights.iter().flat_map(|flight| &flight.removed));
        self.subscription.bytes() + unanswered.map(|name| name.len() + size_of::<Name>()).sum::<usize>()
    }

    /// A proxy that is slow to answer gets the newest state when it does, and never a backlog.
    pub fn may_send(&self, may_overtake: bool) -> bool {
        let is_asked = self.protocol == Protocol::Delta && !self.owed.is_empty();
        self.is_open() && (self.flights.is_empty() || ((may_overtake || is_asked) && self.flights.len() < MOST_FLIGHTS))
    }

    pub fn is_refused(&self, resource: &Resource) -> bool {
        self.refused.get(&resource.name) == Some(&resource.version)
    }

    pub fn would_take(&self, resource: &Resource) -> bool {
        resource.is_known() && self.subscription.covers(&resource.name) && !self.is_refused(resource)
    }

    /// The response that brings the proxy to `wanted`, but for what `keep` still needs.
    pub fn respond(
        &mut self,
        wanted: &ResourceSet,
        mut keep: impl FnMut(&Resource) -> bool,
        nonce: impl FnOnce() -> String,
        now: Instant,
    ) -> Option<Response> {
        let (mut put, unwanted) = self.sent.changes_to(wanted);
        let missing = put.len();
        put.retain(|resource| self.would_take(resource));
        let most = if self.sends_singly { 1 } else { usize::MAX };
        put.truncate(most);
        // Envoy would go on reporting a cluster whose removal came in a response that it refused.
        let removals_wait =
            self.protocol == Protocol::Delta && *self.type_url == *Kind::Cluster.type_url() && !put.is_empty();
        let (kept, removed): (Vec<_>, Vec<_>) = unwanted.into_iter().partition(|each| removals_wait || keep(each));
        if put.len() == missing {
            // This also takes up facts that changed while the bytes did not.
            self.sent = wanted.clone();
            kept.into_iter().for_each(|resource| self.sent.insert(resource));
        } else {
            put.iter().for_each(|resource| self.sent.insert(resource.clone()));
            removed.iter().for_each(|resource| self.sent.remove(&resource.name));
        }
        let mut removed: Vec<Name> = removed.iter().map(|resource| resource.name.clone()).collect();
        let mut owed = std::mem::take(&mut self.owed);
        for name in put.iter().map(|resource| &resource.name).chain(&removed) {
            owed.remove(name);
        }
        for name in owed {
            match self.sent.get(&name) {
                Some(_) if put.len() == most => self.owed.extend([name]),
                Some(held) if held.is_known() => put.push(held.clone()),
                None if !wanted.contains(&name) || !self.subscription.covers(&name) => removed.push(name),
                _ => {}
            }
        }
        // State of the world has no way to say that a route table is gone.
        let can_remove = self.protocol == Protocol::Delta || self.is_full_state;
        let has_news = !put.is_empty() || (can_remove && !removed.is_empty());
        if !std::mem::take(&mut self.owes_response) && !has_news {
            if self.flights.is_empty() {
                self.acked = self.sent.clone();
                self.sends_singly = false;
            }
            return None;
        }
        let nonce = self.last_nonce.insert(nonce()).clone();
        let resources = if self.is_full_state { self.sent.iter().cloned().collect() } else { put.clone() };
        // Envoy does not answer an empty list of tables while it wants none.
        if can_remove || !put.is_empty() {
            self.flights.push_back(Flight { nonce: nonce.clone(), put, removed: removed.clone(), sent_at: now });
        }
        Some(Response { type_url: self.type_url.clone(), nonce, version: self.sent.digest(), resources, removed })
    }
}
