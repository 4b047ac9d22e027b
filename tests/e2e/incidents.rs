//! Incidents of backends, on a real Envoy, and what the operator is told of each.

use std::io::Write;
use std::net::TcpListener;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::backend::Mood;
use crate::support::certificates::Authority;
use crate::support::client::Head;
use crate::support::gateway::Plan;
use crate::support::pair::{PATHS, ejected, two_addresses_of_a_name, two_backends, two_restartable_backends};
use crate::support::python::{call, grpc_gateway};
use crate::support::traffic::{ON, address, picked, route, to};
use crate::support::*;

const DEADLINES: &str = "[traffic]\n[router]\ndeadlineHeader = 'x-timeout-ms'\n";

/// The causes that have a count.
fn failures(route: &Value) -> Value {
    route["failures"].as_object().unwrap().clone().into_iter().filter(|(_, count)| *count != 0).collect()
}

fn series(name: &str, path: &str, cause: &str) -> String {
    format!(
        r#"hourgate_route_{name}{{environment="Default",side="production",method="GET",path="{path}",cause="{cause}"}}"#
    )
}

#[test]
fn requests_that_a_breaker_sheds_or_a_deadline_ends_are_failures_everywhere() {
    let gateway =
        Gateway::start(&format!("{DEADLINES}[apis.'a.yaml']\ncircuitBreakers.maxRequests = 40"), &api("a", PATHS));
    assert_eq!(gateway.get("/a/x").status, 200);
    gateway.backend.set(Mood::Hangs);
    std::thread::scope(|scope| {
        scope.spawn(|| gateway.crowd(40, 40, &["x-timeout-ms: 3000"], to("/a/x")));
        wait_until("the breaker to fill", || gateway.backend.seen("/x").len() == 41);
        gateway.crowd(4, 59, &[], to("/a/x"));
    });
    let traffic = gateway.server.wait_for_requests(100);
    let counted = route(&traffic["routes"], "/a/x");
    assert_eq!(failures(counted), json!({"deadline": 40, "shed": 59}));
    assert_eq!(
        picked(counted, "requests failed failing p99Millis verdict"),
        json!([100, 99, "shed", null, "investigate"])
    );
    let metrics = [("failures_total", "shed"), ("failures_total", "deadline"), ("failing", "shed")];
    assert_eq!(metrics.map(|(name, cause)| gateway.server.metric(&series(name, "/a/x", cause))), [59.0, 40.0, 1.0]);
    assert_has(&gateway.server.ask("traffic").exits(0), &["99 (99%)", "failing now: 59 shed, 40 deadline"]);
    let told = "59 shed by a circuit breaker; 40 cut off by the caller's deadline";
    assert_has(&gateway.status("").exits(0), &["converged", "trouble: a: GET /a/x is failing (99%)", told]);
    assert_has(
        &gateway.server.wait_for_trouble("route-failing"),
        &[&format!("The backend is {}.", gateway.backend.url())],
    );
    gateway.server.assert_headline("bad", "a: GET /a/x is failing (99%): mostly shed by a circuit breaker");
}

/// A service that calls `/inventory/x` through the gateway for each request, and passes on its deadline if it gets one.
fn start_orders(gateway_port: u16) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let serve = move |mut socket: std::net::TcpStream| -> std::io::Result<()> {
        let head = Head::read(&mut std::io::BufReader::new(&socket))?;
        let deadline = format!("x-timeout-ms: {}", head.get("x-timeout-ms").unwrap_or("none"));
        let status = Connection::open(gateway_port)?.request("GET", "/inventory/x", &[&deadline], b"")?.status;
        sleep(if status == 200 { 0 } else { 50 });
        write!(socket, "HTTP/1.1 {status} X\r\ncontent-length: 0\r\nconnection: close\r\n\r\n")
    };
    std::thread::spawn(move || {
        listener.incoming().flatten().for_each(|socket| drop(std::thread::spawn(move || serve(socket))))
    });
    url
}

