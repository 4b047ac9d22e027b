//! One route's counts since hourgate started, for `/metrics`, and when it last failed.

use std::time::Duration;

use enum_map::EnumMap;

use crate::base::Timeout;
use crate::traffic::{Cause, Fired, Moment, Outcome, Request};

/// The upper ends of the histogram's buckets.
pub const BUCKET_MILLIS: [u64; 12] = [10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000];
/// An answer that takes more than this share of its limit is near it.
const NEAR_LIMIT: f64 = 0.8;

#[derive(Clone, Default)]
pub struct Counters {
    pub requests: u64,
    pub failures: EnumMap<Cause, u64>,
    /// When a request last failed, or 0.
    pub last_failure: Moment,
    /// The requests since then.
    pub since_failure: u64,
    pub timeouts: EnumMap<Fired, u64>,
    pub near_limit: u64,
    /// The count of each bucket, and then that of the answers above every bucket.
    pub answers: [u64; BUCKET_MILLIS.len() + 1],
    pub answer_seconds: f64,
}

impl Counters {
    pub fn add(&mut self, request: &Request, limit: Timeout) {
        let (outcome, weight, took) = (request.outcome, request.weight(), request.took);
        if let Outcome::Excluded(_) = outcome {
            return;
        }
        self.requests += weight;
        self.since_failure += weight;
        if let Some(cause) = outcome.cause() {
            self.failures[cause] += weight;
            (self.last_failure, self.since_failure) = (request.at.unwrap_or_default(), 0);
        }
        if let Some(fired) = outcome.fired() {
            self.timeouts[fired] += weight;
        }
        if outcome.has_known_time() && request.async_calls.is_none() {
            self.answers[BUCKET_MILLIS.partition_point(|millis| Duration::from_millis(*millis) < took)] += weight;
            self.answer_seconds += took.as_secs_f64() * weight as f64;
            let is_near = limit.duration().is_some_and(|limit| took.div_duration_f64(limit) > NEAR_LIMIT);
            self.near_limit += weight * u64::from(is_near);
        }
    }
}
