//! The settings under `[router]` that hold for the whole gateway, other than timeouts and addresses.

use super::compression::Compression;
use super::deadline::DEADLINE_HEADER;
use super::edge::Edge;
use super::shared_prefixes::{PREFIX_LIST, SharedPrefixes};
use super::tls::{KeyPair, TlsParameters, UpstreamTls};
use crate::base::{Code, Diagnostic, Redactable};
use crate::input::config::Health;
use crate::input::config::route::retries::RetryDefaults;
use crate::input::reader::{BOOLEAN, COUNT, GatewayTable, Harm, Integer, OneOf, POSITIVE, Risk, Setting, or_off};

const CODECS: OneOf<Codec> = OneOf(&[("AUTO", Codec::Auto), ("HTTP1", Codec::Http1), ("HTTP2", Codec::Http2)]);

#[derive(Clone)]
pub struct Router {
    pub codec: Codec,
    pub buffer_limit: u32,
    pub access_log: bool,
    pub edge: Edge,
    pub shared_prefixes: SharedPrefixes,
    /// The header's name in lower case, or `None` if it is off.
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
        let about = "Choreo Connect's key, which hourgate does not act on: `trustedHops` decides who the client is.";
        if let Some(at) = router.block.key("useRemoteAddress", about).setting(BOOLEAN).as_ref().and_then(Setting::at) {
            let message = "this has no effect: `trustedHops` decides who the client is";
            let help = "remove it, and behind a load balancer write `trustedHops = 1`";
            router.report().add(Diagnostic::info(Code::SettingDefeated, at, message).help(help));
        }
        let about = "The HTTP versions that clients may use.";
        let codec = router.key("listenerCodecType", about, Risk::MAY_REMOVE).or(CODECS, Codec::Auto);
        let about = "The buffer of a connection, and the largest body of a retried or async request.";
        let buffer_limit = router.key("perConnectionBufferLimitBytes", about, Risk::MAY_WEAKEN).or(POSITIVE, 1 << 20);
        let about = "One JSON line for each request on Envoy's stdout.";
        let access_log = router.key("accessLog", about, Risk::Becoming("false", Harm::Weakens)).or(BOOLEAN, true);
        let edge = Edge::read(router);
        let about = "Path prefixes that many APIs share. Naming one makes its requests and edits quicker.";
        let shared_prefixes = router.key("sharedPrefixes", about, Risk::Harmless).or(PREFIX_LIST, Default::default());
        let about = "The header in which a caller gives its deadline, in milliseconds.";
        let deadline_header = router.key("deadlineHeader", about, Risk::MAY_WEAKEN).setting_or(DEADLINE_HEADER, None);
        router.list("keystore", or_off(&keystore), Risk::Becoming("off", Harm::Removes));
        Router {
            codec,
            buffer_limit,
            access_log,
            edge,
            shared_prefixes,
            deadline_header,
            keystore,
            downstream_tls: read_downstream_tls(&router.choreo_table("downstream", "Between clients and the gateway.")),
            upstream_tls: UpstreamTls::read(&upstream.choreo_table("tls", "TLS towards backends.")),
            retry: RetryDefaults::read(upstream),
            dns: Dns::read(upstream),
            health: Health::read(upstream),
            http2: Http2::read(upstream),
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
    fn read(upstream: &GatewayTable<'_>) -> Dns {
        let table = upstream.choreo_table("dns", "Resolving backends' names.");
        let refresh = table.key("dnsRefreshRate", "Milliseconds between lookups.", Risk::Harmless);
        let respect_ttl = table.key("respectDNSTtl", "Follow the record's TTL instead.", Risk::Harmless);
        Dns { refresh_millis: refresh.or(Integer(2..=u32::MAX), 5000), respect_ttl: respect_ttl.or(BOOLEAN, false) }
    }
}

impl Http2 {
    fn read(upstream: &GatewayTable<'_>) -> Http2 {
        const MOST_STREAMS: u32 = i32::MAX as u32;
        let table = upstream.choreo_table("http2", "For HTTP/2 backends.");
        let table_size = table.key("hpackTableSize", "The size of the header table.", Risk::Harmless);
        let streams = table.key("maxConcurrentStreams", "Requests on one connection.", Risk::MAY_WEAKEN);
        Http2 {
            hpack_table_size: table_size.or(COUNT, 4096),
            max_concurrent_streams: streams.or(Integer(1..=MOST_STREAMS), MOST_STREAMS),
        }
    }
}
