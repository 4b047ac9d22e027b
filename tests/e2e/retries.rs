//! Retries within the route timeout, and circuit breakers that keep APIs apart.

use crate::support::backend::Mood;
use crate::support::client::assert_took;
use crate::support::*;

#[test]
fn listed_statuses_are_retried_up_to_the_count() {
    let text = "  advanceEndpointConfig: {retryConfig: {count: 9, statusCodes: [503]}}\npaths: {/x: {get: {}}}";
    let gateway = Gateway::start("[router.upstream.retry]\nmaxRetryCount = 2", &api("a", text));
    for (query, status, attempts) in
        [("fail=2&status=503", 200, 3), ("fail=3&status=503", 503, 3), ("status=500", 500, 1), ("hangup", 503, 3)]
    {
        assert_eq!(gateway.get(&format!("/a/x?{query}")).status, status, "{query}");
        assert_eq!(gateway.backend.seen(query).len(), attempts, "{query}");
    }
}

#[test]
fn per_try_retries_a_slow_attempt_within_the_route_timeout() {
    let text = "
  advanceEndpointConfig: {retryConfig: {count: 2}}
x-timeouts: {perTry: 600ms}
paths: {/x: {get: {}}, /short: {get: {x-timeouts: {route: 3s, perTry: 2s}}}}";
    let gateway = Gateway::start("", &api("a", text));
    let second_try = gateway.get("/a/x?fail=1&delay=9000");
    assert_eq!(second_try.status, 200);
    assert_took(second_try.took, 600);
    gateway.get("/a/x/?delay=9001").assert_timeout(504, "102504", "perTry", 1800);
    assert_eq!(gateway.backend.seen("delay=9001").len(), 3);
    assert_eq!(gateway.envoy.logged("/a/x/")["timeout"], "perTry");
    gateway.get("/a/short?delay=9002").assert_route_timeout(3000);
    let told = |seen: &backend::Seen| seen.head.get("x-envoy-expected-rq-timeout-ms").unwrap().parse::<u64>().unwrap();
    let deadlines: Vec<u64> = gateway.backend.seen("delay=9002").iter().map(told).collect();
    assert!(deadlines[0] == 2000 && deadlines[1] <= 1050, "{deadlines:?}");
}

#[test]
fn every_request_of_a_burst_gets_its_retry() {
    let text = "  advanceEndpointConfig: {retryConfig: {count: 1}}\npaths: {/x: {get: {}}}";
    let gateway = &Gateway::start("[router.upstream.retry]\nbaseIntervalInMillis = 500", &api("a", text));
    std::thread::scope(|scope| {
        for number in 0..12 {
            scope.spawn(move || {
                assert_eq!(gateway.get(&format!("/a/x?n={number}&fail=1&delay=300&status=504")).status, 200)
            });
        }
    });
}

#[test]
fn a_slow_api_fills_its_own_limit_while_another_on_the_same_backend_answers() {
    for limits in ["{maxRequests: 3}", "{maxConnections: 2, maxPendingRequests: 1}"] {
        let text = format!("  advanceEndpointConfig: {{circuitBreakers: {limits}}}\npaths: {{/x: {{get: {{}}}}}}");
        let gateway = Gateway::start("", &api("a", &text));
        gateway.save("apis/b.yaml", &api("b", &text));
        let hold = |count: u64| {
            let mut connection = gateway.connect();
            connection.send("GET /a/x?delay=30000 HTTP/1.1\r\nhost: a\r\n\r\n");
            wait_until("the request to be held", || {
                gateway.envoy.stat_if_any("a_production.upstream_rq_(pending_)?active") == Some(count)
            });
            connection
        };
        let held = [1, 2, 3].map(hold);
        gateway.get("/a/x").assert_error(503, "102505");
        assert_eq!(gateway.get("/b/x").status, 200);
        drop(held);
        gateway.wait_for_code("/a/x", 200);
    }
}

