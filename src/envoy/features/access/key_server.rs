//! The cluster from which a proxy fetches an issuer's keys itself.
//!
//! Envoy fetches for each token that the known keys do not verify, unless it has a fresh reply. It remembers no failure
//! and shares no fetch, so strangers could flood a key server that is slow or failing. The cluster prevents that: its
//! script has all waiting fetches share one reply, and after a bad reply it asks nothing for a while.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use crate::base::{Timeout, limits};
use crate::envoy::connections::gateway_cluster::{self, GatewayCluster};
use crate::envoy::connections::{cluster, tls};
use crate::envoy::draft::filter::{http_filter, script, upstream_codec};
use crate::envoy::features::{Gateway, Redactor};
use crate::envoy::pb::cluster::{CircuitBreakers, Cluster, OutlierDetection, circuit_breakers::Thresholds};
use crate::envoy::pb::types::Percent;
use crate::envoy::proto::{Encoded, duration, flag, number};
use crate::envoy::redactor::Audience;
use crate::envoy::{Kind, Resource, Summary};
use crate::input::config::{Backstop, Protocol};

/// How long a key server is left alone after a bad reply.
pub const PAUSE: Timeout = Timeout::seconds(5);
/// The most requests that wait for a reply. Each takes up to four places in the queue: two fetches, with a nap each.
const WAITING_REQUESTS: u32 = 2500;
/// Stands in an empty key set, which Envoy would refuse. It is the point of P-256 whose x is 0, so nobody has chosen it
/// and nobody has its private key.
pub const NOBODYS_KEY: &str = r#"{"kty":"EC","crv":"P-256","x":"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA","y":"ZkhceA4vg9ckM71dhKBrtlQcKvMdrocXKL-FahdPk_Q"}"#;

/// A cluster with no server, for an issuer whose keys nobody knows where to find.
pub fn nowhere(gateway: Gateway<'_>) -> Arc<Resource> {
    let cluster = GatewayCluster { purpose: "no-keys".into(), backend: Arc::default(), protocol: Protocol::Http1 };
    cluster.encode(gateway.config, gateway.redactor.audience)
}

/// The cluster is named after its content, so a new one is ready before the filter uses it.
pub fn encode(Backstop { url, backend, trusted, refresh: _ }: &Backstop, gateway: Gateway<'_>) -> Arc<Resource> {
    // Only a hash is shown, and people must see the name that the proxy has.
    let (real, redactor) = (Redactor::new(Audience::Proxy), Redactor::new(gateway.redactor.audience));
    let hash = xxh3_64(real.text(url).as_bytes()) ^ xxh3_64(trusted.shown().as_bytes());
    let (name, router) = (gateway_cluster::name(&format!("keys-{hash:016x}")), &gateway.config.router);
    let mut message = Cluster { name: name.clone(), ..Default::default() };
    let warmup = cluster::set_backend(&mut message, name.clone(), backend, Protocol::Http1, router, &redactor);
    // The script counts on one connection for each worker, and so on one endpoint.
    message.cluster_discovery_type = backend.has_names.then(|| cluster::dns_discovery(&router.dns, true));
    // Nothing that is set for backends may weaken this.
    let target = backend.targets.iter().find(|target| target.tls);
    message.transport_socket = target.map(|target| tls::verified_by(trusted, target, &redactor));
    let mut http = cluster::http_options(Protocol::Http1, router);
    let check =
        format!("local CLUSTER, MAX_BYTES, NOBODYS_KEY = '{name}', {}, '{NOBODYS_KEY}'\n", limits::KEY_SET_BYTES)
            + include_str!("key_server.lua");
    http.http_filters = vec![http_filter("key_set", script(&check)), upstream_codec()];
    cluster::set_http_options(&mut message, &http);
    limit_fetches(&mut message);
    let summary = Summary { warmup, holds_secret: redactor.has_seen_secret(), ..Default::default() };
    Resource::new(Kind::Cluster, name.into(), Encoded::new(&message), summary)
}

fn limit_fetches(message: &mut Cluster) {
    let (max_connections, max_pending_requests) = (number(1), number(4 * WAITING_REQUESTS));
    let thresholds = vec![Thresholds { max_connections, max_pending_requests, ..Default::default() }];
    message.circuit_breakers = Some(CircuitBreakers { thresholds, ..Default::default() });
    message.outlier_detection = Some(OutlierDetection {
        consecutive_5xx: number(1),
        interval: duration(Timeout::seconds(1)),
        base_ejection_time: duration(PAUSE),
        max_ejection_time: duration(PAUSE),
        max_ejection_percent: number(100),
        always_eject_one_host: flag(true),
        ..Default::default()
    });
    // Otherwise Envoy asks the ejected addresses once it has no others.
    message.common_lb_config.get_or_insert_default().healthy_panic_threshold = Some(Percent { value: 0.0 });
}
