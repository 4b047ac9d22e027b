//! A file's status: all that there is to say about it, and whether it is live, stale or rejected.

use std::sync::Arc;

use super::view::{FileStatus, State};
use super::{Catalog, Unit};
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::text::FileKey;

impl Catalog {
    pub(super) fn update_status(&mut self, file: &FileKey) {
        let Some(Unit { reading, diagnostics }) = self.units.get(file) else { return };
        let report = Report::default();
        self.deployments.values().for_each(|deployment| deployment.report_conflict(file, &report));
        let mut diagnostics = [&reading.diagnostics[..], diagnostics, &report.finish()].concat();
        // A file with no operations still has routes if it has `extraOperations`.
        if self.versions(file).any(|version| Arc::ptr_eq(&version.reading, reading) && !version.api.routes.is_empty()) {
            diagnostics.retain(|each| each.code != Code::NoOperations);
        }
        diagnostics.sort_by(|a, b| a.span.order(&b.span).then(a.severity.cmp(&b.severity)));
        // A warning that the catalog has made an error of is shown only as the error.
        diagnostics.dedup_by(|lesser, error| {
            error.is_error()
                && !lesser.is_error()
                && lesser.code == error.code
                && lesser.span.order(&error.span).is_eq()
        });
        let state = match (diagnostics.iter().any(Diagnostic::is_error), self.versions(file).next()) {
            (false, None) => None,
            (false, Some(_)) => Some(State::Live),
            (true, Some(_)) => Some(State::Stale),
            (true, None) => Some(State::Rejected),
        };
        self.statuses
            .insert(file.clone(), Arc::new(FileStatus { file: reading.shown_file.clone(), state, diagnostics }));
    }
}
