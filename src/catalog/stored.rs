//! What serves, to and from its stored form.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use super::Catalog;
use super::candidates::{Settings, build};
use super::files::parsed::{Contents, Reading};
use super::version::{Options, Version};
use super::view::{FileStatus, State, View};
use crate::base::diagnostic::Report;
use crate::base::text::{FileKey, Origin, Text};
use crate::input::config::{self, Config, ProcessEnv};
use crate::input::openapi::Targets;
use crate::input::source::Content;
use crate::input::source::store::proto;
use crate::model::{Exposure, settings_names};

/// Reads a stored copy of the config.toml at `path`. `vouched` is as for [`Config::keep_dropping`].
pub fn open_config(path: &Path, text: &str, vouched: &BTreeSet<String>, env: &ProcessEnv) -> Option<Arc<Config>> {
    let (text, report) =
        (Text::decode(path.to_string_lossy(), text.as_bytes(), Origin::Config), Report::of_stored_text());
    let mut config = config::parse(&text, env, &report)?;
    config.keep_dropping(vouched, &report);
    Some(config.into())
}

impl View {
    /// Gives what to store for `file` as a function, so that the copying is done on the store's thread.
    pub fn stored_versions(&self, file: &str) -> impl FnOnce() -> Vec<proto::Version> + Send + use<> {
        let serving: Vec<Version> = self.serving.values().filter_map(|apis| apis.get(file)).cloned().collect();
        let current = self.config.clone();
        move || {
            let mut versions: Vec<proto::Version> = Vec::new();
            for Version { api, reading } in serving {
                let file = |(path, content): &(FileKey, Option<Content>)| {
                    Some(proto::File {
                        path: path.to_string(),
                        content: content.as_ref()?.shared_bytes(),
                        ..Default::default()
                    })
                };
                let files: Vec<proto::File> = reading.sources.iter().filter_map(file).collect();
                let config = (!api.inputs.agrees_with(&current)).then(|| api.inputs.config.stored_text());
                let table = api.inputs.table.as_ref().map(|table| table.name.clone());
                let former_table =
                    table.filter(|name| !settings_names(&api.inputs.file).any(|own| own == name)).unwrap_or_default();
                let environment = api.inputs.environment.name.to_string();
                match versions.iter_mut().find(|version| version.files == files && version.config == config) {
                    Some(same) => same.environments.push(environment),
                    None => versions.push(proto::Version {
                        environments: vec![environment],
                        files,
                        config,
                        former_table,
                        ..Default::default()
                    }),
                }
            }
            versions
        }
    }
}

impl Catalog {
    /// Serves the stored copies of the files in `folder`, until the files themselves are applied.
    /// One that is `missing` yields its routes, as it did if it was renamed just before a crash.
    pub fn restore(&mut self, apis: Vec<proto::Api>, missing: &HashSet<FileKey>, folder: &Path, env: &ProcessEnv) {
        let mut offered: BTreeMap<Arc<str>, BTreeMap<FileKey, Options>> = BTreeMap::new();
        let mut older_configs: BTreeMap<&str, Option<Arc<Config>>> = BTreeMap::new();
        // Many APIs may have one target, whose bytes the store gives them all.
        let (mut texts, targets) = (HashMap::new(), Targets::default());
        for api in &apis {
            self.namesakes.set(&api.file.as_str().into(), true);
        }
        for api in &apis {
            let file = FileKey::from(&*api.file);
            let shown = folder.join(&*file).to_string_lossy().into();
            let status = FileStatus { file: shown, state: Some(State::Stale), diagnostics: Vec::new() };
            self.statuses.insert(file.clone(), Arc::new(status));
            // config.toml is stored last, so a crash may have left it behind an edit of the environments.
            let is_ahead = api
                .versions
                .iter()
                .flat_map(|version| &version.environments)
                .all(|name| self.config.environment(name).is_none());
            for version in &api.versions {
                let content = |file: &proto::File| {
                    let new = || Content::new(&folder.join(&file.path), file.content.to_vec(), Origin::Api);
                    let key = (file.path.clone(), file.content.as_ptr(), file.content.len());
                    (file.path.as_str().into(), texts.entry(key).or_insert_with(new).clone())
                };
                let contents: Contents = version.files.iter().map(content).collect();
                let Some(reading) = Reading::of(&file, &contents, false, &targets).map(Arc::new) else { continue };
                let older = version.config.as_deref().and_then(|text| {
                    let open = || open_config(self.config.text.name.as_ref(), text, &BTreeSet::new(), env);
                    older_configs.entry(text).or_insert_with(open).clone()
                });
                let config = older.as_ref().unwrap_or(&self.config);
                let is_named = |name: &str| version.environments.iter().any(|named| named == name);
                for environment in config.environments.iter().filter(|each| is_ahead || is_named(&each.name)) {
                    let Some(today) = self.config.environment(&environment.name) else { continue };
                    let settings = Settings {
                        exposure: Exposure::of(&self.config, today),
                        ..Settings::of(&file, config, environment)
                    };
                    let former_table =
                        config.apis.get(&version.former_table).filter(|_| !version.former_table.is_empty()).cloned();
                    let settings = Settings { table: former_table.or(settings.table), ..settings };
                    let stored = build(&reading, settings, None, &Report::of_stored_text());
                    let options = stored.iter().flat_map(|stored| self.restricted(stored, today));
                    offered
                        .entry(environment.name.clone())
                        .or_default()
                        .insert(file.clone(), options.map(|each| self.namesakes.mark(each)).collect());
                }
            }
        }
        for (name, deployment) in &mut self.deployments {
            let (gone, present) =
                offered.remove(name).into_iter().flatten().partition(|(file, _)| missing.contains(file));
            deployment.admit(gone, &HashSet::new());
            deployment.admit(present, missing);
        }
    }
}
