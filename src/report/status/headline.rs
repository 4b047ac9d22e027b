//! The top of the status page: whether all is well, and if not, what is worst.

use std::collections::{HashMap, HashSet};

use super::standings::Standings;
use super::troubles::Trouble;
use super::{Overview, Situation, Status};
use crate::base::{Code, counted, duration::window_text};
use crate::report::traffic::words;
use crate::traffic::{Verdict, backends::State};

const LISTED_TROUBLES: usize = 5;

pub struct Headline<'a> {
    pub class: &'static str,
    pub title: String,
    pub summary: String,
    /// A line about traffic, unless that is off.
    pub traffic: Option<String>,
    /// The worst of them, and how many more there are.
    pub troubles: &'a [Trouble],
    pub more_troubles: usize,
}

pub fn compose<'a>(
    overview: &Overview,
    status: &'a Status,
    situation: &Situation,
    standings: Option<&Standings>,
) -> Headline<'a> {
    let all_routes = || overview.view.apis().flat_map(|api| &api.routes);
    let (class, title) = title(status, situation);
    let summary = format!(
        "{} · {}, {} clamped · {} of {} in sync",
        counted(status.apis.len(), "API", "APIs"),
        counted(all_routes().count(), "route", "routes"),
        all_routes().filter(|route| route.policy.is_clamped()).count(),
        status.synced_proxies(),
        counted(status.proxies.len(), "proxy", "proxies"),
    );
    let traffic =
        standings.zip(overview.traffic()).map(|(all, (_, settings))| about_traffic(all, &window_text(settings.window)));
    let (troubles, more) = status.troubles.split_at(LISTED_TROUBLES.min(status.troubles.len()));
    Headline { class, title, summary, traffic, troubles, more_troubles: more.len() + status.more_troubles }
}

/// The headline's class and text.
fn title(status: &Status, situation: &Situation) -> (&'static str, String) {
    let mut alarms = Vec::new();
    let worst = status.troubles.first();
    if let Some(grave) = worst.filter(|trouble| trouble.is_grave) {
        alarms.push(grave.title.clone());
    }
    let grave = situation.troubles.iter().filter(|trouble| trouble.is_grave);
    let mut files: HashSet<&str> = grave.filter_map(|trouble| trouble.file.as_deref()).collect();
    files.remove(worst.and_then(|trouble| trouble.file.as_deref()).unwrap_or_default());
    if !files.is_empty() {
        let place = shared_address(situation, &files).map(|address| format!(", most of them on {address}"));
        let others = counted(files.len(), "other API is", "other APIs are");
        alarms.push(format!("{others} in trouble{}", place.unwrap_or_default()));
    }
    if let lacking @ 1.. = status.count(Code::NoKeys) {
        alarms.push(format!("{} no keys", counted(lacking, "issuer has", "issuers have")));
    }
    if status.refused {
        alarms.push("An edit was refused".into());
    }
    match worst {
        _ if !alarms.is_empty() => ("bad", alarms.join(" · ")),
        _ if !status.converged => ("waiting", "Not applied everywhere yet".into()),
        Some(trouble) => ("waiting", trouble.title.clone()),
        None if status.count(Code::KeysStale) > 0 => {
            ("waiting", "A key server is failing; its last good keys work".into())
        }
        None if status.proxies.is_empty() => ("waiting", "The files are live, but no proxy is connected".into()),
        None => ("good", "Everything has applied".into()),
    }
}

/// The address that is sick for most of the APIs in `files`, if they are several.
fn shared_address<'a>(situation: &'a Situation, files: &HashSet<&str>) -> Option<&'a str> {
    let mut users: HashMap<&str, HashSet<&str>> = HashMap::new();
    for pool in situation.pools.iter().filter(|pool| files.contains(&*pool.pool.file)) {
        for sick in pool.addresses.iter().filter(|it| it.state != State::Healthy && it.member.has_address()) {
            users.entry(&sick.member.address).or_default().insert(&pool.pool.file);
        }
    }
    let (count, address) = users.into_iter().map(|(address, files)| (files.len(), address)).max()?;
    (count > 1 && 2 * count > files.len()).then_some(address)
}

fn about_traffic(standings: &Standings, window: &str) -> String {
    let requests = standings.all().map(|each| each.requests).sum();
    let failed = standings.all().map(|each| each.failed()).sum();
    let having = |verdict| standings.all().filter(|each| each.judgement.verdict == verdict).count() as u64;
    let parts = [
        (having(Verdict::Raise), "limit", "to raise"),
        (having(Verdict::Lower), "limit", "to lower"),
        (standings.skipped.unmatched, "request", "with no route"),
        (standings.skipped.dropped, "report", "dropped"),
    ];
    let (total, failed) = (words::counted(requests, "request"), words::part(failed, requests));
    let mut text = format!("In the last {window}: {total}, {failed} failed");
    for (count, noun, rest) in parts.into_iter().filter(|(count, ..)| *count > 0) {
        text += &format!(" · {} {rest}", words::counted(count, noun));
    }
    text
}
