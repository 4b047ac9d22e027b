//! A channel is one resource type on one stream: what the proxy subscribes to, what it was sent, and what it has ACKed.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use enum_map::EnumMap;

use super::subscription::Subscription;
use super::{Protocol, Request, Response};
use crate::envoy::{Kind, Name, Resource, ResourceSet, parse_version};

/// Bounds what a silent proxy can cost.
const MOST_PENDING: usize = 16;
/// The most responses for one change, of a kind that is sent in parts.
const MOST_PARTS: usize = 6;
const SMALLEST_PART: usize = 100;

/// A response that awaits its ACK or NACK.
pub struct PendingResponse {
    nonce: String,
    /// The resources that it adds or replaces.
    pub put: Vec<Arc<Resource>>,
    pub removed: Vec<Name>,
    pub sent_at: Instant,
}

/// What a request means. An ACK or NACK comes with the resources that its response added or replaced.
pub enum Event {
    FirstRequest,
    Ack(Vec<Arc<Resource>>),
    Nack(Vec<Arc<Resource>>),
    /// The request is stale, or at most changes the subscription.
    Other,
}

pub type Channels = EnumMap<Kind, Channel>;

#[derive(Default)]
pub struct Channel {
    type_url: Arc<str>,
    pub protocol: Protocol,
    /// All channels of the stream share this counter.
    pub nonces: Arc<AtomicU64>,
    /// Whether a response lists everything, so that leaving a resource out deletes it.
    is_full_state: bool,
    /// Whether removals wait for a response with nothing else in it.
    removes_separately: bool,
    sends_in_parts: bool,
    pub subscription: Subscription,
    /// What the proxy holds once it has ACKed every pending response.
    pub sent: ResourceSet,
    /// What the proxy has ACKed, or is assumed to hold after a reconnect or a partly applied response.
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
    pub fn new(type_url: &str, protocol: Protocol, nonces: Arc<AtomicU64>) -> Channel {
        let behaviour = Kind::from_type_url(type_url).map(Kind::behaviour);
        let is_requested_by_name = behaviour.is_some_and(|kind| kind.is_requested_by_name);
        Channel {
            type_url: type_url.into(),
            protocol,
            nonces,
            is_full_state: protocol == Protocol::Sotw && !is_requested_by_name,
            removes_separately: protocol == Protocol::Delta && behaviour.is_some_and(|kind| kind.is_removed_separately),
            sends_in_parts: behaviour.is_some_and(|kind| kind.is_sent_in_parts),
            subscription: Subscription::new(is_requested_by_name),
            ..Default::default()
        }
    }

    pub fn is_open(&self) -> bool {
        self.subscription.is_open
    }

    /// Records the request's ACK or NACK, and its change of the subscription. A SotW request whose nonce is not the
    /// newest is stale and changes nothing, as the proxy repeats it in answer to the newer response.
    pub fn receive(&mut self, request: &Request) -> Event {
        // Before the first response, a nonce can only be left over from an earlier stream.
        let is_outdated = self.last_nonce.as_ref().is_some_and(|last| *last != request.nonce);
        if self.protocol == Protocol::Sotw && is_outdated && !request.nonce.is_empty() {
            return Event::Other;
        }
        // A nonce that is not pending has been answered before, and comes again when the subscription changes.
        let event = match self.pending.iter().position(|response| response.nonce == request.nonce) {
            Some(position) if request.error.is_some() => Event::Nack(self.settle(position, false)),
            Some(position) => Event::Ack(self.settle(position, true)),
            None if self.is_open() => Event::Other,
            None => Event::FirstRequest,
        };
        let change = self.subscription.update(&request.interest);
        self.must_respond |= change.began_wildcard;
        self.unanswered.extend(change.asked);
        if change.narrowed {
            self.unanswered.retain(|name| self.subscription.covers(name));
            self.forget_unsubscribed();
        }
        event
    }

    /// Ends the pending response at `position`, and returns what it put. A NACK takes those resources out of `sent`.
    fn settle(&mut self, position: usize, is_ack: bool) -> Vec<Arc<Resource>> {
        // SotW answers only the newest response, which holds all that the earlier ones did.
        let from = if self.protocol == Protocol::Sotw { 0 } else { position };
        let (mut put, mut removed) = (Vec::new(), Vec::new());
        for response in self.pending.drain(from..=position) {
            put.extend(response.put);
            removed.extend(response.removed);
        }
        if is_ack && self.pending.is_empty() {
            self.acked = self.sent.clone();
            return put;
        }
        // Envoy carries removals out even when it NACKs the rest.
        removed.iter().for_each(|name| self.acked.remove(name));
        for resource in put.iter().filter(|resource| self.subscription.covers(&resource.name)) {
            if is_ack {
                self.acked.insert(resource.clone());
            } else if self.sent.get(&resource.name) == Some(resource) {
                match self.acked.get(&resource.name) {
                    Some(old) => self.sent.insert(old.clone()),
                    None => self.sent.remove(&resource.name),
                }
            }
        }
        put
    }

    /// Records that the proxy kept `held` from an earlier stream.
    pub fn assume(&mut self, held: ResourceSet) {
        (self.sent, self.acked) = (held.clone(), held);
    }

