//! The configuration that connects an Envoy to hourgate.

use std::net::{IpAddr, SocketAddr};

use serde_json::json;

use super::statistics;

/// What probes, metrics, a look at the backends and `hourgate drain` need of Envoy's admin port.
const ADMIN_PATHS: [&str; 6] =
    ["/ready", "/stats", "/stats/prometheus", "/clusters", "/healthcheck/fail", "/drain_listeners"];

/// A proxy leaves a replica that has not answered a ping, and then tries the others first. A health check would do
/// that too, but after a slow answer it moves the statistics to another connection than the ADS stream's.
const AMONG_REPLICAS: &str = "              connection_keepalive: {interval: 2s, timeout: 5s}
      outlier_detection:
        consecutive_gateway_failure: 1
        enforcing_consecutive_gateway_failure: 100
        enforcing_consecutive_5xx: 0
        enforcing_success_rate: 0
        interval: 1s
        base_ejection_time: 10s
        max_ejection_time: 30s
        max_ejection_percent: 99
      common_lb_config: {healthy_panic_threshold: {value: 1}, update_merge_window: 0s}
";
const WITH_ONE_SERVER: &str = "              connection_keepalive: {interval: 10s, timeout: 20s}\n";

pub struct Bootstrap {
    /// The host and port of each replica of hourgate.
    pub servers: Vec<(String, u16)>,
    pub node_id: String,
    pub environment: String,
    pub admin: SocketAddr,
    pub has_all_admin_paths: bool,
    pub max_connections: u32,
    pub max_heap_bytes: u64,
    pub state_of_the_world: bool,
    pub tls: Option<ClientTls>,
}

/// Paths on the proxy's machine.
pub struct ClientTls {
    pub cert: String,
    pub key: String,
    pub ca: String,
    /// hourgate's certificate must have one of these.
    pub server_names: Vec<String>,
}

