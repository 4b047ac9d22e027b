//! Counts the proxies' entries: in the open slice, in the counters, by address, and among the latest timeouts.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use prost::Message;

use super::counters::Counters;
use super::directory::{Directory, Known};
use super::entry::{Entry, Time, to_duration};
use super::history::{self, OpenSlice, Slices};
use super::pools::Pools;
use super::{AsyncCalls, Sender};
use crate::base::{counted, printable};
use crate::envoy::statistics::async_id;
use crate::input::config::Timer;
use crate::input::openapi::Side;
use crate::model::{Mode, Policy, routes_of};
use crate::traffic::outcome::Outcome::{Answered, StreamCut, TimedOut};
use crate::traffic::proto::{Limit, RouteName, TimedOutRequest};
use crate::traffic::{Address, backends::pool_key, route::key_of};
use crate::traffic::{Excluded, Failure, Fired, Moment, Outcome, Request, RouteKey, Router, settings::is_streaming};

pub const KEPT_TIMEOUTS: usize = 1000;
/// How early a proxy's timer may seem to fire, as a share of its limit.
const EARLY_TIMER: f64 = 0.2;
const MAX_ID_BYTES: usize = 200;

#[derive(Default)]
pub struct Ledger {
    pub slices: Slices,
    pub open: OpenSlice,
    pub counters: HashMap<RouteKey, Counters>,
    pub pools: Pools,
    /// The latest requests that timed out, the oldest first.
    pub timeouts: VecDeque<TimedOutRequest>,
    pub has_unstored_timeouts: bool,
    /// Whether the slices include what the state folder held.
    pub has_inherited: bool,
}

impl Ledger {
    pub fn new(now: Moment) -> Ledger {
        Ledger { open: OpenSlice::after(&[], now), ..Ledger::default() }
    }

    /// Adds what an earlier process has stored, which may have run beside this one for a while.
    pub fn inherit(&mut self, (slices, timeouts): (Slices, Vec<TimedOutRequest>), now: Moment) {
        self.slices.extend(self.open.to_slice(now).map(Arc::new).into_iter().chain(slices));
        history::join_overlapping(&mut self.slices);
        self.open = OpenSlice::after(&self.slices, now);
        let room = KEPT_TIMEOUTS.saturating_sub(self.timeouts.len());
        timeouts.into_iter().rev().take(room).for_each(|timeout| self.timeouts.push_front(timeout));
        self.has_inherited = true;
    }

    pub fn add(&mut self, sender: &Sender, entries: Vec<Bytes>, directory: &mut Directory, now: Moment) {
        let mut unrouted = Vec::new();
        for entry in entries {
            let mut decoded = Entry::default();
            match decoded.merge(entry) {
                Ok(()) if decoded.is_shed_unrouted() => unrouted.push(decoded),
                Ok(()) => self.add_entry(sender, &decoded, directory, now),
                Err(_) => self.open.skipped.unreadable += 1,
            }
        }
        if !unrouted.is_empty() {
            self.add_unrouted(sender, unrouted, directory, now);
        }
    }

    /// Finds each entry's route by its path, as for a line of a log.
    fn add_unrouted(&mut self, sender: &Sender, entries: Vec<Entry>, directory: &mut Directory, now: Moment) {
        let view = directory.view.clone();
        let mut router =
            view.config.environment(&sender.environment).map(|environment| Router::new(&view, environment));
        for mut entry in entries {
            let [target, host] =
                [&entry.request.path, &entry.request.authority].map(|text| String::from_utf8_lossy(text));
            let path = target.split('?').next().unwrap_or_default();
            if let Some(route) = router.as_mut().and_then(|router| router.find(entry.method(), path, &host, None)) {
                entry.common.route_name = route.id.name().into();
            }
            self.add_entry(sender, &entry, directory, now);
        }
    }

    /// Counts the ends of async calls, and logs those that failed, as no access log has them.
    pub fn add_async(&mut self, environment: &str, all: &[AsyncCalls], directory: &Directory, now: Moment) {
        let routes = routes_of(directory.view.apis_in(environment).map(|api| &**api));
        for (api, route) in routes.filter(|(_, route)| route.policy.mode.value == Mode::Async) {
            let name = route.id.name();
            for calls in all.iter().filter(|calls| calls.side == route.id.side && calls.route == async_id(&name)) {
                let (outcome, problem) = match calls.status {
                    503 => (Outcome::Failed(Failure::Connection), "got no connection to the backend, or lost it"),
                    504 => (TimedOut(Fired::Route), "timed out"),
                    500.. => (Outcome::Failed(Failure::ServerError), "got a 5xx from the backend"),
                    _ => (Answered, ""),
                };
                if outcome != Answered {
                    let count = counted(calls.count as usize, "async call", "async calls");
                    tracing::warn!("{count} to {} {problem}", printable(&name));
                }
                let (status, at, async_calls) = (calls.status, Some(now), Some(calls.count));
                // Which address had the call is not known, so a backend with one URL has it under that.
                let backend = match &route.policy.backend.value.targets[..] {
                    [only] => Address::parse(&format!("{}:{}", only.host, only.port)),
                    _ => None,
                };
                let request = Request { status, at, backend, async_calls, ..Request::new(outcome, Duration::ZERO) };
                self.count(key_of(&route.id), &request, &route.policy);
                self.pools.add(pool_key(api, route), request, None, now);
            }
        }
    }

