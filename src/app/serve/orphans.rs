//! Keeps the snapshots of the [retired](Retired) environments in step with what is revoked or closed.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::publisher::Publisher;
use crate::catalog::{Retired, View};
use crate::envoy::Snapshot;
use crate::input::config::KeySets;
use crate::input::source::store::proto;

/// By the name of their environment.
pub struct Orphans(BTreeMap<Arc<str>, Orphaned>);

struct Orphaned {
    retired: Retired,
    /// `None` until it is first built.
    snapshot: Option<Snapshot>,
}

impl Orphans {
    pub fn new(retired: Vec<Retired>) -> Orphans {
        let orphaned = retired.into_iter().map(|retired| Orphaned { retired, snapshot: None });
        Orphans(orphaned.map(|each| (each.retired.environment.name.clone(), each)).collect())
    }

    /// Follows the edit from `before` to `after`, which `publisher` has published. Tells
    /// whether an environment has been retired, or has come back.
    pub fn follow(&mut self, before: &View, after: &View, publisher: &Publisher) -> bool {
        let (vanished, names) = (&publisher.publication().vanished, self.0.keys().cloned().collect::<Vec<_>>());
        self.0.retain(|name, _| vanished.contains_key(name));
        for name in vanished.keys() {
            if let Some(retired) = Retired::new(before, name) {
                self.0.insert(name.clone(), Orphaned { retired, snapshot: None });
            }
        }
        for (name, Orphaned { retired, snapshot }) in &mut self.0 {
            let key_sets = key_sets_for(retired, after, &publisher.key_sets);
            let same_gateway = snapshot.clone().filter(|_| before.config.gateway_digest == after.config.gateway_digest);
            let empty = || Snapshot::new(&retired.config(&after.config), &retired.environment, &key_sets, [].iter());
            let mut next = same_gateway.unwrap_or_else(empty);
            next.update_apis(retired.apis(after));
            if !next.has_credentials(&after.config, &key_sets) {
                next.set_credentials(&retired.config(&after.config), &key_sets);
            }
            if snapshot.as_ref().is_none_or(|old| old.differs_from(&next)) {
                publisher.publish_vanished(name, next.clone());
            }
            *snapshot = Some(next);
        }
        !self.0.keys().eq(&names)
    }

    /// Gives what to store as a function, so that the copying is done on the store's thread.
    pub fn to_store(&self) -> impl FnOnce() -> Vec<proto::RetiredEnvironment> + Send + use<> {
        let retired: Vec<Retired> = self.0.values().map(|orphaned| orphaned.retired.clone()).collect();
        move || retired.iter().map(Retired::to_store).collect()
    }
}

/// Today's key files of the environment that stands for `retired`, under its name.
fn key_sets_for(retired: &Retired, today: &View, key_sets: &KeySets) -> Arc<KeySets> {
    let counterpart = &today.config.counterpart(&retired.environment).name;
    let own = key_sets.iter().filter(|((environment, _), _)| environment == counterpart);
    Arc::new(own.map(|((_, issuer), set)| ((retired.environment.name.clone(), issuer.clone()), set.clone())).collect())
}