impl Bootstrap {
    /// Users' text goes in as JSON strings, which are YAML too.
    pub fn to_yaml(&self) -> String {
        let (id, cluster) = (json!(self.node_id), json!(self.environment));
        let Bootstrap { max_connections, max_heap_bytes, .. } = self;
        let (admin_host, admin_port) = (json!(self.admin.ip()), self.admin.port());
        let admin_paths = if self.has_all_admin_paths { String::new() } else { allow_paths() };
        let api_type = if self.state_of_the_world { "GRPC" } else { "DELTA_GRPC" };
        let has_names = self.servers.iter().any(|(host, _)| host.parse::<IpAddr>().is_err());
        let discovery = if has_names {
            "STRICT_DNS\n      dns_lookup_family: V4_PREFERRED\n      dns_refresh_rate: 1s"
        } else {
            "STATIC"
        };
        let endpoint = |(host, port): &(String, u16)| {
            let socket = format!("{{address: {}, port_value: {port}}}", json!(host));
            format!("              - endpoint: {{address: {{socket_address: {socket}}}}}\n")
        };
        let endpoints: String = self.servers.iter().map(endpoint).collect();
        let patience = if has_names || self.servers.len() > 1 { AMONG_REPLICAS } else { WITH_ONE_SERVER };
        let sent = json!(statistics::SENT.join("|"));
        let tls = self.tls.as_ref().map(ClientTls::to_yaml).unwrap_or_default();
        format!(
            r#"# Connects Envoy to hourgate. Start it with: envoy -c THIS_FILE
node:
  id: {id}
  cluster: {cluster}
admin:
  address: {{socket_address: {{address: {admin_host}, port_value: {admin_port}}}}}
  ignore_global_conn_limit: true
{admin_paths}overload_manager:
  refresh_interval: 0.25s
  resource_monitors:
    - name: envoy.resource_monitors.global_downstream_max_connections
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig
        max_active_downstream_connections: {max_connections}
    - name: envoy.resource_monitors.fixed_heap
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.fixed_heap.v3.FixedHeapConfig
        max_heap_size_bytes: {max_heap_bytes}
  actions:
    - name: envoy.overload_actions.shrink_heap
      triggers: [{{name: envoy.resource_monitors.fixed_heap, threshold: {{value: 0.95}}}}]
    - name: envoy.overload_actions.stop_accepting_requests
      triggers: [{{name: envoy.resource_monitors.fixed_heap, threshold: {{value: 0.98}}}}]
# A cluster's counters are made when it is first used.
deferred_stat_options: {{enable_deferred_creation_stats: true}}
cluster_manager: {{enable_deferred_cluster_creation: true}}
layered_runtime:
  layers:
    # Otherwise an address that hangs looks idle whenever it needs new connections.
    - name: hourgate
      static_layer: {{envoy.reloadable_features.least_request_lb_count_pending_requests: true}}
    - {{name: admin, admin_layer: {{}}}}
# Tells hourgate which addresses are out, and whether this proxy is well.
stats_flush_interval: 2s
stats_sinks:
  - name: envoy.stat_sinks.open_telemetry
    typed_config:
      "@type": type.googleapis.com/envoy.extensions.stat_sinks.open_telemetry.v3.SinkConfig
      grpc_service: {{envoy_grpc: {{cluster_name: hourgate}}}}
      use_tag_extracted_name: false
      custom_metric_conversions:
        matcher_list:
          matchers:
            - on_match:
                action:
                  name: drop
                  typed_config:
                    "@type": type.googleapis.com/envoy.extensions.stat_sinks.open_telemetry.v3.SinkConfig.DropAction
              predicate:
                not_matcher:
                  single_predicate:
                    input:
                      name: name
                      typed_config:
                        "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.stats.v3.StatFullNameMatchInput
                    value_match:
                      safe_regex:
                        google_re2: {{}}
                        regex: {sent}
dynamic_resources:
  ads_config:
    api_type: {api_type}
    transport_api_version: V3
    set_node_on_first_message_only: true
    grpc_services:
      - envoy_grpc:
          cluster_name: hourgate
          retry_policy: {{retry_back_off: {{base_interval: 0.1s, max_interval: 1s}}}}
  # With no timeout, Envoy's /ready waits for the first configuration.
  cds_config: {{ads: {{}}, resource_api_version: V3, initial_fetch_timeout: 0s}}
  lds_config: {{ads: {{}}, resource_api_version: V3, initial_fetch_timeout: 0s}}
static_resources:
  clusters:
    - name: hourgate
      type: {discovery}
      connect_timeout: 2s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
{patience}      load_assignment:
        cluster_name: hourgate
        endpoints:
          - lb_endpoints:
{endpoints}{tls}"#
        )
    }
}

/// Lists each admin path twice, because Envoy matches the path together with its query.
fn allow_paths() -> String {
    let path = |path: &str| format!("    - {{exact: {path}}}\n    - {{prefix: \"{path}?\"}}\n");
    let comment =
        "  # The other paths show secrets or take orders. `hourgate bootstrap --admin-paths all` opens them.\n";
    format!("{comment}  allow_paths:\n{}", ADMIN_PATHS.map(path).concat())
}

impl ClientTls {
    fn to_yaml(&self) -> String {
        let [cert, key, ca] = [&self.cert, &self.key, &self.ca].map(|text| json!(text));
        let is_address = |name: &String| name.parse::<IpAddr>().is_ok();
        let sni = json!(self.server_names.iter().find(|name| !is_address(name)).map_or("", String::as_str));
        let matcher = |name: &String| {
            let san_type = if is_address(name) { "IP_ADDRESS" } else { "DNS" };
            format!("                - {{san_type: {san_type}, matcher: {{exact: {}}}}}\n", json!(name))
        };
        let names: String = self.server_names.iter().map(matcher).collect();
        format!(
            r#"      transport_socket:
        name: envoy.transport_sockets.tls
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
          sni: {sni}
          common_tls_context:
            alpn_protocols: [h2]
            tls_params: {{tls_maximum_protocol_version: TLSv1_3}}
            tls_certificates:
              - certificate_chain: {{filename: {cert}}}
                private_key: {{filename: {key}}}
            validation_context:
              trusted_ca: {{filename: {ca}}}
              match_typed_subject_alt_names:
{names}"#
        )
    }
}
