//! What is going on now: the routes with recent failures, each address's state, and the troubles that follow.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::troubles::{self, FailingRoute, Trouble};
use super::{Overview, pools};
use crate::change::Fingerprint;
use crate::input::config::Timer;
use crate::traffic::backends::{Assessed, pool_key};
use crate::traffic::incident::{self, Hop};
use crate::traffic::proto::{Pool, Pools, RouteName};
use crate::traffic::{Incident, RouteKey};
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
        let overloads: HashMap<_, _> = pools.iter().filter_map(|pool| Some((pool.key, pool.overload?))).collect();
        for route in &mut routes {
            route.incident.overload = overloads.get(&route.pool).copied();
        }
        let pools: Vec<Assessed> = pools.into_iter().map(Pool::assess).collect();
        let troubles = troubles::find(&routes, &pools, &proxies);
        let incidents = routes.into_iter().map(|route| (route.name.key(), route.incident)).collect();
        Situation { incidents, pools, troubles }
    }

    pub fn incident(&self, key: RouteKey) -> Incident {
        self.incidents.get(&key).cloned().unwrap_or_default()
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
    let hops = routes.iter().filter_map(|FailingRoute { api, route, name, incident, .. }| {
        let (file, limit) = (&*api.inputs.shown_file, route.policy.timeout(Timer::Route));
        Some(Hop { name, file, limit, tally: incident.latest_tally()? })
    });
    let inner_calls = incident::inner_calls(&hops.collect::<Vec<_>>());
    for (route, inner_call) in routes.iter_mut().zip(inner_calls) {
        route.incident.inner_call = inner_call;
    }
    routes
}
