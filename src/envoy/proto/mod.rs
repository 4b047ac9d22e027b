//! Helpers that build Envoy's protobuf messages. This file has the small messages that many others contain, [`matcher`]
//! has Envoy's unified matchers, and [`Encoded`] turns any message into reproducible bytes.

mod encoding;
pub mod matcher;

use crate::base::Timeout;
pub use crate::envoy::pb::config::common::mutation_rules::v3::header_mutation::Action as HeaderEdit;
use crate::envoy::pb::config::common::mutation_rules::v3::{HeaderMutation, header_mutation};
use crate::envoy::pb::header_mutation::Mutations;
use crate::envoy::pb::matchers::value_matcher::MatchPattern as ValuePattern;
use crate::envoy::pb::matchers::{self, MetadataMatcher, StringMatcher, string_matcher::MatchPattern};
pub use crate::envoy::pb::protobuf::Any;
use crate::envoy::pb::protobuf::{BoolValue, Duration, ListValue, Struct, UInt32Value, Value, value};
use crate::envoy::pb::types::{FractionalPercent, fractional_percent::DenominatorType};
use crate::envoy::pb::{core, extensions::http::early_header_mutation::header_mutation::v3 as early};
pub use encoding::{Encoded, any};

pub fn extension(name: &str, config: Any) -> core::TypedExtensionConfig {
    core::TypedExtensionConfig { name: name.into(), typed_config: Some(config) }
}

/// Envoy reads 0 as off.
pub fn duration(limit: Timeout) -> Option<Duration> {
    let millis = limit.millis().unwrap_or(0);
    Some(Duration { seconds: (millis / 1000) as i64, nanos: (millis % 1000) as i32 * 1_000_000 })
}

/// The source of resources that Envoy asks hourgate for. After `fetch_timeout`, Envoy goes on without them.
pub fn from_ads(fetch_timeout: Timeout) -> core::ConfigSource {
    core::ConfigSource {
        config_source_specifier: Some(core::config_source::ConfigSourceSpecifier::Ads(Default::default())),
        resource_api_version: core::ApiVersion::V3.into(),
        initial_fetch_timeout: duration(fetch_timeout),
        ..Default::default()
    }
}

pub fn number(value: u32) -> Option<UInt32Value> {
    Some(UInt32Value { value })
}

pub fn flag(value: bool) -> Option<BoolValue> {
    Some(BoolValue { value })
}

pub fn per_million(numerator: u32) -> Option<FractionalPercent> {
    Some(FractionalPercent { numerator, denominator: DenominatorType::Million.into() })
}

/// A `Struct` of texts. A field whose text is `None` is left out.
pub fn strings<'a, T: Into<Option<&'a str>>>(fields: impl IntoIterator<Item = (&'a str, T)>) -> Struct {
    let value = |text: &str| Value { kind: Some(value::Kind::StringValue(text.into())) };
    Struct { fields: fields.into_iter().filter_map(|(key, text)| Some((key.into(), value(text.into()?)))).collect() }
}

/// The text of a switch in [`strings`].
pub fn switch(is_on: bool) -> Option<&'static str> {
    is_on.then_some("true")
}

/// Converts a JSON object, and leaves out its nulls.
pub fn structure(object: &serde_json::Value) -> Struct {
    fn value(json: &serde_json::Value) -> Option<Value> {
        let kind = match json {
            serde_json::Value::Null => return None,
            serde_json::Value::Bool(flag) => value::Kind::BoolValue(*flag),
            serde_json::Value::Number(number) => value::Kind::NumberValue(number.as_f64()?),
            serde_json::Value::String(text) => value::Kind::StringValue(text.clone()),
            serde_json::Value::Array(items) => {
                value::Kind::ListValue(ListValue { values: items.iter().filter_map(value).collect() })
            }
            serde_json::Value::Object(_) => value::Kind::StructValue(structure(json)),
        };
        Some(Value { kind: Some(kind) })
    }
    let fields = object.as_object().into_iter().flatten();
    Struct { fields: fields.filter_map(|(key, json)| Some((key.clone(), value(json)?))).collect() }
}

/// A format string for the first of these commands that has a value. Each is `NAME` or `NAME(ARGUMENT)`.
pub fn first_of(commands: impl IntoIterator<Item = String>) -> String {
    let operator = |command: String| match command.strip_suffix(')').and_then(|call| call.split_once('(')) {
        Some((name, argument)) => serde_json::json!({"command": name, "param": argument}),
        None => command.into(),
    };
    format!("%COALESCE({})%", serde_json::json!({"operators": commands.into_iter().map(operator).collect::<Vec<_>>()}))
}

