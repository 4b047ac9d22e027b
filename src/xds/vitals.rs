//! A proxy's *vitals*: its addresses and its own state, from the statistics that it sends every two seconds.
//!
//! They come by OpenTelemetry's metrics protocol. `envoy::statistics` names them, and the bootstrap drops all others.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use prost::Message;

use crate::envoy::statistics::{ASYNC, LOOKUP};
use crate::input::openapi::Side;
use crate::traffic::Moment;
use crate::traffic::live::{self, AsyncCalls};

/// The value of `server.state` after `/healthcheck/fail`.
const DRAINING: u64 = 1;
/// The first counts of a proxy that has run for longer may have reached hourgate before, over another connection.
const NEW_PROXY_SECONDS: u64 = 10;
/// How long a proxy counts as shedding load after it last did.
const SHEDDING_LASTS: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Vitals {
    /// By the API's [name in the statistics](crate::envoy::statistics::api_name).
    pub apis: HashMap<Box<str>, Addresses>,
    /// The ids of the lookups that have found an address.
    pub resolved: Arc<HashSet<u64>>,
    pub is_drained: bool,
    /// The certificate that expires first, of the HTTPS port and of the connection to hourgate.
    pub certificate: Option<Certificate>,
    at_heap_limit: Option<Instant>,
    at_connection_limit: Option<Instant>,
    refused_connections: u64,
    uptime_seconds: u64,
    /// The ends of async calls since the proxy's start, by side, route and status.
    async_calls: HashMap<(Side, u64, u32), u64>,
}

/// The addresses of one side of an API. A backend that is one IP address is not among them.
#[derive(Default)]
pub struct Addresses {
    pub all: Vec<Endpoint>,
    pub ejected: u64,
    /// The failed connections of each address that has had any.
    connect_failures: HashMap<Box<str>, u64>,
    /// When the latest of those was reported, unless the address has been healthy in a later report.
    pub connect_failed_at: HashMap<Box<str>, Moment>,
}

pub struct Endpoint {
    pub address: Box<str>,
    /// The host and port of its URL.
    pub authority: Box<str>,
    pub is_healthy: bool,
}

#[derive(Clone, Copy)]
pub struct Certificate {
    /// In seconds since 1970.
    pub expiry: u64,
    pub is_of_https_port: bool,
    /// How much later it expires than the certificate that it replaced, if the proxy was seen to renew it.
    pub renewal_seconds: Option<u64>,
}

impl Addresses {
    fn follow(&mut self, before: &Addresses) {
        for Endpoint { address, is_healthy, .. } in &self.all {
            let Some(failures) = self.connect_failures.get(address) else { continue };
            if before.connect_failures.get(address) != Some(failures) {
                self.connect_failed_at.insert(address.clone(), live::now());
            } else if !is_healthy && let Some(at) = before.connect_failed_at.get(address) {
                self.connect_failed_at.insert(address.clone(), *at);
            }
        }
    }
}

impl Vitals {
    /// Reads an `ExportMetricsServiceRequest`. `before` is from the same proxy's previous one.
    pub fn decode(message: Bytes, before: Option<&Vitals>) -> Result<Vitals, prost::DecodeError> {
        let (mut vitals, mut resolved) = (Vitals::default(), HashSet::default());
        let resources = Export::decode(message)?.resource_metrics;
        for metric in resources.iter().flat_map(|resource| &resource.scope_metrics).flat_map(|scope| &scope.metrics) {
            let name = str::from_utf8(&metric.name).unwrap_or_default();
            for point in metric.gauge.data_points.iter().chain(&metric.sum.data_points) {
                match name.strip_prefix("cluster.").and_then(|rest| rest.split_once('.')) {
                    Some((api, name)) if !name.starts_with("ssl.") => {
                        vitals.add_of_api(api, name, point, &mut resolved)
                    }
                    _ => vitals.add_of_proxy(name, point.as_int),
                }
            }
        }
        vitals.resolved = Arc::new(resolved);
        if let Some(before) = before {
            vitals.follow(before);
        } else if vitals.uptime_seconds <= NEW_PROXY_SECONDS {
            vitals.follow(&Vitals::default());
        }
        Ok(vitals)
    }

    fn add_of_api(&mut self, api: &str, name: &str, point: &Point, resolved: &mut HashSet<u64>) {
        let (first, rest) = name.split_once('.').unwrap_or_default();
        let id = |kind: &str| u64::from_str_radix(first.strip_prefix(kind)?, 16).ok();
        if first == "endpoint" && rest.ends_with(".healthy") {
            let [address, authority] = ["envoy.endpoint_address", "envoy.endpoint_hostname"].map(|key| point.tag(key));
            let endpoint = Endpoint { address, authority, is_healthy: point.as_int > 0 };
            self.apis.entry(api.into()).or_default().all.push(endpoint);
        } else if first == "endpoint" && rest.ends_with(".cx_connect_fail") && point.as_int > 0 {
            let failures = &mut self.apis.entry(api.into()).or_default().connect_failures;
            failures.insert(point.tag("envoy.endpoint_address"), point.as_int);
        } else if rest == "ejections_active" {
            self.apis.entry(api.into()).or_default().ejected = point.as_int;
        } else if let Some(lookup) = id(LOOKUP) {
            resolved.insert(lookup);
        } else if let Some(route) = id(ASYNC)
            && let Some(Ok(status)) = rest.strip_prefix("upstream_rq_").map(str::parse)
        {
            let side = if api.ends_with("_sandbox") { Side::Sandbox } else { Side::Production };
            self.async_calls.insert((side, route, status), point.as_int);
        }
    }

