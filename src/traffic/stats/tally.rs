//! One route's requests, counted. Two tallies merge into the tally of all their requests.

use std::iter::Sum;
use std::time::Duration;

use enum_map::EnumMap;

use super::backends::{Address, BackendCounts, Backends};
use super::buckets;
use super::counts::{Counts, HIGHEST_COUNT, add_to};
use super::timeline::{Moment, Period, Timeline};
use crate::base::Timeout;
use crate::input::config::gateway::traffic::HIGHEST_SAMPLE;
use crate::traffic::{Excluded, Fired, Outcome, proto};

/// One finished request.
pub struct Request {
    pub outcome: Outcome,
    /// How long the route timer ran, until the answer or the timeout.
    pub took: Duration,
    /// Whether `took` is the whole request's duration instead, because a log has nothing better.
    pub is_whole_duration: bool,
    pub at: Option<Moment>,
    pub backend: Option<Address>,
    /// The `sample` that was in force.
    pub sample: u32,
    /// Whether sampling thins out requests of this kind, so that this request stands for `sample` of them.
    pub is_sampled: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tally {
    /// The latencies of the answered requests, by [bucket](buckets).
    pub answers: Counts,
    /// The requests that timed out. Their latency is right-censored: it is only known to exceed their bucket.
    pub censored: Counts,
    pub slowest_answer: Duration,
    server_errors: u64,
    /// The requests whose connection to the backend could not be made, or broke.
    pub failures: u64,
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
    /// Only a lower bound is known, because the quantile depends on requests that timed out.
    Above(Duration),
}

impl Request {
    pub fn new(outcome: Outcome, took: Duration) -> Request {
        Request { outcome, took, is_whole_duration: false, at: None, backend: None, sample: 1, is_sampled: false }
    }

    pub fn weight(&self) -> u64 {
        if self.is_sampled { self.sample.into() } else { 1 }
    }

    /// If the request timed out near `limit`, sets `took` to exactly that and returns true. A busy proxy's timers fire
    /// late, and by its own clock also early. `early` is how early they may be, as a share of the limit.
    pub fn settle_on(&mut self, limit: Timeout, early: f64) -> bool {
        const LATE: f64 = 0.2;
        let (Some(limit), Outcome::TimedOut(_)) = (limit.duration(), self.outcome) else { return false };
        let slack = limit.mul_f64(if self.took < limit { early } else { LATE });
        let is_near = self.took.abs_diff(limit) <= slack.max(Duration::from_millis(25).min(limit / 4));
        if is_near {
            self.took = limit;
        }
        is_near
    }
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
        match outcome {
            Outcome::Excluded(kind) => return add_to(&mut self.excluded[kind], weight),
            Outcome::Failed => add_to(&mut self.failures, weight),
            Outcome::TimedOut(_) => self.censored.add(buckets::not_above(request.took), weight),
            Outcome::Answered | Outcome::ServerError | Outcome::StreamCut(_) => {
                // The stored format counts microseconds.
                let nanos = request.took.min(buckets::upper_end(buckets::LAST)).as_nanos();
                let took = Duration::from_micros(nanos.div_ceil(1000) as u64);
                self.answers.add(buckets::containing(took), weight);
                self.slowest_answer = self.slowest_answer.max(took);
                add_to(&mut self.server_errors, if outcome == Outcome::ServerError { weight } else { 0 });
                add_to(&mut self.variance, weight * (weight - 1));
            }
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
            self.backends.add(address, BackendCounts { requests: weight, timeouts, errors });
        }
    }

    pub fn merge(&mut self, other: &Tally) {
        self.answers.merge(&other.answers);
        self.censored.merge(&other.censored);
        self.slowest_answer = self.slowest_answer.max(other.slowest_answer);
        add_to(&mut self.server_errors, other.server_errors);
        add_to(&mut self.failures, other.failures);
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
        self.timed() + self.failures
    }

    /// The requests that were answered or timed out. Only these say how long the backend takes.
    pub fn timed(&self) -> u64 {
        self.answers.total() + self.censored.total()
    }

    pub fn timed_out(&self) -> u64 {
        self.timers.values().sum()
    }

    /// Failures and answers of 500 and above, but no timeouts.
    pub fn errors(&self) -> u64 {
        self.server_errors + self.failures
    }

    pub fn is_empty(&self) -> bool {
        self.requests() == 0 && self.excluded.values().all(|count| *count == 0)
    }

    /// The time that `per_mille` of the requests do not exceed. It is known only if it is the same whether the requests
    /// that timed out were about to be answered, or never would have been.
    pub fn quantile(&self, per_mille: u64) -> Option<Quantile> {
        let rank = (u128::from(self.timed()) * u128::from(per_mille)).div_ceil(1000) as u64;
        let mut soonest = self.censored.moved(|bucket| bucket + 1);
        soonest.merge(&self.answers);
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
        proto::Tally {
            answers: self.answers.pack(),
            cut: self.censored.pack(),
            slowest_micros: self.slowest_answer.as_micros() as u64,
            server_errors: self.server_errors,
            failures: self.failures,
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
        Some(Tally {
            answers: Counts::unpack(&stored.answers, buckets::LAST)?,
            censored: Counts::unpack(&stored.cut, buckets::LAST)?,
            slowest_answer: Duration::from_micros(stored.slowest_micros).min(buckets::upper_end(buckets::LAST)),
            server_errors: stored.server_errors.min(HIGHEST_COUNT),
            failures: stored.failures.min(HIGHEST_COUNT),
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
