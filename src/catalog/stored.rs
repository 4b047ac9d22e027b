//! Versions to and from their stored form.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use super::config_file;
use super::files::parsed::{Contents, ParsedFile};
use super::version::{Settings, Version};
use crate::base::{FileKey, Origin};
use crate::input::config::{Config, ProcessEnv};
use crate::input::openapi::Targets;
use crate::input::source::{Content, store::proto};
use crate::model::{Exposure, settings_names};

/// The stored form of one file's `versions`. One that does not follow from `config` has its own config.toml with it.
pub fn to_store(versions: &[Version], config: &Config) -> Vec<proto::Version> {
    let files = |parsed: &ParsedFile| -> Vec<proto::File> {
        let present =
            parsed.sources.iter().filter_map(|(path, it)| Some((path.to_string(), it.as_ref()?.shared_bytes())));
        present.map(|(path, content)| proto::File { path, content, ..Default::default() }).collect()
    };
    let mut all: Vec<proto::Version> = Vec::new();
    for Version { api, parsed, restricted_by, .. } in versions {
        let table = api.inputs.table.as_ref().map(|table| table.name.clone());
        let former_table = table.filter(|name| !settings_names(&api.inputs.file).any(|own| own == name));
        let newer = restricted_by.as_ref().filter(|newer| !Arc::ptr_eq(newer, parsed));
        let version = proto::Version {
            environments: vec![api.inputs.environment.name.to_string()],
            files: files(parsed),
            config: (!api.inputs.agrees_with(config)).then(|| api.inputs.config.stored_text()),
            former_table: former_table.unwrap_or_default(),
            restricted_by: newer.map(|newer| files(newer)).unwrap_or_default(),
            ..Default::default()
        };
        let is_same = |other: &&mut proto::Version| {
            (&other.files, &other.config, &other.restricted_by)
                == (&version.files, &version.config, &version.restricted_by)
        };
        match all.iter_mut().find(is_same) {
            Some(same) => same.environments.extend(version.environments),
            None => all.push(version),
        }
    }
    all
}

/// Opens stored APIs. What several of them share is read once.
pub struct Opener<'a> {
    /// The stored config.toml.
    config: &'a Arc<Config>,
    folder: &'a Path,
    env: &'a ProcessEnv,
    older_configs: HashMap<&'a str, Option<Arc<Config>>>,
    /// By path, and by the address and length of their bytes.
    texts: HashMap<(&'a str, *const u8, usize), Content>,
    targets: Targets,
}

impl<'a> Opener<'a> {
    /// `folder` is the API folder.
    pub fn new(config: &'a Arc<Config>, folder: &'a Path, env: &'a ProcessEnv) -> Opener<'a> {
        let (older_configs, texts, targets) = Default::default();
        Opener { config, folder, env, older_configs, texts, targets }
    }

    /// A version for each environment that the API served in.
    pub fn open(&mut self, api: &'a proto::Api) -> Vec<Version> {
        let (file, mut versions) = (FileKey::from(&*api.file), Vec::new());
        // config.toml is stored last, so a crash may have left it behind an edit of the environments.
        let mut environments = api.versions.iter().flat_map(|version| &version.environments);
        let is_ahead = environments.all(|name| self.config.environment(name).is_none());
        for stored in &api.versions {
            let Some(parsed) = self.parse(&file, &stored.files) else { continue };
            let restricted_by = self.parse(&file, &stored.restricted_by);
            let older = stored.config.as_deref().and_then(|text| self.older_config(text));
            let config = older.unwrap_or_else(|| self.config.clone());
            for environment in &config.environments {
                let Some(today) = self.config.environment(&environment.name) else { continue };
                if !is_ahead && !stored.environments.iter().any(|name| **name == *environment.name) {
                    continue;
                }
                let mut settings = Settings::for_file(&file, &config, environment);
                settings.exposure = Exposure::new(self.config, today);
                if !stored.former_table.is_empty() {
                    settings.table = config.apis.get(&stored.former_table).cloned().or(settings.table);
                }
                let version = Version::build(&parsed, settings, None).filter(Version::can_serve);
                versions.extend(version.map(|version| Version { restricted_by: restricted_by.clone(), ..version }));
            }
        }
        versions
    }

    fn parse(&mut self, file: &FileKey, files: &'a [proto::File]) -> Option<Arc<ParsedFile>> {
        let mut contents = Contents::new();
        for proto::File { path, content, .. } in files {
            let read = || Content::new(&self.folder.join(path), content.to_vec(), Origin::Api);
            let text = self.texts.entry((path, content.as_ptr(), content.len())).or_insert_with(read);
            contents.insert(path.as_str().into(), text.clone());
        }
        ParsedFile::parse(file, &contents, false, &self.targets).map(Arc::new)
    }

    fn older_config(&mut self, text: &'a str) -> Option<Arc<Config>> {
        let open = || {
            let stored = proto::Config { text: text.into(), restricted_by: None };
            config_file::open_stored(self.config.text.name.as_ref(), &stored, &BTreeSet::new(), self.env)
        };
        self.older_configs.entry(text).or_insert_with(open).clone()
    }
}
