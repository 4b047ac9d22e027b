//! How each route with traffic is doing, for the headline and the table of routes.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Overview;
use crate::model::Route;
use crate::report::traffic::reasons;
use crate::traffic::stats::verdict::{self, Limits};
use crate::traffic::summary::{Urgency, urgency};
use crate::traffic::{Goal, Judgement, Quantile, RouteKey, Skipped, live::Window, route::key_of, settings};

/// A route is timing out if it has lost more than the accepted share in this time.
pub const RECENT: Duration = Duration::from_mins(5);
/// A route is failing if at least this share of its requests, and more than one, had an error in that time.
const FAILING_SHARE: f64 = 0.1;
/// Standings are reused for this many times as long as they took to compute, so that an open page costs little.
const REUSE: u32 = 10;

pub struct Standing {
    pub requests: u64,
    pub timed_out: u64,
    pub p99: Option<Quantile>,
    pub judgement: Judgement,
    pub pattern: Option<&'static str>,
    pub urgency: Urgency,
    /// Its recent timeouts, if the route is timing out.
    pub timing_out: Option<Recent>,
    /// Its recent errors, if the route is failing.
    pub failing: Option<Recent>,
}

/// How many of a route's [`RECENT`] requests were affected.
#[derive(Clone, Copy)]
pub struct Recent {
    pub affected: u64,
    pub requests: u64,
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
        let mut cached = self.0.lock();
        let (start, latest_edit) = (Instant::now(), overview.reloads.first().map(|reload| reload.at));
        if let Some(cached) = cached.as_ref().filter(|it| it.until > start && it.latest_edit == latest_edit) {
            return Some(cached.standings.clone());
        }
        let window = live.window(settings.window);
        let routes = overview.exposed_routes().filter_map(|(api, route)| {
            let key = key_of(&route.id);
            Some((key, Standing::new(&window, key, settings::limits(api, route))?))
        });
        let standings = Arc::new(Standings { routes: routes.collect(), skipped: window.skipped() });
        *cached = Some(Cached { standings: standings.clone(), until: start + start.elapsed() * REUSE, latest_edit });
        Some(standings)
    }
}

impl Standings {
    pub fn get(&self, route: &Route) -> Option<&Standing> {
        if self.routes.is_empty() || route.is_hidden() { None } else { self.routes.get(&key_of(&route.id)) }
    }

    pub fn all(&self) -> impl Iterator<Item = &Standing> {
        self.routes.values()
    }
}

impl Standing {
    /// Returns `None` for a route with no traffic.
    fn new(window: &Window, key: RouteKey, limits: Limits) -> Option<Standing> {
        let tally = Some(window.tally(key)).filter(|tally| !tally.is_empty())?;
        let judgement = verdict::judge(&tally, limits, Goal::DEFAULT);
        let is_flawless = tally.timed_out() + tally.errors() == 0;
        let recent = if is_flawless { Default::default() } else { window.latest_tally(key, RECENT) };
        let (requests, timeouts, errors) = (recent.requests(), recent.timed_out(), recent.errors());
        let is_timing_out = timeouts as f64 > Goal::DEFAULT.cut * requests as f64;
        let is_failing = errors > 1 && errors as f64 >= FAILING_SHARE * requests as f64;
        Some(Standing {
            requests: tally.requests(),
            timed_out: tally.timed_out(),
            p99: tally.quantile(990),
            urgency: urgency(&tally, limits, &judgement),
            judgement,
            pattern: reasons::pattern(&tally),
            timing_out: is_timing_out.then_some(Recent { affected: timeouts, requests }),
            failing: is_failing.then_some(Recent { affected: errors, requests }),
        })
    }

    /// A sort key that puts first the routes that are timing out or failing, by how many requests that affected.
    pub fn by_trouble(&self) -> Reverse<u64> {
        Reverse(self.timing_out.into_iter().chain(self.failing).map(|recent| recent.affected).sum())
    }
}
