//! One JSON line for each request, naming any timeout that fired.

use envoy_types::pb::envoy::config::accesslog::v3 as log;
use envoy_types::pb::envoy::config::core::v3::{SubstitutionFormatString, substitution_format_string::Format};
use envoy_types::pb::envoy::extensions::access_loggers::stream::v3::{StdoutAccessLog, stdout_access_log};
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::HttpConnectionManager;

use super::timeouts::{CONNECT_TIMED_OUT, Expiry, is_streaming};
use super::{Feature, Gateway, deadline, forwarded};
use crate::envoy::encoding::any;
use crate::envoy::proto::{PUBLIC_HOST, literal, strings};
use crate::envoy::replies::when;

pub struct AccessLog;

impl Feature for AccessLog {
    /// A format cannot choose between two spans of time, so streaming routes have a log of their own.
    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        if gateway.config.router.access_log {
            let streams = is_streaming();
            manager.access_log.push(to_stdout(gateway, format!("!({streams})"), "DS_TX_END"));
            manager.access_log.push(to_stdout(gateway, streams, "DS_TX_BEG"));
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

/// `route_end` is Envoy's name for the moment at which the route timer stops.
fn to_stdout(gateway: Gateway<'_>, condition: String, route_end: &str) -> log::AccessLog {
    let fields = strings([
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
        ("client", forwarded::client(gateway)),
        ("host", PUBLIC_HOST),
        ("environment", &literal(&gateway.environment.name)),
        ("traceId", "%TRACE_ID%"),
        ("grpcStatus", "%GRPC_STATUS_NUMBER%"),
        ("requestId", "%REQ(X-REQUEST-ID)%"),
    ]);
    let format = SubstitutionFormatString { format: Some(Format::JsonFormat(fields)), ..Default::default() };
    let config = StdoutAccessLog { access_log_format: Some(stdout_access_log::AccessLogFormat::LogFormat(format)) };
    log::AccessLog {
        name: "envoy.access_loggers.stdout".into(),
        filter: Some(log::AccessLogFilter { filter_specifier: Some(when(condition)) }),
        config_type: Some(log::access_log::ConfigType::TypedConfig(any(&config))),
    }
}
