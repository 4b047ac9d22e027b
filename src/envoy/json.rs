//! Resources as proto3 JSON.

use prost_reflect::{DescriptorPool, DynamicMessage, SerializeOptions};
use serde_json::Value;

use super::assembly::snapshot::Snapshot;
use super::resource::Kind;

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/envoy.bin"));

type Error = Box<dyn std::error::Error>;

/// Lists the resources by kind, with a placeholder for each secret.
pub fn render(snapshot: &Snapshot) -> Result<Value, Error> {
    let snapshot = snapshot.redacted();
    let pool = DescriptorPool::decode(DESCRIPTORS)?;
    let descriptor = pool.get_message_by_name("google.protobuf.Any").ok_or("no descriptor for Any")?;
    let mut all = serde_json::Map::new();
    for kind in Kind::all() {
        let mut list = Vec::new();
        for any in snapshot.resources(kind).iter().filter_map(|resource| resource.any()) {
            let mut message = DynamicMessage::new(descriptor.clone());
            message.transcode_from(&any)?;
            list.push(message.serialize_with_options(serde_json::value::Serializer, &SerializeOptions::new())?);
        }
        all.insert(kind.behaviour().json_key.into(), list.into());
    }
    let mut all = Value::Object(all);
    all.sort_all_objects();
    Ok(all)
}
