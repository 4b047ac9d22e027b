//! What an edit changes, and what it may do.
//!
//! A [`Gateway`] is a config.toml with the APIs built under it. A [`ChangeSet`] is the one comparison of two gateways.
//! It has the settings, credentials and routes that differ, each with the [`Harm`] that the difference does.
//!
//! | module | answers | for |
//! |---|---|---|
//! | `policy`, `routes`, `openings`, `settings`, `credentials` | What differs, and does it harm? | `diff`, the log |
//! | `slips` | Is the edit an accident? | the catalog, which has a few `checks` of its own too |
//! | `restrictions` | What takes effect of a file that cannot serve? | the catalog |
//! | `grace` | Which removed routes may serve a little longer? | the grace period |

pub mod credentials;
pub mod grace;
mod openings;
pub mod policy;
pub mod restrictions;
pub mod routes;
pub mod settings;
pub mod slips;

pub use crate::input::reader::Harm;
pub use policy::Field;
pub use restrictions::Taking;

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use crate::input::config::Config;
use crate::model::Api;
use credentials::CredentialChange;
use routes::RouteChange;
use settings::SettingChange;

/// What is served at one moment.
pub struct Gateway<'a> {
    pub config: &'a Config,
    /// In order of environment, then of file.
    pub apis: Vec<&'a Api>,
}

impl<'a> Gateway<'a> {
    /// The API with the environment and file of `other`.
    fn api_like(&self, other: &Api) -> Option<&'a Api> {
        let found = self.apis.binary_search_by_key(&place(other), |api| place(api));
        found.ok().map(|at| self.apis[at])
    }

    /// This gateway with `api` in the place of the one that its environment has for its file.
    pub fn with_api(&self, api: &'a Api) -> Gateway<'a> {
        let mut apis = self.apis.clone();
        match apis.binary_search_by_key(&place(api), |api| place(api)) {
            Ok(at) => apis[at] = api,
            Err(at) => apis.insert(at, api),
        }
        Gateway { config: self.config, apis }
    }
}

fn place(api: &Api) -> (&str, &str) {
    (&api.inputs.environment.name, &api.inputs.file)
}

/// The APIs of one environment that two gateways do not share.
pub struct ChangedApis<'a> {
    pub old: Gateway<'a>,
    pub new: Gateway<'a>,
}

/// In order of environment.
pub fn changed_apis<'a>(old: &Gateway<'a>, new: &Gateway<'a>) -> Vec<ChangedApis<'a>> {
    let mut by_environment = BTreeMap::new();
    let none = || {
        let [old, new] = [old, new].map(|gateway| Gateway { config: gateway.config, apis: Vec::new() });
        ChangedApis { old, new }
    };
    let lacks = |gateway: &Gateway<'_>, api: &Api| gateway.api_like(api).is_none_or(|own| !std::ptr::eq(own, api));
    // Most edits leave each API at its place in the list.
    let is_in_place =
        |at: usize| old.apis.get(at).zip(new.apis.get(at)).is_some_and(|(old, new)| std::ptr::eq(*old, *new));
    for (_, api) in old.apis.iter().enumerate().filter(|(at, api)| !is_in_place(*at) && lacks(new, api)) {
        by_environment.entry(&api.inputs.environment.name).or_insert_with(none).old.apis.push(api);
    }
    for (_, api) in new.apis.iter().enumerate().filter(|(at, api)| !is_in_place(*at) && lacks(old, api)) {
        by_environment.entry(&api.inputs.environment.name).or_insert_with(none).new.apis.push(api);
    }
    by_environment.into_values().collect()
}

/// All that differs in effect between two gateways.
#[derive(Default)]
pub struct ChangeSet<'a> {
    pub settings: Vec<SettingChange<'a>>,
    pub credentials: Vec<CredentialChange<'a>>,
    /// In order of environment.
    pub routes: Vec<RouteChange<'a>>,
    /// Some API that had routes has none left.
    pub empties_an_api: bool,
}

impl<'a> ChangeSet<'a> {
    /// An API that both gateways share costs next to nothing.
    pub fn between(old: &Gateway<'a>, new: &Gateway<'a>) -> ChangeSet<'a> {
        let is_emptied =
            |api: &&Api| !api.routes.is_empty() && new.api_like(api).is_none_or(|new| new.routes.is_empty());
        ChangeSet {
            empties_an_api: old.apis.iter().any(is_emptied),
            settings: settings::compare(old.config, new.config),
            credentials: credentials::compare(old.config, new.config),
            routes: routes::compare(old, new),
        }
    }

    /// Whether some caller may be shut out who was let in before.
    pub fn restricts(&self) -> bool {
        !self.credentials.is_empty() || self.routes.iter().any(RouteChange::restricts)
    }
}

/// What two values are compared by. It is the same for a value that has only moved into `$env{}`.
pub trait Fingerprint {
    fn fingerprint(&self) -> u64;
}

impl<T: Hash + ?Sized> Fingerprint for T {
    fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        hasher.finish()
    }
}
