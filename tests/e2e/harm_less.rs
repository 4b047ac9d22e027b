//! What the default settings lose in an incident, by counts of real requests.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::backend::Mood;
use crate::support::gateway::Plan;
use crate::support::pair::{PATHS, assert_share, ejected, two_addresses_of_a_name, two_backends};
use crate::support::python::{call, grpc_gateway};
use crate::support::traffic::to;
use crate::support::*;

const DEADLINES: &str = "[router]\ndeadlineHeader = 'x-timeout-ms'";

#[test]
fn one_address_of_two_that_hangs_costs_callers_with_deadlines_a_tenth_at_most() {
    for (settings, requests, expected) in [("", 300, 0..=30), ("balance = 'round-robin'", 40, 20..=20)] {
        let (gateway, second) = two_backends(DEADLINES, settings);
        second.set(Mood::Hangs);
        let failed = gateway.crowd(8, requests, &["x-timeout-ms: 2000"], to("/a/x?delay=10"));
        println!("{failed} of {requests} failed with {settings:?}");
        assert!(expected.contains(&failed), "{failed} failed with {settings:?}");
    }
}

#[test]
fn one_address_of_two_that_fails_at_once_does_not_draw_the_requests() {
    let (gateway, second) = two_backends(DEADLINES, "");
    gateway.backend.set(Mood::Slow(20));
    second.set(Mood::Answers(500));
    let failed = gateway.crowd(8, 300, &["x-timeout-ms: 500"], to("/a/x"));
    println!("{failed} of 300 failed");
    assert!(failed <= 150 && ejected(&gateway) == 1, "{failed}");
}

#[test]
fn nor_does_one_that_fails_nearly_always() {
    let (gateway, second) = two_backends("[router.upstream.health]\nejectAfter = 150", "");
    gateway.backend.set(Mood::Slow(20));
    second.set(Mood::MostlyAnswers(500));
    wait_until("it to be left out", || gateway.crowd(8, 100, &[], to("/a/x?unrecorded")) == 0);
    assert_eq!(gateway.envoy.stat("ejections_enforced_failure_percentage"), 1);
}

#[test]
fn a_retry_leaves_the_idlest_address_for_a_busy_one() {
    let config = "[router.upstream.health]\nejectAfter = 9999";
    let (gateway, second) = two_backends(config, "retries = { count = 1, statuses = [503] }");
    gateway.backend.set(Mood::Slow(20));
    second.set(Mood::Answers(503));
    assert_eq!(gateway.crowd(8, 300, &[], to("/a/x")), 0);
    assert!(second.seen("/x").len() > 150);
}

#[test]
fn an_async_call_leaves_a_names_dead_address_for_its_busy_one() {
    let (live, url) = dns::lone_twin();
    let config = format!("[router.upstream.health]\nejectAfter = 9999\n[apis.'a.yaml']\nurls = '{url}'");
    let (gateway, _) =
        dns::start(Plan::new().with(&config, &api("a", &format!("x-timeouts: {{async: true}}\n{PATHS}"))));
    (0..100).for_each(|_| assert_eq!(gateway.get("/a/x?delay=2000").status, 202));
    wait_until("every call", || live.seen("/x").len() == 100);
}

#[test]
fn a_stream_reaches_the_live_address_after_that_has_been_ejected() {
    let config = format!("[apis.'a.yaml']\nurls = ['http://BACKEND', 'http://127.0.0.1:{}']", free_port());
    let gateway = Gateway::start(&config, &api("a", &format!("x-timeouts: {{streaming: true}}\n{PATHS}")));
    assert_eq!(gateway.crowd(1, 5, &[], to("/a/y?status=503")), 5);
    wait_until("the ejection", || ejected(&gateway) == 1);
    assert_eq!([1, 8].map(|callers| gateway.crowd(callers, 40, &[], to("/a/x?drip=2&gap=5"))), [0, 0]);
}

#[test]
fn a_names_live_address_keeps_the_requests_beside_a_dead_one() {
    let (_live, url) = dns::lone_twin();
    let (gateway, _) = dns::start(Plan::new().with(&format!("[apis.'a.yaml']\nurls = '{url}'"), &api("a", PATHS)));
    wait_until("the dead one's ejection", || gateway.crowd(1, 5, &[], to("/a/x")) == 0 && ejected(&gateway) == 1);
    assert_eq!(gateway.crowd(1, 10, &[], to("/a/y?status=503")), 10);
    assert_eq!([1, 8].map(|callers| gateway.crowd(callers, 40, &[], to("/a/x?delay=20"))), [0, 0]);
}

