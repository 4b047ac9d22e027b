//! The APIs that serve in one environment, and the rule that no two share a route.

pub mod blocked;
pub mod conflicts;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use imbl::OrdMap;

use super::version::Version;
use crate::base::diagnostic::Diagnostic;
use crate::base::text::FileKey;
use crate::model::{Api, Route, RouteId};
use blocked::{Blocked, Contender};
use conflicts::{Clash, Conflicts};

/// A file whose API changed, with the one that serves now.
pub type Update = (FileKey, Option<Arc<Api>>);

#[derive(Default)]
pub struct Deployment {
    pub serving: OrdMap<FileKey, Version>,
    owners: HashMap<RouteId, FileKey>,
    blocked: Blocked,
}

/// Files that were just deleted. They yield their routes to a newcomer, which may be the same file renamed, but
/// not to one that was waiting for them: the deletion may be half of a save.
struct Departures<'a> {
    leaving: &'a HashSet<FileKey>,
    waiting: HashSet<FileKey>,
}

impl Departures<'_> {
    fn yields(&self, owner: &FileKey, to: &FileKey) -> bool {
        self.leaving.contains(owner) && !self.waiting.contains(to)
    }
}

impl Deployment {
    /// Gives each file the first of its candidates that fits. Also names every file whose standing may have changed.
    pub fn admit(
        &mut self,
        offered: BTreeMap<FileKey, Vec<Version>>,
        leaving: &HashSet<FileKey>,
    ) -> (Vec<Update>, Vec<FileKey>) {
        let waiting = self.blocked.wake(offered.keys());
        let departures = Departures { leaving, waiting: waiting.keys().cloned().collect() };
        let mut contenders = offered;
        contenders.extend(waiting);
        let concerned = contenders.keys().cloned().collect();
        let mut changed: BTreeSet<FileKey> = BTreeSet::new();
        contenders.retain(|file, candidates| {
            let is_leaving = leaving.contains(file);
            let is_replaced = match is_leaving {
                true => self.refresh(file, candidates),
                false => candidates.first().is_some_and(|new| self.replace(file, new)),
            };
            if is_replaced {
                changed.insert(file.clone());
            }
            !is_replaced && !is_leaving
        });
        // What one file gives up when it loses may let another in.
        while !contenders.is_empty() {
            let count = contenders.len();
            let blocked = self.round(std::mem::take(&mut contenders), &departures, &mut changed);
            if blocked.len() < count {
                contenders = blocked.into_iter().map(|(file, contender)| (file, contender.candidates)).collect();
            } else {
                blocked.into_iter().for_each(|(file, contender)| self.blocked.insert(file, contender));
            }
        }
        let updates = changed.into_iter().map(|file| {
            let new = self.serving.get(&file).map(|version| version.api.clone());
            (file, new)
        });
        (updates.collect(), concerned)
    }

    /// Most edits leave a file's methods and paths alone, and so concern no other file. Tells whether this is one.
    fn replace(&mut self, file: &FileKey, new: &Version) -> bool {
        let Some(Version { api: old, .. }) = self.serving.get(file) else { return false };
        if Arc::ptr_eq(old, &new.api) || !old.has_same_routes(&new.api) {
            return false;
        }
        self.serving.insert(file.clone(), new.clone());
        true
    }

    /// A deleted file contends for nothing. The routes that it has not yielded follow its candidates. Tells whether it serves.
    fn refresh(&mut self, file: &FileKey, candidates: &[Version]) -> bool {
        let Some(old) = self.serving.remove(file) else { return false };
        let owned: HashSet<Cow<'_, RouteId>> = old.api.claims().collect();
        let kept = |version: &&Version| version.api.claims().filter(|claim| owned.contains(claim)).count();
        owned.iter().for_each(|claim| drop(self.owners.remove(claim)));
        // The first of those that keep the most.
        if let Some(mut new) = candidates.iter().rev().max_by_key(kept).cloned() {
            Arc::make_mut(&mut new.api).routes.retain(|route| route.claims().all(|claim| owned.contains(&claim)));
            self.owners.extend(new.api.claims().map(|claim| (claim.into_owned(), file.clone())));
            self.serving.insert(file.clone(), new);
        }
        true
    }