    fn count(&mut self, key: RouteKey, request: &Request, policy: &Policy) {
        self.open.tally(key).add(request);
        self.counters.entry(key).or_default().add(request, policy.timeout(Timer::Route));
    }

    fn add_entry(&mut self, sender: &Sender, entry: &Entry, directory: &mut Directory, now: Moment) {
        let side = if entry.is_for_sandbox() { Side::Sandbox } else { Side::Production };
        let key = directory.key(&sender.environment, side, &entry.common.route_name);
        let Some((key, Known { policy, pool })) = key.and_then(|key| Some((key, directory.versions(key).next()?)))
        else {
            return self.add_unmatched(entry, directory);
        };
        let (outcome, took) = entry.outcome(is_streaming(policy));
        let is_route_first = || policy.timeout(Timer::Route) <= policy.timeout(Timer::PerTry);
        let outcome = match (policy.mode.value, outcome) {
            (Mode::Async, _) if entry.status() == 202 => Outcome::Excluded(Excluded::Async),
            (Mode::Streaming { .. }, TimedOut(Fired::PerTry)) if is_route_first() => TimedOut(Fired::Route),
            // A stream is meant to end at `maxStreamingTimeout`.
            (Mode::Streaming { longest }, StreamCut(Fired::Total)) if longest < policy.timeout(Timer::Total) => {
                Answered
            }
            (_, outcome) => outcome,
        };
        let (at, backend, is_sampled) = (Some(now), entry.backend(), entry.is_of_sampled_kind());
        let (status, sample) = (entry.status(), sender.sample);
        let mut request = Request { status, at, backend, sample, is_sampled, ..Request::new(outcome, took) };
        if let Some(fired) = outcome.fired() {
            // The limit may have been edited while the request ran.
            let miss = |policy: &&Policy| {
                policy.timeout(fired.timer()).duration().map_or(Duration::MAX, |limit| limit.abs_diff(took))
            };
            let policy = directory.versions(key).map(|known| &*known.policy).min_by_key(miss).unwrap_or(policy);
            let mut limit = Limit::from_policy(policy, fired);
            let is_too_soon = !request.settle_on(limit.timeout(), EARLY_TIMER)
                && limit.timeout().duration().is_none_or(|limit| took < limit);
            if is_too_soon && fired == Fired::Route {
                let origin = "an earlier edit, going by when it fired".into();
                limit = Limit { millis: Some(took.as_millis() as u64), origin, ..Limit::default() };
            }
            self.timeouts.drain(..self.timeouts.len().saturating_sub(KEPT_TIMEOUTS - 1));
            self.has_unstored_timeouts = true;
            self.timeouts.push_back(TimedOutRequest {
                route: RouteName::parse(&sender.environment, side, &String::from_utf8_lossy(&entry.common.route_name)),
                timer: fired as i32,
                limit: Some(limit),
                backend: request.backend.as_ref().map(ToString::to_string).unwrap_or_default(),
                proxy: sender.id.to_string(),
                ..timings(entry)
            });
        }
        self.count(key, &request, policy);
        self.pools.add(*pool, request, Some(entry), now);
    }

    /// Leaves out a preflight or other `OPTIONS` that the gateway answered, whose route has no name.
    fn add_unmatched(&mut self, entry: &Entry, directory: &Directory) {
        if entry.common.route_name.is_empty() && entry.status() < 400 {
            return;
        }
        if directory.has_secret_paths {
            return self.open.skipped.add_unmatched("", "", 1);
        }
        self.open.skipped.add_unmatched(entry.method(), &String::from_utf8_lossy(&entry.request.path), 1);
    }
}

/// The part of a timed-out request's record that needs only its entry.
fn timings(entry: &Entry) -> TimedOutRequest {
    let (common, id) = (&entry.common, &entry.request.request_id);
    let micros = |time: Option<Time>| time.map(|time| to_duration(time).as_micros() as u64);
    TimedOutRequest {
        id: String::from_utf8_lossy(&id[..id.len().min(MAX_ID_BYTES)]).into(),
        start_millis: micros(common.start_time).unwrap_or(0) / 1000,
        attempts: common.upstream_request_attempt_count,
        request_received: micros(common.time_to_last_rx_byte),
        backend_asked: micros(common.time_to_first_upstream_tx_byte),
        response_begun: micros(common.time_to_first_upstream_rx_byte),
        ended: entry.duration().as_micros() as u64,
        ..TimedOutRequest::default()
    }
}
