//! The listeners. They follow from config.toml alone, because any change to one drains its connections.

use crate::base::Timeout;
use crate::envoy::connections::{secret, tls};
use crate::envoy::draft::filter::{Runs, http_filter, upstream_codec};
use crate::envoy::draft::{Gateway, replies};
use crate::envoy::pb::config::listener::v3::{Filter, FilterChain, Listener, filter};
use crate::envoy::pb::{core, hcm, http_filters::router::v3::Router, matchers::StringMatcher};
use crate::envoy::proto::{
    self, Encoded, any, duration, early_mutation, flag, from_ads, number, overwrite, starts_with,
};
use crate::envoy::routing::{scope, scope_key};
use crate::envoy::{Kind, Resource, ResourceSet, Summary, features, redactor::Redactor};
use crate::input::config::{Address, Codec, SharedPrefixes};
use hcm::http_connection_manager::{CodecType, PathWithEscapedSlashesAction, RouteSpecifier, UpgradeConfig};

/// The listeners' names, which also appear in Envoy's statistics.
const HTTP: &str = "hourgate_http";
const HTTPS: &str = "hourgate_https";

/// `clusters` are the gateway's own clusters that the listeners use.
pub fn build(gateway: Gateway<'_>, clusters: &ResourceSet) -> ResourceSet {
    let (router, environment) = (&gateway.config.router, gateway.environment);
    let mut listeners = ResourceSet::default();
    for (name, at, secret) in [(HTTP, environment.http(), None), (HTTPS, environment.https(), Some(secret::KEYSTORE))] {
        let Some(at) = at else { continue };
        let redactor = &Redactor::new(gateway.redactor.audience);
        let socket = secret.map(|_| tls::downstream(&router.downstream_tls, router.codec, redactor));
        let body = Encoded::new(&listener(name, at, socket, Gateway { redactor, ..gateway }));
        let clusters = clusters.iter().map(|cluster| cluster.name.clone()).collect();
        let summary = Summary { clusters, secret, holds_secret: redactor.has_seen_secret(), ..Default::default() };
        listeners.insert(Resource::new(Kind::Listener, name.into(), body, summary));
    }
    listeners
}

fn listener(name: &str, at: &Address, tls: Option<core::TransportSocket>, gateway: Gateway<'_>) -> Listener {
    let manager = Filter {
        name: "envoy.filters.network.http_connection_manager".into(),
        config_type: Some(filter::ConfigType::TypedConfig(any(&connection_manager(name, gateway)))),
    };
    let mut chain = FilterChain { filters: vec![manager], transport_socket: tls, ..Default::default() };
    let handshake = gateway.config.timeouts.handshake.value;
    if chain.transport_socket.is_some() && handshake.is_on() {
        chain.transport_socket_connect_timeout = duration(handshake);
    }
    let host = gateway.redactor.text(&at.host);
    let mut address = proto::address(host, at.port);
    if let Some(core::Address { address: Some(core::address::Address::SocketAddress(socket)) }) = &mut address {
        socket.ipv4_compat = host == "::";
    }
    Listener {
        name: name.into(),
        address,
        filter_chains: vec![chain],
        per_connection_buffer_limit_bytes: number(gateway.config.router.buffer_limit),
        // With port reuse, a second Envoy would bind the same port without complaint, and take half the traffic.
        enable_reuse_port: flag(false),
        ..Default::default()
    }
}

fn connection_manager(name: &str, gateway: Gateway<'_>) -> hcm::HttpConnectionManager {
    let router = &gateway.config.router;
    let (mut http_filters, mut upstream_http_filters) = (Vec::new(), Vec::new());
    for filter in features::from_client().flat_map(|feature| feature.filters(gateway)) {
        match filter.runs {
            Runs::Always | Runs::WhenEnabled => http_filters.push(filter.message),
            Runs::PerAttempt => upstream_http_filters.push(filter.message),
        }
    }
    upstream_http_filters.push(upstream_codec());
    let forwarding = Router { upstream_http_filters, ..Default::default() };
    http_filters.push(http_filter("envoy.filters.http.router", any(&forwarding)));
    let by_cause = features::from_backend().flat_map(|feature| feature.replies(gateway));
    let codec = match router.codec {
        Codec::Auto => CodecType::Auto,
        Codec::Http1 => CodecType::Http1,
        Codec::Http2 => CodecType::Http2,
    };
    let mut manager = hcm::HttpConnectionManager {
        stat_prefix: name.into(),
        codec_type: codec.into(),
        route_specifier: Some(RouteSpecifier::ScopedRoutes(scoped_routes(&router.shared_prefixes))),
        http_filters,
        early_header_mutation_extensions: vec![early_mutation([
            // The router obeys these, from any caller that it takes for internal.
            proto::remove_matching(starts_with("x-envoy-")),
            overwrite(scope::HEADER, &scope_key::format(&router.shared_prefixes, gateway.redactor)),
        ])],
        http_protocol_options: Some(core::Http1ProtocolOptions {
            // OpenAPI 3.2 has QUERY, and methods of the user's own.
            allow_custom_methods: router.edge.allow_custom_methods.value,
            // Apache HttpClient offers this on every plain request, and Envoy would answer 403.
            ignore_http_11_upgrade: vec![StringMatcher { ignore_case: true, ..starts_with("TLS/") }],
            // A proxy or health check in front may speak HTTP/1.0.
            accept_http_10: true,
            default_host_for_http_10: "localhost".into(),
            ..Default::default()
        }),
        normalize_path: flag(true),
        path_with_escaped_slashes_action: PathWithEscapedSlashesAction::KeepUnchanged.into(),
        upgrade_configs: vec![UpgradeConfig { upgrade_type: "websocket".into(), ..Default::default() }],
        local_reply_config: Some(replies::config(by_cause)),
        ..Default::default()
    };
    features::from_client().for_each(|feature| feature.listener(gateway, &mut manager));
    manager
}

fn scoped_routes(named: &SharedPrefixes) -> hcm::ScopedRoutes {
    // A listener that opened before its routes were in would answer 404.
    let ads = from_ads(Timeout::Off);
    let scopes = hcm::ScopedRds { scoped_rds_config_source: Some(ads.clone()), ..Default::default() };
    hcm::ScopedRoutes {
        name: "hourgate".into(),
        scope_key_builder: Some(scope_key::builder(named)),
        rds_config_source: Some(ads),
        config_specifier: Some(hcm::scoped_routes::ConfigSpecifier::ScopedRds(scopes)),
    }
}
