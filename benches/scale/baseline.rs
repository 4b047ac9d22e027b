//! What hourgate is compared with: Envoy with one static route, and Envoy fed one whole route table.

use envoy_types::pb::envoy::config::route::v3::{self as route, route_action, route_match};
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_server as ads;
use envoy_types::pb::envoy::service::discovery::v3::{
    DeltaDiscoveryRequest, DeltaDiscoveryResponse, DiscoveryRequest, DiscoveryResponse,
};
use envoy_types::pb::google::protobuf::{Any, Duration};
use prost::{Message, Name};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::WatchStream;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use crate::support::{Envoy, free_port};
use crate::workload::Shape;

fn address(port: u16) -> Value {
    json!({"socket_address": {"address": "127.0.0.1", "port_value": port}})
}

fn cluster(name: &str, port: u16) -> Value {
    json!({"name": name, "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": [{"endpoint": {"address": address(port)}}]}]}})
}

/// Gives the Envoy and its port. Its routes come from the server on `xds_port`, if there is one.
pub fn envoy(backend_port: u16, xds_port: Option<u16>) -> (Envoy, u16) {
    const FILTERS: &str = "type.googleapis.com/envoy.extensions.filters";
    let (port, admin_port) = (free_port(), free_port());
    let mut manager = json!({
        "@type": format!("{FILTERS}.network.http_connection_manager.v3.HttpConnectionManager"),
        "stat_prefix": "baseline",
        "http_filters": [{"name": "router", "typed_config": {"@type": format!("{FILTERS}.http.router.v3.Router")}}],
    });
    let mut bootstrap =
        json!({"node": {"id": "baseline", "cluster": "baseline"}, "admin": {"address": address(admin_port)}});
    let mut clusters = vec![cluster("backend", backend_port)];
    if let Some(xds_port) = xds_port {
        clusters.push(cluster("xds", xds_port));
        clusters[1]["http2_protocol_options"] = json!({});
        manager["rds"] = json!({"route_config_name": "all", "config_source": {"ads": {}}});
        bootstrap["dynamic_resources"] =
            json!({"ads_config": {"api_type": "GRPC", "grpc_services": [{"envoy_grpc": {"cluster_name": "xds"}}]}});
    } else {
        let routes = json!([{"match": {"prefix": "/"}, "route": {"cluster": "backend"}}]);
        manager["route_config"] = json!({"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]});
    }
    let listener =
        json!({"address": address(port), "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]});
    bootstrap["static_resources"] = json!({"listeners": [listener], "clusters": clusters});
    let envoy = Envoy::run(&bootstrap.to_string(), admin_port);
    envoy.wait_ready();
    (envoy, port)
}

/// As cheap for Envoy as a whole table can be: prefix matches with no method, regex or rewrite, and one cluster.
pub fn whole_table(shape: Shape, last_api_seconds: u64) -> DiscoveryResponse {
    let route = |number: usize, route: usize| route::Route {
        r#match: Some(route::RouteMatch {
            path_specifier: Some(route_match::PathSpecifier::Prefix(format!(
                "/{}{}",
                shape.base(number),
                Shape::path(route).replace("{id}", "")
            ))),
            ..Default::default()
        }),
        action: Some(route::route::Action::Route(route::RouteAction {
            cluster_specifier: Some(route_action::ClusterSpecifier::Cluster("backend".into())),
            timeout: Some(Duration {
                seconds: if number == shape.apis - 1 { last_api_seconds as i64 } else { 60 },
                nanos: 0,
            }),
            ..Default::default()
        })),
        ..Default::default()
    };
    let routes =
        (0..shape.apis * shape.routes).map(|index| route(index / shape.routes, index % shape.routes)).collect();
    let host = route::VirtualHost { name: "all".into(), domains: vec!["*".into()], routes, ..Default::default() };
    let table = route::RouteConfiguration { name: "all".into(), virtual_hosts: vec![host], ..Default::default() };
    let (type_url, version) =
        (format!("type.googleapis.com/{}", route::RouteConfiguration::full_name()), last_api_seconds.to_string());
    let resources = vec![Any { type_url: type_url.clone(), value: table.encode_to_vec() }];
    DiscoveryResponse { version_info: version.clone(), nonce: version, resources, type_url, ..Default::default() }
}

struct Pusher(watch::Receiver<DiscoveryResponse>);

#[tonic::async_trait]
impl ads::AggregatedDiscoveryService for Pusher {
    type StreamAggregatedResourcesStream = BoxStream<DiscoveryResponse>;
    type DeltaAggregatedResourcesStream = BoxStream<DeltaDiscoveryResponse>;

    async fn stream_aggregated_resources(
        &self,
        request: Request<Streaming<DiscoveryRequest>>,
    ) -> Result<Response<BoxStream<DiscoveryResponse>>, Status> {
        let mut requests = request.into_inner();
        requests.message().await?;
        tokio::spawn(async move { while let Ok(Some(_)) = requests.message().await {} });
        Ok(Response::new(Box::pin(WatchStream::new(self.0.clone()).map(Ok))))
    }

    async fn delta_aggregated_resources(
        &self,
        _: Request<Streaming<DeltaDiscoveryRequest>>,
    ) -> Result<Response<BoxStream<DeltaDiscoveryResponse>>, Status> {
        Err(Status::unimplemented("one table is the same over delta"))
    }
}

/// Pushes each table that is sent to it, and gives its port.
pub fn serve(runtime: &tokio::runtime::Runtime, tables: watch::Receiver<DiscoveryResponse>) -> u16 {
    let port = free_port();
    let server =
        tonic::transport::Server::builder().add_service(ads::AggregatedDiscoveryServiceServer::new(Pusher(tables)));
    runtime.spawn(server.serve(([127, 0, 0, 1], port).into()));
    port
}
