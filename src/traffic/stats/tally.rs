//! One route's requests, counted. Two tallies merge into the tally of all their requests.

use std::iter::Sum;
use std::time::Duration;

use enum_map::EnumMap;

use super::backends::{BackendCounts, Backends};
use super::buckets;
use super::counts::{Counts, HIGHEST_COUNT, add_to};
use super::request::{FAIR_WAIT, Request};
use super::timeline::{Period, Timeline};
use crate::base::Timeout;
use crate::input::config::gateway::traffic::HIGHEST_SAMPLE;
use crate::traffic::{Cause, Excluded, Failure, Fired, Outcome, proto};

/// Statuses that are no failures, and are counted apart whether the gateway or the backend gave them.
pub const REJECTIONS: [u32; 4] = [401, 403, 404, 429];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tally {
    /// The latencies of the answered requests, by [bucket](buckets).
    pub answers: Counts,
    /// The requests that timed out. Their latency is right-censored: it is only known to exceed their bucket.
    pub censored: Counts,
    /// The same for the requests whose callers stopped waiting.
    pub left: Counts,
    /// The requests that are in none of those three.
    untimed: u64,
    pub slowest_answer: Duration,
    pub failures: EnumMap<Failure, u64>,
    pub rejections: [u64; REJECTIONS.len()],
    pub timers: EnumMap<Fired, u64>,
    pub excluded: EnumMap<Excluded, u64>,
    pub backends: Backends,
    pub timeouts_over_time: Timeline,
    pub requests_over_time: Timeline,
    /// From the first request to the last.
    pub period: Option<Period>,
    /// The highest `sample` in force, if that was ever above 1.
    pub sample: Option<u32>,
    /// The variance of the number of requests, which is only an estimate under sampling.
    pub variance: u64,
    pub has_whole_durations: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quantile {
    Known(Duration),
    /// Only a lower bound is known, because the quantile depends on requests that timed out or lost their callers.
    Above(Duration),
}

impl Quantile {
    pub fn known(self) -> Option<Duration> {
        if let Quantile::Known(time) = self { Some(time) } else { None }
    }

    pub fn at_least(self) -> Duration {
        let (Quantile::Known(time) | Quantile::Above(time)) = self;
        time
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Tally>>(mut parts: I) -> Tally {
        let mut sum = parts.next().unwrap_or_default();
        parts.for_each(|part| sum.merge(&part));
        sum
    }
}

impl Tally {
    pub fn add(&mut self, request: &Request) {
        let (outcome, weight) = (request.outcome, request.weight());
        self.extend_period(request.at.map(|at| Period { first: at, last: at }));
        self.sample = self.sample.max((request.sample > 1).then_some(request.sample));
        if let Some(at) = REJECTIONS.iter().position(|status| *status == request.status && outcome.cause().is_none()) {
            add_to(&mut self.rejections[at], weight);
        }
        match outcome {
            Outcome::Excluded(kind) => return add_to(&mut self.excluded[kind], weight),
            _ if request.async_calls.is_some() => add_to(&mut self.untimed, weight),
            _ if outcome.has_caller_left() => self.left.add(buckets::not_above(request.took), weight),
            Outcome::TimedOut(_) => self.censored.add(buckets::not_above(request.took), weight),
            _ if outcome.has_known_time() => {
                // The stored format counts microseconds.
                let nanos = request.took.min(buckets::upper_end(buckets::LAST)).as_nanos();
                let took = Duration::from_micros(nanos.div_ceil(1000) as u64);
                self.answers.add(buckets::containing(took), weight);
                self.slowest_answer = self.slowest_answer.max(took);
                add_to(&mut self.variance, weight * (weight - 1));
            }
            _ => add_to(&mut self.untimed, weight),
        }
        if let Outcome::Failed(failure) = outcome {
            add_to(&mut self.failures[failure], weight);
        }
        if let Some(at) = request.at {
            self.requests_over_time.add(at, weight);
        }
        self.has_whole_durations |= request.is_whole_duration;
        if let Some(fired) = outcome.fired() {
            add_to(&mut self.timers[fired], weight);
            if let Some(at) = request.at {
                self.timeouts_over_time.add(at, weight);
            }
        }
        if let Some(address) = &request.backend {
            let timeouts = if outcome.fired().is_some() { weight } else { 0 };
            let errors = if outcome.is_error() { weight } else { 0 };
            let left = if outcome.has_caller_left() && request.counts_against_address() { weight } else { 0 };
            self.backends.add(address, BackendCounts { requests: weight, timeouts, errors, left });
        }
    }

    pub fn merge(&mut self, other: &Tally) {
        self.answers.merge(&other.answers);
        self.censored.merge(&other.censored);
        self.slowest_answer = self.slowest_answer.max(other.slowest_answer);
        self.left.merge(&other.left);
        add_to(&mut self.untimed, other.untimed);
        other.failures.iter().for_each(|(failure, count)| add_to(&mut self.failures[failure], *count));
        self.rejections.iter_mut().zip(other.rejections).for_each(|(sum, count)| add_to(sum, count));
        other.timers.iter().for_each(|(fired, count)| add_to(&mut self.timers[fired], *count));
        other.excluded.iter().for_each(|(kind, count)| add_to(&mut self.excluded[kind], *count));
        self.backends.merge(&other.backends);
        self.timeouts_over_time.merge(&other.timeouts_over_time);
        self.requests_over_time.merge(&other.requests_over_time);
        self.extend_period(other.period);
        self.sample = self.sample.max(other.sample);
        add_to(&mut self.variance, other.variance);
        self.has_whole_durations |= other.has_whole_durations;
    }

    fn extend_period(&mut self, more: Option<Period>) {
        self.period = self.period.into_iter().chain(more).reduce(Period::union);
    }

    /// Without the excluded kinds.
    pub fn requests(&self) -> u64 {
        self.timed() + self.left.total() + self.untimed
    }

    /// The requests that were answered or timed out. A limit is judged by these.
    pub fn timed(&self) -> u64 {
        self.answers.total() + self.censored.total()
    }

    /// How many more requests there may have been than were counted, which is 0 without sampling.
    pub fn unseen(&self) -> u64 {
        // There may have been quick requests even if none was sampled.
        (self.variance as f64).sqrt() as u64 + self.sample.map_or(0, |sample| 3 * u64::from(sample))
    }

    /// The most requests that there may have been.
    pub fn most_requests(&self) -> u64 {
        self.requests() + self.unseen()
    }

    pub fn timed_out(&self) -> u64 {
        self.timers.values().sum()
    }

    pub fn by_cause(&self) -> EnumMap<Cause, u64> {
        let mut counts = EnumMap::default();
        counts[Cause::Timeout] = self.timed_out();
        self.failures.iter().for_each(|(failure, count)| counts[failure.cause()] += count);
        counts
    }

    pub fn failed(&self) -> u64 {
        self.timed_out() + self.failures.values().sum::<u64>()
    }

    /// The requests whose backend could not be reached, or answered with an error.
    pub fn errors(&self) -> u64 {
        let counts = self.by_cause();
        counts[Cause::Unreachable] + counts[Cause::Backend]
    }

    /// The callers who left after a [`FAIR_WAIT`] or more.
    pub fn left_after_fair_wait(&self) -> u64 {
        self.left.total_from(buckets::not_above(FAIR_WAIT))
    }

    /// Those of them who had waited for longer than nine in ten answers take. The others say nothing of the backend.
    pub fn left_late(&self) -> Counts {
        if self.left.range().is_none() {
            return Counts::default();
        }
        let usual = self.answers.cell_of_rank((self.answers.total() * 9).div_ceil(10)).unwrap_or(0);
        self.left.starting_at(usual.max(buckets::not_above(FAIR_WAIT)))
    }

    /// The requests whose time is only known to exceed their bucket.
    pub fn unknown_times(&self) -> Counts {
        let mut unknown = self.left_late();
        unknown.merge(&self.censored);
        unknown
    }

    pub fn is_empty(&self) -> bool {
        self.requests() == 0 && self.excluded.values().all(|count| *count == 0)
    }

    /// The time that `per_mille` of the requests do not exceed. It is known only if it is the same whether the requests
    /// of unknown time were about to be answered, or never would have been.
    pub fn quantile(&self, per_mille: u64) -> Option<Quantile> {
        let mut soonest = self.unknown_times().moved(|bucket| bucket + 1);
        soonest.merge(&self.answers);
        let rank = (u128::from(soonest.total()) * u128::from(per_mille)).div_ceil(1000) as u64;
        let bucket = soonest.cell_of_rank(rank)?;
        if self.answers.cell_of_rank(rank) != Some(bucket) {
            return Some(Quantile::Above(buckets::lower_end(bucket)));
        }
        Some(Quantile::Known(buckets::typical(bucket).min(self.slowest_answer)))
    }

    /// The answers that took longer than `limit`. A bucket that the limit divides counts in proportion.
    pub fn answers_above(&self, limit: Timeout) -> u64 {
        let Some(limit) = limit.duration().filter(|limit| *limit < self.slowest_answer) else { return 0 };
        let bucket = buckets::containing(limit);
        let (lower, upper) = (buckets::lower_end(bucket), buckets::upper_end(bucket).min(self.slowest_answer));
        let (from_here, above) = (self.answers.total_from(bucket), self.answers.total_from(bucket + 1));
        let part = upper.saturating_sub(limit).div_duration_f64(upper.saturating_sub(lower));
        (above + ((from_here - above) as f64 * part).round() as u64).max(1)
    }

    /// The requests that timed out after `limit` or more.
    pub fn cut_at_or_above(&self, limit: Timeout) -> u64 {
        limit.duration().map_or(0, |limit| self.censored.total_from(buckets::not_above(limit)))
    }

    pub fn to_proto(&self) -> proto::Tally {
        let trimmed =
            |counts: &[u64]| counts[..counts.iter().rposition(|count| *count > 0).map_or(0, |last| last + 1)].to_vec();
        let Period { first: first_seen, last: last_seen } = self.period.unwrap_or_default();
        let unreachable = self.by_cause()[Cause::Unreachable];
        proto::Tally {
            answers: self.answers.pack(),
            cut: self.censored.pack(),
            slowest_micros: self.slowest_answer.as_micros() as u64,
            server_errors: self.failures[Failure::ServerError],
            failures: unreachable,
            causes: trimmed(&self.failures.as_slice()[..Failure::Connection as usize]),
            left: self.left.pack(),
            other_untimed: self.untimed.saturating_sub(unreachable),
            rejections: trimmed(&self.rejections),
            timers: trimmed(self.timers.as_slice()),
            apart: trimmed(self.excluded.as_slice()),
            backends: self.backends.to_proto(),
            timeouts_over_time: self.timeouts_over_time.to_proto(),
            requests_over_time: self.requests_over_time.to_proto(),
            first_seen,
            seconds_to_last_seen: last_seen - first_seen,
            sample: self.sample.unwrap_or(0),
            variance: self.variance,
            has_whole_durations: self.has_whole_durations,
        }
    }

    /// Returns `None` if `stored` is damaged.
    pub fn from_proto(stored: &proto::Tally) -> Option<Tally> {
        let count = |counts: &[u64], at: usize| counts.get(at).map_or(0, |count| HIGHEST_COUNT.min(*count));
        let timeline = |stored: &Option<_>| stored.as_ref().map_or(Some(Timeline::default()), Timeline::from_proto);
        let last_seen = stored.first_seen.checked_add(stored.seconds_to_last_seen)?;
        let mut failures = EnumMap::from_fn(|failure: Failure| count(&stored.causes, failure as usize));
        failures[Failure::ServerError] = stored.server_errors.min(HIGHEST_COUNT);
        let explained =
            failures.iter().filter(|(failure, _)| failure.cause() == Cause::Unreachable).map(|(_, count)| count);
        failures[Failure::Connection] = stored.failures.min(HIGHEST_COUNT).saturating_sub(explained.sum());
        Some(Tally {
            answers: Counts::unpack(&stored.answers, buckets::LAST)?,
            censored: Counts::unpack(&stored.cut, buckets::LAST)?,
            slowest_answer: Duration::from_micros(stored.slowest_micros).min(buckets::upper_end(buckets::LAST)),
            left: Counts::unpack(&stored.left, buckets::LAST)?,
            untimed: stored.failures.saturating_add(stored.other_untimed).min(HIGHEST_COUNT),
            failures,
            rejections: std::array::from_fn(|at| count(&stored.rejections, at)),
            timers: EnumMap::from_fn(|fired: Fired| count(&stored.timers, fired as usize)),
            excluded: EnumMap::from_fn(|kind: Excluded| count(&stored.apart, kind as usize)),
            backends: Backends::from_proto(&stored.backends),
            timeouts_over_time: timeline(&stored.timeouts_over_time)?,
            requests_over_time: timeline(&stored.requests_over_time)?,
            period: (last_seen > 0).then_some(Period { first: stored.first_seen, last: last_seen }),
            sample: (stored.sample > 1).then_some(stored.sample.min(HIGHEST_SAMPLE)),
            variance: stored.variance.min(HIGHEST_COUNT),
            has_whole_durations: stored.has_whole_durations,
        })
    }
}
