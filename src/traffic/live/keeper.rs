//! Once a second: seals the open slice if it is due, drops and joins the old ones, and stores the result.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::ledger::Ledger;
use super::{Live, history, lock, now};

pub struct Keeper {
    may_store: Box<dyn Fn() -> bool + Send>,
    /// The latest that config.toml had, which outlasts `[traffic]` being switched off.
    window: Option<Duration>,
    /// How many of the dropped entries are in a slice.
    dropped: u64,
    is_stored: bool,
    has_warned: bool,
}

pub fn run(live: &Live) {
    loop {
        lock(&live.keeper).keep(live, false);
        let into_second = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().subsec_nanos();
        std::thread::sleep(Duration::new(0, 1_000_000_000 - into_second));
    }
}

impl Keeper {
    pub fn new(may_store: Box<dyn Fn() -> bool + Send>) -> Keeper {
        Keeper { may_store, window: None, dropped: 0, is_stored: false, has_warned: false }
    }

    pub fn keep(&mut self, live: &Live, is_last: bool) {
        let (view, now) = (live.view(), now());
        self.window = view.config.traffic.as_ref().map(|traffic| traffic.window).or(self.window);
        let Some(window) = self.window else { return };
        let (mut ledger, directory) = (live.ledger(), live.directory());
        let dropped = live.dropped.load(Ordering::Relaxed);
        ledger.open.skipped.dropped += dropped - std::mem::replace(&mut self.dropped, dropped);
        if is_last || ledger.open.is_due(window, now) {
            let Ledger { open, slices, counters, .. } = &mut *ledger;
            open.seal(slices, window, now);
            counters.retain(|key, _| directory.has(*key));
            self.is_stored = false;
        }
        if self.is_stored {
            return;
        }
        // Only the keeper changes the sealed slices, so they can be joined while entries are counted.
        let mut slices = ledger.slices.clone();
        drop((directory, ledger));
        while let Some(range) = history::next_to_join(&slices, window, now).filter(|_| !is_last) {
            let joined = Arc::new(history::join(&slices[range.clone()]));
            slices.splice(range, [joined]);
            live.ledger().slices.clone_from(&slices);
        }
        if (self.may_store)() {
            let mut ledger = live.ledger();
            let timeouts =
                std::mem::take(&mut ledger.has_unstored_timeouts).then(|| ledger.timeouts.iter().cloned().collect());
            drop(ledger);
            let failure = live.folder.store(&slices, timeouts).err();
            live.ledger().has_unstored_timeouts |= failure.is_some();
            if let Some(error) = failure.as_ref().filter(|_| !self.has_warned) {
                tracing::warn!("cannot store the traffic in the state folder ({error}), so a restart would lose it");
            }
            // After a failure, the next seal tries again.
            (self.is_stored, self.has_warned) = (true, failure.is_some());
        }
    }
}