#[test]
fn urls_share_the_load_or_stand_in_for_each_other() {
    let (second, dead) = (Backend::start(), format!("http://127.0.0.1:{}", free_port()));
    let endpoint =
        |path: &str, rest: &str| format!("  /{path}: {{get: {{x-wso2-production-endpoints: {{{rest}}}}}}}\n");
    let both = format!("urls: ['http://BACKEND', 'http://{}']", second.address());
    let paths = [
        endpoint("robin", &format!("type: load_balance, balance: round-robin, {both}")),
        endpoint("first", &format!("type: failover, {both}")),
        endpoint("second", &format!("type: failover, urls: ['{dead}', 'http://{}']", second.address())),
        endpoint("alive", &format!("urls: ['{dead}', 'http://BACKEND']")),
    ];
    let gateway = Gateway::start("", &api("a", &format!("paths:\n{}", paths.concat())));
    let share_of_second = |path: &str| (0..8).filter(|_| gateway.get(path).echo()["port"] == second.port).count();
    assert_eq!(["/a/robin", "/a/first", "/a/second", "/a/alive"].map(share_of_second), [4, 0, 8, 0]);
    assert_eq!(gateway.get("/a/second").echo()["headers"]["host"], second.address());
}

const METHODS: [&str; 7] = ["GET", "HEAD", "OPTIONS", "PUT", "DELETE", "POST", "PATCH"];

/// The methods that get past a connection which the backend closes as the request arrives.
fn outlive_a_stale_connection(config: &str, settings: &str) -> Vec<&'static str> {
    let operations = METHODS.map(|method| format!("{}: {{}}", method.to_lowercase())).join(", ");
    let gateway =
        Gateway::start(config, &api("a", &format!("x-hourgate: {{{settings}}}\npaths: {{/x: {{{operations}}}}}")));
    gateway.backend.set(Mood::ClosesKeptConnections);
    let outlives = |method: &&str| {
        let outcomes = (0..10).map(|number| {
            let mark = format!("{method}-{number}");
            (gateway.request(method, &format!("/a/x?{mark}"), &[]).status, gateway.backend.seen(&mark).len())
        });
        let (statuses, arrivals): (Vec<u16>, Vec<usize>) = outcomes.unzip();
        assert_eq!(statuses.contains(&503), arrivals == [1; 10], "{method}: {statuses:?} {arrivals:?}");
        statuses == [200; 10]
    };
    METHODS.into_iter().filter(outlives).collect()
}

#[test]
fn a_stale_connection_is_retried_only_where_that_is_safe() {
    const ON_RESET: &str = "[router.upstream.retry]\nretryOnReset = true";
    for (config, settings, expected) in [
        ("", "", 0),
        ("", "retries: 2", 5),
        (ON_RESET, "", 3),
        (ON_RESET, "retries: 0", 0),
        (ON_RESET, "timeouts: {perTry: 5}", 0),
        (ON_RESET, "timeouts: {streaming: true}", 0),
    ] {
        assert_eq!(outlive_a_stale_connection(config, settings), METHODS[..expected], "{config} {settings}");
    }
}

#[test]
fn retry_on_reset_is_one_retry_and_only_for_a_reset() {
    let gateway = Gateway::start("[router.upstream.retry]\nretryOnReset = true", &api("a", "paths: {/x: {get: {}}}"));
    for (query, status, attempts) in [("hangup", 503, 2), ("status=504", 504, 1)] {
        assert_eq!(gateway.get(&format!("/a/x?{query}")).status, status);
        assert_eq!(gateway.backend.seen(query).len(), attempts, "{query}");
    }
}

/// The attempts that a failing backend gets for 40 requests that are all open at once.
fn attempts_in_an_outage(config: &str, settings: &str) -> usize {
    let text =
        format!("x-hourgate: {{retries: {{count: 3, statuses: [503]}}, {settings}}}\npaths: {{/x: {{get: {{}}}}}}");
    let gateway = &Gateway::start(config, &api("a", &text));
    std::thread::scope(|scope| {
        for _ in 0..40 {
            scope.spawn(move || assert_eq!(gateway.get("/a/x?delay=1000&status=503").status, 503));
        }
    });
    gateway.backend.seen("/x").len()
}

