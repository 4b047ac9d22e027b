//! Gives each logged request to its route in one environment, as `explain` would, and keeps the routes' tallies.

use foldhash::HashMap;

use super::record::Record;
use crate::catalog::View;
use crate::input::config::values::hosts::SANDBOX;
use crate::input::config::{Environment, Timer};
use crate::input::openapi::Side;
use crate::model::{Api, Index, Mode, Route, routes_of, routing::lookup};
use crate::traffic::proto::{self, RouteName};
use crate::traffic::route::key_of;
use crate::traffic::settings::is_streaming;
use crate::traffic::{
    Address, Excluded, Failure, Fired, Incident, Observed, Outcome, Request, RouteKey, Skipped, Summary, Tally,
};

type ApiRoute<'a> = (&'a Api, &'a Route);
/// What [`lookup::side_of`] gives for a host.
type Served = Option<(Side, String)>;

/// The share by which a timeout may fire early and still count as the route's. It is small, because the gateway that
/// wrote the log may have had a lower limit.
const EARLY_TIMER: f64 = 0.02;
const REMEMBERED_HOSTS: usize = 1000;

pub struct Router<'a> {
    view: &'a View,
    environment: &'a Environment,
    index: Index<'a>,
    /// By the route's address in memory.
    counts: HashMap<usize, (Tally, Incident)>,
    pub(super) skipped: Skipped,
    hosts: HashMap<String, Served>,
    /// The routes that match the current path. It is a field only to save an allocation for each request.
    on_path: Vec<ApiRoute<'a>>,
}

