//! Retries within the route timeout, and circuit breakers that keep APIs apart.

use crate::support::client::assert_took;
use crate::support::*;

#[test]
fn listed_statuses_are_retried_up_to_the_count() {
    let text = "  advanceEndpointConfig: {retryConfig: {count: 9, statusCodes: [503]}}\npaths: {/x: {get: {}}}";
    let gateway = Gateway::start("[router.upstream.retry]\nmaxRetryCount = 2", &api("a", text));
    for (query, status, attempts) in
        [("fail=2&status=503", 200, 3), ("fail=3&status=503", 503, 3), ("status=500", 500, 1), ("hangup", 503, 1)]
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
                gateway.envoy.stat("a_production.upstream_rq_(pending_)?active") == count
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
        endpoint("robin", &format!("type: load_balance, {both}")),
        endpoint("first", &format!("type: failover, {both}")),
        endpoint("second", &format!("type: failover, urls: ['{dead}', 'http://{}']", second.address())),
        endpoint("alive", &format!("urls: ['{dead}', 'http://BACKEND']")),
    ];
    let gateway = Gateway::start("", &api("a", &format!("paths:\n{}", paths.concat())));
    let share_of_second = |path: &str| (0..8).filter(|_| gateway.get(path).echo()["port"] == second.port).count();
    assert_eq!(["/a/robin", "/a/first", "/a/second", "/a/alive"].map(share_of_second), [4, 0, 8, 0]);
    assert_eq!(gateway.get("/a/second").echo()["headers"]["host"], second.address());
}