#[test]
fn a_budget_keeps_retries_from_multiplying_an_outage() {
    const BUDGET: &str = "[router.upstream.retry]\nbudgetPercent = 20";
    assert_eq!(attempts_in_an_outage("", ""), 160);
    let attempts = attempts_in_an_outage(BUDGET, "");
    assert!((49..=64).contains(&attempts), "{attempts}");
    assert_eq!(attempts_in_an_outage(BUDGET, "circuitBreakers: {maxRetries: 99}"), 160);
}

#[test]
fn a_body_above_the_buffer_is_not_retried_and_a_507_names_the_limit() {
    let config =
        "[router]\nperConnectionBufferLimitBytes = 4096\n[router.upstream.retry]\nbaseIntervalInMillis = 2000000";
    let dead = format!("x-hourgate: {{urls: 'http://127.0.0.1:{}'}}", free_port());
    let text = format!("x-hourgate: {{retries: 1}}\npaths: {{/x: {{put: {{}}}}, /dead: {{put: {{{dead}}}}}}}");
    let gateway = Gateway::start(config, &api("a", &text));
    assert_eq!(gateway.connect().request("PUT", "/a/x?status=504", &[], &[b'x'; 9000]).unwrap().status, 504);
    assert_eq!(gateway.backend.seen("/x").len(), 1);

    let mut connection = gateway.connect();
    connection.send("PUT /a/dead HTTP/1.1\r\nhost: a\r\ncontent-length: 9000\r\n\r\n");
    wait_until("the first attempt to fail", || {
        gateway.envoy.stat_if_any("a_production.upstream_cx_connect_fail") == Some(1)
    });
    connection.send(&"x".repeat(9000));
    let reply = connection.reply();
    reply.assert_error(507, "507");
    assert_has(&reply.text(), &["perConnectionBufferLimitBytes is 4096"]);
}

#[test]
fn a_post_that_only_inherits_retries_is_not_delivered_twice() {
    let config = format!(
        "[apis.'a.yaml']\nretries = {{count = 2, statuses = [503]}}\ntimeouts.perTry = '1s'\n\
         operations.'/by-path'.retries = 2\noperations.'POST /by-method/*'.retries = 2\noperations.named.retries = 2\n\
         operations.'/spare'.urls = ['http://127.0.0.1:{}', 'http://BACKEND']",
        free_port()
    );
    let paths =
        "paths: {/x: {post: {}, patch: {}, put: {}}, /by-path: {post: {}}, /by-method: {post: {}}, /spare: {post: {}},
  /by-id: {post: {operationId: named}}, /own: {post: {x-hourgate: {retries: 2}}}}";
    let gateway = Gateway::start(&config, &api("a", paths));
    assert_eq!(gateway.site.diagnostics(), [""; 0]);
    for (request, deliveries) in [
        ("POST /x?status=503", 1),
        ("POST /x?hangup", 1),
        ("POST /x?delay=9000", 1),
        ("PATCH /x?status=503&patch", 1),
        ("POST /by-path?status=503", 1),
        ("PUT /x?status=503&put", 3),
        ("POST /by-method?status=503", 3),
        ("POST /by-id?status=503", 3),
        ("POST /own?status=503", 3),
    ] {
        let (method, target) = request.split_once(' ').unwrap();
        assert!(gateway.request(method, &format!("/a{target}"), &[]).status > 500);
        assert_eq!(gateway.backend.seen(target).len(), deliveries, "{request}");
    }
    // One that could not connect has not arrived.
    assert_eq!([(); 4].map(|()| gateway.request("POST", "/a/spare", &[]).status), [200; 4]);
    assert_has(&gateway.site.run("explain POST /a/x").exits(0), &["not idempotent", "set `retries` on this operation"]);
}
