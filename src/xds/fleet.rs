//! The connected proxies, and the state of each.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use enum_map::EnumMap;
use parking_lot::{Mutex, MutexGuard};

use super::protocol::Protocol;
use super::session::Session;
use super::{Nack, Publication, Vitals};
use crate::base::FileKey;
use crate::envoy::{Kind, ResourceSet};

/// Is told of what is worth a log line or a metric.
pub trait Observer: Send + Sync {
    fn nacked(&self);
    /// Called once for each cause of a NACK.
    fn nack_traced(&self, proxy: &str, nack: &Nack);
    /// Called when a proxy has ACKed all of an edit, with the time since the edit was noticed.
    fn acknowledged_edit(&self, after: Duration);
}

pub(super) struct Proxy {
    pub id: String,
    pub cluster: String,
    pub authority: String,
    pub protocol: Protocol,
    /// The proxy is sent nothing, so that it keeps what it came with.
    pub is_on_hold: AtomicBool,
    pub session: Mutex<Session>,
    pub report: Mutex<Option<Report>>,
}

pub struct ProxyState {
    pub id: String,
    pub cluster: String,
    /// The host that its stream was addressed to.
    pub authority: String,
    pub protocol: Protocol,
    pub environment: Option<Arc<str>>,
    pub synced: bool,
    pub is_on_hold: bool,
    pub nacks: Vec<Nack>,
    /// How many resources of each kind it has ACKed.
    pub acknowledged: EnumMap<Kind, usize>,
    /// The APIs whose edits wait for the proxy to resolve their backends' names.
    pub awaiting_dns: BTreeSet<FileKey>,
    /// `None` before its first report, and for good if its bootstrap has it send none.
    pub report: Option<Report>,
}

/// A proxy's latest vitals.
#[derive(Clone)]
pub struct Report {
    pub vitals: Arc<Vitals>,
    /// The clusters that the proxy had by then. The vitals say nothing of a later one.
    pub clusters: ResourceSet,
}

/// By environment, the id of the proxy that has disconnected last, and when it did.
pub type Departures = BTreeMap<Arc<str>, (String, Instant)>;

#[derive(Default)]
pub struct Fleet {
    departures: Mutex<Departures>,
    proxies: Mutex<BTreeMap<u64, Arc<Proxy>>>,
    streams: AtomicU64,
}

/// A proxy's place in the fleet, which it leaves when this is dropped.
pub(super) struct Member {
    pub proxy: Arc<Proxy>,
    pub environment: Option<Arc<str>>,
    fleet: Arc<Fleet>,
    number: u64,
}

impl Proxy {
    pub fn session(&self) -> MutexGuard<'_, Session> {
        self.session.lock()
    }

    fn proxy_state(&self, publication: &Publication) -> ProxyState {
        let (session, found) = (self.session(), publication.for_node(&self.id, &self.cluster));
        // A NACK of what has just been replaced says nothing about the files as they are.
        let is_current = found.is_some_and(|(_, target)| !target.snapshot.differs_from(&session.target().snapshot));
        ProxyState {
            id: self.id.clone(),
            cluster: self.cluster.clone(),
            authority: self.authority.clone(),
            protocol: self.protocol,
            environment: found.map(|(name, _)| name.clone()),
            synced: found.is_some_and(|(_, target)| session.is_synced(&target.snapshot)),
            is_on_hold: self.is_on_hold.load(Ordering::Relaxed),
            nacks: if is_current { session.nacks() } else { Vec::new() },
            acknowledged: EnumMap::from_fn(|kind| session.channel(kind).acked.len()),
            awaiting_dns: session.awaiting_dns(),
            report: self.report.lock().clone(),
        }
    }
}

impl Fleet {
    pub(super) fn join(self: &Arc<Self>, proxy: Proxy) -> Member {
        let (proxy, number) = (Arc::new(proxy), self.streams.fetch_add(1, Ordering::Relaxed));
        self.proxies.lock().insert(number, proxy.clone());
        Member { proxy, environment: None, fleet: self.clone(), number }
    }

    pub(super) fn proxies(&self) -> Vec<Arc<Proxy>> {
        self.proxies.lock().values().cloned().collect()
    }

    pub fn departures(&self) -> Departures {
        self.departures.lock().clone()
    }

    /// In order of connection.
    pub fn proxy_states(&self, publication: &Publication) -> Vec<ProxyState> {
        self.proxies().iter().map(|proxy| proxy.proxy_state(publication)).collect()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.fleet.proxies.lock().remove(&self.number);
        if let Some(environment) = self.environment.take() {
            self.fleet.departures.lock().insert(environment, (self.proxy.id.clone(), Instant::now()));
        }
        tracing::info!("proxy {:?} disconnected", self.proxy.id);
    }
}
