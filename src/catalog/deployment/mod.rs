//! The APIs that serve in one environment, and the rule that no two of them share a route.
//!
//! A route *claims* one [`RouteId`] on each of its hosts, and each claim has one *owner*, which is a file. An edited
//! file is a [`Contender`] with a list of candidate versions, and gets the first that has no claim in common with a
//! *rival* file. If that is not its first candidate, the file is [`Blocked`] until a rival changes. Start at
//! [`Deployment::admit`].

mod blocked;
mod conflicts;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use imbl::OrdMap;

use super::version::Version;
use crate::base::{Diagnostic, FileKey};
use crate::model::{Api, RouteId};
use blocked::{Blocked, Contender};
use conflicts::{Clash, Conflicts};

/// A file whose API changed, with the API that serves for it afterwards.
pub type Update = (FileKey, Option<Arc<Api>>);

type Contenders = BTreeMap<FileKey, Contender>;

#[derive(Default)]
pub struct Deployment {
    pub serving: OrdMap<FileKey, Version>,
    owners: HashMap<RouteId, FileKey>,
    blocked: Blocked,
}

impl Deployment {
    /// Gives each file the first of its candidates that has no conflict. `leaving` has the files that were just deleted.
    /// Returns the changes of what serves, and every file whose status may have changed.
    pub fn admit(
        &mut self,
        mut offered: BTreeMap<FileKey, Vec<Version>>,
        leaving: &HashSet<FileKey>,
    ) -> (Vec<Update>, Vec<FileKey>) {
        let woken = self.blocked.wake(offered.keys());
        // A newcomer may take the routes of a deleted file, since it could be the same file renamed. A file that was
        // blocked may not, since the deletion could be the first half of a save.
        let were_blocked: HashSet<FileKey> = woken.keys().cloned().collect();
        let yields = |owner: &FileKey, to: &FileKey| leaving.contains(owner) && !were_blocked.contains(to);
        offered.extend(woken);
        let concerned = offered.keys().cloned().collect();
        let (mut contenders, mut changed) = (BTreeMap::new(), BTreeSet::new());
        for (file, candidates) in offered {
            if leaving.contains(&file) {
                if self.update_leaving(&file, &candidates) {
                    changed.insert(file);
                }
            } else if let Some(new) = candidates.first().filter(|new| self.keeps_its_routes(&file, new)) {
                self.serving.insert(file.clone(), new.clone());
                changed.insert(file);
            } else {
                contenders.insert(file, Contender::new(candidates));
            }
        }
        // The routes that one file gives up may let another in, so the losers try again for as long as some file wins.
        while !contenders.is_empty() {
            while self.choose(&mut contenders, yields) {}
            changed.extend(self.install(&contenders));
            let count = contenders.len();
            contenders.retain(|_, contender| !contender.rivals.is_empty());
            if contenders.len() == count {
                break;
            }
            for contender in contenders.values_mut() {
                *contender = Contender::new(std::mem::take(&mut contender.candidates));
            }
        }
        for (file, contender) in contenders {
            self.blocked.insert(file, contender);
        }
        (changed.into_iter().map(|file| (file.clone(), self.api(&file).cloned())).collect(), concerned)
    }

    fn api(&self, file: &FileKey) -> Option<&Arc<Api>> {
        Some(&self.serving.get(file)?.api)
    }

    /// Whether `new` is another API with the routes that `file` serves. Most edits are so, and concern no other file.
    fn keeps_its_routes(&self, file: &FileKey, new: &Version) -> bool {
        self.api(file).is_some_and(|old| !Arc::ptr_eq(old, &new.api) && old.has_same_routes(&new.api))
    }

    /// Updates the routes that a deleted file still owns, and gives it no others. Returns false if it did not serve.
    fn update_leaving(&mut self, file: &FileKey, candidates: &[Version]) -> bool {
        let Some(old) = self.serving.remove(file) else { return false };
        let owned: HashSet<Cow<'_, RouteId>> = old.api.claims().collect();
        for claim in &owned {
            self.owners.remove(claim);
        }
        // The candidate that keeps the most claims serves. The earlier candidate wins a tie.
        let kept = |version: &&Version| version.api.claims().filter(|claim| owned.contains(claim)).count();
        if let Some(mut new) = candidates.iter().rev().max_by_key(kept).cloned() {
            Arc::make_mut(&mut new.api).routes.retain(|route| route.claims().all(|claim| owned.contains(&claim)));
            self.owners.extend(new.api.claims().map(|claim| (claim.into_owned(), file.clone())));
            self.serving.insert(file.clone(), new);
        }
        true
    }

