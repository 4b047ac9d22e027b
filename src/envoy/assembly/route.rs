//! Encodes one route: a route to a backend, a direct response, or a guard.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::envoy::draft::replies::{BAD_REQUEST, NOT_FOUND, UNAUTHORIZED, direct_response};
use crate::envoy::pb::route as envoy;
use crate::envoy::proto::{Encoded, literal, set_header};
use crate::envoy::routing::matching::{self, Form};
use crate::envoy::{Name, draft::RouteDraft, features, redactor::Redactor};
use crate::model::{Api, Guard, Refusal, Restriction, Route, RouteId, Template};

/// A route as bytes, which are spliced into each table that has the route.
pub struct EncodedRoute {
    pub bytes: Box<[u8]>,
    /// The filters that the route has settings for, in order of name.
    pub filters: Arc<[String]>,
}

impl EncodedRoute {
    pub fn new(message: envoy::Route) -> EncodedRoute {
        let bytes = Encoded::new(&message).into_bytes().into();
        let mut filters: Vec<String> = message.typed_per_filter_config.into_keys().collect();
        filters.sort_unstable();
        EncodedRoute { bytes, filters: filters.into() }
    }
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

pub fn status(refusal: Refusal) -> u32 {
    match refusal {
        Refusal::Hidden => NOT_FOUND,
        Refusal::Closed => UNAUTHORIZED,
    }
}

/// No feature adds to a hidden route, which must look like an unknown path.
fn encode_direct_response(route: &Route, status: u32, mut message: envoy::Route, redactor: &Redactor) -> EncodedRoute {
    message.action = direct_response(status);
    if !route.is_hidden() {
        for feature in features::from_backend() {
            feature.direct_response(&route.policy, &mut message, redactor);
        }
    }
    EncodedRoute::new(message)
}

pub fn encode(api: &Api, route: &Route, form: Form, destination: &Destination, redactor: &Redactor) -> EncodedRoute {
    let RouteId { method, path, .. } = &route.id;
    redactor.note(path.is_secret());
    let named = |r#match| envoy::Route { name: route.id.name(), r#match: Some(r#match), ..Default::default() };
    let (cluster, cluster_for_upgrades) = match destination {
        Destination::Status(status) => {
            return encode_direct_response(route, *status, named(matching::route_match(method, path, form)), redactor);
        }
        Destination::Cluster { name, for_upgrades } => (name, for_upgrades.as_deref()),
    };
    let router = &api.inputs.config.router;
    let mut draft = RouteDraft {
        redactor,
        api,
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
    draft.message.action = Some(envoy::route::Action::Route(draft.action));
    EncodedRoute::new(draft.message)
}

/// Refuses the requests to the `open` paths that match all of `expressions`. `like` gives the method and the side.
pub fn encode_guard(
    like: &RouteId,
    guard: &Guard<'_>,
    open: &[(&Template, Form)],
    expressions: &[String],
    redactor: &Redactor,
) -> Encoded {
    redactor.note(guard.has_secret_path());
    let mut r#match = matching::guarded(&like.method, open, expressions);
    if !guard.hosts.is_empty() {
        r#match.headers.push(matching::on_hosts(like.side, &redactor.texts(guard.hosts)));
    }
    let status = match guard.restriction {
        Restriction::Refusal(refusal) => status(refusal),
        Restriction::Limit => BAD_REQUEST,
    };
    Encoded::new(&envoy::Route { r#match: Some(r#match), action: direct_response(status), ..Default::default() })
}

/// Encodes a route that has only a match. Appending the bytes to another route extends that route's match.
pub fn encode_match(r#match: envoy::RouteMatch) -> Encoded {
    Encoded::new(&envoy::Route { r#match: Some(r#match), ..Default::default() })
}

/// Appending the result to a route limits the route to the requests with these headers.
pub fn encode_conditions(headers: Vec<envoy::HeaderMatcher>) -> Encoded {
    encode_match(envoy::RouteMatch { headers, ..Default::default() })
}

/// The 204 for an `OPTIONS` that the path of `first` does not declare. The caller adds the match.
pub fn encode_options(first: &Route, methods: &BTreeSet<&str>, redactor: &Redactor) -> EncodedRoute {
    let allow = literal(&methods.iter().copied().collect::<Vec<_>>().join(", "));
    let message = envoy::Route { response_headers_to_add: vec![set_header("allow", &allow)], ..Default::default() };
    encode_direct_response(first, 204, message, redactor)
}
