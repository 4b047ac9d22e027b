//! Logs as the real programs write them.

use serde_json::json;

use crate::support::process::Process;
use crate::support::traffic::picked;
use crate::support::*;

fn site() -> Site {
    Site::with_api("", &api("shop", "paths: {'/orders/{id}': {get: {x-timeouts: 2}}}"))
}

/// Sends the same four requests to a port, and checks what `traffic` makes of its log.
fn assert_reads_log(site: &Site, port: u16) {
    wait_until("the proxy to listen", || Connection::open(port).is_ok());
    let statuses = ["orders/1?delay=200", "orders/2?status=500", "orders/3?delay=9000", "nothing"]
        .map(|target| client::get(port, &format!("/shop/{target}")).status);
    assert_eq!(statuses, [200, 500, 504, 200]);
    wait_until("the log", || std::fs::read_to_string(site.path("real.log")).is_ok_and(|log| log.lines().count() == 4));
    let traffic = site.json("traffic --from conf/real.log");
    assert_eq!(
        picked(&traffic, "unmatched unreadable routes/0/requests routes/0/timedOut routes/0/errors routes/0/p99Millis"),
        json!([1, 0, 3, 1, 1, null])
    );
    assert!((199.0..2000.0).contains(&traffic["routes"][0]["maxMillis"].as_f64().unwrap()), "{traffic:#}");
}

#[test]
fn a_real_nginxs_log_is_read() {
    let (site, backend, port) = (site(), Backend::start(), free_port());
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path temporary;"))
        .concat();
    let format = r#"'$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" "$http_user_agent" $request_time'"#;
    let server = format!(
        "listen 127.0.0.1:{port}; access_log real.log timed; location / {{ proxy_pass {}; proxy_read_timeout 2s; }}",
        backend.url()
    );
    site.write("nginx.conf", &format!("daemon off; master_process off; pid nginx.pid; events {{}} http {{ {folders} log_format timed {format}; server {{ {server} }} }}"));
    let mut command = tool("nginx");
    let _nginx = Process::spawn(command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(site.path("")));
    assert_reads_log(&site, port);
}

#[test]
fn a_real_envoys_default_log_is_read() {
    let (site, backend, port) = (site(), Backend::start(), free_port());
    let typed = |name: &str| format!("type.googleapis.com/envoy.extensions.{name}");
    let address = |port: u16| json!({"socket_address": {"address": "127.0.0.1", "port_value": port}});
    let manager = json!({
        "@type": typed("filters.network.http_connection_manager.v3.HttpConnectionManager"),
        "stat_prefix": "plain",
        "access_log": [{"name": "file", "typed_config": {"@type": typed("access_loggers.file.v3.FileAccessLog"), "path": site.path("real.log")}}],
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [{"match": {"prefix": "/"}, "route": {"cluster": "b", "timeout": "2s"}}]}]},
        "http_filters": [{"name": "router", "typed_config": {"@type": typed("filters.http.router.v3.Router")}}],
    });
    let bootstrap = json!({"static_resources": {
        "listeners": [{"address": address(port), "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]}],
        "clusters": [{"name": "b", "load_assignment": {"cluster_name": "b", "endpoints": [{"lb_endpoints": [{"endpoint": {"address": address(backend.port)}}]}]}}],
    }});
    let _envoy = Envoy::run(&bootstrap.to_string(), 0);
    assert_reads_log(&site, port);
}