    /// Moves each contender past its candidates that are in conflict. Returns true if it must run again, because a
    /// file that serves has fallen back to a candidate whose routes another contender may have taken in this pass.
    fn choose(&self, contenders: &mut Contenders, yields: impl Fn(&FileKey, &FileKey) -> bool) -> bool {
        // A claim stays with its owner if the owner still makes it. Any other goes to the first contender by name.
        let mut taken: HashMap<RouteId, (FileKey, Arc<Api>)> = HashMap::new();
        for (file, contender) in contenders.iter() {
            let Some(Version { api, .. }) = contender.choice() else { continue };
            for claim in api.claims().filter(|claim| self.owners.get(claim) == Some(file)) {
                taken.insert(claim.into_owned(), (file.clone(), api.clone()));
            }
        }
        let contending: HashSet<FileKey> = contenders.keys().cloned().collect();
        let (mut has_fallen_back, mut conflicts) = (false, Conflicts::default());
        for (file, contender) in contenders {
            while let Some(Version { api, .. }) = contender.choice() {
                let clashes = Clash::find(api, |claim| match (taken.get(claim), self.owners.get(claim)) {
                    (Some((other, api)), _) if other != file => Some(api),
                    (_, Some(owner)) if !contending.contains(owner) && !yields(owner, file) => self.api(owner),
                    _ => None,
                });
                let Some(Clash { rival, .. }) = clashes.first() else {
                    taken.extend(api.claims().map(|claim| (claim.into_owned(), (file.clone(), api.clone()))));
                    break;
                };
                let rival = rival.inputs.file.clone();
                if contender.rivals.is_empty() {
                    contender.diagnostics = conflicts.describe(api, &clashes);
                }
                contender.rivals.push(rival);
                if self.serving.contains_key(file) {
                    has_fallen_back = true;
                    break;
                }
            }
        }
        has_fallen_back
    }

    /// Serves each contender's choice, and returns the files whose API has changed by that.
    fn install(&mut self, contenders: &Contenders) -> Vec<FileKey> {
        let mut changed = Vec::new();
        // All old claims go first, since contenders may swap routes.
        for (file, contender) in contenders {
            let old = self.api(file).cloned();
            if old.as_ref().map(Arc::as_ptr) != contender.choice().map(|version| Arc::as_ptr(&version.api)) {
                for claim in old.iter().flat_map(|api| api.claims()) {
                    self.owners.remove(&claim);
                }
                changed.push(file.clone());
            }
        }
        let mut former_owners = HashSet::new();
        for file in &changed {
            let Some(version) = contenders[file].choice() else {
                self.serving.remove(file);
                continue;
            };
            for claim in version.api.claims() {
                former_owners.extend(self.owners.insert(claim.into_owned(), file.clone()));
            }
            self.serving.insert(file.clone(), version.clone());
        }
        // Deleted files give up the routes that were taken. A route that has lost one of its hosts goes from all.
        for file in former_owners {
            let Some(version) = self.serving.get_mut(&file) else { continue };
            Arc::make_mut(&mut version.api).routes.retain(|route| {
                let (own, lost): (Vec<_>, Vec<_>) = route.claims().partition(|id| self.owners.get(id) == Some(&file));
                if !lost.is_empty() {
                    for claim in own {
                        self.owners.remove(&claim);
                    }
                }
                lost.is_empty()
            });
            changed.push(file);
        }
        changed
    }

    /// Why the first candidate of `file` does not serve here, if that is a conflict.
    pub fn conflicts(&self, file: &str) -> impl Iterator<Item = &Diagnostic> {
        self.blocked.files.get(file).into_iter().flat_map(|contender| &contender.diagnostics)
    }
}
