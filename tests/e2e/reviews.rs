//! `diff` as a change's review: broken files, what becomes more open, environments, and the Markdown.

use serde_json::json;

use crate::support::*;

const ENFORCE: &str = "[security]\nmode = 'enforce'\n\
    [security.issuers.corp]\nissuer = 'corp'\njwks = 'https://localhost:1/keys'\naudiences = ['shop']\n";

const TWO_ROUTES: &str = "paths:\n  /x: {get: {}}\n  /y: {get: {}}";

/// Each file, with its text in `old/` and in `conf/`. An empty one is absent.
fn trees(files: &[(&str, &str, &str)]) -> Site {
    let site = Site::new("");
    site.write("../old/config.toml", "");
    site.write("../old/apis/.keep", "");
    for (name, old, new) in files {
        for (folder, text) in [("../old/", old), ("", new)].into_iter().filter(|(_, text)| !text.is_empty()) {
            site.write(&format!("{folder}{name}"), text);
        }
    }
    site
}

fn statuses(site: &Site) -> [i32; 3] {
    ["change", "more-open", "broken"].map(|what| site.run(&format!("diff old conf --fail-on {what}")).code)
}

#[test]
fn a_broken_file_is_named_and_its_routes_are_not_removed() {
    let site =
        trees(&[("apis/a.yaml", &api("a", TWO_ROUTES), "["), ("apis/b.yaml", &api("b", "paths: {/x: {get: {}}}"), "")]);
    let expected = "\
! conf/apis/a.yaml has errors. A running gateway keeps its last good version, and a new one would lack its 2 routes.
- GET /b/x: removed

Routes: 0 added, 1 removed, 0 changed. 1 file is broken.
";
    assert_eq!(site.run("diff old conf").stdout, expected);
    let mut broken = site.json("diff old conf")["broken"].take();
    assert_eq!(broken[0].as_object_mut().unwrap().remove("errors").unwrap()[0]["code"], "syntax");
    assert_eq!(broken, json!([{"file": "conf/apis/a.yaml", "tree": "new", "refusedEdit": false, "routesAtRisk": 2}]));
    assert_eq!(statuses(&site), [1, 1, 1]);

    let mended = site.run("diff conf old --fail-on broken").exits(0);
    assert_has(&mended, &["! conf/apis/a.yaml had errors before the change", "+ GET /a/x: added"]);
    assert_has(&site.run("diff conf conf").exits(1), &["! conf/apis/a.yaml has errors, so it would not be used."]);
}

#[test]
fn a_broken_config_still_gives_a_result_in_every_format() {
    let site = trees(&[("config.toml", "", "[router]\nlistenerPort = 'x'")]);
    assert_has(&site.run("diff old conf").stdout, &["! conf/config.toml has errors, so nothing is compared."]);
    assert_eq!(site.json("diff old conf")["broken"][0]["errors"][0]["line"], 2);
    assert_has(&site.run("diff old conf --format markdown").stdout, &["### Broken files", "conf/config.toml:2:"]);
    assert_eq!(statuses(&site), [1, 1, 1]);
    // With nothing to compare with, it cannot say that nothing opens.
    assert_eq!(["more-open", "broken"].map(|what| site.run(&format!("diff conf old --fail-on {what}")).code), [1, 0]);
}

#[test]
fn it_refuses_the_edits_that_a_running_gateway_refuses() {
    let (good, closed) = (api("a", TWO_ROUTES), "[security]\nmode = 'closed'\n[router]\naccessLog = true\n");
    let edits = [
        ("apis/a.yaml", "\n".to_owned(), true),
        ("apis/a.yaml", good.replace("/y: {get", "/y: {gte"), true),
        ("apis/a.yaml", good.replace("openapi:", "opneapi:"), true),
        ("apis/a.yaml", api("a", "paths: {}"), false),
        ("apis/a.yaml", good.replace("/y", "/z"), false),
        ("config.toml", "[security]\n".into(), true),
        ("config.toml", "[router]\naccesLog = true\n".into(), true),
        ("config.toml", "[security]\nmode = 'passthrough'\n".into(), false),
    ];
    for (file, text, is_refused) in edits {
        let site = trees(&[("config.toml", closed, closed), ("apis/a.yaml", &good, &good)]);
        let server = Server::start(&site, &[]);
        site.write(file, &text);
        server.wait_until_read();
        assert_eq!(server.ask("status").code == 1, is_refused, "{text}");
        let changes = site.json("diff old conf");
        assert_eq!(changes["broken"][0]["refusedEdit"] == true, is_refused, "{text}: {changes}");
        assert_eq!(changes["routes"].to_string().contains("removed"), !is_refused && file != "config.toml", "{text}");
        // A new replica would take the slip, so what it opens is still listed.
        assert_eq!(changes["routes"][0]["moreOpen"] == true, file == "config.toml", "{text}");
    }
}

