//! The window of live traffic, in slices of time. A sealed slice has the same encoding in memory and on disk. Slices
//! are joined as they age, so that a day takes about twenty.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use prost::Message;

use super::directory::KeyChange;
use crate::traffic::proto::{self, Slice};
use crate::traffic::{Moment, RouteKey, Skipped, Tally};

/// A new slice's width in seconds. Two slices are joined once they are as old as they are wide, and eleven joins make
/// just under a sixth of a day.
const NARROWEST: u32 = 7;
/// The slices of this long are never joined, so that the end of an incident stays in sight.
const UNJOINED_SECONDS: u32 = 4 * NARROWEST;
/// The oldest slice is dropped as a whole, so no slice may be wider than the window divided by this.
const MIN_SLICES: u64 = 6;
/// Enough to tell a burst of timeouts from one of requests.
const CELLS_IN_A_SLICE: u32 = 4;
/// A slice with more requests is sealed early, since an open slice takes far more memory than a sealed slice.
const MAX_OPEN_REQUESTS: u64 = 200_000;

/// The slice that is being filled.
#[derive(Default)]
pub struct OpenSlice {
    start: Moment,
    requests: u64,
    tallies: HashMap<RouteKey, Tally>,
    pub skipped: Skipped,
}

/// Sealed slices, the oldest first.
pub type Slices = Vec<Arc<Slice>>;

fn widths(window: Duration) -> impl DoubleEndedIterator<Item = u32> {
    let doubling = (0..20).map(|joins| NARROWEST << joins);
    [1].into_iter().chain(doubling.filter(move |width| u64::from(*width) * MIN_SLICES <= window.as_secs()))
}

pub fn start_of(window: Duration, now: Moment) -> Moment {
    now.saturating_sub(window.as_secs() as u32)
}

impl OpenSlice {
    pub fn after(slices: &[Arc<Slice>], now: Moment) -> OpenSlice {
        OpenSlice { start: slices.last().map_or(now, |last| last.end.max(now)), ..OpenSlice::default() }
    }

    pub fn tally(&mut self, key: RouteKey) -> &mut Tally {
        self.requests += 1;
        self.tallies.entry(key).or_default()
    }

    pub fn is_due(&self, window: Duration, now: Moment) -> bool {
        let width = widths(window).nth(1).unwrap_or(1);
        now / width != self.start / width || self.requests > MAX_OPEN_REQUESTS
    }

    /// Appends this slice to `slices`, drops those that have left the window, and starts an empty slice.
    pub fn seal(&mut self, slices: &mut Slices, window: Duration, now: Moment) {
        slices.extend(self.to_slice(now).map(Arc::new));
        // If the clock was set back, the slices move back too, or they would never age.
        let ahead = slices.last().map_or(0, |last| last.end.saturating_sub(now));
        if ahead > 2 * NARROWEST {
            for slice in slices.iter_mut().map(Arc::make_mut) {
                (slice.start, slice.end) = (slice.start.saturating_sub(ahead), slice.end.saturating_sub(ahead));
            }
        }
        slices.retain(|slice| slice.end > start_of(window, now));
        *self = OpenSlice::after(slices, now);
    }

    /// Returns `None` if nothing has been counted.
    pub fn to_slice(&self, now: Moment) -> Option<Slice> {
        self.part(now, |_| true)
    }

    /// The same, with only some keys.
    pub fn part(&self, now: Moment, is_wanted: impl Fn(&RouteKey) -> bool) -> Option<Slice> {
        let mut keys: Vec<RouteKey> = self.tallies.keys().copied().filter(is_wanted).collect();
        keys.sort_unstable();
        let span = self.start..now.max(self.start.saturating_add(1));
        let is_empty = keys.is_empty() && self.skipped == Skipped::default();
        (!is_empty).then(|| Slice::new(span, keys, |key| self.tallies[&key].clone(), &self.skipped))
    }
}

