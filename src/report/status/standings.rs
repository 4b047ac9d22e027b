//! How each route with traffic is doing, for the headline and the table of routes.

use enum_map::EnumMap;
use foldhash::HashMap;

use super::{Overview, Situation, situation::Evidence};
use crate::model::Route;
use crate::traffic::stats::verdict;
use crate::traffic::summary::{Urgency, urgency};
use crate::traffic::{Cause, Goal, Judgement, Quantile, RouteKey, Skipped, route::key_of, settings};

pub struct Standing {
    pub requests: u64,
    pub failures: EnumMap<Cause, u64>,
    pub p99: Option<Quantile>,
    pub judgement: Judgement,
    pub urgency: Urgency,
}

#[derive(Default)]
pub struct Standings {
    routes: HashMap<RouteKey, Standing>,
    pub skipped: Skipped,
}

impl Standings {
    /// It is empty while `[traffic]` is off.
    pub fn new(overview: &Overview, situation: &Situation) -> Standings {
        let Some((_, traffic)) = overview.traffic() else { return Standings::default() };
        let (evidence, mut routes) = (Evidence::new(overview, situation, traffic.window), HashMap::default());
        for (api, route) in overview.exposed_routes() {
            let key = key_of(&route.id);
            let (tally, incident) = evidence.about(api, route, key);
            if tally.is_empty() {
                continue;
            }
            let limits = settings::limits(api, route);
            let judgement = verdict::judge(&tally, &incident, limits, Goal::DEFAULT);
            let (p99, urgency) = (tally.quantile(990), urgency(&tally, &incident, limits, &judgement));
            routes.insert(
                key,
                Standing { requests: tally.requests(), failures: tally.by_cause(), p99, judgement, urgency },
            );
        }
        Standings { routes, skipped: evidence.window.skipped() }
    }

    pub fn get(&self, route: &Route) -> Option<&Standing> {
        if self.routes.is_empty() || route.is_hidden() { None } else { self.routes.get(&key_of(&route.id)) }
    }

    pub fn all(&self) -> impl Iterator<Item = &Standing> {
        self.routes.values()
    }
}

impl Standing {
    pub fn failed(&self) -> u64 {
        self.failures.values().sum()
    }
}
