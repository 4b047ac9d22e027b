//! Routes that an edit has removed serve a little longer, as they may be on their way to another file.
//!
//! Only the proxies have them. To the catalog, and so to `status`, the log and the stored state, they are gone.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use super::Update;
use super::version::Version;
use super::view::View;
use crate::base::FileKey;
use crate::change::grace::routes_with_grace;
use crate::model::{Api, Route, RouteId};

/// An API as the proxies get it: its own routes, followed by its removed routes.
struct InGrace {
    served: Arc<Api>,
    /// When each of the removed routes was removed.
    since: Vec<Instant>,
    /// The earlier versions that those routes are from, the newest first.
    former: Vec<Version>,
}

impl InGrace {
    /// The routes that may serve beside `new`, each with the time of its removal. `edited_at` is `None` unless the API
    /// has just been edited.
    fn survivors(
        &self,
        new: &Api,
        edited_at: Option<Instant>,
        has_ended: impl Fn(Instant) -> bool,
    ) -> Vec<(&Route, Instant)> {
        let (own, removed) = self.served.routes.split_at(self.served.routes.len() - self.since.len());
        let removed = removed.iter().zip(self.since.iter().copied()).filter(|(_, since)| !has_ended(*since));
        let Some(now) = edited_at else { return removed.collect() };
        let gets_grace = routes_with_grace(&self.served, new);
        let all = own.iter().map(|route| (route, now)).chain(removed);
        all.filter(|(route, _)| gets_grace.contains(&route.id)).collect()
    }
}

/// The APIs that have removed routes, by environment and file.
#[derive(Default)]
pub struct Grace(BTreeMap<Arc<str>, BTreeMap<FileKey, InGrace>>);

impl Grace {
    /// The APIs that have removed routes, as the proxies get them.
    pub fn apis(&self) -> impl Iterator<Item = &Arc<Api>> {
        self.0.values().flat_map(BTreeMap::values).map(|in_grace| &in_grace.served)
    }

    /// The texts that the removed routes are from, each with the API that the proxies get.
    pub fn former_versions(&self) -> Vec<Version> {
        let all = self.0.values().flat_map(BTreeMap::values);
        all.flat_map(|it| it.former.iter().map(|old| Version { api: it.served.clone(), ..old.clone() })).collect()
    }

    /// The earliest time at which a route that still serves was removed.
    pub fn oldest(&self) -> Option<Instant> {
        self.0.values().flat_map(BTreeMap::values).flat_map(|in_grace| &in_grace.since).min().copied()
    }

    /// Turns the catalog's `updates`, which lead from `before` to `after`, into updates for the proxies. Also returns
    /// whether a route has begun its grace. `has_ended` says whether the grace is over for a removal at a given time.
    pub fn apply(
        &mut self,
        before: &View,
        after: &View,
        updates: &BTreeMap<Arc<str>, Vec<Update>>,
        now: Instant,
        has_ended: impl Fn(Instant) -> bool,
    ) -> (BTreeMap<Arc<str>, Vec<Update>>, bool) {
        let (mut by_environment, mut for_proxies, mut has_removed) =
            (std::mem::take(&mut self.0), BTreeMap::new(), false);
        for environment in after.config.environments.iter().map(|environment| &environment.name) {
            let updates = updates.get(environment).map_or(&[][..], Vec::as_slice);
            let mut in_grace = by_environment.remove(environment).unwrap_or_default();
            for (file, new) in updates {
                if let (Some(old), Some(new)) = (before.serving.get(environment).and_then(|all| all.get(file)), new)
                    && !old.api.has_same_routes(new)
                {
                    let unedited = InGrace { served: old.api.clone(), since: Vec::new(), former: Vec::new() };
                    in_grace.entry(file.clone()).or_insert(unedited).former.insert(0, old.clone());
                }
            }
            // A removed route stops serving as soon as any file has it.
            let mut taken: HashSet<Cow<'_, RouteId>> = HashSet::new();
            if !in_grace.is_empty() {
                taken.extend(updates.iter().flat_map(|(_, api)| api).flat_map(|api| api.claims()));
            }
            let mut served: BTreeMap<FileKey, Option<Arc<Api>>> = updates.iter().cloned().collect();
            for (file, old) in in_grace {
                let Some(new) = after.api(environment, &file) else { continue };
                let is_edited = served.contains_key(&file);
                let mut kept = old.survivors(new, is_edited.then_some(now), &has_ended);
                kept.retain(|(route, _)| !route.claims().any(|claim| taken.contains(&claim)));
                let (routes, since): (Vec<&Route>, Vec<Instant>) = kept.into_iter().unzip();
                has_removed |= since.contains(&now);
                let api = match routes.len() {
                    0 => new.clone(),
                    count if count == old.since.len() && !is_edited => old.served.clone(),
                    _ => Arc::new(new.with_former_routes(&old.served, routes.into_iter())),
                };
                if !Arc::ptr_eq(&api, &old.served) {
                    served.insert(file.clone(), Some(api.clone()));
                }
                if !since.is_empty() {
                    self.0.entry(environment.clone()).or_default().insert(file, InGrace { served: api, since, ..old });
                }
            }
            for_proxies.insert(environment.clone(), served.into_iter().collect());
        }
        (for_proxies, has_removed)
    }
}
