//! The top of the status page: whether all is well, and if not, what is worst.

use super::standings::{RECENT, Recent, Standing, Standings};
use super::{Overview, Status};
use crate::base::{Code, counted, duration::window_text};
use crate::model::Route;
use crate::report::traffic::words;
use crate::traffic::{Verdict, proto::RouteName};

const LISTED_TROUBLES: usize = 3;

pub struct Headline<'a> {
    pub class: &'static str,
    pub title: String,
    pub summary: String,
    /// A line about traffic, unless that is off.
    pub traffic: Option<String>,
    /// The worst of the routes that are timing out or failing.
    pub troubles: Vec<Trouble<'a>>,
}

pub struct Trouble<'a> {
    pub route: &'a Route,
    pub name: String,
    pub text: String,
}

pub fn compose<'a>(overview: &'a Overview, status: &Status, standings: Option<&Standings>) -> Headline<'a> {
    let all_routes = || overview.view.apis().flat_map(|api| &api.routes);
    let (mut alarms, mut troubles) = (Vec::new(), Vec::new());
    if let lacking @ 1.. = status.count(Code::NoKeys) {
        alarms.push(format!("{} no keys", counted(lacking, "issuer has", "issuers have")));
    }
    let mut look_for = |state: &str, verb: &'static str, recent: fn(&Standing) -> Option<Recent>| {
        let Some(standings) = standings.filter(|standings| standings.all().any(|it| recent(it).is_some())) else {
            return;
        };
        let found: Vec<_> =
            all_routes().filter_map(|route| Some((route, recent(standings.get(route)?)?, verb))).collect();
        if !found.is_empty() {
            alarms.push(format!("{} {state}", counted(found.len(), "route is", "routes are")));
        }
        troubles.extend(found);
    };
    look_for("timing out", "timed out", |standing| standing.timing_out);
    look_for("failing", "had an error", |standing| standing.failing);
    troubles.sort_by_key(|(_, recent, _)| std::cmp::Reverse(recent.affected));
    let (class, title) = match status {
        Status { refused: true, .. } => ("bad", "An edit was refused".into()),
        _ if !alarms.is_empty() => ("bad", alarms.join(", and ")),
        Status { converged: false, .. } => ("waiting", "Not applied everywhere yet".into()),
        _ if status.count(Code::KeysStale) > 0 => {
            ("waiting", "A key server is failing; its last good keys work".into())
        }
        _ if status.proxies.is_empty() => ("waiting", "The files are live, but no proxy is connected".into()),
        _ => ("good", "Everything has applied".into()),
    };
    let summary = format!(
        "{} · {}, {} clamped · {} of {} in sync",
        counted(status.apis.len(), "API", "APIs"),
        counted(all_routes().count(), "route", "routes"),
        all_routes().filter(|route| route.policy.is_clamped()).count(),
        status.synced_proxies(),
        counted(status.proxies.len(), "proxy", "proxies"),
    );
    let window = overview.traffic().map_or(RECENT, |(_, settings)| settings.window);
    let troubles = troubles.into_iter().take(LISTED_TROUBLES).map(|(route, Recent { affected, requests }, verb)| {
        let (count, share) = (words::number(affected), words::percent(affected, requests));
        let (requests, time) = (words::counted(requests, "request"), window_text(window.min(RECENT)));
        let text = format!("{count} of {requests} ({share}) {verb} in about the last {time}");
        Trouble { route, name: RouteName::from_id(&route.id).text(), text }
    });
    let traffic = standings.map(|standings| about_traffic(standings, &window_text(window)));
    Headline { class, title, summary, traffic, troubles: troubles.collect() }
}

fn about_traffic(standings: &Standings, window: &str) -> String {
    let requests = standings.all().map(|each| each.requests).sum();
    let timeouts = standings.all().map(|each| each.timed_out).sum();
    let having = |verdict| standings.all().filter(|each| each.judgement.verdict == verdict).count() as u64;
    let parts = [
        (having(Verdict::Raise), "limit", "to raise"),
        (having(Verdict::Lower), "limit", "to lower"),
        (standings.skipped.unmatched, "request", "with no route"),
        (standings.skipped.dropped, "report", "dropped"),
    ];
    let (total, timeouts) = (words::counted(requests, "request"), words::part(timeouts, requests));
    let mut text = format!("In the last {window}: {total}, {timeouts} timed out");
    for (count, noun, rest) in parts.into_iter().filter(|(count, ..)| *count > 0) {
        text += &format!(" · {} {rest}", words::counted(count, noun));
    }
    text
}
