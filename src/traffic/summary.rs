//! The traffic of a gateway's routes, from whichever source.

use std::cmp::Reverse;
use std::time::Duration;

use foldhash::HashMap;

use super::format;
use super::incident::{Hop, Incident, InnerRoutes};
use super::proto::{self, RouteName, Settings, record::Content};
use super::route::RouteKey;
use super::skipped::Skipped;
use super::stats::tally::Tally;
use super::stats::verdict::{self, Goal, Judgement, Limits, Verdict};
use crate::input::source::envelope::Unusable;
use crate::model::{Api, Route};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    /// Includes the routes with no traffic, except in a saved summary.
    pub routes: Vec<Observed>,
    pub skipped: Skipped,
    /// How far back a running server has looked.
    pub window: Option<Duration>,
    /// Identifies that server, which may be reached under several addresses.
    pub server: u64,
}

/// One route's traffic, with the settings to judge it by.
#[derive(Clone, Debug, PartialEq)]
pub struct Observed {
    pub name: RouteName,
    pub settings: Settings,
    pub tally: Tally,
    pub incident: Incident,
}

pub type Judged<'a> = (&'a Observed, Judgement);

/// Sorts routes with the worst first: those that are failing now, then limits that cut too much, then other timeouts,
/// then the least headroom.
pub type Urgency = Reverse<(u64, bool, u64, u64)>;

pub fn urgency(tally: &Tally, incident: &Incident, limits: Limits, judgement: &Judgement) -> Urgency {
    const BILLIONTHS: f64 = 1e9;
    let lost = judgement.cuts.max(tally.timed_out()) as f64 / tally.requests().max(1) as f64;
    let p99 = tally.quantile(990).map(|p99| p99.at_least());
    let used = p99.zip(limits.route.duration()).map_or(0.0, |(p99, limit)| p99.div_duration_f64(limit));
    let failing = if judgement.failing.is_some() { incident.latest_tally().map_or(0, Tally::failed) } else { 0 };
    Reverse((
        failing,
        judgement.verdict <= Verdict::Raise,
        (lost * BILLIONTHS).ceil() as u64,
        (used * BILLIONTHS).ceil() as u64,
    ))
}

impl Observed {
    pub fn new(api: &Api, route: &Route, tally: Tally, incident: Incident) -> Observed {
        Observed { name: RouteName::from_id(&route.id), settings: Settings::new(api, route), tally, incident }
    }

    fn hop(&self) -> Hop<'_> {
        Hop { name: &self.name, file: &self.settings.file, tally: &self.tally }
    }

    pub fn judge(&self, goal: Goal) -> Judgement {
        verdict::judge(&self.tally, &self.incident, self.settings.for_verdict(), goal)
    }

    pub fn to_proto(&self) -> proto::Route {
        let (name, settings) = (Some(self.name.clone()), Some(self.settings.clone()));
        proto::Route { name, tally: Some(self.tally.to_proto()), settings, incident: self.incident.to_proto() }
    }
}

impl Summary {
    /// A route that is in both summaries keeps the settings that it has in `self`.
    pub fn merge(&mut self, other: Summary) {
        let mut places: HashMap<RouteKey, usize> = self.routes.iter().map(|route| route.name.key()).zip(0..).collect();
        for route in other.routes {
            let place = *places.entry(route.name.key()).or_insert(self.routes.len());
            match self.routes.get_mut(place) {
                Some(known) => {
                    known.tally.merge(&route.tally);
                    known.incident.merge(route.incident);
                }
                None => self.routes.push(route),
            }
        }
        self.skipped.merge(&other.skipped.to_proto());
        self.window = self.window.max(other.window);
    }

    /// Looks for inner calls in all the traffic.
    pub fn find_inner_calls(&mut self) {
        let inner = InnerRoutes::among(self.routes.iter().map(Observed::hop));
        for route in self.routes.iter_mut().filter(|route| route.incident.inner_call.is_none()) {
            route.incident.inner_call = inner.called_by(route.hop(), route.settings.for_verdict().route);
        }
    }

    /// Whether both have the same routes, with the same `route` timeouts.
    pub fn has_limits_of(&self, other: &Summary) -> bool {
        let limit = |route: &Observed| (route.name.key(), route.settings.for_verdict().route);
        let limits = |summary: &Summary| summary.routes.iter().map(limit).collect::<HashMap<_, _>>();
        limits(self) == limits(other)
    }

    pub fn busy_routes(&self) -> impl Iterator<Item = &Observed> + Clone {
        self.routes.iter().filter(|route| !route.tally.is_empty())
    }

    pub fn worst_first(&self, goal: Goal) -> Vec<Judged<'_>> {
        let mut all: Vec<_> = self.routes.iter().map(|route| (route, route.judge(goal))).collect();
        all.sort_by_cached_key(|(route, judgement)| {
            urgency(&route.tally, &route.incident, route.settings.for_verdict(), judgement)
        });
        all
    }

    /// Encodes the summary for `--save`, without the settings and the paths that callers sent.
    pub fn to_saved(&self) -> Vec<u8> {
        let routes = self
            .busy_routes()
            .map(|route| proto::Route { settings: None, incident: None, ..route.to_proto() })
            .collect();
        let skipped = Some(proto::Skipped { paths: Vec::new(), ..self.skipped.to_proto() });
        format::encode(Content::Summary(proto::Summary { routes, skipped, ..Default::default() }))
    }

    pub fn decode(bytes: &[u8]) -> Result<Summary, Unusable> {
        let Content::Summary(stored) = format::decode(bytes)? else { return Err(Unusable::Damaged) };
        let route = |proto::Route { name, tally, settings, incident }| {
            let (settings, incident) =
                (settings.unwrap_or_default(), incident.map(Incident::from_proto).unwrap_or_default());
            Some(Observed { name: name?, settings, tally: Tally::from_proto(&tally?)?, incident })
        };
        let routes = stored.routes.into_iter().map(route).collect::<Option<_>>().ok_or(Unusable::Damaged)?;
        let window = (stored.window_seconds > 0).then(|| Duration::from_secs(stored.window_seconds));
        let mut summary = Summary { routes, skipped: Skipped::default(), window, server: stored.server };
        summary.skipped.merge(&stored.skipped.unwrap_or_default());
        Ok(summary)
    }
}