#[test]
fn a_slow_address_behind_a_deadline_is_named_and_the_outer_limit_is_not_blamed() {
    for balance in ["least-requests", "round-robin"] {
        let (plan, slow) = (Plan::new(), Backend::start());
        let config = format!(
            "{DEADLINES}[apis.'a.yaml']\nurls = '{}'\ntimeouts = '800ms'\n\
             [apis.'inventory.yaml']\nurls = ['http://BACKEND', '{}']\ntimeouts = 5\nbalance = '{balance}'",
            start_orders(plan.port),
            slow.url(),
        );
        plan.site.write("apis/inventory.yaml", &api("inventory", PATHS));
        let gateway = plan.with(&config, &api("orders", PATHS)).start(Protocol::Delta);
        gateway.backend.set(Mood::Slow(10));
        slow.set(Mood::Slow(10));
        gateway.crowd(1, 30, &[], to("/orders/x"));
        slow.set(Mood::Slow(4000));
        let failed = gateway.crowd(8, if balance == "round-robin" { 60 } else { 200 }, &[], to("/orders/x"));
        let traffic = wait_for("the failures", || {
            let routes = gateway.server.traffic()["routes"].take();
            Some(routes).filter(|routes| routes.as_array().unwrap().iter().all(|route| route["failed"] == failed))
        });
        let inventory = route(&traffic, "/inventory/x");
        assert_eq!((failures(inventory), &inventory["p99Millis"]), (json!({"deadline": failed}), &Value::Null));
        assert_has(&gateway.server.ask("traffic GET /inventory/x").exits(0), &[&slow.address(), "caller left, above"]);
        let backends = gateway.server.backends();
        assert_eq!(
            picked(&backends[0], "api url address state failed"),
            json!(["inventory", slow.url(), slow.address(), "failing", failed])
        );
        assert_eq!(picked(address(&backends, &gateway.backend.address()), "state failed"), json!(["healthy", 0]));
        let advice = gateway.server.ask("suggest --format json").json();
        assert_eq!(
            picked(route(&advice, "/orders/x"), "verdict suggestedMillis tryMillis"),
            json!(["investigate", null, null])
        );
        assert_has(
            route(&advice, "/orders/x")["reason"].as_str().unwrap(),
            &["probably waiting for", "GET /inventory/x"],
        );
        gateway.server.assert_headline("bad", &format!("inventory: {} is failing", slow.address()));
    }
}

#[test]
fn an_outer_limit_is_not_raised_while_another_apis_address_keeps_requests_waiting_as_long() {
    let (plan, slow) = (Plan::new(), Backend::start());
    let config = format!(
        "{ON}[apis.'a.yaml']\nurls = '{}'\ntimeouts = '800ms'\n[apis.'b.yaml']\ntimeouts = 4\n\
         [apis.'inventory.yaml']\nurls = ['http://BACKEND', '{}']\nbalance = 'round-robin'",
        start_orders(plan.port),
        slow.url(),
    );
    plan.site.write("apis/b.yaml", &api("other", PATHS));
    plan.site.write("apis/inventory.yaml", &api("inventory", PATHS));
    let gateway = plan.with(&config, &api("orders", PATHS)).start(Protocol::Delta);
    slow.set(Mood::Slow(1200));
    assert!(gateway.crowd(8, 40, &[], to("/orders/x")) > 10);
    // The slow address does not take long enough to explain these.
    assert_eq!(gateway.crowd(8, 8, &[], to("/other/x?delay=9000")), 8);
    gateway.server.wait_for_requests(88);
    let advice = gateway.server.ask("suggest --format json").json();
    assert_eq!(["/orders/x", "/other/x"].map(|path| &route(&advice, path)["verdict"]), ["investigate", "raise"]);
    let told = "inventory is keeping requests waiting as long";
    assert_has(route(&advice, "/orders/x")["reason"].as_str().unwrap(), &[told]);
    assert_has(&gateway.status("").exits(0), &[told]);
}

#[test]
fn addresses_that_slow_down_together_under_load_are_an_overload() {
    let (gateway, second) = two_backends(ON, "timeouts = '500ms'");
    assert_overload_is_told(&gateway, [&gateway.backend, &second]);
    wait_until("its end", || {
        gateway.crowd(1, 20, &[], to("/a/x"));
        gateway.server.backends()[0]["overload"]["over"] == true
    });
    let backends = gateway.server.ask("backends").exits(0);
    assert!(backends.contains("a was overloaded") && !backends.contains("2 overloaded"), "{backends}");
}

#[test]
fn the_address_that_survives_an_ejection_is_not_blamed_for_an_overload() {
    let (gateway, twins) = two_addresses_of_a_name(ON, "timeouts = '500ms'");
    assert_overload_is_told(&gateway, twins.each_ref());
    assert_eq!(ejected(&gateway), 1);
}

#[test]
fn an_overload_that_follows_the_loss_of_an_address_is_put_down_to_that() {
    let (gateway, [dead, live]) = two_restartable_backends(DEADLINES);
    [&dead, &live].iter().for_each(|backend| backend.set(Mood::OneAtATime(50)));
    let send_steadily = || {
        std::thread::scope(|scope| {
            for _ in 0..120 {
                scope.spawn(|| gateway.crowd(1, 1, &["x-timeout-ms: 1000"], to("/a/x")));
                sleep(32);
            }
        })
    };
    send_steadily();
    dead.stop();
    send_steadily();
    gateway.server.assert_headline("bad", "a is overloaded with 1 address down");
    let told = gateway.status("").exits(0);
    assert!(told.contains(&format!("{} is out", dead.address())) && !told.contains("database"), "{told}");
}

