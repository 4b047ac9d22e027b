//! Says what each reload changed, in the log and on the status page. It is what `diff` says of the same edit.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::SystemTime;

use crate::app::admin::metrics::Metrics;
use crate::base::diagnostic::{Diagnostic, Severity};
use crate::base::text::{FileKey, counted, printable};
use crate::catalog::Applied;
use crate::catalog::view::{State, View};
use crate::change::{ChangeSet, Fingerprint};
use crate::report::diff::{changes, groups};
use crate::report::status::Reload;

const KEPT_RELOADS: usize = 20;
/// The changes that the log lists one by one. It sums the rest up by their effect.
const LISTED_CHANGES: usize = 50;
const CAUSES_ON_THE_PAGE: usize = 10;
const CHANGES_IN_FIRST_LINE: usize = 3;

/// Whether config.toml had errors before it was saved, and whether it has now.
#[derive(Clone, Copy)]
pub struct ConfigEdit {
    pub was_stale: bool,
    pub is_stale: bool,
}

pub struct Journal {
    metrics: Arc<Metrics>,
    /// The newest first.
    reloads: VecDeque<Arc<Reload>>,
    /// The lines of the problems that belong to no API file, each of which is logged when it appears.
    standing: HashSet<String>,
}

fn log(diagnostic: &Diagnostic) {
    match diagnostic.severity {
        Severity::Error => tracing::error!("{diagnostic}"),
        Severity::Warning => tracing::warn!("{diagnostic}"),
        Severity::Info => tracing::info!("{diagnostic}"),
    }
}

/// Logs those whose lines are not `known`.
fn log_once<'a>(diagnostics: impl Iterator<Item = &'a Diagnostic>, mut known: HashSet<String>) {
    diagnostics.filter(|diagnostic| known.insert(diagnostic.to_string())).for_each(log);
}

impl Journal {
    pub fn start(view: &View, metrics: Arc<Metrics>) -> Journal {
        log_once(view.files.values().flat_map(|status| &status.diagnostics), HashSet::new());
        let count = |state| view.files.values().filter(|status| status.state == Some(state)).count();
        let [live, stale, rejected] = State::ALL.map(count);
        let routes = counted(view.apis().map(|api| api.routes.len()).sum(), "route", "routes");
        let apis = counted(live + stale, "API", "APIs");
        tracing::info!("loaded {apis} with {routes} ({stale} stale, {rejected} rejected)");
        Journal { metrics, reloads: VecDeque::new(), standing: HashSet::new() }
    }

    pub fn latest(&self) -> Vec<Arc<Reload>> {
        self.reloads.iter().cloned().collect()
    }

    pub fn standing_problems(&mut self, problems: &[Diagnostic], view: &View) {
        let mut lines = HashSet::new();
        for problem in problems.iter().cloned().chain(view.folder_diagnostics()) {
            let line = problem.to_string();
            if !self.standing.contains(&line) {
                log(&problem);
            }
            lines.insert(line);
        }
        self.standing = lines;
    }

    /// `changes` are those between the two views. `config` is `None` unless config.toml was saved.
    pub fn reload(
        &mut self,
        before: &View,
        after: &View,
        changes: &ChangeSet<'_>,
        applied: &Applied,
        config: Option<ConfigEdit>,
    ) {
        let views = [before, after];
        let [old, new] = views.map(|view| applied.files.iter().filter_map(|file| view.files.get(file)));
        let known = old.flat_map(|status| &status.diagnostics).map(ToString::to_string).collect();
        log_once(new.flat_map(|status| &status.diagnostics), known);
        let mut lines: Vec<String> = applied.files.iter().filter_map(|file| refusal(file, views, applied)).collect();
        if config.is_some_and(|edit| edit.is_stale) {
            let restricts = if changes.restricts() && !Arc::ptr_eq(&before.config, &after.config) {
                ", with the new restrictions"
            } else {
                ""
            };
            lines.insert(0, format!("config.toml has errors, so the last good one stays{restricts}"));
        }
        let is_refused = !lines.is_empty();
        self.metrics.count_reload(!is_refused);
        if config.is_some_and(|edit| edit.was_stale && !edit.is_stale) {
            lines.push("config.toml is live again".into());
        }
        lines.extend(applied.files.iter().filter_map(|file| recovery(file, views)));
        lines.extend(changes::describe_gateway(changes).iter().map(ToString::to_string));
        let routes = changes::describe_routes(changes, &before.config, &after.config);
        let (count, general) = (lines.len() + routes.len(), lines.len());
        let (listed, unlisted) = routes.split_at(routes.len().min(LISTED_CHANGES.saturating_sub(lines.len())));
        lines.extend(listed.iter().map(ToString::to_string));

        let subject = subject(views, applied, config.is_some());
        let (first, later) = lines.split_at(lines.len().min(CHANGES_IN_FIRST_LINE));
        let summary = first.iter().cloned().chain(more(count - first.len())).collect::<Vec<_>>().join("; ");
        tracing::info!(
            "reloaded {}: {}",
            printable(&subject),
            if count == 0 { "no change in effect" } else { &summary }
        );
        later.iter().chain(&changes::by_effect(unlisted)).for_each(|line| tracing::info!("also: {line}"));

        lines.truncate(general);
        lines.extend(groups::of(&routes));
        let more = more(lines.drain(CAUSES_ON_THE_PAGE.min(lines.len())..).count());
        lines.shrink_to_fit();
        let marked = routes.iter().take_while(|_| after.config.traffic.is_some());
        let routes = marked.map(|change| change.route.id.fingerprint()).collect();
        let reload = Reload { at: SystemTime::now(), subject, is_refused, more, changes: lines, routes };
        self.reloads.truncate(KEPT_RELOADS - 1);
        self.reloads.push_front(Arc::new(reload));
    }
}

/// Says so if this reload refused the file.
fn refusal(file: &FileKey, [before, after]: [&View; 2], applied: &Applied) -> Option<String> {
    let (old, new) = (before.files.get(file), after.files.get(file)?);
    let is_news = applied.saved.contains(file) || old.is_none_or(|old| old.state != new.state);
    let outcome = match new.state.filter(|_| is_news)? {
        State::Live => return None,
        State::Stale => "its last good version serves",
        State::Rejected => "it is not served",
    };
    Some(format!("{} has errors, so {outcome}", printable(&new.file)))
}

/// Says so if the file had errors until this reload.
fn recovery(file: &FileKey, [before, after]: [&View; 2]) -> Option<String> {
    let (old, new) = (before.files.get(file)?, after.files.get(file)?);
    match (old.state?, new.state?) {
        (State::Stale, State::Live) => Some(format!("{} is live again", printable(&new.file))),
        (State::Rejected, State::Live) => Some(format!("{} is live now", printable(&new.file))),
        _ => None,
    }
}

fn subject([before, after]: [&View; 2], applied: &Applied, has_read_config: bool) -> String {
    let name = |file: &FileKey| {
        after.files.get(file).or(before.files.get(file)).map_or(file, |status| &status.file).to_string()
    };
    let config = has_read_config.then(|| after.config.text.name.clone());
    let names: Vec<String> = config.into_iter().chain(applied.saved.iter().take(2).map(name)).take(2).collect();
    match applied.saved.len() + usize::from(has_read_config) - names.len() {
        0 => names.join(" and "),
        more => format!("{} and {}", names.join(", "), counted(more, "more file", "more files")),
    }
}

fn more(changes: usize) -> Option<String> {
    (changes > 0).then(|| format!("and {}", counted(changes, "more change", "more changes")))
}
