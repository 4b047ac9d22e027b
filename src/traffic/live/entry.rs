//! The fields that hourgate needs of Envoy's access log service, under Envoy's field numbers. The generated messages
//! would copy every header of every request, and refuse a whole batch over one header that is not UTF-8.

use std::time::Duration;

use bytes::Bytes;
use envoy_types::pb::envoy::config::core::v3::{Metadata, RequestMethod};
use envoy_types::pb::envoy::data::accesslog::v3::ResponseFlags;
use envoy_types::pb::google::protobuf;
use prost::Message;

use crate::input::config::gateway::traffic::{
    FIRST_ERROR_STATUS, HIGHEST_SAMPLE, LOG_NAME, SAMPLED_BELOW, UNSAMPLED_GRPC_STATUSES,
};
use crate::traffic::outcome::{ENDED_BY_CALLER, SERVER_ERROR, status_of_grpc};
use crate::traffic::{Address, Failure, Fired, Flag, Outcome};

const DEADLINE: Outcome = Outcome::Failed(Failure::Deadline);

/// `StreamAccessLogsMessage`, with its entries still encoded.
#[derive(Message)]
pub struct Batch {
    /// Only a stream's first message has this.
    #[prost(message, tag = 1)]
    identifier: Option<Identifier>,
    #[prost(message, tag = 2)]
    http_logs: Option<Entries>,
}

#[derive(Message)]
struct Identifier {
    #[prost(message, tag = 1)]
    node: Option<Node>,
    #[prost(string, tag = 2)]
    log_name: String,
}

#[derive(Message)]
pub struct Node {
    #[prost(string, tag = 1)]
    pub id: String,
    #[prost(string, tag = 2)]
    pub cluster: String,
}

#[derive(Message)]
struct Entries {
    #[prost(bytes = "bytes", repeated, tag = 1)]
    log_entry: Vec<Bytes>,
}

/// `HTTPAccessLogEntry`.
#[derive(Message)]
pub struct Entry {
    #[prost(message, required, tag = 1)]
    pub common: Common,
    #[prost(message, required, tag = 3)]
    pub request: Request,
    #[prost(message, required, tag = 4)]
    response: Response,
}

#[derive(Message)]
pub struct Common {
    #[prost(message, tag = 5)]
    pub start_time: Option<Time>,
    #[prost(message, tag = 6)]
    pub time_to_last_rx_byte: Option<Time>,
    #[prost(message, tag = 7)]
    pub time_to_first_upstream_tx_byte: Option<Time>,
    #[prost(message, tag = 9)]
    pub time_to_first_upstream_rx_byte: Option<Time>,
    #[prost(message, tag = 10)]
    time_to_last_upstream_rx_byte: Option<Time>,
    #[prost(message, required, tag = 13)]
    upstream_remote_address: RemoteAddress,
    #[prost(bytes = "bytes", tag = 15)]
    upstream_cluster: Bytes,
    #[prost(message, tag = 16)]
    response_flags: Option<ResponseFlags>,
    #[prost(bytes = "bytes", tag = 17)]
    metadata: Bytes,
    #[prost(bytes = "bytes", tag = 19)]
    pub route_name: Bytes,
    #[prost(message, tag = 23)]
    duration: Option<Time>,
    #[prost(uint32, tag = 24)]
    pub upstream_request_attempt_count: u32,
}

/// A `Timestamp` is encoded in the same way.
pub type Time = protobuf::Duration;

#[derive(Message)]
struct RemoteAddress {
    #[prost(message, required, tag = 1)]
    socket_address: SocketAddress,
}

#[derive(Message)]
struct SocketAddress {
    #[prost(bytes = "bytes", tag = 2)]
    address: Bytes,
    #[prost(uint32, tag = 3)]
    port_value: u32,
}

#[derive(Message)]
pub struct Request {
    #[prost(int32, tag = 1)]
    pub request_method: i32,
    #[prost(bytes = "bytes", tag = 3)]
    pub authority: Bytes,
    #[prost(bytes = "bytes", tag = 5)]
    pub path: Bytes,
    #[prost(bytes = "bytes", tag = 9)]
    pub request_id: Bytes,
}

#[derive(Message)]
struct Response {
    #[prost(message, required, tag = 1)]
    response_code: u32,
    /// Of the headers and the trailers, only `grpc-status` is reported.
    #[prost(message, tag = 4)]
    response_headers: Option<Header>,
    #[prost(message, tag = 5)]
    response_trailers: Option<Header>,
    #[prost(bytes = "bytes", tag = 6)]
    response_code_details: Bytes,
}

/// An entry of a map.
#[derive(Message)]
struct Header {
    #[prost(bytes = "bytes", tag = 2)]
    value: Bytes,
}

pub fn to_duration(time: Time) -> Duration {
    Duration::new(time.seconds.clamp(0, u32::MAX.into()) as u64, time.nanos.clamp(0, 999_999_999) as u32)
}

impl Batch {
    /// The proxy that sent the batch, and the `sample` of its listener.
    pub fn sender(&self) -> Option<(&Node, u32)> {
        let Identifier { node, log_name } = self.identifier.as_ref()?;
        let sample = log_name.strip_prefix(LOG_NAME).and_then(|sample| sample.parse().ok());
        Some((node.as_ref()?, sample.map_or(1, |sample: u32| sample.clamp(1, HIGHEST_SAMPLE))))
    }

