use std::collections::BTreeSet;
use std::fs::{self, DirEntry};
use std::io::Write;
use std::time::Duration;

use serde_json::json;

use super::*;
use crate::catalog::tests::{config, written};
use crate::catalog::{Catalog, View};
use crate::model::{Found, routing::lookup};
use crate::traffic::{Cause, Tally};

const SHOP: &str =
    "{openapi: 3.0.3, x-wso2-production-endpoints: {urls: ['http://b']}, x-wso2-basePath: /shop, x-timeouts: 2,
    x-wso2-sandbox-endpoints: {urls: ['http://c']}, paths: {'/orders/{id}': {get: {}},
    /events: {get: {x-timeouts: {streaming: true}}}, /jobs: {post: {x-timeouts: {async: true}}}}}";

fn view(settings: &str, files: &[(&str, &str)]) -> View {
    let mut catalog = Catalog::new(config(settings));
    catalog.apply(None, files.iter().map(|(name, text)| written(name, text)).collect());
    catalog.view()
}

fn read_with(view: &View, fields: &Fields, log: impl Read) -> (Summary, Progress) {
    let mut routers = [Router::new(view, &view.config.environments[0])];
    let progress = read(log, fields, None, &mut routers).unwrap();
    let [summary] = routers.map(Router::finish);
    (summary, progress)
}

fn read_log(view: &View, log: impl Read) -> (Summary, Progress) {
    read_with(view, &Fields::default(), log)
}

fn shop(log: impl AsRef<[u8]>) -> Summary {
    read_log(&view("", &[("a", SHOP)]), log.as_ref()).0
}

fn only_tally(summary: &Summary) -> &Tally {
    let [route] = summary.busy_routes().collect::<Vec<_>>()[..] else { panic!("not one busy route: {summary:?}") };
    &route.tally
}

fn samples() -> Vec<(String, String)> {
    let files = fs::read_dir("tests/fixtures/logs").unwrap().flatten();
    let read = |file: DirEntry| (file.file_name().into_string().unwrap(), fs::read_to_string(file.path()).unwrap());
    let all: Vec<_> = files.map(read).collect();
    assert_eq!(all.len(), 10);
    all
}

fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_format_says_the_same_of_the_same_requests() {
    for (name, log) in samples() {
        let summary = shop(log);
        let tally = only_tally(&summary);
        let counts = [tally.requests(), tally.timed_out(), tally.errors(), tally.by_cause()[Cause::Abandoned]];
        assert_eq!((counts, tally.slowest_answer), ([4, 1, 1, 1], Duration::from_millis(120)), "{name}");
        assert_eq!(tally.quantile(999).unwrap().at_least(), Duration::from_secs(2), "{name}");
        assert_eq!(tally.period.map(|it| [it.first, it.last]), Some([1_772_359_200, 1_772_359_203]), "{name}");
        assert_eq!(summary.skipped.commonest(9), [("GET /nothing", 1)], "{name}");
        assert_eq!(summary.skipped.unreadable, 0, "{name}");
        let backends: Vec<_> = tally.backends.worst_first().iter().map(|(address, _)| address.to_string()).collect();
        assert_eq!(backends, Vec::from_iter((name != "nginx.log").then_some("10.0.0.7:8080")), "{name}");
    }
}

#[test]
fn a_log_reads_the_same_however_it_was_collected_or_saved() {
    let wrappers: [fn(&str) -> String; 8] = [
        |line| format!("{line}\r"),
        |line| format!("envoy-1  | {line}\n"),
        |line| format!("\x1b[36mrouter_1    |\x1b[0m 2026-03-01T10:00:00.000000000Z {line}\r\n"),
        |line| format!("[pod/gateway-7d9/envoy] {line}\n\n"),
        |line| format!("2026-03-01T10:00:00.1Z stdout F {line}\n"),
        |line| format!("Mar  1 10:00:00 edge envoy[812]: {line}\n"),
        |line| format!("{}\n", json!({"log": format!("{line}\n"), "stream": "stdout", "time": "2026-03-02T00:00:00Z"})),
        |line| format!("\u{feff}{line}\n"),
    ];
    for (name, log) in samples() {
        let utf16: Vec<u8> = format!("\u{feff}{log}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let (first, rest) = log.as_bytes().split_at(100);
        let (in_two_archives, after_zeros) = ([gzipped(first), gzipped(rest)], [&[0; 1 << 20], log.as_bytes()]);
        let saved = [utf16, in_two_archives.concat(), log.trim_end().into(), after_zeros.concat()];
        let wrapped = wrappers.map(|wrap| log.lines().map(wrap).collect::<String>().into_bytes());
        for (variant, bytes) in saved.into_iter().chain(wrapped).enumerate() {
            assert_eq!(shop(bytes), shop(&log), "{name}, variant {variant}");
        }
    }
}

#[test]
fn a_path_that_is_not_ascii_finds_its_route_in_a_utf_16_log() {
    let view = view("", &[("a", &SHOP.replace("/events", "/café"))]);
    let log = "\u{feff}[2026-03-01T10:00:00Z] \"GET /shop/café HTTP/1.1\" 200 - 0 0 5 -\r\n";
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        let bytes: Vec<u8> = log.encode_utf16().flat_map(unit).collect();
        assert_eq!(only_tally(&read_log(&view, &gzipped(&bytes)[..]).0).requests(), 1);
    }
}

