//! Which resources of one type a proxy asks for.

use xxhash_rust::xxh3::xxh3_64;

use super::message::Interest;
use crate::envoy::resource::Name;

const WILDCARD: &str = "*";

pub struct Subscription {
    is_open: bool,
    is_wildcard: bool,
    /// The older way to ask for everything: never to have named anything.
    is_implied: bool,
    /// For a kind that Envoy asks for by name, whose request names none only while nothing refers to one.
    names_end_implied: bool,
    /// Sorted hashes: a thousand proxies each name every table.
    names: Vec<u64>,
}

#[derive(Default)]
pub struct Changed {
    /// Names that must be answered, with the resource or with word that there is none.
    pub asked: Vec<Name>,
    /// A wildcard has begun, which is answered even if there is nothing.
    pub widened: bool,
    pub narrowed: bool,
}

fn hash(name: &str) -> u64 {
    xxh3_64(name.as_bytes())
}

fn hashes<'a>(names: impl IntoIterator<Item = &'a String>) -> Vec<u64> {
    let mut hashes: Vec<u64> = names.into_iter().filter(|name| *name != WILDCARD).map(|name| hash(name)).collect();
    hashes.sort_unstable();
    hashes.dedup();
    hashes
}

impl Subscription {
    pub fn new(names_end_implied: bool) -> Subscription {
        Subscription { is_open: false, is_wildcard: false, is_implied: false, names_end_implied, names: Vec::new() }
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    pub fn is_wildcard(&self) -> bool {
        self.is_wildcard
    }

    pub fn covers(&self, name: &str) -> bool {
        self.is_wildcard || self.has_named(name)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.names)
    }

    pub fn has_named(&self, name: &str) -> bool {
        self.names.binary_search(&hash(name)).is_ok()
    }

    pub fn update(&mut self, interest: &Interest) -> Changed {
        let (is_first, was_wildcard) = (!std::mem::replace(&mut self.is_open, true), self.is_wildcard);
        let has_wildcard = |names: &[String]| names.iter().any(|name| name == WILDCARD);
        let mut changed = Changed::default();
        let asked: Vec<&String> = match interest {
            Interest::Sotw { names, .. } => {
                self.is_implied = (is_first || self.is_implied) && names.is_empty();
                self.is_wildcard = self.is_implied || has_wildcard(names);
                let new: Vec<&String> = names.iter().filter(|name| !self.has_named(name)).collect();
                let old = std::mem::replace(&mut self.names, hashes(names));
                changed.narrowed = old.iter().any(|name| self.names.binary_search(name).is_err());
                new
            }
            Interest::Delta { subscribe, unsubscribe, .. } => {
                let begins_implied = is_first && subscribe.is_empty() && unsubscribe.is_empty();
                let ends_implied = self.is_implied && self.names_end_implied && !subscribe.is_empty();
                self.is_implied = begins_implied || (self.is_implied && !ends_implied);
                let ends = ends_implied || has_wildcard(unsubscribe);
                self.is_wildcard = begins_implied || has_wildcard(subscribe) || (was_wildcard && !ends);
                // A name that was never subscribed to is no unsubscription.
                let dropped: Vec<&String> = unsubscribe.iter().filter(|name| self.has_named(name)).collect();
                let gone = hashes(dropped.iter().copied());
                changed.narrowed = !gone.is_empty();
                if changed.narrowed || !subscribe.is_empty() {
                    self.names.retain(|name| gone.binary_search(name).is_err());
                    self.names.reserve_exact(subscribe.len());
                    self.names.extend(hashes(subscribe));
                    self.names.sort();
                    self.names.dedup();
                }
                // Under a wildcard, the proxy cannot know whether it should keep a name that it dropped.
                subscribe.iter().chain(dropped.into_iter().filter(|_| self.is_wildcard)).collect()
            }
        };
        changed.asked = asked.into_iter().filter(|name| *name != WILDCARD).map(|name| name.as_str().into()).collect();
        changed.widened = self.is_wildcard && !was_wildcard;
        changed.narrowed |= was_wildcard && !self.is_wildcard;
        changed
    }
}
