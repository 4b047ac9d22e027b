//! How one group of requests fares against another: an address against its peers, or a canary against its main URL.

use std::cmp::Ordering;

use super::binomial::far_exceeds;
use super::buckets;
use super::failing::FEWEST;
use super::tally::Tally;

/// A median needs this many requests.
const FEWEST_TIMES: u64 = 5;

/// Each is `Greater` if the first group is worse, and `Equal` while the requests cannot tell the two apart.
#[derive(Clone, Copy, PartialEq)]
pub struct Comparison {
    pub failures: Ordering,
    pub latency: Ordering,
}

/// The failures that may be the backend's fault.
pub fn faults(tally: &Tally) -> u64 {
    tally.failed().saturating_sub(tally.left.total()) + tally.left_after_fair_wait()
}

pub fn fault_share(tally: &Tally) -> f64 {
    faults(tally) as f64 / tally.requests().max(1) as f64
}

/// The first group's median time divided by the second's.
pub fn latency_ratio(own: &Tally, other: &Tally) -> Option<f64> {
    let [own, other] = [own, other].map(|tally| Some(tally.quantile(500)?.at_least().as_secs_f64().max(1e-6)));
    Some(own? / other?)
}

pub fn compare(own: &Tally, other: &Tally) -> Comparison {
    Comparison {
        failures: order([faults(own), faults(other)], [own.most_requests(), other.most_requests()]),
        latency: compare_latency(own, other).unwrap_or(Ordering::Equal),
    }
}

/// Counts the requests above a time halfway between the two medians.
fn compare_latency(own: &Tally, other: &Tally) -> Option<Ordering> {
    let [first, second] = [own, other].map(|tally| Some(buckets::containing(tally.quantile(500)?.at_least())));
    let halfway = first?.midpoint(second?) + 1;
    let [own, other] = [own, other].map(|tally| {
        let mut times = tally.unknown_times();
        times.merge(&tally.answers);
        // A sampled request stands for many, and is the evidence of only one.
        let weight = 1 + tally.variance / times.total().max(1);
        (times.total_from(halfway) / weight, times.total() / weight)
    });
    (own.1.min(other.1) >= FEWEST_TIMES).then(|| order([own.0, other.0], [own.1, other.1]))
}

/// Which of two groups has more than its share of the cases.
fn order(cases: [u64; 2], requests: [u64; 2]) -> Ordering {
    let has_more = |group: usize| {
        let share = requests[group] as f64 / (requests[0] + requests[1]) as f64;
        cases[group] >= FEWEST && far_exceeds(cases[group], cases[0] + cases[1], share)
    };
    has_more(0).cmp(&has_more(1))
}
