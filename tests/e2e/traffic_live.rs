//! Traffic that a real Envoy reports, and the commands that ask for it.

use serde_json::json;

use crate::support::backend::{BlackHole, Mood};
use crate::support::traffic::{ON, picked, repeated, route};
use crate::support::*;

#[test]
fn each_request_is_counted_as_it_ended_and_the_access_log_agrees() {
    let hole = BlackHole::open();
    let paths = format!(
        "x-wso2-sandbox-endpoints: {{urls: [http://BACKEND]}}\npaths:
  /x/{{id}}: {{get: {{x-timeouts: 1500ms}}}}
  /try: {{get: {{x-timeouts: {{perTry: 200ms}}}}}}
  /total: {{get: {{x-timeouts: {{total: 300ms}}}}}}
  /body: {{get: {{x-timeouts: 500ms}}}}
  /job: {{post: {{x-timeouts: {{async: true}}}}}}
  /hole: {{get: {{x-timeouts: {{connect: 200ms}}, x-hourgate: {{urls: ['http://{}']}}}}}}
  /down: {{get: {{x-hourgate: {{urls: ['http://127.0.0.1:1']}}}}}}",
        hole.address
    );
    let gateway = Gateway::start(&format!("[router]\ndeadlineHeader = 'x-ms'\n{ON}"), &api("a", &paths));
    let targets = [
        "x/1",
        "x/2?status=404",
        "x/3?status=504",
        "x/4?delay=9000",
        "x/5?hangup",
        "try?delay=9000",
        "total?delay=9000",
        "body?drip=9&gap=900",
        "hole",
        "down",
        "no?key=hunter2",
    ];
    std::thread::scope(|scope| {
        targets
            .map(|target| {
                scope.spawn({
                    let gateway = &gateway;
                    move || gateway.get(&format!("/a/{target}"))
                })
            })
            .map(|sent| sent.join().unwrap().status)
    });
    gateway.request("GET", "/a/x/6?delay=9000", &["x-ms: 200"]).assert_error(504, "102517");
    gateway.request("GET", "/a/x/7", &["host: sandbox.localhost"]);
    gateway.request("GET", "/a/x/8", &["connection: upgrade", "upgrade: websocket"]);
    gateway.request("OPTIONS", "/a/x/9", &[]);
    gateway.request("POST", "/a/job", &[]);
    let mut impatient = gateway.connect();
    impatient.send("GET /a/x/10?delay=9000 HTTP/1.1\r\nhost: a\r\n\r\n");
    gateway.backend.wait_for_request("/x/10");
    drop(impatient);

    let live = gateway.server.wait_for_requests(17);
    wait_until("the access log", || gateway.envoy.process.log().matches("durationMillis").count() == 17);
    gateway.site.write("access.log", &gateway.envoy.process.log());
    // No log has the end of an async call.
    for (traffic, async_ends) in [(live, 1), (gateway.site.json("traffic --from conf/access.log"), 0)] {
        let routes = &traffic["routes"];
        assert_eq!(
            picked(route(routes, "/a/x/{id}"), "side requests timedOut errors p99Millis timeoutMillis"),
            json!(["production", 7, 1, 2, null, 1500])
        );
        assert_eq!(
            route(routes, "/a/x/{id}")["failures"],
            json!({"timeout": 1, "deadline": 1, "abandoned": 1, "shed": 0, "unreachable": 1, "backend": 1})
        );
        assert_eq!(
            route(routes, "/a/x/{id}")["apart"],
            json!({"webSockets": 1, "async": 0, "refused": 0, "endedByCaller": 0})
        );
        for (path, timer) in [("/a/try", "perTry"), ("/a/total", "total"), ("/a/body", "route"), ("/a/hole", "connect")]
        {
            assert_eq!(
                picked(route(routes, path), &format!("requests timers/{timer} errors maxMillis")),
                json!([1, 1, 0, null]),
                "{path}"
            );
        }
        assert_eq!(picked(route(routes, "/a/down"), "requests errors p50Millis"), json!([1, 1, null]));
        assert_eq!(picked(route(routes, "/a/job"), "requests apart/async"), json!([async_ends, 1]));
        assert_eq!(
            routes
                .as_array()
                .unwrap()
                .iter()
                .filter(|route| route["side"] == "sandbox" && route["requests"] == 1)
                .count(),
            1
        );
        assert_eq!(traffic["unmatchedPaths"], json!([{"request": "GET /a/no", "count": 1}]));
    }
}

