//! What hourgate is compared with: Envoy with one static route, and Envoy fed the table that a person would write.

use envoy_types::pb::envoy::config::cluster::v3::Cluster;
use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::config::endpoint::v3 as endpoint;
use envoy_types::pb::envoy::config::route::v3::{self as route, header_matcher, route_action, route_match};
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_server as ads;
use envoy_types::pb::envoy::service::discovery::v3::{
    DeltaDiscoveryRequest, DeltaDiscoveryResponse, DiscoveryRequest, DiscoveryResponse,
};
use envoy_types::pb::envoy::r#type::matcher::v3::{RegexMatcher, StringMatcher, string_matcher};
use envoy_types::pb::google::protobuf::{Any, Duration};
use prost::Name;
use serde_json::{Value, json};
use tokio::sync::{mpsc, watch};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::{UnboundedReceiverStream, WatchStream};
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use crate::support::{Envoy, free_port};

/// An operation's API, method and path.
pub type Operation = (usize, String, String);

fn address(port: u16) -> Value {
    json!({"socket_address": {"address": "127.0.0.1", "port_value": port}})
}

fn cluster(name: &str, port: u16) -> Value {
    json!({"name": name, "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": [{"endpoint": {"address": address(port)}}]}]}})
}

/// Where an Envoy gets its routes.
#[derive(Clone, Copy)]
pub enum Routes {
    /// One, to the backend on this port.
    Static(u16),
    /// From the server on this port, with their clusters.
    Pushed(u16),
}

