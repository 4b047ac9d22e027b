//! How each address of a backend fares.
//!
//! A *pool* is the addresses that share the requests of one list of URLs, on one side of one API. They are its
//! *members*, and each is judged against the others that get requests, its *peers*. A server makes a [`Pool`] from its
//! reports of requests and its proxies' vitals, and the replicas' pools [`merge`].

use std::cmp::{Ordering, Reverse};
use std::time::Duration;

use enum_map::EnumMap;
use foldhash::HashMap;

use super::proto::{Member, Overload, Pool};
use super::stats::comparison::{self, Comparison, fault_share, faults};
use super::stats::{binomial::far_exceeds, failing};
use super::{Failure, Tally};
use crate::change::Fingerprint;
use crate::model::{Api, Route};

/// To stand out, an address must fail or take this many times as much as its peers, and more by a margin.
const FACTOR: f64 = 3.0;
const FAILURE_MARGIN: f64 = 0.05;
const LATENCY_MARGIN: Duration = Duration::from_millis(10);
/// An address that fails this share of its requests is failing even if its peers do the same.
const NEARLY_ALL: f64 = 0.9;

pub type PoolKey = u64;

/// The worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Out,
    Failing,
    Slow,
    Healthy,
}

/// A pool, with a state for each member.
pub struct Assessed {
    /// Its `members` have moved to `addresses`.
    pub pool: Pool,
    /// The worst first.
    pub addresses: Vec<Assessment>,
    pub canaries: Vec<Canary>,
}

pub struct Assessment {
    pub member: Member,
    pub tally: Tally,
    pub peers: Tally,
    pub state: State,
    /// Whether it has that state unlike its peers.
    pub stands_out: bool,
    /// Whether its latest requests show it failing, and its share of failures still understates that.
    pub has_just_stopped: bool,
}

/// What a member that has stopped answering is held against, beside its peers' tally.
#[derive(Clone, Copy)]
struct Others {
    has_any_in_use: bool,
    /// The highest share of failures in the latest few requests, among the members that are answering. A fault on every
    /// address shows there long before it does in the tallies.
    latest_share: Option<f64>,
}

/// A URL with a lower weight, against the main URL.
pub struct Canary {
    pub url: usize,
    pub tally: Tally,
    pub main: Tally,
    pub comparison: Comparison,
}

/// An edit of the weights or of the path keeps the key.
pub fn pool_key(api: &Api, route: &Route) -> PoolKey {
    let targets =
        route.policy.backend.value.targets.iter().map(|target| (target.host.expose(), target.port).fingerprint());
    (&route.id.environment, route.id.side, &api.inputs.file, targets.fold(0, u64::wrapping_add)).fingerprint()
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            State::Out => "out",
            State::Failing => "failing",
            State::Slow => "slow",
            State::Healthy => "healthy",
        }
    }
}

impl Overload {
    /// The requests in flight that the backend can serve quickly, for each proxy.
    pub fn max_requests(&self) -> u32 {
        (self.quick_in_flight.max(self.capacity) / self.proxies.max(1)).max(1)
    }

    /// Whether each address gets more requests than it used to. If not, something that they call may be slow.
    pub fn is_from_load(&self) -> bool {
        self.has_demand_risen || self.addresses_down > 0
    }
}

impl Member {
    pub fn has_address(&self) -> bool {
        !self.address.is_empty()
    }

    /// Whether a proxy takes it for sick after failed connections. Those are retried, so its tally may not show them.
    pub fn is_unreachable(&self) -> bool {
        self.connect_failed_at.is_some()
    }

    /// Whether it is in use. If not, its tally is from before it stopped, and is no measure for the others.
    fn gets_requests(&self) -> bool {
        self.out_at == 0 && !self.is_unreachable()
    }

    fn is_answering(&self, tally: &Tally) -> bool {
        self.gets_requests() && self.failed_in_a_row == 0 && tally.requests() > 0
    }

    /// How its latest failed request failed. `None` stands for a timeout.
    pub fn latest_failure(&self) -> Option<Failure> {
        let all = EnumMap::from_fn(|failure: Failure| failure);
        all.as_slice().get(self.last_failure? as usize).copied()
    }
}

