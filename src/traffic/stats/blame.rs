//! What explains a route's timeouts better than its limit does.

use super::backends::{Address, BackendCounts};
use super::tally::Tally;
use super::timeline::Period;
use super::{buckets, failing};
use crate::base::Timeout;

const NEARLY_ALL: f64 = 0.9;
const MAX_REQUESTS_IN_A_BURST: f64 = 0.25;
/// With fewer cases than this, nothing is blamed.
const MIN_FOR_A_PATTERN: u64 = 5;

/// The first of these that applies is the one to look at.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Blame {
    /// A route of another API, which this route's backend seems to wait for.
    InnerCall,
    /// Another API whose backend is slow at the same time, and which this route's backend may call.
    OtherApi,
    Overload,
    OneBackend,
    OneBurst,
}

impl Blame {
    /// Whether a longer limit would only hide it, even where the times of the slow requests are known.
    pub fn rules_out_raising(self) -> bool {
        matches!(self, Blame::InnerCall | Blame::OtherApi | Blame::Overload)
    }
}

pub type Outlier<'a> = &'a (Address, BackendCounts);

/// The address that has nearly all the timeouts, and far more than its share of the requests would explain.
pub fn timeout_outlier(tally: &Tally) -> Option<Outlier<'_>> {
    let worst @ (_, own) = outlier(tally, tally.timed_out(), |counts| counts.timeouts)?;
    // The survivor of an ejection gets the others' requests, and their timeouts with them.
    let was_ejected = |(_, other): &Outlier<'_>| {
        other.timeouts >= MIN_FOR_A_PATTERN && own.requests >= other.requests + own.timeouts / 2
    };
    (!tally.backends.worst_first().iter().any(was_ejected)).then_some(worst)
}

/// The address that has nearly all the errors, in the same sense.
pub fn error_outlier(tally: &Tally) -> Option<Outlier<'_>> {
    outlier(tally, tally.errors(), |counts| counts.errors)
}

/// The address that nearly all callers who left were waiting for.
pub fn leaving_outlier(tally: &Tally) -> Option<Outlier<'_>> {
    outlier(tally, tally.left_after_fair_wait(), |counts| counts.left)
}

fn outlier(tally: &Tally, total: u64, count: fn(&BackendCounts) -> u64) -> Option<Outlier<'_>> {
    if total < MIN_FOR_A_PATTERN {
        return None;
    }
    let worst @ (address, counts) = tally.backends.worst_first().into_iter().rev().max_by_key(|(_, it)| count(it))?;
    let (own, own_requests) = (count(counts) as f64, counts.requests as f64);
    let (others, other_requests) = (total as f64 - own, tally.requests() as f64 - own_requests);
    // What the other addresses would have had at this address's rate.
    let expected_of_others = own / own_requests * other_requests;
    let stands_out = own >= NEARLY_ALL * total as f64 && expected_of_others >= 3.0 * others.max(1.0);
    let has_peer = tally.backends.worst_first().len() > 1;
    (*address != Address::Others && count(counts) >= MIN_FOR_A_PATTERN && stands_out && has_peer).then_some(worst)
}

/// The period that has nearly all the timeouts and few of the requests, with its number of timeouts.
pub fn burst(tally: &Tally) -> Option<(Period, u64)> {
    let (period, count) = tally.timeouts_over_time.densest(NEARLY_ALL)?;
    let has_few_requests = tally.requests_over_time.share_near(period) <= MAX_REQUESTS_IN_A_BURST;
    (count >= MIN_FOR_A_PATTERN && has_few_requests).then_some((period, count))
}

/// Whether a route's backend is so slow that its callers leave, and so may be what another route's timeouts wait for.
pub fn keeps_callers_waiting(tally: &Tally) -> bool {
    tally.left_after_fair_wait() >= MIN_FOR_A_PATTERN
        && (failing::loses_callers(tally) || leaving_outlier(tally).is_some())
}

/// Whether `inner` lost about as many callers as `outer` had timeouts, each after about the outer route's `limit`. That
/// is the trace of a service which passes on its deadline, or drops its own call when the gateway drops the service.
pub fn waits_for(outer: &Tally, limit: Timeout, inner: &Tally) -> bool {
    let Some(limit) = limit.duration().filter(|_| outer.timed_out() >= MIN_FOR_A_PATTERN) else { return false };
    let [from, beyond] = [0.5, 1.25].map(|share| inner.left.total_from(buckets::not_above(limit.mul_f64(share))));
    (outer.timed_out() / 2..=outer.timed_out() * 4).contains(&(from - beyond))
}

/// Whether the `others` had enough long requests that the timeouts of `outer`, under its `limit`, may have waited for them.
/// A service that keeps its own call open leaves no clearer trace.
pub fn may_wait_for<'a>(outer: &Tally, limit: Timeout, others: impl Iterator<Item = &'a Tally>) -> bool {
    let Some(from) = limit.duration().map(|limit| buckets::not_above(limit / 2)) else { return false };
    let times = others.flat_map(|tally| [&tally.answers, &tally.censored, &tally.left]);
    2 * times.map(|counts| counts.total_from(from)).sum::<u64>() >= outer.timed_out().max(MIN_FOR_A_PATTERN)
}
