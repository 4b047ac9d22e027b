//! Header rules and `preserveHost`.

use serde_json::json;

use crate::support::gateway::Plan;
use crate::support::*;

const CONFIG: &str = r#"
[router.headers]
request = { set = { x-level = "gateway", x-gateway = "${where}", x-dropped = "gateway" }, remove = ["Cookie"] }
response = { set = { x-level = "gateway", x-frame-options = "DENY" }, remove = ["server", "x-powered-by"] }
[environments.Default]
variables = { where = "here" }
[apis."a.yaml".headers.request]
set = { X-Level = "table", x-token = "Bearer $env{TOKEN}" }
[apis."a.yaml".operations."/near".headers]
request = { set = { x-level = "selector", cookie = "own" }, remove = "x-dropped" }
response = { set = { x-level = "selector" }, remove = ["x-frame-options"] }
"#;
const PATHS: &str = "x-hourgate: {headers: {request: {set: {x-api: 1, x-level: api}}, response: {set: {x-api: true}}}}
paths: {/far: {get: {}}, /near: {get: {x-timeouts: 300ms}, post: {x-timeouts: {async: true}}}, /hid: {get: {x-hourgate: {expose: false}}}}";

fn start(more: &str) -> Gateway {
    let mut plan = Plan::new();
    plan.site.env.insert("TOKEN".into(), "hush\n".into());
    plan.with(&format!("{CONFIG}{more}"), &api("a", PATHS)).start(Protocol::Delta)
}

fn own(reply: &Reply) -> (u16, [Option<&str>; 5]) {
    (reply.status, ["x-level", "x-frame-options", "x-api", "server", "x-powered-by"].map(|name| reply.head.get(name)))
}

#[test]
fn levels_add_up_and_the_nearer_wins_for_a_name() {
    let gateway = start("");
    let (sent, names) =
        (["cookie: a", "x-level: client", "x-level: again"], "x-level x-gateway x-api x-token x-dropped cookie");
    let far = gateway.request("GET", "/a/far?header=x-powered-by:PHP", &sent);
    assert_eq!(among(&far.echo()["headers"], names), json!(["table", "here", "1", "Bearer hush", "gateway", null]));
    assert_eq!(own(&far), (200, [Some("gateway"), Some("DENY"), Some("true"), None, None]));

    let expected = json!(["selector", "here", "1", "Bearer hush", null, "own"]);
    assert_eq!(among(&gateway.request("GET", "/a/near", &sent).echo()["headers"], names), expected);
    let accepted = gateway.request("POST", "/a/near?later", &sent);
    assert_eq!(among(&gateway.backend.wait_for_request("later").head.headers.into_iter().collect(), names), expected);
    for (reply, status) in [(accepted, 202), (gateway.get("/a/near?delay=9000"), 504)] {
        assert_eq!(own(&reply), (status, [Some("selector"), None, Some("true"), None, None]));
    }
}

#[test]
fn the_gateways_own_replies_have_them_and_a_hidden_route_gives_nothing_away() {
    let gateway = start("[security]\nmode = 'closed'");
    let of_gateway = [Some("gateway"), Some("DENY"), None, None, None];
    for target in ["/unknown", "/a/unknown", "/a/hid"] {
        assert_eq!(own(&gateway.get(target)), (404, of_gateway));
    }
    assert_eq!(own(&gateway.request("GET", "/a/far", &["a: 1"; 200])), (431, of_gateway));
    for (method, status) in [("GET", 401), ("OPTIONS", 204)] {
        let reply = gateway.request(method, "/a/far", &[]);
        assert_eq!(own(&reply), (status, [Some("gateway"), Some("DENY"), Some("true"), None, None]));
    }
}

#[test]
fn rules_hold_under_a_shared_prefix_and_their_edit_drains_nothing() {
    let plan = Plan::new();
    let text = |name: &str, value: &str| {
        let rules = format!("{{request: {{set: {{x-a: {value}}}}}, response: {{set: {{x-a: {value}}}}}}}");
        api(
            &format!("api/{name}"),
            &format!("x-hourgate: {{rewriteLocation: true, headers: {rules}}}\npaths: {{/x: {{get: {{}}}}}}"),
        )
    };
    bulk::crowd(&plan.site);
    (0..10).for_each(|number| plan.site.write(&format!("apis/{number}.yaml"), &text(&number.to_string(), "old")));
    let gateway = plan.start(Protocol::Delta);
    let listeners = gateway.envoy.changes()[0];
    gateway.save("apis/7.yaml", &text("7", "new"));
    let reply = gateway.get("/api/7/x?header=location:/y");
    assert_eq!((reply.sent_header("x-a").as_deref(), reply.head.get("x-a")), (Some("new"), Some("new")));
    assert_eq!((reply.head.get("location"), gateway.envoy.changes()[0]), (Some("/api/7/y"), listeners));
}

#[test]
fn a_value_is_text_wherever_it_goes() {
    let values = [
        "100%",
        "%%",
        "%REQ(authorization)% %START_TIME%",
        r#"%UPSTREAM_METADATA(["a", "b"])% %DYNAMIC_METADATA(["a"])% %PER_REQUEST_STATE(a)%"#,
        "\"]] .. error() -- \\ {a}\tb",
        "grüße",
        "",
        &"%".repeat(8000),
    ];
    let set = |level: &str| {
        let pairs = values.iter().zip(0..).map(|(value, index)| format!("{level}{index} = {}\n", json!(value)));
        pairs.collect::<String>()
    };
    let tables = [("router", "g"), ("apis.'a.yaml'", "t")].map(|(table, level)| {
        format!("[{table}.headers.request.set]\n{0}[{table}.headers.response.set]\n{0}", set(level))
    });
    let gateway =
        Gateway::start(&tables.concat(), &api("a", "paths: {/x: {get: {}, post: {x-timeouts: {async: true}}}}"));
    let replies =
        [("GET", "/a/x?now"), ("POST", "/a/x?later")].map(|(method, target)| gateway.request(method, target, &[]));
    let seen = ["now", "later"].map(|part| gateway.backend.wait_for_request(part).head);
    for head in replies.iter().map(|reply| &reply.head).chain(&seen) {
        for (level, (index, value)) in
            ["g", "t"].into_iter().flat_map(|level| values.iter().enumerate().map(move |each| (level, each)))
        {
            assert_eq!(head.get(&format!("{level}{index}")), Some(*value), "{:?}", head.line);
        }
    }
}

