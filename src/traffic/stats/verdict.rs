//! The one judgement of a route: what its timeout should be, and whether it is failing. The commands, the page and the
//! metrics all show what [`judge`] gives. `docs/choosing-timeouts.md` has the method.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::binomial::{self, BinomialBounds};
use super::blame::{self, Blame};
use super::tally::{Quantile, Tally};
use super::{buckets, failing};
use crate::base::Timeout;
use crate::input::config::gateway::traffic::SAMPLED_BELOW;
use crate::traffic::{Cause, Incident};

const LOWEST_PROPOSAL_MILLIS: u64 = 100;
/// The first two digits of round values. No step is above 20%, or 25% with a bucket's width added.
const ROUND_DIGITS: [u64; 18] = [10, 12, 14, 15, 16, 18, 20, 22, 25, 30, 35, 40, 45, 50, 60, 70, 80, 90];

/// What the user asks of a timeout.
#[derive(Clone, Copy)]
pub struct Goal {
    /// The share of requests that the timeout may cut, above 0 and below 1.
    pub cut: f64,
    /// The factor between the latency bound and the proposed timeout.
    pub margin: f64,
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub route: Timeout,
    pub cap: Timeout,
    pub is_streaming: bool,
}

/// What to do with a timeout. The variants are in order of urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// Requests wait too long, and a new limit would not mend that.
    Investigate,
    Raise,
    Lower,
    Keep,
    TooFew,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Judgement {
    pub verdict: Verdict,
    /// The requests that are known to have needed longer than the current limit.
    pub cuts: u64,
    /// The latency that at most the accepted share of requests exceeds, with 95% confidence.
    pub bound: Option<Duration>,
    /// The bound with its margin, rounded and capped.
    pub proposal: Option<Timeout>,
    /// The proposal without the cap, if the cap has lowered it.
    pub above_cap: Option<Timeout>,
    /// The main cause of its failures, if the route is failing now.
    pub failing: Option<Cause>,
    pub blame: Option<Blame>,
}

impl Goal {
    pub const DEFAULT: Goal = Goal { cut: failing::ORDINARY_TIMEOUTS, margin: 1.5 };
}

impl Verdict {
    pub fn asks_for_change(self) -> bool {
        matches!(self, Verdict::Raise | Verdict::Lower)
    }

    pub fn name(self) -> &'static str {
        match self {
            Verdict::Investigate => "investigate",
            Verdict::Raise => "raise",
            Verdict::Lower => "lower",
            Verdict::Keep => "keep",
            Verdict::TooFew => "too-few",
        }
    }
}

impl Judgement {
    pub fn suggested(&self) -> Option<Timeout> {
        if self.verdict.asks_for_change() { self.proposal } else { None }
    }
}

impl Limits {
    /// A limit that config.toml sets above the cap is not bound by it.
    pub fn capped(self, wanted: Timeout) -> Timeout {
        if self.route > self.cap { wanted } else { wanted.min(self.cap) }
    }
}

/// The answers that a `limit` would have cut. A stream's whole duration says nothing of when it began.
pub fn answers_cut(tally: &Tally, limit: Timeout, is_streaming: bool) -> u64 {
    if is_streaming && tally.has_whole_durations { 0 } else { tally.answers_above(limit) }
}

/// The requests that are known to have needed longer than `limit`.
pub fn cuts(tally: &Tally, limit: Timeout, is_streaming: bool) -> u64 {
    answers_cut(tally, limit, is_streaming) + tally.cut_at_or_above(limit)
}

/// The plausible range of the number of timed requests. With no sampling, it holds only the exact count.
pub fn likely_requests(tally: &Tally) -> RangeInclusive<u64> {
    let (count, deviation) = (tally.timed(), (tally.variance as f64).sqrt() as u64);
    count.saturating_sub(deviation)..=count + tally.unseen()
}

/// Whether a limit that cuts `count` of the requests cuts more than is accepted, by more than chance explains.
pub fn cuts_too_many(count: u64, tally: &Tally, goal: Goal) -> bool {
    binomial::exceeds(count, *likely_requests(tally).end(), goal.cut)
}

