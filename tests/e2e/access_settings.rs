//! What `check`, `routes`, `explain` and `diff` say of access and rate limits.

use serde_json::json;

use crate::access::{ENFORCE, SCHEMES};
use crate::support::tokens::Issuer;
use crate::support::*;

const ISSUER: &str = "[security.issuers.corp]\nissuer = 'corp'\njwks = 'https://id.test/keys'\naudiences = ['shop']\n";

#[test]
fn a_setting_that_cannot_be_understood_is_an_error_at_its_line() {
    let client = "[security.clients.app]\nkeys = ['k']\n";
    let of_issuer = |from: &str, to: &str| ISSUER.replace(from, to);
    let cases = [
        ("anything = 1".into(), "unknown-key 3"),
        ("undeclared = 'closed'".into(), "invalid-value 3"),
        ("forwardCredentials = 'maybe'".into(), "invalid-value 3"),
        ("[security.issuer.corp]".into(), "unknown-key 3"),
        (of_issuer("audiences", "#"), "no-audience 3"),
        (of_issuer("audiences", "scopeclam = 'a'\naudiences"), "unknown-key 6"),
        (of_issuer("['shop']", "[]"), "invalid-value 6"),
        (of_issuer("['shop']", "['']"), "invalid-value 6"),
        (of_issuer("issuer = 'corp'\n", ""), "invalid-value 3"),
        (of_issuer("'corp'", "''"), "invalid-value 4"),
        (of_issuer("'corp'", "'${missing}'"), "undefined-variable 4"),
        (of_issuer("'corp'", "'$env{MISSING}'"), "unset-env 4"),
        (of_issuer("https:", "ftp:"), "invalid-url 5"),
        (of_issuer("https://", "https:/"), "invalid-url 5"),
        (of_issuer("https://", "https://me:pw@"), "invalid-url 5"),
        (of_issuer("/keys", ":0/keys"), "invalid-url 5"),
        (of_issuer("https://", ""), "invalid-key-file 5"),
        (of_issuer("https://id.test/keys", "config.toml"), "invalid-key-file 5"),
        (of_issuer("https://id.test/keys", "private.key"), "invalid-key-file 5"),
        (format!("{ISSUER}forwardClaims = {{sub = 'host'}}"), "invalid-value 7"),
        (format!("{ISSUER}forwardClaims = {{sub = 'x-envoy-gate'}}"), "invalid-value 7"),
        (format!("{ISSUER}refresh = 0"), "invalid-duration 7"),
        ("[security.clients.app]".into(), "invalid-value 3"),
        (client.replace("app", "'my app'"), "invalid-value 3"),
        (client.replace("'k'", "''"), "invalid-value 4"),
        (format!("{client}api = ['a.yaml']"), "unknown-key 5"),
        (format!("{client}{}", client.replace("app", "other")), "duplicate-key 6"),
        ("[apis.'a.yaml']\naccess = 'public'".into(), "invalid-value 4"),
        ("[apis.'a.yaml']\naccess = {scope = ['a']}".into(), "unknown-key 4"),
        ("[apis.'a.yaml']\naccess = {issuers = []}".into(), "invalid-value 4"),
        ("[apis.'a.yaml']\naccess.issuers = ['crop']".into(), "nobody-may-call 4"),
        (of_issuer("https://id.test/keys", "{}"), "invalid-value 5"),
        ("[apis.'a.yaml']\nacess = {scopes = ['a']}".into(), "unknown-key 4"),
        ("[router]\naccess = {scopes = ['a']}".into(), "unknown-key 4"),
        ("[apis.'a.yaml']\nrateLimit = 100".into(), "invalid-value 4"),
        ("[apis.'a.yaml']\nrateLimit = '0/s'".into(), "invalid-value 4"),
        ("[apis.'a.yaml']\nrateLimit = '1/week'".into(), "invalid-value 4"),
        ("[apis.'a.yaml']\nrateLimit = {per = 'ip'}".into(), "invalid-value 4"),
        ("[apis.'a.yaml']\nrateLimit = {limit = '1/s', per = 'header:a)%'}".into(), "invalid-value 4"),
        ("[[enforcer.security.tokenService]]\nname = 'a'\nissuer = 'a'".into(), "invalid-value 3"),
        (
            "[[enforcer.security.tokenService]]\nissuer = 'a'\njwksURL = 'https://a'\nvalidateSubscriptions = true"
                .into(),
            "unknown-key 6",
        ),
        ("[enforcer.securty]".into(), "unknown-key 3"),
    ];
    let mut site = Site::with_api("", &api("a", "paths: {/x: {get: {}}}"));
    Issuer::with_certificate(&site, "private");
    let errors = |site: &Site| {
        site.diagnostics()
            .into_iter()
            .filter_map(|each| Some(each.strip_prefix("error ")?.to_owned()))
            .collect::<Vec<_>>()
    };
    for (config, expected) in cases {
        site.write("config.toml", &[ENFORCE, &config].concat());
        assert_eq!(errors(&site), [expected], "{config}");
    }
    site.write("config.toml", ISSUER);
    assert_eq!(errors(&site), ["invalid-value 1"]);
    site.write("config.toml", &[ENFORCE, ISSUER].concat());
    site.write("apis/a.yaml", &api("a", "x-hourgate: {access: closed}\npaths: {/x: {get: {}}}"));
    assert_eq!(errors(&site), ["unknown-key 6"]);
    site.remove("apis/a.yaml");
    site.env.insert("CC_SECURITY_ISSUERS_CORP_AUDIENCE".into(), "bank".into());
    assert_eq!(errors(&site), ["unknown-key 1"]);
}

