//! `[apis."file".operations]` and `x-hourgate`: which value wins, and what is said of a slip.

use serde_json::json;

use crate::support::gateway::Plan;
use crate::support::*;

/// Each selector with its keys.
pub fn table(api_keys: &str, selectors: &[(&str, &str)]) -> String {
    let tables = selectors.iter().map(|(selector, keys)| format!("[apis.'a.yaml'.operations.{selector:?}]\n{keys}\n"));
    format!("[apis.'a.yaml']\n{api_keys}\n{}", tables.collect::<String>())
}

#[test]
fn each_level_beats_those_after_it() {
    let selectors = ["getIt", "get /r/{other}", "/r/{x}", "GET /r/{id}/*", "/r/{id}/**", "GET /r/*", "/r/*", "/*"];
    let config = |from: usize| {
        let keys: Vec<String> = (0..12)
            .map(|level| if level < from { String::new() } else { format!("timeouts = {}", level + 1) })
            .collect();
        // The order in the file does not matter.
        let tables: Vec<(&str, &str)> =
            selectors.iter().zip(&keys).map(|(selector, keys)| (*selector, &**keys)).rev().collect();
        table(&keys[10], &tables)
    };
    let file = |from: usize| {
        let own = |level: usize| if level < from { "{}".into() } else { format!("{{timeouts: {}}}", level + 1) };
        let paths = format!(
            "paths: {{'/r/{{id}}': {{x-hourgate: {}, get: {{operationId: getIt, x-hourgate: {}}}}}}}",
            own(9),
            own(8)
        );
        api("a", &format!("  advanceEndpointConfig: {{timeoutInMillis: 13000}}\nx-hourgate: {}\n{paths}", own(11)))
    };
    let gateway = Gateway::start(&config(0), &file(0));
    for from in 0..13 {
        gateway.site.write("apis/a.yaml", &file(from));
        gateway.save("config.toml", &config(from));
        assert_eq!(gateway.deadline("/a/r/7"), from as u64 + 1);
    }
}

