//! The settings under `[router]` that are not timeouts or addresses.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::cors::Cors;
use super::route_timeouts::{DurationKey, Zero};
use super::section::Section;
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::duration::{Limit, Unit};
use crate::base::tree::Node;

const RETRIABLE_STATUSES: RangeInclusive<u32> = 401..=598;

pub struct Router {
    pub codec: Codec,
    pub use_remote_address: bool,
    pub buffer_limit: u32,
    pub access_log: bool,
    /// Opens the HTTPS listener. The paths are on the proxy's machine.
    pub keystore: Option<KeyPair>,
    pub downstream_tls: TlsParameters,
    pub upstream_tls: UpstreamTls,
    pub dns: Dns,
    pub health: Health,
    pub http2: Http2,
    pub retry: RetryDefaults,
    pub cors: Option<Arc<Cors>>,
    pub compression: Option<Compression>,
}

#[derive(Clone, Copy, Debug)]
pub enum Codec {
    Auto,
    Http1,
    Http2,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyPair {
    pub cert_path: String,
    pub key_path: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TlsVersion {
    V1_0,
    V1_1,
    V1_2,
    V1_3,
}

#[derive(Debug)]
pub struct TlsParameters {
    pub minimum: TlsVersion,
    pub maximum: TlsVersion,
    pub ciphers: Vec<String>,
}

#[derive(Debug)]
pub struct UpstreamTls {
    pub parameters: TlsParameters,
    pub trusted_cert_path: String,
    pub verify_chain: bool,
    pub verify_host_name: bool,
}

#[derive(Debug)]
pub struct Dns {
    pub refresh_millis: u32,
    pub respect_ttl: bool,
}

#[derive(Debug)]
pub struct Health {
    pub timeout: Limit,
    pub interval: Limit,
    pub unhealthy_threshold: u32,
    pub healthy_threshold: u32,
}

#[derive(Debug)]
pub struct Http2 {
    pub hpack_table_size: u32,
    pub max_concurrent_streams: u32,
}

pub struct RetryDefaults {
    pub max_count: u32,
    pub base_interval: Limit,
    pub status_codes: Vec<u32>,
}

#[derive(Debug)]
pub struct Compression {
    pub request: Direction,
    pub response: Direction,
    pub with_etag: bool,
    pub memory_level: u32,
    pub window_bits: u32,
    pub level: u32,
    pub strategy: Strategy,
    pub chunk_size: u32,
}

#[derive(Debug)]
pub struct Direction {
    pub enabled: bool,
    pub minimum_length: u32,
    /// Empty for Envoy's list of text types.
    pub content_types: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
pub enum Strategy {
    Default,
    Filtered,
    HuffmanOnly,
    Rle,
    Fixed,
}

/// Reads a table to its end.
fn within<T>(table: Section<'_>, read: impl FnOnce(&Section<'_>) -> T) -> T {
    let value = read(&table);
    table.finish();
    value
}

fn positive_duration(table: &Section<'_>, name: &'static str, unit: Unit) -> Option<Limit> {
    DurationKey { name, unit, zero: Zero::Invalid }.read(table.value(name)?, table.report())
}

impl Router {
    pub(super) fn read(router: &Section<'_>, upstream: &Section<'_>) -> Router {
        router.not_supported(&[
            "enforcerResponseTimeoutInSeconds",
            "systemHost",
            "payloadPassingToEnforcer",
            "awsLambda",
        ]);
        let codecs = [("AUTO", Codec::Auto), ("HTTP1", Codec::Http1), ("HTTP2", Codec::Http2)];
        Router {
            codec: router.one_of("listenerCodecType", &codecs).unwrap_or(Codec::Auto),
            use_remote_address: router.boolean("useRemoteAddress").unwrap_or(false),
            buffer_limit: router.integer("perConnectionBufferLimitBytes", 1..=u32::MAX).unwrap_or(1 << 20),
            access_log: router.boolean("accessLog").unwrap_or(true),
            keystore: KeyPair::read(&router.table("keystore")),
            downstream_tls: within(router.table("downstream"), |downstream| {
                within(downstream.table("tls"), |tls| {
                    tls.not_supported(&["trustedCertPath", "mTLSAPIsEnabled"]);
                    TlsParameters::read(tls)
                })
            }),
            upstream_tls: within(upstream.table("tls"), |tls| UpstreamTls {
                parameters: TlsParameters::read(tls),
                trusted_cert_path: tls
                    .line("trustedCertPath")
                    .unwrap_or_else(|| "/etc/ssl/certs/ca-certificates.crt".into()),
                verify_chain: !tls.boolean("disableSslVerification").unwrap_or(false),
                verify_host_name: tls.boolean("verifyHostName").unwrap_or(true),
            }),
            dns: within(upstream.table("dns"), |dns| Dns {
                refresh_millis: dns.integer("dnsRefreshRate", 2..=u32::MAX).unwrap_or(5000),
                respect_ttl: dns.boolean("respectDNSTtl").unwrap_or(false),
            }),
            health: within(upstream.table("health"), |health| Health {
                timeout: positive_duration(health, "timeout", Unit::Seconds).unwrap_or(Limit::seconds(1)),
                interval: positive_duration(health, "interval", Unit::Seconds).unwrap_or(Limit::seconds(10)),
                unhealthy_threshold: health.integer("unhealthyThreshold", 1..=u32::MAX).unwrap_or(2),
                healthy_threshold: health.integer("healthyThreshold", 1..=u32::MAX).unwrap_or(2),
            }),
            http2: within(upstream.table("http2"), |http2| Http2 {
                hpack_table_size: http2.integer("hpackTableSize", 0..=u32::MAX).unwrap_or(4096),
                max_concurrent_streams: http2
                    .integer("maxConcurrentStreams", 1..=i32::MAX as u32)
                    .unwrap_or(i32::MAX as u32),
            }),
            retry: within(upstream.table("retry"), |retry| RetryDefaults {
                max_count: retry.integer("maxRetryCount", 0..=u32::MAX).unwrap_or(5),
                base_interval: positive_duration(retry, "baseIntervalInMillis", Unit::Millis)
                    .unwrap_or(Limit::Millis(25)),
                status_codes: Some(retry_statuses(retry.value("statusCodes"), retry.report()))
                    .filter(|codes| !codes.is_empty())
                    .unwrap_or_else(|| vec![504]),
            }),
            cors: Cors::read(&router.table("cors")).map(Arc::new),
            compression: within(router.table("filters"), |filters| {
                within(filters.table("compression"), Compression::read)
            }),
        }
    }

    /// The settings by name, in a form that is only good for telling what changed.
    pub fn summary(&self) -> [(&'static str, String); 12] {
        [
            ("listenerCodecType", format!("{:?}", self.codec)),
            ("useRemoteAddress", self.use_remote_address.to_string()),
            ("perConnectionBufferLimitBytes", self.buffer_limit.to_string()),
            ("accessLog", self.access_log.to_string()),
            ("baseIntervalInMillis", self.retry.base_interval.to_string()),
            ("keystore", format!("{:?}", self.keystore)),
            ("downstream.tls", format!("{:?}", self.downstream_tls)),
            ("upstream.tls", format!("{:?}", self.upstream_tls)),
            ("upstream.dns", format!("{:?}", self.dns)),
            ("upstream.health", format!("{:?}", self.health)),
            ("upstream.http2", format!("{:?}", self.http2)),
            ("filters.compression", format!("{:?}", self.compression)),
        ]
    }
}

/// The statuses in `list` that can be retried; others are dropped with a warning.
pub fn retry_statuses(list: Option<Node<'_>>, report: &Report) -> Vec<u32> {
    let statuses = list.into_iter().flat_map(Node::one_or_many).filter_map(|item| {
        let status = item.integer(0..=u32::MAX, report)?;
        if !RETRIABLE_STATUSES.contains(&status) {
            let diagnostic =
                Diagnostic::warning(Code::RetryStatusDropped, &item.span(), "this status is never retried");
            report.add(diagnostic.help("list statuses from 401 to 598"));
            return None;
        }
        Some(status)
    });
    statuses.collect::<std::collections::BTreeSet<u32>>().into_iter().collect()
}

impl KeyPair {
    pub(super) fn read(table: &Section<'_>) -> Option<KeyPair> {
        let (cert, key) = (table.value("certPath"), table.value("keyPath"));
        table.finish();
        if cert.is_some() != key.is_some() {
            let diagnostic =
                Diagnostic::error(Code::InvalidValue, &table.span()?, "a keystore needs both `certPath` and `keyPath`");
            table.report().add(diagnostic);
        }
        let (cert_path, key_path) = (cert?.line(table.report()), key?.line(table.report()));
        Some(KeyPair { cert_path: cert_path?, key_path: key_path? })
    }
}

impl TlsParameters {
    fn read(tls: &Section<'_>) -> TlsParameters {
        use TlsVersion::*;
        let versions = [("TLS1_0", V1_0), ("TLS1_1", V1_1), ("TLS1_2", V1_2), ("TLS1_3", V1_3)];
        let maximum = tls.one_of("maximumProtocolVersion", &versions).unwrap_or(V1_3);
        let minimum = tls.one_of("minimumProtocolVersion", &versions).unwrap_or(V1_2.min(maximum));
        if minimum > maximum
            && let Some(node) = tls.value("minimumProtocolVersion")
        {
            node.reject("a version no later than maximumProtocolVersion", tls.report());
        }
        TlsParameters { minimum, maximum, ciphers: tls.words("ciphers").unwrap_or_default() }
    }
}

impl Compression {
    fn read(table: &Section<'_>) -> Option<Compression> {
        let direction = |table: &Section<'_>, by_default: bool| Direction {
            enabled: table.boolean("enabled").unwrap_or(by_default),
            minimum_length: table.integer("minimumContentLength", 0..=u32::MAX).unwrap_or(30),
            content_types: table.words("contentType").unwrap_or_default(),
        };
        let strategies = [
            ("defaultStrategy", Strategy::Default),
            ("gzipFiltered", Strategy::Filtered),
            ("gzipHuffmanOnly", Strategy::HuffmanOnly),
            ("gzipRLE", Strategy::Rle),
            ("gzipFixed", Strategy::Fixed),
        ];
        table.one_of("library", &[("gzip", ())]);
        let (response, with_etag) = within(table.table("responseDirection"), |response| {
            (direction(response, true), response.boolean("enableForEtagHeader").unwrap_or(true))
        });
        let compression = within(table.table("libraryProperties"), |gzip| Compression {
            request: within(table.table("requestDirection"), |request| direction(request, false)),
            response,
            with_etag,
            memory_level: gzip.integer("memoryLevel", 1..=9).unwrap_or(3),
            window_bits: gzip.integer("windowBits", 9..=15).unwrap_or(12),
            level: gzip.integer("compressionLevel", 1..=9).unwrap_or(9),
            strategy: gzip.one_of("compressionStrategy", &strategies).unwrap_or(Strategy::Default),
            chunk_size: gzip.integer("chunkSize", 4096..=65536).unwrap_or(4096),
        });
        table.boolean("enabled").unwrap_or(table.span().is_some()).then_some(compression)
    }
}
