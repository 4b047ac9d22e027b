//! Edits of who may call: they apply at once, drain nothing, and fail closed.

use serde_json::json;

use crate::access::{ENFORCE, SCHEMES};
use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::tokens::Issuer;
use crate::support::*;

fn shop(paths: &str) -> String {
    api(
        "a",
        &format!(
            "paths:\n  /token: {{get: {{}}}}\n  /key: {{get: {{security: [{{query: []}}]}}}}\n  /open: {{get: {{security: []}}}}\n{paths}{SCHEMES}"
        ),
    )
}

fn client(keys: &str) -> String {
    format!("[security.clients.mobile]\nkeys = [{keys}]\n")
}

#[test]
fn keys_and_issuers_change_with_no_drain_and_also_for_a_stale_api() {
    Protocol::each(|protocol| {
        let plan = Plan::new();
        let [corp, partner] = ["corp", "partner"].map(|name| Issuer::new(&plan.site, name));
        let config = |issuer: &str, keys: &str| [ENFORCE, &corp.table(), issuer, &client(keys)].concat();
        let mut gateway = plan.with(&config("", "'kept', 'old'"), &shop("")).start(protocol);
        let load =
            Load::on(gateway.port, &["/a/key?key=kept", &format!("/a/token\n{}", corp.bearer(json!({}))), "/a/open"]);
        let (before, guest) = (gateway.envoy.changes(), partner.bearer(json!({})));
        let statuses = |gateway: &Gateway| {
            [
                gateway.get("/a/key?key=old"),
                gateway.get("/a/key?key=new"),
                gateway.request("GET", "/a/token", &[&guest]),
            ]
            .map(|reply| reply.status)
        };
        gateway.save("config.toml", &config("", "'kept', 'new'"));
        assert_eq!((statuses(&gateway), gateway.envoy.changes()), ([401, 200, 401], before));
        gateway
            .server
            .process
            .wait_for_line("security.clients.mobile 2 keys for every API → 2 keys for every API (1 added, 1 revoked)");

        gateway.site.write("apis/a.yaml", "openapi: [");
        let with_claims = partner.table() + "forwardClaims = {sub = 'x-user'}\n";
        for (issuer, keys, expected) in
            [(&*with_claims, "'kept', 'old'", [200, 401, 200]), ("", "'kept'", [401, 401, 401])]
        {
            gateway.site.write("config.toml", &config(issuer, keys));
            gateway.wait_synced();
            assert_eq!(statuses(&gateway), expected);
        }
        assert_eq!(gateway.server.state_of("a.yaml").as_deref(), Some("stale"));

        let reloads = gateway.envoy.stat("extension_config_discovery.*config_reload");
        gateway.server.restart();
        gateway.wait_synced();
        assert_eq!(gateway.envoy.stat("extension_config_discovery.*config_reload"), reloads);
        gateway.server.process.kill();
        gateway.site.write("config.toml", &config("", "'kept', 'new'"));
        gateway.server.restart();
        gateway.wait_synced();
        assert_eq!((statuses(&gateway), gateway.envoy.changes()[0]), ([401, 200, 401], before[0]));
        load.assert_no_failure();
    });
}

#[test]
fn a_broken_config_keeps_its_credentials_and_says_so() {
    let gateway = Gateway::start(&[ENFORCE, &client("'old'"), "apis = ['a.yaml']\n"].concat(), &shop(""));
    for broken in [
        [ENFORCE, &client("'new'"), "api = ['a.yaml']"].concat(),
        [ENFORCE, &client("'old'")].concat(),
        client("'new'"),
    ] {
        gateway.site.write("config.toml", &broken);
        gateway.wait_synced();
        assert_has(&gateway.status("").stdout, &["credentials-stale", "still work"]);
        assert_eq!(
            ["/a/key?key=old", "/a/key?key=new", "/a/key"].map(|target| gateway.get(target).status),
            [200, 401, 401]
        );
    }
    gateway.server.process.wait_for_line("the credentials of the last good one still work");
    gateway.save("config.toml", &[ENFORCE, &client("'new'")].concat());
    assert_eq!(gateway.get("/a/key?key=old").status, 401);
    assert!(!gateway.status("").stdout.contains("credentials-stale"));
}