#[test]
fn the_time_is_the_route_timers_span() {
    let paths = "paths: {/up: {post: {}}, /body: {get: {}}, /retried: {get: {x-hourgate: {retries: 1}}}, /events: {get: {x-timeouts: {route: 2, streaming: true}}}}";
    let gateway = Gateway::start(ON, &api("a", paths));
    let mut upload = gateway.connect();
    upload.send("POST /a/up?delay=100 HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\nx");
    gateway.send_all(
        &["body?drip=3&gap=800", "events?drip=3&gap=800", "events?delay=9000", "retried?status=504&delay=400&fail=1"]
            .map(|target| format!("/a/{target}")),
    );
    upload.send("x");
    assert_eq!(upload.reply().status, 200);
    let routes = &gateway.server.wait_for_requests(5)["routes"];
    for (path, range) in [
        ("/a/up", 100.0..2000.0),
        ("/a/body", 2400.0..5000.0),
        ("/a/events", 0.0..2000.0),
        ("/a/retried", 400.0..3000.0),
    ] {
        assert!(range.contains(&route(routes, path)["maxMillis"].as_f64().unwrap()), "{path}: {routes:#}");
    }
    assert_eq!(picked(route(routes, "/a/events"), "requests timers/route timers/perTry"), json!([2, 1, 0]));
}

#[test]
fn a_suggestion_that_is_applied_cuts_what_diff_forecast() {
    Protocol::each(|protocol| {
        let gateway =
            Gateway::over(protocol, ON, &api("a", "x-timeouts: 30\npaths: {/x: {get: {}}, /idle: {get: {}}}"));
        // The few slow ones are within the accepted share, and far from any limit that the others lead to.
        let delay = |number: usize| if number % 50 == 7 { 4000 } else { 100 + number % 20 };
        let targets: Vec<String> = (0..200).map(|number| format!("/a/x?delay={}", delay(number))).collect();
        assert_eq!(gateway.send_all(&targets), 0);
        gateway.server.wait_for_requests(200);
        let flags = "--cut 10% --margin 10";
        let suggestions = gateway.server.ask(&format!("suggest {flags} --format json")).json();
        assert_eq!(
            picked(&suggestions[0], "path verdict currentMillis at"),
            json!(["/a/x", "lower", 30_000, "conf/apis/a.yaml:6"])
        );
        assert_eq!(
            picked(&suggestions[1], "path verdict requests suggestedMillis"),
            json!(["/a/idle", "too-few", 0, null])
        );

        let config = format!("{ON}{}", gateway.server.ask(&format!("suggest {flags} --format toml")).exits(0));
        gateway.site.copy(&gateway.site.path("apis"), "../next/apis");
        gateway.site.write("../next/config.toml", &config);
        let asking = format!("--live --admin-address 127.0.0.1:{}", gateway.server.admin_port);
        let changes = gateway.site.json(&format!("diff conf next {asking}"));
        assert_eq!(changes["routes"].as_array().unwrap().len(), 1);
        assert_eq!(picked(&changes["routes"][0], "traffic/requests traffic/wouldCut"), json!([200, 4]), "{config}");
        let warned = gateway.site.run(&format!("check --config next/config.toml --deny-warnings {asking}")).exits(1);
        assert_has(&warned, &["timeout-cuts-traffic", "(4 of 200)", "next/config.toml:6"]);

        gateway.save("config.toml", &config);
        assert_eq!(gateway.send_all(&targets), 4);
        let after = gateway.server.wait_for_requests(400);
        assert_eq!(
            picked(&after["routes"][0], "timedOut timeoutMillis"),
            json!([4, suggestions[0]["suggestedMillis"]])
        );
    });
}

#[test]
fn check_warns_of_each_timer_that_cuts_until_it_is_raised() {
    let hole = BlackHole::open();
    let file = |millis: u32| {
        let paths = format!(
            "x-timeouts: 5\npaths:
  /try: {{get: {{x-timeouts: {{perTry: {millis}ms}}, x-hourgate: {{retries: 2}}}}}}
  /quiet: {{get: {{x-timeouts: {{idle: {millis}ms}}}}}}
  /hole: {{get: {{x-timeouts: {{connect: {millis}ms}}, x-hourgate: {{urls: ['http://{}']}}}}}}",
            hole.address
        );
        api("a", &paths)
    };
    let gateway = Gateway::start(ON, &file(300));
    gateway.send_all(&["try", "quiet", "hole"].map(|path| format!("/a/{path}?delay=9000")));
    gateway.server.wait_for_requests(3);
    let check = format!("check --live --admin-address 127.0.0.1:{}", gateway.server.admin_port);
    let warned = gateway.site.run(&format!("{check} --deny-warnings")).exits(1);
    assert_eq!(warned.matches("timeout-cuts-traffic").count(), 3, "{warned}");
    for (timer, path) in [("perTry", "try"), ("idle", "quiet"), ("connect", "hole")] {
        let message = format!("this `{timer}` timeout, 300ms, cuts 100% of the requests (1 of 1) to GET /a/{path}");
        assert_has(&warned, &[&message]);
    }
    gateway.save("apis/a.yaml", &file(1000));
    let calm = gateway.site.run(&check).exits(0);
    assert!(calm.contains("3 routes") && !calm.contains("timeout-cuts-traffic"), "{calm}");
}

