//! One JSON line for each request, naming any timeout that fired.

use envoy_types::pb::envoy::config::accesslog::v3 as log;
use envoy_types::pb::envoy::config::core::v3::{SubstitutionFormatString, substitution_format_string::Format};
use envoy_types::pb::envoy::extensions::access_loggers::stream::v3::{StdoutAccessLog, stdout_access_log};
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::HttpConnectionManager;

use super::timeouts::{CONNECT_TIMED_OUT, Expiry};
use super::{Feature, Gateway, deadline};
use crate::envoy::encoding::any;
use crate::envoy::proto::strings;

pub struct AccessLog;

impl Feature for AccessLog {
    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        manager.access_log.extend(gateway.config.router.access_log.then(to_stdout));
    }
}

fn to_stdout() -> log::AccessLog {
    let fired: String =
        Expiry::all().map(|timeout| format!("{} ? '{}' : ", timeout.condition(), timeout.name)).collect();
    let deadline = deadline::ended_request();
    // The first test spares ordinary requests the others.
    let timeout = format!(
        "%TYPED_CEL(response.code_details == 'via_upstream' ? null : {deadline} ? 'deadline' : \
         {fired}{CONNECT_TIMED_OUT} ? 'connect' : null)%"
    );
    let fields = strings([
        ("time", "%START_TIME%"),
        ("method", "%REQ(:METHOD)%"),
        // Without the query, which often holds credentials.
        ("path", "%PATH(NQ:ORIG_OR_PATH)%"),
        ("status", "%RESPONSE_CODE%"),
        ("durationMillis", "%DURATION%"),
        ("timeout", &timeout),
        ("route", "%ROUTE_NAME%"),
        ("api", "%UPSTREAM_CLUSTER%"),
        ("backend", "%UPSTREAM_HOST%"),
        ("attempts", "%UPSTREAM_REQUEST_ATTEMPT_COUNT%"),
        ("flags", "%RESPONSE_FLAGS%"),
        ("details", "%RESPONSE_CODE_DETAILS%"),
        ("requestId", "%REQ(X-REQUEST-ID)%"),
    ]);
    let format = SubstitutionFormatString { format: Some(Format::JsonFormat(fields)), ..Default::default() };
    let config = StdoutAccessLog { access_log_format: Some(stdout_access_log::AccessLogFormat::LogFormat(format)) };
    log::AccessLog {
        name: "envoy.access_loggers.stdout".into(),
        filter: None,
        config_type: Some(log::access_log::ConfigType::TypedConfig(any(&config))),
    }
}