impl<'a> Router<'a> {
    pub fn new(view: &'a View, environment: &'a Environment) -> Router<'a> {
        let index = Index::new(view.apis_in(&environment.name).map(|api| &**api));
        let (counts, skipped, hosts, on_path) = Default::default();
        Router { view, environment, index, counts, skipped, hosts, on_path }
    }

    pub fn environment(&self) -> &str {
        &self.environment.name
    }

    fn routes(&self) -> impl Iterator<Item = ApiRoute<'a>> + use<'a> {
        routes_of(self.view.apis_in(&self.environment.name).map(|api| &**api)).filter(|(_, route)| !route.is_hidden())
    }

    fn counts(&mut self, route: &Route) -> &mut (Tally, Incident) {
        self.counts.entry(std::ptr::from_ref(route).addr()).or_default()
    }

    /// Whether `environment` is another of this gateway's environments, whose own router counts the request.
    fn is_elsewhere(&self, environment: &str) -> bool {
        !environment.is_empty()
            && environment != &*self.environment.name
            && self.view.config.environment(environment).is_some()
    }

    pub(super) fn add(&mut self, record: &Record<'_>) {
        if self.is_elsewhere(record.environment) {
            return;
        }
        let (mut host, mut target) = (record.host, record.target);
        if !target.starts_with('/')
            && let Some((_, url)) = target.split_once("://")
        {
            (host, target) = url.find('/').map_or((url, "/"), |at| url.split_at(at));
        }
        let path = &target[..memchr::memchr2(b'?', b'#', target.as_bytes()).unwrap_or(target.len())];
        match self.find(record.method, path, host, record.side) {
            // The gateway answers an undeclared `OPTIONS` itself.
            Some(route) if !route.id.takes_method(record.method) => {}
            Some(route) if !route.is_hidden() => self.counts(route).0.add(&to_request(record, route)),
            _ => self.skipped.add_unmatched(record.method, path, 1),
        }
    }

    /// Finds a request's route. A log may have no host, or the backend's, so the likely hosts are tried after `host`.
    pub fn find(&mut self, method: &str, path: &str, host: &str, side: Option<Side>) -> Option<&'a Route> {
        let ends_in_slash = self.index.on_path(path, &mut self.on_path);
        if self.on_path.is_empty() || !path.starts_with('/') {
            return None;
        }
        let vhosts = self.environment.vhosts();
        let best = |served: &(Side, String), side: Side| {
            let other_side = (side != served.0).then(|| (side, served.1.clone()));
            lookup::best(&self.on_path, other_side.as_ref().unwrap_or(served), method, ends_in_slash)
                .map(|(_, route)| route)
        };
        if !self.hosts.contains_key(host) {
            if self.hosts.len() >= REMEMBERED_HOSTS {
                self.hosts.clear();
            }
            let usual = vhosts.first().map_or("localhost", |host| host.expose());
            let served = if host.is_empty() { None } else { lookup::side_of(host, vhosts) };
            self.hosts.insert(host.into(), served.or_else(|| lookup::side_of(usual, vhosts)));
        }
        let served = self.hosts.get(host)?.as_ref();
        let is_sandbox = served.is_some_and(|(side, _)| *side == Side::Sandbox) || host.starts_with(SANDBOX);
        let side = side.unwrap_or(if is_sandbox { Side::Sandbox } else { Side::Production });
        served.and_then(|served| best(served, side)).or_else(|| {
            let near = self.on_path.iter().map(|(_, route)| *route);
            lookup::likely_hosts(vhosts, near).find_map(|host| best(&lookup::side_of(host.expose(), vhosts)?, side))
        })
    }

    /// Adds a saved summary. If it has several environments, only this router's counts. If it has one, that may have
    /// any name, as in a log.
    pub fn add_summary(&mut self, summary: &Summary) {
        let routes: HashMap<RouteKey, &Route> = self.routes().map(|(_, route)| (key_of(&route.id), route)).collect();
        let has_several = summary.routes.windows(2).any(|pair| pair[0].name.environment != pair[1].name.environment);
        let is_alone = self.view.config.environments.len() == 1
            || self.view.apis().all(|api| api.inputs.environment.name == self.environment.name);
        for Observed { name, tally, incident, .. } in summary.busy_routes() {
            let is_own = name.environment == *self.environment.name;
            if !is_own && (has_several || (!is_alone && self.is_elsewhere(&name.environment))) {
                continue;
            }
            let here = RouteName { environment: self.environment.name.to_string(), ..name.clone() };
            match routes.get(&here.key()).copied().or_else(|| self.successor(name)) {
                Some(route) => {
                    let counts = self.counts(route);
                    counts.0.merge(tally);
                    counts.1.merge(incident.clone());
                }
                None => self.skipped.add_unmatched(&name.method, &name.path, tally.requests()),
            }
        }
        self.skipped.merge(&proto::Skipped { paths: Vec::new(), ..summary.skipped.to_proto() });
    }

    /// Finds the route with the method and path of `name`, whose API has since moved to other hosts.
    fn successor(&mut self, name: &RouteName) -> Option<&'a Route> {
        let side = Side::BOTH.into_iter().find(|side| side.name() == name.side);
        let route = self.find(&name.method, &name.path, &name.host, side)?;
        let (host, environment) = (name.host.clone(), name.environment.clone());
        let on_its_host = RouteName { host, environment, ..RouteName::from_id(&route.id) };
        (on_its_host.key() == name.key() && !route.is_hidden()).then_some(route)
    }

    pub fn finish(mut self) -> Summary {
        if self.view.routes().any(|(_, route)| route.id.path.is_secret()) {
            self.skipped.forget_paths();
        }
        let routes = self.routes();
        let routes = routes.map(|(api, route)| {
            let (tally, incident) = std::mem::take(self.counts(route));
            Observed::new(api, route, tally, incident)
        });
        let mut summary = Summary { routes: routes.collect(), skipped: self.skipped, ..Summary::default() };
        summary.find_inner_calls();
        summary
    }
}

fn to_request(record: &Record<'_>, route: &Route) -> Request {
    let is_begun_stream = is_streaming(&route.policy) && (200..400).contains(&record.status);
    let outcome = match record.outcome {
        _ if matches!(route.policy.mode.value, Mode::Async) && record.status == 202 => {
            Outcome::Excluded(Excluded::Async)
        }
        Outcome::Excluded(_) | Outcome::Failed(Failure::Deadline) | Outcome::TimedOut(Fired::Idle | Fired::Total)
            if is_begun_stream =>
        {
            record.outcome.after_stream_began(record.status)
        }
        // Another gateway's route timeout ran on through the stream, as this one's does not.
        Outcome::TimedOut(Fired::Route) if is_begun_stream && record.has_body => Outcome::Answered,
        outcome => outcome,
    };
    let mut request = Request::new(outcome, record.route_span.unwrap_or(record.duration));
    request.is_whole_duration = record.route_span.is_none();
    (request.status, request.at, request.backend) = (record.status, record.at, Address::parse(record.backend));
    request.settle_on(route.policy.timeout(outcome.fired().map_or(Timer::Route, Fired::timer)), EARLY_TIMER);
    request
}
