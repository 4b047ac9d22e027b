//! CORS: a dormant filter, a policy on each route that has one, and a route for its preflight.
//!
//! A large policy is not repeated in each route. It stands on the virtual host, from which Envoy takes whatever
//! a route's policy leaves empty.

use std::collections::HashSet;

use super::{Feature, Filter, Gateway, HostDraft, Policy, Redactor, Route, RouteDraft, access, headers};
use crate::envoy::draft::replies::to_missing_cluster;
use crate::envoy::pb::core::{HeaderValueOption, RuntimeFractionalPercent, header_value_option::HeaderAppendAction};
use crate::envoy::pb::http_filters::cors::v3::{self as cors, CorsPolicy};
use crate::envoy::pb::route as envoy;
use crate::envoy::proto::{Any, any, exactly, flag, matches_regex, set_header};
use crate::envoy::routing::matching::{self, Form};
use crate::input::config::Cors as Written;

const FILTER: &str = "cors";
/// A policy with more origins, methods and headers than this is *large*.
const MOST_WORDS: usize = 32;

/// The headers with which a backend could allow what the policy does not. The router removes them, before the filter
/// adds its own.
const GRANTS: [&str; 3] =
    ["access-control-allow-origin", "access-control-allow-credentials", "access-control-expose-headers"];

pub struct Cors;

impl Feature for Cors {
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        vec![Filter::dormant(FILTER, any(&cors::Cors::default()))]
    }

    /// Writes the commonest large policy on the virtual host. A route with another policy gets all of its own.
    fn virtual_host(&self, policies: &[&Policy], host: &mut HostDraft<'_>) {
        let all = || policies.iter().filter_map(|&policy| Some((policy, &**policy.cors.value.as_ref()?)));
        // In the order of the routes, so that replicas break a tie alike.
        let mut large: Vec<(&Written, usize)> = Vec::new();
        for (_, cors) in all().filter(|(_, cors)| is_large(cors)) {
            match large.iter_mut().find(|(known, _)| is_same(known, cors)) {
                Some((_, routes)) => *routes += 1,
                None => large.push((cors, 1)),
            }
        }
        let Some((shared, _)) = large.into_iter().max_by_key(|(_, routes)| *routes) else { return };
        // For routes with no policy of their own.
        let off = RuntimeFractionalPercent { default_value: Some(Default::default()), ..Default::default() };
        let on_host = CorsPolicy { filter_enabled: Some(off), ..message(shared, host.redactor) };
        host.message.typed_per_filter_config.insert(FILTER.into(), any(&on_host));
        let mut seen = HashSet::new();
        for (policy, cors) in all() {
            if seen.insert(std::ptr::from_ref(policy)) && !is_same(cors, shared) {
                let own = any(&inheriting_nothing(message(cors, host.redactor), &on_host));
                host.route_additions.entry(policy).or_default().typed_per_filter_config.insert(FILTER.into(), own);
            }
        }
    }

    /// The preflight. It carries no credentials, so it is answered even where `OPTIONS` is closed.
    ///
    /// Envoy's filter passes over a route that answers directly. So this one names a cluster, and the filter always
    /// answers before the cluster is looked up.
    ///
    /// Where two files share a path and differ in their policies, each method has a preflight of its own.
    fn routes_before<'r>(
        &self,
        routes: &[&'r Route],
        form: Form,
        redactor: &Redactor,
    ) -> Vec<(&'r Route, envoy::Route)> {
        let is_alike = |a: &Route, b: &Route| match (&a.policy.cors.value, &b.policy.cors.value) {
            (Some(a), Some(b)) => is_same(a, b),
            (a, b) => a.is_none() && b.is_none(),
        };
        let is_shared = routes.windows(2).all(|pair| is_alike(pair[0], pair[1]));
        let answered = routes.iter().take(if is_shared { 1 } else { usize::MAX });
        answered.filter_map(|&route| Some((route, preflight(route, form, is_shared, redactor)?))).collect()
    }

    /// A page's script can read a 401 only if it has CORS headers.
    fn direct_response(&self, policy: &Policy, route: &mut envoy::Route, redactor: &Redactor) {
        if let Some(cors) = &policy.cors.value
            && access::is_refusal(route)
        {
            access::refuse_in_router(route);
            route.typed_per_filter_config.insert(FILTER.into(), settings(cors, redactor));
            route.response_headers_to_add.push(vary());
        }
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        if let Some(cors) = &policy.cors.value {
            route.enable(FILTER, settings(cors, route.redactor));
            route.message.response_headers_to_add.push(vary());
            route.message.response_headers_to_remove.extend(GRANTS.map(String::from));
        }
    }
}

