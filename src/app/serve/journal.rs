//! Logs each reload and each new diagnostic, and keeps the latest reloads for the status page.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use crate::app::admin::metrics::Metrics;
use crate::base::{Diagnostic, Severity};
use crate::catalog::{Applied, View};
use crate::change::ChangeSet;
use crate::report::diff::reload::{self, ConfigEdit};
use crate::report::status::Reload;

const KEPT_RELOADS: usize = 20;

pub struct Journal {
    metrics: Arc<Metrics>,
    /// The newest first.
    reloads: VecDeque<Arc<Reload>>,
    /// The current problems that belong to no API file, as they were logged.
    standing: HashSet<String>,
}

fn log(diagnostic: &Diagnostic) {
    match diagnostic.severity {
        Severity::Error => tracing::error!("{diagnostic}"),
        Severity::Warning => tracing::warn!("{diagnostic}"),
        Severity::Info => tracing::info!("{diagnostic}"),
    }
}

/// Logs each diagnostic once, unless its line is in `known`.
fn log_once<'a>(diagnostics: impl Iterator<Item = &'a Diagnostic>, mut known: HashSet<String>) {
    diagnostics.filter(|diagnostic| known.insert(diagnostic.to_string())).for_each(log);
}

impl Journal {
    pub fn start(view: &View, metrics: Arc<Metrics>) -> Journal {
        log_once(view.files.values().flat_map(|status| &status.diagnostics), HashSet::new());
        tracing::info!("{}", reload::loaded(view));
        Journal { metrics, reloads: VecDeque::new(), standing: HashSet::new() }
    }

    pub fn latest(&self) -> Vec<Arc<Reload>> {
        self.reloads.iter().cloned().collect()
    }

    /// Logs the problems outside of API files that have appeared since the last call.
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
        let [old, new] = [before, after].map(|view| applied.files.iter().filter_map(|file| view.files.get(file)));
        let known = old.flat_map(|status| &status.diagnostics).map(ToString::to_string).collect();
        log_once(new.flat_map(|status| &status.diagnostics), known);
        let (lines, reload) = reload::describe(before, after, changes, applied, config);
        self.metrics.count_reload(!reload.is_refused);
        for line in lines {
            tracing::info!("{line}");
        }
        self.reloads.truncate(KEPT_RELOADS - 1);
        self.reloads.push_front(Arc::new(reload));
    }
}
