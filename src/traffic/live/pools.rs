//! The last five minutes of each address's requests, and the load on each [pool](crate::traffic::backends). None of it
//! is stored, and an address with no request in that time is forgotten.

use std::time::Duration;

use foldhash::HashMap;

use super::entry::{Entry, to_duration};
use super::history::{self, OpenSlice, Slices};
use super::load::Load;
use super::{LONG_SPAN, Window};
use crate::change::Fingerprint;
use crate::traffic::backends::PoolKey;
use crate::traffic::proto::Overload;
use crate::traffic::{Address, Cause, Failure, Moment, Outcome, Request};

/// Beyond either limit, a pool's further addresses count together as [`Address::Others`].
const MOST_ADDRESSES: usize = 10_000;
const MOST_IN_A_POOL: usize = 200;
const MAX_AUTHORITY_BYTES: usize = 260;
/// An address's *pace* is the median time of this many requests, its latest. Five timeouts in a row eject it.
const PACE_REQUESTS: usize = 9;
const PACE_SECONDS: Moment = 60;
/// A caller who leaves sooner does not add to a run of failures, as one client often drops several requests at once.
const LONG_WAIT: Duration = Duration::from_millis(250);
/// A proxy's clock is believed while it is this near to hourgate's.
const CLOCK_SECONDS: u64 = 5;
/// A pool with no request for this long forgets how quick it was.
const IDLE_POOL_SECONDS: Moment = 86_400;

#[derive(Default)]
pub struct Pools {
    pools: HashMap<PoolKey, Pool>,
    addresses: usize,
    /// Each address's tally, under its [`Record::key`].
    slices: Slices,
    open: OpenSlice,
}

#[derive(Default)]
struct Pool {
    load: Load,
    members: HashMap<Address, Member>,
    last_seen: Moment,
}

#[derive(Default)]
struct Member {
    record: Record,
    last_seen: Moment,
    /// A ring of times, and how many it has been given.
    latest: ([Duration; PACE_REQUESTS], usize),
    /// Its slowest recent pace, and when it had that.
    slowest: (Duration, Moment),
}

/// What is known of an address beside its tally.
#[derive(Clone, Default)]
pub struct Record {
    pub key: u64,
    /// The `Host` that it was last sent, which is usually that of its URL.
    pub authority: Box<str>,
    /// Since its first request, or since it was last forgotten.
    pub requests: u64,
    pub failed: u64,
    pub failed_in_a_row: u32,
    /// How the last of those failed. `None` stands for a timeout.
    pub last_failure: Option<Failure>,
    pub last_answer: Moment,
    /// A bit for each of its latest requests, which is set if that failed.
    pub latest_outcomes: u32,
}

/// A copy of one pool's state.
#[derive(Default)]
pub struct Seen {
    pub members: Vec<(Address, Record)>,
    pub overload: Option<Overload>,
}

