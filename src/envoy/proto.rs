//! Small helpers for building Envoy's messages.
//!
//! The generated types keep maps in `HashMap`s, which encode in a different order on each run, while
//! versions are hashes of the bytes. So a map with several entries is never put in one of those types.
//! It is written with [`Wire`], in a fixed order.

use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::r#type::matcher::v3 as matcher;
use envoy_types::pb::google::protobuf::{Any, BoolValue, Duration, UInt32Value, Value, value};
use prost::encoding::{WireType, encode_key, encode_varint};
use prost::{Message, Name};

use crate::base::duration::Timeout;

pub fn type_url<M: Name>() -> String {
    format!("type.googleapis.com/{}", M::full_name())
}

pub fn any<M: Name>(message: &M) -> Any {
    Wire::of(message).into_any::<M>()
}

pub fn extension(name: &str, config: Any) -> core::TypedExtensionConfig {
    core::TypedExtensionConfig { name: name.into(), typed_config: Some(config) }
}

/// Envoy reads 0 as off.
pub fn duration(limit: Timeout) -> Option<Duration> {
    let millis = limit.millis().unwrap_or(0);
    Some(Duration { seconds: (millis / 1000) as i64, nanos: (millis % 1000) as i32 * 1_000_000 })
}

pub fn number(value: u32) -> Option<UInt32Value> {
    Some(UInt32Value { value })
}

pub fn flag(value: bool) -> Option<BoolValue> {
    Some(BoolValue { value })
}

pub fn string_value(text: &str) -> Value {
    Value { kind: Some(value::Kind::StringValue(text.into())) }
}

pub fn inline(text: &str) -> Option<core::DataSource> {
    Some(core::DataSource {
        specifier: Some(core::data_source::Specifier::InlineString(text.into())),
        ..Default::default()
    })
}

pub fn address(host: &str, port: u16) -> Option<core::Address> {
    let port_specifier = Some(core::socket_address::PortSpecifier::PortValue(port.into()));
    let socket = core::SocketAddress { address: host.into(), port_specifier, ..Default::default() };
    Some(core::Address { address: Some(core::address::Address::SocketAddress(socket)) })
}

pub fn string_match(pattern: matcher::string_matcher::MatchPattern) -> matcher::StringMatcher {
    matcher::StringMatcher { match_pattern: Some(pattern), ignore_case: false }
}

pub fn exactly(text: &str) -> matcher::StringMatcher {
    string_match(matcher::string_matcher::MatchPattern::Exact(text.into()))
}

/// Sets a header. `format` is a format string, so a user's text must have its `%` doubled.
pub fn set_header(name: &str, format: &str) -> core::HeaderValueOption {
    core::HeaderValueOption {
        header: Some(core::HeaderValue { key: name.into(), value: format.into(), ..Default::default() }),
        append_action: core::header_value_option::HeaderAppendAction::OverwriteIfExistsOrAdd.into(),
        ..Default::default()
    }
}

/// An encoded message that takes more fields. Protobuf reads fields in any order.
#[derive(Default)]
pub struct Wire(pub Vec<u8>);

impl Wire {
    pub fn of(message: &impl Message) -> Wire {
        Wire(message.encode_to_vec())
    }

    /// A `google.protobuf.Struct` of strings.
    pub fn of_strings<'a>(fields: impl IntoIterator<Item = (&'a str, &'a str)>) -> Wire {
        fields
            .into_iter()
            .fold(Wire::default(), |wire, (key, text)| wire.entry(1, key, &string_value(text).encode_to_vec()))
    }

    /// Adds a string, or an encoded message, as the field with `tag`.
    pub fn field(mut self, tag: u32, bytes: &[u8]) -> Wire {
        encode_key(tag, WireType::LengthDelimited, &mut self.0);
        encode_varint(bytes.len() as u64, &mut self.0);
        self.0.extend_from_slice(bytes);
        self
    }

    /// Adds an entry to the map with `tag`.
    pub fn entry(self, tag: u32, key: &str, value: &[u8]) -> Wire {
        self.field(tag, &Wire::default().field(1, key.as_bytes()).field(2, value).0)
    }

    pub fn into_any<M: Name>(self) -> Any {
        Any { type_url: type_url::<M>(), value: self.0 }
    }
}
