//! One JSON line for each request, naming any timeout that fired.

use envoy_types::pb::envoy::config::accesslog::v3::{AccessLog, access_log};
use envoy_types::pb::envoy::extensions::access_loggers::stream::v3::StdoutAccessLog;

use super::proto::Wire;
use super::replies::{CONNECT_TIMED_OUT, Expiry};

pub fn to_stdout() -> AccessLog {
    const LOG_FORMAT: u32 = 1;
    const JSON_FORMAT: u32 = 2;
    let fired: String =
        Expiry::all().map(|timeout| format!("{} ? '{}' : ", timeout.condition(), timeout.name)).collect();
    // The first test spares ordinary requests the others.
    let timeout = format!(
        "%TYPED_CEL(response.code_details == 'via_upstream' ? null : {fired}{CONNECT_TIMED_OUT} ? 'connect' : null)%"
    );
    let fields = Wire::of_strings([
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
    let config = Wire::default().field(LOG_FORMAT, &Wire::default().field(JSON_FORMAT, &fields.0).0);
    AccessLog {
        name: "envoy.access_loggers.stdout".into(),
        filter: None,
        config_type: Some(access_log::ConfigType::TypedConfig(config.into_any::<StdoutAccessLog>())),
    }
}