fn assert_overload_is_told(gateway: &Gateway, backends: [&Backend; 2]) {
    for backend in backends {
        backend.set(Mood::OneAtATime(25));
    }
    assert_eq!(gateway.crowd(2, 150, &[], to("/a/x")), 0);
    assert!(gateway.crowd(60, 400, &[], to("/a/x")) > 100);
    gateway.server.wait_for_requests(550);
    let (trouble, backends) = (gateway.server.wait_for_trouble("overload"), gateway.server.backends());
    // A busy machine adds to the backends' best time.
    let most = backends[0]["overload"]["maxRequests"].as_u64().unwrap();
    assert!((2..=3).contains(&most), "{backends:#}");
    assert_has(&trouble, &["a is overloaded", &format!("maxRequests = {most} }}")]);
    assert!(backends.as_array().unwrap().iter().all(|row| row["state"] == "healthy" || row["state"] == "out"));
    let advice = gateway.server.ask("suggest").exits(0);
    assert_has(&advice, &["investigate", "Its backend is overloaded"]);
    assert!(!advice.contains("One backend") && !advice.contains("The line to change"), "{advice}");
    gateway.server.assert_headline("bad", "a is overloaded");
}

#[test]
fn one_slow_address_or_operation_or_a_slow_dependency_is_no_overload() {
    let (gateway, _second) = two_backends(ON, "balance = 'round-robin'");
    let is_overloaded = |requests: u64| {
        gateway.server.wait_for_requests(requests);
        !gateway.server.backends()[0]["overload"].is_null()
    };
    gateway.crowd(2, 100, &[], to("/a/x?delay=15"));
    gateway.crowd(2, 12, &[], to("/a/x?delay=300"));
    assert!(!is_overloaded(112));
    gateway.crowd(20, 200, &[], |number| format!("/a/x?delay={}", [15, 300][number / 2 % 2]));
    assert!(!is_overloaded(312));
    let (gateway, second) = two_backends(ON, "balance = 'round-robin'");
    gateway.crowd(2, 40, &[], to("/a/x?delay=15"));
    second.set(Mood::Slow(300));
    gateway.crowd(20, 200, &[], to("/a/x?delay=15"));
    gateway.server.wait_for_requests(240);
    assert_eq!(
        picked(&gateway.server.backends()[0], "address state overload"),
        json!([second.address(), "slow", null])
    );
    gateway.server.assert_headline("waiting", &format!("a: {} is slow", second.address()));
}

#[test]
fn a_backend_that_slows_down_at_a_steady_rate_is_not_told_to_shed() {
    let (gateway, second) = two_backends(ON, "");
    let send_steadily = |millis: u64| {
        [&gateway.backend, &second].iter().for_each(|backend| backend.set(Mood::Slow(millis)));
        std::thread::scope(|scope| {
            for _ in 0..100 {
                scope.spawn(|| gateway.get("/a/x"));
                sleep(40);
            }
        });
    };
    send_steadily(40);
    send_steadily(700);
    gateway.server.wait_for_requests(200);
    assert_eq!(gateway.server.backends()[0]["overload"]["demandRose"], false);
    assert_has(&gateway.server.ask("backends").exits(0), &["is slow on every address", "A breaker would not help"]);
    // Few in flight do not make it quick again.
    gateway.crowd(1, 14, &[], to("/a/x"));
    gateway.server.wait_for_requests(214);
    assert_eq!(gateway.server.backends()[0]["overload"], Value::Null);
}

#[test]
fn an_address_that_begins_to_hang_is_named_after_three_callers_and_cleared_soon_after_it_is_mended() {
    let (gateway, second) = two_backends(DEADLINES, "balance = 'round-robin'");
    gateway.crowd(4, 600, &[], to("/a/x"));
    second.set(Mood::Hangs);
    assert_eq!(gateway.crowd(1, 6, &["x-timeout-ms: 400"], to("/a/x")), 3);
    assert_has(&gateway.server.wait_for_trouble("address-failing"), &[&second.address(), "The last 3 all did"]);
    gateway.crowd(20, 400, &["x-timeout-ms: 100"], to("/a/x"));
    gateway.server.wait_for_trouble("route-failing");
    second.set(Mood::Well);
    // A minute has not passed when this gives up.
    let start = std::time::Instant::now();
    while gateway.server.status()["troubles"] != json!([]) {
        assert!(start.elapsed() < Duration::from_secs(50));
        gateway.crowd(1, 20, &[], to("/a/x?unrecorded&delay=20"));
    }
}

