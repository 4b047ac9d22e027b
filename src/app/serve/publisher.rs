//! Keeps each environment's snapshot in step with the catalog, and publishes it to the proxies.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::recent_clusters::{self, Recent};
use crate::catalog::{State, Update, View, view::is_of_failed_copy};
use crate::envoy::{EncodedApi, Kind, Snapshot};
use crate::input::config::{Config, Environment, KeySets, environment::DEFAULT};
use crate::input::source::watch::FolderState;
use crate::model::Api;
use crate::xds::{Admission, Interim, Publication, Target};

const EARLIER_CLUSTER_SETS: usize = 16;

pub struct Publisher {
    pub publications: watch::Sender<Arc<Publication>>,
    /// For the next publication.
    pub key_sets: Arc<KeySets>,
}

impl Publisher {
    /// `restored` is what served before a restart, and `recent` is from before that.
    pub fn new(
        restored: &View,
        view: &View,
        key_sets: Arc<KeySets>,
        recent: &Recent,
        admitted: Admission,
    ) -> Publisher {
        let target = |snapshot: Snapshot, environment: &str| {
            let is_outdated = |api: &&Arc<Api>| {
                let Some(now) = snapshot.apis().get(&api.inputs.file).map(|it| &it.api.inputs) else { return true };
                !Arc::ptr_eq(&now.spec, &api.inputs.spec) || !Arc::ptr_eq(&now.config, &api.inputs.config)
            };
            // The files that changed while hourgate was down count as one edit.
            let outdated = || restored.apis_in(environment).filter(is_outdated);
            let before = outdated().flat_map(|api| EncodedApi::new(api.clone()).clusters.clone()).collect();
            let successors = outdated().filter_map(|api| snapshot.apis().get(&api.inputs.file));
            let after = successors.flat_map(|api| api.clusters.clone()).collect();
            let (stored, current) = (recent.clusters.get(environment), snapshot.resources(Kind::Cluster));
            let gone = stored.into_iter().flatten().filter(|cluster| !current.contains(&cluster.name));
            let recent_clusters = recent_clusters::add(&before, &after, &Vec::from_iter(gone.cloned()), current.len());
            let bind_timeout = bind_timeout(&view.config);
            Arc::new(Target { snapshot, recent_clusters, bind_timeout, ..Target::default() })
        };
        let targets =
            snapshots(view, &key_sets).map(|(name, snapshot)| (name.clone(), target(snapshot, &name))).collect();
        let gone = recent.vanished_environments.iter().filter(|name| view.config.environment(name).is_none());
        let gone = gone.chain(vanished(restored, view));
        let vanished = gone.map(|name| (name.clone(), target(Snapshot::default(), name))).collect();
        let publication = Publication { targets, vanished, admitted, saved_at: Instant::now() };
        Publisher { publications: watch::Sender::new(Arc::new(publication)), key_sets }
    }

    /// A proxy that was admitted stays so.
    pub fn widen(&self, admitted: Admission) {
        let before = self.publication();
        if admitted > before.admitted {
            if before.admitted <= Admission::NewProxies {
                tracing::info!("the files no longer hold proxies back, so they are served");
            }
            self.publications.send_replace(Arc::new(Publication { admitted, ..Publication::clone(&before) }));
        }
    }

    /// Has every proxy read its certificates again.
    pub fn reread_secrets(&self) {
        let mut publication = Publication::clone(&self.publication());
        publication.targets.values_mut().for_each(|target| Arc::make_mut(target).rereads += 1);
        self.publications.send_replace(Arc::new(publication));
    }

    /// Gives the proxies of a vanished environment a snapshot.
    pub fn publish_vanished(&self, environment: &str, snapshot: Snapshot) {
        let mut publication = Publication::clone(&self.publication());
        if let Some(target) = publication.vanished.get_mut(environment) {
            *target = Arc::new(successor(Target::clone(target), snapshot));
            self.publications.send_replace(Arc::new(publication));
        }
    }

    pub fn publication(&self) -> Arc<Publication> {
        self.publications.borrow().clone()
    }

    /// After a change to config.toml, which may touch everything.
    pub fn rebuild(&self, before: &View, view: &View, saved_at: Instant) {
        self.publish(snapshots(view, &self.key_sets), vanished(before, view), &view.config, saved_at);
    }

    /// `updates` are by environment.
    pub fn update(&self, updates: &BTreeMap<Arc<str>, Vec<Update>>, config: &Arc<Config>, saved_at: Instant) {
        let publication = self.publication();
        let has_credentials =
            publication.targets.values().all(|target| target.snapshot.has_credentials(config, &self.key_sets));
        if has_credentials && updates.values().all(Vec::is_empty) {
            return;
        }
        let updated = publication.targets.iter().map(|(name, target)| {
            let mut snapshot = target.snapshot.clone();
            if !has_credentials {
                snapshot.set_credentials(config, &self.key_sets);
            }
            snapshot.update_apis(updates.get(name).into_iter().flatten().cloned());
            (name.clone(), snapshot)
        });
        self.publish(updated, std::iter::empty(), config, saved_at);
    }

