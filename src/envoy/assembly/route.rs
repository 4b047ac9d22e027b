//! One route as Envoy's. The features write everything that differs by route into it.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use envoy::route::Action;
use envoy_types::pb::envoy::config::route::v3 as envoy;
use envoy_types::pb::google::protobuf::{Any, Struct};

use crate::envoy::draft::replies::{BAD_REQUEST, NO_ROUTE};
use crate::envoy::features;
use crate::envoy::proto::encoding::Encoded;
use crate::envoy::proto::{literal, set_header};
use crate::envoy::resource::Name;
use crate::envoy::routing::matching::{self, Form};
use crate::input::config::gateway::router::Router;
use crate::input::config::security::Rules;
use crate::input::openapi::{Operation, Side};
use crate::model::routing::path::Template;
use crate::model::routing::spelling::{Guard, Restriction};
use crate::model::{Api, Refusal, Route, RouteId};

/// A route that leads to a backend, while the features write to it.
pub struct RouteDraft<'a> {
    pub router: &'a Router,
    pub rules: &'a Rules,
    pub cluster: &'a str,
    pub cluster_for_upgrades: Option<&'a str>,
    pub file: &'a str,
    /// As [`Api::repeats_base_path`].
    pub repeats_base_path: bool,
    pub side: Side,
    pub operation: &'a Operation,
    pub path: &'a Template,
    pub form: Form,
    /// Whether a caller's deadline ends its requests.
    pub honours_deadline: bool,
    /// Its match gets its path last, unless a feature has given it one.
    pub message: envoy::Route,
    pub action: envoy::RouteAction,
    /// Set before the router reads them. The values are format strings.
    pub request_headers: Vec<(&'static str, String)>,
    /// Kept from the backend, unless something sets them.
    pub removed_headers: Vec<String>,
}

/// Where a route's requests go.
#[derive(Clone)]
pub enum Destination {
    /// A WebSocket goes to `for_upgrades`, if there is one.
    Cluster { name: Name, for_upgrades: Option<Name> },
    /// The gateway answers with this status.
    Status(u32),
}

impl Destination {
    pub fn clusters(&self) -> impl Iterator<Item = &Name> {
        let names = match self {
            Destination::Cluster { name, for_upgrades } => [Some(name), for_upgrades.as_ref()],
            Destination::Status(_) => [None, None],
        };
        names.into_iter().flatten()
    }
}

impl RouteDraft<'_> {
    /// Switches a dormant filter on for this route, with these settings.
    pub fn enable(&mut self, filter: &str, settings: Any) {
        self.message.typed_per_filter_config.insert(filter.into(), settings);
    }

    /// Adds values for scripts, reply mappers and the access log to read. Only here is a user's text just text.
    pub fn set_metadata(&mut self, namespace: &str, values: Struct) {
        self.message.metadata.get_or_insert_default().filter_metadata.insert(namespace.into(), values);
    }
}

pub fn answer(status: u32) -> Option<Action> {
    Some(Action::DirectResponse(envoy::DirectResponseAction { status, ..Default::default() }))
}

/// For a route that must reach no backend, and that filters must not pass over as they do a direct response.
pub fn to_missing_cluster(name: &str) -> Option<Action> {
    let cluster_specifier = Some(envoy::route_action::ClusterSpecifier::Cluster(name.into()));
    Some(Action::Route(envoy::RouteAction { cluster_specifier, ..Default::default() }))
}

/// A route that the gateway answers by itself. No feature adds to a hidden one, which must look like an unknown path.
fn encode_answer(route: &Route, status: u32, message: envoy::Route) -> Encoded {
    let mut message = envoy::Route { action: answer(status), ..message };
    if !route.is_hidden() {
        features::from_backend().for_each(|feature| feature.answer(&route.policy, &mut message));
    }
    Encoded::of(&message)
}

