# Connects Envoy to hourgate. Start it with: envoy -c THIS_FILE
node:
  id: "envoy"
  cluster: "Default"
admin:
  address: {socket_address: {address: "127.0.0.1", port_value: 9901}}
  ignore_global_conn_limit: true
  # The other paths show secrets or take orders. `hourgate bootstrap --admin-paths all` opens them.
  allow_paths:
    - {exact: /ready}
    - {prefix: "/ready?"}
    - {exact: /stats}
    - {prefix: "/stats?"}
    - {exact: /stats/prometheus}
    - {prefix: "/stats/prometheus?"}
    - {exact: /clusters}
    - {prefix: "/clusters?"}
    - {exact: /healthcheck/fail}
    - {prefix: "/healthcheck/fail?"}
    - {exact: /drain_listeners}
    - {prefix: "/drain_listeners?"}
overload_manager:
  refresh_interval: 0.25s
  resource_monitors:
    - name: envoy.resource_monitors.global_downstream_max_connections
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig
        max_active_downstream_connections: 50000
    - name: envoy.resource_monitors.fixed_heap
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.fixed_heap.v3.FixedHeapConfig
        max_heap_size_bytes: 4294967296
  actions:
    - name: envoy.overload_actions.shrink_heap
      triggers: [{name: envoy.resource_monitors.fixed_heap, threshold: {value: 0.95}}]
    - name: envoy.overload_actions.stop_accepting_requests
      triggers: [{name: envoy.resource_monitors.fixed_heap, threshold: {value: 0.98}}]
# A cluster's counters are made when it is first used.
deferred_stat_options: {enable_deferred_creation_stats: true}
cluster_manager: {enable_deferred_cluster_creation: true}
layered_runtime:
  layers:
    # Otherwise an address that hangs looks idle whenever it needs new connections.
    - name: hourgate
      static_layer: {envoy.reloadable_features.least_request_lb_count_pending_requests: true}
    - {name: admin, admin_layer: {}}
# Tells hourgate which addresses are out, and whether this proxy is well.
stats_flush_interval: 2s
stats_sinks:
  - name: envoy.stat_sinks.open_telemetry
    typed_config:
      "@type": type.googleapis.com/envoy.extensions.stat_sinks.open_telemetry.v3.SinkConfig
      grpc_service: {envoy_grpc: {cluster_name: hourgate}}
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
                        google_re2: {}
                        regex: "cluster\\.[^.]+\\.(endpoint\\..+\\.(healthy|cx_connect_fail)|outlier_detection\\.ejections_active)|cluster\\.[^.]+\\.(lookup-\\w+\\.total_match_count|async-\\w+\\.upstream_rq_\\d+)|(listener|cluster\\.hourgate)\\..*\\.expiration_unix_time_seconds|listener\\..*\\.downstream_global_cx_overflow|listener_manager\\.listener_stopped|overload\\..*\\.stop_accepting_requests\\.active|server\\.(state|uptime)"
dynamic_resources:
  ads_config:
    api_type: DELTA_GRPC
    transport_api_version: V3
    set_node_on_first_message_only: true
    grpc_services:
      - envoy_grpc:
          cluster_name: hourgate
          retry_policy: {retry_back_off: {base_interval: 0.1s, max_interval: 1s}}
  # With no timeout, Envoy's /ready waits for the first configuration.
  cds_config: {ads: {}, resource_api_version: V3, initial_fetch_timeout: 0s}
  lds_config: {ads: {}, resource_api_version: V3, initial_fetch_timeout: 0s}
static_resources:
  clusters:
    - name: hourgate
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      dns_refresh_rate: 1s
      connect_timeout: 2s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
              connection_keepalive: {interval: 2s, timeout: 5s}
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
      load_assignment:
        cluster_name: hourgate
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: "hourgate", port_value: 18000}}}
