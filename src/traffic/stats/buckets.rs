//! The buckets of a latency histogram. None is wider than 2%, and every duration of two significant digits ends one,
//! so the requests above such a limit are counted exactly. Sketches whose buckets end at powers cannot do that.

use std::time::Duration;

/// The ranges of the decade from 1,000: where each starts, its buckets' width, and how many buckets precede it.
const RANGES: [(u64, u64, u64); 4] = [(1000, 10, 0), (1250, 25, 25), (2500, 50, 75), (5000, 100, 125)];
const PER_DECADE: u32 = 175;

/// The last bucket, which ends at 115 days.
pub const LAST: u32 = 13 * PER_DECADE;

/// The first bucket that ends at or above `time`.
pub fn containing(time: Duration) -> u32 {
    let nanos = time.min(upper_end(LAST)).as_nanos() as u64;
    if nanos <= 1000 {
        return 0;
    }
    let decade = (nanos - 1).ilog10() - 3;
    let digits = nanos.div_ceil(10_u64.pow(decade));
    let (start, width, before) = RANGES[RANGES.partition_point(|(start, ..)| *start < digits) - 1];
    decade * PER_DECADE + (before + (digits - start).div_ceil(width)) as u32
}

/// The last bucket that ends at or below `time`.
pub fn not_above(time: Duration) -> u32 {
    let bucket = containing(time);
    if upper_end(bucket) > time { bucket.saturating_sub(1) } else { bucket }
}

pub fn upper_end(bucket: u32) -> Duration {
    let step = u64::from(bucket % PER_DECADE);
    let (start, width, before) = RANGES[RANGES.partition_point(|(.., before)| *before <= step) - 1];
    Duration::from_nanos((start + (step - before) * width) * 10_u64.pow(bucket / PER_DECADE))
}

pub fn lower_end(bucket: u32) -> Duration {
    bucket.checked_sub(1).map_or(Duration::ZERO, upper_end)
}

/// The bucket's representative: its middle, or the next whole millisecond in it, as most logs count milliseconds.
pub fn typical(bucket: u32) -> Duration {
    let middle = Duration::from_micros(((lower_end(bucket) + upper_end(bucket)) / 2).as_nanos().div_ceil(1000) as u64);
    let whole = Duration::from_millis(middle.as_micros().div_ceil(1000) as u64);
    match bucket {
        0 => Duration::ZERO,
        _ if whole <= upper_end(bucket) => whole,
        _ => middle.min(upper_end(bucket)),
    }
}

#[test]
fn buckets_follow_each_other_and_stand_for_their_times_within_two_percent() {
    for bucket in 1..=LAST {
        let (least, most) = (lower_end(bucket) + Duration::from_nanos(1), upper_end(bucket));
        assert_eq!([least, most].map(containing), [bucket; 2]);
        assert_eq!([least, most].map(not_above), [bucket - 1, bucket]);
        assert!([least, most].iter().all(|time| (typical(bucket).div_duration_f64(*time) - 1.0).abs() < 0.02));
    }
    assert_eq!([Duration::ZERO, Duration::MAX].map(containing), [0, LAST]);
}

#[test]
fn a_limit_of_two_digits_ends_a_bucket() {
    for millis in (1..100).flat_map(|digits| (0..6).map(move |zeros| digits * 10_u64.pow(zeros))) {
        let limit = Duration::from_millis(millis);
        assert_eq!(upper_end(containing(limit)), limit);
    }
}
