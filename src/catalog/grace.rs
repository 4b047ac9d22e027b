//! Routes that an edit has removed serve a little longer, as they may be on their way to another file.
//!
//! Only the proxies have them. To the catalog, and so to `status`, the log and the stored state, they are gone.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use super::Update;
use super::view::View;
use crate::base::text::FileKey;
use crate::change::lingering::routes_that_may_linger;
use crate::model::{Api, Route, RouteId};

/// An API with its removed routes after its own.
struct Lingering {
    served: Arc<Api>,
    /// When each of those was removed.
    since: Vec<Instant>,
}

/// By environment and file.
#[derive(Default)]
pub struct Grace(BTreeMap<Arc<str>, BTreeMap<FileKey, Lingering>>);

impl Grace {
    /// The APIs that have removed routes, as the proxies get them.
    pub fn apis(&self) -> impl Iterator<Item = &Arc<Api>> {
        self.0.values().flat_map(BTreeMap::values).map(|lingering| &lingering.served)
    }

    /// When the oldest of the routes was removed.
    pub fn oldest(&self) -> Option<Instant> {
        self.0.values().flat_map(BTreeMap::values).flat_map(|lingering| &lingering.since).min().copied()
    }

    /// Takes the catalog's `updates` from `before` to `after`, and gives those for the proxies. `has_ended` tells
    /// whether the grace is over for a route that was removed at some time. Also tells whether one was removed `now`.
    pub fn apply(
        &mut self,
        [before, after]: [&View; 2],
        updates: &BTreeMap<Arc<str>, Vec<Update>>,
        now: Instant,
        has_ended: impl Fn(Instant) -> bool,
    ) -> (BTreeMap<Arc<str>, Vec<Update>>, bool) {
        let (mut all_earlier, mut all, mut has_removed) = (std::mem::take(&mut self.0), BTreeMap::new(), false);
        for environment in after.config.environments.iter().map(|environment| &environment.name) {
            let updates = updates.get(environment).map_or(&[][..], Vec::as_slice);
            let mut earlier = all_earlier.remove(environment).unwrap_or_default();
            let mut served: BTreeMap<FileKey, Option<Arc<Api>>> = updates.iter().cloned().collect();
            for (file, new) in updates {
                if let Some(old) = before
                    .api(environment, file)
                    .filter(|old| new.as_ref().is_some_and(|new| !old.has_same_routes(new)))
                {
                    earlier.entry(file.clone()).or_insert_with(|| Lingering { served: old.clone(), since: Vec::new() });
                }
            }
            let arrived =
                updates.iter().filter(|_| !earlier.is_empty()).flat_map(|(_, api)| api).flat_map(|api| &api.routes);
            let taken: HashSet<Cow<'_, RouteId>> = arrived.flat_map(Route::claims).collect();
            for (file, Lingering { served: old, since }) in earlier {
                let Some(new) = after.api(environment, &file) else { continue };
                let (is_edited, own) = (served.contains_key(&file), old.routes.len() - since.len());
                let removed = old.routes[..own].iter().filter(|_| is_edited).map(|route| (route, now));
                let may_linger = if is_edited { routes_that_may_linger(&old, new) } else { HashSet::new() };
                let kept: Vec<(&Route, Instant)> = removed
                    .chain(old.routes[own..].iter().zip(since.iter().copied()).filter(|(_, since)| !has_ended(*since)))
                    .filter(|(route, _)| {
                        !route.claims().any(|claim| taken.contains(&claim))
                            && (!is_edited || may_linger.contains(&route.id))
                    })
                    .collect();
                has_removed |= kept.iter().any(|(_, since)| *since == now);
                let api = match &kept[..] {
                    [] => new.clone(),
                    _ if !is_edited && kept.len() == since.len() => old.clone(),
                    _ => Arc::new(new.with_former_routes(&old, kept.iter().map(|(route, _)| *route))),
                };
                if !kept.is_empty() {
                    let lingering =
                        Lingering { served: api.clone(), since: kept.iter().map(|(_, since)| *since).collect() };
                    self.0.entry(environment.clone()).or_default().insert(file.clone(), lingering);
                }
                if !Arc::ptr_eq(&api, &old) {
                    served.insert(file, Some(api));
                }
            }
            all.insert(environment.clone(), served.into_iter().collect());
        }
        (all, has_removed)
    }
}