#[test]
fn of_two_apis_that_fail_together_the_one_that_is_called_comes_first() {
    let (plan, second) = (Plan::new(), Backend::start());
    let config = format!(
        "{DEADLINES}[apis.'a.yaml']\nurls = '{}'\n[apis.'z.yaml']\nurls = ['http://BACKEND', '{}']",
        start_orders(plan.port),
        second.url()
    );
    plan.site.write("apis/z.yaml", &api("inventory", PATHS));
    let gateway = plan.with(&config, &api("orders", PATHS)).start(Protocol::Delta);
    gateway.crowd(4, 40, &[], to("/orders/x"));
    [&gateway.backend, &second].iter().for_each(|backend| backend.set(Mood::Answers(500)));
    assert_eq!(gateway.crowd(4, 60, &[], to("/orders/x")), 60);
    gateway.server.wait_for_requests(200);
    gateway.server.assert_headline("bad", "inventory: GET /inventory/x is failing (60%): answered with a server error");
    assert_has(&gateway.server.ask("backends").exits(0), &["2 unwell", "inventory: its addresses fail alike"]);
}

#[test]
fn apis_that_fail_apart_are_given_no_common_address() {
    let (plan, [own, twice]) = (Plan::new(), [(); 2].map(|()| Backend::start()));
    for name in ["b", "c"] {
        plan.site.write(&format!("apis/{name}.yaml"), &api(name, PATHS));
    }
    let config = format!(
        "{ON}[apis.'b.yaml']\nurls = '{own}'\n[apis.'c.yaml']\nurls = '{twice}'\n\
         [apis.'c.yaml'.operations.'GET /y']\nurls = ['{twice}', '{twice}']",
        own = own.url(),
        twice = twice.url(),
    );
    let gateway = plan.with(&config, &api("a", PATHS)).start(Protocol::Delta);
    for (path, requests) in [("/a/x", 60), ("/b/x", 10), ("/c/x", 10), ("/c/y", 10)] {
        gateway.crowd(1, requests, &[], to(&format!("{path}?status=500")));
    }
    gateway.server.wait_for_requests(90);
    gateway.server.assert_headline("bad", "2 other APIs are in trouble");
    assert!(!client::get(gateway.server.admin_port, "/").text().contains("most of them"));
}

