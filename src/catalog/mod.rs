//! From changed files to the APIs that serve. `serve` and the offline commands share this. It does no I/O, and an edit
//! of an API file costs only the files that it touches.
//!
//! A *version* is one text of a file, built under one config.toml in one environment. An edit goes through three steps:
//!
//! 1. [`files`] parses what has changed.
//! 2. [`candidates`] lists the versions that could serve for each of those files: the newest, then the last good ones.
//! 3. Each environment's [`deployment`] picks the first candidate that shares no route with another file.
//!
//! A file is then *live* if its newest version serves, *stale* if an older one does, and *rejected* if none does. A
//! [`View`] is the result at one moment. [`config_file`] decides whether an edit of config.toml gets this far.

mod candidates;
mod checks;
pub mod config_file;
mod dangling;
mod deployment;
mod files;
pub mod grace;
mod namesakes;
mod renames;
pub mod retired;
mod stored;
mod unclaimed;
mod version;
pub mod view;

pub use config_file::{Locations, read_config};
pub use deployment::Update;
pub use files::ahead::ParsedAhead;
pub use grace::Grace;
pub use retired::Retired;
pub use version::Version;
pub use view::{State, View};

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use imbl::OrdMap;

use crate::base::{Diagnostic, FileKey, Report};
use crate::input::config::{Config, Environment, ProcessEnv};
use crate::input::openapi::Targets;
use crate::input::source::{Change, Content, store::proto};
use crate::model;
use candidates::Candidates;
use checks::RefusedTargets;
use deployment::Deployment;
use files::Files;
use files::ahead::{self, Unparsed};
use namesakes::Namesakes;
use renames::{Departed, Renames};
use unclaimed::UnclaimedTables;
use view::FileStatus;

pub struct Catalog {
    config: Arc<Config>,
    /// For `--env`: the others are not built, so their errors do not count.
    pub only_environment: Option<String>,
    /// The config.toml on disk, if nothing of it is in force, with the APIs that have routes in their grace period.
    pub refused_config: Option<(Content, Vec<Arc<model::Api>>)>,
    files: Files,
    history: History,
    unclaimed: UnclaimedTables,
    namesakes: Namesakes,
    /// By environment.
    deployments: BTreeMap<Arc<str>, Deployment>,
    /// Each file that is on disk, or has a stored copy and is not known to be gone.
    statuses: OrdMap<FileKey, Arc<FileStatus>>,
}

/// What earlier edits have shown, and the files alone do not.
#[derive(Default)]
struct History {
    departed: Departed,
    refused_targets: RefusedTargets,
    /// What the latest build of each file found, in all environments.
    diagnostics: HashMap<FileKey, Vec<Diagnostic>>,
}

#[derive(Default)]
pub struct Applied {
    /// By environment.
    pub updates: BTreeMap<Arc<str>, Vec<Update>>,
    /// The files whose status was worked out again.
    pub files: BTreeSet<FileKey>,
    /// Those of them that were written or deleted.
    pub saved: BTreeSet<FileKey>,
    /// The live APIs for which an edit of config.toml has changed nothing but line numbers.
    pub only_moved: BTreeSet<FileKey>,
}

impl Catalog {
    pub fn new(config: Arc<Config>) -> Catalog {
        Catalog {
            deployments: config.environments.iter().map(|each| (each.name.clone(), Deployment::default())).collect(),
            config,
            only_environment: None,
            refused_config: None,
            files: Files::default(),
            history: History::default(),
            unclaimed: UnclaimedTables::default(),
            namesakes: Namesakes::default(),
            statuses: OrdMap::new(),
        }
    }

    pub fn view(&self) -> View {
        let serving = self.deployments.iter().map(|(name, deployment)| (name.clone(), deployment.serving.clone()));
        View {
            config: self.config.clone(),
            serving: serving.collect(),
            files: self.statuses.clone(),
            strays: self.files.fragments.strays.clone(),
            unclaimed: self.unclaimed.clone(),
            refused_config: self.refused_config.clone(),
        }
    }

    /// Serves the stored copies of the files in `folder`, until the files themselves are applied. One that is `missing`
    /// yields its routes, as it did if it was renamed just before a crash.
    pub fn restore(&mut self, apis: Vec<proto::Api>, missing: &HashSet<FileKey>, folder: &Path, env: &ProcessEnv) {
        let mut opener = stored::Opener::new(&self.config, folder, env);
        let versions: Vec<Version> = apis.iter().flat_map(|api| opener.open(api)).collect();
        drop(opener);
        for file in apis.iter().map(|api| FileKey::from(&*api.file)) {
            self.namesakes.set(&file, true);
            let shown = folder.join(&*file).to_string_lossy().into();
            self.statuses
                .insert(file, Arc::new(FileStatus { file: shown, state: Some(State::Stale), diagnostics: Vec::new() }));
        }
        self.find_unclaimed_tables();
        let view = self.view();
        for (environment, deployment) in self.config.environments.iter().zip(self.deployments.values_mut()) {
            let (mut gone, mut present) = (BTreeMap::new(), BTreeMap::new());
            for stored in versions.iter().filter(|version| version.api.inputs.environment.name == environment.name) {
                let file = &stored.api.inputs.file;
                let candidates =
                    Candidates::new(&view, environment, file, Some(stored), &self.unclaimed).of_stored(stored);
                if missing.contains(file) { &mut gone } else { &mut present }
                    .insert(file.clone(), self.namesakes.mark(candidates));
            }
            deployment.admit(gone, &HashSet::new());
            deployment.admit(present, missing);
        }
    }

