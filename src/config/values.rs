//! The router's settings under the names that users write, to tell what an edit changed.

use std::fmt;

use super::compression::{Compression, Direction, STRATEGIES};
use super::router::{CODECS, KeyPair, Router, TLS_VERSIONS, TlsParameters};

fn name<T: PartialEq>(choices: &[(&'static str, T)], chosen: &T) -> &'static str {
    choices.iter().find(|(_, choice)| choice == chosen).map_or("", |(name, _)| name)
}

fn or_off(value: Option<impl fmt::Display>) -> String {
    value.map_or_else(|| "off".into(), |value| value.to_string())
}

impl Router {
    /// Leaves out what shows in routes.
    pub fn values(&self) -> Vec<(&'static str, String)> {
        let (tls, health) = (&self.upstream_tls, &self.health);
        let values: [(&str, &dyn fmt::Display); 20] = [
            ("listenerCodecType", &name(&CODECS, &self.codec)),
            ("useRemoteAddress", &self.use_remote_address),
            ("perConnectionBufferLimitBytes", &self.buffer_limit),
            ("accessLog", &self.access_log),
            ("keystore", &or_off(self.keystore.as_ref())),
            ("downstream.tls", &self.downstream_tls),
            ("upstream.tls", &tls.parameters),
            ("upstream.tls.trustedCertPath", &tls.trusted_cert_path),
            ("upstream.tls.verifyHostName", &tls.verify_host_name),
            ("upstream.tls.disableSslVerification", &!tls.verify_chain),
            ("upstream.retry.baseIntervalInMillis", &self.retry.base_interval),
            ("upstream.dns.dnsRefreshRate", &self.dns.refresh_millis),
            ("upstream.dns.respectDNSTtl", &self.dns.respect_ttl),
            ("upstream.health.timeout", &health.timeout),
            ("upstream.health.interval", &health.interval),
            ("upstream.health.unhealthyThreshold", &health.unhealthy_threshold),
            ("upstream.health.healthyThreshold", &health.healthy_threshold),
            ("upstream.http2.hpackTableSize", &self.http2.hpack_table_size),
            ("upstream.http2.maxConcurrentStreams", &self.http2.max_concurrent_streams),
            ("filters.compression", &or_off(self.compression.as_ref())),
        ];
        values.map(|(key, value)| (key, value.to_string())).into()
    }
}

impl fmt::Display for KeyPair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} and {}", self.cert_path, self.key_path)
    }
}

impl fmt::Display for TlsParameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} to {}", name(&TLS_VERSIONS, &self.minimum), name(&TLS_VERSIONS, &self.maximum))?;
        self.ciphers.iter().try_for_each(|cipher| write!(f, " {cipher}"))
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.enabled {
            return f.write_str("off");
        }
        write!(f, "from {} bytes", self.minimum_length)?;
        self.content_types.iter().try_for_each(|kind| write!(f, " {kind}"))
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Compression { request, response, with_etag, memory_level, window_bits, level, strategy, chunk_size } = self;
        write!(f, "(requests {request}, responses {response}, enableForEtagHeader {with_etag}, ")?;
        write!(f, "compressionLevel {level}, memoryLevel {memory_level}, windowBits {window_bits}, ")?;
        write!(f, "chunkSize {chunk_size}, {})", name(&STRATEGIES, strategy))
    }
}
