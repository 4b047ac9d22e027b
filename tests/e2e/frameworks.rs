//! Real FastAPI and grpcio services, steered by the config.toml of `docs/generated-files.md` alone.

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
    assert_eq!(plan.site.diagnostics(), ["warning streaming-not-set 1"]);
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
