//! Each folder of `examples/` does what its comments say.

use crate::access_provider::log_in;
use crate::support::client::assert_took;
use crate::support::gateway::Plan;
use crate::support::*;

fn start(name: &str, flags: &str) -> Gateway {
    start_in(Plan::new(), name, flags)
}

fn start_in(mut plan: Plan, name: &str, flags: &str) -> Gateway {
    plan.site.copy(&repository("examples").join(name), "");
    plan.site.words.insert("127.0.0.1:8080", plan.backend.address());
    let apis = std::fs::read_dir(plan.site.path("apis")).unwrap().flatten().map(|file| file.path());
    for file in apis.chain([plan.site.path("config.toml")]) {
        std::fs::write(&file, plan.site.fill(&std::fs::read_to_string(&file).unwrap())).unwrap();
    }
    let diagnostics = plan.site.diagnostics();
    assert!(diagnostics.iter().all(|each| each.contains("timeout-clamped")), "{diagnostics:?}");
    plan.start_with(Protocol::Delta, flags)
}

#[test]
fn access() {
    let (mut plan, port) = (Plan::new(), free_port());
    let _provider = python::start_provider(port);
    plan.site.words.insert("localhost:9400", format!("localhost:{port}"));
    plan.site.env.insert("PARTNER_KEY".into(), "secret".into());
    let (gateway, user) = (start_in(plan, "access", ""), tokens::bearer(&log_in(port, "ada", "orders")));
    let statuses = |header: &str| {
        ["status", "mine", "export"].map(|path| gateway.request("GET", &format!("/orders/{path}"), &[header]).status)
    };
    assert_eq!(
        [statuses("a: b"), statuses(&user), statuses("x-api-key: secret")],
        [[200, 401, 401], [200, 200, 403], [200, 401, 200]]
    );
    assert_eq!(gateway.request("GET", "/orders/mine", &[&user]).sent_header("x-user").as_deref(), Some("ada"));
    assert_eq!([(); 3].map(|()| statuses("x-api-key: secret")[2]), [200, 200, 429]);
}

#[test]
fn choreo_connect() {
    let gateway = start("choreo-connect", "");
    for (path, millis) in [("prices", 1000), ("orders", 2000), ("reports", 3000)] {
        gateway.get(&format!("/shop/{path}/delay-9")).assert_route_timeout(millis);
    }
}

#[test]
fn krakend() {
    let gateway = start("krakend", "");
    let (mut idle, mut slow_headers) = (gateway.connect(), gateway.connect());
    slow_headers.send("GET /catalog/items/0 HTTP/1.1\r\n");
    slow_headers.reply().assert_timeout(408, "408", "request headers", 1000);
    assert_took(idle.until_closed().1, 3000);
    for (path, millis) in [("search", 800), ("items", 2000)] {
        let reply = gateway.get(&format!("/catalog/{path}/delay-9"));
        assert_eq!((reply.status, &*reply.text()), (500, ""));
        assert_took(reply.took, millis);
    }
}

#[test]
fn akka_http() {
    let gateway = start("akka-http", "");
    for (path, status, body, millis) in
        [("balance", 503, "The request took too long.", 2000), ("audit", 429, "Come back later.", 1000)]
    {
        let mut connection = gateway.connect();
        let reply = connection.request("GET", &format!("/accounts/{path}/delay-9"), &[], b"").unwrap();
        assert_eq!((reply.status, &*reply.text()), (status, body));
        assert_took(reply.took, millis);
        connection.until_closed();
    }
}

#[test]
fn sensedia() {
    let gateway = start("sensedia", "--env Production");
    let deadlines =
        ["PUT", "POST", "DELETE", "GET"].map(|method| gateway.request(method, "/billing/invoices/0", &[]).deadline());
    assert_eq!((deadlines, gateway.deadline("/billing/customers/0")), ([10, 40, 60, 20], 30));
    start("sensedia", "--env Testing").get("/billing/invoices/delay-9").assert_route_timeout(1000);
}

#[test]
fn ironfunctions() {
    let gateway = start("ironfunctions", "");
    gateway.request("POST", "/r/app/hot/delay-9", &[]).assert_route_timeout(1000);
    for (path, status, open_millis) in [("/hot/0", 200, 2000), ("/cold/0", 200, 0), ("/async/delay-9", 202, 1800)] {
        assert_eq!(gateway.request("POST", &format!("/r/app{path}"), &[]).status, status);
        assert_took(gateway.backend.wait_for_close(&gateway.backend.wait_for_request(path)), open_millis);
    }
}
