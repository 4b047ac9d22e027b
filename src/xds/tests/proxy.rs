//! A proxy that behaves as Envoy does, and refuses whatever has the word "poison" in it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use enum_map::EnumMap;

use crate::envoy::connections::secret::{KEYSTORE, TRUSTED};
use crate::envoy::{Kind, Name, Resource, version_text};
use crate::xds::{Interest, Protocol, Request, Response};

pub const FILTERS: [&str; 3] = ["access", "claims", "token"];

#[derive(Default)]
pub struct Proxy {
    pub protocol: Protocol,
    pub held: EnumMap<Kind, BTreeMap<Name, Arc<Resource>>>,
    /// What it would say that it holds. A refused response is taken in part, and changes none of this.
    reported: EnumMap<Kind, BTreeMap<String, String>>,
    accepted: EnumMap<Kind, String>,
    nonces: EnumMap<Kind, String>,
    is_open: EnumMap<Kind, bool>,
    /// The tables, secrets and filter configs that it subscribes to.
    subscribed: EnumMap<Kind, BTreeSet<String>>,
    /// No secret's files can be read.
    pub lacks_files: bool,
    /// The bytes of each secret as it last came, and whether its files could be read then.
    readings: BTreeMap<Name, (Bytes, bool)>,
    /// The secrets of which its own watch has read half a renewal.
    halves: BTreeSet<Name>,
    /// The clusters and listeners that have come while their secret was unread, and so have no certificates.
    pub without_certificates: BTreeSet<Name>,
}

pub fn kind(response: &Response) -> Kind {
    Kind::from_type_url(&response.type_url).unwrap()
}

pub fn delta(subscribe: Vec<String>, unsubscribe: Vec<String>) -> Interest {
    Interest::Delta { subscribe, unsubscribe, held: Default::default() }
}

pub fn is_poison(resource: &Resource) -> bool {
    mentions(resource, "poison")
}

pub fn mentions(resource: &Resource, word: &str) -> bool {
    resource.delta_entry().iter().any(|piece| memchr::memmem::find(piece, word.as_bytes()).is_some())
}

/// The secret that a resource uses. It is found in the bytes, as a stored cluster has no summary.
fn secret_of(resource: &Resource) -> Option<&'static str> {
    [KEYSTORE, TRUSTED].into_iter().find(|name| mentions(resource, name))
}

/// The resources that may use a secret.
fn users(held: &EnumMap<Kind, BTreeMap<Name, Arc<Resource>>>) -> impl Iterator<Item = &Arc<Resource>> {
    held[Kind::Cluster].values().chain(held[Kind::Listener].values())
}

impl Proxy {
    pub fn new(protocol: Protocol) -> Proxy {
        let is_open = EnumMap::from_fn(|kind| matches!(kind, Kind::Cluster | Kind::Listener));
        Proxy { protocol, is_open, ..Default::default() }
    }

    fn request(&self, kind: Kind, in_delta: Interest, error: Option<String>, is_answer: bool) -> Request {
        let (names, version) = (self.subscribed[kind].iter().cloned().collect(), self.accepted[kind].clone());
        let interest = if self.protocol == Protocol::Delta { in_delta } else { Interest::Sotw { names, version } };
        let has_nonce = is_answer || self.protocol == Protocol::Sotw;
        let nonce = if has_nonce { self.nonces[kind].clone() } else { String::new() };
        Request { type_url: kind.type_url().into(), nonce, error, interest }
    }

    /// True once the proxy has applied part of a response that it NACKed, until that part comes again.
    pub fn misreports(&self) -> bool {
        let differs = |kind: Kind| {
            let reported = &self.reported[kind];
            self.held[kind].values().any(|each| reported.get(&*each.name) != Some(&version_text(each.version)))
        };
        differs(Kind::Table) || differs(Kind::Listener) || (self.protocol == Protocol::Delta && differs(Kind::Cluster))
    }

    pub fn connect(&mut self) -> Vec<Request> {
        let first = |kind: Kind| {
            let subscribe = self.subscribed[kind].iter().cloned().collect();
            let held = self.reported[kind].clone().into_iter().collect();
            self.request(kind, Interest::Delta { subscribe, unsubscribe: Vec::new(), held }, None, false)
        };
        Kind::all().filter(|&kind| self.is_open[kind]).map(first).collect()
    }

