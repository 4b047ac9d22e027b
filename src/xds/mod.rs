//! Serves xDS: brings each connected proxy to its environment's snapshot, in an order that drops no request.
//!
//! Each edit is a [`Publication`], with a [`Target`] for each environment. [`transport`] lists each ADS stream in the
//! [`fleet`], and gives it a [`session`], which decides what its proxy is sent next. A session is built on
//! [`protocol`], [`snapshots`] and [`recovery`]. Start at `snapshots.rs`, and then read `Session::next`.
//!
//! A proxy also says how it is, in its [`vitals`].

pub mod fleet;
mod protocol;
mod recovery;
mod session;
mod snapshots;
#[cfg(test)]
mod tests;
pub mod transport;
pub mod vitals;

pub use fleet::Fleet;
pub use protocol::{Channel, Channels, Interest, Protocol, Request, Response};
pub use recovery::Nack;
pub use session::{Inputs, Session};
pub use transport::Shared;
pub use transport::tls::Tls;
pub use vitals::Vitals;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::envoy::{Kind, Resource, ResourceSet, Snapshot};
use crate::input::config::environment::DEFAULT;

/// The clusters that have lately come or gone, the newest first.
pub type RecentClusters = Arc<[Arc<Resource>]>;

/// What the proxies of one environment should hold.
#[derive(Clone, Default)]
pub struct Target {
    pub snapshot: Snapshot,
    /// The latest sets of clusters. A state-of-the-world proxy that reconnects does not say which clusters it holds,
    /// but it is likely one of these.
    pub earlier_clusters: Arc<[ResourceSet]>,
    /// The clusters that such a proxy's routes may use if it holds none of the earlier sets, as after a restart.
    pub recent_clusters: RecentClusters,
    /// How long a listener whose port is busy is sent again.
    pub bind_timeout: Duration,
    /// How many times the operator has asked for the certificates to be read again.
    pub rereads: u64,
    /// `None` unless the last edit of the clients also changed routes.
    pub interim: Option<Interim>,
    pub draining: Arc<snapshots::DrainingCache>,
}

/// The clients for a proxy whose routes are between two versions: only what both versions allow.
#[derive(Clone)]
pub struct Interim {
    pub config: Arc<Resource>,
    /// The version of the clients' filter config before the edit.
    pub replaces: u64,
}

/// What [`Admission::Nobody`] means.
pub const NOT_READY: &str = "hourgate is not ready, and turns proxies away, until it can read its API folder";

/// The proxies that get their targets. It widens to everyone once hourgate is sure to know of every API and key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Admission {
    Nobody,
    /// The proxies that have nothing to lose: they hold no route table, or only those that are published.
    NewProxies,
    /// Every API is known, but some issuer's keys are not. A proxy that comes with resources may have them.
    EmptyProxies,
    Everyone,
}

#[derive(Clone)]
pub struct Publication {
    pub targets: BTreeMap<Arc<str>, Arc<Target>>,
    /// Environments that config.toml no longer has. Each has what its proxies had then, with the restrictions that
    /// have come since, or an empty snapshot if that is not known.
    pub vanished: BTreeMap<Arc<str>, Arc<Target>>,
    pub admitted: Admission,
    /// When the edit behind this publication was noticed.
    pub saved_at: Instant,
}

impl Publication {
    pub fn is_ready(&self) -> bool {
        self.admitted != Admission::Nobody
    }

    /// A hash of every resource. It is short, so that it says little about any secret in them.
    pub fn revision(&self) -> u32 {
        let digests = self.targets.iter().flat_map(|(name, target)| {
            let digests = Kind::all().flat_map(|kind| target.snapshot.resources(kind).digest().to_le_bytes());
            name.bytes().chain(digests)
        });
        xxhash_rust::xxh3::xxh3_64(&digests.collect::<Vec<u8>>()) as u32
    }

    /// The environment of a proxy, if it has one.
    pub fn for_node(&self, id: &str, cluster: &str) -> Option<(&Arc<str>, &Arc<Target>)> {
        let only_default = (self.targets.len() == 1).then_some(DEFAULT);
        // A proxy that names a vanished `Default` was there for want of another.
        let has_vanished = |name: &str| name != DEFAULT && self.vanished.contains_key(name);
        let named = [id, cluster].into_iter().find(|name| self.targets.contains_key(*name) || has_vanished(name));
        self.targets.get_key_value(named.or(only_default)?)
    }

    /// The target of a proxy that has served in an environment which has since vanished.
    fn for_orphan(&self, id: &str, cluster: &str) -> Option<&Arc<Target>> {
        let target = [id, cluster, DEFAULT].into_iter().find_map(|name| self.vanished.get(name))?;
        (!target.snapshot.resources(Kind::Listener).is_empty()).then_some(target)
    }

    /// What becomes of a proxy for which [`Publication::for_node`] finds nothing, and what to do.
    pub fn lack_of_environment(&self, id: &str, cluster: &str) -> String {
        let exception =
            if self.for_orphan(id, cluster).is_some() { " but restrictions" } else { ", not even a revocation" };
        let known: Vec<&str> = self.targets.keys().map(|name| &**name).collect();
        format!(
            "has no environment, so it keeps what it has and gets no edit{exception}: declare its \
             environment in config.toml, or set its node.id or node.cluster to one of {}",
            known.join(", ")
        )
    }
}

/// The time at which a session looks for a response, and the earliest deadline that it is then waiting for.
struct Clock {
    now: Instant,
    wake: Option<Instant>,
}

impl Clock {
    /// Has the session woken by `deadline`, and returns true. Returns false if it has passed.
    fn wake_at(&mut self, deadline: Instant) -> bool {
        if self.now < deadline {
            self.wake = Some(self.wake.map_or(deadline, |wake| wake.min(deadline)));
        }
        self.now < deadline
    }
}
