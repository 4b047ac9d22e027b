//! From changed files to the APIs that serve: each file's last good version, in each environment.
//!
//! `serve` and the offline commands share this. It does no I/O, and an edit costs only the files it touches.

pub mod candidates;
pub mod config_file;
mod dangling;
mod deployment;
mod environments;
pub mod files;
pub mod grace;
mod lagging;
mod locations;
mod losses;
mod misnamed;
mod namesakes;
mod renames;
pub mod slips;
mod status;
mod stored;
mod version;
pub mod view;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use imbl::OrdMap;

use crate::base::diagnostic::{Diagnostic, Report};
use crate::base::text::FileKey;
use crate::input::config::{self, Config, ProcessEnv};
use crate::input::openapi::Targets;
use crate::input::source::{Change, Content};
use crate::model;
use deployment::Deployment;
pub use deployment::Update;
use files::ahead::Parsed;
use files::fragments::Fragments;
use files::parsed::{Contents, Reading};
pub use locations::Locations;
use namesakes::Namesakes;
use renames::Renames;
pub use stored::open_config;
use version::{Options, Version};
use view::{FileStatus, View};

/// Reads config.toml, and gives everything that there is to say about it.
pub fn read_config(content: &Content, env: &ProcessEnv) -> (Option<Arc<Config>>, Vec<Diagnostic>) {
    read_config_after(&BTreeSet::new(), content, env)
}

/// The same for a gateway that has `vouched` for these headers. See [`Config::keep_dropping`].
fn read_config_after(
    vouched: &BTreeSet<String>,
    content: &Content,
    env: &ProcessEnv,
) -> (Option<Arc<Config>>, Vec<Diagnostic>) {
    let report = Report::default();
    let mut config = match content {
        Content::Text(text) => config::parse(text, env, &report),
        Content::Unreadable(problem) => return (None, vec![Diagnostic::clone(problem)]),
        Content::Zip { .. } => None,
    };
    if let Some(config) = &mut config {
        config.keep_dropping(vouched, &report);
        model::advise_on_gateway(config, &report);
    }
    (config.map(Arc::new), report.finish())
}

/// A file as it is on disk.
struct Unit {
    reading: Arc<Reading>,
    /// From making its routes, in all environments.
    diagnostics: Vec<Diagnostic>,
}

pub struct Catalog {
    config: Arc<Config>,
    /// For `--env`: the others are not built, so their errors do not count.
    pub only_environment: Option<String>,
    contents: Contents,
    units: HashMap<FileKey, Unit>,
    /// For each path, the other files that asked for it.
    dependents: HashMap<FileKey, BTreeSet<FileKey>>,
    leaving: HashSet<FileKey>,
    /// Files that an edit of config.toml did not concern, and whose positions in it are out of date.
    lagging: BTreeSet<FileKey>,
    namesakes: Namesakes,
    fragments: Fragments,
    /// Targets of `$ref`s with a suspected slip, each until it changes.
    refused_targets: HashMap<FileKey, Diagnostic>,
    deployments: BTreeMap<Arc<str>, Deployment>,
    statuses: OrdMap<FileKey, Arc<FileStatus>>,
}

#[derive(Default)]
pub struct Applied {
    /// By environment.
    pub updates: BTreeMap<Arc<str>, Vec<Update>>,
    /// The files whose status was worked out again.
    pub files: BTreeSet<FileKey>,
    /// Those of them that were written or deleted.
    pub saved: BTreeSet<FileKey>,
}

impl Catalog {
    pub fn new(config: Arc<Config>) -> Catalog {
        Catalog {
            deployments: config.environments.iter().map(|each| (each.name.clone(), Deployment::default())).collect(),
            config,
            only_environment: None,
            contents: Contents::new(),
            units: HashMap::new(),
            dependents: HashMap::new(),
            leaving: HashSet::new(),
            lagging: BTreeSet::new(),
            namesakes: Namesakes::default(),
            fragments: Fragments::default(),
            refused_targets: HashMap::new(),
            statuses: OrdMap::new(),
        }
    }

    pub fn view(&self) -> View {
        let serving = self.deployments.iter().map(|(name, deployment)| (name.clone(), deployment.serving.clone()));
        View {
            config: self.config.clone(),
            serving: serving.collect(),
            files: self.statuses.clone(),
            strays: self.fragments.strays.clone(),
        }
    }

    pub fn apply(&mut self, config: Option<Arc<Config>>, changes: Vec<(FileKey, Change)>) -> Applied {
        self.apply_parsed(config, changes, &Parsed::default())
    }

