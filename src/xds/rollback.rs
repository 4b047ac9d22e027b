//! Rollback: the APIs that one proxy has NACKed, and the earlier versions that it gets instead.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use crate::base::text::FileKey;
use crate::envoy::api::{EncodedApi, cluster_prefix};
use crate::envoy::resource::{Kind, Name, Resource, ResourceSet};
use crate::envoy::resources::secret;
use crate::envoy::routing::scope;
use crate::envoy::snapshot::{Apis, Snapshot};

/// A NACK as it is reported, with the file that it was traced to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Nack {
    /// `None` where config.toml is the cause.
    pub file: Option<FileKey>,
    /// The proxy's own words.
    pub message: Arc<str>,
    /// A busy port is still being tried.
    pub is_retried: bool,
    /// The secret whose files the proxy cannot use.
    pub secret: Option<&'static str>,
}

/// The part of an API that was NACKed. The rollback lasts while the API has it.
enum Cause {
    Clusters(Vec<Name>),
    /// By the API's `own_version`.
    Routes(u64),
    /// By its `version`. A route in its grace may be at fault, so the rollback ends with that.
    RoutesInGrace(u64),
}

impl Cause {
    fn is_in(&self, api: &EncodedApi) -> bool {
        match self {
            Cause::Clusters(names) => api.clusters.iter().any(|cluster| names.contains(&cluster.name)),
            Cause::Routes(version) => api.own_version == *version,
            Cause::RoutesInGrace(version) => api.version == *version,
        }
    }
}

#[derive(Default)]
pub struct Rollback {
    /// The last version of each API whose every table the proxy has acknowledged.
    confirmed: Apis,
    /// The NACKed APIs.
    rolled_back: BTreeMap<FileKey, (Cause, Nack)>,
    /// APIs of which one caused a NACK that named none. They are held back, and sent one at a time.
    suspects: BTreeSet<FileKey>,
    /// The suspect that is being sent.
    pub on_trial: Option<FileKey>,
}

impl Rollback {
    /// Takes each API of `routed` whose tables are all ACKed as the version to roll back to.
    pub fn confirm(&mut self, routed: &Snapshot, acked_tables: &ResourceSet) {
        let (unacked, _) = acked_tables.changes_to(routed.resources(Kind::Table));
        let mut confirmed = routed.apis().clone();
        for file in unacked.iter().flat_map(|table| &table.summary.files) {
            match self.confirmed.get(file) {
                Some(old) => confirmed.insert(file.clone(), old.clone()),
                None => confirmed.remove(file),
            };
        }
        self.confirmed = confirmed;
    }

    pub fn is_confirmed(&self, file: &str, snapshot: &Snapshot) -> bool {
        self.confirmed.get(file) == snapshot.apis().get(file)
    }

    /// Whether the cluster is one of a version that an edit in `routed` may yet be rolled back to.
    pub fn may_need(&self, cluster: &Resource, routed: &Snapshot) -> bool {
        let is_undecided = |file: &&FileKey| routed.apis().contains_key(*file) && !self.is_confirmed(file, routed);
        let mut versions =
            cluster.summary.files.iter().filter(is_undecided).filter_map(|file| self.confirmed.get(file));
        versions.any(|api| api.clusters.iter().any(|own| own.name == cluster.name))
    }

    /// A route in its grace is above suspicion only if the proxy has accepted it before.
    fn cause_in_routes(&self, encoded: &EncodedApi) -> Cause {
        let confirmed = self.confirmed.get(encoded.file()).into_iter().flat_map(|old| &old.api.routes);
        let (accepted, api): (HashSet<_>, _) = (confirmed.map(|route| &route.id).collect(), &encoded.api);
        match api.routes.iter().any(|route| api.is_former(route) && !accepted.contains(&route.id)) {
            true => Cause::RoutesInGrace(encoded.version),
            false => Cause::Routes(encoded.own_version),
        }
    }

    /// Blames the APIs that have changed in `resources`, which came from `sent`. False if none has.
    pub fn blame(
        &mut self,
        kind: Kind,
        resources: &[Arc<Resource>],
        is_named: bool,
        sent: &Snapshot,
        message: &Arc<str>,
    ) -> bool {
        let mut causes: BTreeMap<&FileKey, Cause> = BTreeMap::new();
        for (resource, file) in
            resources.iter().flat_map(|each| each.summary.files.iter().map(move |file| (each, file)))
        {
            let Some(api) = sent.apis().get(file) else { continue };
            if kind == Kind::Table && !self.is_confirmed(file, sent) {
                causes.insert(file, self.cause_in_routes(api));
            } else if kind == Kind::Cluster
                && let Cause::Clusters(names) = causes.entry(file).or_insert(Cause::Clusters(Vec::new()))
            {
                names.push(resource.name.clone());
            }
        }
        if let Some(tried) = self.on_trial.as_ref().filter(|tried| !is_named && causes.contains_key(tried)) {
            causes.retain(|file, _| *file == tried);
        }
        let is_found = !causes.is_empty();
        // A cluster belongs to one API, while a table may be shared.
        if causes.len() == 1 || (is_named && kind == Kind::Cluster) {
            // An earlier NACK of the file is about its newest version, and this one may not be.
            for (file, cause) in causes {
                let mut own = resources.iter().filter(|each| each.summary.files.contains(file));
                let secret = own.find_map(|each| secret::at_fault(each, message));
                let nack = Nack { file: Some(file.clone()), message: message.clone(), is_retried: false, secret };
                self.rolled_back.entry(file.clone()).or_insert((cause, nack));
            }
        } else {
            self.suspects.extend(causes.into_keys().cloned());
        }
        is_found
    }

