//! The four snapshots of one proxy. Each is made from the one before it, and nearly always all four are equal.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use foldhash::HashSet;
use parking_lot::Mutex;

use super::Target;
use super::protocol::Channel;
use crate::envoy::{Kind, ResourceSet, Snapshot, routing::scope};
use crate::input::config::SharedPrefixes;

pub struct Snapshots {
    /// Has the `published` snapshot: what the files say that the proxy's environment should hold.
    pub target: Arc<Target>,
    /// Adds the route tables of any draining listener with other `sharedPrefixes`.
    pub with_draining: Snapshot,
    /// Has each API that this proxy NACKed at its last ACKed version. CDS, ECDS and LDS send this.
    pub without_nacked: Snapshot,
    /// Has each API whose new clusters the proxy cannot use yet at its previous version. SRDS and RDS send this. It is
    /// `None` until the proxy can use its first clusters.
    pub warmed: Option<Snapshot>,
    /// The ids of the [lookups](crate::envoy::Lookup) that have found an address, by the proxy's latest vitals.
    pub resolved: Arc<HashSet<u64>>,
    /// Keeps `with_draining` in the target's cache.
    cached: Option<Arc<Mutex<Snapshot>>>,
}

impl Snapshots {
    pub fn new(target: Arc<Target>) -> Snapshots {
        let (with_draining, without_nacked) = (target.snapshot.clone(), target.snapshot.clone());
        Snapshots { target, with_draining, without_nacked, warmed: None, resolved: Arc::default(), cached: None }
    }

    pub fn published(&self) -> &Snapshot {
        &self.target.snapshot
    }

    /// Makes `with_draining` anew, for draining listeners that have the `former` lists of prefixes.
    pub fn update_with_draining(&mut self, mut former: Vec<SharedPrefixes>) {
        former.sort_by_key(SharedPrefixes::expose);
        if former.is_empty() {
            (self.with_draining, self.cached) = (self.published().clone(), None);
            return;
        }
        let mut cached = self.cached.insert(self.target.draining.entry(&former)).lock();
        *cached = self.target.snapshot.also_serving(&former, &cached);
        self.with_draining = cached.clone();
    }

    /// The tables of `warmed` that the proxy may lack, or hold in another version. [Signposts](scope) do not count.
    pub fn awaited_tables(&self, tables: &Channel) -> ResourceSet {
        let Some(warmed) = &self.warmed else { return ResourceSet::default() };
        let missing = [&tables.acked, &tables.sent].map(|held| held.changes_to(warmed.resources(Kind::Table)).0);
        missing.into_iter().flatten().filter(|table| !scope::is_signpost(&table.name)).collect()
    }
}

/// The latest `with_draining` for each set of former prefixes, so that it is built once for all proxies that need it.
#[derive(Default)]
pub struct DrainingCache(Mutex<HashMap<Vec<String>, Weak<Mutex<Snapshot>>>>);

impl DrainingCache {
    /// A new entry is the empty snapshot. An entry lasts while a session holds it.
    fn entry(&self, former: &[SharedPrefixes]) -> Arc<Mutex<Snapshot>> {
        let mut entries = self.0.lock();
        entries.retain(|_, snapshot| snapshot.strong_count() > 0);
        let entry = entries.entry(former.iter().map(SharedPrefixes::expose).collect()).or_default();
        let snapshot = entry.upgrade().unwrap_or_default();
        *entry = Arc::downgrade(&snapshot);
        snapshot
    }
}
