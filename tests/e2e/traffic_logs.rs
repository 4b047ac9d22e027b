//! The commands on access logs, with no server.

use std::io::Write;
use std::process::Stdio;

use serde_json::json;

use crate::support::site::Output;
use crate::support::traffic::{picked, route};
use crate::support::*;

const PATHS: &str = "x-timeouts: 2\npaths:
  /orders/{id}: {get: {operationId: getOrder}}
  /reports: {get: {x-timeouts: 1}}
  /search: {get: {x-timeouts: 1}}
  /stock: {get: {x-timeouts: 500ms}}
  /rare: {get: {}}
  /idle: {get: {}}";

/// A line of Envoy's default format, for a request to `shop.test` at `second` past 10:00.
fn envoy_line(second: u64, path: &str, status_and_flags: &str, millis: u64, backend: u64) -> String {
    let time = format!("2026-03-01T10:{:02}:{:02}.000Z", second / 60, second % 60);
    let quoted = format!(r#""-" "curl" "-" "shop.test" "10.0.0.{backend}:80""#);
    format!("[{time}] \"GET /shop/{path} HTTP/1.1\" {status_and_flags} 0 9 {millis} - {quoted}\n")
}

/// An hour of another Envoy's log. That Envoy's timeout is 1 s for `/search`, and 10 s for the other routes.
fn log() -> String {
    let line = |number: u64, path: &str, millis: u64, limit: u64| {
        let ending = if millis > limit { "504 UT" } else { "200 -" };
        envoy_line(number * 3600 / 4000, path, ending, millis.min(limit), number % 2 + 1)
    };
    let lines = (0..4000).map(|number| {
        let search = if (2000..2060).contains(&number) { 9999 } else { 300 };
        let usual = [
            line(number, &format!("orders/{number}"), 21 + number % 100, 10_000),
            line(number, "reports", 1 + number % 2000, 10_000),
            line(number, "search?q=a", search, 1000),
            line(number, "stock", 200, 10_000),
        ];
        let seldom = [
            line(number, "rare", 50, 10_000),
            line(number, "old?token=hunter2", 1, 10_000),
            "a line of other output\n".into(),
        ];
        usual.concat() + &if number % 10 == 0 { seldom.concat() } else { String::new() }
    });
    lines.collect()
}

fn site() -> Site {
    let site = Site::with_api("", &api("shop", PATHS));
    site.write("../access.log", &log());
    site
}

/// Writes the gateway that `diff conf next` compares with.
fn write_next(site: &Site, paths: &str) {
    site.write("../next/config.toml", "");
    site.write("../next/apis/a.yaml", &api("shop", paths));
}

#[test]
fn the_texts_put_the_worst_first_and_say_what_to_change() {
    let site = site();
    let paths = PATHS.replace("x-timeouts: 2", "x-timeouts: 100ms").replace("/rare", "/old");
    write_next(&site, &paths.replace("/search: {get: {x-timeouts: 1", "/search: {get: {x-timeouts: 3"));
    let commands =
        ["traffic", "traffic GET /shop/reports", "suggest", "suggest --format toml", "check", "diff conf next"];
    let printed = commands.map(|command| {
        let output = site.run(&format!("{command} --from access.log"));
        format!("$ hourgate {command}\n{}exit status {}\n\n", output.stdout, output.code)
    });
    insta::assert_snapshot!(printed.concat());
}

#[test]
fn the_json_has_the_exact_counts() {
    let site = site();
    let traffic = site.json("traffic --from access.log");
    assert_eq!(
        picked(&traffic, "unmatched unreadable wholeDurations routes/0/path"),
        json!([400, 400, true, "/shop/reports"])
    );
    let fields =
        "environment side method file requests timedOut errors p50Millis p99Millis p999Millis maxMillis timeoutMillis";
    assert_eq!(
        picked(route(&traffic["routes"], "/shop/orders/{id}"), fields),
        json!(["Default", "production", "GET", "conf/apis/a.yaml", 4000, 0, 0, 70, 119, 120, 120, 2000])
    );
    assert_eq!(
        picked(route(&traffic["routes"], "/shop/search"), "timedOut p99Millis maxMillis"),
        json!([60, null, 300])
    );
    let suggestions = site.json("suggest --from access.log");
    let verdicts: Vec<_> =
        suggestions.as_array().unwrap().iter().map(|each| picked(each, "path verdict suggestedMillis")).collect();
    let expected = json!([
        ["/shop/search", "investigate", null],
        ["/shop/reports", "raise", 3000],
        ["/shop/orders/{id}", "lower", 180],
        ["/shop/stock", "keep", null],
        ["/shop/rare", "too-few", null],
        ["/shop/idle", "too-few", null]
    ]);
    assert_eq!(json!(verdicts), expected);
    // The last ten minutes of the log, whenever it is read.
    let recent = site.json("traffic --from access.log --window 10m");
    assert_eq!(picked(route(&recent["routes"], "/shop/search"), "requests timedOut"), json!([666, 0]));
}

#[test]
fn split_gzipped_piped_and_saved_it_reads_as_one() {
    let (site, log) = (site(), log());
    let (first, second) = log.split_at(log[..log.len() / 3].rfind('\n').unwrap() + 1);
    site.write("../1.log", first);
    site.write("../2.log", second);
    Output::of(site.program("gzip").arg("2.log")).exits(0);
    site.run("traffic --from 1.log --save 1.pb").exits(0);
    let mut piped = site.command(&["traffic", "--from", "-", "--from", "2.log.gz", "--save", "piped.pb"]);
    let mut child = piped.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(first.as_bytes()).unwrap();
    assert!(child.wait_with_output().unwrap().status.success());
    site.run("traffic --from 2.log.gz --from 1.pb --save merged.pb").exits(0);
    site.run("traffic --from access.log --from ./access.log --save whole.pb").exits(0);
    let [whole, merged, piped] =
        ["whole", "merged", "piped"].map(|name| std::fs::read(site.path(&format!("../{name}.pb"))).unwrap());
    assert!(whole == merged && whole == piped && whole.len() < 3000);
    assert_eq!(site.json("suggest --from whole.pb"), site.json("suggest --from access.log"));

    // A summary is judged against the current files, even after files, templates and environments are renamed.
    site.write("config.toml", "[environments.prod]");
    site.remove("apis/a.yaml");
    let renamed = PATHS.replace("{id}", "{number}").replace("x-timeouts: 2", "x-timeouts: 100ms");
    site.write("apis/b.yaml", &api("shop", &renamed));
    assert_has(
        &site.run("check --from whole.pb --cut 15% --deny-warnings").exits(1),
        &["(800 of 4,000) to GET /shop/orders/{number} in prod", "apis/b.yaml:6"],
    );
    site.run("check --from whole.pb --cut 50% --deny-warnings").exits(0);
}

#[test]
fn the_toml_can_be_appended_even_where_tables_exist_and_both_sides_have_traffic() {
    let site = site();
    site.write("apis/a.yaml", &api("shop", &format!("x-wso2-sandbox-endpoints: {{urls: [http://BACKEND]}}\n{PATHS}")));
    site.write("../sandbox.log", &log().replace("shop.test", "sandbox.shop.test").replace(" 9 120 ", " 9 400 "));
    let config = "[apis.'./a.yaml'.operations.'GET /reports']\ntimeouts = 1\n[apis.'./a.yaml'.operations.'get /orders/{n}']\nretries = 1";
    site.write("config.toml", config);
    let tables = site.run("suggest --from access.log --from sandbox.log --format toml").stdout;
    assert_has(&tables, &["at conf/config.toml:1, set `timeouts` or its `route` to \"3s\""]);
    site.write("config.toml", &format!("{config}{tables}"));
    site.run("check").exits(0);
    for host in ["shop.test", "sandbox.shop.test"] {
        let explained = site.json(&format!("explain GET /shop/orders/1 --host {host}"));
        assert_eq!(picked(&explained, "timeouts/route/millis retries"), json!([600, 1]));
    }
}

#[test]
fn a_table_is_neither_held_up_by_a_few_requests_nor_printed_to_raise_what_should_be_lower() {
    let site = site();
    let line = |millis: u64| envoy_line(0, "orders/1", "200 -", millis, 1).replace("shop.test", "sandbox.a");
    let endpoints = "  advanceEndpointConfig: {timeoutInMillis: 2000}
x-wso2-sandbox-endpoints: {urls: [http://BACKEND], advanceEndpointConfig: {timeoutInMillis: 30000}}
paths: {'/orders/{id}': {get: {}}}";
    site.write("apis/a.yaml", &api("shop", endpoints));
    for (log, expected) in
        [(line(200), "route = \"300ms\"\n"), (line(15_000).repeat(3000), "no value to write for it here.\n")]
    {
        site.write("../sandbox.log", &log);
        let tables = site.run("suggest --from access.log --from sandbox.log --format toml").stdout;
        assert!(tables.ends_with(expected), "{tables}");
    }
}

#[test]
fn diff_says_where_the_traffic_cannot_tell() {
    let site = site();
    for (timeouts, would_cut, unknown) in [
        ("{route: 500ms, total: 150ms}", 4000, json!([])),
        ("{route: 500ms, perTry: 150ms}", 4000, json!([])),
        ("{route: 500ms, perTry: 150ms}, x-hourgate: {retries: 1}", 0, json!(["perTry"])),
        ("{route: 500ms, connect: 100ms, idle: 5}", 0, json!(["connect"])),
        ("{route: 100ms, streaming: true}", 0, json!(["route", "mode"])),
    ] {
        write_next(&site, &PATHS.replace("500ms", timeouts));
        let changes = site.json("diff conf next --from access.log");
        let effect = picked(&changes["routes"][0], "traffic/wouldCut traffic/unknown");
        assert_eq!(effect, json!([would_cut, unknown]), "{timeouts}");
    }
    assert_has(
        &site.run("diff conf next --from access.log").exits(1),
        &["do not show what the new `route` and `mode` would cut", "perhaps more"],
    );
}

#[test]
fn a_terminal_gets_progress_and_every_route_in_trouble_but_few_of_the_calm_ones() {
    let paths: String = (0..50).map(|number| format!("  /r{number}: {{get: {{}}}}\n")).collect();
    let site = Site::with_api("", &api("shop", &format!("paths:\n{paths}")));
    let line = |number: usize| {
        let ending = ["504 UT", "500 -"].get(number).unwrap_or(&"200 -");
        envoy_line(0, &format!("r{number}"), ending, number as u64, 1)
    };
    site.write("../access.log", &(0..50).map(line).collect::<String>());
    for command in ["traffic --from access.log", "suggest --from access.log"] {
        let mut terminal = site.program("script");
        terminal.args(["-qec", &format!("{} {command}", site::HOURGATE), "/dev/null"]).env("TERM", "xterm");
        let (shown, piped) = (Output::of(&mut terminal).exits(0), site.run(command).exits(0));
        assert_eq!([&shown, &piped].map(|text| text.matches("GET /shop/r").count()), [22, 50]);
        assert_has(&shown, &["reading access.log: ", "/shop/r0", "Left out: 28 more routes"]);
    }
}

#[test]
fn each_slip_gets_its_remedy() {
    let site = site();
    site.write("../other.log", "starting\n{\"verb\":\"GET\",\"uri\":\"/shop/rare\",\"code\":200,\"took\":5}\n");
    site.write(
        "../combined.log",
        "10.0.0.1 - - [01/Mar/2026:10:00:00 +0000] \"GET /shop/rare HTTP/1.1\" 200 9 \"-\" \"curl\"\n",
    );
    site.write("../empty.log", "");
    site.write("../export.json", "[\n  {\n    \"status\": 200\n  }\n]\n");
    site.write("../elsewhere.log", &log().replace("/shop/", "/store/"));
    site.run("traffic --from access.log --save a.pb").exits(0);
    let saved = std::fs::read(site.path("../a.pb")).unwrap();
    site.write_bytes("../cut.pb", &saved[..saved.len() - 1]);
    site.write_bytes("../newer.pb", &[&saved[..], &[8, 2]].concat());
    for (line, part) in [
        ("traffic --from other.log", "other.log has no line that is a request. The formats are hourgate's"),
        ("suggest --from access.log --from combined.log", "add $request_time"),
        ("traffic --from export.json", "is a JSON array: give each request a line of its own"),
        ("check --from empty.log", "empty.log is empty"),
        ("diff conf conf --from nothing.log", "nothing.log cannot be read"),
        ("traffic --from conf", "conf cannot be read"),
        ("traffic --from cut.pb", "is a saved summary that is damaged"),
        ("traffic --from newer.pb", "has format 2"),
        ("traffic --from a.pb --window 1h", "no --window"),
        ("traffic --from - --window 1h", "not a pipe"),
        ("traffic --from access.log --save access.log", "exists and is no summary"),
        ("traffic --from other.log --fields path=uri", "either millis or seconds"),
        ("traffic --from access.log --window 31d", "from 1s to 30d"),
        ("suggest --from access.log --cut 1", "write a percentage"),
        ("suggest --from access.log --margin 0.5", "from 1 to 100"),
        ("check --from elsewhere.log", "no route has any of the traffic"),
        ("check --cut 1%", "--from"),
        ("check --live --from access.log", "cannot be used with"),
        ("traffic --admin-address 127.0.0.1:1", "start `hourgate serve`"),
    ] {
        assert_has(&site.run(line).exits(2), &[part]);
    }
    let with_fields = site.json("traffic --from other.log --fields method=verb,path=uri,status=code,millis=took");
    assert_eq!(with_fields["routes"][0]["maxMillis"], 5);
    site.write(
        "config.toml",
        "[environments.a]\n[environments.b]\n[traffic]\nwindow = '31d'\nsample = 0\ncluster = ''\nwindwo = 1",
    );
    assert_eq!(
        site.diagnostics(),
        ["error invalid-value 4", "error invalid-value 5", "error invalid-value 6", "error unknown-key 7"]
    );
    for window in ["24", "'7'"] {
        site.write("config.toml", &format!("[traffic]\nwindow = {window}"));
        assert_has(&site.run("check").exits(1), &["config.toml:2", "a duration with its unit"]);
    }
    site.write("config.toml", "[environments.a]\n[environments.b]");
    assert_has(&site.run("suggest --from access.log").exits(2), &["give --env with one of: a, b"]);
}

#[test]
fn an_endless_line_is_skipped_in_bounded_memory() {
    let mut site = site();
    site.cap_memory(60);
    let script = format!(
        "(head -c 300000000 /dev/zero | tr '\\0' x; echo; cat access.log) | {:?} traffic --from - --format json",
        site.hourgate
    );
    let traffic = Output::of(site.program("sh").args(["-c", &script])).json();
    assert_eq!(picked(&traffic, "unreadable unmatched"), json!([401, 400]));
}

#[test]
fn a_summary_can_go_to_stdout() {
    let site = site();
    site.run("traffic --from access.log --save saved.pb").exits(0);
    let printed = site.command(&["traffic", "--from", "access.log", "--save", "-"]).output().unwrap();
    assert_eq!(printed.stdout, std::fs::read(site.path("../saved.pb")).unwrap());
}

#[test]
fn a_backend_that_has_all_the_errors_is_named() {
    let site = site();
    let pair = envoy_line(0, "stock", "500 -", 5, 1) + &envoy_line(0, "stock", "200 -", 5, 2);
    site.write("../access.log", &pair.repeat(20));
    let named = "One backend, 10.0.0.1:80, has 100% of the errors and 50% of the requests.";
    assert_has(&site.run("traffic GET /shop/stock --from access.log").exits(0), &[named]);
}

#[test]
fn a_json_line_with_nginxs_default_escapes_counts() {
    let site = Site::with_api("", &api("a", "paths: {/x: {get: {}}}"));
    let report = |agent: &str| {
        let request = r#""method":"GET","path":"/a/x","status":200,"durationMillis":100"#;
        site.write("nginx.log", &format!("{{{request},\"agent\":\"{agent}\"}}\n"));
        site.json("traffic --from conf/nginx.log")
    };
    assert_eq!(report(r"an \x22odd\x22 one"), report("a plain one"));
}
