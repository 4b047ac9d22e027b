//! APIs as the gateway serves them: routes, each with its identity and its resolved policy.

mod access;
mod added;
mod advice;
mod breakers;
mod build;
mod deadline;
mod edge_advice;
mod file_advice;
pub mod index;
mod levels;
pub mod lookup;
mod method;
mod mode;
pub mod path;
mod placement;
mod policy;
pub mod precedence;
pub mod prefix_advice;
pub mod prefixes;
pub mod protection;
pub mod rate_limits;
mod requirements;
mod resilience_advice;
mod retries;
mod route_id;
mod selection;
pub mod spelling;
mod timeouts;
mod urls;
pub mod written_path;

use std::borrow::Cow;
use std::sync::Arc;

use crate::base::diagnostic::Report;
use crate::base::redactable::Redactable;
pub use crate::base::text::FileKey;
use crate::base::text::Spanned;
use crate::config::Config;
use crate::config::api_settings::ApiSettings;
use crate::config::environment::Environment;
use crate::config::security::Rules;
use crate::config::selector::Selector;
use crate::openapi::{self, Operation, Side, Spec};
use crate::reader::Setting;
pub use breakers::{Breakers, Sharing};
pub use build::build;
use levels::Levels;
pub use method::MethodKind;
pub use mode::Mode;
pub use placement::environments;
pub use policy::Policy;
use protection::Access;
use route_id::Host;
pub use route_id::{ANY_METHOD, RouteId};
use selection::Selection;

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
    /// Those of its table that match no operation.
    pub unused_selectors: Vec<Selector>,
    /// Those that the file does not declare.
    added_operations: Vec<Operation>,
    /// Of the routes that it has [from an earlier version](Api::with_former_routes).
    former_operations: Vec<Operation>,
}

#[derive(Clone)]
pub struct Route {
    pub id: RouteId,
    /// Shared by the routes of an API whose levels say the same.
    pub policy: Arc<Policy>,
    /// Its place in the spec's operations, followed by the added and the former ones.
    operation: usize,
}

/// Reports the settings of config.toml that defeat each other, whatever the APIs say.
pub fn advise_on_gateway(config: &Config, report: &Report) {
    advice::for_gateway(config, report);
    resilience_advice::for_gateway(&config.router, report);
}

/// Each route of `apis`, with its API.
pub fn routes_of<'a>(apis: impl Iterator<Item = &'a Api>) -> impl Iterator<Item = (&'a Api, &'a Route)> {
    apis.flat_map(|api| api.routes.iter().map(move |route| (api, route)))
}

/// The names that `[apis."name"]` may give a file: its own, or its project's folder.
pub fn settings_names(file: &str) -> impl Iterator<Item = &str> {
    std::iter::once(file).chain(openapi::project_of(file).map(|folder| folder.trim_end_matches('/')))
}

/// The name to suggest for a file's table.
pub fn table_name(file: &str) -> &str {
    settings_names(file).last().filter(|name| !name.is_empty()).unwrap_or(file)
}

/// The files that `[apis."name"]` may stand for: a project's definition, or the file of that name.
pub fn files_of_table(name: &str) -> impl Iterator<Item = String> + use<> {
    openapi::definitions_in(&format!("{name}/")).chain([name.to_owned()])
}

/// The file's name as a part of a statistic's name, where a dot would end it.
pub fn slug(file: &str) -> String {
    let name = table_name(file);
    let stem = name.rsplit_once('.').filter(|_| name == file).map_or(name, |(stem, _)| stem);
    stem.chars().map(|c| if c.is_ascii_alphanumeric() || c == '_' { c } else { '-' }).take(100).collect()
}

/// The file's `[apis."file"]`.
pub fn table_of<'a>(file: &str, config: &'a Config) -> Option<&'a Arc<ApiSettings>> {
    settings_names(file).find_map(|name| config.apis.get(name))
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

/// By their values, wherever those are written. The variables do not count, as most concern nobody's access.
impl PartialEq for Exposure {
    fn eq(&self, other: &Exposure) -> bool {
        let Exposure { rules, hosts, environment: _ } = self;
        *rules == other.rules && hosts.value == other.hosts.value
    }
}

/// Why the gateway answers a route's requests itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Refusal {
    Hidden,
    Closed,
}

impl Route {
    pub fn refusal(&self) -> Option<Refusal> {
        match (self.policy.expose.value, &self.policy.access.value) {
            (false, _) => Some(Refusal::Hidden),
            (true, Access::Closed) => Some(Refusal::Closed),
            (true, Access::Open | Access::Protected(_)) => None,
        }
    }

    /// For callers with the right credentials, if it needs any.
    pub fn has_backend(&self) -> bool {
        self.refusal().is_none()
    }

    /// To anyone.
    pub fn is_open(&self) -> bool {
        self.has_backend() && self.policy.access.value == Access::Open
    }

    /// Whether it is certain that whoever reaches its backend also reaches that of `other`.
    pub fn is_within(&self, other: &Route) -> bool {
        !self.has_backend() || (!other.is_hidden() && self.policy.access.value.is_within(&other.policy.access.value))
    }

    /// Under Choreo Connect's rules, a protected route's credential picks the side, and not the host.
    pub fn takes_side_from_credential(&self) -> bool {
        !self.is_hidden() && self.policy.access.value.protection().is_some_and(|protection| protection.choreo.is_some())
    }

    pub fn is_hidden(&self) -> bool {
        !self.policy.expose.value
    }

    /// Empty unless its API has `hosts`.
    pub fn own_hosts(&self) -> &[Redactable] {
        if self.id.host.is_some() { &self.policy.hosts.value } else { &[] }
    }

    /// What no other file may have: its id, on each of its hosts. A hidden route claims nothing, so that two services
    /// can each hide their `/health`.
    pub fn claims(&self) -> impl Iterator<Item = Cow<'_, RouteId>> {
        let on = |host: &Redactable| Cow::Owned(RouteId { host: Some(Host(host.clone().into())), ..self.id.clone() });
        let all = std::iter::once(Cow::Borrowed(&self.id)).chain(self.own_hosts().iter().skip(1).map(on));
        all.take_while(|_| !self.is_hidden())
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

    /// With the same claims and in the same order, whatever else their policies say.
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
