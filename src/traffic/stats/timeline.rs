//! When a route's requests or timeouts were, in cells that widen as those spread.

use super::counts::Counts;
use crate::traffic::proto;

/// Seconds since 1970.
pub type Moment = u32;

const MOST_CELLS: u32 = 96;

/// Its cells are as narrow as they can be, so the order in which counts are added makes no difference.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Timeline {
    /// A cell is `1 << shift` seconds wide.
    shift: u32,
    cells: Counts,
}

impl Timeline {
    pub fn add(&mut self, at: Moment, count: u64) {
        self.cells.add(at >> self.shift, count);
        self.coarsen(MOST_CELLS);
    }

    pub fn merge(&mut self, other: &Timeline) {
        self.widen(other.shift.saturating_sub(self.shift));
        other.cells.iter().for_each(|(cell, count)| self.cells.add(cell >> (self.shift - other.shift), count));
        self.coarsen(MOST_CELLS);
    }

    /// Until it spans at most this many cells, which is at least 2.
    pub fn coarsen(&mut self, most_cells: u32) {
        let (first, last) = self.cells.range().unwrap_or_default();
        self.widen((0..Moment::BITS).find(|by| (last >> by) - (first >> by) < most_cells).unwrap_or(0));
    }

    fn widen(&mut self, by: u32) {
        if by > 0 {
            (self.shift, self.cells) = (self.shift + by, self.cells.moved(|cell| cell >> by));
        }
    }

    /// The share of the counts that is in the cells which touch a stretch.
    pub fn share_near(&self, [start, end]: [Moment; 2]) -> f64 {
        let near: u64 =
            self.cells().filter(|([first, last], _)| *first <= end && start <= *last).map(|(_, count)| count).sum();
        near as f64 / self.cells.total() as f64
    }

    /// Each cell's first and last second, and its count.
    pub fn cells(&self) -> impl Iterator<Item = ([Moment; 2], u64)> {
        self.cells
            .iter()
            .map(|(cell, count)| ([cell << self.shift, cell << self.shift | ((1 << self.shift) - 1)], count))
    }

    /// The shortest stretch that has at least `share` of the counts, and how many it has.
    pub fn densest(&self, share: f64) -> Option<([Moment; 2], u64)> {
        let (cells, wanted): (Vec<_>, _) = (self.cells().collect(), self.cells.total() as f64 * share);
        let from = |first: usize| {
            let mut sum = 0;
            cells[first..].iter().find_map(|([_, end], count)| {
                sum += count;
                (sum as f64 >= wanted).then_some(([cells[first].0[0], *end], sum))
            })
        };
        (0..cells.len()).filter_map(from).min_by_key(|([start, end], _)| end - start)
    }

    pub fn to_proto(&self) -> Option<proto::Timeline> {
        self.cells.range().map(|_| proto::Timeline { shift: self.shift, cells: self.cells.pack() })
    }

    pub fn from_proto(stored: &proto::Timeline) -> Option<Timeline> {
        let cells = Counts::unpack(&stored.cells, Moment::MAX.checked_shr(stored.shift)?)?;
        cells
            .range()
            .is_none_or(|(first, last)| last - first < MOST_CELLS)
            .then_some(Timeline { shift: stored.shift, cells })
    }
}
