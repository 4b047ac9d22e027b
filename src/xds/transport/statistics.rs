//! The call in which a proxy sends its statistics. It comes over the connection that has the proxy's ADS stream, and
//! that is how the two are matched: several proxies may have the same id.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use http_body::Frame;
use http_body_util::StreamBody;
use hyper::body::Incoming;
use tokio::sync::watch;
use tonic::Status;
use tonic::body::Body;

use super::frames::{self, Inbox};
use crate::xds::Vitals;

pub const METHOD: &str = "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export";
const EMPTY_MESSAGE: [u8; 5] = [0; 5];

/// The latest vitals that came over one connection.
pub type Latest = watch::Sender<Option<Arc<Vitals>>>;

pub async fn receive(latest: &Latest, request: Incoming) -> Result<http::Response<Body>, Status> {
    let message = Inbox::new(request).next().await?;
    // A proxy calls each replica in turn, and only the one with its ADS stream listens.
    if !latest.is_closed() {
        let before = latest.borrow().clone();
        let vitals = Vitals::decode(message, before.as_deref())
            .map_err(|error| Status::invalid_argument(format!("these are no metrics: {error}")))?;
        latest.send_replace(Some(Arc::new(vitals)));
    }
    let parts = [Frame::data(Bytes::from_static(&EMPTY_MESSAGE)), frames::trailers(&Status::ok(""))?];
    Ok(frames::response(StreamBody::new(futures_util::stream::iter(parts.map(Ok::<_, Infallible>)))))
}
