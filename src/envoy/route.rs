//! One route as Envoy's, with everything that differs by route inside it.

use std::collections::BTreeSet;

use envoy::{retry_policy, route::Action, route_action};
use envoy_types::pb::envoy::config::route::v3 as envoy;
use envoy_types::pb::envoy::extensions::retry::host::previous_hosts::v3::PreviousHostsPredicate;
use envoy_types::pb::envoy::extensions::retry::priority::previous_priorities::v3::PreviousPrioritiesConfig;
use envoy_types::pb::google::protobuf::Any;
use prost::Message;

use super::matching::{self, Form};
use super::proto::{Wire, any, duration, flag, number, set_header};
use super::{filters, replies};
use crate::base::duration::Timeout;
use crate::config::cors::Cors;
use crate::config::route_timeouts::Timer;
use crate::model::path::{DISGUISED_PARENT, Template};
use crate::model::{Api, Mode, Route};

const METADATA: u32 = 4;
const TYPED_PER_FILTER_CONFIG: u32 = 13;

/// A route's settings for filters and reply mappers.
#[derive(Default)]
struct Attachments {
    filters: Vec<(&'static str, Any)>,
    metadata: Vec<(&'static str, Wire)>,
}

impl Attachments {
    fn with_cors(cors: Option<&Cors>) -> Attachments {
        Attachments {
            filters: cors.map(|cors| (filters::CORS, filters::cors_policy(cors))).into_iter().collect(),
            metadata: Vec::new(),
        }
    }

    fn script(&mut self, filter: &'static str, arguments: Wire) {
        self.filters.push((filter, filters::run_script()));
        self.metadata.push((filter, arguments));
    }

    fn encode(self, route: &envoy::Route) -> Vec<u8> {
        let mut wire = Wire::of(route);
        for (name, config) in self.filters {
            wire = wire.entry(TYPED_PER_FILTER_CONFIG, name, &config.encode_to_vec());
        }
        if !self.metadata.is_empty() {
            let metadata =
                self.metadata.iter().fold(Wire::default(), |all, (name, fields)| all.entry(1, name, &fields.0));
            wire = wire.field(METADATA, &metadata.0);
        }
        wire.0
    }
}

fn answer(status: u32) -> Option<Action> {
    Some(Action::DirectResponse(envoy::DirectResponseAction { status, ..Default::default() }))
}

/// `cluster` is `None` for a route that the closed security mode refuses.
pub fn encode(api: &Api, route: &Route, form: Form, cluster: Option<&str>) -> Vec<u8> {
    let mut message = envoy::Route {
        name: format!("{} {}", route.method, route.path.text),
        r#match: Some(matching::route_match(&route.method, &route.path, form)),
        action: answer(401),
        ..Default::default()
    };
    let Some(cluster) = cluster else { return message.encode_to_vec() };
    let limits = &route.limits;
    let mut attachments = Attachments::with_cors(api.cors().map(|cors| &**cors));
    let mut headers = Vec::new();
    let (mut timeout, mut per_try, mut total) = (limits[Timer::Route], limits[Timer::PerTry], limits[Timer::Total]);
    match route.mode {
        Mode::Plain => {}
        Mode::Streaming => {
            // Envoy's per-try timeout ends at the response headers, which is what `route` means here.
            let longest = api.inputs.config.timeouts.max_streaming.limit;
            let roles =
                [(replies::PER_TRY_IS_ROUTE, timeout <= per_try), (replies::TOTAL_IS_STREAMING_LIMIT, longest < total)];
            let roles = roles.into_iter().filter(|(_, holds)| *holds).map(|(role, _)| (role, "true"));
            attachments.metadata.push((replies::STREAMING, Wire::of_strings(roles)));
            (timeout, per_try, total) = (Timeout::Off, per_try.min(timeout), total.min(longest));
            message.request_headers_to_remove.push("x-envoy-expected-rq-timeout-ms".into());
        }
        Mode::Async => {
            headers.push(("x-request-id", "%UNIQUE_ID%".to_owned()));
            attachments.script(filters::ASYNC, async_arguments(api, route, cluster));
        }
    }
    // `max_stream_duration` switches the route's `timeout` off, and this header switches it on again.
    if let (Timeout::Millis(millis), true) = (timeout, total.is_on()) {
        headers.push(("x-envoy-upstream-rq-timeout-ms", millis.to_string()));
    }
    if !headers.is_empty() {
        attachments.filters.push((filters::HEADERS, filters::set_headers(&headers)));
    }
    if let Some(reply) = &route.reply {
        attachments.script(filters::REPLY, replies::arguments(reply));
    }
    message.action = Some(Action::Route(envoy::RouteAction {
        cluster_specifier: Some(route_action::ClusterSpecifier::Cluster(cluster.into())),
        host_rewrite_specifier: flag(true).map(route_action::HostRewriteSpecifier::AutoHostRewrite),
        regex_rewrite: matching::rewrite(api.base_segments, &route.pool.backend.path),
        timeout: duration(timeout),
        idle_timeout: duration(limits[Timer::Idle]),
        max_stream_duration: total
            .is_on()
            .then(|| route_action::MaxStreamDuration { max_stream_duration: duration(total), ..Default::default() }),
        retry_policy: retry_policy(api, route, per_try),
        ..Default::default()
    }));
    attachments.encode(&message)
}

fn async_arguments(api: &Api, route: &Route, cluster: &str) -> Wire {
    let backend = &route.pool.backend;
    // Lua's `httpCall` takes a 32-bit number, in which 0 is off.
    let timeout = route.limits[Timer::Route].millis().unwrap_or(0).min(i32::MAX as u64);
    Wire::of_strings([
        ("cluster", cluster),
        ("authority", backend.targets.first().map_or("", |target| &target.authority)),
        ("path", &backend.path),
        ("baseSegments", &api.base_segments.to_string()),
        ("timeout", &timeout.to_string()),
        ("bodyLimit", &api.inputs.config.router.buffer_limit.to_string()),
    ])
}

fn retry_policy(api: &Api, route: &Route, per_try: Timeout) -> Option<envoy::RetryPolicy> {
    let mut policy = envoy::RetryPolicy {
        num_retries: number(0),
        per_try_timeout: duration(per_try).filter(|_| per_try.is_on()),
        ..Default::default()
    };
    let Some(retry) = &route.retry else { return per_try.is_on().then_some(policy) };
    policy.num_retries = number(retry.count);
    policy.retry_on = "connect-failure,refused-stream".into();
    if !retry.statuses.is_empty() {
        // Only `reset` retries an attempt that `perTry` has ended.
        policy.retry_on += if per_try.is_on() { ",retriable-status-codes,reset" } else { ",retriable-status-codes" };
        policy.retriable_status_codes = retry.statuses.clone();
    }
    let base_interval = duration(api.inputs.config.router.retry.base_interval);
    policy.retry_back_off = Some(retry_policy::RetryBackOff { base_interval, max_interval: None });
    match route.pool.backend.targets.len() {
        1 => {}
        _ if route.pool.failover => {
            let next = any(&PreviousPrioritiesConfig { update_frequency: 1 });
            policy.retry_priority = Some(retry_policy::RetryPriority {
                name: "envoy.retry_priorities.previous_priorities".into(),
                config_type: Some(retry_policy::retry_priority::ConfigType::TypedConfig(next)),
            });
        }
        targets => {
            policy.host_selection_retry_max_attempts = targets as i64;
            policy.retry_host_predicate.push(retry_policy::RetryHostPredicate {
                name: "envoy.retry_host_predicates.previous_hosts".into(),
                config_type: Some(retry_policy::retry_host_predicate::ConfigType::TypedConfig(any(
                    &PreviousHostsPredicate {},
                ))),
            });
        }
    }
    Some(policy)
}

/// The 404 for a path that could lead out of its route on the backend.
pub fn encode_escape_guard() -> Vec<u8> {
    envoy::Route { r#match: Some(matching::path_contains(DISGUISED_PARENT)), action: answer(404), ..Default::default() }
        .encode_to_vec()
}

/// The 204 for an `OPTIONS` that the path does not declare.
pub fn encode_options(path: &Template, form: Form, methods: &BTreeSet<&str>) -> Vec<u8> {
    let allow = methods.iter().copied().collect::<Vec<_>>().join(", ").replace('%', "%%");
    let route = envoy::Route {
        r#match: Some(matching::route_match("OPTIONS", path, form)),
        response_headers_to_add: vec![set_header("allow", &allow)],
        action: answer(204),
        ..Default::default()
    };
    route.encode_to_vec()
}

/// Envoy's CORS filter passes over a route that answers directly. So a preflight gets a route that names
/// a cluster, and the filter always answers before the cluster is looked up.
pub fn encode_preflight(path: &Template, form: Form, cors: &Cors) -> Vec<u8> {
    let mut matcher = matching::route_match("OPTIONS", path, form);
    matcher.headers.extend(["origin", "access-control-request-method"].map(|name| envoy::HeaderMatcher {
        invert_match: true,
        treat_missing_header_as_empty: true,
        ..matching::header_is(name, "")
    }));
    let cluster_specifier = Some(route_action::ClusterSpecifier::Cluster("preflight".into()));
    let route = envoy::Route {
        r#match: Some(matcher),
        action: Some(Action::Route(envoy::RouteAction { cluster_specifier, ..Default::default() })),
        ..Default::default()
    };
    Attachments::with_cors(Some(cors)).encode(&route)
}
