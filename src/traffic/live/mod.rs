//! Traffic from the proxies. One thread counts their entries, and one seals, joins and stores the slices. Both yield to
//! every other thread, so a flood never delays an edit, and neither starts until `[traffic]` is on.

pub mod counters;
mod directory;
pub mod entry;
mod folder;
mod history;
mod keeper;
mod ledger;

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, mpsc};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use foldhash::HashMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::proto::{Slice, TimedOutRequest};
use super::route::RouteKey;
use super::skipped::Skipped;
use super::stats::tally::Tally;
use super::stats::timeline::Moment;
use crate::catalog::view::View;
use crate::input::source::store::Ownership;
use counters::Counters;
use directory::Directory;
use keeper::Keeper;
pub use ledger::KEPT_TIMEOUTS;
use ledger::Ledger;

const QUEUED_BYTES: usize = 4 << 20;
/// How long a stream waits for room in the queue, which slows its proxy's sending and not its requests.
const PATIENCE: Duration = Duration::from_millis(250);
const MOST_SENDERS: usize = 50_000;
#[cfg(target_os = "linux")]
const NICENESS: i32 = 10;

/// The proxy that a stream comes from.
pub struct Sender {
    pub id: Arc<str>,
    /// Empty if it has none.
    pub environment: Arc<str>,
    pub sample: u32,
}

/// Each batch holds its share of [`QUEUED_BYTES`].
type Queue = mpsc::Sender<(Sender, Vec<Bytes>, OwnedSemaphorePermit)>;

pub struct Live {
    /// Random.
    pub id: u64,
    view: Mutex<Arc<View>>,
    keeper: Mutex<Keeper>,
    /// The first to need it reads the stored one.
    ledger: OnceLock<Mutex<Ledger>>,
    /// Locked only while the ledger is.
    directory: OnceLock<Mutex<Directory>>,
    /// Held while waiting for the ledger, or a flood's thread would take that again before any other had woken.
    turn: Mutex<()>,
    queue: OnceLock<Queue>,
    room: Arc<Semaphore>,
    /// When each proxy last sent anything, by its id. It is not in the ledger, so that `/status` never waits.
    senders: Mutex<HashMap<Arc<str>, Instant>>,
    /// Since the start.
    dropped: AtomicU64,
    folder: folder::Folder,
}

/// The traffic of some stretch up to one moment. It holds no lock.
pub struct Window {
    slices: Vec<Arc<Slice>>,
    pub now: Moment,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn now() -> Moment {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as Moment
}

fn spawn_yielding(name: &str, work: impl FnOnce() + Send + 'static) {
    let started = std::thread::Builder::new().name(name.into()).spawn(|| {
        // Only on Linux is it the thread's own.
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
            keeper: Mutex::default(),
            ledger: OnceLock::new(),
            directory: OnceLock::new(),
            turn: Mutex::default(),
            queue: OnceLock::new(),
            room: Arc::new(Semaphore::new(QUEUED_BYTES)),
            senders: Mutex::default(),
            dropped: AtomicU64::new(0),
            folder: folder::Folder::within(state_folder, ownership),
        });
        live.set_view(view);
        live
    }

    /// Must come before the proxies get its routes.
    pub fn set_view(self: &Arc<Live>, view: View) {
        let is_on = view.config.traffic.is_some();
        *lock(&self.view) = Arc::new(view);
        if is_on {
            self.queue.get_or_init(|| self.start());
        }
    }

    fn start(self: &Arc<Live>) -> Queue {
        let ((queue, batches), [counting, keeping]): ((Queue, _), _) = (mpsc::channel(), [self.clone(), self.clone()]);
        spawn_yielding("traffic", move || {
            for (sender, entries, _room) in batches {
                counting.ledger().add(&sender, entries, &mut counting.directory(), now());
            }
        });
        spawn_yielding("traffic store", move || keeper::run(&keeping));
        queue
    }

    fn view(&self) -> Arc<View> {
        lock(&self.view).clone()
    }

    /// As of the latest view.
    fn directory(&self) -> MutexGuard<'_, Directory> {
        let mut directory = lock(self.directory.get_or_init(|| Mutex::new(Directory::new(self.view()))));
        directory.update(self.view());
        directory
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        let _turn = lock(&self.turn);
        lock(self.ledger.get_or_init(|| {
            let mut ledger = Ledger::new(now());
            // What another hourgate is still adding to would be counted twice.
            if self.folder.ownership() != Ownership::Another {
                ledger.inherit(self.folder.load(), now());
            }
            Mutex::new(ledger)
        }))
    }

    /// Entries that come while `[traffic]` has never been on are from another replica's listener, and are not wanted.
    pub async fn receive(&self, sender: Sender, entries: Vec<Bytes>) {
        let Some(queue) = self.queue.get() else { return };
        self.note_sender(&sender.id);
        let bytes: usize = entries.iter().map(|entry| entry.len() + size_of::<Bytes>()).sum();
        let room = self.room.clone().acquire_many_owned(bytes.clamp(1 << 10, QUEUED_BYTES) as u32);
        match tokio::time::timeout(PATIENCE, room).await {
            Ok(Ok(room)) => drop(queue.send((sender, entries, room))),
            _ => drop(self.dropped.fetch_add(entries.len() as u64, Ordering::Relaxed)),
        }
    }

    fn note_sender(&self, id: &Arc<str>) {
        let mut senders = lock(&self.senders);
        // Proxies that come and go under new ids must not fill the memory. Those that are still there soon send again.
        if senders.len() >= MOST_SENDERS {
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
            lock(&self.keeper).keep(self, true);
        }
    }

    /// It may reach back further than `length`, by part of a slice.
    pub fn window(&self, length: Duration) -> Window {
        let (ledger, now) = (self.ledger(), now());
        let sealed = history::since(&ledger.slices, history::start_of(length, now)).iter().cloned();
        Window { slices: sealed.chain(ledger.open.to_slice(now.saturating_add(1)).map(Arc::new)).collect(), now }
    }

    pub fn counters(&self) -> HashMap<RouteKey, Counters> {
        self.ledger().counters.clone()
    }

    /// The newest first.
    pub fn latest_timeouts(&self, is_wanted: impl Fn(&TimedOutRequest) -> bool, most: usize) -> Vec<TimedOutRequest> {
        self.ledger().timeouts.iter().rev().filter(|timeout| is_wanted(timeout)).take(most).cloned().collect()
    }

    pub fn since_last_report(&self, proxy: &str) -> Option<Duration> {
        lock(&self.senders).get(proxy).map(Instant::elapsed)
    }
}

impl Window {
    pub fn tally(&self, key: RouteKey) -> Tally {
        history::tally(&self.slices, key)
    }

    /// The same for its last part.
    pub fn latest_tally(&self, key: RouteKey, length: Duration) -> Tally {
        history::tally(history::since(&self.slices, history::start_of(length, self.now)), key)
    }

    pub fn skipped(&self) -> Skipped {
        history::skipped(&self.slices)
    }
}

#[cfg(test)]
mod tests;
