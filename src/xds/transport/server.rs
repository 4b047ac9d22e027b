//! Accepts connections, and routes their streams to ADS, the access log service, statistics, gRPC health and CSDS.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use envoy_types::pb::envoy::service::status::v3::client_status_discovery_service_server::ClientStatusDiscoveryServiceServer;
use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tonic::Status;
use tonic::codegen::Service;
use tonic::service::Routes;
use tonic_health::ServingStatus;

use super::connections::{self, Port, Slot};
use super::csds::ClientStatus;
use super::{Shared, access_logs, ads, statistics, tls};
use crate::xds::Protocol;

const ADS: &str = "envoy.service.discovery.v3.AggregatedDiscoveryService";
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const TLS_HANDSHAKE_RECORD: u8 = 22;
const PING_INTERVAL: Duration = Duration::from_secs(15);
/// Envoy answers pings on the thread that also takes a large update in.
const PING_TIMEOUT: Duration = Duration::from_secs(20);
const STREAMS_PER_CONNECTION: u32 = 100;
const SEND_BUFFER_BYTES: usize = 64 << 10;

pub async fn serve(listener: TcpListener, shared: Shared) -> Infallible {
    let (health, health_service) = tonic_health::server::health_reporter();
    health.set_service_status(ADS, ServingStatus::Serving).await;
    let others = Routes::new(health_service)
        .add_service(ClientStatusDiscoveryServiceServer::new(ClientStatus(shared.fleet.clone())))
        .prepare();
    let serve = |socket, slot| connection(socket, slot, shared.clone(), others.clone());
    connections::accept_each(listener, Port::Xds, serve).await
}

async fn connection(socket: TcpStream, slot: Arc<Slot>, shared: Shared, others: Routes) {
    // With Nagle's algorithm, an edit would wait for the acknowledgement of an earlier packet.
    drop(socket.set_nodelay(true));
    let peer = socket.peer_addr().map(|peer| peer.to_string()).unwrap_or_default();
    // A port check connects and says nothing.
    let mut first_byte = [0];
    if !matches!(tokio::time::timeout(HANDSHAKE_TIMEOUT, socket.peek(&mut first_byte)).await, Ok(Ok(1))) {
        return;
    }
    let Some(acceptor) = shared.tls.acceptor() else {
        return Box::pin(serve_grpc(socket, false, slot, shared, others)).await;
    };
    if first_byte != [TLS_HANDSHAKE_RECORD] {
        let remedy = "give it a certificate with `hourgate bootstrap --tls-cert`";
        return tracing::warn!("refused {peer} on the xDS port: it speaks plaintext; {remedy}");
    }
    match Box::pin(tokio::time::timeout(HANDSHAKE_TIMEOUT, acceptor.accept(socket))).await {
        Ok(Ok(secured)) => Box::pin(serve_grpc(secured, true, slot, shared, others)).await,
        Ok(Err(error)) => tracing::warn!("refused {peer} on the xDS port: {}", tls::explain(&error)),
        Err(_) => tracing::warn!("refused {peer} on the xDS port: its TLS handshake stalled"),
    }
}

async fn serve_grpc(
    socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    is_secured: bool,
    slot: Arc<Slot>,
    shared: Shared,
    others: Routes,
) {
    let vitals = statistics::Latest::new(None);
    let service = service_fn(move |request: http::Request<Incoming>| {
        let (shared, mut others, vitals, busy) = (shared.clone(), others.clone(), vitals.clone(), slot.busy());
        async move {
            if let Err(status) = shared.admit(is_secured) {
                return Ok(status.into_http());
            }
            if request.uri().path() == access_logs::METHOD {
                let Err(ending) = access_logs::receive(&shared, is_secured, request.into_body()).await;
                drop(busy);
                return Ok(ending.into_http());
            }
            if request.uri().path() == statistics::METHOD {
                return Ok(statistics::receive(&vitals, request.into_body()).await.unwrap_or_else(Status::into_http));
            }
            let protocol = match request.uri().path().strip_prefix('/').and_then(|path| path.strip_prefix(ADS)) {
                Some("/DeltaAggregatedResources") => Protocol::Delta,
                Some("/StreamAggregatedResources") => Protocol::Sotw,
                Some(_) => return Ok(Status::unimplemented("").into_http()),
                None => return others.call(request).await,
            };
            Ok(ads::serve(shared, protocol, is_secured, request, vitals.subscribe(), busy))
        }
    });
    let connection = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .max_send_buf_size(SEND_BUFFER_BYTES)
        .serve_connection(TokioIo::new(socket), service);
    if let Err(error) = connection.await {
        tracing::debug!("an xDS connection ended: {error}");
    }
}
