//! The status page in a real browser, and the metrics.

use serde_json::json;

use crate::support::browser::Browser;
use crate::support::*;
use crate::watching::timed;

fn open(server: &Server) -> Browser {
    Browser::open(&format!("http://127.0.0.1:{}/", server.admin_port))
}

#[test]
fn the_page_follows_edits_errors_and_an_outage_by_itself() {
    let mut gateway = Gateway::start("", &timed("a", 5));
    let mut page = open(&gateway.server);
    page.wait_for_text("h1", "Everything has applied");
    page.wait_for_text("#proxies", "in sync envoy");
    gateway.site.write("apis/a.yaml", &timed("a", 90));
    page.wait_for_text("#changes", "GET /a/x: route 5s → 60s (clamped)");
    page.wait_for_text("td.clamped", "60s");
    page.wait_for_text("#apis", "timeout-clamped conf/apis/a.yaml:7");

    page.evaluate("document.querySelector('#route-table a').click()");
    page.wait_for_text("#detail", "asked for 90s: route on the operation, at conf/apis/a.yaml:7");
    let edges = |selector: &str| {
        format!("(({{left, right}}) => [left, right])(document.querySelector('{selector}').getBoundingClientRect())")
    };
    let [bar, first, last] =
        [".bar.clamped", ".phases :nth-child(3)", ".phases :nth-child(5)"].map(|each| page.evaluate(&edges(each)));
    for (edge, phase) in [(0, first), (1, last)] {
        assert!(
            (bar[edge].as_f64().unwrap() - phase[edge].as_f64().unwrap()).abs() < 8.0,
            "the route timeout's bar is misplaced"
        );
    }

    gateway.site.write("apis/a.yaml", "openapi: [");
    page.wait_for_text("h1", "An edit was refused");
    page.wait_for_text("#apis", "stale");
    let origin = format!("http://127.0.0.1:{}/", gateway.server.admin_port);
    for event in &page.events {
        assert!(event["method"] != "Log.entryAdded" && event["method"] != "Runtime.exceptionThrown", "{event}");
        assert!(
            event["params"]["request"]["url"]
                .as_str()
                .is_none_or(|url| url.starts_with(&origin) || url.starts_with("data:")),
            "{event}"
        );
    }
    gateway.server.process.kill();
    page.wait_for("!document.getElementById('offline').hidden");
}

#[test]
fn markup_in_a_file_stays_text() {
    const MARKUP: &str = "\"'><img src=x onerror=window.ran=1><b id=injected>";
    let text = api("a", &format!("x-wso2-cors: {{{0}: 1}}\npaths: {{{0}: {{get: {{}}}}}}", json!(MARKUP)));
    let site = Site::new("");
    let server = Server::start(&site, &[]);
    let mut page = open(&server);
    site.write(&format!("apis/{MARKUP}.yaml"), &text.replace("title: a", &format!("title: {}", json!(MARKUP))));
    for part in ["#apis b", "#route-table", "#changes"] {
        page.wait_for_text(part, MARKUP);
    }
    page.evaluate("document.querySelector('#route-table a').click()");
    page.wait_for_text("#detail", MARKUP);
    assert_eq!(page.evaluate("[window.ran, document.querySelector('img, #injected')]"), json!([null, null]));
}

#[test]
fn at_10000_routes_the_page_stays_small_and_search_finds_any() {
    let site = Site::new("");
    let paths: String = (0..10).map(|path| format!("  /p{path}: {{get: {{}}}}\n")).collect();
    (0..1000).for_each(|number| {
        site.write(&format!("apis/{number}.yaml"), &api(&format!("n{number}"), &format!("paths:\n{paths}")))
    });
    let server = Server::start(&site, &[]);
    assert!(client::get(server.admin_port, "/").body.len() < 100_000);
    let mut page = open(&server);
    page.wait_for_text("#route-table .pager", "1 to 25 of 10000");
    page.evaluate("document.querySelector('#route-table .pager a').click()");
    page.wait_for_text("#route-table .pager", "26 to 50 of 10000");
    page.wait_for("document.readyState == 'complete'");
    page.evaluate("document.querySelector('input').focus()");
    page.call("Input.insertText", json!({"text": "get /N987/p6"}));
    page.wait_for("document.querySelectorAll('#route-table a').length == 1");
    page.wait_for_text("#route-table", "GET /n987/p6");
    assert_eq!(page.evaluate("document.activeElement.value"), "get /N987/p6");
}

#[test]
fn metrics_count_what_happened_and_envoys_are_told_apart_by_api() {
    let gateway = Gateway::start("", &timed("a", 90));
    gateway.save("apis/b.yaml", &timed("b", 1));
    gateway.site.write("apis/c.yaml", "openapi: [");
    gateway.wait_synced();
    for (series, value) in [
        ("reloads_total{result=\"applied\"}", 1),
        ("reloads_total{result=\"refused\"}", 1),
        ("api_files{state=\"live\"}", 2),
        ("api_files{state=\"rejected\"}", 1),
        ("routes", 4),
        ("clamped_routes", 1),
        ("proxies_connected", 1),
        ("proxies_synced", 1),
        ("nacks_total", 0),
        ("edit_ack_seconds_count", 1),
        ("converged", 0),
    ] {
        assert_eq!(gateway.server.metric(&format!("hourgate_{series}")), f64::from(value), "{series}");
    }
    gateway.get("/b/x?delay=9000").assert_route_timeout(1000);
    gateway.get("/a/x");
    let envoys = client::get(gateway.envoy.admin_port, "/stats/prometheus").text();
    let timeouts = |api: &str, count: u8| {
        format!("envoy_cluster_upstream_rq_timeout{{envoy_cluster_name=\"{api}_production\"}} {count}")
    };
    assert_has(&envoys, &[&timeouts("a", 0), &timeouts("b", 1)]);
}