#[test]
fn a_line_that_is_cut_anywhere_is_skipped_or_read_right() {
    let view = view("", &[("a", SHOP)]);
    for (name, log) in samples() {
        let line = log.lines().next().unwrap();
        // Nothing shows that `0.1` was to go on.
        let is_right = |millis: u128| millis == 120 || (name.contains("nginx") && millis == 100);
        for end in 1..line.len() {
            let (summary, progress) = read_log(&view, &line.as_bytes()[..end]);
            assert_eq!(progress.requests + progress.unreadable, 1);
            let slowest = || only_tally(&summary).slowest_answer.as_millis();
            assert!(progress.unreadable == 1 || is_right(slowest()), "{name}: {}", &line[..end]);
        }
    }
}

#[test]
fn other_output_an_endless_line_and_a_broken_archive_are_counted() {
    let (view, log) = (view("", &[("a", SHOP)]), fs::read("tests/fixtures/logs/envoy.log").unwrap());
    let other: &[u8] =
        b"[2026-03-01 10:00:00.000][1][warning][main] \"quoted\" {}\n{\"level\":\"info\",\"status\":200}\n\xff\xfe\n";
    let endless = io::repeat(b'x').take(20 << 20).chain(&b"\n"[..]);
    let (summary, progress) = read_log(&view, other.chain(endless).chain(&log[..]));
    assert_eq!((progress.requests, summary.skipped.unreadable, progress.first_unreadable), (5, 4, Some(1)));

    let mut rng = fastrand::Rng::with_seed(1);
    let line = |_| format!("[2026-03-01T10:00:00Z] \"GET /shop/orders/{} HTTP/1.1\" 200 - 0 0 5 -\n", rng.u64(..));
    let archive = gzipped((0..20_000).map(line).collect::<String>().as_bytes());
    let (summary, progress) = read_log(&view, &archive[..archive.len() / 2]);
    assert!(progress.damage.is_some() && progress.unreadable <= 1);
    assert!((9000..11_000).contains(&only_tally(&summary).requests()));
}

#[test]
fn lines_have_the_same_numbers_with_any_ending_and_wherever_a_read_ends() {
    for (ending, capacity) in ["\n", "\r\n", "\r"].into_iter().flat_map(|ending| (1..9).map(move |n| (ending, n))) {
        let (log, mut seen) = (["ab", "", "c", "def"].join(ending), Vec::new());
        let take = |line: Option<&str>| seen.push(line.unwrap().to_owned());
        lines::for_each(BufReader::with_capacity(capacity, log.as_bytes()), take).unwrap();
        assert_eq!(seen, ["ab", "", "c", "def"], "{ending:?}, {capacity}");
    }
}

