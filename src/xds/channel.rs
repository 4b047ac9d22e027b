//! A channel is one resource type on one stream: what the proxy subscribes to, what it was sent, and what it has ACKed.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use super::message::{Protocol, Response};
use super::subscription::Subscription;
use crate::envoy::resource::{Kind, Name, Resource, ResourceSet, parse_version};

/// The most responses that may await an answer, which bounds what a silent proxy can cost.
const MOST_PENDING: usize = 16;

/// The most responses for one change, of a kind that is sent in parts.
const MOST_PARTS: usize = 6;
const SMALLEST_PART: usize = 100;

/// A response that awaits its ACK or NACK.
pub struct PendingResponse {
    nonce: String,
    pub put: Vec<Arc<Resource>>,
    pub removed: Vec<Name>,
    pub sent_at: Instant,
}

/// What a request says about earlier responses.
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
    /// Whether removals wait for a response with nothing else in it.
    removes_separately: bool,
    sends_in_parts: bool,
    pub subscription: Subscription,
    /// What the proxy holds once it has taken all that it was sent. Both sets share the snapshot's memory.
    pub sent: ResourceSet,
    /// What the proxy holds for certain.
    pub acked: ResourceSet,
    /// The oldest first.
    pub pending: VecDeque<PendingResponse>,
    last_nonce: Option<String>,
    /// Names that the next response covers even if they have not changed, such as new subscriptions.
    pub unanswered: BTreeSet<Name>,
    /// Whether a response is due even if it would be empty.
    pub must_respond: bool,
    /// Whether each response has one resource, so that a NACK is about that one. It lasts until the proxy catches up.
    pub sends_singly: bool,
    /// The version of each resource that the proxy NACKed, which is not sent again.
    pub nacked: BTreeMap<Name, u64>,
}

impl Channel {
    /// A type that hourgate does not serve is taken to be asked for by wildcard.
    pub fn new(type_url: &str, protocol: Protocol) -> Channel {
        let behaviour = Kind::of(type_url).map(Kind::behaviour);
        let is_requested_by_name = behaviour.is_some_and(|kind| kind.is_requested_by_name);
        Channel {
            type_url: type_url.into(),
            protocol,
            is_full_state: protocol == Protocol::Sotw && !is_requested_by_name,
            removes_separately: protocol == Protocol::Delta && behaviour.is_some_and(|kind| kind.is_removed_separately),
            sends_in_parts: behaviour.is_some_and(|kind| kind.is_sent_in_parts),
            subscription: Subscription::new(is_requested_by_name),
            sent: ResourceSet::default(),
            acked: ResourceSet::default(),
            pending: VecDeque::new(),
            last_nonce: None,
            unanswered: BTreeSet::new(),
            must_respond: false,
            sends_singly: false,
            nacked: BTreeMap::new(),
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
            self.unanswered.remove(name.as_str());
        }
        self.assume(held);
    }

    /// Forgets what the proxy no longer subscribes to, as the proxy does.
    pub fn forget_uncovered(&mut self) {
        let uncovered = self.sent.iter().chain(self.acked.iter()).filter(|held| !self.subscription.covers(&held.name));
        for name in uncovered.map(|held| held.name.clone()).collect::<Vec<_>>() {
            self.sent.remove(&name);
            self.acked.remove(&name);
        }
    }

