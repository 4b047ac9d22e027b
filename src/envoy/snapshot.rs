//! Everything that the proxies of one environment should hold.

use std::sync::Arc;

use super::api::EncodedApi;
use super::layout::{Apis, Change, Layout};
use super::listener;
use super::resource::{Kind, ResourceSet};
use crate::config::Config;
use crate::config::environment::Environment;
use crate::model::FileKey;

/// Copies share their structure, so each proxy can keep the one it last acknowledged.
#[derive(Clone, Default)]
pub struct Snapshot {
    apis: Apis,
    clusters: ResourceSet,
    listeners: ResourceSet,
    layout: Layout,
    vhosts: Arc<[String]>,
}

impl Snapshot {
    /// With no APIs yet.
    pub fn new(config: &Config, environment: &Environment) -> Snapshot {
        let listeners = listener::build(config, environment).collect();
        Snapshot { listeners, vhosts: environment.vhosts.as_slice().into(), ..Default::default() }
    }

    pub fn resources(&self, kind: Kind) -> &ResourceSet {
        match kind {
            Kind::Cluster => &self.clusters,
            Kind::Listener => &self.listeners,
            Kind::Scope => &self.layout.scopes,
            Kind::Table => &self.layout.tables,
        }
    }

    pub fn api(&self, file: &str) -> Option<&Arc<EncodedApi>> {
        self.apis.get(file)
    }

    pub fn apis(&self) -> impl Iterator<Item = &Arc<EncodedApi>> {
        self.apis.values()
    }

    /// Whether a proxy could tell the two apart.
    pub fn differs_from(&self, other: &Snapshot) -> bool {
        Kind::ALL.iter().any(|&kind| self.resources(kind) != other.resources(kind))
    }

    /// Sets, or with `None` removes, each file's API. A file may be named once.
    pub fn set_apis(&mut self, updates: impl IntoIterator<Item = (FileKey, Option<Arc<EncodedApi>>)>) {
        let mut changes: Vec<Change> = Vec::new();
        for (file, new) in updates {
            let old = match &new {
                Some(api) => self.apis.insert(file.clone(), api.clone()),
                None => self.apis.remove(&file),
            };
            let kept = new.as_ref().map_or(&[][..], |api| &api.clusters);
            for cluster in old.iter().flat_map(|api| &api.clusters) {
                if kept.binary_search_by(|other| other.name.cmp(&cluster.name)).is_err() {
                    self.clusters.remove(&cluster.name);
                }
            }
            for cluster in kept {
                if self.clusters.get(&cluster.name).is_none_or(|held| held.facts.linger != cluster.facts.linger) {
                    self.clusters.insert(cluster.clone());
                }
            }
            changes.push((file, old, new));
        }
        self.layout.update(&self.apis, &self.vhosts, &changes);
    }
}
