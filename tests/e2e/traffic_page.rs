//! Traffic and the latest changes on the status page, in a real browser.

use serde_json::json;

use crate::support::browser::Browser;
use crate::support::traffic::ON;
use crate::support::*;

const ROUTES: &str = "[...document.querySelectorAll('#route-table td a')].map(link => link.innerText).join()";

#[test]
fn a_route_that_times_out_turns_the_headline_and_is_drawn_against_its_limit() {
    let file = |limit: &str| {
        api(
            "a",
            &format!("paths: {{/idle: {{get: {{}}}}, /busy: {{get: {{}}}}, /sick: {{get: {{x-timeouts: {limit}}}}}}}"),
        )
    };
    // Only a load balancer can choose a request's id.
    let gateway = Gateway::start(&format!("[router]\ntrustedHops = 1\n{ON}"), &file("1500ms"));
    let mut page = Browser::open(&format!("http://127.0.0.1:{}/", gateway.server.admin_port));
    page.wait_for_text("#proxies", "has sent no traffic");
    gateway.send_all(&vec!["/a/busy?unrecorded".into(); 3000]);
    page.wait_for_text("#route-table", "lower to");
    assert_eq!(page.evaluate("document.querySelector('header').className"), "good");

    gateway.get("/a/sick");
    gateway.send_all(&vec!["/a/sick?delay=9000".into(); 2]);
    gateway.request("GET", "/a/sick?delay=9000", &["x-request-id: <b id=injected>"]);
    page.wait_for_text("header.bad h1", "a: GET /a/sick is failing (75%): timed out");
    assert_eq!(page.evaluate(ROUTES), "GET /a/sick,GET /a/busy,GET /a/idle");
    page.evaluate("[...document.querySelectorAll('a.sort')].find(link => link.innerText == 'Requests').click()");
    page.wait_for(&format!("{ROUTES} == 'GET /a/busy,GET /a/sick,GET /a/idle'"));

    page.evaluate("document.querySelector('header a').click()");
    page.wait_for_text("#traffic", "The 1.5s limit cuts 75% of the requests (3 of 4)");
    page.wait_for_text("#latest-timeouts", "<b id=injected>");
    page.wait_for_text("#route-backends", &gateway.backend.address());
    let left = |page: &mut Browser, selector: &str| {
        page.evaluate(&format!("document.querySelector('{selector}').getBoundingClientRect().left")).as_f64().unwrap()
    };
    let [answer, limit, cut] =
        ["rect.answers", ".limit line", "#histogram rect.cut"].map(|selector| left(&mut page, selector));
    assert!(answer < limit && (0.0..4.0).contains(&(cut - limit)), "{answer} {limit} {cut}");
    gateway.save("apis/a.yaml", &file("3s"));
    gateway.save("apis/b.yaml", &api("b", "paths: {/other: {get: {}}}"));
    page.wait_for_text("#changes", "GET /b/other: added");
    assert_eq!(
        page.evaluate(
            "['#timeline .edit', '#timeline rect.cut', '#injected'].map(each => document.querySelector(each) != null)"
        ),
        json!([true, true, false])
    );

    page.evaluate("document.querySelectorAll('#route-table td a')[0].click()");
    page.wait_for("document.querySelector('.mark.proposal') != null");
    assert!(left(&mut page, ".proposal line") < left(&mut page, ".limit line"));
    assert!(
        page.events
            .iter()
            .all(|event| event["method"] != "Log.entryAdded" && event["method"] != "Runtime.exceptionThrown")
    );
}

#[test]
fn the_latest_changes_have_one_line_for_each_cause() {
    let paths: String =
        (0..60).map(|number| format!("  /p{number}: {{get: {{x-timeouts: {}}}}}\n", [40, 50][number % 2])).collect();
    let site = Site::with_api("", &api("a", &format!("paths:\n{paths}  /quick: {{get: {{x-timeouts: 1}}}}")));
    let server = Server::start(&site, &[]);
    site.write("config.toml", "[router]\nclusterTimeout = 2\n[router.upstream.timeouts]\nmaxRouteTimeout = 30");
    let mut page = Browser::open(&format!("http://127.0.0.1:{}/", server.admin_port));
    page.wait_for_text("#changes", "config.toml");
    let lines = page.evaluate("[...document.querySelectorAll('#changes .notes li')].map(line => line.innerText)");
    assert_eq!(
        lines,
        json!([
            "GET /a/p0 and 59 more routes: route 40s or 50s → 30s (clamped)",
            "GET /a/p0 and 60 more routes: connect 20s → 2s"
        ])
    );
}

#[test]
fn a_backend_that_cannot_be_reached_turns_the_headline_and_traffic_says_why() {
    let paths = "paths: {/x: {get: {}}}";
    let gateway = Gateway::start(ON, &api("a", paths));
    gateway.save("apis/b.yaml", &api("b", paths).replace("BACKEND", &format!("127.0.0.1:{}", free_port())));
    let page = || client::get(gateway.server.admin_port, "/").text();
    gateway.get("/a/x?status=500");
    gateway.server.wait_for_requests(1);
    assert_has(&page(), &["<h1>Everything has applied"]);
    assert_eq!([0; 2].map(|_| gateway.get("/b/x").status), [503; 2]);
    gateway.server.assert_headline("bad", "b: GET /b/x is failing (100%): unreachable, as the connection was refused");
    assert_has(
        &gateway.server.ask("traffic GET /b/x").exits(0),
        &["2 of 2 requests (100%) failed", "Check that the backend runs"],
    );
}

#[test]
fn a_row_stands_for_every_environment_in_which_it_is_the_same() {
    let config =
        "[environments.a]\nvariables.t = 5\n[environments.b]\nvariables.t = 5\n[environments.c]\nvariables.t = 9";
    let site = Site::with_api(config, &api("a", "paths: {/same: {get: {}}, /varies: {get: {x-timeouts: '${t}'}}}"));
    let server = Server::start(&site, &[]);
    let mut page = Browser::open(&format!("http://127.0.0.1:{}/", server.admin_port));
    let rows = page
        .evaluate("[...document.querySelectorAll('#route-table td:first-child')].map(cell => cell.innerText.trim())");
    assert_eq!(rows, json!(["GET /a/same a b c", "GET /a/varies a b", "GET /a/varies c"]));
    page.evaluate("document.querySelectorAll('#route-table a.badge')[1].click()");
    page.wait_for("document.querySelector('#detail h2 .badge')?.innerText == 'b'");
}
