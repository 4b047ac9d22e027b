//! The gateway's own replies: JSON with Choreo Connect's codes, or the body that a route asks for.

use envoy_types::pb::envoy::config::accesslog::v3 as log;
use envoy_types::pb::envoy::config::core::v3::{RuntimeUInt32, SubstitutionFormatString, substitution_format_string};
use envoy_types::pb::envoy::extensions::access_loggers::filters::cel::v3::ExpressionFilter;
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::{
    LocalReplyConfig, ResponseMapper,
};
use log::access_log_filter::FilterSpecifier;
use serde_json::json;

use super::filters::REPLY;
use super::proto::{Wire, any, inline, set_header};
use crate::config::reply::Reply;

/// Metadata of a streaming route, which says what Envoy's timers stand for there.
pub const STREAMING: &str = "streaming";
pub const PER_TRY_IS_ROUTE: &str = "route";
pub const TOTAL_IS_STREAMING_LIMIT: &str = "limit";

const JSON: &str = "application/json";

/// A timeout, and how to tell that it fired. Several set no response flag, so all go by Envoy's details.
pub struct Expiry {
    /// As in the access log.
    pub name: &'static str,
    details: &'static str,
    /// The streaming route's metadata that must be present too.
    role: Option<&'static str>,
    code: &'static str,
    description: &'static str,
}

const fn timeout(name: &'static str, details: &'static str, code: &'static str, description: &'static str) -> Expiry {
    Expiry { name, details, role: None, code, description }
}

/// Those that a route's `response` answers for.
const ROUTE_TIMEOUTS: [Expiry; 6] = [
    timeout("route", "response_timeout", "102504", "The route timeout fired before the backend had answered."),
    Expiry {
        role: Some(PER_TRY_IS_ROUTE),
        ..timeout(
            "route",
            "upstream_per_try_timeout",
            "102504",
            "The route timeout fired before the backend had begun to answer.",
        )
    },
    timeout("perTry", "upstream_per_try_timeout", "102504", "The perTry timeout fired on the last attempt."),
    Expiry {
        role: Some(TOTAL_IS_STREAMING_LIMIT),
        ..timeout("maxStreaming", "max_duration_timeout", "102516", "The maximum streaming timeout fired.")
    },
    timeout("total", "max_duration_timeout", "102516", "The total timeout fired before the exchange was over."),
    timeout("idle", "stream_idle_timeout", "102513", "The idle timeout fired: the request was silent for too long."),
];

const CLIENT_TIMEOUTS: [Expiry; 2] = [
    timeout("request", "request_overall_timeout", "408", "The request timeout fired before the whole request was in."),
    timeout(
        "requestHeaders",
        "request_header_timeout",
        "408",
        "The request headers timeout fired before they were all in.",
    ),
];

/// A CEL condition.
pub const CONNECT_TIMED_OUT: &str = "response.code_details.contains('connection_timeout')";

/// Envoy's response flags, in the order in which they win.
const FAILURES: [(&str, &str, &str, &str); 10] = [
    ("NR", "404", "Not Found", "No route has this method and path."),
    ("UF", "102503", "Backend unreachable", "The connection to the backend failed."),
    ("UO", "102505", "Backend overloaded", "The API is at the limit of its circuit breaker."),
    ("URX", "102506", "Retries used up", "Every attempt to reach the backend failed."),
    ("NC", "102507", "No backend", "The route's cluster is missing."),
    ("UH", "102508", "No healthy backend", "The backend's name has no address, or none is healthy."),
    ("UR", "102509", "Backend reset", "The backend reset the request."),
    ("UC", "102510", "Backend closed", "The backend closed the connection."),
    ("LR", "102511", "Connection reset", "The gateway reset the connection to the backend."),
    ("UPE", "102515", "Backend protocol error", "The backend's answer was not valid HTTP."),
];

const STATUSES: [(u32, &str, &str); 4] = [
    (400, "Bad Request", "The request is not valid HTTP."),
    (401, "Unauthorized", "The gateway's security mode is closed, and this operation is not opened."),
    (404, "Not Found", "No route has this method and path."),
    (413, "Content Too Large", "The request's body is above the gateway's buffer limit."),
];

fn has_metadata(namespace: &str, key: &str) -> String {
    let all = "xds.route_metadata.filter_metadata";
    format!("'{namespace}' in {all} && '{key}' in {all}['{namespace}']")
}