#[test]
fn a_removed_route_is_more_open_if_its_requests_now_reach_the_backend() {
    let files = |secret: &str| api("a", &format!("paths:\n  /files/*: {{get: {{security: []}}}}\n{secret}"));
    let site_of = |backend: &str| {
        api("site", "paths: {'/*': {get: {security: []}}}").replace("/site", "/").replace("BACKEND", backend)
    };
    for secret in ["/files/secret", "/files/{id}/keys", "/files/private/*"] {
        let site = trees(&[
            ("config.toml", ENFORCE, ENFORCE),
            ("apis/a.yaml", &files(&format!("  {secret}: {{get: {{}}}}")), &files("")),
        ]);
        let line = format!("- GET /a{secret}: removed, so GET /a/files/* takes its requests (more open)");
        assert_has(&site.run("diff old conf").stdout, &[&line]);
        assert_eq!(statuses(&site), [1, 1, 0]);
    }
    for (backend, opens) in [("web.test", false), ("BACKEND", true)] {
        let (old, catch_all) = (api("a", "paths: {/x: {get: {}, post: {}}}"), site_of(backend));
        let site = trees(&[
            ("config.toml", ENFORCE, ENFORCE),
            ("apis/a.yaml", &old, ""),
            ("apis/site.yaml", &catch_all, &catch_all),
        ]);
        let routes = site.json("diff old conf")["routes"].take();
        assert_eq!([&routes[0]["moreOpen"], &routes[1]["moreOpen"]], [opens, false]);
    }
}