    pub fn into_entries(self) -> Vec<Bytes> {
        self.http_logs.unwrap_or_default().log_entry
    }
}

impl Entry {
    /// For a gRPC call, the HTTP status that stands for its own.
    pub fn status(&self) -> u32 {
        self.grpc_status().and_then(status_of_grpc).unwrap_or(self.response.response_code)
    }

    fn grpc_status(&self) -> Option<&str> {
        let header = self.response.response_trailers.as_ref().or(self.response.response_headers.as_ref())?;
        str::from_utf8(&header.value).ok()
    }

    /// Whether the proxy refused the request at its memory limit, which it does before it looks for a route.
    pub fn is_shed_unrouted(&self) -> bool {
        self.common.route_name.is_empty() && self.response.response_code_details == "overload"
    }

    pub fn method(&self) -> &'static str {
        match RequestMethod::try_from(self.request.request_method) {
            Ok(RequestMethod::MethodUnspecified) | Err(_) => "",
            Ok(method) => method.as_str_name(),
        }
    }

    pub fn duration(&self) -> Duration {
        self.common.duration.or(self.common.time_to_last_upstream_rx_byte).map_or(Duration::ZERO, to_duration)
    }

    /// Whether the listener samples requests of this kind. This must agree with the listener's access log filter.
    pub fn is_of_sampled_kind(&self) -> bool {
        let grpc_status = self.grpc_status().and_then(|status| status.parse().ok());
        self.duration() < SAMPLED_BELOW
            && self.response.response_code < FIRST_ERROR_STATUS
            && self.common.response_flags.is_none()
            && grpc_status.is_none_or(|status| !UNSAMPLED_GRPC_STATUSES.contains(&status))
    }

    /// Goes by the cluster's name where there is one, since Envoy has then rewritten the authority to the backend's.
    pub fn is_for_sandbox(&self) -> bool {
        const HOST: &[u8] = crate::input::config::values::hosts::SANDBOX.as_bytes();
        match &*self.common.upstream_cluster {
            [] => self.request.authority.get(..HOST.len()).is_some_and(|start| start.eq_ignore_ascii_case(HOST)),
            cluster => cluster.ends_with(b"_sandbox"),
        }
    }

    pub fn backend(&self) -> Option<Address> {
        let SocketAddress { address, port_value } = &self.common.upstream_remote_address.socket_address;
        let (ip, port) = (str::from_utf8(address).ok()?.parse().ok()?, *port_value as u16);
        match std::net::SocketAddr::new(ip, port) {
            std::net::SocketAddr::V4(address) => Some(Address::V4(address)),
            other => Address::parse(&other.to_string()),
        }
    }

    /// How the request ended, and how long the route timer ran.
    pub fn outcome(&self, is_streaming: bool) -> (Outcome, Duration) {
        let common = &self.common;
        let details = str::from_utf8(&self.response.response_code_details).unwrap_or_default();
        let outcome = match Outcome::from_envoy(self.status(), self.flag(), details) {
            // A caller's deadline runs on the timer of `total`, and the backend or the caller may give up just before it.
            Outcome::TimedOut(Fired::Total) if self.deadline_note("nearlyOver").is_some() => DEADLINE,
            SERVER_ERROR if self.deadline_note("hidden").is_some() => DEADLINE,
            Outcome::Failed(Failure::Abandoned) if self.is_near_deadline() => DEADLINE,
            outcome => outcome,
        };
        // An earlier attempt's response may have begun, and been retried.
        let has_stream = is_streaming && outcome.fired() != Some(Fired::PerTry);
        let (outcome, end) = match common.time_to_first_upstream_rx_byte {
            Some(begun) if has_stream => (outcome.after_stream_began(self.status()), Some(begun)),
            _ if outcome.has_known_time() => (outcome, common.time_to_last_upstream_rx_byte),
            _ => (outcome, None),
        };
        let received = common.time_to_last_rx_byte.map(to_duration);
        if received.is_none()
            && (outcome.has_caller_left() || matches!(outcome, Outcome::TimedOut(Fired::Idle | Fired::Total)))
        {
            return (ENDED_BY_CALLER, Duration::ZERO);
        }
        let end = end.map_or_else(|| self.duration(), to_duration);
        (outcome, end.saturating_sub(received.unwrap_or(end)))
    }

    /// Looks only at the flags that `response_code_details` does not imply.
    fn flag(&self) -> Flag {
        match &self.common.response_flags {
            Some(flags) if flags.upstream_request_timeout => Flag::Timeout,
            Some(flags) if flags.downstream_connection_termination || flags.downstream_remote_reset => Flag::CallerLeft,
            Some(flags) if flags.upstream_overflow => Flag::Overflow,
            _ => Flag::None,
        }
    }

    /// What the deadline's Lua scripts have noted under this key, in the request's dynamic metadata.
    fn deadline_note(&self, key: &str) -> Option<protobuf::value::Kind> {
        let mut metadata = Metadata::decode(self.common.metadata.clone()).ok()?;
        metadata.filter_metadata.remove("deadline")?.fields.remove(key)?.kind
    }

    fn is_near_deadline(&self) -> bool {
        let Some(protobuf::value::Kind::StringValue(from)) = self.deadline_note("nearlyOver") else { return false };
        from.trim_end_matches("ms").parse().is_ok_and(|millis| self.duration() >= Duration::from_millis(millis))
    }
}
