//! What every cluster takes from its backend: the endpoints, their DNS, TLS and health checks, and the protocol.

use std::time::Duration;

use prost::Name as _;

use super::tls;
use crate::base::Timeout;
use crate::change::Fingerprint;
use crate::envoy::pb::cluster::{Cluster, cluster};
use crate::envoy::pb::config::endpoint::v3::{self as endpoint, ClusterLoadAssignment};
use crate::envoy::pb::core::{self, health_check::HealthChecker};
use crate::envoy::pb::extensions::clusters::common::dns::v3::DnsLookupFamily;
use crate::envoy::pb::extensions::clusters::dns::v3::{DnsCluster, dns_cluster};
use crate::envoy::pb::extensions::upstreams::http::v3::{HttpProtocolOptions, http_protocol_options};
use crate::envoy::pb::protobuf::{Struct, UInt64Value};
use crate::envoy::pb::{extensions::network::dns_resolver::cares::v3::CaresDnsResolverConfig, types::Percent};
use crate::envoy::proto::{address, any, duration, extension, number, strings};
use crate::envoy::{Lookup, Warmup, redactor::Redactor, statistics::LOOKUP};
use crate::input::config::{Backend, Dns, Health, Protocol, Router};

/// The overprovisioning factor, in percent. It is so high that a URL keeps its share while any of its addresses is
/// healthy. With Envoy's 140, a standby or a canary would get more requests once a third of those were out.
const OVERPROVISIONING: u32 = 100_000;