fn tally_of(member: &Member) -> Tally {
    member.tally.as_ref().and_then(Tally::from_proto).unwrap_or_default()
}

/// Adds up the pools of several replicas.
pub fn merge(all: impl Iterator<Item = Pool>) -> Vec<Pool> {
    let (mut pools, mut places) = (Vec::<Pool>::new(), HashMap::default());
    for pool in all {
        let place = *places.entry(pool.key).or_insert(pools.len());
        match pools.get_mut(place) {
            Some(known) => known.add(pool),
            None => pools.push(pool),
        }
    }
    pools
}

impl Pool {
    pub fn is_canary(&self, member: &Member) -> bool {
        member.url.is_some_and(|url| self.canary_urls.contains(&url))
    }

    fn add(&mut self, other: Pool) {
        self.is_counted |= other.is_counted;
        for more in other.members {
            let is_same = |own: &&mut Member| own.address == more.address && (own.has_address() || own.url == more.url);
            let Some(own) = self.members.iter_mut().find(is_same) else {
                self.members.push(more);
                continue;
            };
            own.tally = Some([&*own, &more].map(tally_of).into_iter().sum::<Tally>().to_proto());
            own.url = own.url.or(more.url);
            own.out_at = own.out_at.saturating_add(more.out_at);
            if more.failed_in_a_row > own.failed_in_a_row {
                (own.failed_in_a_row, own.last_failure) = (more.failed_in_a_row, more.last_failure);
            }
            own.latest_share = own.latest_share.max(more.latest_share);
            own.connect_failed_at = own.connect_failed_at.max(more.connect_failed_at);
            own.is_used_in_panic |= more.is_used_in_panic;
            own.is_gone &= more.is_gone;
        }
        self.seconds = self.seconds.max(other.seconds);
        self.overload = self.overload.or(other.overload);
        self.proxies = self.proxies.saturating_add(other.proxies);
        self.proxies_in_panic = self.proxies_in_panic.saturating_add(other.proxies_in_panic);
        self.has_ejection |= other.has_ejection;
    }

    pub fn assess(mut self) -> Assessed {
        let mut members = std::mem::take(&mut self.members);
        let tallies: Vec<Tally> = members.iter().map(tally_of).collect();
        members.iter_mut().for_each(|member| member.tally = None);
        let in_use: Vec<Option<&Tally>> =
            members.iter().zip(&tallies).map(|(member, tally)| member.gets_requests().then_some(tally)).collect();
        let peers = peers_of_each(&in_use);
        let answering = members.iter().zip(&tallies).filter(|(member, tally)| member.is_answering(tally));
        let others = Others {
            has_any_in_use: members.iter().any(Member::gets_requests),
            latest_share: answering.map(|(member, _)| f64::from(member.latest_share)).reduce(f64::max),
        };
        if others.has_any_in_use
            && let Some(overload) = &mut self.overload
        {
            overload.addresses_down = members.iter().filter(|member| member.is_unreachable()).count() as u32;
        }
        let all = members.into_iter().zip(tallies).zip(peers);
        let mut addresses: Vec<Assessment> =
            all.map(|((member, tally), peers)| self.assess_member(member, tally, peers, others)).collect();
        addresses.sort_by_cached_key(Assessment::urgency);
        Assessed { canaries: canaries(&self, &addresses), pool: self, addresses }
    }

