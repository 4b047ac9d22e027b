//! `sharedPrefixes`, and prefixes that nothing names. Neither changes where a request goes.

use std::sync::atomic::{AtomicBool, Ordering};

use fastrand::Rng;

use crate::access::{ENFORCE, SCHEMES};
use crate::agreement::{ASKED_HOSTS, request_near, write_gateway};
use crate::soak::setting;
use crate::support::gateway::Plan;
use crate::support::*;
use crate::watching::timed;

const LISTS: [&str; 6] = [
    "'/api/v1'",
    "'/api', '/api/v1', '/api/v1/a/b/a'",
    "'/api/{version}'",
    "'/{tenant}'",
    "'/api/v1/{x}/b', '/api/v1', '/a/{x}/{y}'",
    "'/{tenant}/a', '/{tenant}'",
];

fn naming(list: &str) -> String {
    format!("[router]\nsharedPrefixes = [{list}]\n")
}

fn services(site: &Site, base: &str, count: usize) {
    for number in 0..count {
        let text = api(&format!("{base}/n{number}"), "paths: {'/x/{id}': {get: {}}}")
            .replace(&format!("title: {base}"), "title: ");
        site.write(&format!("apis/{}{number}.yaml", base.replace(['/', '{', '}'], "")), &text);
    }
}

fn held_tables(gateway: &Gateway) -> Vec<String> {
    let dump = client::get(gateway.envoy.admin_port, "/config_dump?resource=dynamic_route_configs").json();
    let tables = dump["configs"].as_array().unwrap().iter();
    tables.map(|table| table["route_config"]["name"].as_str().unwrap().to_owned()).collect()
}

/// All that tells one route from another.
fn outcome(connection: &mut Connection, (method, target, host): &(&str, String, &str)) -> String {
    let reply = connection.request(method, target, &[&format!("host: {host}")], b"").unwrap();
    match reply.status {
        200 => format!("{} s, as {}", reply.deadline(), reply.echo()["target"]),
        status => format!("{status} {:?} {}", reply.head.get("allow"), reply.text()),
    }
}

/// `agreement` holds the gateway with no prefixes against `explain`. `PREFIX_ROUNDS` sets how many gateways.
#[test]
fn every_listener_routes_as_one_that_names_no_prefix() {
    for seed in 0..setting("PREFIX_ROUNDS", 2) {
        let (plan, mut rng) = (Plan::new(), Rng::with_seed(seed));
        let declared = write_gateway(&plan.site, &mut rng);
        bulk::crowd(&plan.site);
        let rest = std::fs::read_to_string(plan.site.path("config.toml")).unwrap();
        let mut request = |_| {
            let method = rng.choice(["GET", "GET", "GET", "POST", "OPTIONS"]).unwrap();
            (method, request_near(rng.choice(&declared).unwrap(), &mut rng), rng.choice(ASKED_HOSTS).unwrap())
        };
        let requests: Vec<_> = (0..600).map(&mut request).collect();
        let protocol = Protocol::BOTH[seed as usize % 2];
        let mut gateway = plan.start(protocol);
        let ask_all = |gateway: &Gateway| {
            let mut connection = gateway.connect();
            requests.iter().map(|request| outcome(&mut connection, request)).collect::<Vec<_>>()
        };
        let expected = ask_all(&gateway);
        assert!(expected.iter().filter(|outcome| outcome.contains(" s, as ")).count() > 50);
        let check = |outcomes: Vec<String>, case: &str| {
            for ((outcome, expected), request) in outcomes.iter().zip(&expected).zip(&requests) {
                assert_eq!(outcome, expected, "seed {seed}, {case}: {request:?}");
            }
        };
        let mut lists = LISTS;
        rng.shuffle(&mut lists);
        for list in lists.into_iter().take(3).chain([""]) {
            // Each takes one more request on the listener that drains.
            let mut old: Vec<Connection> = (0..150).map(|_| gateway.connect()).collect();
            old.iter_mut().for_each(|connection| drop(connection.request("GET", "/", &[], b"")));
            gateway.save("config.toml", &(naming(list) + &rest));
            wait_until("the new listener", || gateway.envoy.stat("total_listeners_warming") == 0);
            check(
                old.iter_mut().zip(&requests).map(|(old, each)| outcome(old, each)).collect(),
                &format!("before {list}"),
            );
            check(ask_all(&gateway), &format!("{list}, with the earlier tables"));
            gateway.envoy.process.kill();
            gateway.envoy = Envoy::connect(&gateway.site, gateway.server.xds_port, protocol, "");
            gateway.envoy.wait_ready();
            check(ask_all(&gateway), &format!("{list} alone"));
        }
    }
}

