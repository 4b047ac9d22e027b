//! Ejection, health checks, failover and weights, by counts of real requests.

use std::time::Instant;

use crate::support::backend::BlackHole;
use crate::support::backend::Mood;
use crate::support::client::assert_took;
use crate::support::gateway::Plan;
use crate::support::pair::{PATHS, assert_share, ejected, two_addresses_of_a_name, two_backends};
use crate::support::*;

const QUICK_RETURN: &str = "[router.upstream.health]\nejectFor = \"1500ms\"\n";

const IN_TURN: &str = "balance = 'round-robin'";

fn failures(gateway: &Gateway, target: &str, requests: usize) -> usize {
    let mut connection = gateway.connect();
    let mut fails = || connection.request("GET", target, &[], b"").unwrap().status != 200;
    // Envoy's main thread ejects, and a busy machine may keep it waiting. It also answers on the admin port.
    (0..requests).filter(|_| fails()).inspect(|_| gateway.envoy.wait_ready()).count()
}

/// How many of `requests` each backend gets. All must succeed.
fn shares<const N: usize>(gateway: &Gateway, requests: usize, backends: [&Backend; N]) -> [usize; N] {
    let mark = format!("share={}", fastrand::u64(..));
    assert_eq!(failures(gateway, &format!("/a/x?{mark}"), requests), 0);
    backends.map(|backend| backend.seen(&mark).len())
}

#[test]
fn a_rolling_restart_within_an_ejection_costs_the_requests_that_eject_the_second_address() {
    let (gateway, [first, second]) = pair::two_restartable_backends("");
    first.stop();
    wait_until("an ejection", || {
        assert_eq!(failures(&gateway, "/a/x", 5), 0);
        ejected(&gateway) == 1
    });
    let _restarted = Backend::on(occupy(first.port), None);
    second.stop();
    let lost = failures(&gateway, "/a/x", 40);
    assert!((1..=3).contains(&lost), "{lost}");
}

/// Idle addresses are chosen at random, so no fixed number of requests is sure to eject one.
fn fail_until_ejected(gateway: &Gateway) {
    wait_until("an ejection", || {
        failures(gateway, "/a/x", 5);
        ejected(gateway) == 1
    });
}

fn wait_for_healthy(gateway: &Gateway, count: u64) {
    wait_until("the health checks", || gateway.envoy.stat("a_production.membership_healthy") == count);
}

#[test]
fn one_sick_backend_of_two_costs_a_few_requests_and_none_with_retries() {
    let retried = "timeouts = { route = 9, perTry = 1 }\nretries = { count = 1, statuses = [503] }";
    for (mood, settings, expected) in [
        (Mood::Hangs, "timeouts = 1", 5..=6),
        (Mood::Answers(503), "", 5..=6),
        (Mood::Hangs, retried, 0..=0),
        (Mood::Answers(503), retried, 0..=0),
    ] {
        let (gateway, second) = two_backends("", settings);
        second.set(mood);
        let failed = failures(&gateway, "/a/x", 200);
        assert!(expected.contains(&failed), "{failed} failed as one {mood:?}, with {settings}");
        assert!(second.seen("/x").len() <= 6);
    }
}

#[test]
fn a_backend_that_starts_to_refuse_costs_a_few_requests_and_none_with_retries() {
    for (settings, expected) in [("retries = 0", 5..=6), ("", 0..=0)] {
        let port = free_port();
        let listener = occupy(port);
        let config = format!(
            "[router.upstream.health]\ninterval = 600\n\
             [apis.'a.yaml']\nurls = ['http://BACKEND', 'http://127.0.0.1:{port}']\n{settings}"
        );
        let gateway = Gateway::start(&config, &api("a", PATHS));
        vacate(listener);
        let failed = failures(&gateway, "/a/x", 200);
        assert!(expected.contains(&failed), "{failed} failed with {settings}");
        assert_eq!(ejected(&gateway), 1);
    }
}

#[test]
fn an_ejected_backend_returns_by_itself_and_stays_out_longer_if_it_fails_again() {
    let config = "[router.upstream.health]\nejectFor = 3\nejectAfter = 2\ninterval = \"100ms\"";
    let (gateway, second) = two_backends(config, "");
    second.set(Mood::Answers(502));
    let time_of_ejection = |count: u64| {
        wait_until("an ejection", || {
            failures(&gateway, "/a/x", 2);
            gateway.envoy.stat("ejections_enforced_total") == count
        });
        Instant::now()
    };
    let (first, again) = (time_of_ejection(1), time_of_ejection(2));
    second.set(Mood::Well);
    wait_until("it to get requests", || shares(&gateway, 2, [&second]) != [0]);
    let lengths = [again - first, again.elapsed()].map(|length| length.as_millis());
    // The TCP checks that it passes meanwhile do not bring it back.
    assert!(lengths[0] > 2500 && lengths[1] > 5500, "{lengths:?}");
}

