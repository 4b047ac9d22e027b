//! Traffic that the proxies report over Envoy's access log service.
//!
//! [`Live`] queues each batch of [`entry`]s. One thread finds an entry's route in the `directory` and counts it in the
//! `ledger`, whose `history` is a list of time slices. A second thread, the `compactor`, seals and joins slices and
//! stores them in the `folder`. Readers get a [`Window`] of slices. The ledger also counts by address, in [`pools`],
//! each with its `load`. Both threads have a low priority, so a flood never delays an edit, and neither starts until
//! `[traffic]` is on.

mod compactor;
pub mod counters;
mod directory;
pub mod entry;
mod folder;
mod history;
mod ledger;
mod load;
pub mod pools;
mod window;

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Cause;
use super::backends::PoolKey;
use super::incident::Latest;
use super::proto::TimedOutRequest;
use super::route::RouteKey;
use super::stats::timeline::Moment;
use crate::catalog::View;
use crate::input::openapi::Side;
use crate::input::source::Ownership;
use compactor::Compactor;
use counters::Counters;
use directory::Directory;
pub use ledger::KEPT_TIMEOUTS;
use ledger::Ledger;
pub use window::Window;
use window::{ENOUGH_REQUESTS, FailureCounts, LONG_SPAN, SHORT_SPAN};

const QUEUED_BYTES: usize = 4 << 20;
/// How long a stream waits for room in the queue. Waiting slows the proxy's reports, and not its requests.
const QUEUE_WAIT: Duration = Duration::from_millis(250);
const MAX_SENDERS: usize = 50_000;
#[cfg(target_os = "linux")]
const NICENESS: i32 = 10;

/// The proxy that a stream comes from.
pub struct Sender {
    pub id: Arc<str>,
    /// Empty if the proxy has no environment.
    pub environment: Arc<str>,
    pub sample: u32,
}

/// The async calls of one route that have ended with one status.
pub struct AsyncCalls {
    pub side: Side,
    /// The route's [id](crate::envoy::statistics::async_id).
    pub route: u64,
    pub status: u32,
    pub count: u64,
}

enum Report {
    Requests(Sender, Vec<Bytes>),
    /// With the proxy's environment.
    Async(Arc<str>, Vec<AsyncCalls>),
}

/// Each report holds its share of [`QUEUED_BYTES`].
type Queue = mpsc::Sender<(Report, OwnedSemaphorePermit)>;

pub struct Live {
    /// A random number that tells this process from its replicas.
    pub id: u64,
    view: Mutex<Arc<View>>,
    compactor: Mutex<Compactor>,
    /// Loaded from the state folder on first use.
    ledger: OnceLock<Mutex<Ledger>>,
    /// Locked only while the ledger is.
    directory: OnceLock<Mutex<Directory>>,
    /// Held while waiting for the ledger. Otherwise a busy counting thread would retake that lock before others woke.
    turn: Mutex<()>,
    queue: OnceLock<Queue>,
    room: Arc<Semaphore>,
    /// When each proxy last reported, by its id. This is outside the ledger so that `/status` never waits.
    senders: Mutex<HashMap<Arc<str>, Instant>>,
    /// The routes that have been judged well. Each stays so until its next failure.
    cleared: Mutex<FailureCounts>,
    /// The entries that found no room in the queue, since the start.
    dropped: AtomicU64,
    folder: folder::Folder,
}

pub fn now() -> Moment {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as Moment
}

fn spawn_low_priority(name: &str, work: impl FnOnce() + Send + 'static) {
    let started = std::thread::Builder::new().name(name.into()).spawn(|| {
        // Only Linux has a priority for each thread.
        #[cfg(target_os = "linux")]
        rustix::process::setpriority_process(None, NICENESS).ok();
        work();
    });
    started.inspect_err(|error| tracing::error!("cannot count traffic: {error}")).ok();
}

impl Live {
    pub fn new(
        view: View,
        state_folder: &Path,
        ownership: impl Fn() -> Ownership + Send + Sync + 'static,
    ) -> Arc<Live> {
        let live = Arc::new(Live {
            id: RandomState::new().hash_one(0),
            view: Mutex::new(Arc::new(view.clone())),
            compactor: Mutex::default(),
            ledger: OnceLock::new(),
            directory: OnceLock::new(),
            turn: Mutex::default(),
            queue: OnceLock::new(),
            room: Arc::new(Semaphore::new(QUEUED_BYTES)),
            senders: Mutex::default(),
            cleared: Mutex::default(),
            dropped: AtomicU64::new(0),
            folder: folder::Folder::within(state_folder, ownership),
        });
        live.set_view(view);
        live
    }

    /// Must be called before the proxies get the routes of `view`.
    pub fn set_view(self: &Arc<Live>, view: View) {
        let is_on = view.config.traffic.is_some();
        *self.view.lock() = Arc::new(view);
        if is_on {
            self.queue.get_or_init(|| self.start());
        }
    }

    fn start(self: &Arc<Live>) -> Queue {
        let (queue, batches): (Queue, _) = mpsc::channel();
        let (counting, compacting) = (self.clone(), self.clone());
        spawn_low_priority("traffic", move || {
            for (report, _room) in batches {
                let (mut ledger, mut directory) = (counting.ledger(), counting.directory());
                match report {
                    Report::Requests(sender, entries) => ledger.add(&sender, entries, &mut directory, now()),
                    Report::Async(environment, calls) => ledger.add_async(&environment, &calls, &directory, now()),
                }
            }
        });
        spawn_low_priority("traffic store", move || compactor::run(&compacting));
        queue
    }

