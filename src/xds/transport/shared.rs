//! What all streams of the xDS port share.

use std::sync::Arc;

use tokio::sync::watch;
use tonic::Status;

use super::tls::Tls;
use crate::traffic::live::Live;
use crate::xds::fleet::{Fleet, Observer};
use crate::xds::{NOT_READY, Publication};

#[derive(Clone)]
pub struct Shared {
    pub publications: watch::Receiver<Arc<Publication>>,
    pub fleet: Arc<Fleet>,
    pub observer: Arc<dyn Observer>,
    pub tls: Arc<Tls>,
    pub traffic: Arc<Live>,
}

impl Shared {
    /// Whether a connection may be served now. None is while hourgate is not ready, so that a proxy tries another
    /// replica. Once config.toml asks for certificates, a connection that showed none gets nothing more.
    pub fn admit(&self, is_secured: bool) -> Result<(), Status> {
        if !self.publications.borrow().is_ready() {
            return Err(Status::unavailable(NOT_READY));
        }
        let is_admitted = is_secured || self.tls.acceptor().is_none();
        is_admitted.then_some(()).ok_or_else(|| Status::unauthenticated("this port now needs mutual TLS"))
    }
}
