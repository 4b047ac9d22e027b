//! Environments that config.toml no longer has. Their proxies keep what they had then, but for what has been revoked,
//! closed, hidden or removed since.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use imbl::OrdMap;

use super::version::Version;
use super::view::View;
use super::{config_file, stored};
use crate::base::text::FileKey;
use crate::change::restrictions::{self, Counterparts, Taking};
use crate::input::config::environment::Environment;
use crate::input::config::{Config, ProcessEnv};
use crate::input::source::store::proto;
use crate::model::Api;

/// An environment as it was when config.toml lost it.
#[derive(Clone)]
pub struct Retired {
    config: Arc<Config>,
    pub environment: Arc<Environment>,
    versions: OrdMap<FileKey, Version>,
}

impl Retired {
    /// `view` is the last one that had the environment.
    pub fn new(view: &View, environment: &str) -> Option<Retired> {
        let (versions, environment) =
            (view.serving.get(environment)?.clone(), view.config.environment(environment)?.clone());
        Some(Retired { config: view.config.clone(), environment, versions })
    }

    pub fn files(&self) -> impl Iterator<Item = &FileKey> {
        self.versions.keys()
    }

    /// Its config.toml, with only the credentials that `today` has too.
    pub fn config(&self, today: &Arc<Config>) -> Arc<Config> {
        let mut config = Config::clone(&self.config);
        config.restrict_by(today.clone());
        config.security.clients_digest = today.security.clients_digest;
        Arc::new(config)
    }

    /// Its API for `file`, with the restrictions that the file has `today`. `None` if it is not to be served.
    pub fn api(&self, file: &str, today: &View) -> Option<Arc<Api>> {
        let old = &self.versions.get(file).filter(|_| today.files.contains_key(file))?.api;
        let counterpart = today.api(&today.config.counterpart(&self.environment).name, file);
        // A file that serves nowhere today, as when it was limited to this environment, says nothing new.
        let Some(newer) = counterpart.into_iter().chain(today.apis_of(file)).find(|api| !api.routes.is_empty()) else {
            return Some(old.clone());
        };
        let mut api = restrictions::restrict(old, newer, Taking::All).unwrap_or_else(|| Api::clone(old));
        let kept = Counterparts::new(newer);
        // A route that keeps callers out stays, or a wider one would take its requests.
        api.routes.retain(|route| !route.has_backend() || kept.find(old, route).is_some());
        Some(Arc::new(api))
    }

    pub fn to_store(&self) -> proto::RetiredEnvironment {
        let api = |(file, version): (&FileKey, &Version)| proto::Api {
            file: file.to_string(),
            versions: stored::to_store(std::slice::from_ref(version), &self.config),
        };
        proto::RetiredEnvironment {
            name: self.environment.name.to_string(),
            config: Some(config_file::to_store(&self.config)),
            apis: self.versions.iter().map(api).collect(),
        }
    }

    /// `config_path` and `folder` are where config.toml and the API files are.
    pub fn open(
        stored: &proto::RetiredEnvironment,
        config_path: &Path,
        folder: &Path,
        env: &ProcessEnv,
    ) -> Option<Retired> {
        let config = config_file::open_stored(config_path, stored.config.as_ref()?, &BTreeSet::new(), env)?;
        let mut opener = stored::Opener::new(&config, folder, env);
        let versions: BTreeMap<FileKey, Version> = stored
            .apis
            .iter()
            .flat_map(|api| opener.open(api))
            .map(|version| (version.api.inputs.file.clone(), version))
            .collect();
        Some(Retired {
            environment: config.environment(&stored.name)?.clone(),
            versions: versions.into_iter().collect(),
            config: config.clone(),
        })
    }
}
