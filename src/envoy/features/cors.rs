//! CORS: a dormant filter, a policy on each route that has one, and a route for its preflight.

use envoy_types::pb::envoy::config::route::v3 as envoy;
use envoy_types::pb::envoy::extensions::filters::http::cors::v3 as cors;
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
use crate::model::{Policy, Route};

const FILTER: &str = "cors";

pub struct Cors;

impl Feature for Cors {
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        vec![Filter::dormant(FILTER, any(&cors::Cors::default()))]
    }

    /// The preflight. It carries no credentials, so it is answered even where `OPTIONS` is closed.
    ///
    /// Envoy's filter passes over a route that answers directly. So this one names a cluster, and the filter always
    /// answers before the cluster is looked up.
    fn route_before(&self, same_path: &[&Route], form: Form) -> Option<envoy::Route> {
        let (route, cors) = same_path.iter().find_map(|route| Some((route, route.policy.cors.value.as_ref()?)))?;
        let mut matcher = matching::route_match("OPTIONS", &route.id.path, form);
        matcher.headers.extend(["origin", "access-control-request-method"].map(|name| envoy::HeaderMatcher {
            invert_match: true,
            treat_missing_header_as_empty: true,
            ..matching::header_is(name, "")
        }));
        let cluster_specifier = Some(envoy::route_action::ClusterSpecifier::Cluster("preflight".into()));
        Some(envoy::Route {
            r#match: Some(matcher),
            action: Some(envoy::route::Action::Route(envoy::RouteAction { cluster_specifier, ..Default::default() })),
            typed_per_filter_config: [(FILTER.into(), settings(cors))].into(),
            ..Default::default()
        })
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        if let Some(cors) = &policy.cors.value {
            route.enable(FILTER, settings(cors));
        }
    }
}

fn settings(config::cors::Cors { origins, methods, headers, expose_headers, credentials }: &config::cors::Cors) -> Any {
    let origin = |origin: &str| match origin.contains('*') {
        true => string_match(MatchPattern::SafeRegex(matching::glob(origin))),
        false => exactly(origin),
    };
    any(&cors::CorsPolicy {
        allow_origin_string_match: origins.iter().map(Redactable::expose).map(origin).collect(),
        allow_methods: expose_all(methods).join(", "),
        allow_headers: expose_all(headers).join(", "),
        expose_headers: expose_all(expose_headers).join(", "),
        allow_credentials: flag(*credentials),
        forward_not_matching_preflights: flag(false),
        ..Default::default()
    })
}
