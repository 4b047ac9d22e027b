//! The bytes of a summary or a stored file, as `proto/hourgate/traffic/v1/traffic.proto` defines them.

use super::proto::{self, record::Content};
use crate::input::source::envelope::{self, Unusable};

/// Starts every file. The zero byte also tells git that the file is not text.
pub const MAGIC: &[u8] = b"hourgate traffic\0";
const FORMAT: u32 = 1;

pub fn encode(content: Content) -> Vec<u8> {
    [MAGIC, &envelope::seal(proto::Record { content: Some(content) }, FORMAT)].concat()
}

pub fn decode(bytes: &[u8]) -> Result<Content, Unusable> {
    let sealed = bytes.strip_prefix(MAGIC).ok_or(Unusable::Damaged)?;
    envelope::open::<proto::Record>(sealed, FORMAT)?.content.ok_or(Unusable::Damaged)
}
