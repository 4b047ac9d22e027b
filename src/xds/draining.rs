//! The snapshots for proxies whose old listeners name other prefixes, which are built once for all of them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use crate::envoy::snapshot::Snapshot;
use crate::input::config::gateway::shared_prefixes::SharedPrefixes;

/// A snapshot for each set of former prefixes, which lasts while a session holds it.
#[derive(Default)]
pub struct Draining(Mutex<HashMap<Vec<String>, Weak<Mutex<Snapshot>>>>);

impl Draining {
    /// The snapshot that proxies with these lists share. It is empty until a session fills it.
    pub fn snapshot_for(&self, former: &[SharedPrefixes]) -> Arc<Mutex<Snapshot>> {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|_, snapshot| snapshot.strong_count() > 0);
        let held = all.entry(former.iter().map(SharedPrefixes::expose).collect()).or_default();
        let snapshot = held.upgrade().unwrap_or_default();
        *held = Arc::downgrade(&snapshot);
        snapshot
    }
}