#[test]
fn a_name_or_value_that_http_forbids_or_that_steers_the_gateway_is_an_error_at_its_line() {
    let paths = api("a", "paths: {/x: {get: {}}}");
    for rule in [
        "request.set = {'a b' = 'x'}",
        "request.set = {'x-a:' = 'x'}",
        "request.set = {'' = 'x'}",
        "request.set = {a = \"x\\r\\nb: y\"}",
        "request.set = {a = \"\\u0000\"}",
        "request.set = {a = '$env{BROKEN}'}",
        "request.set = {a = '${broken}'}",
        "request.set = {a = ['x']}",
        "request.set = {Host = 'x'}",
        "request.set = {':path' = '/'}",
        "request.set = {x-envoy-max-retries = 9}",
        "request.set = {X-Timeout-Ms = 9}",
        "request.remove = ['content-length']",
        "request.remove = ['x-request-id']",
        "request.remove = ['x-internal-*']",
        "request = {set = {a = 'x'}, remove = ['A']}",
        "response.set = {x-hourgate-reply = 1}",
        "response.set = {transfer-encoding = 'chunked'}",
        "response.remove = ['date']",
    ] {
        for table in ["router.headers", "apis.'a.yaml'.headers"] {
            let rest =
                "[router]\ndeadlineHeader = 'x-timeout-ms'\n[environments.Default]\nvariables = {broken = \"a\\nb\"}";
            let mut site = Site::with_api(&format!("[{table}]\n{rule}\n{rest}"), &paths);
            site.env.insert("BROKEN".into(), "a\nb".into());
            let said = site.diagnostics();
            assert!(said.len() == 1 && said[0].starts_with("error") && said[0].ends_with(" 2"), "{rule}: {said:?}");
        }
    }
    let in_file = |rules: &str| Site::with_api("", &format!("{paths}x-hourgate: {{headers: {rules}}}")).run("check");
    assert_has(&in_file("{response: {remove: server}}").exits(1), &["a.yaml:7", "[router.headers]"]);
    assert_has(&in_file("{set: {a: b}}").exits(1), &["under `request` or `response`"]);
}

#[test]
fn explain_and_diff_show_each_rule_and_no_output_has_a_secret() {
    let gateway = start("");
    let (site, admin) = (&gateway.site, gateway.server.admin_port);
    let explained = site.run("explain GET /a/near").exits(0);
    assert_has(
        &explained,
        &[
            "request set x-token: \"Bearer $env{TOKEN}\" (conf/config.toml:8)",
            "response remove server (conf/config.toml:4)",
        ],
    );
    assert_eq!(
        site.json("explain GET /a/near")["policy"]["headers"]["value"]["request"]["remove"],
        json!(["x-dropped"])
    );
    site.write("other.toml", &CONFIG.replace("\"table\"", "\"changed\""));
    let diff = site.run("diff conf/config.toml conf/other.toml").exits(1);
    assert_has(&diff, &["GET /a/far: headers", "x-level: \"changed\""]);
    let page = client::get(admin, "/?route=GET+/a/near+production+Default").text();
    assert_has(&page, &["x-token"]);
    let all = [explained, diff, page, site.run("translate").exits(0), gateway.server.process.log()].concat();
    assert!(!all.contains("hush"));
}

#[test]
fn preserve_host_gives_the_backend_the_clients_host() {
    let paths =
        "paths: {/x: {get: {}, post: {x-timeouts: {async: true}}}, /own: {get: {x-hourgate: {preserveHost: false}}}}";
    let config = "[router]\npreserveHost = true\n[apis.'a.yaml']\nurls = ['http://BACKEND', 'http://BACKEND']";
    let gateway = Gateway::start(config, &api("a", paths));
    let host = |method: &str, path: &str| {
        gateway.request(method, &format!("/a{path}"), &["host: api.test:8443"]);
        gateway.backend.wait_for_request(path).head.get("host").unwrap().to_owned()
    };
    assert_eq!([host("GET", "/x"), host("POST", "/x?later")], ["api.test:8443"; 2]);
    assert_eq!(host("GET", "/own"), gateway.backend.address());
}

#[test]
fn a_slip_that_drops_a_rule_is_refused() {
    let gateway = start("");
    for rule in ["remove = [\"Cookie", "remove = \"x-dropped", "remove = [\"x-frame"] {
        gateway.site.write("config.toml", &CONFIG.replace(rule, &rule.replace("remove", "remvoe")));
        assert_has(&gateway.status("--wait").exits(1), &["did you mean `remove`?"]);
    }
    assert_eq!(gateway.request("GET", "/a/far", &["cookie: a"]).sent_header("cookie"), None);
}

#[test]
fn a_reference_to_the_environment_in_an_api_file_gets_a_warning() {
    let headers = "x-hourgate: {headers: {request: {set: {a: '$env{X}'}}}}\npaths: {/x: {get: {summary: '$env{X}'}}}";
    assert_eq!(Site::with_api("", &api("a", headers)).diagnostics(), ["warning not-supported 6"]);
}
