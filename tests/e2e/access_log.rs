//! The access log's fields about the client, gRPC and the route timer.

use serde_json::json;

use crate::support::gateway::Plan;
use crate::support::traffic::picked;
use crate::support::*;

#[test]
fn each_request_has_one_line_with_the_clients_host_and_the_environment() {
    let paths = "x-hourgate: {retries: {count: 1, statuses: [503]}}\npaths: {/x: {get: {}}, /events: {get: {x-timeouts: {streaming: true}}}}";
    let plan = Plan::new().with("[environments.'100%']", &api("a", paths));
    let gateway = plan.start_with(Protocol::Delta, "--env 100%");
    let paths = ["/a/x", "/a/events", "/a/unknown", "/unknown"];
    for path in paths {
        gateway.request(
            "GET",
            &format!("{path}?fail=1&status=503"),
            &["host: api.test:8443", "x-envoy-client-host: lie"],
        );
        let fields = picked(&gateway.envoy.logged(path), "client host environment traceId grpcStatus");
        assert_eq!(fields, json!(["127.0.0.1", "api.test:8443", "100%", null, null]), "{path}");
    }
    assert_eq!(gateway.envoy.logged("/a/x")["attempts"], 2);
    assert_eq!(gateway.envoy.process.log().matches("durationMillis").count(), paths.len());
}

#[test]
fn route_millis_leaves_out_a_slow_upload_and_a_stream_that_has_begun() {
    let paths = "paths: {/upload: {post: {}}, /drip: {get: {}}, /slow: {get: {x-timeouts: 300ms}}, /events: {get: {x-timeouts: {streaming: true}}}}";
    let gateway = Gateway::start("", &api("a", paths));
    let mut upload = gateway.connect();
    upload.send("POST /a/upload?delay=200 HTTP/1.1\r\nhost: localhost\r\ncontent-length: 1\r\n\r\n");
    for target in ["/a/drip?drip=2&gap=400", "/a/slow?delay=9000", "/a/events?delay=200&drip=2&gap=1100"] {
        gateway.get(target);
    }
    upload.send("x");
    upload.reply();
    for (path, millis, left_out) in [("upload", 200, 3000), ("drip", 800, 0), ("slow", 300, 0), ("events", 200, 1000)] {
        let line = gateway.envoy.logged(&format!("/a/{path}"));
        let [span, whole] = ["routeMillis", "durationMillis"].map(|field| line[field].as_u64().unwrap());
        client::assert_took(std::time::Duration::from_millis(span), millis);
        assert!(whole >= span + left_out, "{line}");
    }
    gateway.site.write_bytes("access.log", gateway.envoy.process.log().as_bytes());
    assert_eq!(gateway.site.json("traffic --from conf/access.log")["wholeDurations"], false);
}

#[test]
fn a_grpc_call_has_its_status() {
    let (_service, port) = python::start("stock.py");
    let config = format!("[apis.'a.yaml']\nurls = 'http://127.0.0.1:{port}'\nhttp2 = true");
    let gateway = Gateway::start(&config, "openapi: 3.0.3\npaths: {/shop.Stock/*: {post: {}}}");
    for (method, status) in [("Get", 0), ("GiveUp", 4)] {
        python::call(&gateway, &format!("grpc /shop.Stock/{method} 0"));
        assert_eq!(
            picked(&gateway.envoy.logged(&format!("/shop.Stock/{method}")), "status grpcStatus"),
            json!([200, status])
        );
    }
}