#[test]
fn naming_a_prefix_under_traffic_fails_no_request_even_with_no_stored_state() {
    Protocol::each(|protocol| {
        let plan = Plan::new();
        services(&plan.site, "api/v1", 40);
        services(&plan.site, "repos/{owner}/{repo}", 12);
        let mut gateway = plan.with("", &api("n1", "paths: {/y: {get: {}}}")).start(protocol);
        let (targets, is_over) = (["/api/v1/n1/x/7", "/repos/a/b/n1/x/7", "/n1/y"], AtomicBool::new(false));
        let port = gateway.port;
        let ask = |connection: &mut Connection, target: &str| {
            let reply = connection.request("GET", &format!("{target}?unrecorded"), &[], b"").unwrap();
            assert_eq!(reply.status, 200, "{target}");
            reply.head.get("connection") != Some("close")
        };
        std::thread::scope(|scope| {
            let load = scope.spawn(|| {
                let mut connection = Connection::open(port).unwrap();
                for target in targets.iter().cycle().take_while(|_| !is_over.load(Ordering::Relaxed)) {
                    if !ask(&mut connection, target) {
                        connection = Connection::open(port).unwrap();
                    }
                }
            });
            let edits = scope.spawn(|| {
                let (both, mut idle) = ("'/api/v1', '/repos/{o}/{r}'", Vec::new());
                for (list, restarts) in
                    [("'/api/v1'", false), (both, true), ("", true), (both, false), ("'/api'", true)]
                {
                    for target in targets {
                        let mut connection = Connection::open(port).unwrap();
                        assert!(ask(&mut connection, target));
                        idle.push((connection, target));
                    }
                    if restarts {
                        gateway.server.process.kill();
                        std::fs::remove_dir_all(gateway.site.path(".hourgate")).unwrap();
                    }
                    gateway.site.write("config.toml", &naming(list));
                    if restarts {
                        gateway.server.restart();
                    }
                    gateway.wait_synced();
                }
                idle.iter_mut().for_each(|(connection, target)| _ = ask(connection, target));
            });
            let edited = edits.join();
            is_over.store(true, Ordering::Relaxed);
            edited.and(load.join()).unwrap();
        });
    });
}

#[test]
fn an_edit_under_a_named_prefix_sends_one_small_table_and_the_health_path_still_answers() {
    let plan = Plan::new();
    services(&plan.site, "repos/{owner}/{repo}", 12);
    let config = naming("'/repos/{owner}/{repo}/', '/api'") + "healthPath = '/api/healthz'";
    let gateway = plan.with(&config, &timed("api/a", 5)).start(Protocol::Delta);
    assert_eq!(["/api/healthz", "/api/healthz?x", "/healthz"].map(|path| gateway.get(path).status), [200, 200, 404]);
    assert_eq!(held_tables(&gateway).len(), 12 + 2);
    let [listeners, _, tables] = gateway.envoy.changes();
    gateway.save("apis/a.yaml", &timed("api/a", 6));
    assert_eq!(
        (gateway.deadline("/api/a/x"), gateway.envoy.changes()[0], gateway.envoy.changes()[2]),
        (6, listeners, tables + 1)
    );
    let reply = gateway.request("GET", "/repos/a/b/n3/x/7", &["x-hourgate-scope: /|/|/|/a"]);
    assert_eq!((reply.echo()["target"].as_str(), reply.sent_header("x-hourgate-scope")), (Some("/x/7"), None));
    assert_eq!(gateway.get("/repos/a|b/c/n3/x/7").status, 200);
}

#[test]
fn a_filter_that_one_api_comes_to_need_is_never_off_for_it_under_a_split_prefix() {
    Protocol::each(|protocol| {
        let plan = Plan::new();
        services(&plan.site, "api/v1", 40);
        let gateway = plan.start(protocol);
        let signposts =
            || held_tables(&gateway).into_iter().filter(|name| name.starts_with("/api/#")).collect::<Vec<_>>();
        let plain = signposts();
        assert_eq!(plain.len(), 1);
        // The version with the rule has another timeout, which the backend is told.
        let is_whole =
            |reply: &Reply| reply.status == 200 && (reply.deadline() == 7) == reply.sent_header("x-rule").is_some();
        let load = load::Load::checked(gateway.port, &["/api/v1/n1/x/7"], 2, is_whole);
        for rule in ["x-timeouts: 7\nx-hourgate: {headers: {request: {set: {x-rule: a}}}}", ""].repeat(8) {
            gateway
                .save("apis/apiv11.yaml", &api("api/v1/n1", &format!("{rule}\npaths: {{'/x/{{id}}': {{get: {{}}}}}}")));
            assert_eq!((signposts().len(), signposts() == plain), (1, rule.is_empty()));
        }
        load.assert_no_failure();
    });
}