/// `tally` has the whole window, or the whole log.
pub fn judge(tally: &Tally, incident: &Incident, limits: Limits, goal: Goal) -> Judgement {
    let fewest = *likely_requests(tally).start();
    let cuts = cuts(tally, limits.route, limits.is_streaming);
    let allowed = BinomialBounds::new(fewest, goal.cut).lower();
    // Callers who waited for longer than the bound, and then left, disprove it.
    let holds = |bound: &Duration| !cuts_too_many(tally.left.total_from(buckets::containing(*bound) + 1), tally, goal);
    let bound = allowed.and_then(|allowed| bound(tally, allowed, goal)).filter(holds);
    let wanted = bound.map(|bound| round_up(bound.as_secs_f64() * 1000.0 * goal.margin));
    let proposal = wanted.map(|wanted| limits.capped(wanted));
    let of_limit = match proposal.and_then(Timeout::millis) {
        _ if cuts_too_many(cuts, tally, goal) => Verdict::Raise,
        _ if allowed.is_none() => Verdict::TooFew,
        Some(millis) if limits.route > Timeout::Millis(2 * millis) => Verdict::Lower,
        _ => Verdict::Keep,
    };
    let (failing, blame) = (incident.failing(), blame(tally, incident, limits, goal));
    let needs_a_look = match of_limit {
        // If the slow requests were answered, their times are known, and a burst of them may well come again.
        Verdict::Raise => blame.is_some_and(|blame| blame.rules_out_raising() || proposal.is_none()),
        // Callers who leave hide the slow requests.
        _ => {
            let is_cut_now = incident.latest_tally().is_some_and(|latest| latest.cut_at_or_above(limits.route) > 0);
            (failing == Some(Cause::Timeout) && is_cut_now)
                || incident.latest_tally().into_iter().chain([tally]).any(failing::loses_callers)
        }
    };
    let verdict = if needs_a_look { Verdict::Investigate } else { of_limit };
    let above_cap = if wanted == proposal { None } else { wanted };
    Judgement { verdict, cuts, bound, proposal, above_cap, failing, blame }
}

fn blame(tally: &Tally, incident: &Incident, limits: Limits, goal: Goal) -> Option<Blame> {
    if incident.inner_call.is_some() {
        Some(Blame::InnerCall)
    } else if incident.slow_api.is_some() {
        Some(Blame::OtherApi)
    } else if incident.overload.is_some() && incident.failing().is_some() {
        Some(Blame::Overload)
    } else if blame::timeout_outlier(tally).is_some() {
        Some(Blame::OneBackend)
    } else if cuts_too_many(answers_cut(tally, limits.route, limits.is_streaming), tally, goal) {
        // The limit has been lowered below what requests took before, and the burst is the time since.
        None
    } else {
        blame::burst(tally).map(|_| Blame::OneBurst)
    }
}

/// The latency that only `allowed` requests exceed. A request that timed out counts as slower than any answer.
fn bound(tally: &Tally, allowed: u64, goal: Goal) -> Option<Duration> {
    let slowest_but = |allowed: u64| {
        let bucket = tally.answers.cell_of_rank(tally.timed().saturating_sub(allowed))?;
        Some(buckets::upper_end(bucket).min(tally.slowest_answer))
    };
    match (slowest_but(allowed)?, tally.sample.map(u64::from)) {
        // In the sampled range each log entry stands for many requests, so the sample size is the number of entries.
        (bound, Some(sample)) if bound < SAMPLED_BELOW => {
            let entries = BinomialBounds::new(tally.timed() / sample, goal.cut).lower();
            let among_entries = entries.and_then(|entries| slowest_but(entries * sample));
            Some(among_entries.unwrap_or(SAMPLED_BELOW).min(SAMPLED_BELOW))
        }
        (bound, _) => Some(bound),
    }
}

/// Rounds up to a value that a person would write, and that config.toml accepts.
pub fn round_up(millis: f64) -> Timeout {
    const LONGEST: u64 = 30 * 86_400_000;
    let mut values = (1..9).flat_map(|zeros| ROUND_DIGITS.map(|digits| digits * 10_u64.pow(zeros)));
    // The slack is for the error of floating point.
    let value = values.find(|value| *value >= LOWEST_PROPOSAL_MILLIS && *value as f64 >= millis - 1e-6);
    Timeout::Millis(value.map_or(LONGEST, |value| value.min(LONGEST)))
}

/// The limit to try when timeouts hide the tail: twice the current limit or the tail's known latency, if more.
pub fn next_to_try(tally: &Tally, limits: Limits, goal: Goal) -> Timeout {
    let known = tally.quantile(1000 - (goal.cut * 1000.0) as u64).map(Quantile::at_least);
    limits.capped(round_up(2000.0 * known.max(limits.route.duration()).unwrap_or_default().as_secs_f64()))
}
