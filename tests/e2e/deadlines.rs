//! The caller's deadline, in a header and from real gRPC clients.

use crate::support::backend::{BlackHole, Seen};
use crate::support::client::assert_took;
use crate::support::gateway::Plan;
use crate::support::pair::{ejected, two_backends};
use crate::support::*;

const CONFIG: &str = "[router]\ndeadlineHeader = 'X-Timeout-Ms'\n";
const GRPC: &str = "content-type: application/grpc";
const ROUTES: &str = "
x-timeouts: 3
paths:
  /x: {get: {}, post: {}}
  /total: {x-timeouts: {route: 20, total: 2}, post: {}}
  /off: {x-timeouts: off, post: {}}
  /stream: {x-timeouts: {streaming: true}, post: {}}
  /async: {x-timeouts: {async: true}, post: {}}
  /own: {x-timeouts: {response: {status: 503, body: later}}, post: {}}
  /bounded: {x-timeouts: {route: off, total: 9}, post: {x-hourgate: {retries: 1}}}
  /retried: {x-timeouts: {route: 20}, post: {x-hourgate: {retries: 1}}}";

fn gateway(config: &str) -> Gateway {
    Gateway::start(&format!("{config}[router.upstream.timeouts]\nmaxRouteTimeout = 0"), &api("a", ROUTES))
}

fn millis(text: &str) -> u64 {
    text.trim_end_matches('m').parse().unwrap()
}

fn told(request: &Seen, header: &str) -> u64 {
    millis(request.head.get(header).unwrap())
}

/// A busy machine may have used some of it up.
#[track_caller]
fn assert_left(told: u64, of: u64) {
    assert!(told <= of && told + 250 > of, "{told} is left of {of}");
}

#[track_caller]
fn assert_deadline(reply: &Reply, millis: u64) {
    reply.assert_error(504, "102517");
    assert_has(&reply.text(), &["deadline"]);
    assert_took(reply.took, millis);
}

#[test]
fn a_deadline_shortens_a_request_and_never_lengthens_it() {
    let gateway = gateway(CONFIG);
    let post = |path: &str, header: &str| gateway.request("POST", &format!("/a{path}?delay=9000"), &[header]);
    for path in ["/x", "/total", "/off", "/stream", "/own", "/retried"] {
        assert_deadline(&post(path, "x-timeout-ms: 400"), 400);
        assert_eq!(gateway.envoy.logged(&format!("/a{path}"))["timeout"], "deadline");
        let request = gateway.backend.wait_for_request(path);
        assert_left(told(&request, "x-timeout-ms"), 400);
        assert_eq!(request.head.get("grpc-timeout"), None);
        assert!(gateway.backend.wait_for_close(&request).as_millis() < 2000);
    }
    assert_eq!(gateway.envoy.stat("upstream_rq_timeout"), 0);
    post("/x/", "x-timeout-ms: 8000").assert_route_timeout(3000);
    assert_eq!(gateway.envoy.logged("/a/x/")["timeout"], "route");
    post("/total/", "x-timeout-ms: 8000").assert_timeout(504, "102516", "total", 2000);
    assert_eq!(gateway.envoy.logged("/a/total/")["timeout"], "total");
}

#[test]
fn the_backend_is_told_the_lesser_of_the_callers_time_and_the_routes() {
    let gateway = gateway(CONFIG);
    let reply = |path: &str, value: Option<&str>| {
        let header = value.map(|value| format!("x-timeout-ms: {value}"));
        gateway.request("POST", &format!("/a{path}"), header.as_deref().as_slice())
    };
    let ignored = [
        "",
        "0",
        "000",
        "-5",
        "+5",
        "1.5",
        "1e3",
        "0x10",
        "5ms",
        "soon",
        "5, 6",
        "%REQ(host)%",
        "99999999999999999999999",
    ];
    for value in ignored.map(Some).into_iter().chain([None, Some("3001"), Some("99999999")]) {
        assert_left(millis(&reply("/x", value).sent_header("x-timeout-ms").unwrap()), 3000);
    }
    for (path, value, expected) in [
        ("/x", Some("02000"), Some(2000)),
        ("/total", None, Some(2000)),
        ("/total", Some("9000"), Some(2000)),
        ("/off", None, None),
        ("/off", Some("soon"), None),
        ("/off", Some("70000"), Some(70_000)),
        ("/stream", None, None),
        ("/stream", Some("9000"), Some(9000)),
    ] {
        let told = reply(path, value).sent_header("x-timeout-ms");
        assert_eq!(told.is_some(), expected.is_some(), "{path} {value:?}");
        told.zip(expected).into_iter().for_each(|(told, expected)| assert_left(millis(&told), expected));
    }
    assert_eq!(reply("/x", Some("1900")).deadline(), 2);
    // Nobody waits for an async call.
    assert_eq!(reply("/async", Some("1")).status, 202);
    assert_eq!(gateway.backend.wait_for_request("/async").head.get("x-timeout-ms"), None);
}