#[test]
fn eject_on_says_which_failures_count() {
    for (kind, status, is_ejected) in
        [("gateway-errors", 500, false), ("5xx", 500, true), ("5xx", 429, false), ("off", 503, false)]
    {
        let (gateway, second) = two_backends(&format!("[router.upstream.health]\nejectOn = '{kind}'"), IN_TURN);
        second.set(Mood::Answers(status));
        let failed = failures(&gateway, "/a/x", 60);
        assert!(if is_ejected { failed <= 6 } else { failed == 30 }, "{failed} failed with {kind} and {status}");
    }
}

#[test]
fn an_operation_that_fails_everywhere_leaves_the_others_served() {
    let (gateway, second) = two_backends("[router.upstream.health]\nejectOn = '5xx'", "");
    for _ in 0..5 {
        assert_eq!(failures(&gateway, "/a/y?status=500", 20), 20);
        assert_eq!(failures(&gateway, "/a/x", 20), 0);
    }
    assert_eq!(ejected(&gateway), 2);
    assert!(shares(&gateway, 100, [&gateway.backend, &second]).iter().all(|share| *share > 25));
}

#[test]
fn an_ejection_outlasts_edits_of_timeouts_and_retries() {
    let (gateway, second) = two_backends("[router.upstream.retry]\nbudgetPercent = 20", "");
    second.set(Mood::Answers(503));
    fail_until_ejected(&gateway);
    for edit in ["x-timeouts: 7", "x-timeouts: {route: 8, total: 9, hedge: 2}", "x-hourgate: {retries: 2}"] {
        gateway.save("apis/a.yaml", &api("a", &format!("{edit}\n{PATHS}")));
        assert_eq!(shares(&gateway, 20, [&second]), [0], "{edit}");
    }
}

fn failover(urls: &str) -> String {
    api("a", &format!("  type: failover\nx-timeouts: 1\n{PATHS}")).replace("[http://BACKEND]", urls)
}

#[test]
fn failover_leaves_a_sick_primary_and_returns_to_it() {
    let standby = Backend::start();
    let config = "[router.upstream.health]\nejectFor = 4";
    let gateway = Gateway::start(config, &failover(&format!("[http://BACKEND, '{}']", standby.url())));
    assert_eq!(shares(&gateway, 20, [&standby]), [0]);
    gateway.backend.set(Mood::Hangs);
    assert!((5..=6).contains(&failures(&gateway, "/a/x", 20)));
    gateway.backend.set(Mood::Well);
    wait_until("the primary to be back", || shares(&gateway, 20, [&standby]) == [0]);
}

#[test]
fn failover_is_a_setting_too_and_follows_a_health_check() {
    let (gateway, standby) = two_backends("", "failover = true\nhealth = { path = '/healthz', interval = '100ms' }");
    assert_has(&gateway.site.run("routes").exits(0), &[&format!(" then {}", standby.url())]);
    for (mood, share) in [(Mood::Well, 0), (Mood::Reports(503), 20), (Mood::Well, 0)] {
        gateway.backend.set(mood);
        wait_until("the right one to serve", || shares(&gateway, 20, [&standby]) == [share]);
    }
}

#[test]
fn the_last_live_backend_serves_even_while_it_is_ejected() {
    let urls = format!("[http://BACKEND, 'http://127.0.0.1:{}']", free_port());
    for text in [failover(&urls), failover(&urls).replace("type: failover", "type: load_balance")] {
        let gateway = Gateway::start("", &text);
        failures(&gateway, "/a/y?status=503", 10);
        assert_eq!((ejected(&gateway), failures(&gateway, "/a/x", 50)), (1, 0));
    }
}

fn with_names(config: &str, text: &str) -> Gateway {
    let plan = Plan::new();
    plan.site.write("config.toml", config);
    plan.site.write("apis/a.yaml", text);
    dns::start(plan).0
}

#[test]
fn a_name_with_several_addresses_is_several_backends() {
    let named = |settings: &str| two_addresses_of_a_name(QUICK_RETURN, &format!("{IN_TURN}\n{settings}"));
    let (gateway, [well, sick]) = named("");
    assert_eq!(shares(&gateway, 20, [&well, &sick]), [10, 10]);
    sick.set(Mood::Answers(503));
    assert!((5..=6).contains(&failures(&gateway, "/a/x", 30)));
    sick.set(Mood::Well);
    wait_until("it to be back", || shares(&gateway, 2, [&sick]) == [1]);

    let (gateway, [well, sick]) = named("health = { path = '/healthz', interval = '100ms' }");
    sick.set(Mood::Reports(503));
    wait_for_healthy(&gateway, 1);
    wait_until("it to be left out", || shares(&gateway, 20, [&well, &sick]) == [20, 0]);
}

#[test]
fn a_standby_gets_nothing_while_the_primary_has_one_good_address() {
    let ([well, sick], url) = dns::twins();
    let gateway = with_names("", &failover(&format!("['{url}', http://BACKEND]")));
    sick.set(Mood::Answers(503));
    fail_until_ejected(&gateway);
    assert_eq!(shares(&gateway, 200, [&well, &gateway.backend]), [200, 0]);
}

