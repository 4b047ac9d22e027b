//! Finds a route's key and policy from the route name in a proxy's access log entry.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::catalog::View;
use crate::change;
use crate::input::config::Timer;
use crate::input::openapi::Side;
use crate::model::{Api, Policy, Route, RouteId, routes_of};
use crate::traffic::backends::{PoolKey, pool_key};
use crate::traffic::{Fired, RouteKey, proto::RouteName, route::key_of};

/// How long after its route's timeout an entry may still arrive.
const LAG: Duration = Duration::from_secs(30);
const LONGEST_REQUEST: Duration = Duration::from_secs(3600);

pub struct KeyChange {
    pub old: RouteKey,
    pub new: RouteKey,
}

/// What counting needs to know of a route.
pub struct Known {
    pub policy: Arc<Policy>,
    pub pool: PoolKey,
}

pub struct Directory {
    pub view: Arc<View>,
    routes: HashMap<RouteKey, Known>,
    /// The policy that a route had before its timeouts were edited or it was removed, and until when a request may
    /// still end under that policy.
    former: HashMap<RouteKey, (Known, Instant)>,
    /// A cache for [`Directory::key`], by a hash of environment, side and name.
    keys: HashMap<u64, RouteKey>,
    /// The routes whose API's first host was edited. The compactor takes this list and moves their history.
    pub moves: Vec<KeyChange>,
    /// Whether any route has had a secret in its path, which the path of an unmatched request could give away.
    pub has_secret_paths: bool,
}

impl Directory {
    pub fn new(view: Arc<View>) -> Directory {
        let routes = HashMap::from_iter(exposed(view.routes()));
        let has_secret_paths = view.routes().any(|(_, route)| route.id.path.is_secret());
        let (former, keys, moves) = Default::default();
        Directory { view, routes, former, keys, moves, has_secret_paths }
    }

    /// Switches to `view`, at a cost that depends only on the APIs that have changed.
    pub fn update(&mut self, view: Arc<View>) {
        let now = Instant::now();
        if !self.former.is_empty() {
            self.former.retain(|_, (_, until)| *until > now);
        }
        if Arc::ptr_eq(&self.view, &view) {
            return;
        }
        for changed in change::changed_apis(&self.view.gateway(), &view.gateway()) {
            let (old_apis, new_apis) = (changed.old.apis, changed.new.apis);
            self.has_secret_paths |= routes_of(new_apis.iter().copied()).any(|(_, route)| route.id.path.is_secret());
            let old = exposed(routes_of(old_apis.iter().copied()));
            for (key, _) in &old {
                self.routes.remove(key);
            }
            self.routes.extend(exposed(routes_of(new_apis.iter().copied())));
            // If another API has taken the old host, the history stays with that host.
            let moves = key_changes(&old_apis, &new_apis);
            self.moves.extend(moves.into_iter().filter(|change| !self.routes.contains_key(&change.old)));
            for (key, known) in old {
                let (policy, new) = (&known.policy, self.routes.get(&key));
                let is_same = |timer| new.is_some_and(|new| new.policy.timeout(timer) == policy.timeout(timer));
                if !Fired::ALL.map(Fired::timer).into_iter().all(is_same) {
                    let longest = policy.timeout(Timer::Route).duration().unwrap_or(LONGEST_REQUEST);
                    self.former.insert(key, (known, now + longest.min(LONGEST_REQUEST) + LAG));
                }
            }
        }
        if self.keys.len() > 2 * self.routes.len() {
            self.keys.clear();
        }
        self.view = view;
    }

    pub fn has(&self, key: RouteKey) -> bool {
        self.routes.contains_key(&key) || self.former.contains_key(&key)
    }

    /// Returns `None` if no route has this name.
    pub fn key(&mut self, environment: &str, side: Side, name: &[u8]) -> Option<RouteKey> {
        let hash = xxh3_64_with_seed(name, xxh3_64(environment.as_bytes()) ^ side as u64);
        if let Some(key) = self.keys.get(&hash) {
            return Some(*key);
        }
        let key = RouteName::parse(environment, side, str::from_utf8(name).ok()?)?.key();
        if !self.has(key) {
            return None;
        }
        // Path parameters can have any names, so endless route names give the same key.
        if self.keys.len() <= 2 * (self.routes.len() + self.former.len()) {
            self.keys.insert(hash, key);
        }
        Some(key)
    }

    /// The route as it is, and then as it was if a request may still end under its former policy.
    pub fn versions(&self, key: RouteKey) -> impl Iterator<Item = &Known> {
        let former = std::iter::once_with(move || self.former.get(&key).map(|(known, _)| known)).flatten();
        self.routes.get(&key).into_iter().chain(former)
    }
}

fn exposed<'a>(routes: impl Iterator<Item = (&'a Api, &'a Route)>) -> Vec<(RouteKey, Known)> {
    let known = |(api, route): (&Api, &Route)| {
        (key_of(&route.id), Known { policy: route.policy.clone(), pool: pool_key(api, route) })
    };
    routes.filter(|(_, route)| !route.is_hidden()).map(known).collect()
}

/// The old and the new key of each route that is still in its file, on another host.
fn key_changes(old: &[&Api], new: &[&Api]) -> Vec<KeyChange> {
    let new_hosts: HashMap<_, _> =
        new.iter().filter_map(|api| Some((&api.inputs.file, &api.routes.first()?.id.host))).collect();
    let mut changes = Vec::new();
    for api in old {
        let (Some(&host), Some(first)) = (new_hosts.get(&api.inputs.file), api.routes.first()) else { continue };
        if first.id.host != *host {
            let moved = |route: &Route| key_of(&RouteId { host: host.clone(), ..route.id.clone() });
            changes.extend(api.routes.iter().map(|route| KeyChange { old: key_of(&route.id), new: moved(route) }));
        }
    }
    changes
}
