//! A pool as a cluster.
//!
//! A cluster is named after its content, so it never changes: a route moves to a new one, and takes its
//! path rewrite along in the same step.

use std::sync::Arc;
use std::time::Duration;

use envoy_types::pb::envoy::config::cluster::v3::{CircuitBreakers, Cluster, circuit_breakers, cluster};
use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::config::endpoint::v3 as endpoint;
use envoy_types::pb::envoy::extensions::clusters::common::dns::v3::DnsLookupFamily;
use envoy_types::pb::envoy::extensions::clusters::dns::v3::{DnsCluster, dns_cluster};
use envoy_types::pb::envoy::extensions::network::dns_resolver::cares::v3::CaresDnsResolverConfig;
use envoy_types::pb::envoy::extensions::upstreams::http::v3::{HttpProtocolOptions, http_protocol_options};
use envoy_types::pb::envoy::r#type::v3::Percent;
use envoy_types::pb::google::protobuf::{Struct, UInt64Value};
use prost::Name as _;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::proto::{Wire, address, any, duration, extension, number, string_value};
use super::resource::{Kind, Resource, Summary, Warmup};
use super::{filters, tls};
use crate::base::duration::Timeout;
use crate::config::router::{Dns, Health, Router};
use crate::model::FileKey;
use crate::model::backend::{Pool, Target};

/// The file's name as a part of a statistic's name, where a dot would end it.
fn slug(file: &str) -> String {
    let name = crate::model::settings_names(file).filter(|name| !name.is_empty()).last().unwrap_or(file);
    let stem = name.rsplit_once('.').filter(|_| name == file).map_or(name, |(stem, _)| stem);
    stem.chars().map(|c| if c.is_ascii_alphanumeric() || c == '_' { c } else { '-' }).take(100).collect()
}

/// What the names of all of a file's clusters start with.
pub fn name_prefix(file: &str) -> String {
    format!("{}~{:08x}~", slug(file), xxh3_64(file.as_bytes()) as u32)
}

pub fn build(file: &FileKey, pool: &Pool, router: &Router, linger: Duration) -> Arc<Resource> {
    let targets = &pool.backend.targets;
    let stat_name = format!("{}_{}", slug(file), pool.side.name());
    let has_names = targets.iter().any(|target| !target.is_address());
    let has_tls = targets.iter().any(|target| target.tls);
    let is_group = targets.len() > 1;
    let secured = |target: &Target| target.tls.then(|| tls::upstream(target, &router.upstream_tls, pool.http2));
    let socket_matches = targets.iter().enumerate().filter(|_| is_group).filter_map(|(index, target)| {
        let transport_socket = Some(secured(target)?);
        Some(cluster::TransportSocketMatch {
            name: index.to_string(),
            r#match: Some(target_label(index)),
            transport_socket,
        })
    });
    let cluster = Cluster {
        alt_stat_name: stat_name.clone(),
        cluster_discovery_type: has_names.then(|| dns_discovery(&router.dns)),
        connect_timeout: duration(pool.connect),
        load_assignment: Some(load_assignment(stat_name, pool)),
        transport_socket: targets.first().filter(|_| !is_group).and_then(secured),
        transport_socket_matches: socket_matches.collect(),
        typed_extension_protocol_options: [(HttpProtocolOptions::full_name(), any(&protocol_options(pool, router)))]
            .into(),
        circuit_breakers: Some(circuit_breakers(pool)),
        health_checks: is_group.then(|| health_check(&router.health)).into_iter().collect(),
        ignore_health_on_host_removal: is_group,
        // Unhealthy backends get requests only when there are no others.
        common_lb_config: is_group.then(|| cluster::CommonLbConfig {
            healthy_panic_threshold: Some(Percent { value: 1.0 }),
            ..Default::default()
        }),
        ..Default::default()
    };
    let body = Wire::of(&cluster);
    let owner = pool.breakers.as_ref().map_or("", |(owner, _)| owner);
    let name = format!("{}{:016x}", name_prefix(file), xxh3_64_with_seed(&body.0, xxh3_64(owner.as_bytes())));
    let first_check = router.health.timeout.duration().filter(|_| is_group).unwrap_or_default();
    let warmup = match (has_names || is_group, has_tls) {
        (true, _) => Warmup::Slow(first_check),
        (false, true) => Warmup::Brief,
        (false, false) => Warmup::None,
    };
    let summary = Summary { files: [file.clone()].into(), warmup, linger, ..Default::default() };
    Resource::new(Kind::Cluster, name.as_str().into(), body.field(1, name.as_bytes()), summary)
}

/// Ties a target to its own SNI and certificate check.
fn target_label(index: usize) -> Struct {
    Struct { fields: [("target".to_owned(), string_value(&index.to_string()))].into() }
}