pub fn encode(api: &Api, route: &Route, form: Form, destination: &Destination) -> Encoded {
    let RouteId { method, path, .. } = &route.id;
    let named = |r#match| envoy::Route { name: route.id.name(), r#match: Some(r#match), ..Default::default() };
    let (cluster, cluster_for_upgrades) = match destination {
        Destination::Status(status) => {
            return encode_answer(route, *status, named(matching::route_match(method, path, form)));
        }
        Destination::Cluster { name, for_upgrades } => (name, for_upgrades.as_deref()),
    };
    let router = &api.inputs.config.router;
    let mut draft = RouteDraft {
        rules: &api.inputs.exposure.rules,
        file: &api.inputs.file,
        repeats_base_path: api.repeats_base_path,
        side: route.id.side,
        operation: api.operation(route),
        path,
        form,
        removed_headers: Vec::new(),
        router,
        cluster,
        cluster_for_upgrades,
        honours_deadline: route.honours_deadline(router),
        message: named(matching::on_method(method)),
        action: Default::default(),
        request_headers: Vec::new(),
    };
    features::from_backend().for_each(|feature| feature.route(&route.policy, &mut draft));
    matching::complete(draft.message.r#match.get_or_insert_default(), path, form);
    draft.message.action = Some(Action::Route(draft.action));
    Encoded::of(&draft.message)
}

/// The 404 for a path that could lead out of its route on the backend.
pub static ESCAPE_GUARD: LazyLock<Encoded> = LazyLock::new(|| {
    let r#match = Some(matching::climbing());
    Encoded::of(&envoy::Route { r#match, action: answer(404), ..Default::default() })
});

/// The same where a matcher has tested the path.
pub static NOT_FOUND: LazyLock<Encoded> = LazyLock::new(|| Encoded::of(&answer_under("/", 404)));

/// Answers every request whose path starts with `prefix`.
pub fn answer_under(prefix: &str, status: u32) -> envoy::Route {
    let path_specifier = Some(envoy::route_match::PathSpecifier::Prefix(prefix.into()));
    let r#match = Some(envoy::RouteMatch { path_specifier, ..Default::default() });
    envoy::Route { r#match, action: answer(status), ..Default::default() }
}

/// The answer to a request to an open route that a backend might read as one to a restricted route.
pub fn encode_guard(like: &RouteId, guard: &Guard<'_>, open: &[(&Template, Form)], expressions: &[String]) -> Encoded {
    let mut r#match = matching::guarded(&like.method, open, expressions);
    r#match.headers.extend((!guard.hosts.is_empty()).then(|| matching::on_hosts(like.side, guard.hosts)));
    let status = match guard.restriction {
        Restriction::Refusal(Refusal::Hidden) => NO_ROUTE.0,
        Restriction::Refusal(Refusal::Closed) => features::UNAUTHORIZED,
        Restriction::Limit => BAD_REQUEST,
    };
    Encoded::of(&envoy::Route { r#match: Some(r#match), action: answer(status), ..Default::default() })
}

/// A route that has only a match. Appended to another, it adds to that one's match.
pub fn encode_match(r#match: envoy::RouteMatch) -> Encoded {
    Encoded::of(&envoy::Route { r#match: Some(r#match), ..Default::default() })
}

/// What limits a route to the requests with these headers, when it is appended to that.
pub fn encode_conditions(headers: Vec<envoy::HeaderMatcher>) -> Encoded {
    encode_match(envoy::RouteMatch { headers, ..Default::default() })
}

/// The 204 for an `OPTIONS` that the path of `first` does not declare, with no match.
pub fn encode_options(first: &Route, methods: &BTreeSet<&str>) -> Encoded {
    let allow = literal(&methods.iter().copied().collect::<Vec<_>>().join(", "));
    let message = envoy::Route { response_headers_to_add: vec![set_header("allow", &allow)], ..Default::default() };
    encode_answer(first, 204, message)
}
