//! A proxy that behaves as Envoy does, and refuses whatever has the word "poison" in it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use enum_map::EnumMap;

use crate::envoy::resource::{Kind, Name, Resource, version_text};
use crate::xds::message::{Interest, Protocol, Request, Response};

pub struct Proxy {
    pub protocol: Protocol,
    pub held: EnumMap<Kind, BTreeMap<Name, Arc<Resource>>>,
    /// What it would say that it holds. A refused response is taken in part, and changes none of this.
    reported: EnumMap<Kind, BTreeMap<String, String>>,
    accepted: EnumMap<Kind, String>,
    nonces: EnumMap<Kind, String>,
    is_open: EnumMap<Kind, bool>,
    wanted_tables: BTreeSet<String>,
}

pub fn is_poison(resource: &Resource) -> bool {
    resource.delta_entry().windows(6).any(|window| window == b"poison")
}

impl Proxy {
    pub fn new(protocol: Protocol) -> Proxy {
        Proxy {
            protocol,
            held: Default::default(),
            reported: Default::default(),
            accepted: Default::default(),
            nonces: Default::default(),
            is_open: EnumMap::from_fn(|kind| matches!(kind, Kind::Cluster | Kind::Listener)),
            wanted_tables: BTreeSet::new(),
        }
    }

    fn request(&self, kind: Kind, delta: Interest, error: Option<String>, is_answer: bool) -> Request {
        let interest = match self.protocol {
            Protocol::Delta => delta,
            Protocol::Sotw => Interest::Sotw {
                names: self.wanted_tables.iter().filter(|_| kind == Kind::Table).cloned().collect(),
                version: self.accepted[kind].clone(),
            },
        };
        let has_nonce = is_answer || self.protocol == Protocol::Sotw;
        let nonce = if has_nonce { self.nonces[kind].clone() } else { String::new() };
        Request { type_url: kind.type_url().into(), nonce, error, interest }
    }

    fn subscribe(&self, kind: Kind, subscribe: Vec<String>, unsubscribe: Vec<String>) -> Request {
        self.request(kind, Interest::Delta { subscribe, unsubscribe, held: Default::default() }, None, false)
    }

    /// After it took part of a refused response, and until that part has come again.
    pub fn misreports(&self) -> bool {
        let differs = |kind: Kind| {
            let (held, reported) = (&self.held[kind], &self.reported[kind]);
            held.values().any(|each| reported.get(&*each.name) != Some(&version_text(each.version)))
        };
        differs(Kind::Table) || (self.protocol == Protocol::Delta && differs(Kind::Cluster))
    }

    pub fn connect(&mut self) -> Vec<Request> {
        let first = |kind: Kind| {
            let subscribe = self.wanted_tables.iter().filter(|_| kind == Kind::Table).cloned().collect();
            let held = self.reported[kind].clone().into_iter().collect();
            self.request(kind, Interest::Delta { subscribe, unsubscribe: Vec::new(), held }, None, false)
        };
        Kind::all().filter(|&kind| self.is_open[kind]).map(first).collect()
    }

    pub fn take(&mut self, response: Response) -> Vec<Request> {
        let kind = Kind::of(&response.type_url).unwrap();
        let (held, reported) = (&mut self.held[kind], &mut self.reported[kind]);
        if self.protocol == Protocol::Sotw && kind != Kind::Table {
            held.retain(|name, _| response.resources.iter().any(|resource| resource.name == *name));
        }
        // Envoy keeps a table for as long as a scope names it.
        held.retain(|name, _| kind == Kind::Table || !response.removed.contains(name));
        let asked =
            || response.resources.iter().filter(|each| kind != Kind::Table || self.wanted_tables.contains(&*each.name));
        let mut error = None;
        for resource in asked() {
            match (is_poison(resource), kind) {
                (false, _) => drop(held.insert(resource.name.clone(), resource.clone())),
                (true, Kind::Cluster) => *error.get_or_insert_with(String::new) += &format!("{}: bad, ", resource.name),
                (true, _) => {
                    error = Some("bad regex".into());
                    break;
                }
            }
        }
        if error.is_none() {
            reported.retain(|name, _| !response.removed.iter().any(|removed| **removed == **name));
            reported.extend(asked().map(|resource| (resource.name.to_string(), version_text(resource.version))));
            self.accepted[kind] = version_text(response.version);
        }
        self.nonces[kind] = response.nonce;
        if self.protocol == Protocol::Sotw
            && kind == Kind::Table
            && self.wanted_tables.is_empty()
            && response.resources.is_empty()
        {
            return Vec::new();
        }
        let nothing = Interest::Delta { subscribe: Vec::new(), unsubscribe: Vec::new(), held: Default::default() };
        let answer = self.request(kind, nothing, error, true);
        self.follow_up().into_iter().chain([answer]).collect()
    }

    /// A listener asks for scopes, and each scope for its table.
    fn follow_up(&mut self) -> Option<Request> {
        if !self.held[Kind::Listener].is_empty() && !std::mem::replace(&mut self.is_open[Kind::Scope], true) {
            return Some(self.subscribe(Kind::Scope, Vec::new(), Vec::new()));
        }
        let wanted: BTreeSet<String> = self.held[Kind::Scope].keys().map(ToString::to_string).collect();
        let before = std::mem::replace(&mut self.wanted_tables, wanted.clone());
        self.held[Kind::Table].retain(|name, _| wanted.contains(&**name));
        self.reported[Kind::Table].retain(|name, _| wanted.contains(name));
        self.is_open[Kind::Table] |= !wanted.is_empty();
        let [new, gone] = [(&wanted, &before), (&before, &wanted)].map(|(a, b)| a.difference(b).cloned().collect());
        (wanted != before).then(|| self.subscribe(Kind::Table, new, gone))
    }
}