fn load_assignment(cluster_name: String, pool: &Pool) -> endpoint::ClusterLoadAssignment {
    let targets = &pool.backend.targets;
    let members = targets.iter().enumerate().map(|(index, target)| endpoint::LbEndpoint {
        // The route's `auto_host_rewrite` sends `hostname` as the Host header.
        host_identifier: Some(endpoint::lb_endpoint::HostIdentifier::Endpoint(endpoint::Endpoint {
            address: address(&target.host, target.port),
            hostname: target.authority.clone(),
            ..Default::default()
        })),
        metadata: (target.tls && targets.len() > 1).then(|| core::Metadata {
            filter_metadata: [("envoy.transport_socket_match".to_owned(), target_label(index))].into(),
            ..Default::default()
        }),
        ..Default::default()
    });
    // Envoy takes at most 129 priorities.
    const LOWEST_PRIORITY: u32 = 128;
    let mut endpoints: Vec<endpoint::LocalityLbEndpoints> = Vec::new();
    for (member, position) in members.zip(0..) {
        let priority = if pool.failover { LOWEST_PRIORITY.min(position) } else { 0 };
        match endpoints.get_mut(priority as usize) {
            Some(group) => group.lb_endpoints.push(member),
            None => endpoints.push(endpoint::LocalityLbEndpoints {
                lb_endpoints: vec![member],
                priority,
                ..Default::default()
            }),
        }
    }
    endpoint::ClusterLoadAssignment { cluster_name, endpoints, ..Default::default() }
}

fn dns_discovery(dns: &Dns) -> cluster::ClusterDiscoveryType {
    // With c-ares' defaults, a silent DNS server keeps a cluster warming for about a minute.
    let resolver = CaresDnsResolverConfig {
        query_timeout_seconds: Some(UInt64Value { value: 1 }),
        query_tries: number(2),
        ..Default::default()
    };
    let refresh = Timeout::Millis(dns.refresh_millis.into());
    let settings = DnsCluster {
        dns_refresh_rate: duration(refresh),
        dns_failure_refresh_rate: Some(dns_cluster::RefreshRate {
            base_interval: duration(refresh.min(Timeout::Millis(500))),
            max_interval: duration(refresh),
        }),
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

fn protocol_options(pool: &Pool, router: &Router) -> HttpProtocolOptions {
    use http_protocol_options::explicit_http_config::ProtocolConfig;
    let protocol = if pool.http2 {
        ProtocolConfig::Http2ProtocolOptions(core::Http2ProtocolOptions {
            hpack_table_size: number(router.http2.hpack_table_size),
            max_concurrent_streams: number(router.http2.max_concurrent_streams),
            ..Default::default()
        })
    } else {
        ProtocolConfig::HttpProtocolOptions(Default::default())
    };
    let common = match pool.idle {
        // To Envoy an idle timeout of 0 is never, and one of 1 ms still reuses connections.
        Timeout::Millis(0) => {
            core::HttpProtocolOptions { max_requests_per_connection: number(1), ..Default::default() }
        }
        idle => core::HttpProtocolOptions { idle_timeout: duration(idle), ..Default::default() },
    };
    let explicit = http_protocol_options::ExplicitHttpConfig { protocol_config: Some(protocol) };
    HttpProtocolOptions {
        common_http_protocol_options: Some(common),
        upstream_protocol_options: Some(http_protocol_options::UpstreamProtocolOptions::ExplicitHttpConfig(explicit)),
        http_filters: if pool.asynchronous {
            filters::async_upstream_chain(pool.backend.targets.len() > 1)
        } else {
            Vec::new()
        },
        ..Default::default()
    }
}

fn circuit_breakers(pool: &Pool) -> CircuitBreakers {
    let limits = pool.breakers.as_ref().map(|(_, limits)| *limits).unwrap_or_default();
    let thresholds = circuit_breakers::Thresholds {
        max_connections: limits.max_connections.and_then(number),
        max_requests: limits.max_requests.and_then(number),
        max_pending_requests: limits.max_pending_requests.and_then(number),
        // Envoy's default of 3 would leave most of a burst without its retries.
        max_retries: number(limits.max_retries.unwrap_or(u32::MAX)),
        max_connection_pools: limits.max_connection_pools.and_then(number),
        ..Default::default()
    };
    CircuitBreakers { thresholds: vec![thresholds], ..Default::default() }
}

fn health_check(health: &Health) -> core::HealthCheck {
    core::HealthCheck {
        timeout: duration(health.timeout),
        interval: duration(health.interval),
        no_traffic_interval: duration(health.interval),
        unhealthy_threshold: number(health.unhealthy_threshold),
        healthy_threshold: number(health.healthy_threshold),
        health_checker: Some(core::health_check::HealthChecker::TcpHealthCheck(Default::default())),
        ..Default::default()
    }
}
