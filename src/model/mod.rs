//! APIs as the gateway serves them.
//!
//! An [`Api`] is one API file in one environment, built from its [`Inputs`] alone. The file declares *operations*, each
//! a method and a path. An operation gets a [`Route`] for each *side* (production, sandbox) that has a backend.
//!
//! A route's [`Policy`] is all that the gateway does with its requests. A setting may be written on several *levels*,
//! from a selector or an operation out to the whole gateway, and the nearest level wins. Each value of a policy keeps
//! its *provenance*: the level, key and line that it came from.
//!
//! | folder | job |
//! |---|---|
//! | [`mod@build`] | turns operations into routes. Start reading here. |
//! | [`policy`] | resolves each setting from the levels |
//! | [`access`] | decides who may call a route |
//! | [`routing`] | finds the route that a request takes |
//! | [`lints`] | warns of settings that are legal, but do not do what they seem to |

pub mod access;
pub mod build;
mod file_names;
pub mod lints;
pub mod policy;
mod route;
pub mod routing;

pub use access::protection::{KeyDemand, Protection, Requirement, TokenDemand};
pub use build::build;
pub use file_names::{files_of_table, settings_names, slug, table_name, table_of};
pub use lints::advise_on_gateway;
pub use policy::Policy;
pub use policy::breakers::Breakers;
pub use policy::levels::MethodKind;
pub use policy::precedence::{Provenance, Resolved, Source};
pub use policy::rate_limits::{Bucket, RateLimit};
pub use policy::timeouts::Mode;
pub use route::{Refusal, Route};
pub use routing::index::Index;
pub use routing::lookup::Found;
pub use routing::path::{Ending, Template, Token};
pub use routing::placement::environments;
pub use routing::prefixes::Standing;
pub use routing::route_id::{ANY_METHOD, GET, HEAD, RouteId};
pub use routing::spelling::{Guard, Restriction};

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use crate::base::{Code, Diagnostic, FileKey, Redactable, Report, Span, Spanned};
use crate::input::config::{ApiSettings, Config, Environment, Rules};
use crate::input::openapi::{Operation, Side, Spec};
use crate::input::reader::Setting;
use access::protection::Access;
use build::selection::Selection;
use policy::levels::Levels;
use routing::placement;

/// Everything that an API's routes are built from.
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

/// Who can reach an environment's APIs. This always comes from the current config.toml, while the other inputs of a
/// stale API may come from an older version.
#[derive(Clone)]
pub struct Exposure {
    pub rules: Arc<Rules>,
    /// Gives the values of the variables in `access`.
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
    /// The operations that follow the spec's: those that config.toml adds, and then those of the
    /// [former routes](Api::with_former_routes).
    added_operations: Vec<Operation>,
    /// The number of operations, not counting those of former routes.
    own_operations: usize,
}

/// Warns at the position of a setting. A default has no position, and so gets no warning.
fn warn_at(report: &Report, code: Code, at: Option<&Span>, message: impl Into<String>, help: impl Into<String>) {
    let Some(span) = at else { return };
    report.add(Diagnostic::warning(code, span, message).help(help));
}

/// Each route of `apis`, with its API.
pub fn routes_of<'a>(apis: impl Iterator<Item = &'a Api>) -> impl Iterator<Item = (&'a Api, &'a Route)> {
    apis.flat_map(|api| api.routes.iter().map(move |route| (api, route)))
}

impl Inputs {
    pub fn has_table(&self, table: Option<&Arc<ApiSettings>>) -> bool {
        self.table.as_ref().map(|own| own.digest) == table.map(|other| other.digest)
    }

    /// Whether `config` would give the same routes, though their settings may have moved to other lines.
    pub fn agrees_with(&self, config: &Config) -> bool {
        self.config.gateway_digest == config.gateway_digest && self.has_table(table_of(&self.file, config))
    }

    /// The hosts that the API answers on, or `None` if it is not served in its environment.
    pub fn placement(&self) -> Option<Arc<[Redactable]>> {
        let api = Levels::of_api(self);
        if placement::is_deployed(&api) { Some(placement::hosts(&api, &Report::default())?.value) } else { None }
    }

    /// Who could call an operation if the file declared it. An operation that would be hidden counts as closed.
    pub fn access_of(&self, operation: &Operation) -> Access {
        let selected = Selection::new(self, &[], "", &[]).matching(operation, &operation.path.value);
        let levels = Levels::new(self, selected, operation, Side::Production);
        let discarded = Report::default();
        if levels.exposure(&discarded).value { access::resolve(&levels, &discarded).value } else { Access::Closed }
    }

    /// The environments that the API is limited to, if there are any.
    pub fn environments(&self) -> Vec<&Spanned<String>> {
        environments(&self.spec, self.table.as_deref())
    }
}

impl Exposure {
    pub fn new(config: &Config, environment: &Arc<Environment>) -> Exposure {
        let rules = config.security.trust(environment).rules.clone();
        Exposure { rules, environment: environment.clone(), hosts: environment.hosts.clone() }
    }
}

/// Compares values, and not where they are written. Variables are left out, since most do not affect access.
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

    /// The API's own `hosts`. Empty if it uses its environment's.
    pub fn own_hosts(&self) -> &[Redactable] {
        self.routes.first().map_or(&[], Route::own_hosts)
    }

    pub fn operation(&self, route: &Route) -> &Operation {
        let declared = &self.inputs.spec.operations;
        declared.get(route.operation).unwrap_or_else(|| &self.added_operations[route.operation - declared.len()])
    }

    /// Whether the route is kept from an earlier version of the file.
    pub fn is_former(&self, route: &Route) -> bool {
        route.operation >= self.own_operations
    }

    /// Whether both have the same claims in the same order, whatever else their policies say.
    pub fn has_same_routes(&self, other: &Api) -> bool {
        let [ours, theirs] = [self, other].map(|api| api.routes.iter().map(|route| (&route.id, route.is_hidden())));
        ours.eq(theirs) && self.own_hosts() == other.own_hosts()
    }

    /// Whether some request may be kept from a backend that it reaches under this API's version `earlier`.
    pub fn restricts_more_than(&self, earlier: &Api) -> bool {
        let mut former: HashMap<&RouteId, &Route> = earlier.routes.iter().map(|route| (&route.id, route)).collect();
        let is_stricter =
            |route: &Route| former.remove(&route.id).map_or(!route.is_open(), |old| !old.is_within(route));
        self.routes.iter().any(is_stricter) || !former.is_empty() || self.own_hosts() != earlier.own_hosts()
    }

    /// A copy of this API, with some `routes` of its earlier version `former` after its own.
    pub fn with_former_routes<'a>(&self, former: &Api, routes: impl Iterator<Item = &'a Route>) -> Api {
        let mut api = self.clone();
        for route in routes {
            let operation = api.inputs.spec.operations.len() + api.added_operations.len();
            api.added_operations.push(former.operation(route).clone());
            api.routes.push(Route { operation, ..route.clone() });
        }
        api
    }
}

#[cfg(test)]
mod tests;
