//! Counts over time, in cells that widen as the counts span more time.

use super::counts::Counts;
use crate::traffic::proto;

/// Seconds since 1970.
pub type Moment = u32;

/// The seconds from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Period {
    pub first: Moment,
    pub last: Moment,
}

impl Period {
    pub fn union(self, other: Period) -> Period {
        Period { first: self.first.min(other.first), last: self.last.max(other.last) }
    }
}

const MAX_CELLS: u32 = 96;

/// The cells are always as narrow as they can be, so the order in which counts are added makes no difference.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Timeline {
    /// A cell is `1 << shift` seconds wide.
    shift: u32,
    cells: Counts,
}

impl Timeline {
    pub fn add(&mut self, at: Moment, count: u64) {
        self.cells.add(at >> self.shift, count);
        self.coarsen(MAX_CELLS);
    }

    pub fn merge(&mut self, other: &Timeline) {
        self.widen(other.shift.saturating_sub(self.shift));
        other.cells.iter().for_each(|(cell, count)| self.cells.add(cell >> (self.shift - other.shift), count));
        self.coarsen(MAX_CELLS);
    }

    /// Widens the cells until the timeline spans at most `max_cells`, which must be at least 2.
    pub fn coarsen(&mut self, max_cells: u32) {
        let (first, last) = self.cells.range().unwrap_or_default();
        self.widen((0..Moment::BITS).find(|by| (last >> by) - (first >> by) < max_cells).unwrap_or(0));
    }

    fn widen(&mut self, by: u32) {
        if by > 0 {
            (self.shift, self.cells) = (self.shift + by, self.cells.moved(|cell| cell >> by));
        }
    }

    /// The share of the counts that is in the cells which overlap `period`.
    pub fn share_near(&self, period: Period) -> f64 {
        let near = self.cells().filter(|(cell, _)| cell.first <= period.last && period.first <= cell.last);
        near.map(|(_, count)| count).sum::<u64>() as f64 / self.cells.total() as f64
    }

    pub fn cells(&self) -> impl Iterator<Item = (Period, u64)> {
        let period = |first: Moment| Period { first, last: first | ((1 << self.shift) - 1) };
        self.cells.iter().map(move |(cell, count)| (period(cell << self.shift), count))
    }

    /// The shortest period that has at least `share` of the counts, and how many it has.
    pub fn densest(&self, share: f64) -> Option<(Period, u64)> {
        let (cells, wanted): (Vec<_>, _) = (self.cells().collect(), self.cells.total() as f64 * share);
        let starting_at = |start: usize| {
            let mut sum = 0;
            cells[start..].iter().find_map(|(cell, count)| {
                sum += count;
                (sum as f64 >= wanted).then_some((cells[start].0.union(*cell), sum))
            })
        };
        (0..cells.len()).filter_map(starting_at).min_by_key(|(period, _)| period.last - period.first)
    }

    pub fn to_proto(&self) -> Option<proto::Timeline> {
        self.cells.range().map(|_| proto::Timeline { shift: self.shift, cells: self.cells.pack() })
    }

    pub fn from_proto(stored: &proto::Timeline) -> Option<Timeline> {
        let cells = Counts::unpack(&stored.cells, Moment::MAX.checked_shr(stored.shift)?)?;
        let (first, last) = cells.range().unwrap_or_default();
        (last - first < MAX_CELLS).then_some(Timeline { shift: stored.shift, cells })
    }
}