impl Slice {
    fn new(span: Range<Moment>, keys: Vec<RouteKey>, tally: impl Fn(RouteKey) -> Tally, skipped: &Skipped) -> Slice {
        let (mut tallies, mut ends) = (Vec::new(), Vec::with_capacity(keys.len()));
        for &key in &keys {
            let mut tally = tally(key);
            tally.requests_over_time.coarsen(CELLS_IN_A_SLICE);
            tallies.extend(tally.to_proto().encode_to_vec());
            ends.push(tallies.len() as u32);
        }
        let tallies = tallies.into_boxed_slice().into();
        Slice { start: span.start, end: span.end, keys, ends, tallies, skipped: Some(skipped.to_proto()) }
    }

    pub fn tally(&self, key: RouteKey) -> Option<Tally> {
        let at = self.keys.binary_search(&key).ok()?;
        let start = at.checked_sub(1).map_or(Some(&0), |before| self.ends.get(before))?;
        let bytes = self.tallies.get(*start as usize..*self.ends.get(at)? as usize)?;
        Tally::from_proto(&proto::Tally::decode(bytes).ok()?)
    }
}

pub fn tally(slices: &[Arc<Slice>], key: RouteKey) -> Tally {
    slices.iter().filter_map(|slice| slice.tally(key)).sum()
}

pub fn skipped(slices: &[Arc<Slice>]) -> Skipped {
    let mut sum = Skipped::default();
    slices.iter().flat_map(|slice| &slice.skipped).for_each(|part| sum.merge(part));
    sum
}

/// The slices that end after `start`.
pub fn since(slices: &[Arc<Slice>], start: Moment) -> &[Arc<Slice>] {
    &slices[slices.partition_point(|slice| slice.end <= start)..]
}

/// Joins the first run of neighbouring slices that is due. Returns whether there was one.
pub fn join_next(slices: &mut Slices, window: Duration, now: Moment) -> bool {
    // A cell is an aligned period of some width. Its slices are joined once it has been over for that long.
    let cell = |slice: &Slice| {
        let is_due = |&width: &u32| {
            let end = u64::from(slice.start / width + 1) * u64::from(width);
            width <= NARROWEST || end + u64::from(width.max(UNJOINED_SECONDS)) <= now.into()
        };
        widths(window).rfind(is_due).map(|width| (width, slice.start / width))
    };
    let Some(first) = slices.windows(2).position(|pair| cell(&pair[0]) == cell(&pair[1])) else { return false };
    let end = first + slices[first..].iter().take_while(|slice| cell(slice) == cell(&slices[first])).count();
    let joined = Arc::new(join(&slices[first..end]));
    slices.splice(first..end, [joined]);
    true
}

pub fn join(slices: &[Arc<Slice>]) -> Slice {
    let mut keys: Vec<RouteKey> = slices.iter().flat_map(|slice| slice.keys.iter().copied()).collect();
    keys.sort_unstable();
    keys.dedup();
    keys.shrink_to_fit();
    let start = slices.iter().map(|slice| slice.start).min().unwrap_or_default();
    let end = slices.iter().map(|slice| slice.end).max().unwrap_or_default();
    Slice::new(start..end, keys, |key| tally(slices, key), &skipped(slices))
}

/// Also sorts the slices.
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

/// A copy of `slice` with the tally of each old key under the new key.
pub fn rekeyed(slice: &Slice, moves: &[KeyChange]) -> Slice {
    let mut sources: BTreeMap<RouteKey, Vec<RouteKey>> = slice.keys.iter().map(|key| (*key, vec![*key])).collect();
    for KeyChange { old, new } in moves {
        if let Some(moved) = sources.remove(old) {
            sources.entry(*new).or_default().extend(moved);
        }
    }
    let tally = |key: RouteKey| sources[&key].iter().filter_map(|source| slice.tally(*source)).sum();
    let rekeyed = Slice::new(slice.start..slice.end, sources.keys().copied().collect(), tally, &Skipped::default());
    Slice { skipped: slice.skipped.clone(), ..rekeyed }
}
