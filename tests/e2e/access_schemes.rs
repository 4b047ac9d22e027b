//! Each scheme of a file takes the tokens or keys that it is bound to.

use serde_json::{Value, json};

use crate::access::ENFORCE;
use crate::support::gateway::Plan;
use crate::support::tokens::{Issuer, at, bearer};
use crate::support::*;

const CLIENTS: &str = "
[security.clients]
ops = {keys = ['k-ops', 'k-ops-2'], roles = ['admin', 'audit']}
mobile = {keys = ['k-mobile'], roles = ['audit']}
";
const SCHEMES: &str = "
components:
  securitySchemes:
    staff: {type: oauth2, flows: {}}
    customer: {type: http, scheme: bearer}
    oidc: {type: openIdConnect, openIdConnectUrl: 'https://corp.test/.well-known/openid-configuration'}
    google: {type: oauth2, flows: {}, x-google-issuer: 'https://people.test/'}
    foreign: {type: openIdConnect, openIdConnectUrl: 'https://corp.test/other/.well-known/openid-configuration'}
    adminKey: {type: apiKey, in: header, name: X-Admin}
    appKey: {type: apiKey, in: header, name: X-Key}
    queryKey: {type: apiKey, in: query, name: key}
    Bearer: {type: apiKey, in: header, name: Authorization}
";

/// An API whose operations are `/0`, `/1` and so on, with these `security` lists.
fn file(name: &str, lists: &[&str]) -> String {
    let paths: String =
        lists.iter().zip(0..).map(|(list, at)| format!("\n  /{at}: {{get: {{security: {list}}}}}")).collect();
    api(name, &format!("paths:{paths}{SCHEMES}"))
}

struct Setup {
    gateway: Gateway,
    corp: Issuer,
    people: Issuer,
    /// config.toml, less the tables under `[apis]`.
    common: String,
}

fn start(tables: &str, lists: &[&str]) -> Setup {
    let plan = Plan::new();
    let [corp, people] = ["corp", "people"].map(|name| Issuer::new(&plan.site, name));
    let claims = "forwardClaims.sub = 'x-user'\n";
    let common = [ENFORCE, &corp.table(), claims, &people.table(), claims, CLIENTS].concat();
    let gateway = plan.with(&format!("{common}{tables}\n"), &file("a", lists)).start(Protocol::Delta);
    Setup { gateway, corp, people, common }
}

fn statuses<const N: usize>(gateway: &Gateway, headers: &[&str]) -> [u16; N] {
    std::array::from_fn(|at| gateway.request("GET", &format!("/a/{at}"), headers).status)
}

#[test]
fn a_token_passes_only_the_schemes_of_its_issuer() {
    let lists = [
        "[{staff: []}]",
        "[{customer: []}]",
        "[{oidc: []}]",
        "[{google: []}]",
        "[{foreign: []}]",
        "[{staff: []}, {customer: [vip]}]",
        "[{staff: [], customer: []}]",
        "[{Bearer: []}]",
    ];
    let Setup { gateway, corp, people, common } = start("", &lists);
    let [of_corp, of_people] = [&corp, &people].map(|issuer| issuer.bearer(json!({})));
    assert_eq!(statuses(&gateway, &[&of_corp]), [401, 401, 200, 401, 401, 401, 401, 401]);
    let advice = "write `staff = { issuers = [\"NAME\"] }` under [apis.\"a.yaml\".schemes] in config.toml";
    assert_has(
        &gateway.site.run("check").exits(0),
        &[advice, "`foreign` names an issuer that config.toml does not have"],
    );

    let bound =
        "[apis.'a.yaml'.schemes]\nstaff.issuers = ['corp']\ncustomer.issuers = ['people']\nBearer.issuers = ['corp']\n";
    gateway.save("config.toml", &[&common, bound].concat());
    assert_eq!(statuses(&gateway, &[&of_corp]), [200, 401, 200, 401, 401, 200, 401, 200]);
    assert_eq!(statuses(&gateway, &[&of_people]), [401, 200, 401, 200, 401, 403, 401, 401]);
    assert_eq!(statuses(&gateway, &["authorization: k-ops"]), [401; 8]);
    assert_has(&gateway.site.run("check").exits(0), &["have no issuer in common"]);
    assert_has(&gateway.site.run("routes").exits(0), &["token of corp or token(vip) of people"]);
    assert_has(&gateway.site.run("explain GET /a/5").exits(0), &["a token from corp", "from people with scope vip"]);

    // Neither the removal of an issuer nor that of a binding is held up.
    gateway.site.write(
        "config.toml",
        &[&common.replace("issuers.corp", "issuers.x").replace("corp.test", "x.test"), bound].concat(),
    );
    wait_until("the revocation", || statuses(&gateway, &[&of_corp]) == [401; 8]);
    assert_has(&gateway.status("--wait").exits(1), &["there is no issuer `corp`"]);
    gateway.save("config.toml", &format!("{common}# none\n"));
    assert_eq!(statuses(&gateway, &[&of_people]), [401, 401, 401, 200, 401, 401, 401, 401]);
}

