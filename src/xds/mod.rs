//! Brings each proxy to its environment's snapshot: a state machine with no I/O, and a gRPC shell around it.

mod ads;
mod channel;
mod csds;
pub mod fleet;
mod frames;
pub mod message;
mod retirement;
mod rollback;
pub mod server;
mod session;
mod subscription;
pub mod tls;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::config::environment::DEFAULT;
use crate::envoy::resource::{Resource, ResourceSet};
use crate::envoy::snapshot::Snapshot;
pub use rollback::Nack;

/// Those that have lately come or gone, the newest first.
pub type RecentClusters = Arc<[Arc<Resource>]>;

/// What the proxies of one environment should hold.
#[derive(Clone, Default)]
pub struct Target {
    pub snapshot: Snapshot,
    /// A state-of-the-world proxy that reconnects does not say which clusters it holds. It is likely one of these.
    pub earlier_clusters: Arc<[ResourceSet]>,
    /// If it is none of those, as after a restart, its routes may use any of these.
    pub recent_clusters: RecentClusters,
    /// How long a listener whose port is busy is sent again.
    pub bind_timeout: Duration,
}

/// What the pipeline publishes after each edit: the target of every environment.
pub struct Publication {
    pub targets: BTreeMap<Arc<str>, Arc<Target>>,
    /// When the edit that led to it was noticed.
    pub saved_at: Instant,
}

impl Publication {
    /// The environment of a proxy, if it has one.
    pub fn for_node(&self, id: &str, cluster: &str) -> Option<(&Arc<str>, &Arc<Target>)> {
        let only_default = self.targets.get_key_value(DEFAULT).filter(|_| self.targets.len() == 1);
        only_default.or_else(|| self.targets.get_key_value(id)).or_else(|| self.targets.get_key_value(cluster))
    }
}

#[cfg(test)]
mod tests;
