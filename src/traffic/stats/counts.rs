//! Counts in numbered cells, of which most are empty.

use super::packed;

/// Counts saturate here, so that no sum of them can overflow, whatever a file says.
pub const HIGHEST_COUNT: u64 = 1 << 48;

pub fn add_to(count: &mut u64, more: u64) {
    *count = count.saturating_add(more).min(HIGHEST_COUNT);
}

/// Pairs of a cell and its count, sorted by cell. No count is 0.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Counts(Vec<(u32, u64)>);

impl Counts {
    pub fn add(&mut self, cell: u32, count: u64) {
        // A timeline grows at its end, and a search there would only miss the processor's cache.
        let is_last = self.0.last().is_some_and(|(last, _)| *last == cell);
        match if is_last { Ok(self.0.len() - 1) } else { self.0.binary_search_by_key(&cell, |(cell, _)| *cell) } {
            Ok(at) => add_to(&mut self.0[at].1, count),
            Err(at) => self.0.insert(at, (cell, count)),
        }
    }

    pub fn merge(&mut self, other: &Counts) {
        // In a long history, most cells are there already.
        let (known, mut at) = (self.0.len(), 0);
        for &(cell, count) in &other.0 {
            at += self.0[at..known].iter().take_while(|(earlier, _)| *earlier < cell).count();
            match self.0[..known].get_mut(at) {
                Some((same, sum)) if *same == cell => add_to(sum, count),
                _ => self.0.push((cell, count)),
            }
        }
        if self.0.len() > known {
            self.0.sort_by_key(|(cell, _)| *cell);
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (u32, u64)> + Clone {
        self.0.iter().copied()
    }

    pub fn total(&self) -> u64 {
        self.iter().map(|(_, count)| count).sum()
    }

    pub fn total_from(&self, first: u32) -> u64 {
        self.iter().rev().take_while(|(cell, _)| *cell >= first).map(|(_, count)| count).sum()
    }

    /// A copy without the cells before `first`.
    pub fn starting_at(&self, first: u32) -> Counts {
        Counts(self.0[self.0.partition_point(|(cell, _)| *cell < first)..].to_vec())
    }

    pub fn range(&self) -> Option<(u32, u32)> {
        Some((self.0.first()?.0, self.0.last()?.0))
    }

    /// The cell of the item that has this rank. Ranks start at 1.
    pub fn cell_of_rank(&self, rank: u64) -> Option<u32> {
        let mut below = 0;
        self.iter().find_map(|(cell, count)| {
            below += count;
            (below >= rank).then_some(cell)
        })
    }

    /// A copy with each count moved to the cell that `to` gives.
    pub fn moved(&self, to: impl Fn(u32) -> u32) -> Counts {
        let mut moved = Counts::default();
        self.iter().for_each(|(cell, count)| moved.add(to(cell), count));
        moved
    }

    pub fn pack(&self) -> Vec<u8> {
        packed::pack(self.iter())
    }

    /// Returns `None` if the bytes are damaged, or have a cell beyond `last`.
    pub fn unpack(bytes: &[u8], last: u32) -> Option<Counts> {
        let cells = packed::unpack(bytes)?;
        cells.iter().all(|(cell, count)| *cell <= last && *count <= HIGHEST_COUNT).then_some(Counts(cells))
    }
}

#[test]
fn any_counts_unpack_as_they_were_packed() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let (mut counts, cell_bits, count_bits) = (Counts::default(), rng.u32(..32), rng.u32(..48));
        for _ in 0..rng.usize(..40) {
            let cell = rng.u32(..) >> cell_bits;
            counts.add(cell, (rng.u64(..=HIGHEST_COUNT) >> rng.u32(..=count_bits) >> (47 - count_bits)).max(1));
        }
        counts.add(rng.choice([0, u32::MAX]).unwrap(), rng.choice([1, HIGHEST_COUNT]).unwrap());
        assert_eq!(Counts::unpack(&counts.pack(), u32::MAX), Some(counts));
    }
    // 011 is cell 2, 00101 is 2 more than expected, 1 is no gap, and 011 is 1 more than expected.
    assert_eq!(Counts(vec![(2, 3), (3, 2)]).pack(), [0b0110_0101, 0b1011_0000]);
}