#[test]
fn a_scheme_takes_everyone_only_if_there_is_none_to_tell_it_from() {
    let Setup { gateway, people, common, .. } = start("", &["[]"]);
    let token = people.bearer(json!({}));
    let everything = [&token, "x-key: k-mobile", "x-admin: k-ops"];
    for (lists, expected) in [
        (["[{staff: []}]", "[{appKey: []}]"], [200, 200]),
        (["[{staff: []}, {customer: []}]", "[{appKey: []}, {queryKey: []}]"], [200, 200]),
        (["[{appKey: [], staff: []}, {queryKey: [], staff: []}]", "[{staff: []}]"], [200, 200]),
        (["[{staff: []}, {customer: []}]", "[{staff: []}]"], [401, 401]),
        (["[{appKey: []}, {queryKey: []}]", "[{appKey: []}]"], [401, 401]),
        (["[{appKey: [], adminKey: []}]", "[{staff: []}]"], [401, 200]),
        (["[{staff: []}, {oidc: []}]", "[{foreign: []}]"], [401, 401]),
    ] {
        gateway.save("apis/a.yaml", &file("a", &lists));
        assert_eq!(statuses(&gateway, &everything), expected, "{lists:?}");
    }
    // A binding of one would be void if the other took everyone.
    gateway.save("apis/a.yaml", &file("a", &["[{adminKey: []}, {appKey: []}]"]));
    gateway.save("config.toml", &format!("{common}[apis.'a.yaml'.schemes]\nadminKey.clients = ['ops']\n"));
    assert_eq!([statuses(&gateway, &["x-key: k-mobile"]), statuses(&gateway, &["x-admin: k-ops"])], [[401], [200]]);
}

#[test]
fn a_key_needs_its_scheme_and_its_roles_and_counts_once() {
    let bound = "[apis.'a.yaml'.schemes]\nadminKey.clients = ['ops']\nappKey.clients = ['ops', 'mobile']\ncustomer.clients = ['mobile']\n";
    let lists = [
        "[{adminKey: []}]",
        "[{appKey: [audit, admin]}]",
        "[{appKey: [audit]}]",
        "[{appKey: [], adminKey: []}]",
        "[{customer: []}]",
    ];
    let Setup { gateway, corp, common, .. } = start(bound, &lists);
    let everywhere =
        |key: &str| statuses(&gateway, &[&format!("x-admin: {key}"), &format!("x-key: {key}"), &bearer(key)]);
    assert_eq!([everywhere("k-mobile"), everywhere("k-ops")], [[403, 403, 200, 401, 200], [200, 200, 200, 401, 403]]);
    assert_eq!(gateway.request("GET", "/a/3", &["x-admin: k-ops", "x-key: k-mobile"]).status, 200);
    gateway.request("GET", "/a/1", &["x-key: k-mobile"]).assert_refused(403, "lacks a role");
    for header in [&corp.bearer(json!({})), "authorization: k-mobile"] {
        assert_eq!(gateway.request("GET", "/a/4", &[header]).status, 401);
    }
    let echo = gateway.request("GET", "/a/4", &["authorization: bearer k-mobile"]).echo();
    assert_eq!(among(&echo["headers"], "x-client-id authorization"), json!(["mobile", null]));
    assert_eq!(gateway.site.json("explain GET /a/1")["clients"], json!(["ops"]));

    assert_has(&gateway.site.run("routes").exits(0), &["key of ops (", "key(audit+admin) of ops|mobile"]);
    gateway
        .site
        .write("typo.toml", &[&common.replace("'admin'", "'amdin'").replace("x-user", "X-Key"), bound].concat());
    let said = gateway.site.run("check --config conf/typo.toml").exits(0);
    assert_has(&said, &["has the role `audit + admin`", "header x-key, which the gateway drops"]);

    // A role is revoked like a key, also beside a wrong value.
    let fewer = common.replace("['admin', 'audit']", "['audit']");
    gateway.site.write("config.toml", &[&fewer, bound, "[traffic]\nwindow = 'long'\n"].concat());
    wait_until("the role to go", || everywhere("k-ops") == [200, 403, 200, 401, 403]);
    // And such a file grants nothing, even by another name for a client.
    let swapped = fewer.replace("ops = ", "x = ").replace("mobile = ", "ops = ");
    gateway.site.write("config.toml", &[&swapped, bound, "[traffic]\nwindow = 'long'\n"].concat());
    wait_until("the edit to be read", || everywhere("k-ops")[0] == 403);
    assert_eq!(everywhere("k-mobile")[0], 403);
}

