//! CORS: a dormant filter, a policy on each route that has one, and a route for its preflight.
//!
//! A long list of origins is not repeated in each route. It stands on the virtual host, from which Envoy takes whatever
//! a route's policy leaves empty.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use envoy_types::pb::envoy::config::core::v3::RuntimeFractionalPercent;
use envoy_types::pb::envoy::config::route::v3 as envoy;
use envoy_types::pb::envoy::extensions::filters::http::cors::v3 as cors;
use envoy_types::pb::envoy::r#type::matcher::v3::StringMatcher;
use envoy_types::pb::envoy::r#type::matcher::v3::string_matcher::MatchPattern;
use envoy_types::pb::google::protobuf::Any;

use super::{Feature, Gateway};
use crate::base::redactable::{Redactable, expose_all};
use crate::config;
use crate::envoy::encoding::any;
use crate::envoy::filter::Filter;
use crate::envoy::matching::{self, Form};
use crate::envoy::proto::{exactly, flag, string_match};
use crate::envoy::route::RouteDraft;
use crate::envoy::table::HostDraft;
use crate::model::{Policy, Route};

const FILTER: &str = "cors";
const MOST_ORIGINS_IN_A_ROUTE: usize = 16;

pub struct Cors;

impl Feature for Cors {
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        vec![Filter::dormant(FILTER, any(&cors::Cors::default()))]
    }

    /// Takes the long list that most routes have. Routes with another get theirs back.
    fn virtual_host(&self, policies: &[&Policy], host: &mut HostDraft) {
        let long = policies.iter().filter_map(|policy| policy.cors.value.as_ref()).filter(|cors| is_long(cors));
        // By address first, as comparing long lists is slow.
        let mut by_address: HashMap<*const config::cors::Cors, (&[Redactable], usize)> = HashMap::new();
        long.for_each(|cors| by_address.entry(Arc::as_ptr(cors)).or_insert((&cors.origins, 0)).1 += 1);
        let mut uses: HashMap<Vec<String>, usize> = HashMap::new();
        by_address.values().for_each(|(origins, count)| *uses.entry(expose_all(origins)).or_default() += count);
        let Some((shared, _)) = uses.into_iter().max_by(|(a, m), (b, n)| (m, Reverse(a)).cmp(&(n, Reverse(b)))) else {
            return;
        };
        let on_host = cors::CorsPolicy {
            allow_origin_string_match: shared.iter().map(|origin| origin_match(origin)).collect(),
            // For routes with no policy of their own.
            filter_enabled: Some(RuntimeFractionalPercent {
                default_value: Some(Default::default()),
                ..Default::default()
            }),
            ..Default::default()
        };
        host.message.typed_per_filter_config.insert(FILTER.into(), any(&on_host));
        by_address.retain(|_, (origins, _)| expose_all(origins) != shared);
        let mut seen = HashSet::new();
        for &policy in policies.iter().filter(|&&policy| seen.insert(std::ptr::from_ref(policy))) {
            let Some(cors) = &policy.cors.value else { continue };
            // No request has an empty origin, so that one stands for none.
            let own = match cors.origins.is_empty() {
                true => &[Redactable::default()],
                false if by_address.contains_key(&Arc::as_ptr(cors)) => &cors.origins[..],
                false => continue,
            };
            let typed_per_filter_config = [(FILTER.into(), with_origins(cors, own))].into();
            host.add_to_routes(policy, &envoy::Route { typed_per_filter_config, ..Default::default() });
        }
    }

    /// The preflight. It carries no credentials, so it is answered even where `OPTIONS` is closed.
    ///
    /// Envoy's filter passes over a route that answers directly. So this one names a cluster, and the filter always
    /// answers before the cluster is looked up.
    fn route_before<'r>(&self, same_path: &[&'r Route], form: Form) -> Option<(&'r Route, envoy::Route)> {
        let (route, cors) = same_path.iter().find_map(|route| Some((route, route.policy.cors.value.as_ref()?)))?;
        let mut matcher = matching::route_match("OPTIONS", &route.id.path, form);
        matcher.headers.extend(["origin", "access-control-request-method"].map(|name| envoy::HeaderMatcher {
            invert_match: true,
            treat_missing_header_as_empty: true,
            ..matching::header_is(name, "")
        }));
        let cluster_specifier = Some(envoy::route_action::ClusterSpecifier::Cluster("preflight".into()));
        let preflight = envoy::Route {
            r#match: Some(matcher),
            action: Some(envoy::route::Action::Route(envoy::RouteAction { cluster_specifier, ..Default::default() })),
            typed_per_filter_config: [(FILTER.into(), settings(cors))].into(),
            ..Default::default()
        };
        Some((route, preflight))
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        if let Some(cors) = &policy.cors.value {
            route.enable(FILTER, settings(cors));
        }
    }
}

fn is_long(cors: &config::cors::Cors) -> bool {
    cors.origins.len() > MOST_ORIGINS_IN_A_ROUTE
}

fn origin_match(origin: &str) -> StringMatcher {
    match origin.contains('*') {
        true => string_match(MatchPattern::SafeRegex(matching::glob(origin))),
        false => exactly(origin),
    }
}

fn settings(cors: &config::cors::Cors) -> Any {
    with_origins(cors, if is_long(cors) { &[] } else { &cors.origins })
}

fn with_origins(cors: &config::cors::Cors, origins: &[Redactable]) -> Any {
    let config::cors::Cors { origins: _, methods, headers, expose_headers, credentials } = cors;
    any(&cors::CorsPolicy {
        allow_origin_string_match: origins.iter().map(|origin| origin_match(origin.expose())).collect(),
        allow_methods: expose_all(methods).join(", "),
        allow_headers: expose_all(headers).join(", "),
        expose_headers: expose_all(expose_headers).join(", "),
        allow_credentials: flag(*credentials),
        forward_not_matching_preflights: flag(false),
        ..Default::default()
    })
}