    fn assess_member(&self, member: Member, tally: Tally, peers: Tally, others: Others) -> Assessment {
        // An address that has just begun to hang gets few requests, so its share of failures rises slowly.
        let run = u64::from(member.failed_in_a_row);
        let is_beyond_chance = |latest: f64| far_exceeds(run, run, latest.max(fault_share(&peers)));
        let has_stopped = run >= failing::FEWEST && others.latest_share.is_some_and(is_beyond_chance);
        let has_just_stopped = has_stopped && fault_share(&tally) < NEARLY_ALL;
        let is_down = failing::cause(&tally).is_some() && (peers.requests() == 0 || fault_share(&tally) >= NEARLY_ALL);
        let fails_its_check = member.is_used_in_panic && !self.has_ejection;
        let (state, stands_out) = match against_peers(&tally, &peers) {
            _ if member.out_at > 0 => (State::Out, true),
            _ if member.is_unreachable() => (State::Failing, others.has_any_in_use),
            _ if self.overload.is_some() => (State::Healthy, false),
            _ if has_stopped => (State::Failing, true),
            Some(state) => (state, true),
            None if is_down || fails_its_check => (State::Failing, false),
            None => (State::Healthy, false),
        };
        Assessment { member, tally, peers, state, stands_out, has_just_stopped }
    }
}

impl Assessed {
    pub fn has_outlier(&self) -> bool {
        self.addresses.iter().any(|address| address.stands_out)
    }

    /// Whether an address stands out, or all have slowed down.
    pub fn is_sick(&self) -> bool {
        self.has_outlier() || self.pool.overload.is_some()
    }

    /// The tallies of the addresses that make it sick.
    pub fn sick_tallies(&self) -> impl Iterator<Item = &Tally> {
        self.addresses.iter().filter(|it| it.stands_out || self.pool.overload.is_some()).map(|it| &it.tally)
    }

    /// Whether it is known to get requests, and no address fails them.
    pub fn is_serving(&self) -> bool {
        let mut tallies = self.addresses.iter().map(|address| &address.tally);
        tallies.clone().any(|tally| tally.requests() > 0) && tallies.all(|tally| failing::cause(tally).is_none())
    }
}

impl Assessment {
    /// Whether it is healthy only in that its peers fail as much.
    pub fn fails_like_its_peers(&self) -> bool {
        self.state == State::Healthy && failing::cause(&self.tally).is_some()
    }

    /// Sorts addresses with the worst first.
    pub fn urgency(&self) -> (State, Reverse<u64>, Reverse<Option<Duration>>, String) {
        let median = self.tally.quantile(500).map(|median| median.at_least());
        (self.state, Reverse(faults(&self.tally)), Reverse(median), self.member.address.clone())
    }
}

/// For each place, the sum of the tallies in all the others.
fn peers_of_each(tallies: &[Option<&Tally>]) -> Vec<Tally> {
    let (mut all, mut before, mut after) = (Vec::new(), Tally::default(), Tally::default());
    for tally in tallies {
        all.push(before.clone());
        tally.inspect(|tally| before.merge(tally));
    }
    for (peers, tally) in all.iter_mut().zip(tallies).rev() {
        peers.merge(&after);
        tally.inspect(|tally| after.merge(tally));
    }
    all
}

fn against_peers(own: &Tally, peers: &Tally) -> Option<State> {
    if own.requests() == 0 || peers.requests() == 0 {
        return None;
    }
    let Comparison { failures, latency } = comparison::compare(own, peers);
    let (share, usual) = (fault_share(own), fault_share(peers));
    if failures == Ordering::Greater && share >= (usual * FACTOR).max(usual + FAILURE_MARGIN) {
        return Some(State::Failing);
    }
    let (median, usual) = (own.quantile(500)?.at_least(), peers.quantile(500)?.at_least());
    (latency == Ordering::Greater && median >= usual.mul_f64(FACTOR).max(usual + LATENCY_MARGIN)).then_some(State::Slow)
}

fn canaries(pool: &Pool, addresses: &[Assessment]) -> Vec<Canary> {
    let Some(main_url) = pool.main_url else { return Vec::new() };
    let of_url = |url: u32| addresses.iter().filter(|it| it.member.url == Some(url)).map(|it| it.tally.clone()).sum();
    let canary = |url: u32| {
        let (tally, main): (Tally, Tally) = (of_url(url), of_url(main_url));
        Canary { url: url as usize, comparison: comparison::compare(&tally, &main), tally, main }
    };
    let all = pool.canary_urls.iter().copied().map(canary);
    all.filter(|canary| canary.tally.requests() + canary.main.requests() > 0).collect()
}