pub fn bootstrap(routes: Routes, port: u16, admin_port: u16) -> String {
    const FILTERS: &str = "type.googleapis.com/envoy.extensions.filters";
    let mut manager = json!({
        "@type": format!("{FILTERS}.network.http_connection_manager.v3.HttpConnectionManager"),
        "stat_prefix": "baseline",
        "http_filters": [{"name": "router", "typed_config": {"@type": format!("{FILTERS}.http.router.v3.Router")}}],
    });
    let mut bootstrap =
        json!({"node": {"id": "baseline", "cluster": "baseline"}, "admin": {"address": address(admin_port)}});
    let cluster = match routes {
        Routes::Static(backend_port) => {
            let routes = json!([{"match": {"prefix": "/"}, "route": {"cluster": "backend"}}]);
            manager["route_config"] = json!({"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]});
            cluster("backend", backend_port)
        }
        Routes::Pushed(xds_port) => {
            manager["rds"] = json!({"route_config_name": "all", "config_source": {"ads": {}}});
            let ads = json!({"api_type": "GRPC", "grpc_services": [{"envoy_grpc": {"cluster_name": "xds"}}]});
            bootstrap["dynamic_resources"] = json!({"ads_config": ads, "cds_config": {"ads": {}}});
            let mut xds = cluster("xds", xds_port);
            xds["http2_protocol_options"] = json!({});
            xds
        }
    };
    let listener =
        json!({"address": address(port), "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]});
    bootstrap["static_resources"] = json!({"listeners": [listener], "clusters": [cluster]});
    bootstrap.to_string()
}

/// Gives the Envoy once it is ready, and its port.
pub fn envoy(routes: Routes) -> (Envoy, u16) {
    let (port, admin_port) = (free_port(), free_port());
    let envoy = Envoy::run(&bootstrap(routes, port, admin_port), admin_port);
    envoy.wait_ready();
    (envoy, port)
}

fn response<M: Name>(resources: impl Iterator<Item = M>, version: u64) -> DiscoveryResponse {
    let (type_url, version) = (format!("type.googleapis.com/{}", M::full_name()), version.to_string());
    let resources = resources.map(|each| Any { type_url: type_url.clone(), value: each.encode_to_vec() }).collect();
    DiscoveryResponse { version_info: version.clone(), nonce: version, resources, type_url, ..Default::default() }
}

fn cluster_name(api: usize) -> String {
    format!("service{api:05}")
}

/// One for each API.
fn clusters(operations: &[Operation], backend_port: u16) -> DiscoveryResponse {
    let port_specifier = Some(core::socket_address::PortSpecifier::PortValue(backend_port.into()));
    let socket = core::SocketAddress { address: "127.0.0.1".into(), port_specifier, ..Default::default() };
    let address = Some(core::Address { address: Some(core::address::Address::SocketAddress(socket)) });
    let backend = endpoint::lb_endpoint::HostIdentifier::Endpoint(endpoint::Endpoint { address, ..Default::default() });
    let lb_endpoints = vec![endpoint::LbEndpoint { host_identifier: Some(backend), ..Default::default() }];
    let endpoints = vec![endpoint::LocalityLbEndpoints { lb_endpoints, ..Default::default() }];
    let cluster = |api: usize| Cluster {
        name: cluster_name(api),
        load_assignment: Some(endpoint::ClusterLoadAssignment {
            cluster_name: cluster_name(api),
            endpoints: endpoints.clone(),
            ..Default::default()
        }),
        ..Default::default()
    };
    response((0..=operations[operations.len() - 1].0).map(cluster), 1)
}

/// For each operation its method, and an exact path or one expression. The last API has `seconds` for its timeout.
fn table(operations: &[Operation], seconds: u64) -> DiscoveryResponse {
    let last_api = operations[operations.len() - 1].0;
    let route = |(api, method, path): &Operation| {
        let segments: Vec<&str> =
            path.split('/').map(|each| if each.starts_with('{') { "[^/]+" } else { each }).collect();
        let path_specifier = Some(match path.contains('{') {
            true => {
                route_match::PathSpecifier::SafeRegex(RegexMatcher { regex: segments.join("/"), engine_type: None })
            }
            false => route_match::PathSpecifier::Path(path.clone()),
        });
        let exactly = StringMatcher {
            match_pattern: Some(string_matcher::MatchPattern::Exact(method.clone())),
            ignore_case: false,
        };
        let header_match_specifier = Some(header_matcher::HeaderMatchSpecifier::StringMatch(exactly));
        let headers =
            vec![route::HeaderMatcher { name: ":method".into(), header_match_specifier, ..Default::default() }];
        route::Route {
            r#match: Some(route::RouteMatch { path_specifier, headers, ..Default::default() }),
            action: Some(route::route::Action::Route(route::RouteAction {
                cluster_specifier: Some(route_action::ClusterSpecifier::Cluster(cluster_name(*api))),
                timeout: Some(Duration { seconds: if *api == last_api { seconds as i64 } else { 60 }, nanos: 0 }),
                ..Default::default()
            })),
            ..Default::default()
        }
    };
    let routes = operations.iter().map(route).collect();
    let host = route::VirtualHost { name: "all".into(), domains: vec!["*".into()], routes, ..Default::default() };
    let table = route::RouteConfiguration { name: "all".into(), virtual_hosts: vec![host], ..Default::default() };
    response([table].into_iter(), seconds)
}

/// A server of the plain table.
pub struct PlainTable {
    pub port: u16,
    operations: Vec<Operation>,
    tables: watch::Sender<DiscoveryResponse>,
    _runtime: tokio::runtime::Runtime,
}

impl PlainTable {
    pub fn serve(operations: Vec<Operation>, backend_port: u16) -> PlainTable {
        let (runtime, port) = (tokio::runtime::Runtime::new().unwrap(), free_port());
        let (tables, pushed) = watch::channel(table(&operations, 1));
        let pusher = Pusher { clusters: clusters(&operations, backend_port), tables: pushed };
        let server =
            tonic::transport::Server::builder().add_service(ads::AggregatedDiscoveryServiceServer::new(pusher));
        runtime.spawn(server.serve(([127, 0, 0, 1], port).into()));
        PlainTable { port, operations, tables, _runtime: runtime }
    }

    /// Builds the table with another timeout for the last API, and gives what pushes it.
    pub fn edit(&self, seconds: u64) -> impl FnOnce() {
        let table = table(&self.operations, seconds);
        || self.tables.send(table).unwrap()
    }
}

struct Pusher {
    clusters: DiscoveryResponse,
    tables: watch::Receiver<DiscoveryResponse>,
}

#[tonic::async_trait]
impl ads::AggregatedDiscoveryService for Pusher {
    type StreamAggregatedResourcesStream = BoxStream<DiscoveryResponse>;
    type DeltaAggregatedResourcesStream = BoxStream<DeltaDiscoveryResponse>;

    async fn stream_aggregated_resources(
        &self,
        request: Request<Streaming<DiscoveryRequest>>,
    ) -> Result<Response<BoxStream<DiscoveryResponse>>, Status> {
        let (mut requests, (responses, stream)) = (request.into_inner(), mpsc::unbounded_channel());
        let (clusters, tables) = (self.clusters.clone(), self.tables.clone());
        tokio::spawn(async move {
            while let Ok(Some(request)) = requests.message().await {
                match (request.response_nonce.is_empty(), request.type_url == clusters.type_url) {
                    (false, _) => assert_eq!(request.error_detail, None),
                    (true, true) => drop(responses.send(clusters.clone())),
                    (true, false) => {
                        let (mut tables, responses) = (WatchStream::new(tables.clone()), responses.clone());
                        tokio::spawn(async move {
                            while tables.next().await.is_some_and(|table| responses.send(table).is_ok()) {}
                        });
                    }
                }
            }
        });
        Ok(Response::new(Box::pin(UnboundedReceiverStream::new(stream).map(Ok))))
    }

    async fn delta_aggregated_resources(
        &self,
        _: Request<Streaming<DeltaDiscoveryRequest>>,
    ) -> Result<Response<BoxStream<DeltaDiscoveryResponse>>, Status> {
        Err(Status::unimplemented("one table is the same over delta"))
    }
}