#[test]
fn each_key_is_chosen_on_its_own_and_explain_names_its_table() {
    let config = table(
        "retries = 1",
        &[("/r/*", "timeouts = {route = 90, idle = 100}"), ("GET /r/x", "timeouts = 5\nretries = 0")],
    );
    let site = Site::with_api(
        &config,
        &api("a", "paths: {/r/x/: {get: {}, put: {x-hourgate: {timeouts: {connect: 1}}}}, /rx: {get: {}}}"),
    );
    let got = site.json("explain GET /a/r/x");
    assert_eq!(
        (
            &got["timeouts"]["route"]["table"],
            &got["timeouts"]["route"]["source"],
            &got["timeouts"]["idle"]["millis"],
            &got["retries"]
        ),
        (&json!(r#"[apis."a.yaml".operations."GET /r/x"]"#), &json!("selector"), &json!(100_000), &json!(0))
    );
    assert_has(
        &site.run("explain PUT /a/r/x").exits(0),
        &[
            "route     90s",
            r#"from route under [apis."a.yaml".operations."/r/*"], at conf/config.toml:4"#,
            "from connect under x-hourgate on the operation, at conf/apis/a.yaml:6",
            r#"from retries under [apis."a.yaml"], at conf/config.toml:2"#,
        ],
    );
    assert_eq!(site.json("explain GET /a/rx")["timeouts"]["route"]["source"], "default");
    assert_eq!(site.diagnostics(), ["info timeout-above-cap 4"]);
}

#[test]
fn timeouts_under_x_hourgate_are_capped_and_cannot_stand_beside_x_timeouts() {
    let site = Site::with_api("", &api("a", "paths: {/x: {get: {x-hourgate: {timeouts: 90}}}}"));
    assert_eq!(site.diagnostics(), ["warning timeout-clamped 6"]);
    assert_eq!(site.json("routes")[0]["timeouts"]["route"]["millis"], 60_000);
    site.write("apis/a.yaml", &api("a", "x-timeouts: 1\nx-hourgate: {timeouts: 2}\npaths: {/x: {get: {}}}"));
    assert_eq!(site.diagnostics(), ["error duplicate-key 7"]);
}

#[test]
fn urls_retries_breakers_and_cors_act_in_plain_words() {
    let (plan, other) = (Plan::new(), Backend::start());
    let elsewhere = format!("urls = 'http://{}/v2'", other.address());
    let selectors = [
        ("/moved", &*elsewhere),
        ("/once", "retries = 0"),
        ("/x", "retries = 3"),
        ("/few/*", "circuitBreakers = {maxRequests = 1}"),
    ];
    let keys =
        "urls = 'http://BACKEND'\nretries = {count = 2, statuses = [503]}\ncors = {allowOrigins = 'https://a.test'}";
    plan.site.write("config.toml", &table(keys, &selectors));
    let own = format!("/own: {{get: {{x-hourgate: {{urls: 'http://{}'}}}}}}", other.address());
    let paths = ["/moved", "/once", "/few/a", "/few/b", "/x"].map(|path| format!("{path}: {{get: {{}}}}")).join(", ");
    plan.site.write("apis/a.yaml", &format!("{{openapi: 3.1.0, paths: {{{paths}, {own}}}}}"));
    let gateway = plan.start(Protocol::Delta);

    assert_eq!(gateway.get("/moved").echo()["target"], "/v2/moved");
    assert_eq!(
        ["/moved", "/own", "/x"].map(|path| gateway.get(path).echo()["port"] == other.port),
        [true, true, false]
    );
    assert_eq!(["/x", "/once"].map(|path| gateway.get(&format!("{path}?status=503&fail=3")).status), [200, 503]);
    let reply = gateway.request("GET", "/x", &["origin: https://a.test"]);
    assert_eq!(reply.head.get("access-control-allow-origin"), Some("https://a.test"));

    let mut held = gateway.connect();
    held.send("GET /few/a?delay=30000 HTTP/1.1\r\nhost: a\r\n\r\n");
    gateway.backend.wait_for_request("/few/a");
    gateway.get("/few/b").assert_error(503, "102505");
    assert_eq!(gateway.get("/x").status, 200);
}

#[test]
fn the_new_keys_take_variables_of_all_three_kinds() {
    let config = "[environments.a]\nvariables = {docs = true, tries = 1, host = 'A.test', origin = 'https://a'}\n\
                  [environments.b]\nvariables = {docs = false, tries = 2, host = 'b.test', origin = 'https://b'}\n[environments.c]\n";
    let keys = "ENVIRONMENTS = ['a', 'b']\nhosts = ['${host}', '$env{MORE}']\nretries = '${tries}'\n\
                circuitBreakers.maxRequests = '${tries}'\ncors.accessControlAllowOrigins = ['${origin}']";
    let mut site = Site::with_api(
        &(config.to_owned() + &table(keys, &[("x", "expose = '${docs}'")])),
        &api("a", "paths: {/x: {get: {operationId: x}}}"),
    );
    site.env.insert("MORE".into(), "secret.test".into());
    site.env.insert("CC_APIS_A_YAML_OPERATIONS_X_URLS".into(), "http://one, http://two".into());
    site.env.insert("CC_ROUTER_UPSTREAM_RETRY_STATUSCODES".into(), "502,503".into());
    assert_eq!(site.diagnostics(), [""; 0]);
    let summary = |route: &serde_json::Value| {
        let value = |name: &str| &route["policy"][name]["value"];
        json!([
            value("expose"),
            value("hosts"),
            value("retries"),
            value("circuitBreakers")["maxRequests"],
            value("cors")["origins"],
            route["urls"]
        ])
    };
    let expected = |expose: bool, name: &str, tries: u32| {
        let hosts = [format!("{name}.test"), "$env{MORE}".into()];
        json!([expose, hosts, {"count": tries, "statuses": [502, 503], "onReset": true}, tries, [format!("https://{name}")], ["http://one", "http://two"]])
    };
    assert_eq!(
        site.json("routes").as_array().unwrap().iter().map(summary).collect::<Vec<_>>(),
        [expected(true, "a", 1), expected(false, "b", 2)]
    );
    assert!(!site.run("translate --env a").exits(0).contains("secret.test"));
}

#[test]
fn what_is_malformed_is_an_error_at_its_line() {
    let file = api("a", "paths: {/x: {get: {operationId: find pet by id}}, /y: {get: {operationId: repos/get}}}");
    let said = |config: String| Site::with_api(&config, &file).diagnostics();
    for selector in [
        "",
        "GET",
        "GET x",
        "get x/y",
        "GET/x",
        "x/{id}",
        "GET,PUT /x",
        "GET PUT /x",
        "/x/{id",
        "/*/x",
        "/x?a=1",
        "http://h/x",
        "/x /y",
        "*",
    ] {
        assert_eq!(said(table("", &[(selector, "retries = 1")])), ["error invalid-value 3"], "{selector}");
    }
    for keys in [
        "hosts = ['a.test:80']",
        "hosts = 'https://a.test'",
        "hosts = 'a.*.test'",
        "hosts = '*'",
        "hosts = []",
        "hosts = ['']",
        "environments = []",
        "extraOperations = ['ws']",
        "expose = 'never'",
        "retries = -1",
        "http2 = 2",
    ] {
        assert_eq!(said(table(keys, &[])), ["error invalid-value 2"], "{keys}");
    }
    assert_eq!(said(table("", &[("GET /x/{a}", ""), ("get /x/{b}", "")])), ["error duplicate-key 5"]);
    assert_eq!(
        said(table("exposed = false", &[("/x", "expos = false")])),
        ["error unknown-key 2", "error unknown-key 4"]
    );
    assert_eq!(said(table("", &[("find pet by id", "retries = 1"), ("repos/get", "retries = 1")])), [""; 0]);
    assert_has(
        &Site::with_api(&table("", &[("/x", "hosts = 'a'")]), &file).run("check").exits(1),
        &["`hosts` belongs on the API as a whole"],
    );
}

#[test]
fn a_selector_that_matches_nothing_is_named_with_the_nearest_operation() {
    let file =
        api("shop", "paths: {'/reports/{id}': {get: {operationId: getReport}}, /manage/env: {get: {}}, /z: {put: {}}}");
    for (selector, keys, words) in [
        ("GET /report/{id}", "timeouts = 5", "its settings do nothing; did you mean `GET /reports/{id}`?"),
        ("/shop/z", "timeouts = 5", "did you mean `PUT /z`?"),
        ("POST /z", "timeouts = 5", "did you mean `PUT /z`?"),
        ("/manage", "timeouts = 5", "did you mean `GET /manage/env`?"),
        ("get_report", "timeouts = 5", "did you mean `getReport`?"),
        (
            "/management/*",
            "expose = false",
            "meant to restrict would be served without it; did you mean `GET /manage/env`?",
        ),
    ] {
        let site = Site::with_api(&table("", &[(selector, keys)]), &file);
        let (severity, code) = if keys.contains("expose") { ("error", 1) } else { ("warning", 0) };
        assert_eq!(site.diagnostics(), [format!("{severity} unused-settings 3")]);
        assert_has(&site.run("check").exits(code), &[words]);
    }
}

#[test]
fn extra_operations_are_routes_under_the_files_own_levels() {
    let keys = "extraOperations = ['GET /ws', 'put /x/{name}', '/any/*', 'GET /x/{id}']";
    let gateway = Gateway::start(
        &table(keys, &[("/ws", "timeouts = 3")]),
        &api("a", "paths: {'/x/{id}': {x-timeouts: 7, get: {operationId: getX}}}"),
    );
    assert_eq!(
        [
            gateway.deadline("/a/ws"),
            gateway.request("PUT", "/a/x/1", &[]).deadline(),
            gateway.request("DELETE", "/a/any/b", &[]).deadline()
        ],
        [3, 7, 60]
    );
    assert_eq!(gateway.site.diagnostics(), ["warning duplicate-route 2"]);
    let config = table("extraOperations = 'GET /${name}/{id:path}'", &[("getX", "expose = false")]);
    gateway.save("config.toml", &(config + "[environments.Default]\nvariables.name = 'x'"));
    assert_has(&gateway.site.run("explain GET /a/x/1/2").exits(1), &["is hidden"]);
    assert_eq!(["/a/x/1", "/a/x/1/2"].map(|target| gateway.get(target).status), [404; 2]);
}

#[test]
fn a_value_that_is_valid_and_cannot_be_meant_gets_a_warning() {
    for (keys, words) in [
        ("extraOperations = ['WS /ws']", "did you mean `GET`?"),
        ("extraOperations = ['PSOT /x']", "did you mean `POST`?"),
        ("extraOperations = ['GET /a/docs']", "so it routes `/a/a/docs`"),
        ("cors.allowOrigins = 'https://a.test/'", "no browser sends the origin `https://a.test/`"),
        ("cors = true", "allows no origin"),
        ("hosts = ['a.test', 'sandbox.a.test']", "leave `sandbox.` out"),
    ] {
        let site = Site::with_api(&table(keys, &[]), &api("a", "paths: {/x: {get: {}}}"));
        assert_has(&site.run("check --deny-warnings").exits(1), &[words, "0 errors, 1 warning"]);
    }
}

#[test]
fn an_edit_of_one_table_sends_one_table_and_the_others_get_their_new_lines() {
    let plan = Plan::new();
    let config = |first: &str| format!("[apis.'a.yaml']\n{first}\n[apis.'b.yaml']\ntimeouts = 4");
    plan.site.write("config.toml", &config("timeouts = 2"));
    for name in ["a", "b"] {
        plan.site.write(&format!("apis/{name}.yaml"), &api(name, "paths: {/x: {get: {}}}"));
    }
    let mut gateway = plan.start(Protocol::Delta);
    let reloads = || ["a", "b"].map(|name| gateway.envoy.stat(&format!("rds.*/{name}/.*config_reload")));
    let before = reloads();
    gateway.save("config.toml", &config("\n\ntimeouts = 3"));
    assert_eq!([gateway.deadline("/a/x"), gateway.deadline("/b/x")], [3, 4]);
    let page = || client::get(gateway.server.admin_port, "/?route=GET+/b/x+production+Default").text();
    wait_until("the page to have the new line", || page().contains("config.toml:6"));
    assert_eq!(reloads(), [before[0] + 1, before[1]]);

    // The stored copies are of this config.toml too.
    gateway.site.write("config.toml", &config("timeouts = 5\n[apis.'a.yaml'.operations.'GET x']"));
    assert_has(&gateway.status("--wait").exits(1), &["config.toml:3"]);
    gateway.site.write("apis/a.yaml", "openapi: [");
    gateway.server.restart();
    gateway.wait_synced();
    assert_eq!([gateway.deadline("/a/x"), gateway.deadline("/b/x")], [3, 4]);
}
