//! The gateway's own replies. A route may give a direct response, and Envoy makes a local reply for any failure.
//! The first mapper that matches then gives the reply a JSON body, with Choreo Connect's codes.

use serde_json::json;

use crate::envoy::pb::core::{RuntimeUInt32, SubstitutionFormatString, substitution_format_string};
use crate::envoy::pb::hcm::{LocalReplyConfig, ResponseMapper};
use crate::envoy::pb::route::{self, route::Action};
use crate::envoy::pb::{extensions::access_loggers::filters::cel::v3::ExpressionFilter, log};
use crate::envoy::proto::{any, inline, literal, number};
use log::{access_log_filter::FilterSpecifier, comparison_filter::Op};

pub const BAD_REQUEST: u32 = 400;
pub const UNAUTHORIZED: u32 = 401;
pub const NOT_FOUND: u32 = 404;
/// The description of a 404.
pub const NO_ROUTE: &str = "No route has this method and path.";

pub fn direct_response(status: u32) -> Option<Action> {
    Some(Action::DirectResponse(route::DirectResponseAction { status, ..Default::default() }))
}

/// The action of a route that must reach no backend, but that filters must not skip as they do a direct response.
pub fn to_missing_cluster(name: &str) -> Option<Action> {
    let cluster_specifier = Some(route::route_action::ClusterSpecifier::Cluster(name.into()));
    Some(Action::Route(route::RouteAction { cluster_specifier, ..Default::default() }))
}

/// A route that answers every request whose path starts with `prefix`.
pub fn answer_under(prefix: &str, status: u32) -> route::Route {
    let path_specifier = Some(route::route_match::PathSpecifier::Prefix(prefix.into()));
    let r#match = Some(route::RouteMatch { path_specifier, ..Default::default() });
    route::Route { r#match, action: direct_response(status), ..Default::default() }
}

/// Lists the features' mappers, then the one for a guard's 400, then those by status, and last a catch-all.
pub fn config(by_cause: impl Iterator<Item = ResponseMapper>) -> LocalReplyConfig {
    let mut mappers: Vec<ResponseMapper> = by_cause.collect();
    mappers.push(bad_request(
        when(format!("response.code_details == 'direct_response' && response.code == {BAD_REQUEST}")),
        "A backend might read this path as that of an operation with other limits or header rules. \
         Spell it as the API does, or if it is a path of its own, declare it there.",
    ));
    for (status, message, description) in [
        (BAD_REQUEST, "Bad Request", "The request is not valid HTTP."),
        (NOT_FOUND, "Not Found", NO_ROUTE),
        (413, "Content Too Large", "The request's body is above the gateway's buffer limit."),
    ] {
        mappers.push(error(has_status(status), &status.to_string(), message, description));
    }
    let description = "The gateway could not handle this request.";
    mappers.push(error(status(Op::Ge, 400), "%RESPONSE_CODE%", "Request refused", description));
    LocalReplyConfig { mappers, body_format: None }
}

/// A CEL condition: the route has this key in its metadata.
pub fn has_metadata(namespace: &str, key: &str) -> String {
    let all = "xds.route_metadata.filter_metadata";
    format!("'{namespace}' in {all} && '{key}' in {all}['{namespace}']")
}

/// Matches by a CEL condition.
pub fn when(expression: String) -> FilterSpecifier {
    let config = any(&ExpressionFilter { expression, ..Default::default() });
    FilterSpecifier::ExtensionFilter(log::ExtensionFilter {
        name: "envoy.access_loggers.extension_filters.cel".into(),
        config_type: Some(log::extension_filter::ConfigType::TypedConfig(config)),
    })
}

/// Matches by Envoy's response code details.
pub fn has_details(details: &str) -> FilterSpecifier {
    when(format!("response.code_details == '{details}'"))
}

/// Matches by one of Envoy's response flags.
pub fn flagged(flag: &str) -> FilterSpecifier {
    FilterSpecifier::ResponseFlagFilter(log::ResponseFlagFilter { flags: vec![flag.into()] })
}

pub fn log_filter(specifier: FilterSpecifier) -> log::AccessLogFilter {
    log::AccessLogFilter { filter_specifier: Some(specifier) }
}

pub fn all_of<const N: usize>(specifiers: [FilterSpecifier; N]) -> FilterSpecifier {
    FilterSpecifier::AndFilter(log::AndFilter { filters: specifiers.map(log_filter).into() })
}

pub fn has_status(code: u32) -> FilterSpecifier {
    status(Op::Eq, code)
}

fn status(op: Op, status: u32) -> FilterSpecifier {
    let comparison = comparison(op, status, &format!("status_{status}"));
    FilterSpecifier::StatusCodeFilter(log::StatusCodeFilter { comparison })
}

/// Compares with `value`. Envoy requires a runtime `key` that could override it.
pub fn comparison(op: Op, value: u32, key: &str) -> Option<log::ComparisonFilter> {
    let value = Some(RuntimeUInt32 { default_value: value, runtime_key: format!("hourgate.{key}") });
    Some(log::ComparisonFilter { op: op.into(), value })
}

/// A reply whose body is the format string `format`.
pub fn mapper(filter: FilterSpecifier, format: &str) -> ResponseMapper {
    let format = inline(format).map(substitution_format_string::Format::TextFormatSource);
    ResponseMapper {
        filter: Some(log_filter(filter)),
        body_format_override: Some(SubstitutionFormatString {
            format,
            content_type: "application/json".into(),
            omit_empty_values: true,
            ..Default::default()
        }),
        ..Default::default()
    }
}

/// A reply with the usual JSON. `code` is a format string.
pub fn error(filter: FilterSpecifier, code: &str, message: &str, description: &str) -> ResponseMapper {
    mapper(filter, &json!({"code": code, "message": message, "description": literal(description)}).to_string())
}

/// A 400, whatever the status was.
pub fn bad_request(filter: FilterSpecifier, description: &str) -> ResponseMapper {
    ResponseMapper { status_code: number(BAD_REQUEST), ..error(filter, "400", "Bad Request", description) }
}
