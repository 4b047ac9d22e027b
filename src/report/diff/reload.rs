//! What the log and the status page say about an edit that `serve` has applied. It is what `diff` says of that edit.

use std::sync::Arc;
use std::time::SystemTime;

use super::{changes, groups};
use crate::base::{FileKey, counted, printable};
use crate::catalog::{Applied, State, View};
use crate::change::{ChangeSet, Fingerprint};
use crate::report::status::Reload;

/// The most changes that the log lists one by one. It sums up the rest by their effect.
const LISTED_CHANGES: usize = 50;
const CAUSES_ON_THE_PAGE: usize = 10;
const CHANGES_IN_FIRST_LINE: usize = 3;

/// Whether config.toml had errors before it was saved, and whether it has errors afterwards.
#[derive(Clone, Copy)]
pub struct ConfigEdit {
    pub was_stale: bool,
    pub is_stale: bool,
}

/// The log's line for a start.
pub fn loaded(view: &View) -> String {
    let count = |state| view.files.values().filter(|status| status.state == Some(state)).count();
    let [live, stale, rejected] = State::ALL.map(count);
    let routes = counted(view.apis().map(|api| api.routes.len()).sum(), "route", "routes");
    format!("loaded {} with {routes} ({stale} stale, {rejected} rejected)", counted(live + stale, "API", "APIs"))
}

/// Returns the lines for the log, and the entry for the page. `config` is `None` unless config.toml was saved.
pub fn describe(
    before: &View,
    after: &View,
    changes: &ChangeSet<'_>,
    applied: &Applied,
    config: Option<ConfigEdit>,
) -> (Vec<String>, Reload) {
    let mut lines = Vec::new();
    if config.is_some_and(|edit| edit.is_stale) {
        let restricts = changes.restricts() && !Arc::ptr_eq(&before.config, &after.config);
        let remark = if restricts { ", with the new restrictions" } else { "" };
        lines.push(format!("config.toml has errors, so the last good one stays{remark}"));
    }
    lines.extend(applied.files.iter().filter_map(|file| refusal(file, before, after, applied)));
    let is_refused = !lines.is_empty();
    if config.is_some_and(|edit| edit.was_stale && !edit.is_stale) {
        lines.push("config.toml is live again".into());
    }
    lines.extend(applied.files.iter().filter_map(|file| recovery(file, before, after)));
    lines.extend(changes::describe_gateway(changes).iter().map(ToString::to_string));

    let routes = changes::describe_routes(changes, &before.config, &after.config);
    let subject = saved_files(before, after, applied, config.is_some());
    let log = log_lines(&subject, lines.clone(), &routes);
    lines.extend(groups::by_cause(&routes));
    let more = more_changes(lines.len().saturating_sub(CAUSES_ON_THE_PAGE));
    lines.truncate(CAUSES_ON_THE_PAGE);
    lines.shrink_to_fit();
    let routes = match after.config.traffic {
        Some(_) => routes.iter().map(|change| change.route.id.fingerprint()).collect(),
        None => Vec::new(),
    };
    (log, Reload { at: SystemTime::now(), subject, is_refused, more, changes: lines, routes })
}

/// `lines` has the changes other than those of `routes`.
fn log_lines(subject: &str, mut lines: Vec<String>, routes: &[changes::RouteChange<'_>]) -> Vec<String> {
    let (listed, unlisted) = routes.split_at(routes.len().min(LISTED_CHANGES.saturating_sub(lines.len())));
    lines.extend(listed.iter().map(ToString::to_string));
    let later = lines.split_off(lines.len().min(CHANGES_IN_FIRST_LINE));
    lines.extend(more_changes(later.len() + unlisted.len()));
    let summary = if lines.is_empty() { "no change in effect".into() } else { lines.join("; ") };
    let mut log = vec![format!("reloaded {}: {summary}", printable(subject))];
    log.extend(later.iter().chain(&groups::by_effect(unlisted)).map(|line| format!("also: {line}")));
    log
}

/// The line for a file that this reload refused.
fn refusal(file: &FileKey, before: &View, after: &View, applied: &Applied) -> Option<String> {
    let (old, new) = (before.files.get(file), after.files.get(file)?);
    let is_news = applied.saved.contains(file) || old.is_none_or(|old| old.state != new.state);
    let outcome = match new.state? {
        State::Stale if is_news => "its last good version serves",
        State::Rejected if is_news => "it is not served",
        _ => return None,
    };
    Some(format!("{} has errors, so {outcome}", printable(&new.file)))
}

/// The line for a file that had errors until this reload.
fn recovery(file: &FileKey, before: &View, after: &View) -> Option<String> {
    let (old, new) = (before.files.get(file)?, after.files.get(file)?);
    match (old.state?, new.state?) {
        (State::Stale, State::Live) => Some(format!("{} is live again", printable(&new.file))),
        (State::Rejected, State::Live) => Some(format!("{} is live now", printable(&new.file))),
        _ => None,
    }
}

/// Names two of the files that were saved, and counts the rest.
fn saved_files(before: &View, after: &View, applied: &Applied, has_config: bool) -> String {
    let shown = |file| &**after.files.get(file).or(before.files.get(file)).map_or(file, |status| &status.file);
    let config = has_config.then_some(&*after.config.text.name);
    let names: Vec<&str> = config.into_iter().chain(applied.saved.iter().map(shown)).take(2).collect();
    match applied.saved.len() + usize::from(has_config) - names.len() {
        0 => names.join(" and "),
        more => format!("{} and {}", names.join(", "), counted(more, "more file", "more files")),
    }
}

fn more_changes(count: usize) -> Option<String> {
    (count > 0).then(|| format!("and {}", counted(count, "more change", "more changes")))
}