#[test]
fn a_key_file_is_watched_and_a_broken_one_holds_up_no_revocation() {
    let plan = Plan::new();
    let old = Issuer::new(&plan.site, "corp");
    let config = |key: &str| [ENFORCE, &old.table(), &client(key)].concat();
    let mut gateway = plan.with(&config("'old'"), &shop("")).start(Protocol::Delta);
    let (cached, before) = (old.bearer(json!({})), gateway.envoy.changes());
    let status = |gateway: &Gateway, header: &str| gateway.request("GET", "/a/token", &[header]).status;
    assert_eq!(status(&gateway, &cached), 200);
    let new = Issuer::new(&gateway.site, "corp").bearer(json!({}));
    wait_until("the new key to count", || status(&gateway, &new) == 200);
    assert_eq!((status(&gateway, &cached), gateway.envoy.changes()), (401, before));

    let saved = std::fs::read_to_string(gateway.site.path("corp.json")).unwrap();
    gateway.save("corp.json", "{\"keys\": []}");
    assert_eq!(status(&gateway, &new), 401);
    gateway.save("corp.json", &saved);

    // Envoy would refuse this one, as it is off its curve.
    let mut damaged = old.public_key();
    damaged["y"] = damaged["x"].clone();
    gateway.site.write("corp.json", &damaged.to_string());
    gateway.site.write("config.toml", &config("'new'"));
    gateway.wait_for_code("/a/key?key=old", 401);
    assert_has(&gateway.status("--wait").exits(1), &["invalid-key-file", "earlier keys still work"]);
    assert_eq!(status(&gateway, &new), 200);
    gateway.server.restart();
    gateway.wait_synced();
    assert_eq!(
        [status(&gateway, &new), gateway.get("/a/token").status, gateway.get("/a/key?key=new").status],
        [503, 401, 200]
    );
    assert_has(&gateway.status("").stdout, &["its tokens get 503"]);
}

#[test]
fn no_change_of_mode_lets_a_request_through_on_a_listener_that_drains() {
    Protocol::each(|protocol| {
        let plan = Plan::new();
        let corp = Issuer::new(&plan.site, "corp");
        let (enforcing, token) = ([ENFORCE, &corp.table()].concat(), corp.bearer(json!({})));
        let gateway = plan.with("", &shop("  /{other}: {get: {security: []}}")).start(protocol);
        let connect = || {
            let mut connection = gateway.connect();
            connection.request("GET", "/unknown", &[], b"").unwrap();
            connection
        };
        let ask = |mut connection: Connection, path: &str, header: &str| {
            connection.request("GET", path, &[header], b"").unwrap().status
        };
        let [first, second] = [connect(), connect()];
        gateway.save("config.toml", &enforcing);
        assert_eq!([ask(first, "/a/token", "x-envoy-gate: on"), ask(second, "/a/open", "a: b")], [401, 200]);
        assert_eq!([ask(connect(), "/a/token", "a: b"), ask(connect(), "/a/token", &token)], [401, 200]);

        // The old listener still needs its filter configs.
        let [first, second] = [connect(), connect()];
        gateway.save("config.toml", "[security]\nmode = 'closed'\n[apis.'a.yaml'.operations.'/open']\naccess = 'open'");
        assert_eq!([ask(first, "/a/token", &token), ask(second, "/a/open", "a: b")], [401, 200]);

        // With the issuer in place beforehand, a good token never fails.
        gateway.save("config.toml", &enforcing.replace("enforce", "passthrough"));
        let (before, load) = (gateway.envoy.changes()[0], Load::on(gateway.port, &[&format!("/a/token\n{token}")]));
        assert_eq!(
            gateway.request("GET", "/a/token", &["x-client-id: own"]).sent_header("x-client-id").as_deref(),
            Some("own")
        );
        gateway.save("config.toml", &enforcing);
        assert_eq!((gateway.get("/a/token").status, gateway.envoy.changes()[0]), (401, before));
        load.assert_no_failure();
    });
}

#[test]
fn access_applies_to_an_api_that_cannot_follow_the_rest_of_its_table() {
    let plan = Plan::new();
    let corp = Issuer::new(&plan.site, "corp");
    let config = |keys: &str| format!("{ENFORCE}{}[apis.'a.yaml']\n{keys}", corp.table());
    let gateway = plan.with(&config("operations.'/token'.access = 'open'"), &shop("")).start(Protocol::Delta);
    assert_eq!(["/a/token", "/a/open"].map(|path| gateway.get(path).status), [200, 200]);
    gateway
        .site
        .write("config.toml", &config("timeouts = '${missing}'\noperations.'/open'.access = {scopes = ['admin']}"));
    gateway.wait_synced();
    assert_eq!(gateway.server.state_of("a.yaml").as_deref(), Some("stale"));
    assert_eq!(["/a/token", "/a/open"].map(|path| gateway.get(path).status), [401, 401]);
}

