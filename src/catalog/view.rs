//! The catalog at one moment. Copies share their structure.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use serde::Serialize;

use super::files::fragments::Strays;
use super::version::Version;
use crate::base::diagnostic::Diagnostic;
use crate::base::near_miss::nearest;
use crate::base::text::FileKey;
use crate::input::config::Config;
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

#[derive(Clone)]
pub struct View {
    pub config: Arc<Config>,
    pub(super) serving: BTreeMap<Arc<str>, OrdMap<FileKey, Version>>,
    pub files: OrdMap<FileKey, Arc<FileStatus>>,
    pub(super) strays: Strays,
}

/// The file that the name of an `[apis."file"]` table most likely stands for. With no quotes, it loses its extension.
pub(super) fn nearest_file<'a>(name: &str, files: &[&'a str]) -> Option<&'a str> {
    let has_that_stem = |file: &&str| file.strip_prefix(name).is_some_and(|rest| rest.starts_with('.'));
    files.iter().copied().find(has_that_stem).or_else(|| nearest(name, files.iter().copied()))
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
        self.serving.values().filter_map(move |apis| Some(&apis.get(file)?.api))
    }

    /// For each environment of either view, the APIs that are not shared with `old`: those there, and those here.
    pub fn changed_apis<'a>(&'a self, old: &'a View) -> impl Iterator<Item = [Vec<&'a Api>; 2]> {
        let environments: BTreeSet<&Arc<str>> = old.serving.keys().chain(self.serving.keys()).collect();
        environments.into_iter().map(move |name| {
            let (Some(before), Some(after)) = (old.serving.get(name), self.serving.get(name)) else {
                return [old, self].map(|view| view.apis_in(name).map(|api| &**api).collect());
            };
            let pairs = before.diff(after).map(|item| match item {
                DiffItem::Add(_, new) => [None, Some(new)],
                DiffItem::Update { old: (_, old), new: (_, new) } => [Some(old), Some(new)],
                DiffItem::Remove(_, old) => [Some(old), None],
            });
            let pairs: Vec<[Option<&Version>; 2]> = pairs.collect();
            [0, 1].map(|side| pairs.iter().filter_map(|pair| Some(&*pair[side]?.api)).collect())
        })
    }
}
