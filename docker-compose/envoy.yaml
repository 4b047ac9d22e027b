# Connects Envoy to hourgate. Start it with: envoy -c THIS_FILE
node:
  id: "envoy"
  cluster: "Default"
admin:
  address: {socket_address: {address: 127.0.0.1, port_value: 9901}}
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
              connection_keepalive: {interval: 10s, timeout: 20s}
      load_assignment:
        cluster_name: hourgate
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: "hourgate", port_value: 18000}}}