#[test]
fn access_follows_todays_variables_and_outlasts_a_misspelt_table() {
    let config = |variables: &str| {
        format!(
            "{ENFORCE}[environments.Default.variables]\n{variables}\n[apis.'a.yaml']\ntimeouts = '${{wait}}'\n\
             operations.'/open'.access = '${{gate}}'\noperations.'/token'.access = 'open'\n"
        )
    };
    let gateway = Gateway::start(&config("wait = 5\ngate = 'open'"), &shop(""));
    let closed = config("wait = 5\ngate = 'closed'");
    for edit in [
        config("gate = 'closed'"),
        closed.clone(),
        closed.replace("a.yaml", "a.yml"),
        closed.clone(),
        closed.replace("/open", "/opne"),
    ] {
        gateway.site.write("config.toml", &edit);
        gateway.wait_synced();
        assert_eq!(["/a/token", "/a/open"].map(|path| gateway.get(path).status), [200, 401], "{edit}");
    }
}

#[test]
fn an_edit_that_adds_a_credential_and_shuts_it_out_never_lets_it_in() {
    Protocol::each(|protocol| {
        let plan = Plan::new();
        let corp = Issuer::new(&plan.site, "corp");
        let twin = corp.table().replace("issuers.corp", "issuers.a-twin").replace("'shop'", "'other'");
        let only_corp = "[apis.'a.yaml'.operations.'/token']\naccess.issuers = ['corp']\n";
        let closed = "[apis.'a.yaml'.operations.'/key']\naccess = 'closed'\n";
        let configs = [
            [ENFORCE, &corp.table(), &client("'old'"), "# end"].concat(),
            [ENFORCE, &corp.table(), &twin, &client("'new'"), only_corp, closed].concat(),
        ];
        let gateway = plan.with(&configs[0], &shop("")).start(protocol);
        let good = Load::on(gateway.port, &[&format!("/a/token\n{}", corp.bearer(json!({})))]);
        let strangers = ["/a/key?key=new", &format!("/a/token\n{}", corp.bearer(json!({"aud": "other"})))];
        let kept_out = Load::checked(gateway.port, &strangers, 2, |reply| reply.status == 401);
        (1..12).for_each(|edit| gateway.save("config.toml", &configs[edit % 2]));
        good.assert_no_failure();
        kept_out.assert_no_failure();
    });
}

#[test]
fn a_slip_in_security_opens_nothing_and_shuts_nobody_out() {
    let plan = Plan::new();
    let corp = Issuer::new(&plan.site, "corp");
    let good = api(
        "a",
        &format!("paths:\n  /x:\n    get:\n      responses: {{}}\n      security:\n        - oauth: [admin]{SCHEMES}"),
    );
    let gateway = plan.with(&[ENFORCE, "undeclared = 'open'\n", &corp.table()].concat(), &good).start(Protocol::Delta);
    let tokens = ["admin", "other"].map(|scope| corp.bearer(json!({"scope": scope})));
    let statuses = |path: &str| tokens.each_ref().map(|token| gateway.request("GET", path, &[token]).status);
    let slips = [
        good.replace("security:", "securty:"),
        good.replace("- oauth", "- oauht"),
        good.replace("- oauth", "oauth"),
        good.replace("        - oauth: [admin]", ""),
        good.replace("{}\n      security:\n", "\n        security:\n"),
        good.replace("      security:\n", "    security:\n"),
        good.replace("responses: {}\n      security:\n", "externalDocs:\n        security:\n"),
        good.replace("securitySchemes", "securitySchems"),
        good[..good.find("components").unwrap()].to_owned(),
    ];
    for slip in &slips {
        gateway.site.write("apis/a.yaml", slip);
        gateway.site.write("apis/new.yaml", &slip.replace("/a\n", "/new\n"));
        gateway.wait_synced();
        assert_eq!((statuses("/a/x"), statuses("/new/x")), ([200, 403], [401, 401]), "{slip}");
        assert_has(&gateway.server.status().to_string(), &["suspected-slip", "nobody-may-call"]);
    }
    gateway.site.write("apis/a.yaml", &good[..good.find("      security").unwrap()]);
    gateway.wait_synced();
    assert_eq!(statuses("/a/x"), [200, 403]);
}

#[test]
fn a_removed_route_gets_no_grace_if_the_edit_protects_it_better() {
    let plan = Plan::new();
    let corp = Issuer::new(&plan.site, "corp");
    let file = |scope: &str, path: &str| {
        api("a", &format!("security: [{{oauth: [{scope}]}}]\npaths: {{{path}: {{get: {{}}}}}}{SCHEMES}"))
    };
    let gateway = plan.with(&[ENFORCE, &corp.table()].concat(), &file("", "/old")).start(Protocol::Delta);
    let token = corp.bearer(json!({}));
    gateway.site.write("apis/a.yaml", &file("admin", "/new"));
    wait_until("the new route", || gateway.request("GET", "/a/new", &[&token]).status == 403);
    assert_eq!(gateway.request("GET", "/a/old", &[&token]).status, 404);
}