/// Every response gets this, even without an origin. Otherwise a cache would give one origin's answer to another.
fn vary() -> HeaderValueOption {
    HeaderValueOption { append_action: HeaderAppendAction::AppendIfExistsOrAdd.into(), ..set_header("vary", "Origin") }
}

fn preflight(route: &Route, form: Form, is_for_any_method: bool, redactor: &Redactor) -> Option<envoy::Route> {
    const METHOD: &str = "access-control-request-method";
    let cors = route.policy.cors.value.as_ref()?;
    let is_sent = |name| matching::header_is_not(name, "");
    let mut matcher = matching::route_match("OPTIONS", &route.id.path, form);
    let method = if is_for_any_method { is_sent(METHOD) } else { matching::header_is(METHOD, &route.id.method) };
    matcher.headers.extend([is_sent("origin"), method]);
    let mut message = envoy::Route {
        r#match: Some(matcher),
        action: to_missing_cluster("preflight"),
        typed_per_filter_config: [(FILTER.into(), settings(cors, redactor))].into(),
        ..Default::default()
    };
    headers::add_response_rules(&route.policy, Some(vary()), &mut message, redactor);
    Some(message)
}

fn is_large(Written { origins, methods, headers, expose_headers, credentials: _ }: &Written) -> bool {
    origins.len() + methods.len() + headers.len() + expose_headers.len() > MOST_WORDS
}

/// Compares addresses first, as comparing large policies is slow.
fn is_same(a: &Written, b: &Written) -> bool {
    std::ptr::eq(a, b) || a == b
}

/// A route's settings for the filter. For a large policy, they only switch the filter on.
fn settings(cors: &Written, redactor: &Redactor) -> Any {
    any(&if is_large(cors) { CorsPolicy::default() } else { message(cors, redactor) })
}

/// Fills each list that Envoy would take from `outer` with something that allows nothing.
fn inheriting_nothing(mut own: CorsPolicy, outer: &CorsPolicy) -> CorsPolicy {
    if own.allow_origin_string_match.is_empty() {
        own.allow_origin_string_match.push(exactly(""));
    }
    for (list, outer) in [
        (&mut own.allow_methods, &outer.allow_methods),
        (&mut own.allow_headers, &outer.allow_headers),
        (&mut own.expose_headers, &outer.expose_headers),
    ] {
        if list.is_empty() && !outer.is_empty() {
            list.push(',');
        }
    }
    own
}

fn message(cors: &Written, redactor: &Redactor) -> CorsPolicy {
    let Written { origins, methods, headers, expose_headers, credentials } = cors;
    let origin = |text: &str| if text.contains('*') { matches_regex(matching::glob(text)) } else { exactly(text) };
    CorsPolicy {
        allow_origin_string_match: origins.iter().map(|each| origin(redactor.text(each))).collect(),
        allow_methods: redactor.texts(methods).join(", "),
        allow_headers: redactor.texts(headers).join(", "),
        expose_headers: redactor.texts(expose_headers).join(", "),
        allow_credentials: flag(*credentials),
        forward_not_matching_preflights: flag(false),
        ..Default::default()
    }
}