#[test]
fn a_canary_keeps_its_share_until_the_main_url_cannot_be_reached() {
    let canary = Backend::start();
    let config = |main: &str| {
        let urls = format!("[{{url = 'http://{main}', weight = 95}}, {{url = '{}', weight = 5}}]", canary.url());
        format!("[apis.'a.yaml']\ntimeouts = '1s'\nurls = {urls}")
    };
    let gateway = Gateway::start(&config("BACKEND"), &api("a", PATHS));
    for (callers, fault) in [(1, "status=503"), (1, "status=500"), (20, "delay=5000")] {
        gateway.crowd(callers, if callers == 1 { 100 } else { 20 }, &[], to(&format!("/a/y?{fault}")));
        assert_eq!(gateway.crowd(1, 200, &[], to(&format!("/a/x?after-{fault}"))), 0);
        assert_share(canary.seen(&format!("after-{fault}")).len(), 10);
    }
    let port = free_port();
    let listener = occupy(port);
    gateway.save("config.toml", &config(&format!("127.0.0.1:{port}")));
    vacate(listener);
    assert_eq!(gateway.crowd(4, 100, &[], to("/a/x")), 0);
}

#[test]
fn an_operation_that_fails_on_every_address_leaves_the_others_balanced() {
    let site = Site::new("");
    site.run("init fresh").exits(0);
    let of_init = std::fs::read_to_string(site.path("../fresh/config.toml")).unwrap();
    // Among the others at random, and then alone in a long run.
    for (status, alone) in [(500, 0), (500, 300), (503, 0), (503, 30)] {
        let (gateway, second) = two_backends(&of_init, "");
        let failing = format!("/a/y?status={status}");
        gateway.crowd(1, alone, &[], to(&failing));
        let is_failing = |number: usize| alone == 0 && fastrand::Rng::with_seed(number as u64).u8(..3) > 0;
        gateway.crowd(4, 1500, &[], |number| if is_failing(number) { failing.clone() } else { "/a/x".into() });
        let shares = [&gateway.backend, &second].map(|backend| backend.seen("/x").len());
        println!("{shares:?} with {status}, {alone} alone");
        assert!(shares[0] < 2 * shares[1] && shares[1] < 2 * shares[0], "{shares:?} with {status}, {alone} alone");
    }
}

#[test]
fn an_operation_that_answers_500_leaves_a_names_addresses_balanced() {
    let (gateway, twins) = two_addresses_of_a_name("", "");
    gateway.crowd(1, 30, &[], to("/a/y?status=500"));
    gateway.crowd(4, 600, &[], |number| ["/a/y?status=500", "/a/x"][number % 2].into());
    let shares = twins.each_ref().map(|backend| backend.seen("/x").len());
    assert!(shares[0] < 2 * shares[1] && shares[1] < 2 * shares[0], "{shares:?}");
}

#[test]
fn an_edit_while_dns_is_down_waits_and_a_restriction_does_not() {
    for outage in [dns::Mood::Silent, dns::Mood::Fails] {
        let (_twins, url) = dns::twins();
        let config = |more: &str| format!("[apis.'a.yaml']\nurls = '{url}'\n{more}");
        let edited = config("timeouts = {route = 7, poolIdle = '1s'}");
        let (gateway, mood) = dns::start(Plan::new().with(&config(""), &api("a", PATHS)));
        gateway.server.wait_for_status("statistics", |status| status["proxies"][0]["statistics"] == true);
        let load = load::Load::on(gateway.port, &["/a/x"]);
        let held_edit = |text: &str| {
            *mood.lock() = outage;
            gateway.site.write("config.toml", text);
            assert_has(&gateway.status("--wait 6s").exits(1), &["keeps a.yaml as it was, until DNS gives"]);
            assert!(!load.has_failed(), "requests failed while the edit waited");
        };
        held_edit(&edited);
        gateway.save("config.toml", &config(""));
        held_edit(&edited);
        assert_eq!(gateway.deadline("/a/x"), 60);
        *mood.lock() = dns::Mood::Answers;
        gateway.converge();
        assert_eq!(gateway.deadline("/a/x"), 7);
        load.assert_no_failure();

        *mood.lock() = outage;
        gateway.save("config.toml", &config("[apis.'a.yaml'.operations.'GET /y']\nexpose = false"));
        assert_eq!(gateway.get("/a/y").status, 404);
        assert_has(&gateway.server.wait_for_trouble("no-address"), &[&url]);
    }
}

