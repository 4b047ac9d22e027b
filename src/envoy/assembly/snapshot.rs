//! Everything that the proxies of one environment should hold.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use imbl::ordmap::DiffItem;

use super::api::EncodedApi;
pub use super::layout::Apis;
use super::layout::{Change, Layout};
use super::listener;
use super::table::RouteConfigDefaults;
use crate::base::FileKey;
use crate::envoy::connections::{gateway_cluster, secret};
use crate::envoy::redactor::{Audience, Redactor};
use crate::envoy::{Kind, Resource, ResourceSet, draft::Gateway, features};
use crate::input::config::{Client, Config, Environment, KeySets, SharedPrefixes};
use crate::model::{Api, RouteId};

/// Clones share their structure, so each proxy can cheaply keep the snapshot that it last acknowledged.
#[derive(Clone, Default)]
pub struct Snapshot {
    apis: Apis,
    secrets: ResourceSet,
    /// The APIs' clusters and the gateway's own.
    clusters: ResourceSet,
    filter_configs: ResourceSet,
    listeners: ResourceSet,
    layout: Layout,
    defaults: Arc<RouteConfigDefaults>,
    /// `None` for the empty snapshot.
    inputs: Option<Inputs>,
}

/// What a snapshot is made from, other than its APIs.
#[derive(Clone)]
struct Inputs {
    config: Arc<Config>,
    environment: Arc<Environment>,
    key_sets: Arc<KeySets>,
}

impl Inputs {
    fn gateway<'a>(&'a self, redactor: &'a Redactor) -> Gateway<'a> {
        Gateway { config: &self.config, environment: &self.environment, redactor }
    }
}

