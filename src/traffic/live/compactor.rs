//! Once a second, seals the open slice if it is due, drops or joins old slices, and stores the result.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::history::Slices;
use super::ledger::Ledger;
use super::{Live, history, now};
use crate::input::source::Ownership;

#[derive(Default)]
pub struct Compactor {
    /// The latest window that config.toml had. It still applies after `[traffic]` is switched off.
    window: Option<Duration>,
    /// How many of the dropped entries are in a slice.
    dropped: u64,
    is_stored: bool,
    /// Whether some slice differs from the stored file of the same name.
    has_changed_slices: bool,
    has_warned: bool,
}

pub fn run(live: &Live) {
    loop {
        live.compactor.lock().compact(live, false);
        let into_second = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().subsec_nanos();
        std::thread::sleep(Duration::new(0, 1_000_000_000 - into_second));
    }
}

impl Compactor {
    /// `is_last` is for shutdown, which seals the open slice at once and spends no time on joins.
    pub fn compact(&mut self, live: &Live, is_last: bool) {
        let (view, now) = (live.view(), now());
        self.window = view.config.traffic.as_ref().map(|traffic| traffic.window).or(self.window);
        let Some(window) = self.window else { return };
        let is_owner = live.folder.ownership() == Ownership::Own;
        let (mut ledger, mut directory) = (live.ledger(), live.directory());
        let (dropped, moves) = (live.dropped(), std::mem::take(&mut directory.moves));
        ledger.open.skipped.dropped += dropped - std::mem::replace(&mut self.dropped, dropped);
        ledger.pools.compact(now);
        let inherits = is_owner && !ledger.has_inherited;
        if inherits {
            ledger.inherit(live.folder.load(), now);
        }
        self.has_changed_slices |= inherits || !moves.is_empty();
        if is_last || inherits || !moves.is_empty() || ledger.open.is_due(window, now) {
            let Ledger { open, slices, counters, .. } = &mut *ledger;
            open.seal(slices, window, now);
            counters.retain(|key, _| directory.has(*key));
            self.is_stored = false;
        }
        if self.is_stored {
            return;
        }
        // Only the compactor changes sealed slices, so it works on a copy while entries are being counted.
        let mut slices = ledger.slices.clone();
        drop((directory, ledger));
        if !moves.is_empty() {
            for index in 0..slices.len() {
                slices[index] = Arc::new(history::rekeyed(&slices[index], &moves));
                live.ledger().slices.clone_from(&slices);
            }
        }
        while !is_last && history::join_next(&mut slices, window, now) {
            live.ledger().slices.clone_from(&slices);
        }
        if is_owner {
            self.store(live, &slices);
        }
    }

    /// After a failure, the next seal tries again.
    fn store(&mut self, live: &Live, slices: &Slices) {
        let mut ledger = live.ledger();
        let has_unstored = std::mem::take(&mut ledger.has_unstored_timeouts);
        let timeouts = has_unstored.then(|| ledger.timeouts.iter().cloned().collect());
        drop(ledger);
        let result = live.folder.store(slices, self.has_changed_slices, timeouts);
        if let (Err(error), false) = (&result, self.has_warned) {
            tracing::warn!("cannot store the traffic in the state folder ({error}), so a restart would lose it");
        }
        live.ledger().has_unstored_timeouts |= result.is_err();
        self.has_changed_slices &= result.is_err();
        (self.is_stored, self.has_warned) = (true, result.is_err());
    }
}
