//! How each route with traffic is doing, for the headline and the table of routes.

use std::cmp::Reverse;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;

use crate::app::admin::Overview;
use crate::model::Route;
use crate::traffic::route::{self, RouteKey, key_of};
use crate::traffic::skipped::Skipped;
use crate::traffic::stats::tally::Quantile;
use crate::traffic::stats::verdict::{self, Goal, Judgement};
use crate::traffic::summary::{Urgency, urgency};

/// A route is timing out if it has lost more than the accepted share in this time.
pub const LATELY: Duration = Duration::from_mins(5);
/// A route is failing if at least this share of its requests, and more than one, had an error in that time.
const FAILING_SHARE: f64 = 0.1;
/// Standings are reused for this many times as long as they took, so that an open page costs little.
const REUSE: u32 = 10;

pub struct Standing {
    pub requests: u64,
    pub timed_out: u64,
    pub p99: Option<Quantile>,
    pub judgement: Judgement,
    pub pattern: Option<&'static str>,
    pub urgency: Urgency,
    /// Its timeouts and its requests [`LATELY`], if it is timing out.
    pub trouble: Option<[u64; 2]>,
    /// Its errors and its requests [`LATELY`], if it is failing.
    pub failing: Option<[u64; 2]>,
}

#[derive(Default)]
pub struct Standings {
    routes: HashMap<RouteKey, Standing>,
    pub skipped: Skipped,
}

#[derive(Default)]
pub struct TrafficCache(Mutex<Option<Cached>>);

struct Cached {
    standings: Arc<Standings>,
    until: Instant,
    latest_edit: Option<SystemTime>,
}

impl TrafficCache {
    /// `None` while `[traffic]` is off.
    pub fn standings(&self, overview: &Overview) -> Option<Arc<Standings>> {
        let (live, settings) = overview.traffic()?;
        let (mut cached, latest_edit) =
            (self.0.lock().unwrap_or_else(PoisonError::into_inner), overview.reloads.first().map(|reload| reload.at));
        let start = Instant::now();
        if let Some(cached) = cached.as_ref().filter(|cached| cached.until > start && cached.latest_edit == latest_edit)
        {
            return Some(cached.standings.clone());
        }
        let window = live.window(settings.window);
        let routes = overview.view.routes().filter(|(_, route)| !route.is_hidden()).filter_map(|(api, route)| {
            let (key, limits) = (key_of(&route.id), route::limits(api, route));
            let tally = Some(window.tally(key)).filter(|tally| !tally.is_empty())?;
            let judgement = verdict::judge(&tally, limits, Goal::DEFAULT);
            let lately = (tally.timed_out() + tally.errors() > 0).then(|| window.latest_tally(key, LATELY));
            let trouble = lately.as_ref().map(|lately| [lately.timed_out(), lately.requests()]);
            let failing = lately.map(|lately| [lately.errors(), lately.requests()]);
            Some((
                key,
                Standing {
                    requests: tally.requests(),
                    timed_out: tally.timed_out(),
                    p99: tally.quantile(990),
                    urgency: urgency(&tally, limits, &judgement),
                    judgement,
                    pattern: verdict::pattern(&tally),
                    failing: failing
                        .filter(|[errors, requests]| *errors > 1 && *errors as f64 >= FAILING_SHARE * *requests as f64),
                    trouble: trouble
                        .filter(|[timeouts, requests]| *timeouts as f64 > Goal::DEFAULT.cut * *requests as f64),
                },
            ))
        });
        let standings = Arc::new(Standings { routes: routes.collect(), skipped: window.skipped() });
        *cached = Some(Cached { standings: standings.clone(), until: start + start.elapsed() * REUSE, latest_edit });
        Some(standings)
    }
}

impl Standings {
    pub fn of(&self, route: &Route) -> Option<&Standing> {
        (!self.routes.is_empty() && !route.is_hidden()).then(|| self.routes.get(&key_of(&route.id)))?
    }

    pub fn all(&self) -> impl Iterator<Item = &Standing> {
        self.routes.values()
    }
}

impl Standing {
    /// Sorts those that are timing out or failing first, by how many callers that has hit.
    pub fn by_trouble(&self) -> Reverse<u64> {
        Reverse(self.trouble.into_iter().chain(self.failing).map(|[count, _]| count).sum())
    }
}
