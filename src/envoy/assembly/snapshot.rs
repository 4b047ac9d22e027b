//! Everything that the proxies of one environment should hold.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use imbl::ordmap::DiffItem;

use super::api::EncodedApi;
pub use super::layout::Apis;
use super::layout::{Change, Layout};
use super::listener;
use super::table::Frame;
use crate::base::redactable;
use crate::envoy::draft::filter::FilterConfig;
use crate::envoy::features::{self, Gateway};
use crate::envoy::resource::{Kind, Resource, ResourceSet};
use crate::envoy::resources::{gateway_cluster, secret};
use crate::input::config::Config;
use crate::input::config::environment::Environment;
use crate::input::config::gateway::shared_prefixes::SharedPrefixes;
use crate::input::config::security::{Client, KeySets};
use crate::model::{Api, FileKey, RouteId};

/// Copies share their structure, so each proxy can keep the one it last acknowledged.
#[derive(Clone, Default)]
pub struct Snapshot {
    apis: Apis,
    secrets: ResourceSet,
    /// The APIs' and the gateway's own.
    clusters: ResourceSet,
    filter_configs: ResourceSet,
    listeners: ResourceSet,
    layout: Layout,
    frame: Arc<Frame>,
    /// `None` for the empty snapshot.
    made_from: Option<(Arc<Config>, Arc<Environment>, Arc<KeySets>)>,
}

impl Snapshot {
    pub fn of<'a>(
        config: &Arc<Config>,
        environment: &Arc<Environment>,
        key_sets: &Arc<KeySets>,
        apis: impl Iterator<Item = &'a Arc<Api>>,
    ) -> Snapshot {
        let gateway = Gateway { config, environment };
        let own = features::from_client().flat_map(|feature| feature.gateway_clusters(gateway));
        let mut clusters: ResourceSet = own.map(|cluster| gateway_cluster::resource(&cluster, config)).collect();
        let (filter_configs, mut of_listeners) = (filter_configs(gateway, key_sets), clusters.clone());
        filter_configs.iter().flat_map(|config| &config.summary.clusters).for_each(|name| of_listeners.remove(name));
        let (listeners, frame) = (listener::build(gateway, &of_listeners), Arc::new(Frame::of(gateway)));
        let keystore = config.router.keystore.as_ref().filter(|_| environment.https().is_some());
        keystore.inspect(|_| clusters.insert(gateway_cluster::keystore_trial()));
        let secrets = secret::all(keystore, &config.router.upstream_tls);
        let made_from = Some((config.clone(), environment.clone(), key_sets.clone()));
        let layout = Layout::new([config.router.shared_prefixes.clone()].into());
        let mut snapshot =
            Snapshot { secrets, clusters, filter_configs, listeners, layout, frame, made_from, ..Default::default() };
        snapshot.set_apis(apis.map(|api| (api.inputs.file.clone(), Some(EncodedApi::new(api.clone())))));
        snapshot
    }

    /// The same with `$env{NAME}` for each secret. Only a table or scope whose name holds one gets another name.
    pub fn redacted(&self) -> Snapshot {
        let holds_secret =
            Kind::all().flat_map(|kind| self.resources(kind).iter()).any(|each| each.summary.holds_secret);
        let Some((config, environment, key_sets)) = self.made_from.as_ref().filter(|_| holds_secret) else {
            return self.clone();
        };
        redactable::masked(|| {
            Snapshot::of(config, environment, key_sets, self.apis.values().map(|encoded| &encoded.api))
        })
    }

    /// The prefixes that its listeners name.
    pub fn shared_prefixes(&self) -> SharedPrefixes {
        self.made_from.as_ref().map(|(config, ..)| config.router.shared_prefixes.clone()).unwrap_or_default()
    }

    /// Whether a listener that names these prefixes finds every route in its tables.
    pub fn serves(&self, named: &SharedPrefixes) -> bool {
        self.layout.serves(named)
    }

    /// This snapshot, with tables that also serve listeners with each of the `former` lists of prefixes. It is quick if
    /// `earlier` is the result for the same lists, and only APIs have changed since.
    pub fn also_serving(&self, former: &[SharedPrefixes], earlier: &Snapshot) -> Snapshot {
        if Arc::ptr_eq(&self.frame, &earlier.frame) {
            return Snapshot { layout: earlier.with_apis(&self.apis).layout, ..self.clone() };
        }
        let mut layout = Layout::new([self.shared_prefixes()].into_iter().chain(former.iter().cloned()).collect());
        let everything = self.apis.iter().map(|(file, api)| (file.clone(), None, Some(api.clone())));
        layout.update(&self.apis, &self.frame, everything.collect());
        Snapshot { layout, ..self.clone() }
    }

    /// Whether it has these clients and key files.
    pub fn has_credentials(&self, config: &Config, key_sets: &KeySets) -> bool {
        self.made_from.as_ref().is_none_or(|(own, _, own_sets)| {
            own.security.clients_digest == config.security.clients_digest && **own_sets == *key_sets
        })
    }

    /// Takes the clients and key files, on which no route depends. The rest of `config` must be as before.
    pub fn set_credentials(&mut self, config: &Arc<Config>, key_sets: &Arc<KeySets>) {
        let Some((own, environment, own_sets)) = &mut self.made_from else { return };
        (*own, *own_sets) = (config.clone(), key_sets.clone());
        self.filter_configs = filter_configs(Gateway { config, environment }, key_sets);
    }

    /// The filter config with only what both this snapshot and `before` allow a client, if they differ in that.
    pub fn with_common_clients(&self, before: &Snapshot) -> Option<Arc<Resource>> {
        let [(config, environment, _), (old_config, old_environment, _)] =
            [self.made_from.as_ref()?, before.made_from.as_ref()?];
        let (new, old) = (config.security.of(environment), old_config.security.of(old_environment));
        (config.security.has_filters && config.security.clients_digest != old_config.security.clients_digest).then(
            || features::config_of_clients(&new.rules, &Client::common(&old.clients, &new.clients)).into_resource(),
        )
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
    /// A file that hands a route over to a held one is held too, so that a rename drops no request.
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
        (!free.is_empty()).then(|| {
            snapshot.set_apis(kept.into_iter().map(|(file, api)| (file.clone(), api.cloned())));
            snapshot
        })
    }

    /// Whether a proxy could tell the two apart.
    pub fn differs_from(&self, other: &Snapshot) -> bool {
        Kind::all().any(|kind| self.resources(kind) != other.resources(kind))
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
                if self.clusters.get(&cluster.name).is_none_or(|held| held.summary.linger != cluster.summary.linger) {
                    self.clusters.insert(cluster.clone());
                }
            }
            changes.push((file, old, new));
        }
        self.layout.update(&self.apis, &self.frame, changes);
    }
}

fn filter_configs(gateway: Gateway<'_>, key_sets: &KeySets) -> ResourceSet {
    let configs = features::from_client().flat_map(|feature| feature.filter_configs(gateway, key_sets));
    configs.map(FilterConfig::into_resource).collect()
}
