//! A change of `sharedPrefixes`. The listener that is replaced drains for minutes, and looks for routes where it always
//! has. So until it is gone, the proxy holds the tables for both listeners.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use super::Session;
use crate::envoy::resource::Kind;
use crate::envoy::routing::scope;
use crate::envoy::snapshot::Snapshot;
use crate::input::config::gateway::shared_prefixes::SharedPrefixes;
use crate::xds::retirement::LISTENER_DRAIN;

/// Bounds what a proxy's labels can cost. Beyond it, the oldest is given up.
const MOST_FORMER: usize = 8;

#[derive(Default)]
pub struct FormerPrefixes {
    /// Each list that a listener of the proxy may still name, and from when it no longer does.
    lists: Vec<(SharedPrefixes, Option<Instant>)>,
    /// The latest snapshot that serves them too, which proxies with the same lists share.
    shared: Option<Arc<Mutex<Snapshot>>>,
    /// The proxy has come with a listener, and has yet to say which tables it holds.
    pub are_unknown: bool,
    /// The tables for the target's own list have arrived.
    has_tables: bool,
}

impl Session {
    fn holds_listener(&self) -> bool {
        !self.channel(Kind::Listener).sent.is_empty() || self.resumption.has_unknown_listeners
    }

    /// Works `wanted` out again, after a change of the target or of the former lists.
    pub(super) fn update_wanted(&mut self) {
        let own = self.target.snapshot.shared_prefixes().expose();
        self.former.lists.retain(|(list, _)| list.expose() != own);
        let mut lists: Vec<SharedPrefixes> = self.former.lists.iter().map(|(list, _)| list.clone()).collect();
        lists.sort_by_key(SharedPrefixes::expose);
        self.former.shared = (!lists.is_empty()).then(|| self.target.draining.snapshot_for(&lists));
        self.wanted = match &self.former.shared {
            Some(shared) => {
                let mut shared = shared.lock().unwrap_or_else(PoisonError::into_inner);
                *shared = self.target.snapshot.also_serving(&lists, &shared);
                shared.clone()
            }
            None => self.target.snapshot.clone(),
        };
    }

    fn add_former(&mut self, list: SharedPrefixes) {
        let lists = &mut self.former.lists;
        lists.retain(|(known, _)| known.expose() != list.expose());
        lists.drain(..lists.len().saturating_sub(MOST_FORMER - 1));
        lists.push((list, None));
    }

    /// Keeps the target's list as a former one, if `next` has another. It must run before the target changes.
    pub(super) fn note_prefixes(&mut self, next: &Snapshot) {
        let own = self.target.snapshot.shared_prefixes();
        if self.holds_listener() && own.expose() != next.shared_prefixes().expose() {
            self.add_former(own);
            self.former.has_tables = false;
        }
    }

    /// Reads the labels of a proxy that has come with a listener or with tables.
    pub(super) fn infer_prefixes(&mut self) {
        self.former.are_unknown = false;
        let mut held: Vec<SharedPrefixes> = scope::labelled(&self.channel(Kind::Table).acked).collect();
        held.extend(held.is_empty().then(SharedPrefixes::default));
        held.into_iter().for_each(|list| self.add_former(list));
        self.update_wanted();
        if !self.former.lists.is_empty() {
            self.routed = None;
            self.update_goal();
        }
    }

    /// Gives up each list whose listeners have had their time to drain.
    pub(super) fn expire_prefixes(&mut self, now: Instant) {
        if self.former.are_unknown && self.has_reported(Kind::Table, now) {
            self.infer_prefixes();
        }
        let (listeners, count) = (&self.channels[Kind::Listener], self.former.lists.len());
        if listeners.pending.is_empty() && listeners.acked == *self.goal.resources(Kind::Listener) {
            self.former.lists.iter_mut().for_each(|(_, ends)| _ = ends.get_or_insert(now + LISTENER_DRAIN));
        }
        self.former.lists.retain(|(_, ends)| ends.is_none_or(|ends| now < ends));
        self.wake_at(self.former.lists.iter().filter_map(|(_, ends)| *ends).min());
        if self.former.lists.len() < count {
            self.update_wanted();
            self.update_goal();
        }
    }

    /// Whether the listeners must wait, since the proxy lacks tables that they would look for.
    pub(super) fn listeners_await_tables(&mut self) -> bool {
        if self.former.lists.is_empty() || self.former.has_tables || !self.holds_listener() {
            return self.former.are_unknown;
        }
        let Some(routed) = self.routed.as_ref().filter(|routed| routed.serves(&self.goal.shared_prefixes())) else {
            return true;
        };
        // A scope that has been split would still take the new listener's requests. An API in a frozen table is nowhere
        // that the new listener would look.
        self.former.has_tables = self.frozen.is_empty()
            && self.awaited_tables().is_empty()
            && !self.resumption.has_unknown_scopes
            && self.channel(Kind::Scope).sent.changes_to(routed.resources(Kind::Scope)).1.is_empty();
        !self.former.has_tables
    }

    /// Whether any of the proxy's listeners names a prefix.
    pub(super) fn names_prefixes(&self) -> bool {
        !self.former.lists.is_empty() || !self.goal.shared_prefixes().is_empty()
    }
}