    /// Takes a new config.toml, which `config_file` has let through, and changes in the API folder.
    pub fn apply(&mut self, config: Option<Arc<Config>>, changes: Vec<(FileKey, Change)>) -> Applied {
        let applied = self.apply_parsed(config, changes, &ParsedAhead::default());
        self.renew_positions(&applied);
        applied
    }

    /// Builds the files that are [`Applied::only_moved`].
    pub fn renew_positions(&mut self, applied: &Applied) -> Applied {
        self.rebuild(applied.only_moved.clone(), &Renames::new(), &self.view())
    }

    /// The part of [`Catalog::apply`] that proxies wait for. Some of the files may have been parsed already.
    pub fn apply_parsed(
        &mut self,
        config: Option<Arc<Config>>,
        changes: Vec<(FileKey, Change)>,
        ahead: &ParsedAhead,
    ) -> Applied {
        let before = self.view();
        let renames = renames::find(&changes, &self.files, &before);
        let mut saved = BTreeSet::new();
        let mut has_other_names = config.is_some() || before.files.is_empty() || !self.files.leaving.is_empty();
        for (file, change) in &changes {
            self.history.departed.note(file, change, &before);
            has_other_names |= !matches!(change, Change::Written(_)) || before.versions(file).next().is_none();
            if matches!(change, Change::Gone) {
                self.statuses.remove(file);
            }
            if !matches!(change, Change::Leaving) {
                self.history.refused_targets.forget(file);
                saved.insert(file.clone());
            }
        }
        let mut outdated = self.parse(changes, &renames, ahead, &before);
        let mut only_moved = BTreeSet::new();
        if let Some(config) = config {
            let is_whole = config.restricted_by.is_none() && self.config.restricted_by.is_none();
            for (file, status) in &self.statuses {
                let agrees = is_whole && before.apis_of(file).all(|api| api.inputs.agrees_with(&config));
                if agrees && status.state == Some(State::Live) { &mut only_moved } else { &mut outdated }
                    .insert(file.clone());
            }
            self.deployments.retain(|name, _| config.environment(name).is_some());
            self.history.departed.follow(&config);
            self.config = config;
        }
        if has_other_names {
            outdated.extend(self.find_unclaimed_tables());
        }
        Applied { saved, only_moved, ..self.rebuild(outdated, &renames, &before) }
    }

    /// The size of the largest text that the change has parsed again, as far as is known beforehand.
    pub fn largest_text_for(&self, file: &FileKey, change: &Change) -> usize {
        ahead::largest_text(&self.files, file, change)
    }

    pub fn unparsed(&self, changes: &[(FileKey, Change)]) -> Unparsed {
        let is_serving = |file: &str| self.deployments.values().any(|each| each.serving.contains_key(file));
        Unparsed::new(&self.files, changes, is_serving)
    }

    /// Parses what `changes` concern, and gives the files to build again.
    fn parse(
        &mut self,
        changes: Vec<(FileKey, Change)>,
        renames: &Renames,
        ahead: &ParsedAhead,
        before: &View,
    ) -> BTreeSet<FileKey> {
        let (mut files, targets) = (self.files.take(changes), Targets::default());
        let mut namesakes = Vec::new();
        for file in &files {
            let has_served = before.versions(file).next().is_some();
            let was_api = has_served || renames.contains_key(file);
            let known = before.versions(file).map(|version| &version.parsed).chain(ahead.get(file, was_api));
            self.files.parse(file, known, was_api, &targets);
            let is_api_on_disk = self.files.parsed(file).is_some_and(|parsed| parsed.spec.is_some());
            let is_api = is_api_on_disk || (has_served && self.statuses.contains_key(file));
            namesakes.extend(self.namesakes.set(file, is_api));
        }
        files.extend(namesakes);
        files
    }

    /// Looks again at which tables name no file, and gives the files for which that may change something.
    fn find_unclaimed_tables(&mut self) -> BTreeSet<FileKey> {
        let exists = |file: &str| self.files.content(file).is_some() || self.statuses.contains_key(file);
        let is_leaving = |file: &str| self.files.leaving.contains(file);
        let found = UnclaimedTables::find(&self.config, self.namesakes.files(), exists, is_leaving);
        let Some(mut files) = found.difference(&self.unclaimed) else { return BTreeSet::new() };
        self.unclaimed = found;
        let is_held_back = |status: &FileStatus| matches!(status.state, Some(State::Stale | State::Rejected));
        files.extend(self.statuses.iter().filter(|(_, status)| is_held_back(status)).map(|(file, _)| file.clone()));
        files
    }