    fn view(&self) -> Arc<View> {
        self.view.lock().clone()
    }

    /// Locks the directory, and brings it up to the latest view.
    fn directory(&self) -> MutexGuard<'_, Directory> {
        let mut directory = self.directory.get_or_init(|| Mutex::new(Directory::new(self.view()))).lock();
        directory.update(self.view());
        directory
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        let _turn = self.turn.lock();
        self.ledger
            .get_or_init(|| {
                let mut ledger = Ledger::new(now());
                // A folder that another hourgate is still adding to would be counted twice.
                if self.folder.ownership() != Ownership::Another {
                    ledger.inherit(self.folder.load(), now());
                }
                Mutex::new(ledger)
            })
            .lock()
    }

    /// Queues a batch. If `[traffic]` has never been on here, it is from another replica's listener and is ignored.
    pub async fn receive(&self, sender: Sender, entries: Vec<Bytes>) {
        let Some(queue) = self.queue.get() else { return };
        self.note_sender(&sender.id);
        let bytes: usize = entries.iter().map(|entry| entry.len() + size_of::<Bytes>()).sum();
        let room = self.room.clone().acquire_many_owned(bytes.clamp(1 << 10, QUEUED_BYTES) as u32);
        match tokio::time::timeout(QUEUE_WAIT, room).await {
            Ok(Ok(room)) => drop(queue.send((Report::Requests(sender, entries), room))),
            _ => drop(self.dropped.fetch_add(entries.len() as u64, Ordering::Relaxed)),
        }
    }

    /// Queues the ends of async calls. The proxy's ADS stream calls this, and so it never waits for room.
    pub fn receive_async(&self, environment: &Arc<str>, calls: Vec<AsyncCalls>) {
        let Some(queue) = self.queue.get().filter(|_| !calls.is_empty()) else { return };
        match self.room.clone().try_acquire_many_owned(size_of_val(&calls[..]).min(QUEUED_BYTES) as u32) {
            Ok(room) => drop(queue.send((Report::Async(environment.clone(), calls), room))),
            Err(_) => drop(
                self.dropped
                    .fetch_add(calls.iter().map(|calls| calls.count).fold(0, u64::saturating_add), Ordering::Relaxed),
            ),
        }
    }

    fn note_sender(&self, id: &Arc<str>) {
        let mut senders = self.senders.lock();
        // Proxies that come and go under new ids must not fill the memory. Live proxies soon report again.
        if senders.len() >= MAX_SENDERS {
            senders.clear();
        }
        senders.insert(id.clone(), Instant::now());
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Ordering::Relaxed)
    }

    /// Stores what is not stored yet.
    pub fn close(&self) {
        if self.ledger.get().is_some() {
            self.compactor.lock().compact(self, true);
        }
    }

    /// The traffic of the last `length`. It may reach further back, by part of a slice.
    pub fn window(&self, length: Duration) -> Window {
        let (ledger, now) = (self.ledger(), now());
        let sealed = history::since(&ledger.slices, history::start_of(length, now));
        Window::new(sealed, ledger.open.to_slice(now.saturating_add(1)), now)
    }

    /// The latest requests of each route that has had a failure among them.
    pub fn with_failures(&self) -> HashMap<RouteKey, Latest> {
        let (ledger, now) = (self.ledger(), now());
        let has_failed = |counters: &Counters| {
            // Old slices are wide, and may not show that an incident had ended before the requests did.
            let span = if counters.since_failure < ENOUGH_REQUESTS { LONG_SPAN } else { SHORT_SPAN };
            counters.last_failure > history::start_of(span, now)
        };
        let failed = ledger.counters.iter().filter(|(_, counters)| has_failed(counters));
        let failures: FailureCounts = failed.map(|(key, counters)| (*key, counters.failures.values().sum())).collect();
        let open = ledger.open.part(now.saturating_add(1), |key| failures.contains_key(key));
        let window = Window::new(&ledger.slices, open, now);
        drop(ledger);
        window.with_failures(&failures, &mut self.cleared.lock())
    }

    /// The routes that have lost the most callers since the start.
    pub fn losing_callers(&self, most: usize) -> HashSet<RouteKey> {
        let left = |(key, counters): (&RouteKey, &Counters)| {
            (counters.failures[Cause::Deadline] + counters.failures[Cause::Abandoned], *key)
        };
        let mut all: Vec<_> = self.ledger().counters.iter().map(left).filter(|(count, _)| *count > 0).collect();
        all.sort_unstable();
        all.into_iter().rev().take(most).map(|(_, key)| key).collect()
    }

    /// The pools that have had requests lately, and their addresses' tallies.
    pub fn pools(&self) -> (HashMap<PoolKey, pools::Seen>, Window) {
        self.ledger().pools.snapshot(now())
    }

    pub fn counters(&self) -> HashMap<RouteKey, Counters> {
        self.ledger().counters.clone()
    }

    /// The newest first.
    pub fn latest_timeouts(&self, is_wanted: impl Fn(&TimedOutRequest) -> bool, most: usize) -> Vec<TimedOutRequest> {
        self.ledger().timeouts.iter().rev().filter(|timeout| is_wanted(timeout)).take(most).cloned().collect()
    }

    pub fn since_last_report(&self, proxy: &str) -> Option<Duration> {
        self.senders.lock().get(proxy).map(Instant::elapsed)
    }
}

#[cfg(test)]
mod tests;
