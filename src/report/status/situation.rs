//! What is going on now: the routes with recent failures, each address's state, and the troubles that follow.

use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::troubles::{self, FailingRoute, Trouble};
use super::{Overview, pools};
use crate::base::printable;
use crate::change::Fingerprint;
use crate::input::config::Timer;
use crate::model::{Api, Route};
use crate::report::backends::words::pool_name;
use crate::traffic::backends::{Assessed, pool_key};
use crate::traffic::incident::{Hop, InnerRoutes, MOST_INNER_ROUTES};
use crate::traffic::proto::{Pool, Pools, RouteName};
use crate::traffic::{Cause, Incident, RouteKey, Tally, live::Window, stats::blame};
use crate::xds::Fleet;

/// A value is reused for this many times as long as it took to compute, so that asking often costs little.
const REUSE: u32 = 10;

pub struct Situation {
    /// For each route with a recent failure.
    pub incidents: HashMap<RouteKey, Incident>,
    pub pools: Vec<Assessed>,
    /// The worst first.
    pub troubles: Vec<Trouble>,
}

/// The latest value that was computed from an overview.
pub struct Cache<T>(Mutex<Option<Cached<T>>>);

struct Cached<T> {
    value: Arc<T>,
    /// A hash of the time of the latest edit, and of what else the value follows from.
    stamp: u64,
    until: Instant,
}

impl<T> Default for Cache<T> {
    fn default() -> Cache<T> {
        Cache(Mutex::new(None))
    }
}

impl<T> Cache<T> {
    /// A value is computed anew after an edit, and whenever `basis` changes.
    pub fn get(&self, overview: &Overview, basis: impl Hash, compute: impl FnOnce() -> T) -> Arc<T> {
        let mut cached = self.0.lock();
        let (start, stamp) = (Instant::now(), (overview.reloads.first().map(|reload| reload.at), basis).fingerprint());
        if let Some(cached) = cached.as_ref().filter(|it| it.stamp == stamp && it.until > start) {
            return cached.value.clone();
        }
        let value = Arc::new(compute());
        *cached = Some(Cached { value: value.clone(), stamp, until: start + start.elapsed() * REUSE });
        value
    }
}

impl Situation {
    pub fn assess(overview: &Overview, fleet: &Fleet) -> Situation {
        let proxies = fleet.proxy_states(&overview.publication);
        let Pools { pools, .. } = pools::gather(overview, &proxies);
        let mut routes = routes_with_failures(overview);
        let pools: Vec<Assessed> = pools.into_iter().map(Pool::assess).collect();
        let sick: Vec<&Assessed> = pools.iter().filter(|pool| pool.is_sick()).collect();
        let by_key: HashMap<_, _> = sick.iter().map(|sick| (sick.pool.key, &sick.pool)).collect();
        for route in &mut routes {
            match by_key.get(&route.pool) {
                Some(own) => route.incident.overload = own.overload,
                None => route.incident.slow_api = route.slow_api(&sick),
            }
        }
        let troubles = troubles::find(&routes, &pools, &proxies, &fleet.departures());
        let incidents = routes.into_iter().map(|route| (route.name.key(), route.incident)).collect();
        Situation { incidents, pools, troubles }
    }
}

impl FailingRoute<'_> {
    fn hop(&self) -> Option<Hop<'_>> {
        Some(Hop { name: &self.name, file: &self.api.inputs.shown_file, tally: self.incident.latest_tally()? })
    }

    /// The name of another API among the `sick` that the route may be waiting for, if it is timing out.
    fn slow_api(&self, sick: &[&Assessed]) -> Option<String> {
        if self.incident.failing() != Some(Cause::Timeout) {
            return None;
        }
        let (tally, limit) = (self.incident.latest_tally()?, self.route.policy.timeout(Timer::Route));
        let file = printable(&self.api.inputs.shown_file);
        let others = sick.iter().filter(|it| it.pool.environment == self.name.environment && it.pool.file != file);
        let found =
            others.take(MOST_INNER_ROUTES).find(|other| blame::may_wait_for(tally, limit, other.sick_tallies()));
        found.map(|other| pool_name(&other.pool))
    }
}

/// A window of traffic, which gives each route's tally with its incident.
pub struct Evidence<'a> {
    pub window: Window,
    situation: &'a Situation,
    /// Over the whole window, so that an incident that has ended still explains its timeouts.
    inner: InnerRoutes,
}

impl<'a> Evidence<'a> {
    pub fn new(overview: &Overview, situation: &'a Situation, length: Duration) -> Evidence<'a> {
        let (window, keys) = (overview.traffic.window(length), overview.traffic.losing_callers(MOST_INNER_ROUTES));
        let mut found = Vec::new();
        if !keys.is_empty() {
            let named = overview.exposed_routes().map(|(api, route)| (api, RouteName::from_id(&route.id)));
            let losing = named.filter(|(_, name)| keys.contains(&name.key()));
            found.extend(losing.map(|(api, name)| (api, window.tally(name.key()), name)));
        }
        let inner = InnerRoutes::among(found.iter().map(|(api, tally, name)| Hop {
            name,
            file: &api.inputs.shown_file,
            tally,
        }));
        Evidence { window, situation, inner }
    }

    pub fn about(&self, api: &Api, route: &Route, key: RouteKey) -> (Tally, Incident) {
        let (tally, mut incident) =
            (self.window.tally(key), self.situation.incidents.get(&key).cloned().unwrap_or_default());
        if incident.inner_call.is_none() && tally.timed_out() > 0 {
            let hop = Hop { name: &RouteName::from_id(&route.id), file: &api.inputs.shown_file, tally: &tally };
            incident.inner_call = self.inner.called_by(hop, route.policy.timeout(Timer::Route));
        }
        (tally, incident)
    }
}

fn routes_with_failures(overview: &Overview) -> Vec<FailingRoute<'_>> {
    let mut failures = overview.traffic().map(|(live, _)| live.with_failures()).unwrap_or_default();
    let mut routes = Vec::new();
    for (api, route) in overview.exposed_routes() {
        if failures.is_empty() {
            break;
        }
        let name = RouteName::from_id(&route.id);
        if let Some(latest) = failures.remove(&name.key()) {
            let incident = Incident { latest: Some(Box::new(latest)), ..Incident::default() };
            routes.push(FailingRoute { api, route, name, pool: pool_key(api, route), incident });
        }
    }
    let inner = InnerRoutes::among(routes.iter().filter_map(FailingRoute::hop));
    for route in &mut routes {
        route.incident.inner_call =
            route.hop().and_then(|hop| inner.called_by(hop, route.route.policy.timeout(Timer::Route)));
    }
    routes
}