    /// Works out anew what serves for each of `files`. `before` is what served before the edit.
    fn rebuild(&mut self, files: BTreeSet<FileKey>, renames: &Renames, before: &View) -> Applied {
        let mut environments = self.config.environments.clone();
        environments.retain(|each| self.only_environment.as_deref().is_none_or(|only| *only == *each.name));
        self.start_new_environments(&environments, before);
        let view = self.view();
        let mut offered: Vec<BTreeMap<FileKey, Vec<Version>>> = vec![BTreeMap::new(); environments.len()];
        for file in &files {
            let (on_disk, report) = (self.files.parsed(file), Report::default());
            for (environment, offered) in environments.iter().zip(&mut offered) {
                let last_good = self.last_good(file, renames.get(file), &environment.name);
                let previous = offered.values().next_back().and_then(|candidates| candidates.first());
                let like = previous.or(last_good.as_ref()).map(|version| &*version.api);
                let veto =
                    on_disk.and_then(|parsed| self.history.refused_targets.error_for(parsed, last_good.as_ref()));
                let candidates = Candidates::new(&view, environment, file, last_good.as_ref(), &self.unclaimed)
                    .all(on_disk, veto, like, &report);
                offered.insert(file.clone(), self.namesakes.mark(candidates));
            }
            self.history.diagnostics.remove(file);
            let diagnostics = report.finish();
            if let Some(parsed) = on_disk.filter(|_| !diagnostics.is_empty()) {
                self.history.refused_targets.note(parsed, &diagnostics);
                self.history.diagnostics.insert(file.clone(), diagnostics);
            }
        }
        drop(view);
        let mut applied = Applied { files, ..Applied::default() };
        for (environment, offered) in environments.iter().zip(offered) {
            let deployment = self.deployments.entry(environment.name.clone()).or_default();
            let (updates, concerned) = deployment.admit(offered, &self.files.leaving);
            applied.updates.insert(environment.name.clone(), updates);
            applied.files.extend(concerned);
        }
        for file in &applied.files {
            self.update_status(file);
        }
        applied
    }

    /// Gives each new environment what serves in the others. So one that is renamed, or comes back, keeps the last
    /// good version of a broken file, and the same winner of a conflict.
    fn start_new_environments(&mut self, environments: &[Arc<Environment>], before: &View) {
        for environment in environments {
            if self.deployments.contains_key(&environment.name) {
                continue;
            }
            let mut offered = BTreeMap::new();
            for (file, old) in before.serving.values().flatten().filter(|(file, _)| self.statuses.contains_key(*file)) {
                let version = old.rebuilt(version::Settings::for_file(file, &self.config, environment));
                let version = version.filter(|version| !version.has_errors() || old.has_errors());
                let version = version.map(|version| Version { restricted_by: old.restricted_by.clone(), ..version });
                offered.insert(file.clone(), Vec::from_iter(version));
            }
            self.deployments.entry(environment.name.clone()).or_default().admit(offered, &HashSet::new());
        }
    }

    /// What serves for `file`, or served for it under another name. `None` for a file that is gone.
    fn last_good(&self, file: &FileKey, former_name: Option<&FileKey>, environment: &str) -> Option<Version> {
        let (serving, on_disk) = (&self.deployments.get(environment)?.serving, self.files.parsed(file));
        if on_disk.is_none() && !self.statuses.contains_key(file) {
            return None;
        }
        let edited_too = || {
            let is_newcomer = !serving.contains_key(file) && model::table_of(file, &self.config).is_none();
            if is_newcomer { self.history.departed.predecessor(on_disk?.spec.as_ref()?, environment) } else { None }
        };
        let predecessor = former_name.and_then(|name| serving.get(name)).or_else(edited_too);
        let inherited = predecessor.and_then(|former| renames::inherit(former, file, &self.files));
        inherited.or_else(|| serving.get(file).cloned())
    }

    fn update_status(&mut self, file: &FileKey) {
        let Some(parsed) = self.files.parsed(file) else { return };
        let report = Report::default();
        for conflict in self.deployments.values().flat_map(|deployment| deployment.conflicts(file)) {
            report.add(conflict.clone());
        }
        if let (Some(remark), Some(_)) = (&parsed.remark, model::table_of(file, &self.config)) {
            let message = "config.toml has a table for this file, which has no `openapi` or `swagger` key";
            report.add(
                Diagnostic::error(remark.code, &remark.span, message).help("restore the file, or remove the table"),
            );
        }
        let mut diagnostics = report.finish();
        diagnostics.extend(self.history.diagnostics.get(file).into_iter().flatten().cloned());
        let versions: Vec<&Version> = self.deployments.values().filter_map(|each| each.serving.get(file)).collect();
        self.statuses.insert(file.clone(), Arc::new(FileStatus::new(parsed, diagnostics, &versions)));
    }
}

#[cfg(test)]
pub mod tests;
