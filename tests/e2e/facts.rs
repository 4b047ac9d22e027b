//! What `explain`, `routes`, `diff`, the reload log and the page say of a route's policy.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::browser::Browser;
use crate::support::gateway::Plan;
use crate::support::*;

const CONFIG: &str = "\
[security]
mode = 'closed'
[router.cors]
allowOrigins = 'https://all.test'
[router.upstream.retry]
maxRetryCount = 3";

const API: &str = "  advanceEndpointConfig: {retryConfig: {count: 9, statusCodes: [503]}}
x-wso2-cors: {accessControlAllowOrigins: [https://shop.test]}
paths:
  /open:
    x-wso2-disable-security: true
    get: {}
  /closed:
    get: {x-timeouts: {streaming: true}}";

fn shop() -> Site {
    Site::with_api(CONFIG, &api("shop", API))
}

#[test]
fn explain_gives_cors_retries_and_access_with_their_sources() {
    let site = shop();
    let settings = |path: &str| {
        let text = site.run(&format!("explain GET /shop/{path}")).exits(0);
        text.split("\n\n").find(|part| part.starts_with("Other settings")).unwrap().to_owned()
    };
    insta::assert_snapshot!(["open", "closed"].map(settings).join("\n\n"));
    let policy = &site.json("explain GET /shop/open")["policy"];
    assert_eq!(
        policy["access"],
        json!({"value": "open", "source": "path", "at": "conf/apis/a.yaml:10", "key": "x-wso2-disable-security",
            "lost": [{"value": "closed", "source": "gateway", "key": "security.mode", "at": "conf/config.toml:2"}]})
    );
    let [asked, value] = [9, 3].map(|count| json!({"count": count, "statuses": [503], "onReset": true}));
    assert_eq!([&policy["retries"]["asked"], &policy["retries"]["value"]], [&asked, &value]);
    assert_eq!(policy["retries"]["cap"]["at"], "conf/config.toml:6");
    assert_eq!(policy["cors"]["lost"][0]["value"]["origins"], json!(["https://all.test"]));
}

#[test]
fn what_came_from_the_environment_stays_hidden_in_every_fact() {
    let config = "[router.cors]\nallowOrigins = '$env{ORIGIN}'\n[router.timeoutResponse]\nbody = '$env{BODY}'\n\
                  [environments.Default]\nvhost = '$env{HOST}'\n[apis.'a.yaml']\nurls = '$env{URL}'";
    let mut site = Site::with_api(config, &api("shop", API));
    site.write("apis/b.yaml", &api("b", "paths: {/x: {get: {}}}"));
    let values = [
        ("ORIGIN", "https://hidden1.test"),
        ("BODY", "\"hidden2\""),
        ("HOST", "hidden3.test"),
        ("URL", "http://hidden4"),
    ];
    site.env.extend(values.map(|(name, value)| (name.into(), value.into())));
    let commands = ["routes", "explain GET /shop/open", "explain GET /b/x"].into_iter();
    let mut outputs: Vec<String> = commands
        .flat_map(|line| ["text", "json"].map(|format| site.run(&format!("{line} --format {format}")).exits(0)))
        .collect();
    let server = Server::start(&site, &[]);
    let page = |path: &str| client::get(server.admin_port, &format!("/?route=GET+{path}+production+Default")).text();
    outputs.extend(["/shop/open", "/b/x"].map(page));
    for output in outputs {
        assert_has(&output, &["$env{HOST}", "$env{ORIGIN}"]);
        assert!((1..=4).all(|number| !output.contains(&format!("hidden{number}"))), "{output}");
    }
}

#[test]
fn hourgates_own_words_are_not_taken_for_a_secret() {
    let mut site = Site::with_api("[security]\nmode = '$env{MODE}'", &api("a", "paths: {/x: {get: {}}}"));
    site.env.insert("MODE".into(), "closed".into());
    assert_eq!(site.json("routes")[0]["policy"]["access"]["value"], "closed");
    assert_has(&site.run("explain GET /a/x").exits(0), &["closed: every request gets 401"]);
}

#[test]
fn a_plain_route_names_the_flag_that_made_it_so() {
    let text = "x-timeouts: {streaming: false, async: true}\npaths: {/x: {get: {x-timeouts: {async: false}}}}";
    let explained = Site::with_api("", &api("a", text)).run("explain GET /a/x").exits(0);
    assert_has(
        &explained,
        &["from async on the operation, at conf/apis/a.yaml:7", "overrides async: async on the API"],
    );
}

#[test]
fn a_variable_sets_one_key_of_an_apis_timeouts_and_a_misspelt_one_is_an_error() {
    let text = "x-timeouts: {response: {status: 503}}\npaths: {/x: {get: {}}}";
    let mut site = Site::with_api("[apis.'a.yaml']\ntimeouts = {route = 7, idle = 8}", &api("a", text));
    site.env.insert("CC_APIS_A_YAML_TIMEOUTS_ROUTE".into(), "3".into());
    let route = &site.json("routes")[0];
    assert_eq!(["route", "idle"].map(|timer| route["timeouts"][timer]["millis"].clone()), [3000, 8000]);
    assert_eq!(route["policy"]["response"]["value"]["status"], 503);
    site.env.insert("CC_APIS_A_YAML_TIMEOUTS_RESPONSE_STATS".into(), "3".into());
    assert_eq!(site.diagnostics(), ["error unknown-key 1"]);
}

#[test]
fn diff_sees_circuit_breakers_move_to_a_path() {
    let endpoint = "{urls: http://b, advanceEndpointConfig: {circuitBreakers: {maxRequests: 5}}}";
    let site = |paths: &str| {
        Site::with_api("", &format!("openapi: 3.0.3\nx-wso2-production-endpoints: &e {endpoint}\npaths: {paths}"))
    };
    let (old, new) = (site("{/x: {get: {}}}"), site("{/x: {get: {}, x-wso2-production-endpoints: *e}}"));
    let diff = old.run(&format!("diff conf {}", new.path("").display())).exits(1);
    assert_has(&diff, &["GET /x: circuitBreakers maxRequests 5 → maxRequests 5, for this path alone"]);
}

#[test]
fn the_page_gives_them_too_and_its_link_to_a_route_outlasts_edits() {
    let site = shop();
    site.write("apis/a.yaml", &api("shop", &API.replace("/open", "/open/{id}")));
    let server = Server::start(&site, &[]);
    let mut page = Browser::open(&format!("http://127.0.0.1:{}/", server.admin_port));
    for cell in ["3 clamped", "open path", "closed gateway", "https://shop.test api"] {
        page.wait_for_text("#route-table", cell);
    }
    let tallest = page.evaluate("Math.max(...[...document.querySelectorAll('tr')].map(row => row.offsetHeight))");
    assert!(tallest.as_u64().unwrap() < 70, "the columns squeeze a row to a height of {tallest}");
    page.evaluate("document.querySelector('#route-table a').click()");
    page.wait_for_text("#detail", "asked for 9: retryConfig on the API, at conf/apis/a.yaml:6");
    page.wait_for_text("#detail", "from x-wso2-disable-security on the path, at conf/apis/a.yaml:10");
    page.wait_for_text("#detail", "overrides https://all.test: cors, at conf/config.toml:3");

    site.remove("apis/a.yaml");
    site.write("apis/b.yaml", &api("shop", &API.replace("/open", "/open/{name}")));
    page.wait_for_text("#detail", "GET /shop/open/{name}");
    page.wait_for_text("#detail", "at conf/apis/b.yaml:10");
    page.wait_for_text("tr.selected", "GET /shop/open/{name}");
}

/// Saves a file, and gives the lines that `diff` has for that edit.
fn save_and_diff(site: &Site, file: &str, text: &str) -> Vec<String> {
    let before = Site::new("");
    ["config.toml", "apis"].iter().for_each(|name| before.copy(&site.path(name), name));
    site.write(file, text);
    let diff = before.run(&format!("diff conf {}", site.path("").display())).exits(1);
    let lines = diff.lines().filter_map(|line| line.strip_prefix(['+', '-', '~']));
    let lines: Vec<String> = lines.map(|line| line.trim().trim_start_matches("gateway: ").into()).collect();
    assert!(!lines.is_empty(), "{diff}");
    lines
}

#[test]
fn the_reload_log_says_all_that_diff_says() {
    let (site, closed) = (shop(), "paths: {/1: {get: {}}, /2: {get: {}}, /3: {get: {}}, /4: {get: {}}, /5: {get: {}}}");
    site.write("apis/closed.yaml", &api("closed", closed));
    let server = Server::start(&site, &[]);
    for (file, text) in [
        ("config.toml", format!("{CONFIG}\n[environments.Default]\nvhost = 'a.test'")),
        ("config.toml", format!("{CONFIG}\n[environments.Default]\nvhost = 'b.test'\n[environments.other]")),
        ("config.toml", format!("{CONFIG}\n[router.upstream.dns]\ndnsRefreshRate = 9")),
        // Neither changes anything in a closed route as Envoy has it.
        ("apis/closed.yaml", api("closed", &format!("x-wso2-cors: {{}}\n{closed}"))),
        ("apis/closed.yaml", api("closed", &format!("x-timeouts: 7\n{closed}"))),
    ] {
        let logged = server.process.log().len();
        for line in save_and_diff(&site, file, &text) {
            wait_until(&line, || server.process.log()[logged..].contains(&line));
        }
    }
    assert!(!server.process.log().contains("no change in effect"));
}

#[test]
fn past_50_changes_the_log_gives_each_effect_once() {
    let site = Site::new("# The defaults");
    let paths: String = (0..10).map(|path| format!("  /p{path}: {{get: {{}}}}\n")).collect();
    (10..70).for_each(|number| {
        site.write(&format!("apis/{number}.yaml"), &api(&format!("n{number}"), &format!("paths:\n{paths}")))
    });
    let server = Server::start(&site, &[]);
    site.write("config.toml", "[router.upstream.timeouts]\nrouteTimeout = 30\n[apis.'69.yaml']\nurls = 'http://other'");
    server
        .process
        .wait_for_line("also: GET /n69/p0 and 9 more routes: route 60s → 30s, urls http://127.0.0.1:1 → http://other");
    let log = server.process.log();
    assert_has(&log, &["; and 597 more changes", "also: GET /n15/p0 and 539 more routes: route 60s → 30s\n"]);
    assert_eq!(log.matches("also: ").count(), 47 + 2);
}

#[test]
fn a_stale_api_follows_a_new_vhost_and_the_log_says_so() {
    let config =
        |host: &str, variables: &str| format!("[environments.Default]\nvhost = '{host}'\nvariables = {{{variables}}}");
    let mut plan = Plan::new();
    plan.site.env.insert("HOST".into(), "b.test".into());
    plan.site.write("config.toml", &config("a.test", "t = 5"));
    plan.site.write("apis/a.yaml", &api("a", "x-timeouts: ${t}\npaths: {/x: {get: {}}}"));
    let gateway = plan.start(Protocol::Delta);
    gateway.site.write("config.toml", &config("$env{HOST}", ""));
    gateway.server.process.wait_for_line("GET /a/x: hosts a.test → $env{HOST}");
    assert!(!client::get(gateway.server.admin_port, "/").text().contains("b.test"));
    gateway.wait_synced();
    assert_eq!(gateway.server.state_of("a.yaml").unwrap(), "stale");
    assert_eq!(
        ["a", "b"].map(|host| gateway.request("GET", "/a/x", &[&format!("host: {host}.test")]).status),
        [404, 200]
    );
}

#[test]
fn routes_and_explain_have_the_facts_that_diff_compares() {
    let (old, text) = (Site::new(""), "paths: {/shop/open: {get: {}}}");
    old.write("apis/a.yaml", &api("a", text).replace("basePath: /a", "basePath: /").replace("BACKEND", "elsewhere"));
    let rest = "  advanceEndpointConfig: {retryConfig: {count: 1}, circuitBreakers: {maxRequests: 1}}\n\
                x-wso2-http2-backend-enabled: true\nx-hourgate: {health: /up, balance: round-robin, headers: {request: {remove: a}}, preserveHost: true, rewriteLocation: false, encodedSlashes: true, rateLimit: 9/s}\n\
                paths: {/open: {get: {x-hourgate: {rateLimit: 1/s}}}}\n\
                x-timeouts: {route: 9, perTry: 1, total: 20, idle: 30, connect: 1, poolIdle: 1, response: {}}";
    let new = Site::with_api(&format!("{CONFIG}\n[environments.Default]\nvhost = 'a.test'"), &api("shop", rest));
    let names = |list: &Value| {
        list.as_array().unwrap().iter().map(|each| each["name"].as_str().unwrap().to_owned()).collect::<BTreeSet<_>>()
    };
    let compared = names(&old.json(&format!("diff conf {}", new.path("").display()))["routes"][0]["differences"]);
    let manual = crate::manual::read("docs/commands.md");
    for name in new.json("routes")[0]["policy"].as_object().unwrap().keys() {
        assert!(manual.contains(&format!("`{name}`")), "docs/commands.md does not describe the JSON of `{name}`");
    }
    for record in [new.json("routes")[0].clone(), new.json("explain GET /shop/open")] {
        let facts = ["timeouts", "policy"].into_iter().flat_map(|part| record[part].as_object().unwrap().keys());
        // A route with retries is plain, one with `perTry` has no hedge, and one that `explain` finds is exposed.
        // Only under Choreo Connect's rules does one log in to its backend.
        assert_eq!(
            facts
                .filter(|name| !["mode", "hedge", "expose", "backendLogin"].contains(&name.as_str()))
                .cloned()
                .collect::<BTreeSet<_>>(),
            compared,
            "give each fact a value other than its default in this test's API"
        );
    }
}
