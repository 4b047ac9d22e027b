//! APIs as the gateway serves them: routes, each with its identity and its resolved policy.

mod access;
pub mod advice;
mod build;
pub mod lookup;
pub mod path;
mod policy;
pub mod precedence;
mod retries;
mod route_id;
pub mod spelling;
mod timeouts;
pub mod written_path;

use std::sync::Arc;

use crate::base::redactable::Redactable;
pub use crate::base::text::FileKey;
use crate::config::Config;
use crate::config::access::{Access, SecurityMode};
use crate::config::api_settings::ApiSettings;
use crate::config::environment::Environment;
use crate::openapi::{self, Operation, Spec};
use crate::reader::Setting;
pub use build::build;
pub use policy::{Breakers, Mode, Policy, Sharing};
pub use route_id::RouteId;

/// Everything that an API's routes follow from.
#[derive(Clone)]
pub struct Inputs {
    pub file: FileKey,
    /// The file as the user would name it.
    pub shown_file: Arc<str>,
    pub spec: Arc<Spec>,
    pub config: Arc<Config>,
    pub environment: Arc<Environment>,
    pub exposure: Exposure,
}

/// Who can reach an environment's APIs. It is always as in today's config.toml, while the rest of a stale API's
/// inputs may be from an older one.
#[derive(Clone)]
pub struct Exposure {
    pub security: Setting<SecurityMode>,
    /// Only what opens an operation in Choreo Connect does so here.
    pub has_enforcer: bool,
    pub hosts: Setting<Arc<[Redactable]>>,
}

/// One API in one environment.
#[derive(Clone)]
pub struct Api {
    pub inputs: Inputs,
    pub routes: Vec<Route>,
    /// Another API's file has the same [`slug`].
    pub has_namesake: bool,
    /// Of the routes that it has [from an earlier version](Api::with_former_routes).
    former_operations: Vec<Operation>,
}

#[derive(Clone)]
pub struct Route {
    pub id: RouteId,
    /// Shared by the routes of an API whose levels say the same.
    pub policy: Arc<Policy>,
    /// Its place in the spec's operations, followed by the former ones.
    operation: usize,
}

/// Each route of `apis`, with its API.
pub fn routes_of<'a>(apis: impl Iterator<Item = &'a Api>) -> impl Iterator<Item = (&'a Api, &'a Route)> {
    apis.flat_map(|api| api.routes.iter().map(move |route| (api, route)))
}

/// The names that `[apis."name"]` may give a file: its own, or its project's folder.
pub fn settings_names(file: &str) -> impl Iterator<Item = &str> {
    std::iter::once(file).chain(openapi::project_of(file).map(|folder| folder.trim_end_matches('/')))
}

/// The file's name as a part of a statistic's name, where a dot would end it.
pub fn slug(file: &str) -> String {
    let name = settings_names(file).filter(|name| !name.is_empty()).last().unwrap_or(file);
    let stem = name.rsplit_once('.').filter(|_| name == file).map_or(name, |(stem, _)| stem);
    stem.chars().map(|c| if c.is_ascii_alphanumeric() || c == '_' { c } else { '-' }).take(100).collect()
}

impl Inputs {
    /// The file's `[apis."file"]` table.
    fn table(&self) -> Option<&ApiSettings> {
        settings_names(&self.file).find_map(|name| self.config.apis.get(name))
    }
}

impl Exposure {
    pub fn of(config: &Config, environment: &Environment) -> Exposure {
        Exposure {
            security: config.security.clone(),
            has_enforcer: config.has_enforcer,
            hosts: environment.hosts.clone(),
        }
    }
}

/// By their values, wherever those are written.
impl PartialEq for Exposure {
    fn eq(&self, other: &Exposure) -> bool {
        let Exposure { security, has_enforcer, hosts } = self;
        (security.value, *has_enforcer) == (other.security.value, other.has_enforcer)
            && hosts.value == other.hosts.value
    }
}

impl Route {
    pub fn is_open(&self) -> bool {
        self.policy.access.value == Access::Open
    }
}

impl Api {
    pub fn title(&self) -> &str {
        self.inputs.spec.title.as_deref().unwrap_or(&self.inputs.file)
    }

    pub fn operation(&self, route: &Route) -> &Operation {
        let own = &self.inputs.spec.operations;
        own.get(route.operation).unwrap_or_else(|| &self.former_operations[route.operation - own.len()])
    }

    pub fn is_former(&self, route: &Route) -> bool {
        route.operation >= self.inputs.spec.operations.len()
    }

    /// In the same order, whatever their policies.
    pub fn has_same_routes(&self, other: &Api) -> bool {
        self.routes.iter().map(|route| &route.id).eq(other.routes.iter().map(|route| &route.id))
    }

    /// This API, with some routes of `former` after its own.
    pub fn with_former_routes<'a>(&self, former: &Api, routes: impl Iterator<Item = &'a Route>) -> Api {
        let mut api = self.clone();
        for route in routes {
            let operation = api.inputs.spec.operations.len() + api.former_operations.len();
            api.former_operations.push(former.operation(route).clone());
            api.routes.push(Route { operation, ..route.clone() });
        }
        api
    }
}

#[cfg(test)]
mod tests;