/// Sets a cluster's endpoints, under `name`. Several URLs get a TCP health check, unless `message` already has a check.
pub fn set_backend(
    message: &mut Cluster,
    name: String,
    backend: &Backend,
    protocol: Protocol,
    router: &Router,
    redactor: &Redactor,
) -> Warmup {
    let is_group = backend.targets.len() > 1;
    for (index, target) in backend.targets.iter().enumerate().filter(|(_, target)| target.tls) {
        let transport_socket = Some(tls::upstream(target, &router.upstream_tls, protocol, redactor));
        if is_group {
            let (name, r#match) = (index.to_string(), Some(target_label(index)));
            message.transport_socket_matches.push(cluster::TransportSocketMatch { name, r#match, transport_socket });
        } else {
            message.transport_socket = transport_socket;
        }
    }
    message.cluster_discovery_type = backend.has_names.then(|| dns_discovery(&router.dns, false));
    let has_http_check = !message.health_checks.is_empty();
    message.load_assignment.insert(load_assignment(backend, has_http_check, redactor)).cluster_name = name;
    if is_group && !has_http_check {
        let (tcp, health) = (HealthChecker::TcpHealthCheck(Default::default()), &router.health);
        message.health_checks.push(health_check(tcp, health.interval, health.timeout, health));
    }
    if !message.health_checks.is_empty() {
        message.ignore_health_on_host_removal = true;
        // Unless a feature has said otherwise, unhealthy backends get requests only when there are no others.
        message.common_lb_config.get_or_insert_default().healthy_panic_threshold.get_or_insert(Percent { value: 1.0 });
    }
    if backend.may_have_several_addresses() {
        // By default, an address that is found sick may get requests for another second.
        message.common_lb_config.get_or_insert_default().update_merge_window = duration(Timeout::Off);
    }
    if backend.is_weighted {
        let by_url = cluster::common_lb_config::LocalityConfigSpecifier::LocalityWeightedLbConfig(Default::default());
        message.common_lb_config.get_or_insert_default().locality_config_specifier = Some(by_url);
    }
    match message.health_checks.first().and_then(|check| check.timeout) {
        Some(timeout) => Warmup::Slow(Duration::new(timeout.seconds as u64, timeout.nanos as u32)),
        None if backend.has_names => Warmup::Slow(Duration::ZERO),
        None if message.transport_socket.is_some() => Warmup::Brief,
        None => Warmup::None,
    }
}

/// Gives each of the backend's host names a [counter](LOOKUP) that no other cluster has. Envoy counts the addresses
/// that it finds for each match of a transport socket, so every name gets such a match.
pub fn count_lookups(message: &mut Cluster, backend: &Backend, digest: u64) -> Box<[Lookup]> {
    let mut lookups = Vec::new();
    for (index, target) in backend.targets.iter().enumerate().filter(|(_, target)| !target.is_address) {
        let id = digest.wrapping_add(index as u64);
        let name = format!("{LOOKUP}{id:x}");
        match message.transport_socket_matches.iter_mut().find(|known| known.name == index.to_string()) {
            Some(for_tls) => for_tls.name = name,
            None => message.transport_socket_matches.push(cluster::TransportSocketMatch {
                name,
                r#match: (backend.targets.len() > 1).then(|| target_label(index)),
                transport_socket: Some(message.transport_socket.take().unwrap_or_else(tls::none)),
            }),
        }
        lookups.push(Lookup { host: target.host.fingerprint(), id });
    }
    lookups.into()
}

/// Ties a target to its own SNI and certificate check.
fn target_label(index: usize) -> Struct {
    strings([("target", &*index.to_string())])
}

fn load_assignment(backend: &Backend, has_http_check: bool, redactor: &Redactor) -> ClusterLoadAssignment {
    let (targets, is_weighted) = (&backend.targets, backend.is_weighted);
    let members = targets.iter().enumerate().map(|(index, target)| endpoint::LbEndpoint {
        // The route's `auto_host_rewrite` sends `hostname` as the Host header.
        host_identifier: Some(endpoint::lb_endpoint::HostIdentifier::Endpoint(endpoint::Endpoint {
            address: address(redactor.text(&target.host), target.port),
            hostname: redactor.text(&target.authority).into(),
            health_check_config: has_http_check.then(|| endpoint::endpoint::HealthCheckConfig {
                hostname: redactor.text(&target.authority).into(),
                ..Default::default()
            }),
            ..Default::default()
        })),
        // The weight of the endpoint's group decides, except while no address is healthy.
        load_balancing_weight: if is_weighted { number(target.weight) } else { None },
        metadata: ((target.tls || !target.is_address) && targets.len() > 1).then(|| core::Metadata {
            filter_metadata: [("envoy.transport_socket_match".to_owned(), target_label(index))].into(),
            ..Default::default()
        }),
        ..Default::default()
    });
    // Envoy takes at most 129 priorities.
    const LOWEST_PRIORITY: u32 = 128;
    let mut endpoints: Vec<endpoint::LocalityLbEndpoints> = Vec::new();
    for (member, position) in members.zip(0..) {
        let priority = if backend.failover { LOWEST_PRIORITY.min(position) } else { 0 };
        match endpoints.get_mut(priority as usize) {
            Some(group) if !is_weighted => group.lb_endpoints.push(member),
            // With weights each URL is a group, so that its share does not depend on how many addresses it has.
            _ => endpoints.push(endpoint::LocalityLbEndpoints {
                locality: is_weighted.then(|| core::Locality { zone: position.to_string(), ..Default::default() }),
                load_balancing_weight: member.load_balancing_weight,
                lb_endpoints: vec![member],
                priority,
                ..Default::default()
            }),
        }
    }
    let mut assignment = ClusterLoadAssignment { endpoints, ..Default::default() };
    if assignment.endpoints.len() > 1 {
        assignment.policy.get_or_insert_default().overprovisioning_factor = number(OVERPROVISIONING);
    }
    assignment
}

/// By default each of a name's addresses is an endpoint, with connections of its own.
pub fn dns_discovery(dns: &Dns, all_addresses_in_single_endpoint: bool) -> cluster::ClusterDiscoveryType {
    // With c-ares' defaults, a silent DNS server keeps a cluster warming for about a minute.
    let query_timeout_seconds = Some(UInt64Value { value: 1 });
    let resolver = CaresDnsResolverConfig { query_timeout_seconds, query_tries: number(2), ..Default::default() };
    let refresh = Timeout::Millis(dns.refresh_millis.into());
    let settings = DnsCluster {
        dns_refresh_rate: duration(refresh),
        dns_failure_refresh_rate: Some(dns_cluster::RefreshRate {
            base_interval: duration(refresh.min(Timeout::Millis(500))),
            max_interval: duration(refresh),
        }),
        all_addresses_in_single_endpoint,
        respect_dns_ttl: dns.respect_ttl,
        dns_lookup_family: DnsLookupFamily::V4Preferred.into(),
        typed_dns_resolver_config: Some(extension("envoy.network.dns_resolver.cares", any(&resolver))),
        ..Default::default()
    };
    cluster::ClusterDiscoveryType::ClusterType(cluster::CustomClusterType {
        name: "envoy.cluster.dns".into(),
        typed_config: Some(any(&settings)),
    })
}

pub fn http_options(protocol: Protocol, router: &Router) -> HttpProtocolOptions {
    use http_protocol_options::{ExplicitHttpConfig, UpstreamProtocolOptions, explicit_http_config::ProtocolConfig};
    let protocol = match protocol {
        Protocol::Http1 => ProtocolConfig::HttpProtocolOptions(Default::default()),
        Protocol::Http2 => ProtocolConfig::Http2ProtocolOptions(core::Http2ProtocolOptions {
            hpack_table_size: number(router.http2.hpack_table_size),
            max_concurrent_streams: number(router.http2.max_concurrent_streams),
            ..Default::default()
        }),
    };
    let explicit = UpstreamProtocolOptions::ExplicitHttpConfig(ExplicitHttpConfig { protocol_config: Some(protocol) });
    HttpProtocolOptions { upstream_protocol_options: Some(explicit), ..Default::default() }
}

pub fn set_http_options(message: &mut Cluster, options: &HttpProtocolOptions) {
    message.typed_extension_protocol_options.insert(HttpProtocolOptions::full_name(), any(options));
}

pub fn health_check(checker: HealthChecker, interval: Timeout, timeout: Timeout, health: &Health) -> core::HealthCheck {
    core::HealthCheck {
        timeout: duration(timeout),
        interval: duration(interval),
        no_traffic_interval: duration(interval),
        unhealthy_threshold: number(health.unhealthy_threshold),
        healthy_threshold: number(health.healthy_threshold),
        health_checker: Some(checker),
        ..Default::default()
    }
}
