//! The bytes of a summary or a stored file, as `proto/hourgate/traffic/v1/traffic.proto` defines them.

use bytes::Bytes;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use super::proto::{self, record::Content};

/// Starts every file. The zero byte also tells git that the file is not text.
pub const MAGIC: &[u8] = b"hourgate traffic\0";
const FORMAT: u32 = 1;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unusable {
    #[error("is damaged")]
    Damaged,
    #[error("has format {0}, and this release reads formats up to {FORMAT}")]
    Newer(u32),
}

pub fn encode(content: Content) -> Vec<u8> {
    let record = Bytes::from(proto::Record { content: Some(content) }.encode_to_vec());
    [MAGIC, &proto::Envelope { format: FORMAT, checksum: xxh3_64(&record), record }.encode_to_vec()].concat()
}

pub fn decode(bytes: &[u8]) -> Result<Content, Unusable> {
    let envelope =
        bytes.strip_prefix(MAGIC).and_then(|rest| proto::Envelope::decode(rest).ok()).ok_or(Unusable::Damaged)?;
    if envelope.format > FORMAT {
        return Err(Unusable::Newer(envelope.format));
    }
    if envelope.checksum != xxh3_64(&envelope.record) {
        return Err(Unusable::Damaged);
    }
    proto::Record::decode(&*envelope.record).ok().and_then(|record| record.content).ok_or(Unusable::Damaged)
}