#[test]
fn what_nobody_can_meet_is_a_warning_and_closes_the_route() {
    let file = api("a", "security: [{oauth: []}]\npaths: {/x: {get: {}}}") + SCHEMES;
    let table = |keys: &str| format!("[apis.'a.yaml']\n{keys}\n");
    let cases = [
        (String::new(), "closed", vec!["security-not-enforced 6"]),
        ("[security]\nmode = 'passthrough'".into(), "open", vec![]),
        (table("access = 'closed'") + "[security]\nmode = 'passthrough'", "closed", vec![]),
        (table("access = {}") + "[security]\nmode = 'passthrough'", "closed", vec!["nobody-may-call 2"]),
        (table("access = '${missing}'") + ENFORCE + ISSUER, "closed", vec!["nobody-may-call 2"]),
        (ENFORCE.into(), "protected", vec!["nobody-may-call 1"]),
        (
            [ENFORCE, ISSUER, "[security.clients.app]\nkeys = 'k'\napis = 'a'"].concat(),
            "protected",
            vec!["unused-settings 9"],
        ),
    ];
    for (config, access, warnings) in cases {
        let site = Site::with_api(&config, &file);
        assert_eq!(
            site.diagnostics(),
            warnings.iter().map(|each| format!("warning {each}")).collect::<Vec<_>>(),
            "{config}"
        );
        assert_eq!(site.json("routes")[0]["access"], access, "{config}");
    }
}

#[test]
fn each_environment_has_its_own_issuer_and_keys() {
    let config = [
        ENFORCE,
        &ISSUER.replace("'corp'", "'${issuer}'").replace("id.test", "${issuer}.test"),
        "[security.clients.app]\nkeys = ['${key}']\n",
    ]
    .concat()
        + "[environments.live.variables]\nissuer = 'real'\nkey = '$env{LIVE}'\n[environments.test.variables]\nissuer = 'mock'\nkey = '$env{TEST}'";
    let mut site = Site::with_api(&config, &api("a", "paths: {/x: {get: {}}}"));
    site.env.extend([("LIVE".into(), "1".into()), ("TEST".into(), "2".into())]);
    let live = site.run("translate --env live").exits(0);
    assert_has(&live, &["https://real.test/keys", "$env{LIVE}"]);
    assert!(!live.contains("mock") && !live.contains("TEST"));
}

