//! Environments that config.toml no longer has. Their proxies keep what they had then, but for what has been revoked,
//! closed, hidden or removed since.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use super::version::{Settings, Version};
use super::view::View;
use super::{config_file, stored};
use crate::base::FileKey;
use crate::change::{Taking, restrictions, restrictions::Counterparts};
use crate::input::config::{Config, Environment, ProcessEnv};
use crate::input::source::store::proto;
use crate::model::{Api, routes_of};

/// An environment as it was when config.toml lost it.
#[derive(Clone)]
pub struct Retired {
    config: Arc<Config>,
    pub environment: Arc<Environment>,
    /// What served, and after it the versions whose removed routes were in their grace period.
    versions: Vec<Version>,
}

impl Retired {
    /// `view` is the last one that had the environment, and `in_grace` are the former versions of that moment.
    pub fn new(view: &View, in_grace: &[Version], environment: &str) -> Option<Retired> {
        let former = in_grace.iter().filter(|version| *version.api.inputs.environment.name == *environment);
        let versions = view.serving.get(environment)?.values().chain(former).cloned().collect();
        let environment = view.config.environment(environment)?.clone();
        Some(Retired { config: view.config.clone(), environment, versions })
    }

    /// The API of each file as the proxies had it, with the removed routes that no file had taken over.
    fn served(&self) -> BTreeMap<FileKey, Arc<Api>> {
        let (mut apis, mut taken) = (BTreeMap::<FileKey, Arc<Api>>::new(), HashSet::new());
        for Version { api, .. } in &self.versions {
            let free = api.routes.iter().filter(|route| !route.claims().any(|claim| taken.contains(&claim)));
            let merged = apis.get(&api.inputs.file).map(|newer| Arc::new(newer.with_former_routes(api, free)));
            apis.insert(api.inputs.file.clone(), merged.unwrap_or_else(|| api.clone()));
            taken.extend(api.claims());
        }
        apis
    }

    /// Its config.toml, with only the credentials that `today` has too.
    pub fn config(&self, today: &Arc<Config>) -> Arc<Config> {
        let mut config = Config::clone(&self.config);
        config.restrict_by(today.clone());
        config.security.clients_digest = today.security.clients_digest;
        Arc::new(config)
    }

    /// Each of its files with its API, under the restrictions of `today`. One with no routes left has none. While it
    /// `has_grace`, it keeps the routes that `today` lacks.
    pub fn apis(&self, today: &View, has_grace: bool) -> Vec<(FileKey, Option<Arc<Api>>)> {
        let counterpart = &today.config.counterpart(&self.environment).name;
        let owners: HashMap<_, _> = routes_of(today.apis_in(counterpart).map(|api| &**api))
            .map(|(api, route)| ((&route.id.method, &route.id.path), &api.inputs.file))
            .collect();
        let follow = |file: &FileKey, old: &Api| {
            let mut newer = Vec::from_iter(self.today(file, counterpart, today));
            // The routes that the file no longer has may have moved to others.
            let own = newer.first().map(|api| Counterparts::new(api));
            let moved = old.routes.iter().filter(|route| own.as_ref().is_none_or(|own| own.find(old, route).is_none()));
            let others: BTreeSet<&FileKey> =
                moved.filter_map(|route| owners.get(&(&route.id.method, &route.id.path)).copied()).collect();
            newer.extend(others.into_iter().filter_map(|other| today.api(counterpart, other).cloned()));
            let mut api = old.clone();
            for newer in &newer {
                api = restrictions::restrict(&api, newer, Taking::All).unwrap_or(api);
            }
            let kept: Vec<_> = newer.iter().map(|api| Counterparts::new(api)).collect();
            // A route that keeps callers out stays, or a wider one would take its requests.
            api.routes
                .retain(|it| has_grace || !it.has_backend() || kept.iter().any(|each| each.find(old, it).is_some()));
            (!api.routes.is_empty()).then(|| Arc::new(api))
        };
        self.served().iter().map(|(file, api)| (file.clone(), follow(file, api))).collect()
    }

    /// Today's API of `file`: in the `counterpart` environment, or in any other, or as it would be in this one.
    fn today(&self, file: &str, counterpart: &str, today: &View) -> Option<Arc<Api>> {
        let serving =
            today.api(counterpart, file).into_iter().chain(today.apis_of(file)).find(|api| !api.routes.is_empty());
        serving.cloned().or_else(|| {
            let version = today.versions(file).next()?;
            let settings = Settings { environment: self.environment.clone(), ..version.settings() };
            Some(Version::build(&version.parsed, settings, None)?.api)
        })
    }

    pub fn to_store(&self) -> proto::RetiredEnvironment {
        let api = |version: &Version| proto::Api {
            file: version.api.inputs.file.to_string(),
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
        let versions = stored.apis.iter().flat_map(|api| opener.open(api)).collect();
        Some(Retired { environment: config.environment(&stored.name)?.clone(), versions, config: config.clone() })
    }
}
