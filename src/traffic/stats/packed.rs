//! Counts in numbered cells, in about six bits each, which is what lets a day of 10,000 routes fit in memory.
//! `Tally.answers` in `traffic.proto` defines the bits.

/// A higher number means that the bytes are damaged.
const HIGHEST: u64 = 1 << 50;

/// An exponential moving average, held as four times its value.
#[derive(Default)]
struct Average(u64);

impl Average {
    fn get(&self) -> u64 {
        self.0 / 4
    }

    fn add(&mut self, number: u64) {
        self.0 = self.0 - self.0 / 4 + number;
    }

    /// The order of the exponential Golomb code that suits numbers of this size.
    fn order(&self) -> u32 {
        self.get().max(1).ilog2()
    }
}

/// `cells` ascend, and no count is 0.
pub fn pack(cells: impl Iterator<Item = (u32, u64)>) -> Vec<u8> {
    let (mut bytes, mut pending, mut length) = (Vec::new(), 0_u128, 0);
    let mut put = |number: u64, recent: &mut Average| {
        let code = number + (1 << recent.order());
        let width = 2 * code.ilog2() + 1 - recent.order();
        (pending, length) = (pending << width | u128::from(code), length + width);
        while length >= 8 {
            length -= 8;
            bytes.push((pending >> length) as u8);
        }
        recent.add(number);
    };
    let ([mut gaps, mut counts, mut misses], mut next) = (<[Average; 3]>::default(), None);
    for (cell, count) in cells {
        match next.replace(u64::from(cell) + 1) {
            Some(next) => put(u64::from(cell) - next, &mut gaps),
            None => put(cell.into(), &mut Average::default()),
        }
        let miss = (count - 1) as i64 - counts.get() as i64;
        put((miss << 1 ^ miss >> 63) as u64, &mut misses);
        counts.add(count - 1);
    }
    if length > 0 {
        bytes.push((pending << (8 - length)) as u8);
    }
    bytes
}

/// Returns `None` if the bytes are damaged.
pub fn unpack(bytes: &[u8]) -> Option<Vec<(u32, u64)>> {
    // `ahead` buffers the next `length` bits, starting at its highest bit.
    let (mut rest, mut ahead, mut length) = (bytes.iter(), 0_u128, 0);
    let mut take = |recent: &mut Average| {
        while length <= 120 {
            let Some(byte) = rest.next() else { break };
            (ahead, length) = (ahead | u128::from(*byte) << (120 - length), length + 8);
        }
        let width = Some(2 * ahead.leading_zeros() + 1 + recent.order()).filter(|width| *width <= length.min(120))?;
        let code = u64::try_from(ahead >> (128 - width)).ok().filter(|code| *code <= 2 * HIGHEST)?;
        (ahead, length) = (ahead << width, length - width);
        let number = code - (1 << recent.order());
        recent.add(number);
        Some(number)
    };
    let [mut gaps, mut counts, mut misses] = <[Average; 3]>::default();
    let mut cells = Vec::with_capacity(2 * bytes.len());
    let mut next = take(&mut Average::default());
    while let Some(cell) = next {
        let miss = take(&mut misses)?;
        let miss = (miss >> 1) as i64 ^ -((miss & 1) as i64);
        let count = counts.get().checked_add_signed(miss).filter(|count| *count < HIGHEST)?;
        counts.add(count);
        cells.push((u32::try_from(cell).ok()?, count + 1));
        next = take(&mut gaps).map(|gap| cell + 1 + gap);
    }
    (ahead == 0 && length < 8).then_some(cells)
}
