//! What a reader gets of the live traffic, and which part of it counts as "now".

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::history;
use crate::traffic::incident::Latest;
use crate::traffic::proto::Slice;
use crate::traffic::route::RouteKey;
use crate::traffic::skipped::Skipped;
use crate::traffic::stats::timeline::Moment;
use crate::traffic::stats::{comparison, failing, tally::Tally};

/// An incident is judged by the requests of the short span, or of the long one if those are too few.
pub(super) const SHORT_SPAN: Duration = Duration::from_mins(1);
pub(super) const LONG_SPAN: Duration = Duration::from_mins(5);
/// An incident is over once its requests have been clearly better for this long.
const MENDED_SPAN: Duration = Duration::from_secs(20);
pub(super) const ENOUGH_REQUESTS: u64 = 20;

/// Some routes, each with its number of failures since the start.
pub(super) type FailureCounts = HashMap<RouteKey, u64>;

/// A snapshot of the traffic up to `now`. It holds no lock.
pub struct Window {
    slices: Vec<Arc<Slice>>,
    pub now: Moment,
}

impl Window {
    pub(super) fn new(sealed: &[Arc<Slice>], open: Option<Slice>, now: Moment) -> Window {
        Window { slices: sealed.iter().cloned().chain(open.map(Arc::new)).collect(), now }
    }

    pub fn tally(&self, key: RouteKey) -> Tally {
        history::tally(&self.slices, key)
    }

    /// The requests that say how a route, or each address of a pool, is faring now, and how far back they reach. All
    /// `keys` get the same span, so that they can be compared.
    pub fn latest(&self, keys: &[RouteKey]) -> (Vec<Tally>, Duration) {
        let over = |span| -> Vec<Tally> { keys.iter().map(|key| history::tally(self.last(span), *key)).collect() };
        let (mut tallies, mut span) = (over(SHORT_SPAN), SHORT_SPAN);
        if tallies.iter().any(|tally| tally.requests() < ENOUGH_REQUESTS) {
            (tallies, span) = (over(LONG_SPAN), LONG_SPAN);
        }
        let failing = keys.iter().zip(&tallies).filter(|(_, tally)| failing::cause(tally).is_some());
        match failing.filter_map(|(key, _)| self.since_mended(*key)).min() {
            Some(mended) => (over(mended), mended),
            None => (tallies, span),
        }
    }

    /// The latest requests of each route that has had a failure among them. `failures` has each route's count so far.
    pub(super) fn with_failures(
        &self,
        failures: &FailureCounts,
        cleared: &mut FailureCounts,
    ) -> HashMap<RouteKey, Latest> {
        cleared.retain(|key, count| failures.get(key) == Some(count));
        let mut all = HashMap::default();
        for (&key, &count) in failures {
            let (mut tallies, span) = self.latest(&[key]);
            let tally = tallies.pop().unwrap_or_default();
            let is_failing = failing::cause(&tally).is_some();
            if !is_failing {
                cleared.insert(key, count);
            }
            // As slices are joined and grow old, the same failures may pass the threshold again.
            if tally.failed() > 0 && !(is_failing && cleared.contains_key(&key)) {
                all.insert(key, Latest { tally, span });
            }
        }
        all
    }

    /// For how long the key has not been failing, if it has been clearly better since than just before.
    fn since_mended(&self, key: RouteKey) -> Option<Duration> {
        let slices = self.last(LONG_SPAN);
        (last_failing(slices, key)? + 1..slices.len()).find_map(|first| {
            let (before, since) = slices.split_at(first);
            let length = Duration::from_secs(self.now.saturating_sub(before.last()?.end).into());
            let later = history::tally(since, key);
            // The slices to compare with may have left the window.
            let is_long_over = length >= SHORT_SPAN && later.failed() == 0 && later.requests() >= ENOUGH_REQUESTS;
            (length >= MENDED_SPAN && (is_long_over || has_improved(before, key, &later))).then_some(length)
        })
    }

    fn last(&self, length: Duration) -> &[Arc<Slice>] {
        history::since(&self.slices, history::start_of(length, self.now))
    }

    pub fn skipped(&self) -> Skipped {
        history::skipped(&self.slices)
    }
}

/// The index of the newest slice from which on the key's requests are failing.
fn last_failing(slices: &[Arc<Slice>], key: RouteKey) -> Option<usize> {
    let mut since = Tally::default();
    slices.iter().rposition(|slice| {
        since.merge(&slice.tally(key).unwrap_or_default());
        failing::cause(&since).is_some()
    })
}

/// Whether the `later` requests fail clearly less than the key's did in some run of slices at the end of `before`.
fn has_improved(before: &[Arc<Slice>], key: RouteKey, later: &Tally) -> bool {
    let mut earlier = Tally::default();
    before.iter().rev().filter_map(|slice| slice.tally(key)).any(|tally| {
        earlier.merge(&tally);
        comparison::compare(later, &earlier).failures.is_lt()
    })
}
