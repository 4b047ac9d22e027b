//! Plays a proxy that reports requests, in Envoy's own messages, and faster than a real one could.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use bytes::Bytes;
use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::data::accesslog::v3 as data;
use envoy_types::pb::envoy::service::accesslog::v3::{StreamAccessLogsMessage, stream_access_logs_message as message};
use envoy_types::pb::google::protobuf;
use http_body::Frame;
use http_body_util::StreamBody;
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;

/// One message, with gRPC's header.
#[derive(Clone)]
pub struct Batch {
    bytes: Bytes,
    entries: usize,
}

pub struct Flood {
    stop: Arc<AtomicBool>,
    sender: JoinHandle<usize>,
}

/// With all the fields that Envoy fills in. `route` is its name there.
pub fn answer(route: &str, took: Duration) -> data::HttpAccessLogEntry {
    answer_from(route, Ipv4Addr::LOCALHOST, took)
}

pub fn answer_from(route: &str, backend: Ipv4Addr, took: Duration) -> data::HttpAccessLogEntry {
    let time =
        |time: Duration| Some(protobuf::Duration { seconds: time.as_secs() as i64, nanos: time.subsec_nanos() as i32 });
    let address = |port| {
        let port_specifier = Some(core::socket_address::PortSpecifier::PortValue(port));
        let socket = core::SocketAddress { address: backend.to_string(), port_specifier, ..Default::default() };
        Some(core::Address { address: Some(core::address::Address::SocketAddress(socket)) })
    };
    let (received, id) = (Duration::from_micros(50), "6f1c0b52-8a3e-4d7b-9c11-2e5f7a904d63");
    let [start, end] = [received, received + took].map(time);
    let common = data::AccessLogCommon {
        downstream_remote_address: address(50_000),
        downstream_direct_remote_address: address(50_000),
        downstream_local_address: address(9090),
        upstream_local_address: address(50_001),
        upstream_remote_address: address(8080),
        start_time: Some(protobuf::Timestamp { seconds: 1_800_000_000, nanos: 123_456_789 }),
        time_to_last_rx_byte: start,
        time_to_first_upstream_tx_byte: start,
        time_to_last_upstream_tx_byte: start,
        time_to_first_upstream_rx_byte: end,
        time_to_last_upstream_rx_byte: end,
        time_to_first_downstream_tx_byte: end,
        time_to_last_downstream_tx_byte: end,
        duration: end,
        upstream_cluster: "service_production".into(),
        route_name: route.into(),
        upstream_request_attempt_count: 1,
        stream_id: id.into(),
        ..Default::default()
    };
    let request = data::HttpRequestProperties {
        request_method: core::RequestMethod::Get.into(),
        scheme: "http".into(),
        authority: "127.0.0.1:8080".into(),
        path: "/things/7?page=2".into(),
        user_agent: "a client/1.0".into(),
        request_id: id.into(),
        ..Default::default()
    };
    let response = data::HttpResponseProperties {
        response_code: Some(protobuf::UInt32Value { value: 200 }),
        response_code_details: "via_upstream".into(),
        ..Default::default()
    };
    data::HttpAccessLogEntry {
        common_properties: Some(common),
        protocol_version: 2,
        request: Some(request),
        response: Some(response),
    }
}

impl Batch {
    pub fn of(entries: &[data::HttpAccessLogEntry]) -> Batch {
        let logs = message::LogEntries::HttpLogs(message::HttpAccessLogEntries { log_entry: entries.into() });
        Batch {
            entries: entries.len(),
            ..Batch::raw(&StreamAccessLogsMessage { identifier: None, log_entries: Some(logs) }.encode_to_vec())
        }
    }

    pub fn raw(message: &[u8]) -> Batch {
        Batch { bytes: [&[0], &(message.len() as u32).to_be_bytes()[..], message].concat().into(), entries: 0 }
    }
}

/// On one stream, until hourgate has read them all. Gives its gRPC status.
pub fn send(
    xds_port: u16,
    log_name: &str,
    batches: impl IntoIterator<Item = Batch, IntoIter: Send + 'static>,
) -> String {
    let node = core::Node { id: "played".into(), cluster: "Default".into(), ..Default::default() };
    let identifier = Some(message::Identifier { node: Some(node), log_name: log_name.into() });
    let first = Batch::raw(&StreamAccessLogsMessage { identifier, log_entries: None }.encode_to_vec());
    let frames = [first].into_iter().chain(batches).map(|batch| Ok::<_, std::io::Error>(Frame::data(batch.bytes)));
    let request = http::Request::post("http://hourgate/envoy.service.accesslog.v3.AccessLogService/StreamAccessLogs");
    let request = request.header("content-type", "application/grpc").body(StreamBody::new(tokio_stream::iter(frames)));
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let socket = TokioIo::new(tokio::net::TcpStream::connect(("127.0.0.1", xds_port)).await.unwrap());
        let (mut sender, connection) =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), socket).await.unwrap();
        tokio::spawn(connection);
        sender.send_request(request.unwrap()).await.unwrap().headers()["grpc-status"].to_str().unwrap().into()
    })
}

impl Flood {
    /// Sends `batches` over and over.
    pub fn start(xds_port: u16, batches: Vec<Batch>) -> Flood {
        let (stop, sent) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
        let (stopped, count) = (stop.clone(), sent.clone());
        let batches = batches.into_iter().cycle().take_while(move |_| !stopped.load(Ordering::Relaxed));
        let batches = batches.inspect(move |batch| _ = count.fetch_add(batch.entries, Ordering::Relaxed));
        let sender = std::thread::spawn(move || {
            assert_eq!(send(xds_port, "hourgate/1", batches), "0");
            sent.load(Ordering::Relaxed)
        });
        Flood { stop, sender }
    }

    /// Gives the number of entries.
    pub fn finish(self) -> usize {
        self.stop.store(true, Ordering::Relaxed);
        self.sender.join().unwrap()
    }
}
