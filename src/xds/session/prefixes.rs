//! A change of `sharedPrefixes`. The replaced listener drains for minutes, and looks for routes where it always has. So
//! the proxy gets the tables for both lists, then the new listener, and loses the old tables once the drain is over.

use std::time::Instant;

use super::{Channel, Clock, LISTENER_DRAIN, Snapshots};
use crate::envoy::{Kind, ResourceSet, Snapshot, routing::scope};
use crate::input::config::SharedPrefixes;

/// Bounds what a proxy's labels can cost. Beyond this many lists, the oldest is given up.
const MOST_LISTS: usize = 8;

/// The lists of prefixes, other than the published one, that a listener of the proxy may still name.
#[derive(Default)]
pub struct FormerPrefixes {
    /// Each list with the end of its listener's drain, which is `None` until the new listener is ACKed.
    lists: Vec<(SharedPrefixes, Option<Instant>)>,
    /// Whether the proxy has ACKed the tables for the published list.
    pub has_new_tables: bool,
}

impl FormerPrefixes {
    pub fn is_empty(&self) -> bool {
        self.lists.is_empty()
    }

    fn add(&mut self, list: SharedPrefixes) {
        self.lists.retain(|(known, _)| known.expose() != list.expose());
        self.lists.drain(..self.lists.len().saturating_sub(MOST_LISTS - 1));
        self.lists.push((list, None));
    }

    pub fn take_edit(&mut self, old: &Snapshot, new: &Snapshot) {
        if old.shared_prefixes().expose() != new.shared_prefixes().expose() {
            self.add(old.shared_prefixes());
            self.has_new_tables = false;
        }
    }

    /// Adds the list of each label among a reconnecting proxy's `tables`. With no label, its listeners name no prefix.
    pub fn read_labels(&mut self, tables: &ResourceSet, snapshots: &mut Snapshots) {
        if scope::labelled(tables).next().is_none() {
            self.add(SharedPrefixes::default());
        }
        scope::labelled(tables).for_each(|list| self.add(list));
        self.apply(snapshots);
    }

    /// Makes `with_draining` anew, after a change of the published snapshot or of the lists.
    pub fn apply(&mut self, snapshots: &mut Snapshots) {
        let published = snapshots.published().shared_prefixes().expose();
        self.lists.retain(|(list, _)| list.expose() != published);
        snapshots.update_with_draining(self.lists.iter().map(|(list, _)| list.clone()).collect());
    }

    /// Gives up each list whose listener has had its time to drain. Returns whether `with_draining` has changed.
    pub fn expire(&mut self, listeners: &Channel, snapshots: &mut Snapshots, clock: &mut Clock) -> bool {
        if listeners.pending.is_empty() && listeners.acked == *snapshots.without_nacked.resources(Kind::Listener) {
            for (_, drain_ends) in &mut self.lists {
                drain_ends.get_or_insert(clock.now + LISTENER_DRAIN);
            }
        }
        let expired = self.lists.extract_if(.., |(_, ends)| ends.is_some_and(|ends| !clock.wake_at(ends))).count();
        if expired > 0 {
            self.apply(snapshots);
        }
        expired > 0
    }
}
