//! The stored files' names and bytes, as `proto/hourgate/state/v1/state.proto` defines them.

use std::collections::HashMap;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_128;

use super::proto;
use super::proto::record::Subject;
use crate::input::source::envelope::{self, Unusable};

const NEWEST_FORMAT: u32 = 2;
pub const CONFIG: &str = "config.pb";
pub const RECENT_CLUSTERS: &str = "clusters.pb";
pub const VOUCHED_HEADERS: &str = "headers.pb";
pub const KEY_SETS: &str = "keys.pb";
pub const RETIRED: &str = "retired.pb";
const API: &str = "api-";
const SHARED: &str = "shared-";
/// A shorter text stays in each record that has it.
const SHORTEST_SHARED: usize = 256;

/// The texts that records refer to by digest, so that each is stored once. The key is the name of its file.
pub type SharedTexts = HashMap<String, Bytes>;

pub fn is_ours(name: &str) -> bool {
    [CONFIG, RECENT_CLUSTERS, VOUCHED_HEADERS, KEY_SETS, RETIRED, API, SHARED]
        .iter()
        .any(|start| name.starts_with(start))
}

pub fn api_name(file: &str) -> String {
    format!("{API}{:032x}.pb", xxh3_128(file.as_bytes()))
}

fn shared_name(digest: &[u8]) -> String {
    format!("{SHARED}{}.pb", hex::encode(digest))
}

pub fn decode(bytes: &[u8]) -> Result<Subject, Unusable> {
    envelope::open::<proto::Record>(bytes, NEWEST_FORMAT)?.subject.ok_or(Unusable::Damaged)
}

/// Returns the file's bytes, and the shared texts that were taken out of it.
pub fn encode(mut subject: Subject) -> (Vec<u8>, SharedTexts) {
    let mut shared = SharedTexts::new();
    let mut share = |text: Bytes| {
        let digest = xxh3_128(&text).to_be_bytes().to_vec();
        shared.insert(shared_name(&digest), text);
        digest
    };
    if let Subject::Api(api) = &mut subject {
        for version in &mut api.versions {
            for file in &mut version.files {
                if file.path != api.file && file.content.len() >= SHORTEST_SHARED {
                    file.digest = share(std::mem::take(&mut file.content));
                }
            }
            if let Some(config) = version.config.take_if(|config| config.len() >= SHORTEST_SHARED) {
                version.config_digest = share(config.into());
            }
        }
    }
    (envelope::seal(proto::Record { subject: Some(subject) }, NEWEST_FORMAT), shared)
}

/// Puts back what [`encode`] took out.
pub fn with_shared_texts(mut api: proto::Api, shared: &SharedTexts) -> Result<proto::Api, Unusable> {
    let text = |digest: &mut Vec<u8>| shared.get(&shared_name(&std::mem::take(digest))).ok_or(Unusable::Damaged);
    for version in &mut api.versions {
        for file in version.files.iter_mut().filter(|file| !file.digest.is_empty()) {
            file.content = text(&mut file.digest)?.clone();
        }
        if !version.config_digest.is_empty() {
            version.config = Some(String::from_utf8_lossy(text(&mut version.config_digest)?).into());
        }
    }
    Ok(api)
}
