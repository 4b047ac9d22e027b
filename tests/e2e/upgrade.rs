//! A released hourgate is replaced by this build, under load. `scripts/upgrade` builds the release, and names it in
//! `HOURGATE_RELEASED`. Without that, this build replaces itself.

use std::sync::Arc;

use rustix::process::Signal;
use serde_json::json;

use crate::support::certificates::Authority;
use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::site::HOURGATE;
use crate::support::tokens::Issuer;
use crate::support::*;

const OPEN: &str = "x-wso2-disable-security: true\n";

/// Each way to a route, with its timeout in seconds.
const ROUTES: [(&str, u64); 10] = [
    ("/shop/orders", 7),
    ("/shop/orders/1", 9),
    ("/shop/files/a/b", 7),
    ("/shop/clamped", 30),
    ("/stale/x", 11),
    ("/split/x", 12),
    ("/steered/x", 13),
    ("/api/v1/crowd7/x", 14),
    ("/few/v1/crowd39/x", 14),
    ("/acme/tenant/x", 15),
];

fn write_apis(site: &Site) {
    let write = |name: &str, base: &str, rest: &str| {
        let text = api(name, &format!("{OPEN}{rest}")).replace(&format!("Path: /{name}"), &format!("Path: {base}"));
        site.write(&format!("apis/{name}.yaml"), &text);
    };
    let shop = "
x-timeouts: 7
x-wso2-cors: {accessControlAllowOrigins: ['*']}
x-wso2-sandbox-endpoints: {urls: [http://BACKEND]}
paths:
  /orders: {get: {}}
  /orders/{id}: {get: {x-timeouts: 9}}
  /files/*: {get: {}}
  /files/secret: {get: {x-hourgate: {expose: false}}}
  /clamped: {get: {x-timeouts: 90}}
  /events: {get: {x-timeouts: {streaming: true}}}
  /retried:
    get:
      x-wso2-production-endpoints: {urls: [http://BACKEND], advanceEndpointConfig: {retryConfig: {count: 2}}}";
    write("shop", "/shop", shop);
    let guarded = "paths: {'/token/{id}': {get: {security: [{oauth: []}]}}, /key: {get: {security: [{key: []}]}}}
components: {securitySchemes: {oauth: {type: oauth2}, key: {type: apiKey, in: header, name: x-key}}}";
    site.write("apis/guarded.yaml", &api("guarded", guarded));
    write("stale", "/stale", "x-timeouts: 11\npaths: {/x: {get: {}}}");
    write("split", "/split", "paths: {/x: {$ref: 'parts/x.yaml'}}");
    site.write("apis/parts/x.yaml", "get: {x-timeouts: 12}\n");
    write("steered", "/steered", "paths: {/x: {get: {}}}");
    write("tenant", "/", "x-timeouts: 15\npaths: {'/{tenant}/tenant/x': {get: {}}}");
    // So many files make a gateway split their first segment.
    for number in 0..50 {
        let base = format!("/{}/v1/crowd{number}", if number < 38 { "api" } else { "few" });
        write(&format!("crowd{number}"), &base, "x-timeouts: 14\npaths: {/x: {get: {}}}");
    }
}

fn loads(port: u16, https_port: u16, authority: &Arc<Authority>, token: &str) -> Vec<Load> {
    let with_token = format!("/guarded/token/a%2Fb\n{token}");
    let others = ["/shop/events?drip=2&gap=5", "/shop/retried", "/shop/orders\nhost: sandbox.localhost"];
    let guarded = [&with_token, "/guarded/key\nx-key: the-key"];
    let kept: Vec<&str> = ROUTES.iter().map(|(path, _)| *path).chain(others).chain(guarded).collect();
    let closing: Vec<String> = kept.iter().map(|target| format!("{target}\nconnection: close")).collect();
    let (plain, authority) = (move || Connection::open(port).unwrap(), authority.clone());
    let is_answered = |reply: &Reply| reply.status == 200;
    let has_address = |reply: &Reply| reply.status == 200 && reply.sent_header("x-real-ip").is_some();
    vec![
        Load::through_drains(plain, &kept, is_answered),
        Load::through_drains(move || authority.connect(https_port), &kept, is_answered),
        Load::through_drains(plain, &closing.iter().map(String::as_str).collect::<Vec<_>>(), is_answered),
        // One of these is always under way.
        Load::through_drains(plain, &["/shop/orders?delay=400"], is_answered),
        Load::through_drains(plain, &["/shop/orders\nx-real-ip: 192.0.2.1"], has_address),
        Load::through_drains(plain, &["/shop/files/secret"], |reply| reply.status == 404),
    ]
}

#[track_caller]
fn assert_routes(gateway: &Gateway) {
    assert_eq!(ROUTES.map(|(path, _)| (path, gateway.deadline(path))), ROUTES);
}

fn bootstrap_with_only_ads(xds_port: u16, admin_port: u16, protocol: Protocol) -> String {
    let address = |port: u16| json!({"socket_address": {"address": "127.0.0.1", "port_value": port}});
    let (ads, api_type) = (json!({"ads": {}}), if protocol == Protocol::Delta { "DELTA_GRPC" } else { "GRPC" });
    let endpoints = json!([{"lb_endpoints": [{"endpoint": {"address": address(xds_port)}}]}]);
    json!({
        "node": {"id": "envoy", "cluster": "Default"},
        "admin": {"address": address(admin_port)},
        "dynamic_resources": {
            "ads_config": {"api_type": api_type, "grpc_services": [{"envoy_grpc": {"cluster_name": "xds"}}]},
            "cds_config": ads,
            "lds_config": ads,
        },
        "static_resources": {"clusters": [{
            "name": "xds",
            "http2_protocol_options": {},
            "load_assignment": {"cluster_name": "xds", "endpoints": endpoints},
        }]},
    })
    .to_string()
}

/// `security` is the end of config.toml, before and after the changelog's steps.
fn upgrade(security: [&str; 2]) {
    let released = std::env::var_os("HOURGATE_RELEASED");
    Protocol::each(|protocol| {
        let (mut plan, authority) = (Plan::new(), Arc::new(Authority::new("gateway")));
        let ((https_port, https), corp) = (plan.https(&authority), Issuer::new(&plan.site, "corp"));
        let config = |router: &str, security: &str| {
            format!(
                "[router]\n{router}{https}[router.upstream.timeouts]\nrouteTimeout = 20\nmaxRouteTimeout = 30\n\
                 [apis.'steered.yaml']\ntimeouts = {{route = '13s'}}\n{security}"
            )
        };
        let (before, after) =
            (config("", security[0]), config("encodedSlashes = true\npassHeaders = ['x-real-ip']\n", security[1]));
        plan.site.write("config.toml", if released.is_some() { &before } else { &after });
        plan.site.hourgate = released.clone().unwrap_or(HOURGATE.into()).into();
        write_apis(&plan.site);
        let (server, envoy_admin_port) = (Server::start(&plan.site, &[]), free_port());
        let (xds_port, admin_port) = (server.xds_port, server.admin_port);
        let envoy =
            Envoy::run(&Envoy::bootstrap(&plan.site, xds_port, envoy_admin_port, protocol, ""), envoy_admin_port);
        let Plan { site, backend, port } = plan;
        let mut gateway = Gateway { envoy, server, backend, site, port, expects_refusals: false }.once_ready();
        assert_routes(&gateway);
        let loads = loads(port, https_port, &authority, &corp.bearer(json!({})));

        // From here on, only the stored state has these.
        let broken = ["apis/stale.yaml", "apis/parts/x.yaml"];
        let good = broken.map(|file| std::fs::read_to_string(gateway.site.path(file)).unwrap());
        broken.iter().for_each(|file| gateway.site.write(file, "["));
        gateway.wait_synced();
        // An idle connection stays on the listener that drains.
        let mut idle = ROUTES.map(|_| gateway.connect());
        idle.iter_mut().for_each(|connection| drop(connection.request("GET", ROUTES[0].0, &[], b"").unwrap()));

        gateway.server.process.signal(Signal::TERM);
        assert!(gateway.server.process.exit().success());
        let same_clusters = after.replace("routeTimeout = 20", "routeTimeout = 20\npoolIdleTimeoutInSeconds = 30");
        gateway.site.write("config.toml", if protocol == Protocol::Sotw { &same_clusters } else { &after });
        gateway.site.hourgate = HOURGATE.into();
        gateway.server = Server::on_ports(&gateway.site, &[], xds_port, admin_port);
        gateway.server.wait_ready();
        gateway.wait_synced();
        assert_routes(&gateway);
        assert_eq!(["stale.yaml", "split.yaml"].map(|file| gateway.server.state_of(file).unwrap()), ["stale"; 2]);
        assert!(!gateway.server.process.log().contains("state-unusable"));
        for (connection, (path, seconds)) in idle.iter_mut().zip(ROUTES) {
            assert_eq!(connection.request("GET", path, &[], b"").unwrap().deadline(), seconds, "{path}");
        }

        broken.iter().zip(&good).for_each(|(file, text)| gateway.site.write(file, text));
        gateway.save("config.toml", &after);
        let sent: usize = loads.into_iter().map(Load::assert_no_failure).sum();
        assert_eq!(gateway.envoy.stat("update_rejected"), 0);

        gateway.envoy.process.kill();
        let envoy_admin_port = free_port();
        gateway.envoy = Envoy::run(&bootstrap_with_only_ads(xds_port, envoy_admin_port, protocol), envoy_admin_port);
        gateway.envoy.wait_ready();
        assert_routes(&gateway);
        println!("{protocol:?}: {sent} requests and no failure");
    });
}

#[test]
fn no_request_fails_where_the_backends_check_credentials() {
    upgrade(["", "[security]\nmode = 'passthrough'"]);
}

#[test]
fn no_request_fails_where_the_gateway_checks_credentials() {
    let before = "[security]\nmode = 'enforce'\nclients.app.keys = ['the-key']\n\
                  [security.issuers.corp]\nissuer = 'https://corp.test/'\njwks = 'corp.json'\n";
    upgrade([before, &format!("{before}audiences = 'any'")]);
}
