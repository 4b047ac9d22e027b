//! What a route's timeout should be, from its tally. `docs/choosing-timeouts.md` has the method.

use std::time::Duration;

use super::backends::{Address, Share};
use super::tally::{Quantile, Tally};
use super::timeline::Moment;
use super::{buckets, chance};
use crate::base::duration::Timeout;
use crate::input::config::gateway::traffic::SAMPLED_BELOW;

const LOWEST_PROPOSAL_MILLIS: u64 = 100;
/// The first two digits of the values that people write. No step is above a fifth, which with a bucket's width stays
/// below a quarter.
const ROUND_DIGITS: [u64; 18] = [10, 12, 14, 15, 16, 18, 20, 22, 25, 30, 35, 40, 45, 50, 60, 70, 80, 90];
const NEARLY_ALL: f64 = 0.9;
const MOST_REQUESTS_IN_A_BURST: f64 = 0.25;
/// Fewer timeouts than this point at no backend and at no burst.
const FEWEST_FOR_A_PATTERN: u64 = 5;

/// What the user asks of a timeout.
#[derive(Clone, Copy)]
pub struct Goal {
    /// The share of requests that may be lost to it, above 0 and below 1.
    pub cut: f64,
    pub margin: f64,
}

/// Today's settings of the route.
#[derive(Clone, Copy)]
pub struct Limits {
    pub route: Timeout,
    pub cap: Timeout,
    pub is_streaming: bool,
}

/// The most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Raise,
    Lower,
    Keep,
    TooFew,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Judgement {
    pub verdict: Verdict,
    /// The requests that are known to have needed longer than today's limit.
    pub cuts: u64,
    /// At most the accepted share takes longer, with 95% confidence.
    pub bound: Option<Duration>,
    /// The bound with its margin, rounded and capped.
    pub proposal: Option<Timeout>,
    /// What the proposal would be with no cap, if that is more.
    pub above_cap: Option<Timeout>,
}

impl Goal {
    pub const DEFAULT: Goal = Goal { cut: 0.001, margin: 1.5 };
}

impl Verdict {
    pub fn asks_for_change(self) -> bool {
        matches!(self, Verdict::Raise | Verdict::Lower)
    }

    pub fn name(self) -> &'static str {
        match self {
            Verdict::Raise => "raise",
            Verdict::Lower => "lower",
            Verdict::Keep => "keep",
            Verdict::TooFew => "too-few",
        }
    }
}

