//! The xDS port. [`server`] takes each connection through [`tls`], and routes its gRPC streams: to [`ads`], which
//! drives a session, to [`access_logs`], to [`statistics`], or to [`csds`]. Start at `server.rs`.

mod access_logs;
mod ads;
pub mod connections;
mod csds;
mod frames;
pub mod server;
mod statistics;
pub mod tls;

use std::sync::Arc;

use tokio::sync::watch;
use tonic::Status;

use super::Fleet;
use super::fleet::Observer;
use crate::traffic::Live;
use crate::xds::{NOT_READY, Publication};
use tls::Tls;

/// What all streams of the port share.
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
            Err(Status::unavailable(NOT_READY))
        } else if !is_secured && self.tls.acceptor().is_some() {
            Err(Status::unauthenticated("this port now needs mutual TLS"))
        } else {
            Ok(())
        }
    }
}

/// Cuts a name that the proxy chose to a length that is safe to keep and to log.
fn shortened(name: &str) -> &str {
    &name[..name.floor_char_boundary(256)]
}
