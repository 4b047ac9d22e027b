//! Leads from the name that Envoy gives a request's route to that route's key and policy.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::catalog::view::View;
use crate::input::config::route::timeouts::Timer;
use crate::input::openapi::Side;
use crate::model::{Api, Policy, Route, RouteId, routes_of};
use crate::traffic::outcome::Fired;
use crate::traffic::proto::RouteName;
use crate::traffic::route::{RouteKey, key_of};

/// For an entry to arrive, beyond its route's timeout.
const LAG: Duration = Duration::from_secs(30);
const LONGEST_REQUEST: Duration = Duration::from_secs(3600);

pub struct Directory {
    view: Arc<View>,
    policies: HashMap<RouteKey, Arc<Policy>>,
    /// What a route had before its timeouts were edited or it was removed, while requests may still end under that.
    former: HashMap<RouteKey, (Arc<Policy>, Instant)>,
    /// By a hash of environment, side and name.
    keys: HashMap<u64, RouteKey>,
    /// The old and the new key of each route whose API's first host was edited, until the keeper takes them.
    pub moves: Vec<[RouteKey; 2]>,
    /// Some route has had a secret in its path, which the path of a request with no route could then give away.
    pub has_secret_paths: bool,
}

impl Directory {
    pub fn new(view: Arc<View>) -> Directory {
        let policies = view
            .routes()
            .filter(|(_, route)| !route.is_hidden())
            .map(|(_, route)| (key_of(&route.id), route.policy.clone()));
        let has_secret_paths = view.routes().any(|(_, route)| route.id.path.is_secret());
        Directory {
            policies: policies.collect(),
            has_secret_paths,
            moves: Vec::new(),
            view,
            former: HashMap::default(),
            keys: HashMap::default(),
        }
    }

    /// Costs only what differs.
    pub fn update(&mut self, view: Arc<View>) {
        let now = Instant::now();
        if !self.former.is_empty() {
            self.former.retain(|_, (_, until)| *until > now);
        }
        if Arc::ptr_eq(&self.view, &view) {
            return;
        }
        for apis in view.changed_apis(&self.view) {
            self.has_secret_paths |= routes_of(apis[1].iter().copied()).any(|(_, route)| route.id.path.is_secret());
            let moves = moves(&apis);
            let [old, new] = apis.map(|apis| {
                let exposed = routes_of(apis.into_iter()).filter(|(_, route)| !route.is_hidden());
                exposed.map(|(_, route)| (key_of(&route.id), &route.policy)).collect::<Vec<_>>()
            });
            old.iter().for_each(|(key, _)| drop(self.policies.remove(key)));
            self.policies.extend(new.into_iter().map(|(key, policy)| (key, policy.clone())));
            // Another API may have taken the old host, and then keeps its history.
            self.moves.extend(moves.into_iter().filter(|[old, _]| !self.policies.contains_key(old)));
            for (key, policy) in old {
                let is_same = |now: &Arc<Policy>| {
                    Fired::ALL.iter().all(|fired| now.timeout(fired.timer()) == policy.timeout(fired.timer()))
                };
                if !self.policies.get(&key).is_some_and(is_same) {
                    let longest =
                        policy.timeout(Timer::Route).duration().unwrap_or(LONGEST_REQUEST).min(LONGEST_REQUEST);
                    self.former.insert(key, (policy.clone(), now + longest + LAG));
                }
            }
        }
        if self.keys.len() > 2 * self.policies.len() {
            self.keys.clear();
        }
        self.view = view;
    }

    pub fn has(&self, key: RouteKey) -> bool {
        self.policies.contains_key(&key) || self.former.contains_key(&key)
    }

    /// `None` for a name that is no route's.
    pub fn key(&mut self, environment: &str, side: Side, name: &[u8]) -> Option<RouteKey> {
        let hash = xxh3_64_with_seed(name, xxh3_64(environment.as_bytes()) ^ side as u64);
        if let Some(key) = self.keys.get(&hash) {
            return Some(*key);
        }
        let key = Some(RouteName::parse(environment, side, str::from_utf8(name).ok()?)?.key())
            .filter(|key| self.has(*key))?;
        // Templates can be named in endless ways.
        if self.keys.len() <= 2 * (self.policies.len() + self.former.len()) {
            self.keys.insert(hash, key);
        }
        Some(key)
    }

    /// Today's first.
    pub fn policies(&self, key: RouteKey) -> impl Iterator<Item = &Policy> {
        let former = std::iter::once_with(move || self.former.get(&key).map(|(policy, _)| policy)).flatten();
        self.policies.get(&key).into_iter().chain(former).map(|policy| &**policy)
    }
}

/// The old and the new key of each route that is still in its file, on another host.
fn moves([old, new]: &[Vec<&Api>; 2]) -> Vec<[RouteKey; 2]> {
    let by_file: HashMap<_, &Api> = new.iter().map(|api| (&api.inputs.file, *api)).collect();
    let pairs = old.iter().filter_map(|api| Some((*api, by_file.get(&api.inputs.file)?.routes.first()?)));
    let moved = pairs.filter(|(api, first)| api.routes.first().is_some_and(|was| was.id.host != first.id.host));
    let keys = |route: &Route, first: &Route| {
        [&route.id, &RouteId { host: first.id.host.clone(), ..route.id.clone() }].map(key_of)
    };
    moved.flat_map(|(api, first)| api.routes.iter().map(move |route| keys(route, first))).collect()
}
