//! Real FastAPI, Flask and grpcio services, with default settings or those of `docs/generated-files.md`.

use std::time::Duration;

use crate::manual;
use crate::support::gateway::Plan;
use crate::support::python::{call, start};
use crate::support::*;

const HOST: &str = "host: api.example.com";

fn from_guide(language: &str, number: usize) -> String {
    manual::blocks(&manual::read("docs/generated-files.md"), language)[number].into()
}

#[test]
fn a_fastapi_service_works_with_its_own_file() {
    let ((_service, port), plan) = (start("orders.py"), Plan::new());
    plan.site.write_bytes("apis/orders.json", &client::get(port, "/openapi.json").body);
    assert_has(&plan.site.run("check").exits(1), &[r#"`urls = ["http://HOST:PORT"]` under [apis."orders.json"]"#]);
    plan.site.write("config.toml", "[apis.'orders.json']\nurls = 'http://BACKEND'");
    assert_eq!(plan.site.diagnostics(), [""; 0]);
    plan.site.write("config.toml", &from_guide("toml\n", 0).replace(":8000", &format!(":{port}")));
    assert_eq!(plan.site.diagnostics(), [""; 0]);

    let gateway = plan.start(Protocol::Delta);
    let get = |target: &str| gateway.request("GET", target, &[HOST]);
    assert_eq!(get("/reports/7?seconds=1.5").echo()["report"], 7);
    get("/orders/7?seconds=5").assert_route_timeout(1000);
    let events = get("/events?count=4");
    assert!(events.is_whole && events.text().ends_with("data: 3\n\n"), "{events:?}");
    assert_eq!(get("/files/a/b%20c/d.txt").echo()["key"], "a/b c/d.txt");
    assert_eq!(call(&gateway, "websocket /ws hello"), "HELLO");

    let file = "x".repeat(3 << 20);
    let body = format!("--b\r\ncontent-disposition: form-data; name=file; filename=a\r\n\r\n{file}\r\n--b--\r\n");
    let headers = [HOST, "content-type: multipart/form-data; boundary=b"];
    assert_eq!(
        gateway.connect().request("POST", "/uploads", &headers, body.as_bytes()).unwrap().echo()["bytes"],
        file.len()
    );
    assert_eq!(
        gateway.site.json("explain POST /uploads --host api.example.com")["timeouts"]["total"]["millis"],
        300_000
    );

    assert_eq!(client::get(port, "/internal/env").status, 200);
    for refused in [get("/internal/env"), get("/files/..%2Finternal/env"), get("/docs"), gateway.get("/orders/7")] {
        refused.assert_error(404, "404");
    }
}

#[test]
fn with_only_a_url_fastapi_streams_to_the_end_and_runs_no_undeclared_operation() {
    let ((_service, port), plan) = (start("orders.py"), Plan::new());
    plan.site.write_bytes("apis/orders.json", &client::get(port, "/openapi.json").body);
    let config = format!("[apis.'orders.json']\nurls = 'http://127.0.0.1:{port}'\ntimeouts = '1s'\n");
    plan.site.write("config.toml", &config);
    let gateway = plan.start(Protocol::Delta);
    let events = gateway.get("/events?count=6");
    assert!(events.is_whole && events.text().ends_with("data: 5\n\n"), "{events:?}");
    assert_has(&gateway.site.run("explain GET /events").exits(0), &["streaming", "text/event-stream on the operation"]);
    for target in ["/orders/7%2Fcard", "/orders/7%2fcard", "/orders/7%5Ccard"] {
        let refused = gateway.get(target);
        refused.assert_error(400, "400");
        assert_has(&refused.text(), &["%2F", "encodedSlashes = true"]);
        assert_has(&gateway.site.run(&format!("explain GET {target}")).exits(1), &["encodedSlashes = true"]);
    }
    assert_eq!(gateway.get("/orders/7?note=a%2Fb").echo()["order"], 7);

    let off = "encodedSlashes = true\n[apis.'orders.json'.operations.'/events']\ntimeouts.streaming = false";
    gateway.save("config.toml", &(config + off));
    assert_eq!(gateway.get("/orders/7%2Fcard").echo()["card"], 7);
    assert!(!gateway.get("/events?count=6").is_whole);
}

#[test]
fn flask_does_not_run_a_restricted_get_for_a_head() {
    let ((_service, port), mut plan) = (start("notes.py"), Plan::new());
    let head = |port: u16, target: &str| {
        let reply = Connection::open(port).unwrap().request("HEAD", target, &[], b"").unwrap();
        (reply.status, reply.head.get("x-handler").map(str::to_owned))
    };
    assert_eq!(head(port, "/secret"), (200, Some("secret".into())));
    plan.site.words.insert("BACKEND", format!("127.0.0.1:{port}"));
    let file =
        |keys: &str| api("a", &format!("paths: {{/*: {{get: {{}}, head: {{}}}}, /secret: {{get: {{{keys}}}}}}}"));
    let gateway = plan.with("", &file("x-wso2-disable-security: false")).start(Protocol::Delta);
    assert_eq!(["/a/secret", "/a//secret"].map(|target| head(gateway.port, target)), [(401, None), (401, None)]);
    assert_eq!(head(gateway.port, "/a/other"), (200, Some("note".into())));
    gateway.save("apis/a.yaml", &file("x-hourgate: {expose: false}"));
    assert_eq!(head(gateway.port, "/a/secret"), (404, None));
    gateway.save("apis/a.yaml", &file("x-hourgate: {rateLimit: 2/day}"));
    let statuses =
        [gateway.get("/a/secret").status, head(gateway.port, "/a/secret").0, head(gateway.port, "/a/secret").0];
    assert_eq!(statuses, [200, 200, 429]);
    let lies = ["x-forwarded-for: 6.6.6.6", "x_forwarded_for: 6.6.6.6"];
    assert_eq!(gateway.request("GET", "/a/other", &lies).echo()["client"], "127.0.0.1");
}

/// Sends 240 requests, each as the service would close its connection, which is `millis` after the last answer.
fn assert_no_request_meets_a_closing_connection(script: &str, millis: u64) {
    const APIS: u64 = 80;
    let ((_service, port), mut plan) = (start(script), Plan::new());
    plan.site.words.insert("BACKEND", format!("127.0.0.1:{port}"));
    // Each API has connections of its own.
    for number in 0..APIS {
        let file = api(&format!("a{number}"), "paths: {/orders: {post: {}}, /orders/7: {get: {}}}");
        plan.site.write(&format!("apis/a{number}.yaml"), &file);
    }
    let gateway = plan.start(Protocol::Delta);
    let call = |number: u64| {
        let (mut connection, mut rng) = (gateway.connect(), fastrand::Rng::with_seed(number));
        let (method, path, body) =
            if number.is_multiple_of(2) { ("POST", "", &b"{}"[..]) } else { ("GET", "/7", &b""[..]) };
        let mut send = || connection.request(method, &format!("/a{number}/orders{path}"), &[], body).unwrap().status;
        sleep(number * 15);
        assert_eq!(send(), 200);
        [(); 3].map(|()| {
            std::thread::sleep(Duration::from_micros(millis * 1000 - 3000 + rng.u64(..4000)));
            send()
        })
    };
    let statuses: Vec<u16> = std::thread::scope(|scope| {
        let callers: Vec<_> = (0..APIS).map(|number| scope.spawn(move || call(number))).collect();
        callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect()
    });
    assert_eq!(statuses, [200; 240]);
    // Luck had no part in it: the gateway closed each connection first.
    assert_eq!(gateway.envoy.stat("^cluster.a.*upstream_cx_destroy_remote"), 0);
    assert!(gateway.envoy.stat("^cluster.a.*upstream_cx_idle_timeout") >= 240);
}

#[test]
fn no_request_meets_a_connection_that_uvicorn_closes() {
    assert_no_request_meets_a_closing_connection("orders.py", 5000);
}

#[test]
fn no_request_meets_a_connection_that_gunicorn_closes() {
    assert_no_request_meets_a_closing_connection("notes.py", 2000);
}

#[test]
fn a_grpcio_service_works_with_no_file_of_its_own() {
    let ((_service, port), plan) = (start("stock.py"), Plan::new());
    plan.site.write("apis/stock.yaml", &from_guide("yaml\n", 0));
    plan.site.write("config.toml", &from_guide("toml\n", 1).replace(":50051", &format!(":{port}")));
    assert_eq!(plan.site.diagnostics(), [""; 0]);
    let gateway = plan.start(Protocol::Delta);
    for (request, expected) in [
        ("Get 0", "done"),
        ("Get 5", "UNAVAILABLE"),
        ("Recount 1.5", "done"),
        ("Watch 4", "0 1 2 3"),
        ("Reset 0", "UNIMPLEMENTED"),
    ] {
        assert_eq!(call(&gateway, &format!("grpc /shop.Stock/{request}")), expected, "{request}");
    }
}
