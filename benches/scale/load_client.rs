//! Plays proxies, each on a connection of its own. Like Envoy, each asks for all clusters and listeners, and then
//! for the scopes and route tables that those name.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::error::Error;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::{BufMut, Bytes};
use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::config::listener::v3::{Listener, filter};
use envoy_types::pb::envoy::config::route::v3::ScopedRouteConfiguration;
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3 as hcm;
use envoy_types::pb::envoy::service::discovery::v3::{
    DeltaDiscoveryRequest, DeltaDiscoveryResponse, DiscoveryRequest, DiscoveryResponse,
};
use http_body_util::{BodyExt, StreamBody};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use tokio::sync::{mpsc, watch};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::support::Protocol;

const CLUSTER: &str = "type.googleapis.com/envoy.config.cluster.v3.Cluster";
const LISTENER: &str = "type.googleapis.com/envoy.config.listener.v3.Listener";
const SCOPE: &str = "type.googleapis.com/envoy.config.route.v3.ScopedRouteConfiguration";
const TABLE: &str = "type.googleapis.com/envoy.config.route.v3.RouteConfiguration";

type Outcome = Result<(), Box<dyn Error + Send + Sync>>;

/// What all proxies have received since it was last taken.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub bytes: usize,
    /// Responses with route tables, each of which was acknowledged.
    pub table_responses: usize,
    pub span: Option<(Instant, Instant)>,
}

pub struct Proxies {
    pub tally: Arc<Mutex<Tally>>,
    reconnects: watch::Sender<()>,
    _runtime: tokio::runtime::Runtime,
}

impl Proxies {
    pub fn connect(port: u16, count: usize, protocol: Protocol) -> Proxies {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let (tally, reconnects) = (Arc::<Mutex<Tally>>::default(), watch::Sender::new(()));
        for number in 0..count {
            let (mut proxy, tally, mut reconnect) =
                (Proxy::new(number, protocol), tally.clone(), reconnects.subscribe());
            runtime.spawn(async move {
                loop {
                    tokio::select! {
                        outcome = proxy.stream(port, &tally) => {
                            eprintln!("proxy {number} lost its stream: {outcome:?}");
                            tokio::time::sleep(Duration::from_secs(1)).await;
                        }
                        Ok(()) = reconnect.changed() => {}
                    }
                }
            });
        }
        Proxies { tally, reconnects, _runtime: runtime }
    }

    /// All at once, each saying what it holds.
    pub fn reconnect(&self) {
        self.reconnects.send_replace(());
    }
}

#[derive(Default)]
struct Held {
    version: String,
    nonce: String,
    versions: HashMap<String, String>,
}

struct Proxy {
    node: Node,
    protocol: Protocol,
    /// By type, for those that it has asked for.
    held: BTreeMap<&'static str, Held>,
    /// The table that each listener or scope names.
    references: HashMap<(&'static str, String), String>,
    tables: BTreeSet<String>,
}

impl Proxy {
    fn new(number: usize, protocol: Protocol) -> Proxy {
        let node = Node { id: format!("load-{number}"), cluster: "Default".into(), ..Default::default() };
        let held = [CLUSTER, LISTENER].map(|kind| (kind, Held::default())).into();
        Proxy { node, protocol, held, references: HashMap::new(), tables: BTreeSet::new() }
    }

    async fn stream(&mut self, port: u16, tally: &Mutex<Tally>) -> Outcome {
        let socket = tokio::net::TcpStream::connect(("127.0.0.1", port)).await?;
        socket.set_nodelay(true)?;
        let (mut sender, connection) =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(socket)).await?;
        tokio::spawn(connection);
        let (outbox, queued) = mpsc::unbounded_channel::<Vec<u8>>();
        let frames = UnboundedReceiverStream::new(queued).map(|message| {
            let mut framed = vec![0];
            framed.put_u32(message.len() as u32);
            Ok::<_, std::convert::Infallible>(http_body::Frame::data(Bytes::from([framed, message].concat())))
        });
        let method = if self.protocol == Protocol::Delta { "Delta" } else { "Stream" };
        let uri = format!(
            "http://127.0.0.1:{port}/envoy.service.discovery.v3.AggregatedDiscoveryService/{method}AggregatedResources"
        );
        let request = http::Request::post(uri).header("content-type", "application/grpc").header("te", "trailers");
        for kind in [CLUSTER, LISTENER, SCOPE, TABLE].into_iter().filter(|kind| self.held.contains_key(kind)) {
            outbox.send(self.first_request(kind))?;
        }
        let mut responses = sender.send_request(request.body(StreamBody::new(frames))?).await?.into_body();
        let mut unread: Vec<u8> = Vec::new();
        while let Some(frame) = responses.frame().await {
            unread.extend_from_slice(&frame?.into_data().unwrap_or_default());
            while let Some(end) = unread
                .first_chunk()
                .map(|&[_, length @ ..]: &[u8; 5]| 5 + u32::from_be_bytes(length) as usize)
                .filter(|&end| end <= unread.len())
            {
                let rest = unread.split_off(end);
                let kind = self.take(&std::mem::replace(&mut unread, rest)[5..], &outbox)?;
                let (mut tally, now) = (tally.lock().unwrap(), Instant::now());
                tally.bytes += end;
                tally.table_responses += usize::from(kind == TABLE);
                tally.span.get_or_insert((now, now)).1 = now;
            }
        }
        Ok(())
    }