    /// Gives the contenders that did not get their first candidate.
    fn round(
        &mut self,
        offered: BTreeMap<FileKey, Vec<Version>>,
        departures: &Departures<'_>,
        changed: &mut BTreeSet<FileKey>,
    ) -> Vec<(FileKey, Contender)> {
        let mut contenders: BTreeMap<FileKey, Contender> =
            offered.into_iter().map(|(file, candidates)| (file, Contender::new(candidates))).collect();
        while self.turn_away(&mut contenders, departures) {}
        let (mut installs, mut blocked) = (Vec::new(), Vec::new());
        for (file, contender) in contenders {
            let version = contender.candidates.get(contender.chosen).cloned();
            if contender.chosen > 0 {
                blocked.push((file.clone(), contender));
            }
            let old = self.serving.get(&file).map(|version| version.api.clone());
            if old.as_ref().map(Arc::as_ptr) != version.as_ref().map(|version| Arc::as_ptr(&version.api)) {
                old.iter().flat_map(|api| api.claims()).for_each(|claim| drop(self.owners.remove(&claim)));
                changed.insert(file.clone());
                installs.push((file, version));
            }
        }
        let mut yielding = HashSet::new();
        for (file, version) in installs {
            let Some(version) = version else {
                self.serving.remove(&file);
                continue;
            };
            yielding
                .extend(version.api.claims().filter_map(|claim| self.owners.insert(claim.into_owned(), file.clone())));
            self.serving.insert(file, version);
        }
        for file in yielding {
            let Some(version) = self.serving.get_mut(&file) else { continue };
            changed.insert(file.clone());
            // A route that has lost one of its hosts goes from all.
            Arc::make_mut(&mut version.api).routes.retain(|route| {
                let (own, lost): (Vec<_>, Vec<_>) =
                    route.claims().partition(|claim| self.owners.get(claim) == Some(&file));
                own.iter().filter(|_| !lost.is_empty()).for_each(|claim| drop(self.owners.remove(claim)));
                lost.is_empty()
            });
        }
        blocked
    }

    /// Moves each contender past its candidates that are in conflict. Tells whether that may concern the others.
    fn turn_away(&self, contenders: &mut BTreeMap<FileKey, Contender>, departures: &Departures<'_>) -> bool {
        // A route stays with the file that serves it, unless that lets it go. The rest go by name.
        let mut taken: HashMap<RouteId, (FileKey, Arc<Api>)> = HashMap::new();
        for (file, contender) in contenders.iter() {
            for claim in
                contender.routes().iter().flat_map(Route::claims).filter(|claim| self.owners.get(claim) == Some(file))
            {
                taken.insert(claim.into_owned(), (file.clone(), contender.candidates[contender.chosen].api.clone()));
            }
        }
        let files: HashSet<FileKey> = contenders.keys().cloned().collect();
        let (mut has_fallen_back, mut conflicts) = (false, Conflicts::default());
        for (file, contender) in contenders {
            while let Some(version) = contender.candidates.get(contender.chosen) {
                let rival = |claim: &RouteId| {
                    let owner = self
                        .owners
                        .get(claim)
                        .filter(|owner| !files.contains(*owner) && !departures.yields(owner, file));
                    let contending = taken.get(claim).filter(|(other, _)| other != file).map(|(_, api)| api);
                    contending.or_else(|| Some(&self.serving.get(owner?)?.api))
                };
                let clashes: Vec<Clash<'_>> = version
                    .api
                    .routes
                    .iter()
                    .filter_map(|route| {
                        route.claims().find_map(|claim| Some(Clash { rival: rival(&claim)?, route, claim }))
                    })
                    .collect();
                let Some(Clash { rival: other, .. }) = clashes.first() else {
                    taken.extend(
                        version.api.claims().map(|claim| (claim.into_owned(), (file.clone(), version.api.clone()))),
                    );
                    break;
                };
                contender.rivals.push(other.inputs.file.clone());
                if contender.chosen == 0 {
                    contender.diagnostics = conflicts.describe(&version.api, &clashes);
                }
                contender.chosen += 1;
                // The next pass gives it back the routes that it serves, which another may have taken in this one.
                if self.serving.contains_key(file) {
                    has_fallen_back = true;
                    break;
                }
            }
        }
        has_fallen_back
    }

    /// Why the first candidate of `file` does not serve here, if that is a conflict.
    pub fn conflicts(&self, file: &str) -> impl Iterator<Item = &Diagnostic> {
        self.blocked.diagnostics(file)
    }
}
