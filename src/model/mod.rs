//! APIs as the gateway serves them: routes, each with its identity and its resolved policy.

pub mod access;
pub mod build;
mod file_names;
pub mod lints;
pub mod policy;
mod route;
pub mod routing;

use std::borrow::Cow;
use std::sync::Arc;

use crate::base::diagnostic::Report;
use crate::base::redactable::Redactable;
pub use crate::base::text::FileKey;
use crate::base::text::Spanned;
use crate::input::config::Config;
use crate::input::config::apis::table::ApiSettings;
use crate::input::config::environment::Environment;
use crate::input::config::security::Rules;
use crate::input::openapi::{Operation, Side, Spec};
use crate::input::reader::Setting;
use access::protection::Access;
pub use build::build;
use build::selection::Selection;
pub use file_names::{files_of_table, settings_names, slug, table_name, table_of};
use lints::resilience;
use lints::timeouts;
pub use policy::Policy;
pub use policy::breakers::{Breakers, Sharing};
use policy::levels::Levels;
pub use policy::method::MethodKind;
pub use policy::mode::Mode;
pub use route::{Refusal, Route};
use routing::placement;
pub use routing::placement::environments;
pub use routing::route_id::{ANY_METHOD, GET, HEAD, RouteId};

/// Everything that an API's routes follow from.
#[derive(Clone)]
pub struct Inputs {
    pub file: FileKey,
    /// The file as the user would name it.
    pub shown_file: Arc<str>,
    pub spec: Arc<Spec>,
    pub config: Arc<Config>,
    /// The file's `[apis."file"]`.
    pub table: Option<Arc<ApiSettings>>,
    pub environment: Arc<Environment>,
    pub exposure: Exposure,
}

/// Who can reach an environment's APIs. It is always as in today's config.toml, while the rest of a stale API's
/// inputs may be from an older one.
#[derive(Clone)]
pub struct Exposure {
    pub rules: Arc<Rules>,
    /// For the variables in `access`.
    pub environment: Arc<Environment>,
    pub hosts: Setting<Arc<[Redactable]>>,
}

/// One API in one environment.
#[derive(Clone)]
pub struct Api {
    pub inputs: Inputs,
    pub routes: Vec<Route>,
    /// Another API's file has the same [`slug`].
    pub has_namesake: bool,
    /// Some of its backends' own paths start like the base path, as `/orders/{id}` does under `/orders`.
    pub repeats_base_path: bool,
    /// The operations that the file does not declare.
    added_operations: Vec<Operation>,
    /// The operations of the routes that it has [from an earlier version](Api::with_former_routes).
    former_operations: Vec<Operation>,
}

/// Reports the settings of config.toml that defeat each other, whatever the APIs say.
pub fn advise_on_gateway(config: &Config, report: &Report) {
    timeouts::for_gateway(config, report);
    resilience::for_gateway(&config.router, report);
}

/// Each route of `apis`, with its API.
pub fn routes_of<'a>(apis: impl Iterator<Item = &'a Api>) -> impl Iterator<Item = (&'a Api, &'a Route)> {
    apis.flat_map(|api| api.routes.iter().map(move |route| (api, route)))
}

impl Inputs {
    pub fn has_table(&self, table: Option<&Arc<ApiSettings>>) -> bool {
        self.table.as_ref().map(|own| own.digest) == table.map(|other| other.digest)
    }

    /// Whether `config` would give the same routes, though perhaps from other lines.
    pub fn agrees_with(&self, config: &Config) -> bool {
        self.config.gateway_digest == config.gateway_digest && self.has_table(table_of(&self.file, config))
    }

    /// Whether the API is in its environment at all, and its `hosts` there.
    pub fn placement(&self) -> Option<Arc<[Redactable]>> {
        let api = Levels::of_api(self);
        Some(placement::hosts(&api, &Report::default()).filter(|_| placement::is_deployed(&api))?.value)
    }

    /// Who could call an operation, if the file had it. That is nobody if it would be hidden.
    pub fn access_of(&self, operation: &Operation) -> Access {
        let selected = Selection::new(self.table.as_deref(), [].into_iter()).matching(operation, &operation.path.value);
        let levels = Levels::new(self, selected, operation, Side::Production);
        let unheard = Report::default();
        if levels.exposure(&unheard).value { access::resolve(&levels, &unheard).value } else { Access::Closed }
    }

    /// The environments that the API is limited to, if there are any.
    pub fn environments(&self) -> Vec<&Spanned<String>> {
        environments(&self.spec, self.table.as_deref())
    }
}

impl Exposure {
    pub fn of(config: &Config, environment: &Arc<Environment>) -> Exposure {
        Exposure {
            rules: config.security.of(environment).rules.clone(),
            environment: environment.clone(),
            hosts: environment.hosts.clone(),
        }
    }
}

/// Compares values, and not where they are written. The variables do not count, as most concern nobody's access.
impl PartialEq for Exposure {
    fn eq(&self, other: &Exposure) -> bool {
        let Exposure { rules, hosts, environment: _ } = self;
        *rules == other.rules && hosts.value == other.hosts.value
    }
}

impl Api {
    pub fn title(&self) -> &str {
        self.inputs.spec.title.as_deref().unwrap_or(&self.inputs.file)
    }

    /// See [`Route::claims`].
    pub fn claims(&self) -> impl Iterator<Item = Cow<'_, RouteId>> {
        self.routes.iter().flat_map(Route::claims)
    }

    /// Empty unless it has `hosts`.
    pub fn own_hosts(&self) -> &[Redactable] {
        self.routes.first().map_or(&[], Route::own_hosts)
    }

    pub fn operation(&self, route: &Route) -> &Operation {
        let (declared, added) = (&self.inputs.spec.operations, &self.added_operations);
        let operation = declared.get(route.operation).or_else(|| added.get(route.operation - declared.len()));
        operation.unwrap_or_else(|| &self.former_operations[route.operation - self.own_operations()])
    }

    fn own_operations(&self) -> usize {
        self.inputs.spec.operations.len() + self.added_operations.len()
    }

    pub fn is_former(&self, route: &Route) -> bool {
        route.operation >= self.own_operations()
    }

    /// Whether both have the same claims in the same order, whatever else their policies say.
    pub fn has_same_routes(&self, other: &Api) -> bool {
        let [ours, theirs] = [self, other].map(|api| api.routes.iter().map(|route| (&route.id, route.is_hidden())));
        ours.eq(theirs) && self.own_hosts() == other.own_hosts()
    }

    /// This API, with some routes of `former` after its own.
    pub fn with_former_routes<'a>(&self, former: &Api, routes: impl Iterator<Item = &'a Route>) -> Api {
        let mut api = self.clone();
        for route in routes {
            let operation = api.own_operations() + api.former_operations.len();
            api.former_operations.push(former.operation(route).clone());
            api.routes.push(Route { operation, ..route.clone() });
        }
        api
    }
}

#[cfg(test)]
mod tests;