    /// `gone` are the environments that have just vanished.
    fn publish<'a>(
        &self,
        snapshots: impl Iterator<Item = (Arc<str>, Snapshot)>,
        gone: impl Iterator<Item = &'a Arc<str>>,
        config: &Config,
        saved_at: Instant,
    ) {
        let before = self.publication();
        let next = |(name, snapshot): (Arc<str>, Snapshot)| {
            let old = before.targets.get(&name).or(before.vanished.get(&name));
            let target = successor(old.map(|old| Target::clone(old)).unwrap_or_default(), snapshot);
            (name, Arc::new(Target { bind_timeout: bind_timeout(config), ..target }))
        };
        let (targets, mut vanished): (BTreeMap<_, _>, _) = (snapshots.map(next).collect(), before.vanished.clone());
        vanished.retain(|name, _| !targets.contains_key(name));
        vanished.extend(gone.map(|name| next((name.clone(), Snapshot::default()))));
        let publication = Publication { targets, vanished, admitted: before.admitted, saved_at };
        self.publications.send_replace(Arc::new(publication));
    }
}

/// Which proxies a replica may serve. One that knows less must never overrule one that knew more, so a proxy that comes
/// with APIs is sent nothing until this replica is sure to have them all, and their issuers' keys.
/// `has_state` tells that this hourgate started from stored copies of all that it had served.
pub fn admission(has_state: bool, folder: FolderState, view: &View, lacks_keys: bool) -> Admission {
    let lacks_an_api = || {
        view.files.values().any(|file| file.state == Some(State::Rejected))
            || view.diagnostics().any(|diagnostic| is_of_failed_copy(&diagnostic))
    };
    match folder {
        FolderState::Unreadable | FolderState::Filling(_) if !has_state => Admission::Nobody,
        FolderState::Awaited if !has_state => Admission::NewProxies,
        FolderState::Present if !has_state && lacks_an_api() => Admission::NewProxies,
        // An upgrade that skips the changelog leaves the proxies as they are.
        _ if view.has_outdated_copy() => Admission::NewProxies,
        _ if !has_state && lacks_keys => Admission::EmptyProxies,
        _ => Admission::Everyone,
    }
}

/// The environments that an edit has removed, unless their proxies lose nothing by moving to a lone `Default`.
fn vanished<'a>(before: &'a View, after: &'a View) -> impl Iterator<Item = &'a Arc<str>> {
    let routes = |view: &'a View, environment: &str| {
        let routes = view.apis_in(environment).flat_map(|api| &api.routes);
        routes.map(|route| (route.id.side, &route.id.method, &route.id.path)).collect::<HashSet<_>>()
    };
    let is_replaced = move |old: &Environment| match &after.config.environments[..] {
        [new] if *new.name == *DEFAULT => {
            old.listens_within(new)
                && old.vhosts() == new.vhosts()
                && routes(before, &old.name).is_subset(&routes(after, DEFAULT))
        }
        _ => false,
    };
    let removed = before.config.environments.iter().filter(|old| after.config.environment(&old.name).is_none());
    removed.filter(move |old| !is_replaced(old)).map(|old| &old.name)
}

fn snapshots(view: &View, key_sets: &Arc<KeySets>) -> impl Iterator<Item = (Arc<str>, Snapshot)> {
    let environments = view.config.environments.iter();
    environments.map(|each| (each.name.clone(), Snapshot::new(&view.config, each, key_sets, view.apis_in(&each.name))))
}

/// Remembers the clusters and clients that `snapshot` changes.
fn successor(mut target: Target, snapshot: Snapshot) -> Target {
    let (before, after) = (target.snapshot.resources(Kind::Cluster), snapshot.resources(Kind::Cluster));
    if before != after {
        target.recent_clusters = recent_clusters::add(before, after, &target.recent_clusters, after.len());
        target.earlier_clusters =
            std::iter::once(before).chain(&*target.earlier_clusters).take(EARLIER_CLUSTER_SETS).cloned().collect();
    }
    let differ = |kind: Kind| target.snapshot.resources(kind) != snapshot.resources(kind);
    if differ(Kind::FilterConfig) {
        let config = differ(Kind::Table).then(|| snapshot.with_common_clients(&target.snapshot)).flatten();
        let held = target.snapshot.resources(Kind::FilterConfig);
        target.interim = config.and_then(|config| Some(Interim { replaces: held.get(&config.name)?.version, config }));
    }
    Target { snapshot, ..target }
}

fn bind_timeout(config: &Config) -> Duration {
    config.timeouts.bind.value.duration().unwrap_or_default()
}
