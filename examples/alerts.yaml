# Prometheus rules, for hourgate's /metrics and for /stats/prometheus on Envoy's admin port.
groups:
  - name: hourgate
    rules:
      # Change the job's name if yours differs. The second half is for when no replica is scraped at all.
      - alert: HourgateDown
        expr: up{job="hourgate"} == 0 or (absent(hourgate_routes) unless on () up{job="hourgate"})
        for: 2m
        annotations:
          summary: hourgate does not answer. Proxies go on serving, but edits and traffic reports reach nobody.
      # These three need [traffic]. The first two take hourgate's own judgement, and so agree with its page and commands.
      - alert: RouteTimesOut
        expr: max by (environment, side, method, host, path) (hourgate_route_failing{cause="timeout"})
        for: 3m
        annotations:
          summary: >-
            Requests to {{ $labels.method }} {{ $labels.path }} time out. `hourgate status` says whether one address,
            overload or the limit is the cause.
      - alert: RouteFails
        expr: max by (environment, side, method, host, path) (hourgate_route_failing)
          unless max by (environment, side, method, host, path) (hourgate_route_failing{cause="timeout"})
        for: 3m
        annotations:
          summary: Requests to {{ $labels.method }} {{ $labels.path }} fail. `hourgate status` has the cause.
      - alert: RouteLosesHeadroom
        expr: >
          sum by (environment, side, method, host, path) (rate(hourgate_route_near_limit_total[30m]))
          / sum by (environment, side, method, host, path) (rate(hourgate_route_requests_total[30m])) > 0.01
        for: 15m
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of the requests to {{ $labels.method }} {{ $labels.path }} take over 80%
            of its timeout.
      - alert: AddressSick
        expr: max by (environment, side, api, address) (hourgate_backend_state{state=~"out|failing"})
        for: 5m
        annotations:
          summary: The address {{ $labels.address }} of {{ $labels.api }} is out or failing. `hourgate backends` says why.
      - alert: BackendTrouble
        expr: max by (kind) (hourgate_troubles{kind=~"no-address|overload|all-addresses-sick"}) > 0
        for: 2m
        annotations:
          summary: "A backend has the trouble {{ $labels.kind }}. `hourgate status` names it."
      # For an hour after an Envoy was last scraped, whatever its job is called. A target that is removed raises nothing.
      - alert: ProxyDown
        expr: up == 0 and on (job, instance) last_over_time(envoy_server_live[1h])
        for: 1m
        annotations:
          summary: The proxy {{ $labels.instance }} does not answer. Its callers may be getting no connection.
      - alert: ProxyShedsLoad
        expr: max(hourgate_troubles{kind="proxy-sheds"}) > 0
        for: 1m
        annotations:
          summary: A proxy is at its limit of memory or connections. `hourgate status` says which.
      - alert: ProxyNeedsAttention
        expr: max by (kind) (hourgate_troubles{kind=~"proxy-drained|certificate-expires"}) > 0
        for: 30m
        annotations:
          summary: "A proxy has the trouble {{ $labels.kind }}. `hourgate status` names it."
      - alert: ApiFileRefused
        expr: hourgate_api_files{state!="live"} > 0
        for: 5m
        annotations:
          summary: "{{ $value }} API files are {{ $labels.state }}. The status page shows their errors."
      - alert: ConfigRefused
        expr: hourgate_config_stale == 1
        for: 5m
        annotations:
          summary: config.toml has errors, so its last good version serves.
      - alert: KeyServerFailing
        expr: hourgate_issuers_without_keys + hourgate_issuers_with_stale_keys > 0
        for: 5m
        annotations:
          summary: An issuer's key server is failing, so no new or withdrawn key arrives. `hourgate status` has the cause.
      - alert: StateNotStored
        expr: hourgate_state_unwritable == 1
        for: 5m
        annotations:
          summary: The state folder is locked or cannot be written, so a restart may not serve the last good files.
      - alert: ProxyBehind
        expr: hourgate_proxies_synced < hourgate_proxies_connected
        for: 2m
        annotations:
          summary: A proxy has refused an edit, or not answered it. `hourgate status` says which.
      - alert: NoProxies
        expr: sum(hourgate_proxies_connected) == 0
        for: 2m
        annotations:
          summary: No proxy is connected to any replica, so edits reach nobody.
      - alert: EditsAreSlow
        expr: histogram_quantile(0.9, rate(hourgate_edit_ack_seconds_bucket[30m])) > 5
        annotations:
          summary: Proxies take over 5 s to acknowledge edits.
      # From Envoy's own counters, so it works while hourgate is down. The clusters under hourgate/ belong to no API.
      - alert: ApiTimesOut
        expr: >
          sum by (envoy_cluster_name) (rate(envoy_cluster_upstream_rq_timeout{envoy_cluster_name!~"hourgate/.*"}[5m]))
          / sum by (envoy_cluster_name) (rate(envoy_cluster_upstream_rq_total[5m])) > 0.05
        for: 10m
        annotations:
          summary: "Over 5% of the requests to {{ $labels.envoy_cluster_name }} reach their route timeout."
