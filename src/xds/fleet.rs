//! The connected proxies, and where each stands.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::message::Protocol;
use super::session::Session;
use super::{Offer, Refusal};
use crate::envoy::resource::Kind;

/// Hears of what is worth a log line or a metric.
pub trait Observer: Send + Sync {
    fn nacked(&self);
    /// Once for each cause.
    fn refused(&self, proxy: &str, refusal: &Refusal);
    /// With the time since the edit was noticed.
    fn acknowledged_edit(&self, after: Duration);
}

pub(super) struct Proxy {
    pub id: String,
    pub cluster: String,
    pub protocol: Protocol,
    session: Mutex<Session>,
}

pub struct Standing {
    pub id: String,
    pub cluster: String,
    pub protocol: Protocol,
    pub environment: Option<Arc<str>>,
    pub synced: bool,
    pub refusals: Vec<Refusal>,
    /// How many resources of each [`Kind`] it has acknowledged.
    pub acknowledged: [usize; 4],
}

#[derive(Default)]
pub struct Fleet {
    proxies: Mutex<BTreeMap<u64, Arc<Proxy>>>,
    streams: AtomicU64,
}

/// Leaves the fleet when dropped.
pub(super) struct Member {
    pub proxy: Arc<Proxy>,
    fleet: Arc<Fleet>,
    number: u64,
}

impl Proxy {
    pub fn session(&self) -> MutexGuard<'_, Session> {
        self.session.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn standing(&self, offer: &Offer) -> Standing {
        let (session, found) = (self.session(), offer.for_node(&self.id, &self.cluster));
        // A refusal of what has just been replaced says nothing about the files as they are.
        let is_current = found.is_some_and(|(_, target)| !target.snapshot.differs_from(&session.target().snapshot));
        Standing {
            id: self.id.clone(),
            cluster: self.cluster.clone(),
            protocol: self.protocol,
            environment: found.map(|(name, _)| name.clone()),
            synced: found.is_some_and(|(_, target)| session.is_synced(&target.snapshot)),
            refusals: if is_current { session.refusals() } else { Vec::new() },
            acknowledged: Kind::ALL.map(|kind| session.channel(kind).acked.len()),
        }
    }
}

impl Fleet {
    fn members(&self) -> MutexGuard<'_, BTreeMap<u64, Arc<Proxy>>> {
        self.proxies.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn join(self: &Arc<Self>, id: String, cluster: String, protocol: Protocol, session: Session) -> Member {
        let proxy = Arc::new(Proxy { id, cluster, protocol, session: Mutex::new(session) });
        let number = self.streams.fetch_add(1, Ordering::Relaxed);
        self.members().insert(number, proxy.clone());
        Member { proxy, fleet: self.clone(), number }
    }

    pub(super) fn proxies(&self) -> Vec<Arc<Proxy>> {
        self.members().values().cloned().collect()
    }

    /// In order of connection.
    pub fn standings(&self, offer: &Offer) -> Vec<Standing> {
        self.proxies().iter().map(|proxy| proxy.standing(offer)).collect()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.fleet.members().remove(&self.number);
        tracing::info!("proxy {:?} disconnected", self.proxy.id);
    }
}