#[test]
fn a_retry_is_told_what_is_left_and_ends_with_the_same_deadline() {
    let gateway = gateway(CONFIG);
    for (target, headers, header, limit) in [
        ("/retried?caller", &["x-timeout-ms: 5000"][..], "x-timeout-ms", 5000),
        ("/retried?route", &[], "x-timeout-ms", 20_000),
        ("/bounded?total", &[], "x-timeout-ms", 9000),
        ("/retried?grpc", &[GRPC, "grpc-timeout: 5S"], "grpc-timeout", 5000),
    ] {
        gateway.request("POST", &format!("/a{target}&fail=1&delay=1000&status=504"), headers);
        let told: Vec<u64> = gateway.backend.seen(target).iter().map(|request| told(request, header)).collect();
        assert!(told.len() == 2 && told[0] > limit - 250 && told[1] <= limit - 990, "{target}: {told:?}");
    }
    assert_deadline(&gateway.request("POST", "/a/retried?delay=2000&status=504", &["x-timeout-ms: 3000"]), 3000);
}

#[test]
fn a_deadline_also_ends_an_upload_a_connection_attempt_and_a_stream() {
    let (hole, gateway) = (BlackHole::open(), gateway(CONFIG));
    gateway.save("apis/b.yaml", &api("b", "paths: {/x: {get: {}}}").replace("BACKEND", &hole.address));
    assert_deadline(&gateway.request("GET", "/b/x", &["x-timeout-ms: 500"]), 500);
    let mut upload = gateway.connect();
    upload.send("POST /a/x HTTP/1.1\r\nhost: a\r\nx-timeout-ms: 500\r\ncontent-length: 9\r\n\r\nx");
    assert_deadline(&upload.reply(), 500);
    let stream = gateway.request("POST", "/a/stream?drip=100&gap=100", &["x-timeout-ms: 1500"]);
    assert!(stream.status == 200 && !stream.is_whole);
    assert_eq!(gateway.envoy.logged("/a/stream")["timeout"], "deadline");
}

#[test]
fn a_deadline_holds_on_a_route_that_a_second_lookup_finds() {
    for (config, headers) in [(CONFIG, &["x-timeout-ms: 400"][..]), ("", &[GRPC, "grpc-timeout: 400m"])] {
        let text = api(
            "a",
            "x-timeouts: {route: 5, total: 9}\npaths: {'/{tenant}/x': {post: {}}, '/{tenant}/y': {x-timeouts: {total: off}, get: {}}}",
        );
        let gateway = Gateway::start(config, &text.replace("x-wso2-basePath: /a", "x-wso2-basePath: /"));
        assert_took(gateway.request("POST", "/t/x?delay=9000", headers).took, 400);
        assert_eq!(gateway.envoy.logged("/t/x")["timeout"], "deadline");
        let other = gateway.request("GET", "/t/y?delay=300", &["grpc-timeout: 1m"]);
        assert_eq!(other.sent_header("grpc-timeout").unwrap(), "1m");
    }
}

#[test]
fn no_short_deadline_ejects_a_backend() {
    let (gateway, _second) = two_backends(&format!("{CONFIG}[router.upstream.health]\nejectOn = '5xx'"), "");
    for _ in 0..20 {
        assert_deadline(&gateway.request("GET", "/a/x?delay=9000", &["x-timeout-ms: 30"]), 30);
    }
    // These backends obey the deadline, and give up before it. The client gets their own answers.
    for (query, deadline) in [("status=504", "x-timeout-ms: 50"), ("status=500&delay=55", "x-timeout-ms: 100")] {
        let replies: Vec<Reply> =
            (0..20).map(|_| gateway.request("GET", &format!("/a/x?{query}"), &[deadline])).collect();
        assert!(replies.iter().all(|reply| reply.status >= 500));
        assert!(replies.iter().any(|reply| reply.json()["code"].is_null()), "{query}");
    }
    assert_eq!(gateway.request("GET", "/a/x?status=499", &["x-timeout-ms: 9000"]).status, 499);
    assert_eq!(gateway.envoy.stat("ejections_enforced_total"), 0);
    // Another failure with half of the time to spare still counts.
    wait_until("an ejection", || {
        gateway.request("GET", "/a/x?status=503", &["x-timeout-ms: 50"]).status == 503 && ejected(&gateway) == 1
    });
}

#[test]
fn grpc_timeout_is_a_deadline_only_on_a_grpc_request() {
    for config in ["", CONFIG] {
        let gateway = gateway(config);
        for path in ["/a/x", "/a/total", "/a/stream"] {
            for value in ["0m", "50m", "nonsense"] {
                let reply = gateway.request("POST", &format!("{path}?delay=150"), &[&format!("grpc-timeout: {value}")]);
                assert_eq!(reply.sent_header("grpc-timeout").unwrap(), value);
            }
        }
        let grpc =
            |target: &str, timeout: &str| gateway.request("POST", target, &[GRPC, &format!("grpc-timeout: {timeout}")]);
        for (path, timeout, expected) in [
            ("/a/stream", "2S", 2000),
            ("/a/stream", "2H", 3_600_000),
            ("/a/total", "1900000u", 1900),
            ("/a/total", "1M", 2000),
        ] {
            assert_left(millis(&grpc(path, timeout).sent_header("grpc-timeout").unwrap()), expected);
        }
        let cut = grpc("/a/stream/?delay=9000", "400m");
        assert_eq!(cut.head.get("grpc-status"), Some("4"));
        assert_has(cut.head.get("grpc-message").unwrap(), &["deadline"]);
        assert_eq!(gateway.envoy.logged("/a/stream/")["timeout"], "deadline");
        gateway.request("POST", "/a/total/?delay=9000", &[GRPC]);
        assert_eq!(gateway.envoy.logged("/a/total/")["timeout"], "total");
    }
}

