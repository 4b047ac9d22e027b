//! A cluster of the gateway belongs to no API: a filter in the listener uses it, as for a collector.
//!
//! Its name stays the same when its backend changes, so that such an edit leaves the listener alone.

use std::sync::Arc;

use super::{cluster, secret, tls};
use crate::envoy::pb::cluster::Cluster;
use crate::envoy::proto::{Encoded, duration};
use crate::envoy::redactor::{Audience, Redactor};
use crate::envoy::{Kind, Resource, Summary};
use crate::input::config::{Backend, Config, Protocol, Timer};

const PREFIX: &str = "hourgate/";

pub struct GatewayCluster {
    /// What the cluster is for, such as `tracing`. Its [`name`] follows from this.
    pub purpose: String,
    pub backend: Arc<Backend>,
    pub protocol: Protocol,
}

pub fn name(purpose: &str) -> String {
    format!("{PREFIX}{purpose}")
}

/// Whether this is a gateway cluster's name. No API's cluster has a slash in its name.
pub fn is_gateway_cluster(name: &str) -> bool {
    name.starts_with(PREFIX)
}

impl GatewayCluster {
    pub fn encode(&self, config: &Config, audience: Audience) -> Arc<Resource> {
        let GatewayCluster { purpose, backend, protocol } = self;
        let (name, router, redactor) = (name(purpose), &config.router, Redactor::new(audience));
        let connect_timeout = duration(config.timeouts.route_defaults[Timer::Connect].value);
        let mut message = Cluster { name: name.clone(), connect_timeout, ..Default::default() };
        cluster::set_http_options(&mut message, &cluster::http_options(*protocol, router));
        let warmup = cluster::set_backend(&mut message, name.clone(), backend, *protocol, router, &redactor);
        let secret = tls::secret_of(backend, &router.upstream_tls);
        let summary = Summary { secret, warmup, holds_secret: redactor.has_seen_secret(), ..Default::default() };
        Resource::new(Kind::Cluster, name.into(), Encoded::new(&message), summary)
    }
}

/// A cluster with no endpoints, which has Envoy try the key pair before any listener depends on it. Envoy would put a
/// listener whose secret it cannot read in the place of one that works.
pub fn keystore_trial() -> Arc<Resource> {
    let name = name("keystore");
    let message = Cluster { name: name.clone(), transport_socket: Some(tls::trial()), ..Default::default() };
    let summary = Summary { secret: Some(secret::KEYSTORE), ..Default::default() };
    Resource::new(Kind::Cluster, name.into(), Encoded::new(&message), summary)
}