impl Judgement {
    pub fn suggested(&self) -> Option<Timeout> {
        self.proposal.filter(|_| self.verdict.asks_for_change())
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

/// The fewest and the most requests that there may well have been. With no sampling, both are the count.
pub fn likely_requests(tally: &Tally) -> [u64; 2] {
    let (count, deviation) = (tally.timed(), (tally.variance as f64).sqrt() as u64);
    // Even where no quick request was sampled, some may have been there.
    let unseen = tally.sample.map_or(0, |sample| 3 * u64::from(sample));
    [count.saturating_sub(deviation), count + deviation + unseen]
}

pub fn judge(tally: &Tally, limits: Limits, goal: Goal) -> Judgement {
    let [fewest, most] = likely_requests(tally);
    let (cuts, allowed) = (cuts(tally, limits.route, limits.is_streaming), chance::surprising(fewest, goal.cut).few);
    let bound = allowed.and_then(|allowed| bound(tally, allowed, goal));
    let wanted = bound.map(|bound| round_up(bound.as_secs_f64() * 1000.0 * goal.margin));
    let proposal = wanted.map(|wanted| limits.capped(wanted));
    let verdict = match proposal.and_then(Timeout::millis) {
        _ if cuts >= chance::surprising(most, goal.cut).many => Verdict::Raise,
        _ if allowed.is_none() => Verdict::TooFew,
        Some(millis) if limits.route > Timeout::Millis(2 * millis) => Verdict::Lower,
        _ => Verdict::Keep,
    };
    Judgement { verdict, cuts, bound, proposal, above_cap: wanted.filter(|_| wanted != proposal) }
}

/// The time of the slowest request but for `allowed`, where one that timed out is slower than any answer.
fn bound(tally: &Tally, allowed: u64, goal: Goal) -> Option<Duration> {
    let slowest_but = |allowed: u64| {
        let bucket = tally.answers.cell_of_rank(tally.timed().saturating_sub(allowed))?;
        Some(buckets::upper_end(bucket).min(tally.slowest_answer))
    };
    match (slowest_but(allowed)?, tally.sample.map(u64::from)) {
        // Down here each entry stands for many requests, and only the entries are evidence.
        (bound, Some(sample)) if bound < SAMPLED_BELOW => {
            let entries = chance::surprising(tally.timed() / sample, goal.cut).few;
            let among_entries = entries.and_then(|entries| slowest_but(entries * sample));
            Some(among_entries.unwrap_or(SAMPLED_BELOW).min(SAMPLED_BELOW))
        }
        (bound, _) => Some(bound),
    }
}

/// To a value that a person would write, and that config.toml takes.
pub fn round_up(millis: f64) -> Timeout {
    const LONGEST: u64 = 30 * 86_400_000;
    let mut values = (1..9).flat_map(|zeros| ROUND_DIGITS.map(|digits| digits * 10_u64.pow(zeros)));
    // The slack is for the error of floating point.
    let value = values.find(|value| *value >= LOWEST_PROPOSAL_MILLIS && *value as f64 >= millis - 1e-6);
    Timeout::Millis(value.map_or(LONGEST, |value| value.min(LONGEST)))
}

/// For when the evidence ends too soon: twice today's limit, or twice what the slowest requests are known to need.
pub fn next_to_try(tally: &Tally, limits: Limits, goal: Goal) -> Timeout {
    let known = tally.quantile(1000 - (goal.cut * 1000.0) as u64).map(Quantile::at_least);
    limits.capped(round_up(2000.0 * known.max(limits.route.duration()).unwrap_or_default().as_secs_f64()))
}

/// The address that has nearly all the timeouts, and far more than its share of the requests would explain.
pub fn sick_backend(tally: &Tally) -> Option<&(Address, Share)> {
    outlier(tally, tally.timed_out(), |share| share.timeouts)
}

/// The same for the errors.
pub fn failing_backend(tally: &Tally) -> Option<&(Address, Share)> {
    outlier(tally, tally.errors(), |share| share.errors)
}

fn outlier(tally: &Tally, total: u64, count: fn(&Share) -> u64) -> Option<&(Address, Share)> {
    let worst @ (address, its) = tally.backends.worst_first().into_iter().rev().max_by_key(|(_, its)| count(its))?;
    let (own, own_requests) = (count(its) as f64, its.requests as f64);
    let (others, other_requests) = (total as f64 - own, tally.requests() as f64 - own_requests);
    // At its rate, the others would have had some too.
    let expected_of_others = own / own_requests * other_requests;
    let stands_out = own >= NEARLY_ALL * total as f64 && expected_of_others >= 3.0 * others.max(1.0);
    (*address != Address::Others && count(its) >= FEWEST_FOR_A_PATTERN && stands_out).then_some(worst)
}

/// The stretch that has nearly all the timeouts and few of the requests, with how many timeouts it has.
pub fn burst(tally: &Tally) -> Option<([Moment; 2], u64)> {
    let stands_out = |(stretch, count): &([Moment; 2], u64)| {
        *count >= FEWEST_FOR_A_PATTERN && tally.requests_over_time.share_near(*stretch) <= MOST_REQUESTS_IN_A_BURST
    };
    tally.timeouts_over_time.densest(NEARLY_ALL).filter(stands_out)
}

/// In two words, what casts doubt on a `raise`.
pub fn pattern(tally: &Tally) -> Option<&'static str> {
    sick_backend(tally).map(|_| "one backend").or_else(|| burst(tally).map(|_| "one burst"))
}