#[test]
fn access_asks_for_a_key_where_the_file_declares_none() {
    let rules = [
        "{key = 'header:X-API-Key', clients = ['ops']}",
        "{key = 'query:api_key'}",
        "{key = 'cookie:key', roles = ['admin']}",
        "{key = 'bearer'}",
        "{key = 'header:x-api-key', issuers = ['corp']}",
    ];
    let tables =
        rules.iter().zip(0..).map(|(rule, at)| format!("[apis.'a.yaml'.operations.'/{at}']\naccess = {rule}\n"));
    let cors = "[apis.'a.yaml'.cors]\nallowOrigins = ['https://app.test']";
    let Setup { gateway, corp, .. } = start(&(tables.collect::<String>() + cors), &["[]"; 5]);
    let ask = |key: &str, authorization: &str| {
        let headers = [&format!("x-api-key: {key}"), &format!("cookie: key={key}"), authorization];
        [0, 1, 2, 3, 4].map(|at| gateway.request("GET", &format!("/a/{at}?api_key={key}"), &headers).status)
    };
    assert_eq!(ask("wrong", &bearer("wrong")), [401; 5]);
    assert_eq!(ask("k-mobile", &bearer("k-mobile")), [403, 200, 403, 200, 401]);
    assert_eq!(ask("k-ops", &corp.bearer(json!({}))), [200, 200, 200, 401, 200]);
    let preflight =
        gateway.request("OPTIONS", "/a/0", &["origin: https://app.test", "access-control-request-method: GET"]);
    assert_has(preflight.head.get("access-control-allow-headers").unwrap(), &["x-api-key"]);
}

#[test]
fn an_optional_credential_identifies_its_caller_and_an_unfit_one_nobody() {
    let tables = "[apis.'a.yaml'.schemes]\nstaff.issuers = ['corp']\n\
                  [apis.'a.yaml'.operations.'/2']\nrateLimit = {limit = '1/day', per = 'client'}";
    let lists = ["[{}, {staff: [read]}, {appKey: []}]", "[{staff: [read]}, {appKey: []}]", "[{staff: []}, {}]"];
    let Setup { gateway, corp, people, .. } = start(tables, &lists);
    let mut number = 0;
    let mut seen = |path: &str, headers: &[&str]| {
        number += 1;
        let echo = gateway
            .request("GET", path, &[headers, &["x-user: root", &format!("user-agent: {number}")]].concat())
            .echo();
        assert!(echo["headers"]["authorization"].is_null());
        among(&echo["headers"], "x-user x-client-id")
    };
    let read = json!({"scope": "read"});
    assert_eq!(seen("/a/0", &[&corp.bearer(read.clone())]), json!(["ada", null]));
    assert_eq!(gateway.envoy.logged("/a/0")["caller"], "ada");
    assert_eq!(seen("/a/0", &["x-key: k-ops"]), json!([null, "ops"]));
    for unfit in [
        "a: b".into(),
        "authorization: Basic x".into(),
        corp.bearer(json!({})),
        corp.bearer(json!({"scope": "read", "exp": at(-60)})),
        corp.bearer(json!({"scope": "read", "aud": "shop/"})),
        corp.bearer(read.clone()).replace("Bearer", "Token"),
        people.bearer(read.clone()),
        Issuer::unknown("corp").bearer(read.clone()),
    ] {
        assert_eq!(seen("/a/0", &[&unfit, "x-key: wrong"]), json!([null, null]), "{unfit}");
        assert_eq!(seen("/a/1", &[&unfit, "x-key: k-ops"]), json!([null, "ops"]), "{unfit}");
    }
    let callers = [
        corp.bearer(json!({"sub": "ada"})),
        corp.bearer(json!({"sub": "bo"})),
        "a: b".into(),
        // These two are anonymous, and so share the bucket of their address.
        people.bearer(json!({"sub": "cy"})),
        people.bearer(json!({"sub": "di"})),
        corp.bearer(json!({"sub": "ada"})),
    ];
    assert_eq!(callers.map(|caller| gateway.request("GET", "/a/2", &[&caller]).status), [200, 200, 200, 429, 429, 429]);
    let demanding = file("b", &["[{oidc: []}, {}], x-scope: read"]);
    gateway.save("apis/b.yaml", &demanding);
    let callers = ["a: b".into(), people.bearer(read.clone()), corp.bearer(json!({})), corp.bearer(read)];
    assert_eq!(callers.map(|caller| gateway.request("GET", "/b/0", &[&caller]).status), [401, 401, 403, 200]);
    let record: Value = gateway.site.json("explain GET /a/2");
    assert_eq!((&record["access"], &record["requires"][1]), (&json!("open"), &json!({"token": null, "keys": []})));
}