    /// Puts the next suspect on trial. Tells whether there was one, or a trial to end.
    pub fn next_trial(&mut self) -> bool {
        let ended = std::mem::replace(&mut self.on_trial, self.suspects.pop_first());
        ended.is_some() || self.on_trial.is_some()
    }

    fn held(&self) -> impl Iterator<Item = &FileKey> {
        self.rolled_back.keys().chain(&self.suspects)
    }

    /// Whether the file is rolled back or suspected.
    pub fn concerns(&self, file: &FileKey) -> bool {
        self.rolled_back.contains_key(file) || self.suspects.contains(file) || self.on_trial.as_ref() == Some(file)
    }

    /// `target`, with each NACKed API at its last ACKed version.
    pub fn goal(&mut self, target: &Snapshot) -> Snapshot {
        self.rolled_back.retain(|file, (cause, _)| target.apis().get(file).is_some_and(|api| cause.is_in(api)));
        self.without_held(target)
    }

    /// `routed` with the same rollbacks, but to no version whose clusters have left the proxy.
    pub fn routes(&mut self, routed: &Snapshot, clusters: &ResourceSet) -> Snapshot {
        let is_unserved = |api: &Arc<EncodedApi>| api.clusters.iter().any(|cluster| !clusters.contains(&cluster.name));
        for file in self.rolled_back.keys().chain(&self.suspects) {
            if self.confirmed.get(file).is_some_and(is_unserved) {
                self.confirmed.remove(file);
            }
        }
        self.without_held(routed)
    }

    fn without_held(&self, snapshot: &Snapshot) -> Snapshot {
        self.holding_back(snapshot, self.held().cloned().collect())
    }

    /// `snapshot`, with each of `held` at its last ACKed version.
    pub fn holding_back(&self, snapshot: &Snapshot, held: BTreeSet<FileKey>) -> Snapshot {
        snapshot.holding_back(&self.confirmed, held).unwrap_or_else(|| snapshot.with_apis(&self.confirmed))
    }

    /// Whether the API's acknowledged version is known only to the proxy, which brought it from an earlier stream
    /// along with the `inherited` clusters.
    fn is_inherited(&self, file: &str, inherited: &ResourceSet) -> bool {
        !self.confirmed.contains_key(file) && inherited.with_prefix(&cluster_prefix(file)).next().is_some()
    }

    /// Whether a table's APIs cannot be tried one at a time, as that takes the old routes of the others.
    pub fn is_untraceable(&self, table: &Resource, sent: &Snapshot, inherited: &ResourceSet) -> bool {
        let changed: Vec<_> = table.summary.files.iter().filter(|file| !self.is_confirmed(file, sent)).collect();
        changed.len() > 1 && changed.iter().any(|file| self.is_inherited(file, inherited))
    }

    /// Those of the proxy's tables that may have the only copy of an API that is held back. They are left as they are.
    pub fn frozen_tables(
        &self,
        [target, routed]: [&Snapshot; 2],
        held: &ResourceSet,
        inherited: &ResourceSet,
    ) -> BTreeSet<Name> {
        if inherited.is_empty() {
            return BTreeSet::new();
        }
        let held_back = target.changes_since(routed.apis()).into_iter().map(|(file, _)| file);
        let files: BTreeSet<&FileKey> = held_back.filter(|file| self.is_inherited(file, inherited)).collect();
        let tables = target.resources(Kind::Table).iter().take_while(|_| !files.is_empty());
        let theirs: Vec<_> =
            tables.filter(|table| table.summary.files.iter().any(|file| files.contains(file))).collect();
        // An API is never confirmed while one of its tables is stuck, even if its others have been replaced.
        let may_hold_them = |held: &&Arc<Resource>| match held.is_known() {
            true => held.summary.files.iter().any(|file| files.contains(file)),
            false => theirs.iter().any(|table| scope::overlap(&held.name, &table.name)),
        };
        held.iter().take_while(|_| !theirs.is_empty()).filter(may_hold_them).map(|table| table.name.clone()).collect()
    }

    pub fn nacks(&self) -> impl Iterator<Item = Nack> {
        self.rolled_back.values().map(|(_, nack)| nack.clone())
    }

    /// Ends the rollbacks for which the secret was at fault. Tells whether there were any.
    pub fn forget_nacks_for(&mut self, secret: &str) -> bool {
        let count = self.rolled_back.len();
        self.rolled_back.retain(|_, (_, nack)| nack.secret != Some(secret));
        self.rolled_back.len() < count
    }
}