    pub fn take(&mut self, response: Response) -> Vec<Request> {
        let kind = kind(&response);
        let is_named = kind.behaviour().is_requested_by_name;
        let is_asked = |each: &&Arc<Resource>| !is_named || self.subscribed[kind].contains(&*each.name);
        let asked: Vec<_> = response.resources.iter().filter(is_asked).collect();
        let is_unreadable = kind == Kind::Secret && !asked.iter().all(|secret| self.read(secret));
        let (held, reported) = (&mut self.held[kind], &mut self.reported[kind]);
        if self.protocol == Protocol::Sotw && !is_named {
            held.retain(|name, _| response.resources.iter().any(|resource| resource.name == *name));
        }
        // Envoy keeps a table for as long as a scope names it, and a secret while something uses it.
        held.retain(|name, _| is_named || !response.removed.contains(name));
        let mut error = None;
        for &resource in &asked {
            let is_half = |name: &&str| self.halves.contains(*name) && held.get(&resource.name) != Some(resource);
            let fault = match (kind, secret_of(resource).filter(is_half)) {
                (Kind::Secret, _) => is_unreadable.then_some("Invalid path"),
                _ if is_poison(resource) => Some("bad"),
                (_, Some(KEYSTORE)) => Some("Failed to load private key"),
                (_, half) => half.map(|_| "Failed to load trusted CA certificates"),
            };
            match (fault, kind) {
                (None, _) => {
                    let is_new = held.insert(resource.name.clone(), resource.clone()).as_ref() != Some(resource);
                    let is_unread = |name: &str| self.readings.get(name).is_none_or(|(_, was_read)| !was_read);
                    if is_new && kind != Kind::Secret && secret_of(resource).is_some_and(is_unread) {
                        self.without_certificates.insert(resource.name.clone());
                    }
                }
                (Some(fault), Kind::Cluster | Kind::Listener) => {
                    *error.get_or_insert_with(String::new) += &format!("{}: {fault}, ", resource.name)
                }
                (Some(fault), _) => {
                    error = Some(fault.into());
                    break;
                }
            }
        }
        if error.is_none() {
            reported.retain(|name, _| !response.removed.iter().any(|removed| **removed == **name));
            reported.extend(asked.iter().map(|resource| (resource.name.to_string(), version_text(resource.version))));
            self.accepted[kind] = version_text(response.version);
        }
        self.nonces[kind] = response.nonce;
        let is_empty = self.subscribed[kind].is_empty() && response.resources.is_empty();
        if self.protocol == Protocol::Sotw && is_named && is_empty {
            return Vec::new();
        }
        let answer = self.request(kind, delta(Vec::new(), Vec::new()), error, true);
        let subscriptions = [self.follow_secrets(kind), self.follow_filters(), self.follow_routes()];
        subscriptions.into_iter().flatten().chain([answer]).collect()
    }

    pub fn read_half_a_renewal(&mut self) {
        self.halves = self.held[Kind::Secret].keys().cloned().collect();
    }

    /// Envoy passes over a secret that it has seen, and accepts it.
    fn read(&mut self, secret: &Resource) -> bool {
        let (bytes, can_read) = (Bytes::from(secret.delta_entry().concat()), !self.lacks_files && !is_poison(secret));
        if self.readings.get(&secret.name).is_some_and(|(seen, _)| *seen == bytes) {
            return true;
        }
        self.readings.insert(secret.name.clone(), (bytes, can_read));
        self.halves.retain(|name| !can_read || *name != secret.name);
        for user in users(&self.held).filter(|user| can_read && secret_of(user) == Some(&secret.name)) {
            self.without_certificates.remove(&user.name);
        }
        can_read
    }

    fn follow_secrets(&mut self, after: Kind) -> Option<Request> {
        if !matches!(after, Kind::Cluster | Kind::Listener) {
            return None;
        }
        let subscribed: BTreeSet<_> = users(&self.held).filter_map(|user| secret_of(user)).map(String::from).collect();
        self.halves.retain(|name| subscribed.contains(&**name));
        self.readings.retain(|name, _| subscribed.contains(&**name));
        self.without_certificates.retain(|name| users(&self.held).any(|user| user.name == *name));
        self.resubscribe(Kind::Secret, subscribed)
    }

    /// A listener that has been replaced goes on draining, so the proxy never unsubscribes from these.
    fn follow_filters(&mut self) -> Option<Request> {
        let has_filters = self.held[Kind::Listener].values().any(|listener| mentions(listener, "jwt_authn.v3"));
        if has_filters { self.resubscribe(Kind::FilterConfig, FILTERS.map(Into::into).into()) } else { None }
    }

    /// A listener asks for scopes, and each scope for its table.
    fn follow_routes(&mut self) -> Option<Request> {
        if !self.held[Kind::Listener].is_empty() && !std::mem::replace(&mut self.is_open[Kind::Scope], true) {
            return Some(self.request(Kind::Scope, delta(Vec::new(), Vec::new()), None, false));
        }
        self.resubscribe(Kind::Table, self.held[Kind::Scope].keys().map(ToString::to_string).collect())
    }

    fn resubscribe(&mut self, kind: Kind, subscribed: BTreeSet<String>) -> Option<Request> {
        let before = std::mem::replace(&mut self.subscribed[kind], subscribed.clone());
        self.held[kind].retain(|name, _| subscribed.contains(&**name));
        self.reported[kind].retain(|name, _| subscribed.contains(name));
        self.is_open[kind] |= !subscribed.is_empty();
        let (new, gone) = (subscribed.difference(&before).cloned(), before.difference(&subscribed).cloned());
        (subscribed != before).then(|| self.request(kind, delta(new.collect(), gone.collect()), None, false))
    }
}
