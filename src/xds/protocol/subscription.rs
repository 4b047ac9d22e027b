//! Which resources of one type a proxy asks for.

use xxhash_rust::xxh3::xxh3_64;

use super::Interest;
use crate::envoy::Name;

const WILDCARD: &str = "*";

#[derive(Default)]
pub struct Subscription {
    /// The proxy has sent a request for this type.
    pub is_open: bool,
    pub is_wildcard: bool,
    /// A legacy wildcard, which a proxy has for as long as it has never named anything.
    is_legacy: bool,
    /// Envoy asks for this type by name, so its first name ends a legacy wildcard even in delta.
    is_by_name: bool,
    /// Sorted hashes, which save memory when a thousand proxies each name every table.
    names: Vec<u64>,
}

#[derive(Default)]
pub struct Change {
    /// Names that must be answered, with the resource or with word that there is none.
    pub asked: Vec<Name>,
    /// A new wildcard is answered even if there are no resources.
    pub began_wildcard: bool,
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
    pub fn new(is_by_name: bool) -> Subscription {
        Subscription { is_by_name, ..Default::default() }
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

    pub fn update(&mut self, interest: &Interest) -> Change {
        let (is_first, was_wildcard) = (!std::mem::replace(&mut self.is_open, true), self.is_wildcard);
        let has_wildcard = |names: &[String]| names.iter().any(|name| name == WILDCARD);
        let mut change = Change::default();
        let asked: Vec<&String> = match interest {
            Interest::Sotw { names, .. } => {
                self.is_legacy = (is_first || self.is_legacy) && names.is_empty();
                self.is_wildcard = self.is_legacy || has_wildcard(names);
                let new: Vec<&String> = names.iter().filter(|name| !self.has_named(name)).collect();
                let old = std::mem::replace(&mut self.names, hashes(names));
                change.narrowed = old.iter().any(|name| self.names.binary_search(name).is_err());
                new
            }
            Interest::Delta { subscribe, unsubscribe, .. } => {
                let begins_legacy = is_first && subscribe.is_empty() && unsubscribe.is_empty();
                let ends_legacy = self.is_legacy && self.is_by_name && !subscribe.is_empty();
                self.is_legacy = begins_legacy || (self.is_legacy && !ends_legacy);
                let ends = ends_legacy || has_wildcard(unsubscribe);
                self.is_wildcard = begins_legacy || has_wildcard(subscribe) || (was_wildcard && !ends);
                // A name that was never subscribed to is no unsubscription.
                let dropped: Vec<&String> = unsubscribe.iter().filter(|name| self.has_named(name)).collect();
                let gone = hashes(dropped.iter().copied());
                change.narrowed = !gone.is_empty();
                if change.narrowed || !subscribe.is_empty() {
                    self.names.retain(|name| gone.binary_search(name).is_err());
                    self.names.reserve_exact(subscribe.len());
                    self.names.extend(hashes(subscribe));
                    self.names.sort();
                    self.names.dedup();
                }
                // Under a wildcard, the proxy cannot know whether it should keep a name that it dropped.
                if self.is_wildcard { subscribe.iter().chain(dropped).collect() } else { subscribe.iter().collect() }
            }
        };
        change.asked = asked.into_iter().filter(|name| *name != WILDCARD).map(|name| name.as_str().into()).collect();
        change.began_wildcard = self.is_wildcard && !was_wildcard;
        change.narrowed |= was_wildcard && !self.is_wildcard;
        change
    }
}
