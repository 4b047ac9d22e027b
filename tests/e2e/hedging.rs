//! A second attempt beside a slow first one.

use crate::support::backend::Mood;
use crate::support::client::assert_took;
use crate::support::pair::{ejected, two_backends};
use crate::support::*;

#[test]
fn a_slow_attempt_is_joined_by_one_to_another_address_and_the_loser_is_ended() {
    let (gateway, second) = two_backends("", "timeouts = { route = 30, hedge = '400ms' }");
    second.set(Mood::Hangs);
    for _ in 0..60 {
        let reply = gateway.get("/a/x");
        assert_eq!(reply.echo()["port"], gateway.backend.port);
        assert!(reply.took.as_secs() < 3 && reply.deadline() > 25);
    }
    let lost = second.seen("/x");
    assert!((5..=6).contains(&lost.len()) && ejected(&gateway) == 1, "{}", lost.len());
    assert_took(second.wait_for_close(&lost[0]), 300);
}

#[test]
fn the_first_attempt_goes_on_and_may_still_win() {
    let (gateway, second) = two_backends("", "timeouts = { route = 4, hedge = '300ms' }");
    let attempts = |mark: &str| [&gateway.backend, &second].map(|backend| backend.seen(mark));
    let reply = gateway.get("/a/x?delay=1500");
    let [here, there] = attempts("delay=1500").map(|seen| <[_; 1]>::try_from(seen).unwrap()[0].at);
    assert_eq!(reply.echo()["port"], if here < there { gateway.backend.port } else { second.port });

    gateway.get("/a/y?delay=9000").assert_route_timeout(4000);
    assert_eq!(attempts("delay=9000").map(|seen| seen.len()), [1, 1]);
    assert_eq!(gateway.envoy.logged("/a/y")["timeout"], "route");

    assert_eq!(gateway.request("POST", "/a/x?delay=900", &[]).status, 200);
    assert_eq!(attempts("x?delay=900").concat().len(), 1);
}

#[test]
fn hedges_are_one_more_attempt_unless_retries_allow_more() {
    let others = [(); 3].map(|()| Backend::start());
    let urls = others.iter().fold("'http://BACKEND'".to_owned(), |urls, other| format!("{urls}, '{}'", other.url()));
    let text = format!(
        "x-timeouts: {{hedge: 200ms}}
paths:
  /many: {{get: {{x-hourgate: {{urls: [{urls}]}}}}}}
  /retried: {{get: {{x-hourgate: {{urls: [{urls}], retries: 2}}}}}}
  /one: {{get: {{x-hourgate: {{retries: 0}}}}}}
  /stream: {{x-timeouts: {{streaming: true}}, get: {{}}}}"
    );
    let gateway = Gateway::start("[router.upstream.health]\nejectOn = 'off'", &api("a", &text));
    for (path, expected) in [("/many", 2), ("/retried", 3), ("/one", 2), ("/stream", 1)] {
        assert_eq!(gateway.get(&format!("/a{path}?delay=2000")).status, 200);
        let attempts: usize = others.iter().chain([&gateway.backend]).map(|backend| backend.seen(path).len()).sum();
        assert_eq!(attempts, expected, "{path}");
    }
    assert_eq!(gateway.get("/a/one?hangup").status, 503);
    assert_eq!(gateway.backend.seen("hangup").len(), 1);
}

#[test]
fn the_retry_budget_bounds_hedges_and_fails_no_request() {
    let config = "[router.upstream.retry]\nbudgetPercent = 20";
    let gateway = &Gateway::start(config, &api("a", "x-timeouts: {hedge: 1}\npaths: {/x: {get: {}}}"));
    std::thread::scope(|scope| {
        for _ in 0..30 {
            scope.spawn(move || assert_eq!(gateway.get("/a/x?delay=3000").status, 200));
        }
    });
    let hedges = gateway.backend.seen("/x").len() - 30;
    assert!((3..=8).contains(&hedges), "{hedges}");
}

#[test]
fn only_slow_requests_are_hedged() {
    let (gateway, second) = two_backends("", "timeouts = { hedge = '500ms' }");
    let backends = [&gateway.backend, &second];
    backends.iter().for_each(|backend| backend.set(Mood::SometimesSlow(50)));
    let slow = (0..60).map(|_| gateway.get("/a/x")).filter(|reply| reply.took.as_millis() >= 475).count();
    let hedges = backends.iter().map(|backend| backend.seen("/x").len()).sum::<usize>() - 60;
    assert!(hedges <= slow && slow < 20, "{hedges} hedges for {slow} slow requests");
}