#[test]
fn why_gives_the_limit_that_a_request_had_and_where_its_time_went() {
    let file = |seconds: u8| {
        api("a", &format!("paths:\n  /x:\n    get:\n      x-timeouts: {seconds}\n      x-hourgate: {{retries: 1}}"))
    };
    let gateway = Gateway::start(ON, &file(4));
    assert_eq!(gateway.server.ask("why").exits(0), "No request has timed out.\n");
    let reply = std::thread::scope(|scope| {
        let slow = scope.spawn(|| gateway.get("/a/x?delay=2500&status=504"));
        gateway.backend.wait_for_request("/x");
        gateway.save("apis/a.yaml", &file(20));
        slow.join().unwrap()
    });
    gateway.server.wait_for_requests(1);
    let id = reply.head.get("x-request-id").unwrap();
    let why = gateway.server.ask(&format!("why {id} --format json")).json();
    assert_eq!(
        picked(&why, "timer limitMillis at attempts backend"),
        json!(["route", 4000, "conf/apis/a.yaml:9", 2, gateway.backend.address()])
    );
    assert!(why["phases"][1]["millis"].as_f64().unwrap() >= 2500.0, "{why:#}");
    let text = gateway.server.ask(&format!("why {}", &id[..8])).exits(0);
    assert_has(
        &text,
        &[
            "GET /a/x: the `route` timeout fired, while the backend had the request",
            "4s, from route on the operation",
            "earlier attempts",
        ],
    );
    assert_has(&gateway.server.ask("why").exits(0), &[id, "route 4s"]);
    assert_has(&gateway.server.ask("why another-id").exits(1), &["No timeout has the id `another-id`"]);
}

#[test]
fn one_sick_backend_is_named_as_no_reason_to_raise() {
    let (gateway, second) =
        pair::two_backends(&format!("[router.upstream.health]\nejectOn = 'off'\n{ON}"), "timeouts = 1");
    second.set(Mood::Hangs);
    let timeouts = gateway.send_all(&repeated(32, "/a/x"));
    gateway.server.wait_for_requests(32);
    let suggestion = &gateway.server.ask("suggest --format json").json()[0];
    assert_eq!(
        picked(suggestion, "verdict suggestedMillis tryMillis timedOut"),
        json!(["investigate", null, null, timeouts])
    );
    assert_has(
        suggestion["reason"].as_str().unwrap(),
        &["is accepted. One backend", &format!("One backend, {}, has 100% of the timeouts", second.address())],
    );
    let text = gateway.server.ask("traffic get /a/x").exits(0);
    assert_has(&text, &["timed out, above 1s", &second.address(), &format!("{timeouts} (100%)")]);
}

#[test]
fn explain_live_has_the_servers_last_good_file_and_the_routes_traffic() {
    let gateway = Gateway::start("", &api("a", "paths: {/x: {get: {x-timeouts: 7}}}"));
    for command in ["traffic", "suggest", "why", "traffic GET /a/x"] {
        assert_has(&gateway.server.ask(command).exits(2), &["add a [traffic] table"]);
    }
    assert_eq!(
        gateway.server.ask("explain GET /a/x --live").exits(0),
        gateway.site.run("explain GET /a/x").exits(0)
            + "\nTraffic of this route\n  None is known: add a [traffic] table to config.toml.\n"
    );
    gateway.save("config.toml", ON);
    wait_until("the new listener to report", || {
        gateway.get("/a/x").status == 200 && gateway.server.traffic()["routes"] != json!([])
    });
    gateway.site.write("apis/a.yaml", "openapi: [");
    gateway.wait_synced();
    let explained = gateway.server.ask("explain GET /a/x --live --format json").json();
    assert_eq!(
        picked(&explained, "timeouts/route/millis traffic/timeoutMillis traffic/verdict"),
        json!([7000, 7000, "too-few"])
    );
    assert_has(&gateway.server.ask("explain POST /a/x --live").exits(1), &["That path has GET"]);
    assert_has(&gateway.server.ask("explain GET /a/x --live --env prod").exits(2), &["there is no environment `prod`"]);
}
