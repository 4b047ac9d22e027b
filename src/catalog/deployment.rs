//! The APIs that serve in one environment, and the rule that no two share a route.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use imbl::OrdMap;

use super::reading::Reading;
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::text::{FileKey, quoted};
use crate::model::{Api, Route, RouteId};

#[derive(Clone)]
pub struct Version {
    pub api: Arc<Api>,
    pub reading: Arc<Reading>,
}

/// Equal only to its own copies.
impl PartialEq for Version {
    fn eq(&self, other: &Version) -> bool {
        Arc::ptr_eq(&self.api, &other.api)
    }
}

/// The versions of a file that could serve, the most wanted first.
pub type Options = Vec<Version>;

/// A file whose API changed, with the one that serves now.
pub type Update = (FileKey, Option<Arc<Api>>);

#[derive(Default)]
pub struct Deployment {
    pub serving: OrdMap<FileKey, Version>,
    owners: HashMap<RouteId, FileKey>,
    /// Files whose first option is in conflict. They try again whenever anything changes.
    blocked: BTreeMap<FileKey, Options>,
    pub conflicts: BTreeMap<FileKey, Diagnostic>,
}

struct Contender {
    options: Options,
    /// Past the end, nothing of the file serves.
    chosen: usize,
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

impl Contender {
    fn routes(&self) -> &[Route] {
        self.options.get(self.chosen).map_or(&[], |version| &version.api.routes)
    }
}

impl Deployment {
    /// Gives each file the first of its options that fits. Also names every file whose standing may have changed.
    pub fn admit(
        &mut self,
        offered: BTreeMap<FileKey, Options>,
        leaving: &HashSet<FileKey>,
    ) -> (Vec<Update>, Vec<FileKey>) {
        let mut contenders = std::mem::take(&mut self.blocked);
        let waiting = contenders.keys().filter(|file| !offered.contains_key(*file)).cloned().collect();
        let departures = Departures { leaving, waiting };
        contenders.extend(offered);
        let concerned = contenders.keys().cloned().collect();
        let mut changed: BTreeSet<FileKey> = BTreeSet::new();
        contenders.retain(|file, options| {
            let is_replaced = !leaving.contains(file) && options.first().is_some_and(|new| self.replace(file, new));
            if is_replaced {
                changed.insert(file.clone());
            }
            !is_replaced
        });
        // What one file gives up when it loses may let another in.
        while !contenders.is_empty() {
            let count = contenders.len();
            self.round(contenders, &departures, &mut changed);
            contenders = if self.blocked.len() < count { std::mem::take(&mut self.blocked) } else { BTreeMap::new() };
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
        let is_same = |(a, b): (&Route, &Route)| a.id == b.id;
        let (before, after) = (&old.routes, &new.api.routes);
        if Arc::ptr_eq(old, &new.api) || before.len() != after.len() || !before.iter().zip(after).all(is_same) {
            return false;
        }
        self.conflicts.remove(file);
        self.serving.insert(file.clone(), new.clone());
        true
    }

    fn round(
        &mut self,
        offered: BTreeMap<FileKey, Options>,
        departures: &Departures<'_>,
        changed: &mut BTreeSet<FileKey>,
    ) {
        self.conflicts.clear();
        let mut contenders: BTreeMap<FileKey, Contender> =
            offered.into_iter().map(|(file, options)| (file, Contender { options, chosen: 0 })).collect();
        while self.turn_away(&mut contenders, departures) {}
        let mut installs = Vec::new();
        for (file, Contender { options, chosen }) in contenders {
            let version = options.get(chosen).cloned();
            if chosen > 0 {
                self.blocked.insert(file.clone(), options);
            }
            let old = self.serving.get(&file).map(|version| version.api.clone());
            if old.as_ref().map(Arc::as_ptr) != version.as_ref().map(|version| Arc::as_ptr(&version.api)) {
                old.iter().flat_map(|api| &api.routes).for_each(|route| drop(self.owners.remove(&route.id)));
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
            yielding.extend(
                version.api.routes.iter().filter_map(|route| self.owners.insert(route.id.clone(), file.clone())),
            );
            self.serving.insert(file, version);
        }
        for file in yielding {
            let Some(version) = self.serving.get_mut(&file) else { continue };
            changed.insert(file.clone());
            Arc::make_mut(&mut version.api).routes.retain(|route| self.owners.get(&route.id) == Some(&file));
        }
    }

    /// Moves each contender past its options that are in conflict. Tells whether that may concern the others.
    fn turn_away(&mut self, contenders: &mut BTreeMap<FileKey, Contender>, departures: &Departures<'_>) -> bool {
        // A route stays with the file that serves it, unless that lets it go. The rest go by name.
        let mut taken: HashMap<RouteId, (FileKey, Arc<Api>)> = HashMap::new();
        for (file, contender) in contenders.iter().filter(|(file, _)| !departures.leaving.contains(*file)) {
            for id in
                contender.routes().iter().map(|route| route.id.clone()).filter(|id| self.owners.get(id) == Some(file))
            {
                taken.insert(id, (file.clone(), contender.options[contender.chosen].api.clone()));
            }
        }
        let files: HashSet<FileKey> = contenders.keys().cloned().collect();
        let mut has_fallen_back = false;
        for (file, contender) in contenders {
            while let Some(version) = contender.options.get(contender.chosen) {
                let rival = |route: &Route| {
                    let owner = self
                        .owners
                        .get(&route.id)
                        .filter(|owner| !files.contains(*owner) && !departures.yields(owner, file));
                    let contending = taken.get(&route.id).filter(|(other, _)| other != file).map(|(_, api)| api);
                    contending.or_else(|| Some(&self.serving.get(owner?)?.api))
                };
                let mut clashes = version.api.routes.iter().filter_map(|route| Some((route, rival(route)?)));
                let Some((route, other)) = clashes.next() else {
                    taken.extend(
                        version.api.routes.iter().map(|route| (route.id.clone(), (file.clone(), version.api.clone()))),
                    );
                    break;
                };
                let diagnostic = conflict(&version.api, route, other, clashes.count());
                self.conflicts.entry(file.clone()).or_insert(diagnostic);
                contender.chosen += 1;
                has_fallen_back |= self.serving.contains_key(file);
            }
        }
        has_fallen_back
    }

    /// Adds this environment's conflict for `file`, if it has one.
    pub fn report_conflict(&self, file: &str, report: &Report) {
        self.conflicts.get(file).into_iter().for_each(|conflict| report.add(conflict.clone()));
    }
}

fn conflict(api: &Api, route: &Route, other: &Api, more: usize) -> Diagnostic {
    let theirs = other.routes.iter().find(|candidate| candidate.id == route.id);
    let place = theirs
        .map_or_else(|| other.inputs.shown_file.to_string(), |route| other.operation(route).path.span.to_string());
    let path = quoted(&route.id.path.text);
    let more = if more > 0 { format!(" ({more} more of its routes are taken too)") } else { String::new() };
    let message = format!("{} {path} in {} is already served by {place}{more}", route.id.method, api.inputs.shown_file);
    Diagnostic::error(Code::RouteConflict, &api.operation(route).path.span, message)
        .help("give one of the two another `x-wso2-basePath`, or remove the operation from one")
}