#[test]
fn a_grpc_status_is_retried_as_the_http_status_that_stands_for_it() {
    let (_service, port) = python::start("stock.py");
    let retries = "retries = { count = 1, statuses = [503] }";
    let covered = grpc_gateway("", &[port], &format!("[apis.'a.yaml'.operations.'POST /{{method}}']\n{retries}"));
    assert_eq!(call(&covered, "grpc /shop.Stock/EveryOther x 9 2"), "done\ndone");
    let inherited = grpc_gateway("", &[port], retries);
    assert_eq!(call(&inherited, "grpc /shop.Stock/EveryOther x 9 2"), "UNAVAILABLE\ndone");
}

#[test]
fn unimplemented_ejects_nobody_and_internal_does() {
    let services = [(); 2].map(|()| python::start("stock.py"));
    let ports = services.each_ref().map(|(_, port)| *port);
    let gateway = grpc_gateway("[router.upstream.health]\nejectOn = '5xx'", &ports, "");
    assert_eq!(call(&gateway, "grpc /shop.Stock/Missing x 9 40"), ["UNIMPLEMENTED"; 40].join("\n"));
    assert_eq!(call(&gateway, "grpc /shop.Stock/Fail FAILED_PRECONDITION"), "FAILED_PRECONDITION");
    assert_eq!(call(&gateway, "grpc /shop.Stock/Get 0"), "done");
    assert_eq!(ejected(&gateway), 0);
    call(&gateway, "grpc /shop.Stock/Fail INTERNAL 9 40");
    assert!(ejected(&gateway) > 0);
}

#[test]
fn a_grpc_backend_is_checked_by_grpcs_protocol() {
    let services = [(); 2].map(|()| python::start("stock.py"));
    let ports @ [well, sick] = services.each_ref().map(|(_, port)| *port);
    let whole = grpc_gateway("", &ports, "health = 'grpc'");
    assert_eq!([whole.envoy.stat("a_production.membership_healthy"), whole.envoy.stat("health_check.failure")], [2, 0]);
    let gateway = grpc_gateway("", &ports, &format!("health = {{ path = 'grpc', service = 'down-on-{sick}' }}"));
    assert_eq!(call(&gateway, "grpc /shop.Stock/Port x 9 20"), vec![well.to_string(); 20].join("\n"));
    assert_has(
        &gateway.server.wait_for_trouble("address-out"),
        &[&sick.to_string(), "is out: it fails its health check"],
    );
    let plain = Site::with_api("[apis.'a.yaml']\nhealth = 'grpc'", &api("a", PATHS));
    assert_has(&plain.run("check").exits(1), &["needs a backend that speaks HTTP/2", "http2 = true"]);
}

#[test]
fn a_frozen_replica_holds_up_edits_and_new_proxies_for_under_ten_seconds() {
    let plan = Plan::new().with("", &api("a", PATHS));
    let mut other = Site::new("");
    (other.env, other.words) = (plan.site.env.clone(), plan.site.words.clone());
    other.write("apis/a.yaml", &api("a", PATHS));
    let second = Server::start(&other, &[]);
    let first = Server::start(&plan.site, &[]);
    let proxy = |[a, b]: [&Server; 2]| {
        Envoy::connect(&other, a.xds_port, Protocol::Delta, &format!("--xds 127.0.0.1:{}", b.xds_port))
    };
    let mut replicas = [&first, &second];
    let envoy = proxy(replicas);
    envoy.wait_ready();
    replicas.sort_by_key(|replica| replica.status()["proxies"].as_array().unwrap().is_empty());
    let [frozen, well] = replicas;
    frozen.wait_for_status("statistics", |status| status["proxies"][0]["statistics"] == true);
    frozen.process.signal(Signal::STOP);
    let start = Instant::now();
    for site in [&plan.site, &other] {
        site.write("apis/a.yaml", &api("a", &format!("x-timeouts: 7\n{PATHS}")));
    }
    wait_until("the edit", || client::get(plan.port, "/a/x").deadline() == 7);
    println!("the edit took {:?}", start.elapsed());
    assert!(start.elapsed() < Duration::from_secs(10));

    drop(envoy);
    // Each picks its first replica at random.
    for _ in 0..4 {
        let start = Instant::now();
        proxy([frozen, well]).wait_ready();
        println!("a new proxy took {:?}", start.elapsed());
        assert!(start.elapsed() < Duration::from_secs(10));
    }
}