#[test]
fn a_new_or_moved_route_is_more_open_if_its_callers_were_refused_before() {
    let table = |rest: &str| format!("{ENFORCE}[apis.'a.yaml'.operations.'/users/{{id}}']\n{rest}\n");
    let (admin, hidden) = (table("access = {scopes = ['admin']}"), table("expose = false").replace(ENFORCE, ""));
    let file = |paths: &str| api("a", &format!("paths: {{'/users/{{id}}': {{get: {{}}}}, {paths}}}"));
    let (users, rebased) = (file(""), file("").replace("Path: /a", "Path: /b"));
    let edits = [
        (&*admin, &*admin, file("/users/export: {get: {}}"), true),
        (&admin, &admin, file("/other: {get: {}}"), false),
        (&hidden, &hidden, file("/users/export: {get: {}}"), true),
        ("#", "#", file("/users/export: {get: {}}"), false),
        (&admin, &admin, users.replace("{id}", "{id}/"), false),
        (&admin, &admin, rebased.clone(), false),
        (&hidden, "# none", rebased.clone(), true),
        (ENFORCE, "[security]\nmode = 'passthrough'", rebased.replace("users", "people"), true),
    ];
    for (before, after, text, opens) in edits {
        let site = trees(&[("config.toml", before, after), ("apis/a.yaml", &users, &text)]);
        assert_eq!(
            site.json("diff old conf")["routes"].to_string().contains(r#""moreOpen":true"#),
            opens,
            "{after}{text}"
        );
    }
}

#[test]
fn a_route_that_moves_to_another_file_may_take_other_keys() {
    let config = format!("{ENFORCE}[security.clients.app]\nkeys = ['k']\napis = ['b.yaml']");
    let file = |paths: &str| {
        let scheme = "components: {securitySchemes: {key: {type: apiKey, in: header, name: x-key}}}";
        api("a", &format!("{scheme}\nsecurity: [{{key: []}}]\npaths: {{{paths}}}"))
    };
    let (with, without) = (file("/v: {get: {}}"), file(""));
    let site =
        trees(&[("config.toml", &config, &config), ("apis/a.yaml", &with, &without), ("apis/b.yaml", &without, &with)]);
    assert_has(&site.run("diff old conf --fail-on more-open").exits(1), &["GET /a/v: clients none → app (more open)"]);
    assert_has(&site.run("diff conf old --fail-on more-open").exits(0), &["GET /a/v: clients app → none\n"]);
}

#[test]
fn an_api_folder_that_a_running_gateway_would_not_give_up_is_broken() {
    for (config, is_kept) in [("", true), ("artifactsDirectory = 'absent'", true), ("keepLastApis = false", false)] {
        let site =
            trees(&[("config.toml", "", &format!("[adapter]\n{config}")), ("apis/a.yaml", &api("a", TWO_ROUTES), "")]);
        let printed = site.run("diff old conf --fail-on broken").exits(is_kept.into());
        assert_eq!(
            printed.contains("apis is empty or missing. A running gateway keeps its APIs"),
            is_kept,
            "{printed}"
        );
        assert_eq!(printed.contains("- GET /a/x: removed"), !is_kept);
    }
}

#[test]
fn a_line_that_has_not_changed_is_not_blamed() {
    let scheme = "components: {securitySchemes: {jwt: {type: http, scheme: bearer}}}";
    let file = |security: &str| api("a", &format!("{scheme}\nsecurity:\n- jwt: [{security}]\n{TWO_ROUTES}"));
    let second = ENFORCE.to_owned() + &ENFORCE[ENFORCE.find("[security.").unwrap()..].replace("corp", "other");
    let edits = [
        ("# none", file(""), "- Other settings in config.toml"),
        (&second, format!("# moved\n{}", file("")), "- Other settings in config.toml"),
        (ENFORCE, file("admin"), "- `security` at `conf/apis/a.yaml:7`"),
    ];
    for (config, text, cause) in edits {
        let site = trees(&[("config.toml", ENFORCE, config), ("apis/a.yaml", &file(""), &text)]);
        assert_has(&site.run("diff old conf --format markdown").exits(1), &[cause]);
    }
}

#[test]
fn an_issuer_or_client_is_more_open_only_if_it_lets_more_in() {
    let old = format!("{ENFORCE}[security.clients.app]\nkeys = ['one', 'two']\napis = ['a.yaml']\n");
    let edits = [
        ("['shop']", "['shop', 'bank']", true),
        ("['shop']", "'any'", true),
        ("localhost:1", "localhost:2", true),
        ("issuer = 'corp'", "issuer = 'other'", true),
        ("'two'", "'three'", true),
        ("apis = ['a.yaml']", "", true),
        ("clients.app", "clients.other", true),
        ("'two']\napis = ['a.yaml']", "'three']\n[environments.first]", true),
        (", 'two'", "", false),
        ("['a.yaml']", "[]", false),
        ("['shop']", "['shop']\nrefresh = '5s'", false),
    ];
    for (text, edited, opens) in edits {
        let site = trees(&[("config.toml", &old, &old.replace(text, edited))]);
        assert_eq!(site.json("diff old conf")["gateway"].to_string().contains(r#""moreOpen":true"#), opens, "{edited}");
        assert_eq!(statuses(&site), [1, opens.into(), 0], "{edited}");
    }
}

#[test]
fn a_new_key_in_an_issuers_file_is_a_change_and_is_not_shown() {
    let config = ENFORCE.replace("https://localhost:1/keys", "keys.json");
    let set = |secrets: &[&str]| {
        json!({"keys": secrets.iter().map(|each| json!({"kty": "oct", "alg": "HS256", "k": each.repeat(11)})).collect::<Vec<_>>()}).to_string()
    };
    let site = trees(&[("config.toml", &config, &config), ("keys.json", &set(&["AAAA"]), &set(&["AAAA", "BBBB"]))]);
    let printed = site.run("diff old conf --fail-on more-open").exits(1);
    assert_has(&printed, &["security.issuers.corp.jwks 1 key → 2 keys (1 added, 0 revoked)"]);
    assert!(!printed.contains("BBBB"));
    site.run("diff conf old --fail-on more-open").exits(0);
    site.write("../old/keys.json", "broken");
    assert_has(&site.run("diff old conf --fail-on more-open").exits(1), &["0 keys → 2 keys"]);
}

#[test]
fn env_picks_one_environment_even_if_the_change_adds_it() {
    let environment = |name: &str, port: u16, variables: &str| {
        format!("[environments.{name}]\nlistenerPort = {port}\nvariables = {{{variables}}}\n")
    };
    let config = |limit: &str, audience: &str| {
        let staging = environment("staging", 2, &format!("{limit}audience = '{audience}'"));
        ENFORCE.replace("shop", "${audience}") + &environment("live", 1, "limit = 5, audience = 'shop'") + &staging
    };
    let (old, file) = (config("limit = 5, ", "shop"), api("a", "x-timeouts: ${limit}\npaths: {/x: {get: {}}}"));
    let site = trees(&[("config.toml", &old, &config("limit = 9, ", "test")), ("apis/a.yaml", &file, &file)]);
    assert_eq!(site.run("diff old conf --env live").exits(0), "No change in effect.\n");
    let staging = site.run("diff old conf --env staging --format markdown").exits(1);
    assert_has(
        &staging,
        &["in `staging`", "`security.issuers.corp in staging`", "- `${limit}` at `conf/config.toml:12`"],
    );
    assert_has(&site.run("diff old conf --env stagign").exits(2), &["no environment `stagign`"]);

    site.write("config.toml", &config("", "shop"));
    assert_has(&site.run("diff old conf").stdout, &["a new one would lack its 1 route."]);
    site.run("diff old conf --env live").exits(0);

    site.write("config.toml", &(old + &environment("demo", 3, "limit = 1, audience = 'shop'")));
    assert_has(&site.run("diff old conf --env demo").exits(1), &["+ GET /a/x in demo: added"]);
    assert_has(&site.run("diff conf old --env demo").exits(1), &["- GET /a/x in demo: removed"]);
}

#[test]
fn the_markdown_has_what_opens_and_cuts_first_and_the_rest_by_cause() {
    let reports: String =
        (1..=7).map(|number| format!("  /reports/{number}: {{get: {{x-timeouts: {}}}}}\n", 30 + number)).collect();
    let shop =
        |orders: &str, rest: &str| api("shop", &format!("paths:\n{reports}  /orders: {{get: {orders}}}\n{rest}"));
    let old = shop(
        "{x-timeouts: 3}",
        "  /legacy: {get: {}}\n  /prices: {get: {security: []}}\n  /stock: {get: {x-timeouts: 8}}",
    );
    let new = shop("{x-timeouts: 100ms}", "  /ping: {get: {security: []}}\n  /prices: {get: {}}\n  /stock: {get: {}}");
    let config = |cap: u32, rest: &str| {
        format!("{ENFORCE}[router.upstream.timeouts]\nrouteTimeout = 10\nmaxRouteTimeout = {cap}\n{rest}")
    };
    let opened = "[apis.'shop.yaml'.operations.'/orders']\naccess = 'open'\n[security.clients.app]\nkeys = ['k']";
    let site = trees(&[
        ("config.toml", &config(60, ""), &config(20, opened)),
        ("apis/shop.yaml", &old, &new),
        ("apis/users.yaml", &api("users", TWO_ROUTES), &api("users", "paths: {/x: {get: {x-timeouts: soon}}}")),
    ]);
    let line = |(path, millis): (&str, u64)| {
        json!({"method": "GET", "path": format!("/shop/{path}"), "status": 200, "durationMillis": millis}).to_string()
            + "\n"
    };
    let requests = (1..=40).map(|number| ("orders", number * 5 - 2)).chain([("legacy", 5), ("reports/1", 900)]);
    site.write("../access.log", &requests.map(line).collect::<String>());
    let printed =
        ["", " --from access.log"].map(|flags| site.run(&format!("diff old conf --format markdown{flags}")).stdout);
    insta::assert_snapshot!(printed.join("\n----\n\n"));
    assert_eq!(
        site.run("diff old old --format markdown").exits(0),
        "## Effect on the gateway\n\nNo change in effect.\n"
    );
}

#[test]
fn the_markdown_keeps_a_users_text_as_text_and_fits_in_a_comment() {
    let header = |value: &str| format!("[apis.'a.yaml'.headers.request.set]\nx-note = '{value}'");
    let file = |seconds: u32| {
        let operation = |number: u32| {
            format!("  /{}{number}: {{get: {{x-timeouts: {}ms}}}}\n", "long".repeat(200), seconds * 1000 + number)
        };
        api("a", &format!("paths:\n{}", (0..2000).map(operation).collect::<String>()))
    };
    let site = trees(&[("config.toml", "", &header("`` @all <img src=x> `")), ("apis/a.yaml", &file(9), &file(5))]);
    let comment = site.run("diff old conf --format markdown").exits(1);
    assert!(comment.chars().count() < 65_536);
    assert_has(
        &comment,
        &["2000 changed", "more, which `hourgate diff` lists as text", "→ ``` ", "\"`` @all <img src=x> `\" ```"],
    );
}
