//! Whether requests fail so often that someone should look. `docs/incidents.md` has the rule.

use super::binomial::far_exceeds;
use super::tally::Tally;
use crate::traffic::Cause;

/// Fewer cases than this make no pattern.
pub const FEWEST: u64 = 3;
/// The share of requests that may time out, unless `--cut` says otherwise.
pub const ORDINARY_TIMEOUTS: f64 = 0.001;
/// The share that may fail in any way, not counting those whose callers left.
const ORDINARY_FAILURES: f64 = 0.01;
/// The share whose callers may leave late, and the share whose callers may leave at all.
const ORDINARY_LATE_LEAVING: f64 = 0.1;
const ORDINARY_LEAVING: f64 = 1.0 / 3.0;

fn is_above(count: u64, tally: &Tally, share: f64) -> bool {
    count >= FEWEST && far_exceeds(count, tally.most_requests(), share)
}

/// Whether more callers stop waiting than is ordinary.
pub fn loses_callers(tally: &Tally) -> bool {
    is_above(tally.left_late().total(), tally, ORDINARY_LATE_LEAVING)
        || is_above(tally.left_after_fair_wait(), tally, ORDINARY_LEAVING)
}

/// The commonest cause among those that make these requests an incident, if they are one.
pub fn cause(tally: &Tally) -> Option<Cause> {
    let by_failures =
        far_exceeds(tally.failed().saturating_sub(tally.left.total()), tally.most_requests(), ORDINARY_FAILURES);
    let is_notable = |(cause, count): &(Cause, u64)| match cause {
        Cause::Deadline | Cause::Abandoned => *count > 0 && loses_callers(tally),
        Cause::Timeout => by_failures || is_above(*count, tally, ORDINARY_TIMEOUTS),
        Cause::Shed | Cause::Unreachable | Cause::Backend => by_failures,
    };
    tally.by_cause().into_iter().filter(is_notable).max_by_key(|(_, count)| *count).map(|(cause, _)| cause)
}
