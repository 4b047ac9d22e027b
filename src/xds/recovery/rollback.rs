//! Rollback: the APIs that one proxy has NACKed, and the earlier versions that it gets instead.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use super::{Nack, Snapshots};
use crate::base::FileKey;
use crate::envoy::connections::secret;
use crate::envoy::{Apis, EncodedApi, Kind, Name, Resource, ResourceSet, Snapshot, cluster_prefix, routing::scope};

/// The part of an API that was NACKed. The rollback lasts while the API has that part.
enum Cause {
    Clusters(Vec<Name>),
    /// The routes in the file, by the API's `own_version`.
    Routes(u64),
    /// Those routes or a removed one in its grace period, by the API's `version`. The rollback ends with the grace.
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
    /// The last version of each API whose every table the proxy has ACKed.
    confirmed: Apis,
    /// The APIs that are known to have caused a NACK.
    rolled_back: BTreeMap<FileKey, (Cause, Nack)>,
    /// The APIs that may have caused a NACK, and await their trial.
    suspects: BTreeSet<FileKey>,
    /// The suspect that is being sent.
    pub on_trial: Option<FileKey>,
}

impl Rollback {
    /// Takes each API of `sent` whose tables are all ACKed as the version to roll back to.
    pub fn confirm(&mut self, sent: &Snapshot, acked_tables: &ResourceSet) {
        let (unacked, _) = acked_tables.changes_to(sent.resources(Kind::Table));
        let mut confirmed = sent.apis().clone();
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

    /// Whether the cluster belongs to a version that an edit in `warmed` may yet be rolled back to.
    pub fn may_need(&self, cluster: &Resource, warmed: &Snapshot) -> bool {
        let is_undecided = |file: &&FileKey| warmed.apis().contains_key(*file) && !self.is_confirmed(file, warmed);
        let mut apis = cluster.summary.files.iter().filter(is_undecided).filter_map(|file| self.confirmed.get(file));
        apis.any(|api| api.clusters.iter().any(|own| own.name == cluster.name))
    }

    /// A route in its grace period is above suspicion only if the proxy has ACKed that route before.
    fn cause_in_routes(&self, encoded: &EncodedApi) -> Cause {
        let confirmed = self.confirmed.get(encoded.file()).into_iter().flat_map(|old| &old.api.routes);
        let (accepted, api): (HashSet<_>, _) = (confirmed.map(|route| &route.id).collect(), &encoded.api);
        let suspects_grace = api.routes.iter().any(|route| api.is_former(route) && !accepted.contains(&route.id));
        if suspects_grace { Cause::RoutesInGrace(encoded.version) } else { Cause::Routes(encoded.own_version) }
    }

    /// Blames the APIs behind the `culprits`, which came from `sent`: a cluster's owner, or a table's changed APIs.
    /// An API that is surely at fault is rolled back, and the others become suspects. `is_certain` says that each
    /// culprit is known to be bad. Returns whether any API was found.
    pub fn blame(
        &mut self,
        kind: Kind,
        culprits: &[Arc<Resource>],
        is_certain: bool,
        sent: &Snapshot,
        message: &Arc<str>,
    ) -> bool {
        let mut causes: BTreeMap<&FileKey, Cause> = BTreeMap::new();
        for culprit in culprits {
            for file in &culprit.summary.files {
                let Some(api) = sent.apis().get(file) else { continue };
                if kind == Kind::Table && !self.is_confirmed(file, sent) {
                    causes.insert(file, self.cause_in_routes(api));
                } else if kind == Kind::Cluster
                    && let Cause::Clusters(names) = causes.entry(file).or_insert(Cause::Clusters(Vec::new()))
                {
                    names.push(culprit.name.clone());
                }
            }
        }
        if !is_certain && let Some(tried) = self.on_trial.as_ref().filter(|tried| causes.contains_key(tried)) {
            causes.retain(|file, _| *file == tried);
        }
        let is_found = !causes.is_empty();
        // A cluster belongs to one API, while a table may be shared.
        if causes.len() == 1 || (is_certain && kind == Kind::Cluster) {
            for (file, cause) in causes {
                let mut own = culprits.iter().filter(|each| each.summary.files.contains(file));
                let secret = own.find_map(|each| secret::at_fault(each, message));
                let nack = Nack { file: Some(file.clone()), message: message.clone(), is_retried: false, secret };
                // An earlier NACK of the file is about its newest version, and this one may not be.
                self.rolled_back.entry(file.clone()).or_insert((cause, nack));
            }
        } else {
            self.suspects.extend(causes.into_keys().cloned());
        }
        is_found
    }

    /// Puts the next suspect on trial. Returns whether a trial ended or began.
    pub fn next_trial(&mut self) -> bool {
        let ended = std::mem::replace(&mut self.on_trial, self.suspects.pop_first());
        ended.is_some() || self.on_trial.is_some()
    }

    pub fn concerns(&self, file: &FileKey) -> bool {
        self.rolled_back.contains_key(file) || self.suspects.contains(file) || self.on_trial.as_ref() == Some(file)
    }

    fn held_back(&self) -> BTreeSet<FileKey> {
        self.rolled_back.keys().chain(&self.suspects).cloned().collect()
    }

    /// Ends each rollback whose cause `snapshot` lacks. Returns `snapshot` with the remaining APIs rolled back.
    pub fn apply(&mut self, snapshot: &Snapshot) -> Snapshot {
        self.rolled_back.retain(|file, (cause, _)| snapshot.apis().get(file).is_some_and(|api| cause.is_in(api)));
        self.with_confirmed(snapshot, self.held_back())
    }

    /// Takes NACKed routes out of `warmed`, which otherwise stands still while clusters are awaited. An API is dropped
    /// instead if its confirmed version needs a cluster that is not among the proxy's `clusters`.
    pub fn roll_back_warmed(&mut self, snapshots: &mut Snapshots, clusters: &ResourceSet) {
        let Some(warmed) = &mut snapshots.warmed else { return };
        let is_unserved = |api: &Arc<EncodedApi>| api.clusters.iter().any(|cluster| !clusters.contains(&cluster.name));
        for file in self.held_back() {
            if self.confirmed.get(&file).is_some_and(is_unserved) {
                self.confirmed.remove(&file);
            }
        }
        *warmed = self.with_confirmed(warmed, self.held_back());
    }

    /// `snapshot`, with each of `files` at its last ACKed version.
    pub fn with_confirmed(&self, snapshot: &Snapshot, files: BTreeSet<FileKey>) -> Snapshot {
        snapshot.holding_back(&self.confirmed, files).unwrap_or_else(|| snapshot.with_apis(&self.confirmed))
    }

    /// Whether the API's ACKed version is known only to the proxy, which brought it from an earlier stream along with
    /// the `inherited` clusters.
    fn is_inherited(&self, file: &str, inherited: &ResourceSet) -> bool {
        !self.confirmed.contains_key(file) && inherited.with_prefix(&cluster_prefix(file)).next().is_some()
    }

    /// Whether a table's APIs cannot be tried one at a time, as a trial needs the old routes of the other APIs.
    pub fn is_untraceable(&self, table: &Resource, sent: &Snapshot, inherited: &ResourceSet) -> bool {
        let changed: Vec<_> = table.summary.files.iter().filter(|file| !self.is_confirmed(file, sent)).collect();
        changed.len() > 1 && changed.iter().any(|file| self.is_inherited(file, inherited))
    }

    /// The proxy's ACKed tables that may have the only copy of an API that is rolled back, or awaits a cluster.
    pub fn frozen_tables(&self, snapshots: &Snapshots, acked: &ResourceSet, inherited: &ResourceSet) -> BTreeSet<Name> {
        let warmed = match &snapshots.warmed {
            Some(warmed) if !inherited.is_empty() => warmed,
            _ => return BTreeSet::new(),
        };
        let behind = snapshots.with_draining.changes_since(warmed.apis()).into_iter().map(|(file, _)| file);
        let files: BTreeSet<&FileKey> = behind.filter(|file| self.is_inherited(file, inherited)).collect();
        if files.is_empty() {
            return BTreeSet::new();
        }
        let has_any = |table: &&Arc<Resource>| table.summary.files.iter().any(|file| files.contains(file));
        let new_tables: Vec<_> = snapshots.with_draining.resources(Kind::Table).iter().filter(has_any).collect();
        if new_tables.is_empty() {
            return BTreeSet::new();
        }
        // An API is never confirmed while one of its tables is stuck, even if its other tables have been replaced.
        let overlaps = |held: &Resource| new_tables.iter().any(|table| scope::overlap(&held.name, &table.name));
        let frozen = acked.iter().filter(|held| if held.is_known() { has_any(held) } else { overlaps(held) });
        frozen.map(|table| table.name.clone()).collect()
    }

    pub fn reports(&self) -> impl Iterator<Item = Nack> {
        self.rolled_back.values().map(|(_, nack)| nack.clone())
    }

    /// Ends the rollbacks for which the secret was at fault. Returns whether there were any.
    pub fn forget_secret(&mut self, name: &str) -> bool {
        self.rolled_back.extract_if(.., |_, (_, nack)| nack.secret == Some(name)).count() > 0
    }
}