#[test]
fn of_two_deadlines_on_a_grpc_request_the_earlier_holds() {
    let gateway = gateway(CONFIG);
    for (header, timeout) in [
        ("x-timeout-ms: 400", "grpc-timeout: 9S"),
        ("x-timeout-ms: 9000", "grpc-timeout: 400m"),
        ("x-timeout-ms: 400", "te: trailers"),
    ] {
        let reply = gateway.request("POST", "/a/off?delay=9000", &[GRPC, header, timeout]);
        assert_eq!(reply.head.get("grpc-status"), Some("4"));
        assert_took(reply.took, 400);
        let request = gateway.backend.wait_for_request("/off");
        ["grpc-timeout", "x-timeout-ms"].into_iter().for_each(|name| assert_left(told(&request, name), 400));
    }
}

#[test]
fn without_the_key_the_header_is_any_other_header() {
    let gateway = gateway("");
    assert_eq!(
        gateway.request("POST", "/a/total?delay=200", &["x-timeout-ms: 1"]).sent_header("x-timeout-ms").unwrap(),
        "1"
    );
    assert_eq!(gateway.get("/a/x").sent_header("x-timeout-ms"), None);
}

#[test]
fn a_deadline_travels_along_a_chain_of_services() {
    let ((_service, port), plan) = (python::start("orders.py"), Plan::new());
    plan.site.write("config.toml", CONFIG);
    plan.site
        .write("apis/a.yaml", &api("a", "paths: {/relay: {get: {}}}").replace("BACKEND", &format!("127.0.0.1:{port}")));
    plan.site.write("apis/b.yaml", &api("b", "paths: {/x: {get: {}}}"));
    let gateway = plan.start(Protocol::Delta);
    let began = std::time::Instant::now();
    let reply = gateway.request("GET", &format!("/a/relay?seconds=1&port={}", gateway.port), &["x-timeout-ms: 4000"]);
    assert_deadline(&reply, 4000);
    let inner = gateway.backend.wait_for_request("/x");
    assert!(told(&inner, "x-timeout-ms") <= 3000);
    assert_took(inner.at + gateway.backend.wait_for_close(&inner) - began, 4000);
    assert_eq!(gateway.envoy.logged("/b/x")["timeout"], "deadline");
}

#[test]
fn a_real_grpc_clients_deadline_reaches_each_service_and_ejects_none() {
    let ([(_first, port), (_second, other)], plan) = ([(); 2].map(|()| python::start("stock.py")), Plan::new());
    plan.site.write("apis/stock.yaml", "openapi: 3.0.3");
    let config = format!(
        "[apis.'stock.yaml']
urls = ['http://127.0.0.1:{port}', 'http://127.0.0.1:{other}']
http2 = true
extraOperations = ['POST /shop.Stock/*', 'POST /shop.Stock/TimeLeft', 'POST /shop.Stock/Watch']
operations.'POST /shop.Stock/TimeLeft'.timeouts.streaming = true
operations.'POST /shop.Stock/Watch'.timeouts.streaming = true"
    );
    plan.site.write("config.toml", &config);
    let gateway = plan.start(Protocol::Delta);
    let call = |line: &str| python::call(&gateway, &format!("grpc /shop.Stock/{line}"));
    // gRPC rounds a timeout up as it sends it.
    let left: f64 = call("TimeLeft - 20").parse().unwrap();
    assert!((18.0..20.3).contains(&left), "{left}");
    let left: f64 = call(&format!("Relay {} 20", gateway.port)).parse().unwrap();
    assert!((15.0..19.4).contains(&left), "{left}");

    assert_eq!(call("Get 9 3"), "DEADLINE_EXCEEDED");
    assert_eq!(gateway.envoy.logged("/shop.Stock/Get")["timeout"], "deadline");
    assert_eq!(call("GiveUp - 9 12"), ["DEADLINE_EXCEEDED"; 12].join("\n"));
    // The backend's timer, or the gateway's, can still beat a client that is kept waiting.
    let streams = call("Watch 2 0.2 20");
    assert!(streams.matches("DEADLINE_EXCEEDED").count() >= 15, "{streams}");
    assert_eq!(call("Recount 0.3 0.1 30"), ["DEADLINE_EXCEEDED"; 30].join("\n"));
    assert_eq!(gateway.envoy.stat("ejections_enforced_total"), 0);
}