impl Snapshot {
    pub fn new<'a>(
        config: &Arc<Config>,
        environment: &Arc<Environment>,
        key_sets: &Arc<KeySets>,
        apis: impl Iterator<Item = &'a Arc<Api>>,
    ) -> Snapshot {
        let inputs = Inputs { config: config.clone(), environment: environment.clone(), key_sets: key_sets.clone() };
        Snapshot::encode(&inputs, apis, Audience::Proxy)
    }

    fn encode<'a>(inputs: &Inputs, apis: impl Iterator<Item = &'a Arc<Api>>, audience: Audience) -> Snapshot {
        let redactor = Redactor::new(audience);
        let (gateway, router) = (inputs.gateway(&redactor), &inputs.config.router);
        let own = features::from_client().flat_map(|feature| feature.gateway_clusters(gateway));
        let mut clusters: ResourceSet = own.map(|cluster| cluster.encode(&inputs.config, audience)).collect();
        let listeners = listener::build(gateway, &clusters);
        let keystore = inputs.environment.https().and(router.keystore.as_ref());
        if keystore.is_some() {
            clusters.insert(gateway_cluster::keystore_trial());
        }
        let mut snapshot = Snapshot {
            apis: Apis::new(),
            secrets: secret::all(keystore, &router.upstream_tls, audience),
            clusters,
            filter_configs: ResourceSet::default(),
            listeners,
            layout: Layout::new([router.shared_prefixes.clone()].into(), audience),
            defaults: Arc::new(RouteConfigDefaults::new(gateway)),
            inputs: Some(inputs.clone()),
        };
        snapshot.set_filter_configs(audience);
        snapshot.set_apis(apis.map(|api| (api.inputs.file.clone(), Some(EncodedApi::encode(api.clone(), audience)))));
        snapshot
    }

    /// This snapshot with a placeholder for each secret, only for showing. Each resource keeps its name, except for a
    /// table or scope whose routes have a secret in their paths.
    pub fn redacted(&self) -> Snapshot {
        let mut resources = Kind::all().flat_map(|kind| self.resources(kind).iter());
        match &self.inputs {
            Some(inputs) if resources.any(|resource| resource.summary.holds_secret) => {
                Snapshot::encode(inputs, self.apis.values().map(|encoded| &encoded.api), Audience::People)
            }
            _ => self.clone(),
        }
    }

    pub fn shared_prefixes(&self) -> SharedPrefixes {
        self.inputs.as_ref().map(|inputs| inputs.config.router.shared_prefixes.clone()).unwrap_or_default()
    }

    /// Whether a listener with these shared prefixes can find every route in this snapshot's tables.
    pub fn serves(&self, named: &SharedPrefixes) -> bool {
        self.layout.serves(named)
    }

    /// This snapshot, with tables that also serve listeners with each of the `former` lists of prefixes. It is quick if
    /// `earlier` is the result for the same lists, and only APIs have changed since.
    pub fn also_serving(&self, former: &[SharedPrefixes], earlier: &Snapshot) -> Snapshot {
        if Arc::ptr_eq(&self.defaults, &earlier.defaults) {
            return Snapshot { layout: earlier.with_apis(&self.apis).layout, ..self.clone() };
        }
        let lists = [self.shared_prefixes()].into_iter().chain(former.iter().cloned());
        let mut layout = Layout::new(lists.collect(), Audience::Proxy);
        let everything = self.apis.iter().map(|(file, api)| Change::added(file, api));
        layout.update(&self.apis, &self.defaults, everything.collect());
        Snapshot { layout, ..self.clone() }
    }

    /// Whether the snapshot was made with these clients and key sets.
    pub fn has_credentials(&self, config: &Config, key_sets: &KeySets) -> bool {
        self.inputs.as_ref().is_none_or(|own| {
            own.config.security.clients_digest == config.security.clients_digest && *own.key_sets == *key_sets
        })
    }

    /// Replaces the clients and key sets, on which no route depends. The rest of `config` must be unchanged.
    pub fn set_credentials(&mut self, config: &Arc<Config>, key_sets: &Arc<KeySets>) {
        let Some(inputs) = &mut self.inputs else { return };
        (inputs.config, inputs.key_sets) = (config.clone(), key_sets.clone());
        self.set_filter_configs(Audience::Proxy);
    }

    /// Encodes the filter configs, and replaces the clusters that they name.
    fn set_filter_configs(&mut self, audience: Audience) {
        let (Some(inputs), redactor) = (&self.inputs, Redactor::new(audience)) else { return };
        for name in std::mem::take(&mut self.filter_configs).iter().flat_map(|config| &config.summary.clusters) {
            self.clusters.remove(name);
        }
        let gateway = inputs.gateway(&redactor);
        for resource in features::from_client().flat_map(|feature| feature.filter_configs(gateway, &inputs.key_sets)) {
            let set = if gateway_cluster::is_gateway_cluster(&resource.name) {
                &mut self.clusters
            } else {
                &mut self.filter_configs
            };
            set.insert(resource);
        }
    }

    /// The filter config that allows a client only what both this snapshot and `before` allow. Returns `None` if the two
    /// have the same clients.
    pub fn with_common_clients(&self, before: &Snapshot) -> Option<Arc<Resource>> {
        let (new, old) = (self.inputs.as_ref()?, before.inputs.as_ref()?);
        let security = &new.config.security;
        if !security.has_filters || security.clients_digest == old.config.security.clients_digest {
            return None;
        }
        let redactor = Redactor::new(Audience::Proxy);
        let (new, old) = (new.gateway(&redactor).trust(), old.gateway(&redactor).trust());
        let clients = Client::common(&old.clients, &new.clients);
        Some(features::access::script::config(&new.rules, &clients, redactor.audience))
    }

    pub fn resources(&self, kind: Kind) -> &ResourceSet {
        match kind {
            Kind::Secret => &self.secrets,
            Kind::Cluster => &self.clusters,
            Kind::FilterConfig => &self.filter_configs,
            Kind::Listener => &self.listeners,
            Kind::Scope => &self.layout.scopes,
            Kind::Table => &self.layout.tables,
        }
    }

    pub fn apis(&self) -> &Apis {
        &self.apis
    }

    /// Each file that differs from `old`, with its version there.
    pub fn changes_since<'a>(&'a self, old: &'a Apis) -> Vec<(&'a FileKey, Option<&'a Arc<EncodedApi>>)> {
        let change = |item| match item {
            DiffItem::Add(file, _) => (file, None),
            DiffItem::Update { old: (file, api), .. } | DiffItem::Remove(file, api) => (file, Some(api)),
        };
        old.diff(&self.apis).map(change).collect()
    }

    /// This snapshot with the APIs of `old`.
    pub fn with_apis(&self, old: &Apis) -> Snapshot {
        let mut snapshot = self.clone();
        snapshot.set_apis(self.changes_since(old).into_iter().map(|(file, api)| (file.clone(), api.cloned())));
        snapshot
    }

    /// This snapshot with `held` files as in `old`, or `None` if that leaves no API changed.
    /// A file that hands a route over to a held file is held too, so that a rename drops no request.
    pub fn holding_back(&self, old: &Apis, held: BTreeSet<FileKey>) -> Option<Snapshot> {
        let mut snapshot = self.clone();
        if held.is_empty() {
            return Some(snapshot);
        }
        let route_ids = |api: Option<&Arc<EncodedApi>>| -> Vec<RouteId> {
            api.iter().flat_map(|encoded| encoded.api.claims()).map(Cow::into_owned).collect()
        };
        let (mut kept, mut free): (Vec<_>, Vec<_>) =
            self.changes_since(old).into_iter().partition(|(file, _)| held.contains(*file));
        let mut checked = 0;
        while checked < kept.len() && !free.is_empty() {
            let awaited: HashSet<RouteId> =
                kept[checked..].iter().flat_map(|(file, _)| route_ids(self.apis.get(*file))).collect();
            checked = kept.len();
            kept.extend(free.extract_if(.., |(_, api)| route_ids(*api).iter().any(|id| awaited.contains(id))));
        }
        if free.is_empty() {
            return None;
        }
        snapshot.set_apis(kept.into_iter().map(|(file, api)| (file.clone(), api.cloned())));
        Some(snapshot)
    }

    /// Whether a proxy could tell the two apart.
    pub fn differs_from(&self, other: &Snapshot) -> bool {
        Kind::all().any(|kind| self.resources(kind) != other.resources(kind))
    }

    /// As [`Snapshot::set_apis`], for APIs that are not yet encoded.
    pub fn update_apis(&mut self, updates: impl IntoIterator<Item = (FileKey, Option<Arc<Api>>)>) {
        let encode = |file: &FileKey, api: Arc<Api>| {
            self.apis.get(file).and_then(|held| held.reused_for(&api)).unwrap_or_else(|| EncodedApi::new(api))
        };
        let encoded: Vec<_> =
            updates.into_iter().map(|(file, api)| (file.clone(), api.map(|api| encode(&file, api)))).collect();
        self.set_apis(encoded);
    }

    /// Sets, or with `None` removes, each file's API. No file may be named twice.
    pub fn set_apis(&mut self, updates: impl IntoIterator<Item = (FileKey, Option<Arc<EncodedApi>>)>) {
        let mut changes: Vec<Change> = Vec::new();
        for (file, new) in updates {
            let old = match &new {
                Some(api) => self.apis.insert(file.clone(), api.clone()),
                None => self.apis.remove(&file),
            };
            if old.as_ref().zip(new.as_ref()).is_some_and(|(old, new)| old.shares_encoding_with(new)) {
                continue;
            }
            let kept = new.as_ref().map_or(&[][..], |api| &api.clusters);
            for cluster in old.iter().flat_map(|api| &api.clusters) {
                if kept.binary_search_by(|other| other.name.cmp(&cluster.name)).is_err() {
                    self.clusters.remove(&cluster.name);
                }
            }
            for cluster in kept {
                if self.clusters.get(&cluster.name).is_none_or(|held| held.summary.linger != cluster.summary.linger) {
                    self.clusters.insert(cluster.clone());
                }
            }
            changes.push(Change { file, old, new });
        }
        self.layout.update(&self.apis, &self.defaults, changes);
    }
}
