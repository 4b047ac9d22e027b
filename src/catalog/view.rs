//! The catalog at one moment. Copies share their structure.

use std::collections::BTreeMap;
use std::sync::Arc;

use imbl::OrdMap;
use serde::Serialize;

use super::files::fragments::Strays;
use super::files::parsed::ParsedFile;
use super::stored;
use super::unclaimed::UnclaimedTables;
use super::version::Version;
use crate::base::{Code, Diagnostic, FileKey, Severity};
use crate::change::Gateway;
use crate::input::config::Config;
use crate::input::source::{Content, store::proto};
use crate::model::{Api, Route, routes_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Live,
    /// The file has errors, and its last good version serves.
    Stale,
    /// Nothing of it serves.
    Rejected,
}

impl State {
    pub const ALL: [State; 3] = [State::Live, State::Stale, State::Rejected];

    pub fn name(self) -> &'static str {
        match self {
            State::Live => "live",
            State::Stale => "stale",
            State::Rejected => "rejected",
        }
    }
}

pub struct FileStatus {
    /// As the user would name it.
    pub file: Arc<str>,
    /// `None` for a file that is no API.
    pub state: Option<State>,
    pub diagnostics: Vec<Diagnostic>,
}

impl FileStatus {
    /// `found` is what building the file has found, and `serving` is what serves for it, in any environment.
    pub(super) fn new(parsed: &Arc<ParsedFile>, found: Vec<Diagnostic>, serving: &[&Version]) -> FileStatus {
        let mut diagnostics = [parsed.diagnostics.clone(), found].concat();
        // A file with no operations still has routes if it has `extraOperations`.
        if serving.iter().any(|version| Arc::ptr_eq(&version.parsed, parsed) && !version.api.routes.is_empty()) {
            diagnostics.retain(|each| each.code != Code::NoOperations);
        }
        diagnostics.sort_by(|a, b| a.span.order(&b.span).then(a.severity.cmp(&b.severity)));
        // A warning that the catalog has made an error of is shown only as the error.
        diagnostics.dedup_by(|lesser, error| {
            let is_same = lesser.code == error.code && lesser.span.order(&error.span).is_eq();
            is_same && error.is_error() && !lesser.is_error()
        });
        let state = match (diagnostics.iter().any(Diagnostic::is_error), serving) {
            (false, []) => None,
            (false, _) => Some(State::Live),
            (true, []) => Some(State::Rejected),
            (true, _) => Some(State::Stale),
        };
        FileStatus { file: parsed.shown_file.clone(), state, diagnostics }
    }
}

/// Whether `diagnostic` says that a file has lost its API or its operations, which is what a failed copy leaves.
pub fn is_of_failed_copy(diagnostic: &Diagnostic) -> bool {
    matches!(diagnostic.code, Code::NotAnApi | Code::NoOperations) && diagnostic.severity != Severity::Info
}

#[derive(Clone)]
pub struct View {
    pub config: Arc<Config>,
    pub(super) serving: BTreeMap<Arc<str>, OrdMap<FileKey, Version>>,
    pub files: OrdMap<FileKey, Arc<FileStatus>>,
    pub(super) strays: Strays,
    pub(super) unclaimed: UnclaimedTables,
    pub(super) refused_config: Option<(Content, Vec<Arc<Api>>)>,
}

impl View {
    pub fn api(&self, environment: &str, file: &str) -> Option<&Arc<Api>> {
        Some(&self.serving.get(environment)?.get(file)?.api)
    }

    /// This view, with each of `apis` in the place of its file's.
    pub fn with_apis<'a>(&self, apis: impl Iterator<Item = &'a Arc<Api>>) -> View {
        let mut view = self.clone();
        for api in apis {
            let serving = view.serving.get_mut(&api.inputs.environment.name);
            if let Some(version) = serving.and_then(|serving| serving.get_mut(&api.inputs.file)) {
                version.api = api.clone();
            }
        }
        view
    }

    /// In order of file.
    pub fn apis_in(&self, environment: &str) -> impl Iterator<Item = &Arc<Api>> + use<'_> {
        self.serving.get(environment).into_iter().flat_map(OrdMap::values).map(|version| &version.api)
    }

    /// In order of environment, then of file.
    pub fn apis(&self) -> impl Iterator<Item = &Arc<Api>> {
        self.serving.values().flat_map(OrdMap::values).map(|version| &version.api)
    }

    pub fn routes(&self) -> impl Iterator<Item = (&Api, &Route)> {
        routes_of(self.apis().map(|api| &**api))
    }

    /// The file's API in each environment that it serves in.
    pub fn apis_of<'a>(&'a self, file: &'a str) -> impl Iterator<Item = &'a Arc<Api>> {
        self.versions(file).map(|version| &version.api)
    }

    pub(super) fn versions<'a>(&'a self, file: &'a str) -> impl Iterator<Item = &'a Version> {
        self.serving.values().filter_map(move |apis| apis.get(file))
    }

    /// For a comparison.
    pub fn gateway(&self) -> Gateway<'_> {
        Gateway { config: &self.config, apis: self.apis().map(|api| &**api).collect() }
    }

    /// Whether config.toml or some API is a stored copy that has errors by this release's rules.
    pub fn has_outdated_copy(&self) -> bool {
        self.config.has_errors() || self.serving.values().flat_map(OrdMap::values).any(Version::has_errors)
    }

    /// Whether the stored form of `file` is as it was in `before`, whose gateway settings are the same.
    pub fn is_stored_alike(&self, before: &View, file: &str) -> bool {
        let plain_text = |view: &View, version: &Version| {
            (version.restricted_by.is_none() && version.api.inputs.agrees_with(&view.config))
                .then(|| (Arc::as_ptr(&version.parsed), version.api.inputs.environment.name.clone()))
        };
        let [old, new] = [before, self]
            .map(|view| view.versions(file).map(|version| plain_text(view, version)).collect::<Option<Vec<_>>>());
        old.is_some() && old == new
    }

    /// Gives what to store for `file` as a function, so that the copying is done on the store's thread.
    pub fn stored_versions(&self, file: &str) -> impl FnOnce() -> Vec<proto::Version> + Send + use<> {
        let (versions, config): (Vec<Version>, _) = (self.versions(file).cloned().collect(), self.config.clone());
        move || stored::to_store(&versions, &config)
    }
}
