//! One finished request, as a proxy's report or a line of a log tells of it.

use std::time::Duration;

use super::backends::Address;
use super::timeline::Moment;
use crate::base::Timeout;
use crate::traffic::Outcome;

/// A caller who leaves sooner than this has given no backend a chance.
pub const FAIR_WAIT: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Request {
    pub outcome: Outcome,
    pub status: u32,
    /// How long the route timer ran, until the answer, the timeout or the caller's leaving.
    pub took: Duration,
    /// Whether `took` is the whole request's duration instead, because a log has nothing better.
    pub is_whole_duration: bool,
    pub at: Option<Moment>,
    pub backend: Option<Address>,
    /// The `sample` that was in force.
    pub sample: u32,
    /// Whether sampling thins out requests of this kind, so that this request stands for `sample` of them.
    pub is_sampled: bool,
    /// For the end of an async call, of which only the status is known: how many ended so.
    pub async_calls: Option<u64>,
}

impl Request {
    pub fn new(outcome: Outcome, took: Duration) -> Request {
        Request { outcome, took, sample: 1, ..Request::default() }
    }

    pub fn weight(&self) -> u64 {
        self.async_calls.unwrap_or(if self.is_sampled { self.sample.into() } else { 1 })
    }

    /// Whether the request failed in a way that may be the fault of the address that had it.
    pub fn counts_against_address(&self) -> bool {
        self.outcome.cause().is_some() && (!self.outcome.has_caller_left() || self.took >= FAIR_WAIT)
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
