//! The top of the page: whether all is well, and if not, what is worst.

use super::standings::{LATELY, Standing, Standings};
use super::{Query, routes};
use crate::app::admin::Overview;
use crate::app::admin::status::Status;
use crate::base::duration::window_text;
use crate::base::text::counted;
use crate::report::traffic::words;
use crate::traffic::proto::RouteName;
use crate::traffic::stats::verdict::Verdict;

const LISTED_TROUBLES: usize = 3;

pub struct Headline {
    pub class: &'static str,
    pub title: String,
    pub summary: String,
    /// A line about traffic, unless that is off.
    pub traffic: Option<String>,
    /// The worst of the routes that are timing out or failing.
    pub troubles: Vec<Trouble>,
}

pub struct Trouble {
    pub link: String,
    pub route: String,
    pub text: String,
}

pub fn of(overview: &Overview, status: &Status, standings: Option<&Standings>, query: &Query) -> Headline {
    let all_routes = || overview.view.apis().flat_map(|api| &api.routes);
    let unwell = |counts: fn(&Standing) -> Option<[u64; 2]>, verb: &'static str| -> Vec<_> {
        let standings = standings.filter(|standings| standings.all().any(|standing| counts(standing).is_some()));
        all_routes().filter_map(|route| Some((route, counts(standings?.of(route)?)?, verb))).collect()
    };
    let (timing_out, failing) = (unwell(|it| it.trouble, "timed out"), unwell(|it| it.failing, "had an error"));
    let alarms =
        [(timing_out.len(), "timing out"), (failing.len(), "failing")].into_iter().filter(|(count, _)| *count > 0);
    let alarms: Vec<String> =
        alarms.map(|(count, state)| format!("{} {state}", counted(count, "route is", "routes are"))).collect();
    let mut troubles = [timing_out, failing].concat();
    troubles.sort_by_key(|(_, [count, _], _)| std::cmp::Reverse(*count));
    let (class, title) = match status {
        Status { refused: true, .. } => ("bad", "An edit was refused".into()),
        _ if !alarms.is_empty() => ("bad", alarms.join(", and ")),
        Status { converged: false, .. } => ("waiting", "Not applied everywhere yet".into()),
        _ if status.proxies.is_empty() => ("waiting", "The files are live, but no proxy is connected".into()),
        _ => ("good", "Everything has applied".into()),
    };
    let summary = format!(
        "{} · {}, {} clamped · {} of {} in sync",
        counted(status.apis.len(), "API", "APIs"),
        counted(all_routes().count(), "route", "routes"),
        all_routes().filter(|route| route.policy.is_clamped()).count(),
        status.proxies.iter().filter(|proxy| proxy.synced).count(),
        counted(status.proxies.len(), "proxy", "proxies"),
    );
    let troubles = troubles.into_iter().take(LISTED_TROUBLES).map(|(route, [count, requests], verb)| Trouble {
        link: routes::link(route, query),
        route: RouteName::of(&route.id).text(),
        text: format!(
            "{} of {} ({}) {verb} in about the last {}",
            words::number(count),
            words::counted(requests, "request"),
            words::percent(count, requests),
            window_text(overview.traffic().map_or(LATELY, |(_, settings)| settings.window.min(LATELY))),
        ),
    });
    let traffic = standings
        .zip(overview.traffic())
        .map(|(standings, (_, settings))| about_traffic(standings, &window_text(settings.window)));
    Headline { class, title, summary, traffic, troubles: troubles.collect() }
}

fn about_traffic(standings: &Standings, window: &str) -> String {
    let (requests, timeouts) =
        (standings.all().map(|each| each.requests).sum(), standings.all().map(|each| each.timed_out).sum());
    let having = |verdict| standings.all().filter(|each| each.judgement.verdict == verdict).count() as u64;
    let parts = [
        (having(Verdict::Raise), "limit", "to raise"),
        (having(Verdict::Lower), "limit", "to lower"),
        (standings.skipped.unmatched, "request", "with no route"),
        (standings.skipped.dropped, "report", "dropped"),
    ];
    let parts = parts
        .into_iter()
        .filter(|(count, ..)| *count > 0)
        .map(|(count, noun, rest)| format!(" · {} {rest}", words::counted(count, noun)));
    format!(
        "In the last {window}: {}, {} timed out{}",
        words::counted(requests, "request"),
        words::part(timeouts, requests),
        parts.collect::<String>()
    )
}
