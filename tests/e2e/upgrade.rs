//! A released hourgate is replaced by this build, under load. `scripts/upgrade` builds the release, and names it in
//! `HOURGATE_RELEASED`. Without that, this build replaces itself.
//!
//! The files here use only what the first release had.

use std::sync::Arc;

use rustix::process::Signal;

use crate::support::certificates::Authority;
use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::site::HOURGATE;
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
  /files/secret: {get: {x-wso2-disable-security: false}}
  /clamped: {get: {x-timeouts: 90}}
  /events: {get: {x-timeouts: {streaming: true}}}
  /retried:
    get:
      x-wso2-production-endpoints: {urls: [http://BACKEND], advanceEndpointConfig: {retryConfig: {count: 2}}}";
    write("shop", "/shop", shop);
    write("plain", "/plain", "paths: {/secret: {get: {x-wso2-disable-security: false}}}");
    write("stale", "/stale", "x-timeouts: 11\npaths: {/x: {get: {}}}");
    write("split", "/split", "paths: {/x: {$ref: 'parts/x.yaml'}}");
    site.write("apis/parts/x.yaml", "get: {x-timeouts: 12}\n");
    write("steered", "/steered", "paths: {/x: {get: {}}}");
    write("tenant", "/", "x-timeouts: 15\npaths: {'/{tenant}/tenant/x': {get: {}}}");
    // Releases differ in how many files make them split a first segment.
    for number in 0..50 {
        let base = format!("/{}/v1/crowd{number}", if number < 38 { "api" } else { "few" });
        write(&format!("crowd{number}"), &base, "x-timeouts: 14\npaths: {/x: {get: {}}}");
    }
}

fn loads(port: u16, https_port: u16, authority: &Arc<Authority>) -> Vec<Load> {
    let others = ["/shop/events?drip=2&gap=5", "/shop/retried", "/shop/orders\nhost: sandbox.localhost"];
    let kept: Vec<&str> = ROUTES.iter().map(|(path, _)| *path).chain(others).collect();
    let closing = ROUTES.map(|(path, _)| format!("{path}\nconnection: close"));
    let (plain, authority) = (move || Connection::open(port).unwrap(), authority.clone());
    let is_answered = |reply: &Reply| reply.status == 200;
    vec![
        Load::through_drains(plain, &kept, is_answered),
        Load::through_drains(move || authority.connect(https_port), &kept, is_answered),
        Load::through_drains(plain, &closing.each_ref().map(String::as_str), is_answered),
        // One of these is always under way.
        Load::through_drains(plain, &["/shop/orders?delay=400"], is_answered),
        // The first release's listener makes a 404 of the way in which a route with CORS is now closed.
        Load::through_drains(plain, &["/shop/files/secret"], |reply| [401, 404].contains(&reply.status)),
        Load::through_drains(plain, &["/plain/secret"], |reply| reply.status == 401),
    ]
}

#[track_caller]
fn assert_routes(gateway: &Gateway) {
    assert_eq!(ROUTES.map(|(path, _)| (path, gateway.deadline(path))), ROUTES);
    assert_eq!(gateway.get("/shop/files/secret").status, 401);
}

#[test]
fn no_request_fails_the_stored_state_opens_and_the_old_bootstrap_works() {
    let released = std::env::var_os("HOURGATE_RELEASED").unwrap_or(HOURGATE.into());
    Protocol::each(|protocol| {
        let (mut plan, authority) = (Plan::new(), Arc::new(Authority::new("gateway")));
        plan.site.hourgate = released.clone().into();
        let (https_port, https) = plan.https(&authority);
        let config = format!(
            "[router]\n{https}[router.upstream.timeouts]\nrouteTimeout = 20\nmaxRouteTimeout = 30\n\
             [security]\nmode = 'closed'\n[apis.'steered.yaml']\ntimeouts = {{route = '13s'}}\n"
        );
        plan.site.write("config.toml", &config);
        write_apis(&plan.site);
        let mut gateway = plan.start(protocol);
        let (xds_port, admin_port, second_admin_port) =
            (gateway.server.xds_port, gateway.server.admin_port, free_port());
        let old_bootstrap = Envoy::bootstrap(&gateway.site, xds_port, second_admin_port, protocol, "");
        assert_routes(&gateway);
        let loads = loads(gateway.port, https_port, &authority);

        // From here on, only the stored state has these three.
        let broken = ["config.toml", "apis/stale.yaml", "apis/parts/x.yaml"];
        let good = broken.map(|file| std::fs::read_to_string(gateway.site.path(file)).unwrap());
        broken.iter().for_each(|file| gateway.site.write(file, "["));
        gateway.wait_synced();
        // An idle connection stays on the listener that drains.
        let mut idle = ROUTES.map(|_| gateway.connect());
        idle.iter_mut().for_each(|connection| drop(connection.request("GET", ROUTES[0].0, &[], b"").unwrap()));

        gateway.server.process.signal(Signal::TERM);
        assert!(gateway.server.process.exit().success());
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
        gateway.site.write("apis/parts/x.yaml", "get: {x-timeouts: 16}\n");
        // A script that still has the released command can wait for the new server.
        gateway.site.hourgate = released.clone().into();
        gateway.converge();
        assert_eq!(gateway.deadline("/split/x"), 16);
        gateway.save("apis/parts/x.yaml", &good[2]);
        let sent: usize = loads.into_iter().map(Load::assert_no_failure).sum();
        let [listeners, ..] = gateway.envoy.changes();
        assert_eq!(gateway.envoy.stat("update_rejected"), 0);

        gateway.envoy.process.kill();
        gateway.envoy = Envoy::run(&old_bootstrap, second_admin_port);
        gateway.envoy.wait_ready();
        assert_routes(&gateway);
        println!("{protocol:?}: {sent} requests and no failure; {} listeners were replaced", listeners - 2);
    });
}
