//! Traffic on the page: a route's cells in the table, and its part of the route's own view.

use askama::Template;

use super::charts::{self, Chart};
use crate::input::config::Timer;
use crate::model::{Api, Route};
use crate::report::status::standings::Standing;
use crate::report::status::{Overview, Situation, situation::Evidence};
use crate::report::traffic::{failures, reasons, words};
use crate::traffic::proto::{RouteName, TimedOutRequest};
use crate::traffic::{Address, BackendCounts, Goal, Observed, route::key_of};

const LATEST_TIMEOUTS: usize = 5;
const BACKENDS: usize = 8;

pub struct Cells<'a> {
    pub standing: &'a Standing,
    pub requests: String,
    pub p99: String,
    /// The p99 as a percentage of the route timeout, at most 100.
    pub used: Option<u32>,
    pub failed: String,
    pub causes: String,
    pub blame: Option<&'static str>,
    pub suggested: Option<String>,
}

impl<'a> Cells<'a> {
    pub fn new(standing: &'a Standing, route: &Route) -> Cells<'a> {
        let limit = route.policy.timeout(Timer::Route);
        let used =
            standing.p99.zip(limit.duration()).map(|(p99, limit)| p99.at_least().div_duration_f64(limit).min(1.0));
        Cells {
            standing,
            requests: words::number(standing.requests),
            p99: words::quantile(standing.p99),
            used: used.map(|used| (used * 100.0).ceil() as u32),
            failed: words::part(standing.failed(), standing.requests),
            causes: failures::brief(standing.failures),
            blame: standing.judgement.blame.map(reasons::blame_name),
            suggested: standing.judgement.suggested().filter(|new| *new != limit).map(|new| new.to_string()),
        }
    }
}

#[derive(Template)]
#[template(path = "traffic.html", config = "src/app/admin/page/askama.toml")]
pub struct Detail {
    verdict: &'static str,
    is_failing: bool,
    failures: String,
    rejections: Option<String>,
    reasons: Vec<String>,
    line_to_change: Option<String>,
    figures: Vec<(&'static str, String)>,
    excluded: Option<String>,
    histogram: Option<Chart>,
    timeline: Option<Chart>,
    backends: Vec<[String; 5]>,
    timeouts: Vec<TimedOutRequest>,
}

impl askama::filters::HtmlSafe for Detail {}

/// `None` while `[traffic]` is off, and for a hidden route.
pub fn detail(overview: &Overview, situation: &Situation, api: &Api, route: &Route) -> Option<Detail> {
    if route.is_hidden() {
        return None;
    }
    let ((live, settings), key) = (overview.traffic()?, key_of(&route.id));
    let evidence = Evidence::new(overview, situation, settings.window);
    let (tally, incident) = evidence.about(api, route, key);
    let observed = Observed::new(api, route, tally, incident);
    let (tally, judgement) = (&observed.tally, observed.judge(Goal::DEFAULT));
    let edits = overview.reloads.iter().filter(|reload| reload.has_changed(&route.id));
    let edits: Vec<_> = edits.map(|reload| (reload.moment(), &*reload.subject)).collect();
    let backend = |(address, counts): &(Address, BackendCounts)| {
        let [timeouts, errors, left] =
            [counts.timeouts, counts.errors, counts.left].map(|count| words::part(count, counts.requests));
        [address.to_string(), words::number(counts.requests), timeouts, errors, left]
    };
    let is_of_route = |timeout: &TimedOutRequest| {
        let is_like =
            |name: &&RouteName| name.method == observed.name.method && name.environment == observed.name.environment;
        timeout.route.as_ref().filter(is_like).is_some_and(|name| name.key() == key)
    };
    let names = words::FIGURES.map(|name| if name == "slowest" { "slowest answer" } else { name });
    Some(Detail {
        verdict: judgement.verdict.name(),
        is_failing: judgement.failing.is_some(),
        failures: failures::listed(tally),
        rejections: failures::rejections(tally.rejections),
        reasons: reasons::sentences(&observed, &judgement, Goal::DEFAULT),
        line_to_change: reasons::line_to_change(&observed, &judgement),
        figures: names.into_iter().zip(words::figures(tally)).collect(),
        excluded: words::excluded(|kind| tally.excluded[kind]),
        histogram: charts::histogram(tally, route.policy.timeout(Timer::Route), judgement.proposal),
        timeline: charts::timeouts(tally, &edits, evidence.window.now),
        backends: tally.backends.worst_first().into_iter().take(BACKENDS).map(backend).collect(),
        timeouts: live.latest_timeouts(is_of_route, LATEST_TIMEOUTS),
    })
}
