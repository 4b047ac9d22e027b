//! What a sick backend costs, and what a retry budget and hedging save.

use crate::report::{at_least, at_most, figure, heading, median};
use crate::support::backend::Mood;
use crate::support::pair::{PATHS, two_backends};
use crate::support::traffic::to;
use crate::support::{Backend, Gateway, Reply, api, free_port, occupy};

const BUDGET: &str = "[router.upstream.retry]\nbudgetPercent = 20";

/// Each client sends its requests back to back, on one connection.
fn send(gateway: &Gateway, target: &str, clients: usize, each: usize) -> Vec<Reply> {
    let client = || {
        let mut connection = gateway.connect();
        (0..each).map(|_| connection.request("GET", target, &[], b"").unwrap()).collect::<Vec<_>>()
    };
    std::thread::scope(|scope| {
        let running: Vec<_> = (0..clients).map(|_| scope.spawn(client)).collect();
        running.into_iter().flat_map(|client| client.join().unwrap()).collect()
    })
}

fn failures(gateway: &Gateway) -> f64 {
    send(gateway, "/a/x", 1, 200).iter().filter(|reply| reply.status != 200).count() as f64
}

/// The attempts that two backends in `mood` get for each request, and the replies.
fn under_load(
    (gateway, second): (Gateway, Backend),
    mood: Mood,
    target: &str,
    [clients, each]: [usize; 2],
) -> (f64, Vec<Reply>) {
    let backends = [&gateway.backend, &second];
    backends.iter().for_each(|backend| backend.set(mood));
    let replies = send(&gateway, target, clients, each);
    (backends.iter().map(|backend| backend.seen("/x").len()).sum::<usize>() as f64 / replies.len() as f64, replies)
}

fn one_sick_backend() {
    heading("One of two backends is sick: failures in 200 requests, back to back, the most in five runs");
    let retried = "timeouts = { perTry = '200ms' }\nretries = { count = 1, statuses = [503] }";
    for (with, settings, most) in
        [("no retries", "timeouts = '200ms'\nretries = 0", 6.0), ("a retry and perTry", retried, 0.0)]
    {
        let in_mood = |mood: Mood| {
            let (gateway, second) = two_backends("", settings);
            second.set(mood);
            failures(&gateway)
        };
        let refusing = || {
            let port = free_port();
            let listener = occupy(port);
            let config = format!("[apis.'a.yaml']\nurls = ['http://BACKEND', 'http://127.0.0.1:{port}']\n{settings}");
            let gateway = Gateway::start(&config, &api("a", PATHS));
            drop(listener);
            failures(&gateway)
        };
        let cases: [(&str, &dyn Fn() -> f64); 3] = [
            ("hangs", &|| in_mood(Mood::Hangs)),
            ("refuses", &refusing),
            ("answers 503", &|| in_mood(Mood::Answers(503))),
        ];
        for (name, run) in cases {
            at_most(&format!("it {name}, with {with}"), (0..5).map(|_| run()).fold(0.0, f64::max), "", most);
        }
    }
}

fn balancing() {
    heading(
        "One of two backends is sick, and 8 clients have deadlines of 500 ms: failures in 300 requests of 20 ms, the most in five runs",
    );
    for (name, health, settings) in [
        ("the defaults", "", ""),
        ("round-robin", "", "balance = 'round-robin'"),
        ("least-requests with no ejection", "ejectOn = 'off'", "balance = 'least-requests'"),
    ] {
        for (fault, mood) in [("hangs", Mood::Hangs), ("answers 500", Mood::Answers(500))] {
            let failures = |_| {
                let config = format!("[router]\ndeadlineHeader = 'x-ms'\n[router.upstream.health]\n{health}");
                let (gateway, second) = two_backends(&config, settings);
                gateway.backend.set(Mood::Slow(20));
                second.set(mood);
                gateway.crowd(8, 300, &["x-ms: 500"], to("/a/x")) as f64
            };
            figure(&format!("it {fault}, with {name}"), (0..5).map(failures).fold(0.0, f64::max), "");
        }
    }
}

fn outage() {
    heading("Both backends answer 503 after 50 ms, to 100 clients with 3 retries: attempts for each request");
    for (name, config) in [("with no budget", ""), ("with budgetPercent = 20", BUDGET)] {
        let pair = two_backends(config, "retries = { count = 3, statuses = [503] }");
        figure(name, under_load(pair, Mood::Answers(503), "/a/x?delay=50", [100, 20]).0, "");
    }
}

fn hedging() {
    heading("An answer takes 20 ms, and one in twenty 400 ms: 4,000 requests from 8 clients, with a 20% budget");
    let [plain, hedged] =
        [("no hedge", ""), ("hedge = 50ms", "timeouts = { hedge = '50ms' }")].map(|(name, settings)| {
            let (attempts, replies) =
                under_load(two_backends(BUDGET, settings), Mood::SometimesSlow(20), "/a/x", [8, 500]);
            assert!(replies.iter().all(|reply| reply.status == 200));
            let mut millis: Vec<f64> = replies.iter().map(|reply| reply.took.as_secs_f64() * 1000.0).collect();
            millis.sort_by(f64::total_cmp);
            let p99 = millis[millis.len() * 99 / 100];
            figure(&format!("{name}: median"), median(millis), "ms");
            figure("  p99", p99, "ms");
            (p99, attempts)
        });
    at_least("p99 falls", plain.0 / hedged.0, "times", 4.0);
    at_most("the backends get more requests", (hedged.1 / plain.1 - 1.0) * 100.0, "%", 10.0);
}

pub fn run() {
    one_sick_backend();
    balancing();
    outage();
    hedging();
}
