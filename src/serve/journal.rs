//! Says what each reload changed, in one log line and on the status page.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::sync::Arc;
use std::time::SystemTime;

use crate::admin::Reload;
use crate::admin::metrics::Metrics;
use crate::base::diagnostic::{Diagnostic, Severity};
use crate::base::text::{FileKey, counted, printable};
use crate::catalog::Applied;
use crate::catalog::view::{State, View};
use crate::model::changes;
use crate::xds::Publication;

const KEPT_RELOADS: usize = 20;
const KEPT_CHANGES: usize = 50;
const CHANGES_IN_A_LINE: usize = 3;
/// Comparing every route after an edit of config.toml would hold the next edit up.
const COMPARED_APIS: usize = 50;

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
        for problem in problems.iter().cloned().chain(view.unused_settings()) {
            let line = problem.to_string();
            if !self.standing.contains(&line) {
                log(&problem);
            }
            lines.insert(line);
        }
        self.standing = lines;
    }

    /// `views` and `publications` are those from before and after.
    pub fn reload(
        &mut self,
        views: [&View; 2],
        publications: [&Publication; 2],
        applied: &Applied,
        has_read_config: bool,
    ) {
        if applied.files.is_empty() && !has_read_config {
            return;
        }
        let [before, after] = views;
        let has_new_config = !Arc::ptr_eq(&before.config, &after.config);
        let [old, new] = views.map(|view| applied.files.iter().filter_map(|file| view.files.get(file)));
        let known = old.flat_map(|status| &status.diagnostics).map(ToString::to_string).collect();
        log_once(new.flat_map(|status| &status.diagnostics), known);
        let mut refusals: Vec<String> = applied.files.iter().filter_map(|file| refusal(file, views, applied)).collect();
        if has_read_config && !has_new_config {
            refusals.insert(0, "config.toml has errors, so the last good one stays".into());
        }
        self.metrics.count_reload(refusals.is_empty());
        let mut reload = Reload {
            at: SystemTime::now(),
            subject: subject(views, applied, has_read_config),
            is_refused: !refusals.is_empty(),
            changes: refusals,
            more: None,
        };
        if has_new_config {
            reload.changes.extend(changes::of_gateway(&before.config, &after.config).iter().map(ToString::to_string));
        }
        let uncompared = add_route_changes(&mut reload.changes, publications, applied);
        let line = reload.changes.iter().take(CHANGES_IN_A_LINE).cloned().collect::<Vec<_>>().join("; ");
        let line = match rest(reload.changes.len().saturating_sub(CHANGES_IN_A_LINE), uncompared) {
            Some(more) => format!("{line}; {more}"),
            None if line.is_empty() => "no change in effect".into(),
            None => line,
        };
        tracing::info!("reloaded {}: {line}", printable(&reload.subject));
        reload.more = rest(reload.changes.len().saturating_sub(KEPT_CHANGES), uncompared);
        reload.changes.truncate(KEPT_CHANGES);
        reload.changes.shrink_to_fit();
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

/// Gives the number of changed APIs that were not compared.
fn add_route_changes(lines: &mut Vec<String>, publications: [&Publication; 2], applied: &Applied) -> usize {
    let mut uncompared = BTreeSet::new();
    for (environment, updates) in &applied.updates {
        let [old, new] =
            publications.map(|publication| publication.targets.get(environment).map(|target| target.snapshot.apis()));
        let mut changed =
            updates.iter().filter(|(file, ..)| old.and_then(|old| old.get(file)) != new.and_then(|new| new.get(file)));
        let compared: Vec<_> = changed.by_ref().take(COMPARED_APIS).collect();
        let old: Vec<_> = compared.iter().filter_map(|(_, old, _)| old.as_deref()).collect();
        let new: Vec<_> = compared.iter().filter_map(|(.., new)| new.as_deref()).collect();
        lines.extend(changes::between(&old, &new).iter().map(ToString::to_string));
        uncompared.extend(changed.map(|(file, ..)| file));
    }
    uncompared.len()
}

fn rest(changes: usize, apis: usize) -> Option<String> {
    let parts = [
        (changes > 0).then(|| counted(changes, "more change", "more changes")),
        (apis > 0).then(|| format!("changes in {}", counted(apis, "more API", "more APIs"))),
    ];
    let parts: Vec<String> = parts.into_iter().flatten().collect();
    (!parts.is_empty()).then(|| format!("and {}", parts.join(", and ")))
}