    fn add_of_proxy(&mut self, name: &str, value: u64) {
        match name.rsplit('.').next().unwrap_or_default() {
            "uptime" if name == "server.uptime" => self.uptime_seconds = value,
            "state" if name == "server.state" => self.is_drained |= value == DRAINING,
            "listener_stopped" => self.is_drained |= value > 0,
            "downstream_global_cx_overflow" => {
                self.refused_connections = self.refused_connections.saturating_add(value)
            }
            "active" if name.contains("stop_accepting_requests") && value > 0 => {
                self.at_heap_limit = Some(Instant::now())
            }
            "expiration_unix_time_seconds" if self.certificate.is_none_or(|first| value < first.expiry) => {
                let is_of_https_port = name.starts_with("listener.");
                self.certificate = Some(Certificate { expiry: value, is_of_https_port, renewal_seconds: None });
            }
            _ => {}
        }
    }

    /// Adds what only a comparison with the previous vitals shows.
    fn follow(&mut self, before: &Vitals) {
        for (api, addresses) in &mut self.apis {
            addresses.follow(before.apis.get(api).unwrap_or(&Addresses::default()));
        }
        self.at_heap_limit = self.at_heap_limit.or(before.at_heap_limit);
        let has_refused = self.refused_connections > before.refused_connections;
        self.at_connection_limit = if has_refused { Some(Instant::now()) } else { before.at_connection_limit };
        if let (Some(new), Some(old)) = (&mut self.certificate, before.certificate) {
            let is_renewed = new.expiry > old.expiry && new.is_of_https_port == old.is_of_https_port;
            new.renewal_seconds = if is_renewed { Some(new.expiry - old.expiry) } else { old.renewal_seconds };
        }
    }

    pub fn is_at_heap_limit(&self) -> bool {
        self.at_heap_limit.is_some_and(|at| at.elapsed() < SHEDDING_LASTS)
    }

    pub fn is_at_connection_limit(&self) -> bool {
        self.at_connection_limit.is_some_and(|at| at.elapsed() < SHEDDING_LASTS)
    }

    /// The async calls that have ended since `before`.
    pub fn async_calls_since(&self, before: Option<&Vitals>) -> Vec<AsyncCalls> {
        let mut calls = Vec::new();
        if before.is_none() && self.uptime_seconds > NEW_PROXY_SECONDS {
            return calls;
        }
        for (key @ &(side, route, status), &total) in &self.async_calls {
            let earlier = before.and_then(|before| before.async_calls.get(key)).copied().unwrap_or(0);
            // A counter starts again with a new cluster.
            let count = total.checked_sub(earlier).unwrap_or(total);
            calls.extend((count > 0).then_some(AsyncCalls { side, route, status, count }));
        }
        calls
    }
}

// The fields of the protocol that are read, under its own numbers.

#[derive(Message)]
struct Export {
    #[prost(message, repeated, tag = 1)]
    resource_metrics: Vec<ResourceMetrics>,
}

#[derive(Message)]
struct ResourceMetrics {
    #[prost(message, repeated, tag = 2)]
    scope_metrics: Vec<ScopeMetrics>,
}

#[derive(Message)]
struct ScopeMetrics {
    #[prost(message, repeated, tag = 2)]
    metrics: Vec<Metric>,
}

#[derive(Message)]
struct Metric {
    #[prost(bytes = "bytes", tag = 1)]
    name: Bytes,
    #[prost(message, required, tag = 5)]
    gauge: Points,
    #[prost(message, required, tag = 7)]
    sum: Points,
}

#[derive(Message)]
struct Points {
    #[prost(message, repeated, tag = 1)]
    data_points: Vec<Point>,
}

#[derive(Message)]
struct Point {
    #[prost(fixed64, tag = 6)]
    as_int: u64,
    #[prost(message, repeated, tag = 7)]
    attributes: Vec<Attribute>,
}

#[derive(Message)]
struct Attribute {
    #[prost(bytes = "bytes", tag = 1)]
    key: Bytes,
    #[prost(message, required, tag = 2)]
    value: Text,
}

#[derive(Message)]
struct Text {
    #[prost(bytes = "bytes", tag = 1)]
    string_value: Bytes,
}

impl Point {
    fn tag(&self, key: &str) -> Box<str> {
        let found = self.attributes.iter().find(|attribute| attribute.key == key);
        String::from_utf8_lossy(found.map_or(&[], |attribute| &attribute.value.string_value)).into()
    }
}