#[test]
fn twins_differ_in_what_they_require() {
    let plan = Plan::new();
    let corp = Issuer::new(&plan.site, "corp");
    let staff =
        corp.table().replace("issuers.corp", "issuers.a-staff") + "require = {groups = 'staff', 'org.id' = 7}\n";
    let bound = "[apis.'a.yaml'.schemes]\nstaff.issuers = ['a-staff']\ncustomer.issuers = ['corp']\n";
    let lists =
        ["[{staff: []}]", "[{customer: []}]", "[{staff: []}, {customer: [vip]}]", "[{staff: []}, {appKey: []}]"];
    let gateway =
        plan.with(&[ENFORCE, &corp.table(), &staff, bound].concat(), &file("a", &lists)).start(Protocol::Delta);
    let ask = |claims: Value| statuses(&gateway, &[&corp.bearer(claims)]);
    assert_eq!(ask(json!({"groups": ["x", "staff"], "org": {"id": 7}})), [200; 4]);
    for claims in
        [json!({}), json!({"groups": "staff x", "org": {"id": 7}}), json!({"groups": "staff", "org": {"id": 8}})]
    {
        assert_eq!(ask(claims), [401, 200, 403, 401]);
    }
}

#[test]
fn a_binding_that_cannot_be_understood_is_an_error_and_diff_marks_a_wider_one() {
    let Setup { gateway, common, people, .. } =
        start("[apis.'a.yaml'.schemes]\nstaff.issuers = ['corp']", &["[{staff: []}]"]);
    let site = &gateway.site;
    site.write("old.toml", &std::fs::read_to_string(site.path("config.toml")).unwrap());
    for (table, words) in [
        ("schemes.staf.issuers = ['corp']", "did you mean `staff`"),
        ("schemes.staff.issuer = ['corp']", "did you mean `issuers`"),
        ("schemes.staff = {}", "either `issuers` or `clients`"),
        ("schemes.staff = 'corp'", "error["),
        ("schemes.staff = {issuers = ['corp'], clients = ['ops']}", "either `issuers` or `clients`"),
        ("schemes.staff.clients = ['opps']", "there is no client `opps`"),
        ("scheme.staff.issuers = ['corp']", "did you mean `schemes`"),
        ("access = {clients = ['ops']}", "nothing says where the key is"),
        ("access = {key = 'X-API-Key'}", "`header:NAME`"),
        ("access = {key = 'header:host'}", "`header:NAME`"),
        ("access = {key = 'query:k', clients = []}", "at least one name"),
        ("schemes.staff.issuers = ['corp']\n[security.clients.x]\nkeys = ['$X_KEY']", "looks like a variable"),
    ] {
        site.write("config.toml", &format!("{common}[apis.'a.yaml']\n{table}\n"));
        assert_has(&site.run("check").exits(1), &[words]);
        gateway.status("--wait").exits(1);
        gateway.wait_synced();
        assert_eq!(statuses(&gateway, &[&people.bearer(json!({}))]), [401], "{table}");
    }
    site.write(
        "config.toml",
        &format!("{}# none\n", common.replace("roles = ['audit']", "roles = ['audit', 'admin']")),
    );
    let diff = site.run("diff conf/old.toml conf/config.toml").stdout;
    assert_has(&diff, &["a token from corp → a token from corp or people (more open)", "as audit + admin"]);
    assert_eq!(site.json("diff conf/old.toml conf/config.toml")["gateway"][0]["moreOpen"], true);
}