#[test]
fn an_ejection_shows_with_or_without_traffic_and_ends_by_itself() {
    for traffic in [ON, ""] {
        let (gateway, second) =
            two_backends(&format!("{traffic}[router.upstream.health]\nejectOn = '5xx'\nejectFor = 8"), "");
        second.set(Mood::Answers(500));
        gateway.crowd(1, 60, &[], to("/a/x"));
        second.set(Mood::Well);
        assert_has(
            &gateway.server.wait_for_trouble("address-out"),
            &[&format!("a: {} is out", second.address()), "ejected"],
        );
        assert_eq!(picked(&gateway.server.backends()[0], "address state"), json!([second.address(), "out"]));
        assert_eq!(gateway.server.backends()[0]["failed"].is_null(), traffic.is_empty());
        let labels = format!(
            r#"environment="Default",side="production",api="a",file="conf/apis/a.yaml",address="{}""#,
            second.address()
        );
        assert_eq!(gateway.server.metric(&format!(r#"hourgate_backend_state{{{labels},state="out"}}"#)), 1.0);
        assert_eq!(gateway.server.metric(r#"hourgate_troubles{kind="address-out"}"#), 1.0);
        gateway.server.assert_headline("bad", &format!("a: {} is out", second.address()));
        gateway.status("").exits(0);
        wait_until("it to be back", || gateway.server.backends()[0]["state"] != "out");
    }
}

#[test]
fn addresses_that_are_all_ejected_are_not_out() {
    let (gateway, _second) = two_backends(ON, "");
    gateway.crowd(1, 40, &[], to("/a/x?status=503"));
    assert_has(&gateway.server.wait_for_trouble("all-addresses-sick"), &["are ejected", "in common"]);
    assert_eq!(picked(&gateway.server.backends(), "0/state 1/state"), json!(["failing", "failing"]));
    gateway.server.assert_headline("bad", "a: GET /a/x is failing (100%): answered with a server error");
}

#[test]
fn addresses_that_were_all_ejected_and_serve_again_are_no_alarm() {
    let (gateway, second) = two_backends(ON, "retries = { count = 1, statuses = [503] }");
    // As in a rolling restart, each fails in its turn while the other saves its requests.
    second.set(Mood::Answers(503));
    wait_until("an ejection", || gateway.get("/a/x").status == 200 && ejected(&gateway) == 1);
    second.set(Mood::Well);
    gateway.crowd(4, 600, &[], to("/a/x"));
    gateway.backend.set(Mood::Answers(503));
    wait_until("another", || gateway.get("/a/x").status == 200 && ejected(&gateway) == 2);
    gateway.backend.set(Mood::Well);
    // Only an answer shows that an address is well again.
    assert_eq!(gateway.crowd(1, 40, &[], to("/a/x")), 0);
    assert_has(&gateway.server.wait_for_trouble("all-addresses-sick"), &["The requests succeed"]);
    gateway.server.assert_headline("waiting", "a: nearly all addresses are ejected");
}

#[test]
fn an_address_that_has_just_begun_to_fail_is_told_by_its_latest_requests() {
    let (gateway, second) = two_backends(ON, "balance = 'round-robin'");
    gateway.crowd(1, 1000, &[], to("/a/x"));
    second.set(Mood::Answers(500));
    assert_eq!(gateway.crowd(1, 8, &[], to("/a/x")), 4);
    let title = format!("a: {} is failing (its last 4 requests): answered with a server error", second.address());
    gateway.server.assert_headline("bad", &title);
}

#[test]
fn a_short_run_of_failures_blames_no_address_while_its_peer_has_them_too() {
    let (gateway, _second) = two_backends(ON, "balance = 'round-robin'");
    gateway.crowd(1, 1000, &[], to("/a/x"));
    // Each fails every other request, and then one fails three in a row.
    let has_failed = |number: usize| if number < 32 { number % 4 < 2 } else { number.is_multiple_of(2) };
    assert_eq!(
        gateway.crowd(1, 38, &[], |number| format!("/a/x?status={}", [200, 500][usize::from(has_failed(number))])),
        19
    );
    gateway.server.wait_for_requests(1038);
    assert_eq!(picked(&gateway.server.backends(), "0/state 1/state"), json!(["healthy", "healthy"]));
}

#[test]
fn an_address_that_fails_in_a_new_way_is_told_by_that_way() {
    let (gateway, second) = two_backends(DEADLINES, "balance = 'round-robin'");
    assert_eq!(gateway.crowd(1, 60, &[], to("/a/x?status=500")), 60);
    gateway.crowd(1, 200, &[], to("/a/x"));
    second.set(Mood::Hangs);
    assert_eq!(gateway.crowd(1, 16, &["x-timeout-ms: 400"], to("/a/x")), 8);
    let title = format!("a: {} is failing (its last 8 requests): cut off by the caller", second.address());
    gateway.server.assert_headline("bad", &title);
    assert!(!gateway.server.ask("backends").exits(0).contains("none is the cause"));
}

#[test]
fn a_dead_address_is_never_healthy_and_puts_no_blame_on_the_live_one() {
    // Replies of 503 eject the live address too, and the dead one then gets requests again.
    for (status, state) in [(500, "out"), (503, "failing")] {
        let (gateway, [dead, live]) = two_restartable_backends(ON);
        gateway.crowd(1, 100, &[], to("/a/x"));
        dead.stop();
        assert_eq!(gateway.crowd(1, 60, &[], to("/a/x")), 0);
        assert_has(&gateway.server.wait_for_trouble("address-out"), &[&dead.address(), "connections to it failed"]);
        assert_eq!(gateway.crowd(1, 50, &[], to(&format!("/a/y?status={status}"))), 50);
        gateway.server.wait_for_requests(210);
        wait_until("its state", || address(&gateway.server.backends(), &dead.address())["state"] == state);
        gateway.server.assert_headline("bad", &format!("a: {} is {state}", dead.address()));
        let told = gateway.status("").exits(0);
        assert!(!told.contains(&live.address()) && !told.contains("in common"), "{told}");
        if state == "failing" {
            let _restarted = Backend::on(occupy(dead.port), None);
            wait_until("it to be well", || {
                gateway.crowd(1, 10, &[], to("/a/x"));
                address(&gateway.server.backends(), &dead.address())["state"] == "healthy"
            });
            assert_eq!(ejected(&gateway), 2);
        }
    }
}

#[test]
fn a_second_main_url_is_no_canary() {
    let [second, canary] = [(); 2].map(|()| Backend::start());
    let entry = |url: &str, weight: u32| format!("{{url = '{url}', weight = {weight}}}");
    let urls = [entry("http://BACKEND", 45), entry(&second.url(), 45), entry(&canary.url(), 10)].join(", ");
    let gateway = Gateway::start(&format!("{ON}[apis.'a.yaml']\nurls = [{urls}]"), &api("a", PATHS));
    gateway.crowd(1, 40, &[], to("/a/x"));
    gateway.server.wait_for_requests(40);
    let backends = gateway.server.backends();
    assert_eq!([second, canary].map(|it| address(&backends, &it.address())["canary"].is_object()), [false, true]);
}

#[test]
fn a_canary_that_is_taken_out_leaves_no_blame_with_the_main_url() {
    let canary = Backend::start();
    let config = |weight: u32| {
        let urls = format!("[{{url = 'http://BACKEND', weight = 9}}, {{url = '{}', weight = {weight}}}]", canary.url());
        format!("{ON}[apis.'a.yaml']\ntimeouts = 4\nurls = {urls}")
    };
    let gateway = Gateway::start(&config(1), &api("a", PATHS));
    canary.set(Mood::Hangs);
    std::thread::scope(|scope| {
        scope.spawn(|| gateway.crowd(10, 60, &[], to("/a/x")));
        wait_until("every request", || canary.seen("/x").len() + gateway.backend.seen("/x").len() == 60);
        gateway.save("config.toml", &config(0));
    });
    gateway.server.wait_for_requests(60);
    let trouble = gateway.server.wait_for_trouble("route-failing");
    assert!(!trouble.contains(&gateway.backend.address()), "{trouble}");
    assert_eq!(picked(address(&gateway.server.backends(), &canary.address()), "url gone"), json!([null, true]));
    assert!(!client::get(gateway.server.admin_port, "/metrics").text().contains(&canary.address()));
}

#[test]
fn a_grpc_call_fails_by_its_own_status_live_and_in_the_log() {
    let (_service, port) = python::start("stock.py");
    let gateway = grpc_gateway("[traffic]\nsample = 100", &[port], "");
    call(&gateway, "grpc /shop.Stock/Fail INTERNAL 9 80");
    call(&gateway, "grpc /shop.Stock/FailLate INTERNAL 9 20");
    let traffic = gateway.server.wait_for_requests(100);
    assert_eq!(picked(&traffic["routes"][0], "errors failures/backend failing"), json!([100, 100, "backend"]));
    assert_eq!(gateway.server.backends()[0]["state"], "failing");

    call(&gateway, "grpc /shop.Stock/Fail NOT_FOUND 9 3");
    call(&gateway, "grpc /shop.Stock/Get 0");
    gateway.envoy.logged("/shop.Stock/Get");
    gateway.site.write("envoy.log", &gateway.envoy.process.log());
    let logged = gateway.site.json("traffic --from conf/envoy.log");
    assert_eq!(picked(&logged["routes"][0], "requests failed rejected/404"), json!([104, 100, 3]));
}

#[test]
fn a_canary_is_compared_with_its_main_url_once_the_requests_can_tell() {
    let ([main, twin], url) = dns::twins();
    let urls = format!("[{{url = '{url}', weight = 90}}, {{url = 'http://BACKEND', weight = 10}}]");
    let (gateway, _) = dns::start(Plan::new().with(&format!("{ON}[apis.'a.yaml']\nurls = {urls}"), &api("a", PATHS)));
    for (backend, millis) in [(&main, 20), (&twin, 20), (&gateway.backend, 120)] {
        backend.set(Mood::Slow(millis));
    }
    let after = |more: usize, total: u64| {
        gateway.crowd(4, more, &[], to("/a/x"));
        gateway.server.wait_for_requests(total);
        address(&gateway.server.backends(), &gateway.backend.address())["canary"].clone()
    };
    assert_eq!(picked(&after(20, 20), "mainUrl latency errors"), json!([url, "indistinct", "indistinct"]));
    assert_has(&gateway.server.ask("backends").exits(0), &["The requests so far cannot tell the canary"]);
    assert_eq!(picked(&after(180, 200), "latency errors"), json!(["worse", "indistinct"]));
    let share = gateway.backend.seen("/x").len();
    assert_has(
        &gateway.server.ask("backends").exits(0),
        &[&format!("times slower than {url}"), &format!("{share} requests against {}", 200 - share)],
    );
    gateway.server.assert_headline("waiting", &format!("a: the canary {} is slow", gateway.backend.address()));
    gateway.backend.set(Mood::Answers(500));
    assert_eq!(after(100, 300)["errors"], "worse");
}

#[test]
fn dns_a_refusal_a_certificate_tls_and_a_reset_are_told_apart() {
    let (plan, closed) = (Plan::new(), free_port());
    let secured =
        Backend::on(TcpListener::bind("127.0.0.1:0").unwrap(), Some(Authority::new("stranger").server("127.0.0.1")));
    let plain = TcpListener::bind("127.0.0.1:0").unwrap();
    let cases = [
        ("certificate", format!("https://{}", secured.address()), "TLS certificate is not trusted"),
        ("dns", "http://gone.test".into(), "DNS gave no address"),
        ("refused", format!("http://127.0.0.1:{closed}"), "the connection was refused"),
        ("tls", format!("https://{}", plain.local_addr().unwrap()), "TLS failed"),
        ("reset", plan.backend.url(), "the connection was reset"),
    ];
    std::thread::spawn(move || {
        let answer =
            |mut socket: std::net::TcpStream| (socket.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n"), sleep(100));
        plain.incoming().flatten().for_each(|socket| drop(answer(socket)));
    });
    let trusted = Authority::new("ours").write(&plan.site, "ca.pem");
    plan.site.write("config.toml", &format!("{ON}[router.upstream.tls]\ntrustedCertPath = {trusted:?}"));
    for (name, url, _) in &cases {
        plan.site.write(&format!("apis/{name}.yaml"), &api(name, PATHS).replace("http://BACKEND", url));
    }
    let (gateway, _) = dns::start(plan);
    for (sent, (name, _, told)) in (1..).zip(&cases) {
        assert_eq!(gateway.crowd(1, 5, &[], to(&format!("/{name}/x?hangup"))), 5);
        let traffic = gateway.server.wait_for_requests(5 * sent);
        let fields = format!("failures/unreachable failureDetails/{name}");
        assert_eq!(picked(route(&traffic["routes"], &format!("/{name}/x")), &fields), json!([5, 5]), "{name}");
        assert_has(&gateway.server.ask(&format!("traffic GET /{name}/x")).exits(0), &[told]);
    }
    assert_has(&gateway.server.wait_for_trouble("no-address"), &["dns: http://gone.test has no address"]);
    assert_has(&gateway.status("").exits(0), &cases.each_ref().map(|(.., told)| *told));
    gateway.server.assert_headline("bad", "4 other APIs are in trouble");
}

#[test]
fn an_async_call_counts_by_how_it_ended() {
    let paths = format!(
        "x-timeouts: {{async: true, route: 300ms}}\n\
         paths: {{/dead: {{get: {{x-hourgate: {{urls: 'http://127.0.0.1:{}'}}}}}}, /x: {{get: {{}}}}}}",
        free_port()
    );
    let gateway = Gateway::start(ON, &api("a", &paths));
    for target in [&["/a/dead"; 6][..], &["/a/x", "/a/x?status=503", "/a/x?delay=5000"]].concat() {
        assert_eq!(gateway.get(target).status, 202);
    }
    // Each is counted apart when it is accepted, and as a request when it ends.
    let traffic = gateway.server.wait_for_requests(18);
    assert_eq!(failures(route(&traffic["routes"], "/a/dead")), json!({"unreachable": 6}));
    assert_eq!(failures(route(&traffic["routes"], "/a/x")), json!({"timeout": 1, "backend": 1}));
    assert_eq!(picked(&gateway.server.backends()[0], "state failures/unreachable"), json!(["failing", 6]));
    gateway.server.process.wait_for_line("to GET /a/dead got no connection to the backend");
    gateway.server.assert_headline("bad", "a: GET /a/dead is failing (100%): unreachable");
}

#[test]
fn a_few_timeouts_within_chance_alarm_no_command_and_no_page() {
    let paths = "x-timeouts: 2\npaths: {/x: {get: {}}, /y: {get: {}}}";
    let gateway = Gateway::start(ON, &api("a", paths));
    for (path, requests, timeouts) in [("x", 3462, 4), ("y", 648, 1)] {
        let target = |number: usize| format!("/a/{path}?unrecorded&delay={}", if number < timeouts { 9000 } else { 0 });
        assert_eq!(gateway.crowd(8, requests, &[], target), timeouts);
    }
    let traffic = gateway.server.wait_for_requests(4110);
    assert_eq!(picked(route(&traffic["routes"], "/a/x"), "verdict failing"), json!(["keep", null]));
    gateway
        .site
        .run(&format!("check --live --deny-warnings --admin-address 127.0.0.1:{}", gateway.server.admin_port))
        .exits(0);
    assert_eq!(gateway.server.status()["troubles"], json!([]));
    assert!(!client::get(gateway.server.admin_port, "/metrics").text().contains("hourgate_route_failing{"));
    gateway.server.assert_headline("good", "Everything has applied");
}

#[test]
fn ordinary_hang_ups_refusals_and_absurd_deadlines_raise_no_trouble() {
    let (gateway, _second) = two_backends(DEADLINES, "");
    std::thread::scope(|scope| {
        scope.spawn(|| gateway.crowd(6, 3000, &[], |number| format!("/a/x?unrecorded&delay={}", 2 + number % 9)));
        scope
            .spawn(|| gateway.crowd(1, 400, &[], |number| format!("/a/x?status={}", [401, 403, 404, 429][number % 4])));
        scope.spawn(|| assert_eq!(gateway.crowd(1, 100, &["x-timeout-ms: 1"], to("/a/y?delay=400")), 100));
        scope.spawn(|| gateway.crowd(4, 40, &[], to("/a/y?delay=400")));
        for number in 0..60 {
            let mut connection = gateway.connect();
            connection.send(&format!("GET /a/x?delay=900&left={number} HTTP/1.1\r\nhost: localhost\r\n\r\n"));
            std::thread::sleep(Duration::from_millis(30 + number));
        }
    });
    let traffic = gateway.server.wait_for_requests(3600);
    let [x, y] = ["/a/x", "/a/y"].map(|path| route(&traffic["routes"], path));
    assert_eq!([failures(x), failures(y)], [json!({"abandoned": 60}), json!({"deadline": 100})]);
    assert_eq!(x["rejected"], json!({"401": 100, "403": 100, "404": 100, "429": 100}));
    assert!(y["p99Millis"].is_number());
    assert_eq!(gateway.server.status()["troubles"], json!([]));
    assert_eq!(picked(&gateway.server.backends(), "0/state 1/state"), json!(["healthy", "healthy"]));
    gateway.server.assert_headline("good", "Everything has applied");
}

#[test]
fn among_10000_routes_the_headline_names_the_cause_and_the_page_stays_small() {
    let (plan, sick) = (Plan::new(), Backend::start());
    let paths: String = (0..10).map(|path| format!("  /p{path}: {{get: {{}}}}\n")).collect();
    for number in 0..1000 {
        plan.site.write(&format!("apis/{number}.yaml"), &api(&format!("n{number}"), &format!("paths:\n{paths}")));
    }
    let table = format!("[apis.'777.yaml']\nurls = ['http://BACKEND', '{}']\nbalance = 'round-robin'", sick.url());
    plan.site.write("config.toml", &format!("{DEADLINES}{table}"));
    let gateway = plan.start(Protocol::Delta);
    gateway.crowd(4, 10_000, &[], |number| format!("/n{}/p{}?unrecorded", number / 10, number % 10));
    sick.set(Mood::Hangs);
    gateway.crowd(10, 200, &["x-timeout-ms: 400"], |number| format!("/n777/p{}", number / 50));
    let title = format!("n777: {} is failing (95%): cut off by the caller", sick.address());
    gateway.server.assert_headline("bad", &title);
    assert_eq!(gateway.server.backends()[0]["address"], sick.address());

    sick.set(Mood::Well);
    gateway.crowd(4, 3000, &[], |number| format!("/n{}/p0?status=500&unrecorded", number / 3));
    gateway.server.assert_headline(
        "bad",
        &format!("999 other APIs are in trouble, most of them on {}", gateway.backend.address()),
    );
    assert_eq!(gateway.server.status()["troubles"].as_array().unwrap().len(), 50);
    assert!(client::get(gateway.server.admin_port, "/").body.len() < 100_000);
}

#[test]
fn addresses_that_come_and_go_fill_neither_the_memory_nor_the_metrics() {
    let site = Site::new(ON);
    (0..100).for_each(|number| site.write(&format!("apis/{number}.yaml"), &api(&format!("n{number}"), PATHS)));
    let server = Server::start(&site, &[]);
    let memory_after = |batches: std::ops::Range<u32>| {
        let entry = |number: u32| {
            flood::answer_from(&format!("GET /n{}/x", number % 100), number.into(), Duration::from_millis(5))
        };
        let total = u64::from(batches.end) * 1000;
        let batch =
            move |batch: u32| flood::Batch::of(&(batch * 1000..(batch + 1) * 1000).map(entry).collect::<Vec<_>>());
        assert_eq!(flood::send(server.xds_port, "hourgate/1", batches.map(batch)), "0");
        wait_until("them to be counted", || {
            let traffic = server.traffic();
            let counted = traffic["routes"].as_array().unwrap().iter().map(|route| route["requests"].as_u64().unwrap());
            counted.sum::<u64>() + traffic["dropped"].as_u64().unwrap() == total
        });
        server.process.memory("VmRSS") / 1024.0
    };
    let (filled, later) = (memory_after(0..30), memory_after(30..150));
    assert!(later - filled < 20.0, "{filled} MiB, and then {later}");
    // Each API also has the address in its file, and one row for all those beyond the limit.
    assert_eq!(server.backends().as_array().unwrap().len(), 10_000 + 2 * 100);
    let metrics = client::get(server.admin_port, "/metrics").text();
    assert_eq!(metrics.matches("hourgate_backend_state{").count(), 2000);
}

#[test]
fn an_address_that_is_a_secret_shows_as_its_variable() {
    let mut plan = Plan::new();
    let secret = plan.backend.address();
    plan.site.env.insert("PLACE".into(), secret.clone());
    let config = format!("{ON}[apis.'a.yaml']\nurls = ['http://$env{{PLACE}}', 'http://127.0.0.1:{}']", free_port());
    let gateway = plan.with(&config, &api("a", PATHS).replace("BACKEND", "127.0.0.1:1")).start(Protocol::Delta);
    gateway.crowd(1, 4, &[], to("/a/x?status=500"));
    gateway.server.wait_for_trouble("address-out");
    assert_eq!(address(&gateway.server.backends(), "$env{PLACE}")["failed"], 4);
    for path in ["/", "/status", "/metrics", "/backends"] {
        let body = client::get(gateway.server.admin_port, path).body;
        assert!(!String::from_utf8_lossy(&body).contains(&secret), "{path}");
    }
}