#[test]
fn a_health_check_takes_a_backend_out_before_any_request_fails() {
    let (gateway, second) =
        two_backends("", &format!("{IN_TURN}\nhealth = {{ path = '/healthz', interval = '100ms' }}"));
    let check = second.wait_for_request("/healthz");
    assert_eq!((&*check.head.line[0], check.head.get("host")), ("GET", Some(&*second.address())));
    for (mood, healthy, share) in
        [(Mood::Reports(503), 1, 0), (Mood::Reports(202), 2, 10), (Mood::Hangs, 1, 0), (Mood::Reports(301), 1, 0)]
    {
        second.set(mood);
        wait_for_healthy(&gateway, healthy);
        sleep(100);
        assert_eq!(shares(&gateway, 20, [&second]), [share], "{mood:?}");
    }
    // With none healthy, requests are tried all the same.
    gateway.backend.set(Mood::Reports(404));
    wait_for_healthy(&gateway, 0);
    assert_eq!(failures(&gateway, "/a/x", 20), 0);
}

#[test]
fn a_health_check_has_its_own_statuses_and_the_gateways_threshold() {
    let settings = "health = { path = '/healthz', interval = '50ms', timeout = 9, statuses = [200, 401] }";
    let (gateway, second) = two_backends("[router.upstream.health]\nunhealthyThreshold = 6", settings);
    let checks = || second.seen("/healthz").len();
    second.set(Mood::Reports(401));
    wait_until("a dozen checks", || checks() > 12);
    assert_eq!(gateway.envoy.stat("health_check.failure"), 0);
    second.set(Mood::Reports(202));
    wait_for_healthy(&gateway, 1);
    assert!(gateway.envoy.stat("health_check.failure") >= 6);
}

#[test]
fn weights_share_the_requests_out_and_change_under_load() {
    let canary = Backend::start();
    let config = |[old, new]: [u32; 2]| {
        let urls =
            format!("[{{ url = 'http://BACKEND', weight = {old} }}, {{ url = '{}', weight = {new} }}]", canary.url());
        format!("[apis.'a.yaml']\nurls = {urls}")
    };
    let gateway = Gateway::start(&config([1, 0]), &api("a", PATHS));
    for (weights, expected) in [([1, 0], 0), ([9, 1], 20), ([50, 50], 100), ([0, 3], 200)] {
        let load = load::Load::on(gateway.port, &["/a/y"]);
        gateway.save("config.toml", &config(weights));
        load.assert_no_failure();
        let [share] = shares(&gateway, 200, [&canary]);
        if weights.contains(&0) {
            assert_eq!(share, expected, "{weights:?}");
        } else {
            assert_share(share, expected);
        }
    }
}

#[test]
fn a_weight_is_its_urls_share_however_many_addresses_that_has() {
    let ([first, second], url) = dns::twins();
    let urls = format!("[{{url: '{url}', weight: 9}}, http://BACKEND]");
    let gateway =
        with_names(&format!("[apis.'a.yaml']\n{IN_TURN}"), &api("a", PATHS).replace("[http://BACKEND]", &urls));
    for (share, expected) in shares(&gateway, 200, [&first, &second, &gateway.backend]).into_iter().zip([90, 90, 20]) {
        assert_share(share, expected);
    }
    second.set(Mood::Answers(503));
    failures(&gateway, "/a/x", 30);
    let [share] = shares(&gateway, 200, [&gateway.backend]);
    assert_share(share, 20);
}

#[test]
fn a_retry_reaches_a_canary_with_a_small_weight() {
    let canary = Backend::start();
    let config = format!(
        "[router.upstream.health]\nejectOn = 'off'\n[apis.'a.yaml']\n\
         urls = [{{ url = 'http://BACKEND', weight = 99 }}, '{}']\nretries = {{ count = 1, statuses = [503] }}",
        canary.url()
    );
    let gateway = Gateway::start(&config, &api("a", PATHS));
    gateway.backend.set(Mood::Answers(503));
    assert_eq!(shares(&gateway, 30, [&canary]), [30]);
}

#[test]
fn a_dead_backend_answers_after_one_connect_unless_a_key_adds_a_retry() {
    let hole = BlackHole::open();
    let url = format!("http://{}", hole.address.replace("127.0.0.1", "localhost"));
    for (config, attempts) in [("", 1), ("[router.upstream.retry]\nretryOnReset = true", 2)] {
        let text = api("a", &format!("x-timeouts: {{connect: 2}}\n{PATHS}")).replace("http://BACKEND", &url);
        let gateway = Gateway::start(config, &text);
        let reply = gateway.get("/a/x");
        reply.assert_error(503, "102503");
        assert_took(reply.took, 2000 * attempts);
        assert_eq!(gateway.envoy.logged("/a/x")["attempts"], attempts);
    }
}