pub fn data_source(specifier: core::data_source::Specifier) -> Option<core::DataSource> {
    Some(core::DataSource { specifier: Some(specifier), ..Default::default() })
}

pub fn inline(text: &str) -> Option<core::DataSource> {
    data_source(core::data_source::Specifier::InlineString(text.into()))
}

pub fn address(host: &str, port: u16) -> Option<core::Address> {
    let port_specifier = Some(core::socket_address::PortSpecifier::PortValue(port.into()));
    let socket = core::SocketAddress { address: host.into(), port_specifier, ..Default::default() };
    Some(core::Address { address: Some(core::address::Address::SocketAddress(socket)) })
}

pub fn grpc_service(cluster_name: String, authority: String) -> core::GrpcService {
    let target = core::grpc_service::EnvoyGrpc { cluster_name, authority, ..Default::default() };
    let target_specifier = Some(core::grpc_service::TargetSpecifier::EnvoyGrpc(target));
    core::GrpcService { target_specifier, ..Default::default() }
}

pub fn string_match(pattern: MatchPattern) -> StringMatcher {
    StringMatcher { match_pattern: Some(pattern), ignore_case: false }
}

pub fn exactly(text: &str) -> StringMatcher {
    string_match(MatchPattern::Exact(text.into()))
}

pub fn starts_with(text: &str) -> StringMatcher {
    string_match(MatchPattern::Prefix(text.into()))
}

pub fn contains(text: &str) -> StringMatcher {
    string_match(MatchPattern::Contains(text.into()))
}

pub fn matches_regex(regex: matchers::RegexMatcher) -> StringMatcher {
    string_match(MatchPattern::SafeRegex(regex))
}

/// Tests the value at `path` in one namespace of some metadata.
pub fn metadata_matcher(namespace: &str, path: &[&str], value: ValuePattern) -> Option<MetadataMatcher> {
    use matchers::metadata_matcher::{PathSegment, path_segment::Segment};
    Some(MetadataMatcher {
        filter: namespace.into(),
        path: path.iter().map(|&key| PathSegment { segment: Some(Segment::Key(key.into())) }).collect(),
        value: Some(matchers::ValueMatcher { match_pattern: Some(value) }),
        invert: false,
    })
}

/// A format string that stands for `text`.
pub fn literal(text: &str) -> String {
    const NOTHING: &str = "%CEL('')%";
    if !text.contains('%') {
        return text.into();
    }
    // Envoy rewrites some old commands in a header's value, even after a doubled `%`.
    let spoil = |format: String, name: &str| format.replace(&format!("%{name}("), &format!("%{name}{NOTHING}("));
    ["UPSTREAM_METADATA", "DYNAMIC_METADATA", "PER_REQUEST_STATE"].into_iter().fold(text.replace('%', "%%"), spoil)
}

/// Sets a header. `format` is a format string, so a user's text must be a [`literal`].
pub fn set_header(name: &str, format: &str) -> core::HeaderValueOption {
    core::HeaderValueOption {
        header: Some(core::HeaderValue { key: name.into(), value: format.into(), ..Default::default() }),
        append_action: core::header_value_option::HeaderAppendAction::OverwriteIfExistsOrAdd.into(),
        ..Default::default()
    }
}

/// As [`set_header`], for a list of edits.
pub fn overwrite(name: &str, format: &str) -> HeaderEdit {
    HeaderEdit::Append(set_header(name, format))
}

fn mutation(action: HeaderEdit) -> HeaderMutation {
    HeaderMutation { action: Some(action) }
}

/// Changes a request's headers before Envoy acts on any.
pub fn early_mutation(actions: impl IntoIterator<Item = HeaderEdit>) -> core::TypedExtensionConfig {
    let mutations = actions.into_iter().map(mutation).collect();
    extension("envoy.http.early_header_mutation.header_mutation", any(&early::HeaderMutation { mutations }))
}

pub fn mutations(
    request: impl IntoIterator<Item = HeaderEdit>,
    response: impl IntoIterator<Item = HeaderEdit>,
) -> Mutations {
    Mutations {
        request_mutations: request.into_iter().map(mutation).collect(),
        response_mutations: response.into_iter().map(mutation).collect(),
        ..Default::default()
    }
}

/// Removes each header whose name matches.
pub fn remove_matching(name: StringMatcher) -> HeaderEdit {
    HeaderEdit::RemoveOnMatch(header_mutation::RemoveOnMatch { key_matcher: Some(name) })
}