impl Pools {
    /// Only the end of an async call has no `entry`.
    pub fn add(&mut self, pool_key: PoolKey, mut request: Request, entry: Option<&Entry>, now: Moment) {
        let outcome = request.outcome;
        let Some(mut address) = request.backend.take() else { return };
        if matches!(outcome, Outcome::Excluded(_) | Outcome::Failed(Failure::CircuitBreaker)) {
            return;
        }
        let pool = self.pools.entry(pool_key).or_default();
        if (self.addresses >= MOST_ADDRESSES || pool.members.len() >= MOST_IN_A_POOL)
            && !pool.members.contains_key(&address)
        {
            address = Address::Others;
        }
        let member = pool.members.entry(address).or_insert_with_key(|address| {
            self.addresses += 1;
            Member {
                record: Record { key: (pool_key, address).fingerprint(), ..Record::default() },
                ..Member::default()
            }
        });
        (pool.last_seen, member.last_seen) = (now, now);
        member.record.requests += request.weight();
        member.record.failed += request.weight() * u64::from(request.counts_against_address());
        member.record.latest_outcomes =
            member.record.latest_outcomes << 1 | u32::from(request.counts_against_address());
        if outcome.cause().is_none() {
            member.record.failed_in_a_row = 0;
        } else if !outcome.has_caller_left() || request.took >= LONG_WAIT {
            member.record.failed_in_a_row = member.record.failed_in_a_row.saturating_add(1);
            member.record.last_failure = if let Outcome::Failed(failure) = outcome { Some(failure) } else { None };
        }
        if outcome.has_known_time() {
            member.record.last_answer = now;
        }
        request.at = None;
        self.open.tally(member.record.key).add(&request);
        let Some(entry) = entry else { return };
        if outcome.has_known_time() && member.record.authority.as_bytes() != entry.request.authority {
            let authority = &entry.request.authority;
            member.record.authority =
                String::from_utf8_lossy(&authority[..authority.len().min(MAX_AUTHORITY_BYTES)]).into();
        }
        // An error or a refusal may be quick however busy the backend is.
        let has_waited =
            outcome.cause() == Some(Cause::Timeout) || (outcome.has_caller_left() && request.counts_against_address());
        let is_answered = outcome == Outcome::Answered && request.status < 400;
        let has_time = has_waited || is_answered;
        if has_time {
            member.add_time(request.took, now);
        }
        let (end, weight) = (end_of(entry, now), request.weight() as f32);
        pool.load.add(end, request.took, weight, has_time);
        if is_answered {
            pool.load.count_answers(end, weight);
        }
    }

    /// Seals and joins the slices that are due, and forgets what is too old.
    pub fn compact(&mut self, now: Moment) {
        if !self.open.is_due(LONG_SPAN, now) {
            return;
        }
        self.open.seal(&mut self.slices, LONG_SPAN, now);
        while history::join_next(&mut self.slices, LONG_SPAN, now) {}
        self.pools.retain(|_, pool| pool.last_seen + IDLE_POOL_SECONDS > now);
        for pool in self.pools.values_mut() {
            pool.members.retain(|_, member| member.last_seen > history::start_of(LONG_SPAN, now));
        }
        self.addresses = self.pools.values().map(|pool| pool.members.len()).sum();
    }

    /// The pools that have had requests lately, and their addresses' tallies.
    pub fn snapshot(&self, now: Moment) -> (HashMap<PoolKey, Seen>, Window) {
        let seen = |pool: &Pool| Seen {
            members: pool.members.iter().map(|(address, member)| (address.clone(), member.record.clone())).collect(),
            overload: pool.overload(),
        };
        let busy = self.pools.iter().filter(|(_, pool)| !pool.members.is_empty());
        (
            busy.map(|(key, pool)| (*key, seen(pool))).collect(),
            Window::new(&self.slices, self.open.to_slice(now + 1), now),
        )
    }
}

impl Pool {
    /// A slowdown is an overload if every address has had it.
    fn overload(&self) -> Option<Overload> {
        let slowdown = self.load.slowdown()?;
        let mut in_use = self.members.values().filter(|member| {
            member.latest.1 > PACE_REQUESTS / 2 && u64::from(member.last_seen) > slowdown.since.as_secs() + 1
        });
        in_use.all(|member| member.slowest.0 >= slowdown.slow).then_some(slowdown.overload)
    }
}

impl Member {
    fn add_time(&mut self, took: Duration, now: Moment) {
        let (ring, count) = &mut self.latest;
        ring[*count % PACE_REQUESTS] = took;
        *count += 1;
        let is_outdated = self.slowest.1 + PACE_SECONDS < now;
        if took > self.slowest.0 || is_outdated {
            let mut times = *ring;
            let pace = *times.select_nth_unstable(PACE_REQUESTS / 2).1;
            if pace > self.slowest.0 || is_outdated {
                self.slowest = (pace, now);
            }
        }
    }
}

/// When a request ended, as a time since 1970. Reports come in batches, so their arrival is too coarse for this.
fn end_of(entry: &Entry, now: Moment) -> Duration {
    let end = entry.common.start_time.map_or(Duration::ZERO, to_duration) + entry.duration();
    if end.as_secs().abs_diff(now.into()) <= CLOCK_SECONDS { end } else { Duration::from_secs(now.into()) }
}