    /// Records a delta proxy's `initial_resource_versions`. A version that `known` lacks becomes an unknown resource.
    pub fn assume_versions(&mut self, versions: &HashMap<String, String>, known: &ResourceSet) {
        let is_held = |name: &str| versions.contains_key(name) && self.subscription.covers(name);
        // Starting from `known` shares its memory.
        let mut held = known.clone();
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

    /// Records a NACK of several resources, of which Envoy has applied those before the bad one. Each then goes alone.
    pub fn assume_partly_applied(&mut self, nacked: &[Arc<Resource>]) {
        for resource in nacked.iter().filter(|resource| self.subscription.covers(&resource.name)) {
            let either = resource.or(self.acked.get(&resource.name));
            if self.sent.get(&resource.name) == self.acked.get(&resource.name) {
                self.sent.insert(either.clone());
            }
            self.acked.insert(either);
        }
        self.sends_singly = true;
    }

    /// Records that the proxy may have dropped a table. The table is sent again, and its clusters stay meanwhile.
    pub fn assume_dropped(&mut self, name: &str) {
        if let Some(either) = self.sent.get(name).map(|sent| sent.or(self.acked.get(name))) {
            self.sent.insert(either.clone());
            self.acked.insert(either);
        }
    }

    pub fn forget(&mut self, name: &str) {
        self.sent.remove(name);
        self.acked.remove(name);
    }

    /// Forgets the resources that the subscription does not cover, as the proxy does.
    pub fn forget_unsubscribed(&mut self) {
        let uncovered = self.sent.iter().chain(self.acked.iter()).filter(|held| !self.subscription.covers(&held.name));
        for name in uncovered.map(|held| held.name.clone()).collect::<Vec<_>>() {
            self.forget(&name);
        }
    }

    /// Has every resource that was sent go again. A response with scopes goes even if empty, as a listener awaits it.
    pub fn resend_all(&mut self) {
        self.must_respond |= *self.type_url == *Kind::Scope.type_url();
        self.unanswered.extend(self.sent.iter().map(|resource| resource.name.clone()));
    }

    pub fn pending_removals(&self) -> impl Iterator<Item = &Name> {
        self.pending.iter().flat_map(|response| &response.removed)
    }

    /// The memory that goes to names which the proxy chose.
    pub fn bytes_of_names(&self) -> usize {
        let names = self.unanswered.iter().chain(self.pending_removals());
        self.subscription.bytes() + names.map(|name| name.len() + size_of::<Name>()).sum::<usize>()
    }

    /// Whether a response may go: none is pending, or a delta proxy has asked for a name. So a proxy that is slow to
    /// answer gets the newest state when it does, and never a backlog.
    pub fn may_send(&self) -> bool {
        let is_asked = self.protocol == Protocol::Delta && !self.unanswered.is_empty();
        self.has_room() && (self.pending.is_empty() || is_asked)
    }

    pub fn has_room(&self) -> bool {
        self.is_open() && self.pending.len() < MOST_PENDING
    }

    pub fn is_nacked(&self, resource: &Resource) -> bool {
        self.nacked.get(&resource.name) == Some(&resource.version)
    }

    pub fn is_sendable(&self, resource: &Resource) -> bool {
        resource.is_known() && self.subscription.covers(&resource.name) && !self.is_nacked(resource)
    }

    /// Makes the response that brings the proxy to `desired`, and records it as sent. It puts each sendable resource
    /// that differs, removes each surplus one unless it `must_stay`, and covers the unanswered names. What does not fit
    /// is left for the next call. With nothing to say it returns `None`, and with nothing pending `acked` catches up.
    pub fn respond(
        &mut self,
        desired: &ResourceSet,
        must_stay: impl Fn(&Resource) -> bool,
        now: Instant,
    ) -> Option<Response> {
        let (mut put, surplus) = self.sent.changes_to(desired);
        let missing = put.len();
        put.retain(|resource| self.is_sendable(resource));
        let part = if self.sends_in_parts { SMALLEST_PART.max(desired.len().div_ceil(MOST_PARTS)) } else { usize::MAX };
        let most = if self.sends_singly { 1 } else { part };
        put.truncate(most);
        let removals_wait = self.removes_separately && !put.is_empty();
        let (kept, removed): (Vec<_>, Vec<_>) = surplus.into_iter().partition(|each| removals_wait || must_stay(each));
        if put.len() == missing {
            // This shares the snapshot's memory, and takes up summaries that changed while the bytes did not.
            self.sent = desired.clone();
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
                None if !desired.contains(&name) || !self.subscription.covers(&name) => removed.push(name),
                _ => {}
            }
        }
        // SotW has no way to say that a resource is gone which was asked for by name.
        let can_remove = self.protocol == Protocol::Delta || self.is_full_state;
        let has_news = !put.is_empty() || (can_remove && !removed.is_empty());
        if !std::mem::take(&mut self.must_respond) && !has_news {
            if self.pending.is_empty() {
                self.acked = self.sent.clone();
                self.sends_singly = false;
            }
            return None;
        }
        let number = self.nonces.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
        let nonce = self.last_nonce.insert(format!("{number:016x}")).clone();
        let resources = if self.is_full_state { self.sent.iter().cloned().collect() } else { put.clone() };
        // Envoy does not answer an empty list of tables while it wants none.
        if can_remove || !put.is_empty() {
            let response = PendingResponse { nonce: nonce.clone(), put, removed: removed.clone(), sent_at: now };
            self.pending.push_back(response);
        }
        Some(Response { type_url: self.type_url.clone(), nonce, version: self.sent.digest(), resources, removed })
    }
}
