//! Counts in numbered cells, of which most are empty.

/// No count or sum of counts can overflow, whatever a file says.
pub const HIGHEST_COUNT: u64 = 1 << 48;

pub fn add_to(count: &mut u64, more: u64) {
    *count = count.saturating_add(more).min(HIGHEST_COUNT);
}

/// In order of cell, and with no count of 0.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Counts(Vec<(u32, u64)>);

impl Counts {
    pub fn add(&mut self, cell: u32, count: u64) {
        match self.0.binary_search_by_key(&cell, |(cell, _)| *cell) {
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

    /// The first and the last cell.
    pub fn range(&self) -> Option<(u32, u32)> {
        Some((self.0.first()?.0, self.0.last()?.0))
    }

    /// The cell of the item that has this rank, from 1.
    pub fn cell_of_rank(&self, rank: u64) -> Option<u32> {
        let mut below = 0;
        self.iter().find_map(|(cell, count)| {
            below += count;
            (below >= rank).then_some(cell)
        })
    }

    /// With each count moved to another cell.
    pub fn moved(&self, to: impl Fn(u32) -> u32) -> Counts {
        let mut moved = Counts::default();
        self.iter().for_each(|(cell, count)| moved.add(to(cell), count));
        moved
    }

    /// As `Tally.answers` is stored.
    pub fn to_runs(&self) -> Vec<i64> {
        let (mut runs, mut next) = (Vec::with_capacity(self.0.len() + 8), 0);
        for (cell, count) in self.iter() {
            runs.extend((i64::from(cell) > next).then(|| next - i64::from(cell)));
            runs.push(count as i64);
            next = i64::from(cell) + 1;
        }
        runs
    }

    /// `None` if there is a cell beyond `last`.
    pub fn from_runs(runs: &[i64], last: u32) -> Option<Counts> {
        let (mut counts, mut next) = (Vec::with_capacity(runs.len()), 0_u64);
        for &run in runs {
            if run > 0 {
                counts.push((
                    u32::try_from(next).ok().filter(|cell| *cell <= last)?,
                    run.unsigned_abs().min(HIGHEST_COUNT),
                ));
            }
            next = next.checked_add(if run < 0 { run.unsigned_abs() } else { 1 })?;
        }
        Some(Counts(counts))
    }
}
