//! The settings under `[router]` that are not timeouts or addresses.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::compression::Compression;
use super::cors::Cors;
use super::route_timeouts::{DurationKey, Zero};
use super::section::{Section, within};
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::duration::{Timeout, Unit};
use crate::base::tree::Node;

const RETRIABLE_STATUSES: RangeInclusive<u32> = 401..=598;
pub(super) const CODECS: [(&str, Codec); 3] = [("AUTO", Codec::Auto), ("HTTP1", Codec::Http1), ("HTTP2", Codec::Http2)];
pub(super) const TLS_VERSIONS: [(&str, TlsVersion); 4] = {
    use TlsVersion::*;
    [("TLS1_0", V1_0), ("TLS1_1", V1_1), ("TLS1_2", V1_2), ("TLS1_3", V1_3)]
};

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

#[derive(Clone, Copy, PartialEq, Eq)]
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

pub struct TlsParameters {
    pub minimum: TlsVersion,
    pub maximum: TlsVersion,
    pub ciphers: Vec<String>,
}

pub struct UpstreamTls {
    pub parameters: TlsParameters,
    pub trusted_cert_path: String,
    pub verify_chain: bool,
    pub verify_host_name: bool,
}

pub struct Dns {
    pub refresh_millis: u32,
    pub respect_ttl: bool,
}

pub struct Health {
    pub timeout: Timeout,
    pub interval: Timeout,
    pub unhealthy_threshold: u32,
    pub healthy_threshold: u32,
}

pub struct Http2 {
    pub hpack_table_size: u32,
    pub max_concurrent_streams: u32,
}

pub struct RetryDefaults {
    pub max_count: u32,
    pub base_interval: Timeout,
    pub status_codes: Vec<u32>,
}

fn positive_duration(table: &Section<'_>, name: &'static str, unit: Unit) -> Option<Timeout> {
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
        Router {
            codec: router.one_of("listenerCodecType", &CODECS).unwrap_or(Codec::Auto),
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
                timeout: positive_duration(health, "timeout", Unit::Seconds).unwrap_or(Timeout::seconds(1)),
                interval: positive_duration(health, "interval", Unit::Seconds).unwrap_or(Timeout::seconds(10)),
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
                    .unwrap_or(Timeout::Millis(25)),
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
        let maximum = tls.one_of("maximumProtocolVersion", &TLS_VERSIONS).unwrap_or(TlsVersion::V1_3);
        let minimum = tls.one_of("minimumProtocolVersion", &TLS_VERSIONS).unwrap_or(TlsVersion::V1_2.min(maximum));
        if minimum > maximum
            && let Some(node) = tls.value("minimumProtocolVersion")
        {
            node.reject("a version no later than maximumProtocolVersion", tls.report());
        }
        TlsParameters { minimum, maximum, ciphers: tls.words("ciphers").unwrap_or_default() }
    }
}