    /// The same, where some of the files have been parsed already.
    pub fn apply_parsed(
        &mut self,
        config: Option<Arc<Config>>,
        changes: Vec<(FileKey, Change)>,
        parsed: &Parsed,
    ) -> Applied {
        let is_saved = |(_, change): &&(FileKey, Change)| !matches!(change, Change::Leaving);
        let saved = changes.iter().filter(is_saved).map(|(file, _)| file.clone()).collect();
        let renames = self.renames(&changes);
        let mut files = self.take(changes);
        let targets = Targets::default();
        let namesakes: Vec<FileKey> = files
            .iter()
            .filter_map(|file| {
                self.read(file, renames.contains_key(file), parsed, &targets);
                self.namesakes.set(file, self.is_api(file))
            })
            .collect();
        drop(targets);
        files.extend(namesakes);
        if let Some(config) = config {
            let before = std::mem::replace(&mut self.config, config);
            self.start_new_environments();
            self.deployments.retain(|name, _| self.config.environment(name).is_some());
            files.extend(self.concerned_by_edit(&before));
        }
        Applied { saved, ..self.redo(files, &renames) }
    }

    /// Works out anew what serves for each of `files`.
    fn redo(&mut self, files: BTreeSet<FileKey>, renames: &Renames) -> Applied {
        let mut environments = self.config.environments.clone();
        environments.retain(|each| self.only_environment.as_deref().is_none_or(|only| *only == *each.name));
        let mut offered: Vec<BTreeMap<FileKey, Options>> = vec![BTreeMap::new(); environments.len()];
        for file in &files {
            let report = Report::default();
            for (environment, offered) in environments.iter().zip(&mut offered) {
                let previous = offered.values().next_back().and_then(|options| options.first());
                let like = previous.or_else(|| self.versions(file).next()).map(|version| &*version.api);
                let options = self.options(file, renames.get(file), environment, like, &report);
                offered.insert(file.clone(), options.into_iter().map(|each| self.namesakes.mark(each)).collect());
            }
            if let Some(unit) = self.units.get_mut(file) {
                environments::report_unknown(&unit.reading, &self.config, &report);
                unit.diagnostics = report.finish();
            }
            self.note_refused_targets(file);
            self.lagging.remove(file);
        }
        let mut applied = Applied { files, ..Applied::default() };
        for (environment, offered) in environments.iter().zip(offered) {
            let deployment = self.deployments.entry(environment.name.clone()).or_default();
            let (updates, concerned) = deployment.admit(offered, &self.leaving);
            applied.updates.insert(environment.name.clone(), updates);
            applied.files.extend(concerned);
        }
        applied.files.iter().for_each(|file| self.update_status(file));
        applied
    }

    /// Gives the files that must be read again.
    fn take(&mut self, changes: Vec<(FileKey, Change)>) -> BTreeSet<FileKey> {
        let mut files = BTreeSet::new();
        for (file, change) in changes {
            match change {
                Change::Leaving => {
                    self.leaving.insert(file);
                    continue;
                }
                Change::Written(content) => drop(self.contents.insert(file.clone(), content)),
                Change::Gone => {
                    self.contents.remove(&file);
                    self.statuses.remove(&file);
                }
            }
            self.leaving.remove(&file);
            self.refused_targets.remove(&file);
            files.extend(self.dependents.get(&file).into_iter().flatten().cloned());
            files.insert(file);
        }
        files
    }

    fn versions<'a>(&'a self, file: &'a str) -> impl Iterator<Item = &'a Version> {
        self.deployments.values().filter_map(move |deployment| deployment.serving.get(file))
    }

    /// Whether the file is an API, on disk or in its last good version.
    fn is_api(&self, file: &str) -> bool {
        self.units.get(file).is_some_and(|unit| unit.reading.spec.is_some())
            || (self.statuses.contains_key(file) && self.versions(file).next().is_some())
    }

    fn read(&mut self, file: &FileKey, is_renamed: bool, parsed: &Parsed, targets: &Targets) {
        let others = |reading: &Reading| -> Vec<FileKey> {
            reading.sources.iter().map(|(path, _)| path).filter(|path| *path != file).cloned().collect()
        };
        let old = self.units.remove(file).map(|unit| unit.reading);
        for path in old.iter().flat_map(|old| others(old)) {
            if self.dependents.get_mut(&path).is_some_and(|files| files.remove(file) && files.is_empty()) {
                self.dependents.remove(&path);
            }
        }
        let known = self.versions(file).map(|version| &version.reading).find(|known| known.is_current(&self.contents));
        let was_api = is_renamed || self.versions(file).next().is_some();
        let reading = known
            .cloned()
            .or_else(|| parsed.get(file, &self.contents, was_api))
            .or_else(|| Reading::of(file, &self.contents, was_api, targets).map(Arc::new));
        self.fragments.update(file, [old.as_deref(), reading.as_deref()]);
        let Some(reading) = reading else { return };
        for path in others(&reading) {
            self.dependents.entry(path).or_default().insert(file.clone());
        }
        self.units.insert(file.clone(), Unit { reading, diagnostics: Vec::new() });
    }
}

#[cfg(test)]
pub mod tests;
