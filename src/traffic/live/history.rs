//! The window of live traffic, in slices of time. Each is stored as it is held. They are joined as they age, so that
//! a day takes about twenty.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use prost::Message;

use crate::traffic::proto::{self, Slice};
use crate::traffic::route::RouteKey;
use crate::traffic::skipped::Skipped;
use crate::traffic::stats::tally::Tally;
use crate::traffic::stats::timeline::Moment;

/// In seconds. Two slices are joined once they are as old as they are wide, and eleven joins make just under a sixth
/// of a day.
const NARROWEST: u32 = 7;
/// The oldest slice is dropped as a whole, so none is wider than this part of the window.
const FEWEST_SLICES: u64 = 6;
/// Enough to tell a burst of timeouts from one of requests.
const CELLS_IN_A_SLICE: u32 = 4;
/// A flood is sealed sooner, as an open slice takes far more memory.
const MOST_OPEN_REQUESTS: u64 = 200_000;

/// The slice that is being filled.
#[derive(Default)]
pub struct Open {
    start: Moment,
    requests: u64,
    tallies: HashMap<RouteKey, Tally>,
    pub skipped: Skipped,
}

/// The oldest first.
pub type Slices = Vec<Arc<Slice>>;

fn widths(window: Duration) -> impl DoubleEndedIterator<Item = u32> {
    let doubling = (0..20).map(|joins| NARROWEST << joins);
    [1].into_iter().chain(doubling.filter(move |width| u64::from(*width) * FEWEST_SLICES <= window.as_secs()))
}

pub fn start_of(window: Duration, now: Moment) -> Moment {
    now.saturating_sub(window.as_secs() as u32)
}

impl Open {
    pub fn after(slices: &Slices, now: Moment) -> Open {
        Open { start: slices.last().map_or(now, |last| last.end.max(now)), ..Open::default() }
    }

    pub fn tally(&mut self, key: RouteKey) -> &mut Tally {
        self.requests += 1;
        self.tallies.entry(key).or_default()
    }

    pub fn is_due(&self, window: Duration, now: Moment) -> bool {
        let width = widths(window).take(2).last().unwrap_or(1);
        now / width != self.start / width || self.requests > MOST_OPEN_REQUESTS
    }

    /// Adds it to `slices`, of which those that have left the window go, and starts afresh.
    pub fn seal(&mut self, slices: &mut Slices, window: Duration, now: Moment) {
        slices.extend(self.to_slice(now).map(Arc::new));
        // After the clock was set back, they would otherwise never age.
        if let Some(ahead) =
            slices.last().map(|last| last.end.saturating_sub(now)).filter(|ahead| *ahead > 2 * NARROWEST)
        {
            for slice in slices.iter_mut().map(Arc::make_mut) {
                [slice.start, slice.end] = [slice.start, slice.end].map(|at| at.saturating_sub(ahead));
            }
        }
        slices.retain(|slice| slice.end > start_of(window, now));
        *self = Open::after(slices, now);
    }

    /// `None` if it is empty.
    pub fn to_slice(&self, now: Moment) -> Option<Slice> {
        let mut keys: Vec<RouteKey> = self.tallies.keys().copied().collect();
        keys.sort_unstable();
        let span = [self.start, now.max(self.start.saturating_add(1))];
        let is_empty = keys.is_empty() && self.skipped == Skipped::default();
        (!is_empty).then(|| Slice::new(span, keys, |key| self.tallies[&key].clone(), &self.skipped))
    }
}

impl Slice {
    fn new(
        [start, end]: [Moment; 2],
        keys: Vec<RouteKey>,
        tally: impl Fn(RouteKey) -> Tally,
        skipped: &Skipped,
    ) -> Slice {
        let (mut tallies, mut ends) = (Vec::new(), Vec::with_capacity(keys.len()));
        for &key in &keys {
            let mut tally = tally(key);
            tally.requests_over_time.coarsen(CELLS_IN_A_SLICE);
            tallies.extend(tally.to_proto().encode_to_vec());
            ends.push(tallies.len() as u32);
        }
        let tallies = tallies.into_boxed_slice().into();
        Slice { start, end, keys, ends, tallies, skipped: Some(skipped.to_proto()) }
    }