impl Expiry {
    pub fn all() -> impl Iterator<Item = &'static Expiry> {
        ROUTE_TIMEOUTS.iter().chain(&CLIENT_TIMEOUTS)
    }

    /// In CEL.
    pub fn condition(&self) -> String {
        let role = self.role.map(|role| format!(" && {}", has_metadata(STREAMING, role))).unwrap_or_default();
        format!("response.code_details == '{}'{role}", self.details)
    }
}

/// What the mappers and the reply script read from a route. Only there is a user's text just text.
pub fn arguments(reply: &Reply) -> Wire {
    let status = reply.status.map(|status| status.to_string());
    let content_type = reply.content_type.as_deref().or(reply.body.as_ref().map(|_| "text/plain"));
    let fields = [
        ("marker", Some("1")),
        ("status", status.as_deref()),
        ("body", reply.body.as_deref()),
        ("contentType", content_type),
        ("close", reply.close.then_some("true")),
    ];
    Wire::of_strings(fields.into_iter().filter_map(|(key, value)| Some((key, value?))))
}

fn when(expression: String) -> FilterSpecifier {
    let config = any(&ExpressionFilter { expression, ..Default::default() });
    FilterSpecifier::ExtensionFilter(log::ExtensionFilter {
        name: "envoy.access_loggers.extension_filters.cel".into(),
        config_type: Some(log::extension_filter::ConfigType::TypedConfig(config)),
    })
}

fn flagged(flag: &str) -> FilterSpecifier {
    FilterSpecifier::ResponseFlagFilter(log::ResponseFlagFilter { flags: vec![flag.into()] })
}

fn status(op: log::comparison_filter::Op, status: u32) -> FilterSpecifier {
    let value = Some(RuntimeUInt32 { default_value: status, runtime_key: format!("hourgate.status_{status}") });
    FilterSpecifier::StatusCodeFilter(log::StatusCodeFilter {
        comparison: Some(log::ComparisonFilter { op: op.into(), value }),
    })
}

fn mapper(filter: FilterSpecifier, format: &str) -> ResponseMapper {
    let format = inline(format).map(substitution_format_string::Format::TextFormatSource);
    ResponseMapper {
        filter: Some(log::AccessLogFilter { filter_specifier: Some(filter) }),
        body_format_override: Some(SubstitutionFormatString {
            format,
            content_type: JSON.into(),
            omit_empty_values: true,
            ..Default::default()
        }),
        ..Default::default()
    }
}

fn error(filter: FilterSpecifier, code: &str, message: &str, description: &str) -> ResponseMapper {
    mapper(filter, &json!({"code": code, "message": message, "description": description}).to_string())
}

/// A mapper's status is fixed, so the reply script sets a route's own. Other routes get no marker.
fn marked(mapper: ResponseMapper) -> ResponseMapper {
    let marker = set_header("x-hourgate-reply", &format!("%METADATA(ROUTE:{REPLY}:marker)%"));
    ResponseMapper { headers_to_add: vec![marker], ..mapper }
}

pub fn config() -> LocalReplyConfig {
    use log::comparison_filter::Op;
    let details: Vec<String> = ROUTE_TIMEOUTS
        .iter()
        .filter(|timeout| timeout.role.is_none())
        .map(|timeout| format!("'{}'", timeout.details))
        .collect();
    let own_body = format!("response.code_details in [{}] && {}", details.join(", "), has_metadata(REPLY, "body"));
    let fired = |timeout: &Expiry| error(when(timeout.condition()), timeout.code, "Timeout", timeout.description);
    let mut mappers = vec![
        mapper(status(Op::Eq, 202), "%LOCAL_REPLY_BODY%"),
        marked(mapper(when(own_body), &format!("%METADATA(ROUTE:{REPLY}:body)%"))),
    ];
    mappers.extend(ROUTE_TIMEOUTS.iter().map(fired).map(marked));
    mappers.extend(CLIENT_TIMEOUTS.iter().map(fired));
    mappers.push(error(flagged("UT"), "102504", "Timeout", "The perTry timeout fired, and no retry succeeded."));
    mappers.push(error(
        when(CONNECT_TIMED_OUT.into()),
        "102503",
        "Timeout",
        "The connect timeout fired before the backend had accepted.",
    ));
    mappers.extend(FAILURES.map(|(flag, code, message, description)| error(flagged(flag), code, message, description)));
    mappers.extend(
        STATUSES
            .map(|(code, message, description)| error(status(Op::Eq, code), &code.to_string(), message, description)),
    );
    mappers.push(error(
        status(Op::Ge, 400),
        "%RESPONSE_CODE%",
        "Request refused",
        "The gateway could not handle this request.",
    ));
    LocalReplyConfig { mappers, body_format: None }
}
