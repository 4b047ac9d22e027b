//! One JSON line for each request, naming any timeout that fired.

use super::timeouts::{CONNECT_TIMED_OUT, Expiry};
use super::{Feature, Gateway, HttpConnectionManager, Policy, RouteDraft, access, backend, deadline, forwarded};
use crate::envoy::draft::replies::log_filter;
use crate::envoy::pb::core::{SubstitutionFormatString, substitution_format_string::Format};
use crate::envoy::pb::extensions::access_loggers::stream::v3::{StdoutAccessLog, stdout_access_log};
use crate::envoy::pb::{log, route::HeaderMatcher};
use crate::envoy::proto::{any, literal, set_header, strings};
use crate::envoy::routing::matching::header_is_not;
use crate::model::Mode;

/// Marks a request to a streaming route. A test of the route's metadata would cost every request 7% more.
const STREAMS: &str = "x-envoy-streaming-route";

pub struct AccessLog;

impl Feature for AccessLog {
    /// A format cannot choose between two spans of time, so streaming routes have a log of their own.
    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        if gateway.config.router.access_log {
            manager.access_log.extend([false, true].map(|streams| to_stdout(gateway, streams)));
        }
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        if route.router.access_log && matches!(policy.mode.value, Mode::Streaming { .. }) {
            route.message.request_headers_to_add.push(set_header(STREAMS, "true"));
        }
    }
}

/// A CEL expression for the name of the timeout that fired, or else `none`.
pub fn fired_timeout(none: &str) -> String {
    let fired: String =
        Expiry::all().map(|timeout| format!("{} ? '{}' : ", timeout.condition(), timeout.name)).collect();
    let deadline = deadline::ended_request();
    // The first test spares ordinary requests the others.
    format!(
        "response.code_details == 'via_upstream' ? {none} : {deadline} ? 'deadline' : \
         {fired}{CONNECT_TIMED_OUT} ? 'connect' : {none}"
    )
}

fn to_stdout(gateway: Gateway<'_>, streams: bool) -> log::AccessLog {
    let route_end = if streams { "DS_TX_BEG" } else { "DS_TX_END" };
    let header = HeaderMatcher { invert_match: !streams, ..header_is_not(STREAMS, "true") };
    let is_marked = log::access_log_filter::FilterSpecifier::HeaderFilter(log::HeaderFilter { header: Some(header) });
    let mut fields = strings([
        ("time", "%START_TIME%"),
        ("method", "%REQ(:METHOD)%"),
        // Without the query, which often holds credentials.
        ("path", "%PATH(NQ:ORIG_OR_PATH)%"),
        ("status", "%RESPONSE_CODE%"),
        ("durationMillis", "%DURATION%"),
        ("routeMillis", &format!("%COMMON_DURATION(DS_RX_END:{route_end}:ms)%")),
        ("timeout", &format!("%TYPED_CEL({})%", fired_timeout("null"))),
        ("route", "%ROUTE_NAME%"),
        ("api", "%UPSTREAM_CLUSTER%"),
        ("backend", "%UPSTREAM_HOST%"),
        ("attempts", "%UPSTREAM_REQUEST_ATTEMPT_COUNT%"),
        ("flags", "%RESPONSE_FLAGS%"),
        ("details", "%RESPONSE_CODE_DETAILS%"),
        ("client", forwarded::CLIENT),
        ("host", &backend::public_host()),
        ("environment", &literal(&gateway.environment.name)),
        ("traceId", "%TRACE_ID%"),
        ("grpcStatus", "%GRPC_STATUS_NUMBER%"),
        ("requestId", "%REQ(X-REQUEST-ID)%"),
    ]);
    if gateway.config.security.has_filters {
        fields.fields.extend(strings([("caller", &*access::caller(None))]).fields);
    }
    let format = SubstitutionFormatString { format: Some(Format::JsonFormat(fields)), ..Default::default() };
    let config = StdoutAccessLog { access_log_format: Some(stdout_access_log::AccessLogFormat::LogFormat(format)) };
    log::AccessLog {
        name: "envoy.access_loggers.stdout".into(),
        filter: Some(log_filter(is_marked)),
        config_type: Some(log::access_log::ConfigType::TypedConfig(any(&config))),
    }
}
