//! A client of the xDS port that only looks.

use std::collections::BTreeMap;

use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::service::discovery::v3::DeltaDiscoveryRequest;
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_client::AggregatedDiscoveryServiceClient;
use tokio_stream::StreamExt;
use tonic::transport::{Channel, Endpoint};

pub const CLUSTER: &str = "type.googleapis.com/envoy.config.cluster.v3.Cluster";
const OTHER_TYPES: [&str; 3] = [
    "type.googleapis.com/envoy.config.listener.v3.Listener",
    "type.googleapis.com/envoy.config.route.v3.ScopedRouteConfiguration",
    "type.googleapis.com/envoy.config.route.v3.RouteConfiguration",
];

pub fn call<T>(port: u16, call: impl AsyncFnOnce(Channel) -> T) -> T {
    let channel = async { Endpoint::from_shared(format!("http://127.0.0.1:{port}")).unwrap().connect_lazy() };
    tokio::runtime::Runtime::new().unwrap().block_on(async { call(channel.await).await })
}

/// The version of each resource that a proxy in `environment` is offered, by type and name.
pub fn versions(port: u16, environment: &str) -> BTreeMap<(&'static str, String), String> {
    call(port, async |channel| {
        let mut versions = BTreeMap::new();
        // Each type has a stream of its own, so that none waits for the ACK of another.
        for type_url in [CLUSTER].into_iter().chain(OTHER_TYPES) {
            let node = Some(Node { id: environment.into(), ..Default::default() });
            let request = DeltaDiscoveryRequest { type_url: type_url.into(), node, ..Default::default() };
            let requests = tokio_stream::once(request).chain(tokio_stream::pending());
            let mut client = AggregatedDiscoveryServiceClient::new(channel.clone());
            let mut responses = client.delta_aggregated_resources(requests).await.unwrap();
            let resources = responses.get_mut().message().await.unwrap().unwrap().resources;
            assert!(!resources.is_empty(), "no {type_url} is offered");
            versions.extend(resources.into_iter().map(|each| ((type_url, each.name), each.version)));
        }
        versions
    })
}
