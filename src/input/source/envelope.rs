//! The format number and checksum around a stored record. `state.proto` and `traffic.proto` define the same `Envelope`.

use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use super::store::proto::Envelope;

#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("is damaged")]
    Damaged,
    #[error("has format {format}, and this release reads formats up to {newest}")]
    Newer { format: u32, newest: u32 },
    #[error("cannot be read: {0}")]
    Io(#[from] std::io::Error),
}

pub fn seal(record: impl Message, format: u32) -> Vec<u8> {
    let record = record.encode_to_vec();
    Envelope { format, checksum: xxh3_64(&record), record }.encode_to_vec()
}

pub fn open<Record: Message + Default>(bytes: &[u8], newest: u32) -> Result<Record, Unusable> {
    let Envelope { format, checksum, record } = Envelope::decode(bytes).map_err(|_| Unusable::Damaged)?;
    if format > newest {
        return Err(Unusable::Newer { format, newest });
    }
    if checksum != xxh3_64(&record) {
        return Err(Unusable::Damaged);
    }
    Record::decode(&*record).map_err(|_| Unusable::Damaged)
}
