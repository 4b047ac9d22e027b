//! Encodes Envoy's messages so that equal messages give equal bytes.
//!
//! A resource's version is a hash of its bytes. The generated types keep maps in `HashMap`s, which encode in another
//! order in every process, so a restart would change versions. [`Encoded::new`] sorts the entries of every map, and
//! clippy refuses any other way of encoding in `envoy`.

use std::ops::Range;

use prost::encoding::{self as wire, WireType};
use prost::{DecodeError, Name};

use crate::envoy::pb::protobuf::Any;

/// A field that is a map, or whose message holds a map at any depth.
struct Field {
    number: u32,
    is_map: bool,
    /// The index in [`MESSAGES`] of the field's message or map entry, if that holds a map.
    inner: Option<usize>,
}

/// Each of Envoy's messages that holds a map at any depth, by full name. `build.rs` makes it from their descriptors.
static MESSAGES: &[(&str, &[Field])] = include!(concat!(env!("OUT_DIR"), "/maps.rs"));

/// An encoded message.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Encoded(Vec<u8>);

/// Packs a message, with its maps sorted.
pub fn any<M: Name>(message: &M) -> Any {
    Encoded::new(message).into_any::<M>()
}

impl Encoded {
    pub fn new<M: Name>(message: &M) -> Encoded {
        #[expect(clippy::disallowed_methods, reason = "the maps are sorted next")]
        let mut bytes = message.encode_to_vec();
        let name = M::full_name();
        if let Ok(index) = MESSAGES.binary_search_by_key(&&*name, |(name, _)| name) {
            sort_maps(&mut bytes, MESSAGES[index].1).expect("what prost has just encoded is well formed");
        }
        Encoded(bytes)
    }

    /// Wraps bytes that are already encoded, as by an earlier run.
    pub fn stored(bytes: Vec<u8>) -> Encoded {
        Encoded(bytes)
    }

    /// Appends the fields of `more`, which must be of this message's type. Protobuf reads fields in any order.
    pub fn merge<M: Name>(mut self, more: &M) -> Encoded {
        self.0.extend(Encoded::new(more).0);
        self
    }

    /// Adds what is already encoded as the field with `number`. This is only for what would be costly to encode
    /// again: routes in their table, and resources in a response.
    pub fn splice(mut self, number: u32, inner: &[u8]) -> Encoded {
        self.0.reserve(wire::encoded_len_varint(inner.len() as u64) + wire::key_len(number) + inner.len());
        wire::encode_key(number, WireType::LengthDelimited, &mut self.0);
        wire::encode_varint(inner.len() as u64, &mut self.0);
        self.0.extend_from_slice(inner);
        self
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    pub fn into_any<M: Name>(self) -> Any {
        Any { type_url: format!("type.googleapis.com/{}", M::full_name()), value: self.0 }
    }
}

/// Sorts the entries of each map in place. An `Any` is skipped, as its content was sorted when it was packed.
fn sort_maps(message: &mut [u8], fields: &[Field]) -> Result<(), DecodeError> {
    // Each map entry: its field's number, its bytes, and where its content starts.
    let mut entries: Vec<(u32, Range<usize>, usize)> = Vec::new();
    let mut end = 0;
    while end < message.len() {
        let (start, mut rest) = (end, &message[end..]);
        let (number, wire_type) = wire::decode_key(&mut rest)?;
        let Some(field) = fields.iter().find(|field| field.number == number) else {
            wire::skip_field(wire_type, number, &mut rest, Default::default())?;
            end = message.len() - rest.len();
            continue;
        };
        let length = wire::decode_varint(&mut rest)? as usize;
        let content = message.len() - rest.len();
        end = content + length;
        if let Some(inner) = field.inner {
            sort_maps(&mut message[content..end], MESSAGES[inner].1)?;
        }
        if field.is_map {
            entries.push((number, start..end, content));
        }
    }
    for map in entries.chunk_by_mut(|a, b| a.0 == b.0).filter(|map| map.len() > 1) {
        // prost writes a map's entries side by side, each with its key first.
        let whole = map[0].1.start..map[map.len() - 1].1.end;
        map.sort_by_key(|(_, entry, content)| &message[*content..entry.end]);
        let sorted = map.iter().map(|(_, entry, _)| &message[entry.clone()]).collect::<Vec<_>>().concat();
        message[whole].copy_from_slice(&sorted);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::envoy::pb::core::Metadata;
    use crate::envoy::pb::http_filters::jwt_authn::v3::{JwtAuthentication, JwtProvider};
    use crate::envoy::pb::protobuf::{ListValue, Struct, Value, value};
    use crate::envoy::pb::route::{Route, VirtualHost};

    use super::*;
    use crate::envoy::proto::strings;

    /// Each call of `build` makes new `HashMap`s, each with an order of its own.
    fn assert_ordered<M: Name + Default + PartialEq + std::fmt::Debug>(build: impl Fn() -> M) {
        let first = Encoded::new(&build());
        assert_eq!(M::decode(first.bytes()).unwrap(), build());
        (0..20).for_each(|_| assert_eq!(Encoded::new(&build()).bytes(), first.bytes()));
    }

    const KEYS: [&str; 5] = ["", "a", "b", "ab", "a much longer key"];

    #[test]
    fn maps_at_any_depth_encode_in_one_order() {
        let leaf = || strings(KEYS.map(|key| (key, key)));
        let in_list = || {
            let values = vec![Value { kind: Some(value::Kind::StructValue(leaf())) }; 2];
            Value { kind: Some(value::Kind::ListValue(ListValue { values })) }
        };
        let nested = || Struct { fields: KEYS.map(|key| (key.into(), in_list())).into() };
        let route = || Route {
            metadata: Some(Metadata {
                filter_metadata: KEYS.map(|key| (key.into(), nested())).into(),
                typed_filter_metadata: KEYS.map(|key| (key.into(), any(&leaf()))).into(),
            }),
            typed_per_filter_config: KEYS.map(|key| (key.into(), any(&nested()))).into(),
            name: "after and between the maps".into(),
            ..Default::default()
        };
        assert_ordered(|| VirtualHost { routes: vec![route(), route()], require_tls: 1, ..Default::default() });
    }

    #[test]
    fn so_do_those_of_a_filter_that_no_feature_uses() {
        let provider = |key: &str| (key.to_owned(), JwtProvider { issuer: key.into(), ..Default::default() });
        assert_ordered(|| JwtAuthentication { providers: KEYS.map(provider).into(), ..Default::default() });
    }
}