    fn names(&self, kind: &str) -> Vec<String> {
        self.tables.iter().take_while(|_| kind == TABLE).cloned().collect()
    }

    fn sotw_request(&self, kind: &str, response_nonce: String, node: Option<Node>) -> Vec<u8> {
        let (version_info, resource_names) = (self.held[kind].version.clone(), self.names(kind));
        DiscoveryRequest {
            type_url: kind.into(),
            version_info,
            resource_names,
            response_nonce,
            node,
            ..Default::default()
        }
        .encode_to_vec()
    }

    fn first_request(&self, kind: &str) -> Vec<u8> {
        let node = Some(self.node.clone());
        if self.protocol == Protocol::Sotw {
            return self.sotw_request(kind, String::new(), node);
        }
        let (resource_names_subscribe, initial_resource_versions) =
            (self.names(kind), self.held[kind].versions.clone());
        DeltaDiscoveryRequest {
            type_url: kind.into(),
            node,
            resource_names_subscribe,
            initial_resource_versions,
            ..Default::default()
        }
        .encode_to_vec()
    }

    /// Acknowledges a response, asks for what it names, and gives its type.
    fn take(
        &mut self,
        bytes: &[u8],
        outbox: &mpsc::UnboundedSender<Vec<u8>>,
    ) -> Result<&'static str, Box<dyn Error + Send + Sync>> {
        let kind_of = |url: &str| {
            [CLUSTER, LISTENER, SCOPE, TABLE]
                .into_iter()
                .find(|kind| *kind == url)
                .ok_or("a type that was not asked for")
        };
        let (kind, resources) = match self.protocol {
            Protocol::Sotw => {
                let response = DiscoveryResponse::decode(bytes)?;
                let kind = kind_of(&response.type_url)?;
                self.held.insert(
                    kind,
                    Held { version: response.version_info, nonce: response.nonce.clone(), ..Held::default() },
                );
                if [LISTENER, SCOPE].contains(&kind) {
                    self.references.retain(|(from, _), _| *from != kind);
                }
                outbox.send(self.sotw_request(kind, response.nonce, None))?;
                (kind, response.resources)
            }
            Protocol::Delta => {
                let response = DeltaDiscoveryResponse::decode(bytes)?;
                let kind = kind_of(&response.type_url)?;
                let versions = &mut self.held.entry(kind).or_default().versions;
                versions.extend(response.resources.iter().map(|each| (each.name.clone(), each.version.clone())));
                for name in response.removed_resources {
                    versions.remove(&name);
                    self.references.remove(&(kind, name));
                }
                outbox.send(
                    DeltaDiscoveryRequest {
                        type_url: kind.into(),
                        response_nonce: response.nonce,
                        ..Default::default()
                    }
                    .encode_to_vec(),
                )?;
                (kind, response.resources.into_iter().filter_map(|each| each.resource).collect())
            }
        };
        if [LISTENER, SCOPE].contains(&kind) {
            resources.iter().try_for_each(|any| self.note_references(kind, &any.value, outbox))?;
            self.ask_for_tables(outbox)?;
        }
        Ok(kind)
    }

    fn note_references(
        &mut self,
        kind: &'static str,
        bytes: &[u8],
        outbox: &mpsc::UnboundedSender<Vec<u8>>,
    ) -> Outcome {
        use hcm::http_connection_manager::RouteSpecifier;
        if kind == SCOPE {
            let scope = ScopedRouteConfiguration::decode(bytes)?;
            self.references.insert((kind, scope.name), scope.route_configuration_name);
            return Ok(());
        }
        let listener = Listener::decode(bytes)?;
        for filter in listener.filter_chains.iter().flat_map(|chain| &chain.filters) {
            let Some(filter::ConfigType::TypedConfig(config)) = &filter.config_type else { continue };
            match hcm::HttpConnectionManager::decode(&*config.value).ok().and_then(|manager| manager.route_specifier) {
                Some(RouteSpecifier::Rds(rds)) => {
                    drop(self.references.insert((kind, listener.name.clone()), rds.route_config_name))
                }
                Some(RouteSpecifier::ScopedRoutes(_)) if !self.held.contains_key(SCOPE) => {
                    self.held.insert(SCOPE, Held::default());
                    outbox.send(self.first_request(SCOPE))?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn ask_for_tables(&mut self, outbox: &mpsc::UnboundedSender<Vec<u8>>) -> Outcome {
        let before = std::mem::replace(&mut self.tables, self.references.values().cloned().collect());
        if before == self.tables {
            return Ok(());
        }
        let nonce = self.held.entry(TABLE).or_default().nonce.clone();
        let [resource_names_subscribe, resource_names_unsubscribe] =
            [&self.tables - &before, &before - &self.tables].map(Vec::from_iter);
        let delta = DeltaDiscoveryRequest {
            type_url: TABLE.into(),
            resource_names_subscribe,
            resource_names_unsubscribe,
            ..Default::default()
        };
        Ok(outbox.send(if self.protocol == Protocol::Delta {
            delta.encode_to_vec()
        } else {
            self.sotw_request(TABLE, nonce, None)
        })?)
    }
}
