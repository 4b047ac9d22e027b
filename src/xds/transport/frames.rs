//! gRPC's framing, for ADS, access logs and statistics.
//!
//! tonic's codecs copy each message and keep the largest buffer for as long as the stream lives, which for a
//! thousand idle proxies is most of the process's memory.

use bytes::{Buf, Bytes};
use http_body::Frame;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tonic::Status;
use tonic::body::Body;

use crate::base::limits;

const HEADER_BYTES: usize = 5;
/// HTTP/2's default frame size.
const CHUNK_BYTES: usize = 16 << 10;

pub struct Inbox {
    body: Incoming,
    unread: Bytes,
    /// The message so far, with its header.
    message: Vec<u8>,
}

impl Inbox {
    pub fn new(body: Incoming) -> Inbox {
        Inbox { body, unread: Bytes::new(), message: Vec::new() }
    }

    /// The next message, or the status that ends the stream, which is OK if the proxy closed it. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Bytes, Status> {
        loop {
            let length = self.length()?;
            if length == Some(self.message.len()) {
                return Ok(Bytes::from(std::mem::take(&mut self.message)).split_off(HEADER_BYTES));
            }
            if self.unread.is_empty() {
                // Even an empty slice keeps the connection's read buffer from being reused.
                self.unread = Bytes::new();
                let frame = self.body.frame().await.ok_or_else(|| Status::ok(""))?;
                let frame = frame.map_err(|error| Status::unavailable(error.to_string()))?;
                self.unread = frame.into_data().unwrap_or_default();
            }
            let count = self.unread.len().min(length.unwrap_or(HEADER_BYTES) - self.message.len());
            self.message.extend_from_slice(&self.unread[..count]);
            self.unread.advance(count);
        }
    }

    /// The message's length with its header, or `None` until the header is in.
    fn length(&self) -> Result<Option<usize>, Status> {
        let Some(&[is_compressed, length @ ..]) = self.message.first_chunk::<HEADER_BYTES>() else { return Ok(None) };
        match u32::from_be_bytes(length) as usize {
            _ if is_compressed != 0 => Err(Status::unimplemented("compressed requests are not supported")),
            length if length > limits::XDS_REQUEST_BYTES => {
                Err(Status::resource_exhausted(format!("this request has {length} bytes, and the limit is 16 MiB")))
            }
            length => Ok(Some(HEADER_BYTES + length)),
        }
    }
}

pub fn response(
    frames: impl http_body::Body<Data = Bytes, Error: Into<axum::BoxError>> + Send + 'static,
) -> http::Response<Body> {
    let mut response = http::Response::new(Body::new(frames));
    response.headers_mut().insert(http::header::CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    response
}

/// The last frame of a response.
pub fn trailers(status: &Status) -> Result<Frame<Bytes>, Status> {
    let mut trailers = http::HeaderMap::new();
    status.add_header(&mut trailers).map(|()| Frame::trailers(trailers))
}

/// The next piece to write: small ones are joined, so that each resource is not a frame of its own.
pub fn next_chunk(pieces: &mut std::iter::Peekable<impl Iterator<Item = Bytes>>) -> Option<Bytes> {
    let first = pieces.next()?;
    let Some(second) = pieces.next_if(|next| first.len() + next.len() <= CHUNK_BYTES) else { return Some(first) };
    let mut chunk = [first, second].concat();
    while let Some(next) = pieces.next_if(|next| chunk.len() + next.len() <= CHUNK_BYTES) {
        chunk.extend_from_slice(&next);
    }
    Some(chunk.into())
}
