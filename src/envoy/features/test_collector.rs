//! For the tests of the xDS session: a cluster of the gateway, at the URL in the environment's variable `collector`.
//! A real feature reads its URL with the rest of config.toml, so that a bad one is an error at its line.

use std::sync::Arc;

use super::{Feature, Gateway, HttpConnectionManager};
use crate::base::{Report, Span, Spanned};
use crate::envoy::connections::gateway_cluster::{self, GatewayCluster};
use crate::input::config::{Backend, Protocol};

pub struct TestCollector;

impl Feature for TestCollector {
    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        manager.via =
            self.gateway_clusters(gateway).iter().map(|cluster| gateway_cluster::name(&cluster.purpose)).collect();
    }

    fn gateway_clusters(&self, gateway: Gateway<'_>) -> Vec<GatewayCluster> {
        let url = Spanned { value: "http://${collector}".into(), span: Span::whole_file("") };
        let backend = Backend::read(&[url.into()], false, gateway.environment, &Report::default()).map(Arc::new);
        let cluster = |backend| GatewayCluster { purpose: "collector".into(), backend, protocol: Protocol::Http2 };
        Vec::from_iter(backend.map(cluster))
    }
}
