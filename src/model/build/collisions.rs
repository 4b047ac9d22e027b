//! Operations of one file that share a route, or that a backend runs for each other. The route then has the stricter of
//! their restrictions, so that no request gets around one by way of the other.
//!
//! | the route of | is as restricted as |
//! |---|---|
//! | `POST /items?op=list` | `POST /items?op=purge`, or any other with its method and path |
//! | `GET /files/{id:int}` | `GET /files/{path:.*}`, which the backend runs for whatever is no number |
//! | `HEAD /secret` | `GET /secret` |

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::base::{Report, dialects};
use crate::input::openapi::Operation;
use crate::model::access::protection::Access;
use crate::model::access::requirements::nobody;
use crate::model::policy::levels::Levels;
use crate::model::policy::{Shared, rate_limits};
use crate::model::routing::spelling;
use crate::model::{GET, HEAD, Inputs, Policy, Provenance, RateLimit, Resolved, Route, RouteId, Source, access};

/// What decides whether a request reaches its backend.
#[derive(Clone)]
pub struct Restrictions {
    expose: Shared<bool>,
    access: Shared<Access>,
    rate_limit: Shared<Option<RateLimit>>,
}

impl Restrictions {
    pub fn from_levels(levels: &Levels<'_>, report: &Report) -> Restrictions {
        let rate_limit = rate_limits::for_route(levels, report).into();
        let (expose, access) = (levels.exposure(report).into(), access::resolve(levels, report).into());
        Restrictions { expose, access, rate_limit }
    }

    fn from_policy(Policy { expose, access, rate_limit, .. }: &Policy) -> Restrictions {
        Restrictions { expose: expose.clone(), access: access.clone(), rate_limit: rate_limit.clone() }
    }

    /// Gives the route each of these restrictions that is stricter than its own.
    pub fn impose_on(&self, route: &mut Route, report: &Report) {
        if !self.expose.value && !route.is_hidden() {
            Arc::make_mut(&mut route.policy).expose = self.expose.clone();
        }
        let own = &route.policy.access;
        if !own.value.is_within(&self.access.value) {
            Arc::make_mut(&mut route.policy).access = stricter(own, &self.access, report);
        }
        let (own, other) = (route.policy.rate_limit.value.as_ref(), self.rate_limit.value.as_ref());
        if other.is_some_and(|other| own.is_none_or(|own| other.rate.is_below(own.rate))) {
            Arc::make_mut(&mut route.policy).rate_limit = self.rate_limit.clone();
        }
    }
}

/// Returns `other` if `own` admits all its callers. Otherwise neither is stricter, and the route is closed.
fn stricter(own: &Shared<Access>, other: &Shared<Access>, report: &Report) -> Shared<Access> {
    if other.value.is_within(&own.value) {
        return other.clone();
    }
    if let Some(at) = other.from.at() {
        let cause = "the gateway cannot tell this operation from another that needs other credentials";
        report.add(nobody(at, cause, "give both the same `security`, or set `access` for their path in config.toml"));
    }
    Arc::new(Resolved::new(Access::Closed, other.from.clone()))
}

/// Restricts each route whose template has a rule by the routes that differ from it only in their templates' rules.
pub fn restrict_templates(routes: &mut [Route], operations: &[&Operation], report: &Report) {
    let written = |route: &Route| &operations[route.operation].path.value;
    let has_rule = |route: &Route| dialects::has_unchecked_rule(written(route));
    if !routes.iter().any(has_rule) {
        return;
    }
    let outline = |route: &Route| (route.id.side, route.id.method.clone(), dialects::outline(written(route)));
    let mut wider: HashMap<_, Vec<Restrictions>> = HashMap::new();
    for route in routes.iter().filter(|route| dialects::ends_in_rest(written(route))) {
        wider.entry(outline(route)).or_default().push(Restrictions::from_policy(&route.policy));
    }
    for route in routes.iter_mut().filter(|route| has_rule(route)) {
        wider.get(&outline(route)).into_iter().flatten().for_each(|restrictions| restrictions.impose_on(route, report));
    }
}

/// Restricts each HEAD by the GET of its path. A restricted GET with no HEAD gets one, if a wider route would otherwise
/// take those requests.
pub fn restrict_heads(routes: &mut Vec<Route>, inputs: &Inputs, report: &Report) {
    let with_method = |method: &str| Vec::from_iter((0..routes.len()).filter(|&at| *routes[at].id.method == *method));
    let heads = with_method(HEAD);
    if heads.is_empty() {
        return;
    }
    let as_head = |get: &Route| RouteId { method: HEAD.into(), ..get.id.clone() };
    let gets: HashMap<RouteId, usize> = with_method(GET).into_iter().map(|get| (as_head(&routes[get]), get)).collect();
    for &head in &heads {
        if let Some(&get) = gets.get(&routes[head].id) {
            inherited_from_get(&routes[get].policy, &routes[head].policy, inputs).impose_on(&mut routes[head], report);
        }
    }
    let declared: HashSet<&RouteId> = heads.iter().map(|&head| &routes[head].id).collect();
    let wide: Vec<&Route> =
        heads.iter().map(|&head| &routes[head]).filter(|head| spelling::needs_guards(head)).collect();
    let is_covered = |get: &Route| {
        wide.iter().any(|head| {
            spelling::restriction(head, get).is_some()
                && head.id.side == get.id.side
                && spelling::overlap(&head.id.path, &get.id.path)
                && get.id.path.precedence(&head.id.path).is_lt()
        })
    };
    let lacks_head = |get: &&Route| *get.id.method == *GET && get.has_backend() && !declared.contains(&as_head(get));
    let uncovered = routes.iter().filter(lacks_head).filter(|get| is_covered(get));
    let added: Vec<Route> = uncovered.map(|get| Route { id: as_head(get), ..get.clone() }).collect();
    routes.extend(added);
}

/// The restrictions that a HEAD takes from its GET. A setting for the HEAD alone stays, unless the GET's is nearer.
fn inherited_from_get(get: &Policy, head: &Policy, inputs: &Inputs) -> Restrictions {
    let is_for_one_method = |from: &Provenance| match from.source {
        Source::Selector => {
            let mut selectors = inputs.table.iter().flat_map(|table| table.operations.values());
            selectors.any(|selected| selected.names_a_method() && selected.routes.table == from.table)
        }
        source => source == Source::Operation,
    };
    let stands = |own: &Provenance, of_get: &Provenance| own.source <= of_get.source && is_for_one_method(own);
    let pick = |own: &Provenance, of_get: &Provenance| if stands(own, of_get) { head } else { get };
    Restrictions {
        expose: pick(&head.expose.from, &get.expose.from).expose.clone(),
        access: pick(&head.access.from, &get.access.from).access.clone(),
        rate_limit: pick(&head.rate_limit.from, &get.rate_limit.from).rate_limit.clone(),
    }
}