#[test]
fn explain_says_who_may_call_and_why() {
    let file = "x-hourgate: {rateLimit: 100/s}\npaths:\n  /x:\n    get:\n      security: [{oauth: [read, write]}, {oauth: [], header: []}]\n      \
                x-hourgate: {rateLimit: {limit: 10/min, per: client}}\n  /y: {get: {}}\n  /z: {get: {security: [{header: []}]}}";
    let config = [ENFORCE, ISSUER, "[security.clients]\napp.keys = ['k']\nother = {keys = ['o'], apis = []}\n[apis.'a.yaml'.operations.'/z']\naccess = 'open'"].concat();
    let site = Site::with_api(&config, &api("a", &[file, SCHEMES].concat()));
    let lines = |path: &str| {
        let text = site.run(&format!("explain GET /a{path}")).exits(0);
        text[text.find("  access").unwrap()..text.find("  backendLogin").unwrap()].to_owned()
    };
    insta::assert_snapshot!([lines("/x"), lines("/y"), lines("/z"), site.run("routes").exits(0)].join("\n"));
    let record = site.json("explain GET /a/x");
    let token = |scopes| json!({"header": "authorization", "issuers": ["corp"], "scopes": scopes});
    let requires = json!([{"token": token(json!([["read"], ["write"]])), "keys": []}, {"token": token(json!([])), "keys": [{"in": "header", "name": "x-key", "clients": null, "roles": []}]}]);
    assert_eq!(traffic::picked(&record, "access requires clients"), json!(["protected", requires, ["app"]]));
    assert_eq!(
        record["policy"]["rateLimit"]["value"],
        json!({"limit": "10/min", "per": "client", "sharedWithin": "operation"})
    );
}

#[test]
fn diff_marks_each_route_that_becomes_more_open() {
    let edits = [
        ("[{oauth: [a, b]}]", "[{oauth: [a]}]", true),
        ("[{oauth: [a]}]", "[{oauth: [a, b]}]", false),
        ("[{oauth: [a]}]", "[{oauth: [b]}]", true),
        ("[{oauth: []}]", "[{oauth: []}, {header: []}]", true),
        ("[{oauth: []}, {header: []}]", "[{oauth: [], header: []}]", false),
        ("[{header: []}]", "[]", true),
        ("[]", "[{header: []}]", false),
        ("[{basic: []}]", "[{oauth: []}]", true),
        ("[{oauth: []}]", "[{basic: []}]", false),
    ];
    let site = Site::new("");
    for (folder, is_new) in [("old", false), ("new", true)] {
        let paths = edits
            .iter()
            .zip(0..)
            .map(|((old, new, _), at)| format!("  /{at}: {{get: {{security: {}}}}}\n", if is_new { new } else { old }));
        site.write(
            &format!("{folder}/apis/a.yaml"),
            &api("a", &format!("paths:\n{}{SCHEMES}", paths.collect::<String>())),
        );
        let (audience, clients) = if is_new {
            ("['shop', 'bank']", "app.keys = ['k2']\nnew.keys = ['n']")
        } else {
            ("['shop']", "app.keys = ['k1']")
        };
        site.write(
            &format!("{folder}/config.toml"),
            &[ENFORCE, &ISSUER.replace("['shop']", audience), "[security.clients]\n", clients].concat(),
        );
    }
    let changes = site.json("diff conf/old conf/new");
    let marks: Vec<_> = changes["routes"].as_array().unwrap().iter().map(|change| change["moreOpen"] == true).collect();
    assert_eq!(marks, edits.map(|(.., opens)| opens));
    insta::assert_snapshot!(site.run("diff conf/old conf/new").exits(1));
}
