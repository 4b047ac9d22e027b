//! Keeps the snapshots of the [retired](Retired) environments in step with what is revoked or closed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::publisher::Publisher;
use crate::catalog::{Retired, Version, View};
use crate::envoy::Snapshot;
use crate::input::config::KeySets;
use crate::input::source::store::proto;

/// By the name of their environment.
pub struct Orphans(BTreeMap<Arc<str>, Orphaned>);

struct Orphaned {
    retired: Retired,
    /// `None` until it is first built.
    snapshot: Option<Snapshot>,
    /// When it vanished, until the grace period from then is over. Its routes may be on their way to other files.
    since: Option<Instant>,
}

impl Orphans {
    pub fn new(retired: Vec<Retired>) -> Orphans {
        let orphaned = retired.into_iter().map(|retired| Orphaned { retired, snapshot: None, since: None });
        Orphans(orphaned.map(|each| (each.retired.environment.name.clone(), each)).collect())
    }

    /// The earliest time at which an environment vanished that is still in its grace period.
    pub fn oldest(&self) -> Option<Instant> {
        self.0.values().filter_map(|orphaned| orphaned.since).min()
    }

    /// Retires the environments that `publisher` has just lost, as [`Retired::new`] does, and forgets those that have come
    /// back. Tells whether there were any.
    pub fn retire(&mut self, before: &View, in_grace: &[Version], publisher: &Publisher) -> bool {
        let (vanished, names) = (&publisher.publication().vanished, self.0.keys().cloned().collect::<Vec<_>>());
        self.0.retain(|name, _| vanished.contains_key(name));
        for retired in vanished.keys().filter_map(|name| Retired::new(before, in_grace, name)) {
            let name = retired.environment.name.clone();
            self.0.insert(name, Orphaned { retired, snapshot: None, since: Some(Instant::now()) });
        }
        !self.0.keys().eq(&names)
    }

    /// Follows the edit from `before` to `after`, which `publisher` has published.
    pub fn follow(&mut self, before: &View, after: &View, publisher: &Publisher, has_ended: impl Fn(Instant) -> bool) {
        for (name, Orphaned { retired, snapshot, since }) in &mut self.0 {
            since.take_if(|since| has_ended(*since));
            let key_sets = key_sets_for(retired, after, &publisher.key_sets);
            let same_gateway = snapshot.clone().filter(|_| before.config.gateway_digest == after.config.gateway_digest);
            let empty = || Snapshot::new(&retired.config(&after.config), &retired.environment, &key_sets, [].iter());
            let mut next = same_gateway.unwrap_or_else(empty);
            next.update_apis(retired.apis(after, since.is_some()));
            if !next.has_credentials(&after.config, &key_sets) {
                next.set_credentials(&retired.config(&after.config), &key_sets);
            }
            if snapshot.as_ref().is_none_or(|old| old.differs_from(&next)) {
                publisher.publish_vanished(name, next.clone());
            }
            *snapshot = Some(next);
        }
    }

    /// Gives what to store as a function, so that the copying is done on the store's thread.
    pub fn to_store(&self) -> impl FnOnce() -> Vec<proto::RetiredEnvironment> + Send + use<> {
        let retired: Vec<Retired> = self.0.values().map(|orphaned| orphaned.retired.clone()).collect();
        move || retired.iter().map(Retired::to_store).collect()
    }
}

/// Today's keys in the environment that stands for `retired`, under its name.
fn key_sets_for(retired: &Retired, today: &View, key_sets: &KeySets) -> Arc<KeySets> {
    let counterpart = &today.config.counterpart(&retired.environment).name;
    let own = key_sets.iter().filter(|((environment, _), _)| environment == counterpart);
    Arc::new(own.map(|((_, issuer), set)| ((retired.environment.name.clone(), issuer.clone()), set.clone())).collect())
}