#[test]
fn fields_name_the_keys_of_any_json() {
    for (fields, line) in [
        (
            "method=verb,path=uri,status=code,millis=took",
            r#"{"verb":"GET","uri":"\/shop\/orders\/1","code":"504","took":"2000"}"#,
        ),
        ("millis=took", r#"{"method":"get","path":"/shop/orders/1","status":504.0,"took":2000.0}"#),
        (
            "method=req.method,path=req.uri,seconds=duration",
            r#"{"req":{"uri":"/shop/orders/1","method":"GET"},"status":504,"duration":2.0}"#,
        ),
        (
            "request=http.line, Seconds=rt",
            r#"{"http.line":"GET https://shop.test/shop/orders/1 HTTP/2","status":504,"rt":"2s"}"#,
        ),
    ] {
        let (summary, _) = read_with(&view("", &[("a", SHOP)]), &Fields::parse(fields).unwrap(), line.as_bytes());
        assert_eq!(only_tally(&summary).cut_at_or_above(crate::base::duration::Timeout::seconds(2)), 1, "{fields}");
        assert_eq!(shop(line).skipped.unreadable, 1);
    }
    let problems = ["path=a", "millis=a,seconds=b", "milis=a", "millis"].map(|text| Fields::parse(text).err().unwrap());
    assert!(problems[0].contains("either millis or seconds") && problems[1] == problems[0]);
    assert!(problems[2].contains("did you mean `millis`?") && problems[3].contains("has no `=`"));
}

#[test]
fn what_says_nothing_of_the_backend_is_counted_apart() {
    let line = |request: &str, rest: &str| {
        format!("{{\"method\":\"{}\",\"durationMillis\":9000,{rest}}}\n", request.replace(' ', "\",\"path\":\""))
    };
    let order = |rest| line("GET /shop/orders/1", rest);
    let lines = [
        order(r#""status":101,"timeout":"idle""#),
        order(r#""status":504,"timeout":"deadline","details":"max_duration_timeout""#),
        order(r#""status":408,"timeout":"request""#),
        order(r#""status":401,"timeout":null,"details":"direct_response""#),
        order(r#""status":504,"timeout":null,"details":"via_upstream","routeMillis":40"#),
        order(r#""status":503,"timeout":null,"flags":"URX,UF","api":"a_sandbox""#),
        line("OPTIONS /shop/orders/1", r#""status":204"#),
        line("POST /shop/jobs", r#""status":202"#),
        line("GET /shop/events", r#""status":200,"flags":"DC""#),
    ];
    let summary = shop(lines.concat());
    let brief = |route: &crate::traffic::summary::Observed| {
        let tally = &route.tally;
        let (requests, errors, slowest) = (tally.requests(), tally.errors(), tally.slowest_answer.as_millis());
        format!("{}: {requests} {errors} {slowest} {:?}", route.name.text(), tally.excluded.as_slice())
    };
    let mut routes: Vec<String> = summary.busy_routes().map(brief).collect();
    routes.sort();
    let expected = [
        "GET /shop/events: 1 0 9000 [0, 0, 0, 0]",
        "GET /shop/orders/{id} (sandbox): 1 1 0 [0, 0, 0, 0]",
        "GET /shop/orders/{id}: 2 1 40 [1, 0, 1, 1]",
        "POST /shop/jobs: 0 0 0 [0, 1, 0, 0]",
    ];
    assert_eq!((routes, summary.skipped.unmatched), (expected.map(String::from).into(), 0));
}

#[test]
fn lines_that_look_like_a_slow_backend_and_are_none() {
    let envoy = |path: &str, rest: &str| format!("[2026-03-01T10:00:00Z] \"GET /shop/{path} HTTP/1.1\" {rest} -");
    let nginx =
        r#"10.0.0.1 - - [01/Mar/2026:10:00:00 +0000] "GET /shop/orders/1 HTTP/1.1" 200 9 "-" "a" "2.75" rt=0.040"#;
    // Each with its requests, its timeouts and its slowest answer.
    for (line, expected) in [
        (envoy("events", "200 UT 0 5120 15000"), [1, 0, 15_000]),
        (envoy("events", "200 UT 0 0 15000"), [1, 1, 0]),
        (envoy("orders/1", "408 SI 100 14 300000"), [0, 0, 0]),
        (envoy("orders/1", "504 SI 0 14 300000"), [1, 1, 0]),
        (envoy("orders/1", "408 - 0 14 30"), [1, 0, 30]),
        (envoy("orders/1", "200 UO 0 14 900"), [1, 0, 900]),
        (envoy("orders/1", "503 UO 0 14 0"), [1, 0, 0]),
        (nginx.into(), [1, 0, 40]),
    ] {
        let summary = shop(&line);
        let tally = only_tally(&summary);
        assert_eq!([tally.requests(), tally.timed_out(), tally.slowest_answer.as_millis() as u64], expected, "{line}");
    }
}

#[test]
fn a_logged_request_takes_the_route_that_explain_gives() {
    const DECLARED: [&str; 9] = ["a", "b", "{x}", "{x}.json", "a%20b", "caf%C3%A9", "a.b", "", "{x}:{y}"];
    const SENT: [&str; 13] =
        ["a", "b", "7", "7.json", "a%20b", "caf%c3%a9", "%61", "", "..", ".", "x:y", "..%2F", "a.b"];
    let (mut rng, mut routed) = (fastrand::Rng::with_seed(3), 0);
    for _ in 0..60 {
        let mut path = |pieces: &[&str], endings: &[&str]| {
            let segments: String = (0..rng.usize(1..4)).map(|_| format!("/{}", rng.choice(pieces).unwrap())).collect();
            segments + rng.choice(endings).unwrap()
        };
        let mut file = || {
            let paths: BTreeSet<String> = (0..25).map(|_| path(&DECLARED, &["", "", "/", "/*"])).collect();
            let paths: Vec<String> = paths.iter().map(|path| format!("'{path}': {{get: {{}}}}")).collect();
            format!("{{openapi: 3.0.3, host: b, paths: {{{}}}}}", paths.join(", "))
        };
        let view = view("[apis.b]\nhosts = ['b.test']", &[("a", &file()), ("b", &file())]);
        let apis: Vec<_> = view.apis().map(|api| &**api).collect();
        for round in 0..60 {
            let (target, host) = (path(&SENT, &["", "/", "?q=/a"]), ["a.test", "B.test:80"][round % 2]);
            let line =
                format!(r#"[2026-03-01T10:00:00Z] "GET {target} HTTP/1.1" 200 - 0 0 5 - "-" "-" "-" "{host}" "-""#);
            let find = |host| match lookup::find(&apis, lookup::side_of(host, &[]).as_ref(), "GET", &target) {
                Found::Route { route, .. } => Some(route.id.name()),
                _ => None,
            };
            let (summary, _) = read_log(&view, line.as_bytes());
            let counted = summary.busy_routes().next().map(|route| route.name.text());
            assert_eq!(counted, find(host).or(find("b.test")), "{line}");
            routed += summary.busy_routes().count();
        }
    }
    assert!((1000..3300).contains(&routed), "{routed}");
}