#[test]
fn a_key_that_is_also_a_split_first_segment_passes_every_filter() {
    let plan = Plan::new();
    services(&plan.site, "shop", 33);
    plan.site.write("apis/rest.yaml", &api("shop", "paths: {'/{id}': {get: {}}}"));
    let issuer = tokens::Issuer::new(&plan.site, "corp");
    let config = [&naming("'/api'"), ENFORCE, "undeclared = 'open'\n", &issuer.table()].concat();
    let protected =
        api("api", &format!("paths: {{'/{{tenant}}/secret': {{get: {{security: [{{oauth: []}}]}}}}}}{SCHEMES}"));
    let gateway = plan.with(&config, &protected).start(Protocol::Delta);
    assert!(held_tables(&gateway).iter().any(|name| name.starts_with("/shop/#")));
    for path in ["/api/shop/secret", "/api/other/secret"] {
        let with_token = gateway.request("GET", path, &[&issuer.bearer(serde_json::json!({}))]);
        assert_eq!([gateway.get(path).status, with_token.status], [401, 200], "{path}");
    }
    assert_eq!(["/shop/n3/x/7", "/shop/7"].map(|path| gateway.get(path).status), [200; 2]);
}

#[test]
fn a_split_and_a_join_beside_a_key_of_that_name_fail_no_request() {
    Protocol::each(|protocol| {
        let plan = Plan::new();
        services(&plan.site, "a", 31);
        let paths = "paths: {/a: {get: {}}, '/a/{id}/y': {get: {}}, /a/v1/a/x: {get: {}}}";
        let gateway = plan.with(&naming("'/a/v1'"), &api("", paths)).start(protocol);
        let load = load::Load::on(gateway.port, &["/a", "/a/7/y", "/a/v1/y", "/a/v1/a/x", "/a/n3/x/7"]);
        for _ in 0..3 {
            gateway.save("apis/more.yaml", &timed("a/more", 5));
            assert!(held_tables(&gateway).contains(&"/a/n3/".into()));
            gateway.site.remove("apis/more.yaml");
            gateway.converge();
            assert!(!held_tables(&gateway).contains(&"/a/n3/".into()));
        }
        load.assert_no_failure();
    });
}

#[test]
fn check_gives_the_line_to_add() {
    let site = Site::new("");
    let advice = || {
        let all = site.json("check --deny-warnings");
        all.as_array()
            .unwrap()
            .iter()
            .map(|each| format!("{} {} {}", each["severity"], each["code"], each["help"]))
            .collect::<Vec<_>>()
    };
    services(&site, "api/v1", 32);
    assert_eq!(advice(), [""; 0]);
    services(&site, "api/v1", 33);
    services(&site, "v1/projects/{project}", 40);
    let line = r#"sharedPrefixes = ["/v1/projects/{project}", "/api/v1"]"#;
    assert_eq!(advice(), [format!(r#""info" "prefix-not-named" {:?}"#, format!("under [router], write: {line}"))]);
    assert_has(
        &site.run("check --deny-warnings").exits(0),
        &["40 files have routes under /v1/projects/{project}", line],
    );
    site.write("config.toml", &format!("[router]\n{line}"));
    assert_eq!(advice(), [""; 0]);
}

#[test]
fn a_prefix_that_cannot_be_one_is_an_error_at_its_line() {
    let many: Vec<String> = (0..17).map(|number| format!("'/v{number}'")).collect();
    for (list, words) in [
        ("'api/v1'", "must start with a slash"),
        ("'/'", "must have segments"),
        ("'/api//v1'", "must have segments"),
        ("'/api/v{n}'", "must have segments"),
        ("\"/a')%\"", "must have segments"),
        ("'/a/a/a/a/a/a/a/a/a'", "at most 8 segments"),
        ("'/api/v1', '/api/{version}'", "a request can be under both"),
        (&many.join(", "), "at most 16"),
    ] {
        let site = Site::new(&format!("[router]\nsharedPrefixes = [\n{list}]"));
        assert_eq!(site.diagnostics(), ["error invalid-value 3"], "{list}");
        assert_has(&site.run("check").exits(1), &[words]);
    }
}

#[test]
fn a_prefix_from_the_environment_is_in_no_output() {
    let mut plan = Plan::new();
    plan.site.env.insert("PREFIX".into(), "/hunter2/b/c".into());
    let gateway = plan.with(&naming("'$env{PREFIX}', '/api/v1'"), &timed("a", 5)).start(Protocol::Delta);
    assert_eq!(gateway.deadline("/a/x"), 5);
    let shown =
        gateway.site.run("translate").exits(0) + &gateway.server.status().to_string() + &gateway.server.process.log();
    assert!(shown.contains("$env{PREFIX}") && !shown.contains("hunter2"));
}
