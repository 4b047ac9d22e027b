//! One stream of Envoy's access log service, on which a worker sends its finished requests.

use std::convert::Infallible;
use std::sync::Arc;

use hyper::body::Incoming;
use prost::Message;
use tonic::Status;

use super::frames::Inbox;
use super::{Shared, shortened};
use crate::traffic::live::Sender;
use crate::traffic::live::entry::Batch;

pub const METHOD: &str = "/envoy.service.accesslog.v3.AccessLogService/StreamAccessLogs";

/// Ends with the stream's status, which may be OK.
pub async fn receive(shared: &Shared, is_secured: bool, requests: Incoming) -> Result<Infallible, Status> {
    let (mut inbox, mut identity) = (Inbox::new(requests), None);
    loop {
        let message = inbox.next().await?;
        shared.admit(is_secured)?;
        let batch = Batch::decode(message)
            .map_err(|error| Status::invalid_argument(format!("this is no access log: {error}")))?;
        if let Some((node, sample)) = batch.sender() {
            identity = Some((Arc::<str>::from(shortened(&node.id)), shortened(&node.cluster).to_owned(), sample));
        }
        let (id, cluster, sample) =
            identity.as_ref().ok_or_else(|| Status::invalid_argument("the first message must name its node"))?;
        // An edit may move a proxy to another environment.
        let environment = shared.publications.borrow().for_node(id, cluster).map(|(name, _)| name.clone());
        let sender = Sender { id: id.clone(), environment: environment.unwrap_or_default(), sample: *sample };
        shared.traffic.receive(sender, batch.into_entries()).await;
        // However fast they come, the ADS streams get their turn.
        tokio::task::yield_now().await;
    }
}
