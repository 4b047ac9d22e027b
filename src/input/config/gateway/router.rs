//! The settings under `[router]` that hold for the whole gateway, other than timeouts and addresses.

use super::compression::Compression;
use super::deadline::DeadlineHeader;
use super::edge::Edge;
use super::shared_prefixes::{PrefixList, SharedPrefixes};
use super::tls::{KeyPair, TlsParameters, UpstreamTls};
use crate::base::diagnostic::{Code, Diagnostic};
use crate::base::redactable::Redactable;
use crate::input::config::route::health::Health;
use crate::input::config::route::retries::RetryDefaults;
use crate::input::reader::types::{Boolean, COUNT, Integer, OneOf, POSITIVE};
use crate::input::reader::{GatewayTable, Harm, Risk, Setting};

const CODECS: OneOf<Codec> = OneOf(&[("AUTO", Codec::Auto), ("HTTP1", Codec::Http1), ("HTTP2", Codec::Http2)]);

#[derive(Clone)]
pub struct Router {
    pub codec: Codec,
    pub buffer_limit: u32,
    pub access_log: bool,
    pub edge: Edge,
    pub shared_prefixes: SharedPrefixes,
    /// In lower case.
    pub deadline_header: Setting<Option<Redactable>>,
    /// Opens the HTTPS listener. The paths are on the proxy's machine.
    pub keystore: Option<KeyPair>,
    pub downstream_tls: TlsParameters,
    pub upstream_tls: UpstreamTls,
    pub retry: RetryDefaults,
    pub dns: Dns,
    pub health: Health,
    pub http2: Http2,
    pub compression: Option<Compression>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Codec {
    Auto,
    Http1,
    Http2,
}

#[derive(Clone)]
pub struct Dns {
    pub refresh_millis: u32,
    pub respect_ttl: bool,
}

#[derive(Clone)]
pub struct Http2 {
    pub hpack_table_size: u32,
    pub max_concurrent_streams: u32,
}

impl Router {
    pub fn read(router: &GatewayTable<'_>, upstream: &GatewayTable<'_>, keystore: Option<KeyPair>) -> Router {
        let buffer = "The buffer of a connection, and the largest body of a retried or async request.";
        let unused = "Choreo Connect's key, which hourgate does not act on: `trustedHops` decides who the client is.";
        if let Some(at) = router.block.key("useRemoteAddress", unused).setting(Boolean).as_ref().and_then(Setting::at) {
            let info = Diagnostic::info(
                Code::SettingDefeated,
                at,
                "this has no effect: `trustedHops` decides who the client is",
            );
            router.report().add(info.help("remove it, and behind a load balancer write `trustedHops = 1`"));
        }
        Router {
            codec: router
                .key("listenerCodecType", "The HTTP versions that clients may use.", Risk::AnyChange(Harm::Removes))
                .or(CODECS, Codec::Auto),
            buffer_limit: router
                .key("perConnectionBufferLimitBytes", buffer, Risk::AnyChange(Harm::Weakens))
                .or(POSITIVE, 1 << 20),
            access_log: router
                .key(
                    "accessLog",
                    "One JSON line for each request on Envoy's stdout.",
                    Risk::Becoming("false", Harm::Weakens),
                )
                .or(Boolean, true),
            edge: Edge::read(router),
            shared_prefixes: router
                .key(
                    "sharedPrefixes",
                    "Path prefixes that many APIs share. Naming one makes its requests and edits quicker.",
                    Risk::Harmless,
                )
                .or(PrefixList, SharedPrefixes::default()),
            deadline_header: router
                .key(
                    "deadlineHeader",
                    "The header in which a caller gives its deadline, in milliseconds.",
                    Risk::AnyChange(Harm::Weakens),
                )
                .setting_or(DeadlineHeader, None),
            keystore: {
                router.list(
                    "keystore",
                    keystore.as_ref().map_or_else(|| "off".into(), KeyPair::to_string),
                    Risk::Becoming("off", Harm::Removes),
                );
                keystore
            },
            downstream_tls: read_downstream_tls(&router.choreo_table("downstream", "Between clients and the gateway.")),
            upstream_tls: UpstreamTls::read(&upstream.choreo_table("tls", "TLS towards backends.")),
            retry: RetryDefaults::read(
                &upstream.choreo_table("retry", "Bounds and defaults for an API's retryConfig."),
            ),
            dns: Dns::read(&upstream.choreo_table("dns", "Resolving backends' names.")),
            health: Health::read(
                &upstream.choreo_table("health", "Checks and ejection, for backends with several addresses."),
            ),
            http2: Http2::read(&upstream.choreo_table("http2", "For HTTP/2 backends.")),
            compression: Compression::read(&router.choreo_table("filters", "What the gateway does to every request.")),
        }
    }
}

fn read_downstream_tls(downstream: &GatewayTable<'_>) -> TlsParameters {
    let tls = downstream.choreo_table("tls", "TLS towards clients.");
    let parameters = TlsParameters::read(&tls, "downstream.tls");
    tls.block.not_supported(&["trustedCertPath", "mTLSAPIsEnabled"]);
    parameters
}

impl Dns {
    fn read(table: &GatewayTable<'_>) -> Dns {
        Dns {
            refresh_millis: table
                .key("dnsRefreshRate", "Milliseconds between lookups.", Risk::Harmless)
                .or(Integer(2..=u32::MAX), 5000),
            respect_ttl: table
                .key("respectDNSTtl", "Follow the record's TTL instead.", Risk::Harmless)
                .or(Boolean, false),
        }
    }
}

impl Http2 {
    fn read(table: &GatewayTable<'_>) -> Http2 {
        const MOST_STREAMS: u32 = i32::MAX as u32;
        let streams = table.key("maxConcurrentStreams", "Requests on one connection.", Risk::AnyChange(Harm::Weakens));
        Http2 {
            hpack_table_size: table
                .key("hpackTableSize", "The size of the header table.", Risk::Harmless)
                .or(COUNT, 4096),
            max_concurrent_streams: streams.or(Integer(1..=MOST_STREAMS), MOST_STREAMS),
        }
    }
}