    /// Matches a request's nonce to a pending response, and records the ACK or NACK.
    pub fn answer(&mut self, nonce: &str, is_nack: bool) -> Answer {
        // Before the first response, a nonce can only be left over from an earlier stream.
        let Some(last) = self.last_nonce.as_deref().filter(|_| !nonce.is_empty()) else { return Answer::None };
        if self.protocol == Protocol::Sotw && nonce != last {
            return Answer::Stale;
        }
        // A nonce that was answered before comes again when the subscription changes.
        let Some(position) = self.pending.iter().position(|response| response.nonce == nonce) else {
            return Answer::None;
        };
        // State of the world answers only the newest response, which holds all that the earlier ones did.
        let from = if self.protocol == Protocol::Sotw { 0 } else { position };
        let (mut put, mut removed) = (Vec::new(), Vec::new());
        for response in self.pending.drain(from..=position) {
            put.extend(response.put);
            removed.extend(response.removed);
        }
        if !is_nack && self.pending.is_empty() {
            self.acked = self.sent.clone();
            return Answer::Ack(put);
        }
        // Envoy carries removals out even when it NACKs the rest.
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

    /// Records a NACK of several tables, of which Envoy has applied those before the bad one.
    pub fn assume_partly_applied(&mut self, nacked: &[Arc<Resource>]) {
        for table in nacked.iter().filter(|table| self.subscription.covers(&table.name)) {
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

    pub fn resend_all(&mut self) {
        self.must_respond = true;
        self.unanswered.extend(self.sent.iter().map(|resource| resource.name.clone()));
    }

    /// The memory that goes to names which the proxy chose.
    pub fn bytes_of_names(&self) -> usize {
        let names = self.unanswered.iter().chain(self.pending.iter().flat_map(|response| &response.removed));
        self.subscription.bytes() + names.map(|name| name.len() + size_of::<Name>()).sum::<usize>()
    }

    /// Whether a response may go now. A proxy that is slow to answer gets the newest state when it does, and never
    /// a backlog.
    pub fn may_send(&self, may_overtake: bool) -> bool {
        let is_asked = self.protocol == Protocol::Delta && !self.unanswered.is_empty();
        self.is_open() && (self.pending.is_empty() || ((may_overtake || is_asked) && self.pending.len() < MOST_PENDING))
    }

    pub fn is_nacked(&self, resource: &Resource) -> bool {
        self.nacked.get(&resource.name) == Some(&resource.version)
    }

    /// Whether the resource can be sent: it has a body, is subscribed to, and was not NACKed.
    pub fn would_take(&self, resource: &Resource) -> bool {
        resource.is_known() && self.subscription.covers(&resource.name) && !self.is_nacked(resource)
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
        let most = match (self.sends_singly, self.sends_in_parts) {
            (true, _) => 1,
            (_, true) => SMALLEST_PART.max(wanted.len().div_ceil(MOST_PARTS)),
            _ => usize::MAX,
        };
        put.truncate(most);
        let removals_wait = self.removes_separately && !put.is_empty();
        let (kept, removed): (Vec<_>, Vec<_>) = unwanted.into_iter().partition(|each| removals_wait || keep(each));
        if put.len() == missing {
            // This also takes up summaries that changed while the bytes did not.
            self.sent = wanted.clone();
            kept.into_iter().for_each(|resource| self.sent.insert(resource));
        } else {
            put.iter().for_each(|resource| self.sent.insert(resource.clone()));
            removed.iter().for_each(|resource| self.sent.remove(&resource.name));
        }
        let mut removed: Vec<Name> = removed.iter().map(|resource| resource.name.clone()).collect();
        let mut unanswered = std::mem::take(&mut self.unanswered);
        for name in put.iter().map(|resource| &resource.name).chain(&removed) {
            unanswered.remove(name);
        }
        for name in unanswered {
            match self.sent.get(&name) {
                Some(_) if put.len() == most => self.unanswered.extend([name]),
                Some(held) if held.is_known() => put.push(held.clone()),
                None if !wanted.contains(&name) || !self.subscription.covers(&name) => removed.push(name),
                _ => {}
            }
        }
        // State of the world has no way to say that a route table is gone.
        let can_remove = self.protocol == Protocol::Delta || self.is_full_state;
        let has_news = !put.is_empty() || (can_remove && !removed.is_empty());
        if !std::mem::take(&mut self.must_respond) && !has_news {
            if self.pending.is_empty() {
                self.acked = self.sent.clone();
                self.sends_singly = false;
            }
            return None;
        }
        let nonce = self.last_nonce.insert(nonce()).clone();
        let resources = if self.is_full_state { self.sent.iter().cloned().collect() } else { put.clone() };
        // Envoy does not answer an empty list of tables while it wants none.
        if can_remove || !put.is_empty() {
            self.pending.push_back(PendingResponse {
                nonce: nonce.clone(),
                put,
                removed: removed.clone(),
                sent_at: now,
            });
        }
        Some(Response { type_url: self.type_url.clone(), nonce, version: self.sent.digest(), resources, removed })
    }
}