    pub fn tally(&self, key: RouteKey) -> Option<Tally> {
        let at = self.keys.binary_search(&key).ok()?;
        let start = at.checked_sub(1).map_or(Some(&0), |before| self.ends.get(before))?;
        let bytes = self.tallies.get(*start as usize..*self.ends.get(at)? as usize)?;
        Tally::from_proto(&proto::Tally::decode(bytes).ok()?)
    }

    pub fn covers(&self, [start, end]: [Moment; 2]) -> bool {
        self.start <= start && end <= self.end
    }
}

pub fn tally(slices: &[Arc<Slice>], key: RouteKey) -> Tally {
    let mut parts = slices.iter().filter_map(|slice| slice.tally(key));
    let mut sum = parts.next().unwrap_or_default();
    parts.for_each(|part| sum.merge(&part));
    sum
}

pub fn skipped(slices: &[Arc<Slice>]) -> Skipped {
    let mut sum = Skipped::default();
    slices.iter().flat_map(|slice| &slice.skipped).for_each(|part| sum.merge(part));
    sum
}

/// Those that reach into the time from `start` on.
pub fn since(slices: &[Arc<Slice>], start: Moment) -> &[Arc<Slice>] {
    &slices[slices.partition_point(|slice| slice.end <= start)..]
}

/// The first neighbours that are due to be joined.
pub fn next_to_join(slices: &[Arc<Slice>], window: Duration, now: Moment) -> Option<std::ops::Range<usize>> {
    // A cell is a stretch of one width, and is joined once it has been over for that long.
    let cell = |slice: &Slice| {
        let is_due =
            |width: &u32| *width <= NARROWEST || u64::from(slice.start / width + 2) * u64::from(*width) <= now.into();
        widths(window).rfind(is_due).map(|width| (width, slice.start / width))
    };
    let first = slices.windows(2).position(|pair| cell(&pair[0]) == cell(&pair[1]))?;
    Some(first..first + slices[first..].iter().take_while(|slice| cell(slice) == cell(&slices[first])).count())
}

pub fn join(slices: &[Arc<Slice>]) -> Slice {
    let mut keys: Vec<RouteKey> = slices.iter().flat_map(|slice| slice.keys.iter().copied()).collect();
    keys.sort_unstable();
    keys.dedup();
    keys.shrink_to_fit();
    let span = [slices.iter().map(|slice| slice.start).min(), slices.iter().map(|slice| slice.end).max()];
    Slice::new(span.map(Option::unwrap_or_default), keys, |key| tally(slices, key), &skipped(slices))
}

/// Also puts them in order.
pub fn join_overlapping(slices: &mut Slices) {
    slices.sort_by_key(|slice| slice.start);
    slices.dedup_by(|later, earlier| {
        let overlaps = later.start < earlier.end;
        if overlaps {
            *earlier = Arc::new(join(&[earlier.clone(), later.clone()]));
        }
        overlaps
    });
}

/// With the tallies of the first key of each pair under the second.
pub fn rekeyed(slice: &Slice, moves: &[[RouteKey; 2]]) -> Slice {
    let mut sources: BTreeMap<RouteKey, Vec<RouteKey>> = slice.keys.iter().map(|key| (*key, vec![*key])).collect();
    for [old, new] in moves {
        if let Some(moved) = sources.remove(old) {
            sources.entry(*new).or_default().extend(moved);
        }
    }
    let tally = |key: RouteKey| {
        let mut sum = Tally::default();
        sources[&key].iter().filter_map(|source| slice.tally(*source)).for_each(|part| sum.merge(&part));
        sum
    };
    Slice {
        skipped: slice.skipped.clone(),
        ..Slice::new([slice.start, slice.end], sources.keys().copied().collect(), tally, &Skipped::default())
    }
}
