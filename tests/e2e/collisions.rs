//! No request gets around a restriction by way of another operation.

use crate::support::gateway::Plan;
use crate::support::tokens::Issuer;
use crate::support::*;

const CLOSE: &str = "x-wso2-disable-security: false";

#[test]
fn of_two_operations_on_one_route_the_stricter_access_wins_in_either_order() {
    let plan = Plan::new();
    let corp = Issuer::new(&plan.site, "corp");
    let config = format!("[security]\nmode = 'enforce'\nundeclared = 'open'\n{}", corp.table());
    let gateway = plan.with(&config, &api("a", "paths: {}")).start(Protocol::Delta);
    let (admin, user) =
        (corp.bearer(serde_json::json!({"scope": "admin"})), corp.bearer(serde_json::json!({"scope": "user"})));
    let scoped = |scope: &str| format!("security: [{{oauth: [{scope}]}}]");
    for (paths, target) in [
        (["/items?op=list", "/items?op=purge"], "/a/items?op=purge"),
        (["/items/{id:[0-9]+}", "/items/{name:[a-z]+}"], "/a/items/all"),
        (["/items/{id:int}", "/items/{rest:.*}"], "/a/items/all"),
    ] {
        for (lax, expected) in
            [(String::new(), [401, 403, 200]), (scoped(""), [401, 403, 200]), (scoped("user"), [401; 3])]
        {
            let mut both = [(paths[0], lax), (paths[1], scoped("admin"))]
                .map(|(path, keys)| format!("'{path}': {{post: {{{keys}}}}}"));
            for _ in 0..2 {
                let file = format!("paths: {{{}}}{}", both.join(", "), crate::access::SCHEMES);
                // As an edit, closing a route in this way would be refused.
                gateway.save("apis/a.yaml", &api("a", "paths: {}"));
                gateway.save("apis/a.yaml", &api("a", &file));
                let statuses = ["a: b", &user, &admin].map(|header| gateway.request("POST", target, &[header]).status);
                assert_eq!(statuses, expected, "{file}");
                both.reverse();
            }
        }
    }
}

#[test]
fn a_closed_path_that_cannot_be_routed_does_not_fall_to_an_open_wildcard() {
    let gateway = Gateway::start("", &api("a", "paths: {}"));
    for (written, target) in [
        ("/admin/:id", "/a/admin/7"),
        ("/admin/<int:id>/keys", "/a/admin/7/keys"),
        ("/admin/[id]", "/a/admin/7"),
        ("/admin/[...rest]", "/a/admin/7/8"),
        ("/admin*", "/a/administration/users"),
        ("/admin/(.*)", "/a/admin/7/8"),
        ("/admin/**/keys", "/a/admin/7/8/keys"),
        ("/admin/{name=jobs/**}:cancel", "/a/admin/jobs/7/8:cancel"),
    ] {
        gateway.save(
            "apis/a.yaml",
            &api("a", &format!("paths: {{/*: {{get: {{}}}}, '{written}': {{get: {{{CLOSE}}}}}}}")),
        );
        assert_eq!([target, "/a/shop/7"].map(|target| gateway.get(target).status), [401, 200], "{written}");
    }
}

#[test]
fn no_spelling_escapes_a_rate_limit_a_circuit_breaker_or_a_header_rule() {
    let gateway = Gateway::start("", &api("a", "paths: {}"));
    for limit in ["rateLimit: 5/min", "circuitBreakers: {maxRequests: 1}", "headers: {request: {remove: [cookie]}}"] {
        let paths = format!("paths: {{/*: {{post: {{}}}}, /login: {{post: {{x-hourgate: {{{limit}}}}}}}}}");
        gateway.save("apis/a.yaml", &api("a", &paths));
        for target in ["/a/Login", "/a//login", "/a/login;a", "/a/login.json", "/a/%2Flogin"] {
            let reply = gateway.request("POST", target, &[]);
            reply.assert_error(400, "400");
            assert_has(&reply.text(), &["other limits"]);
            assert_has(
                &gateway.site.run(&format!("explain POST {target}")).exits(1),
                &["as /a/login, an operation with other limits"],
            );
        }
        assert_eq!(["/a/login", "/a/logins"].map(|target| gateway.request("POST", target, &[]).status), [200; 2]);
    }
    // A limit that both routes have is not escaped.
    let paths = "x-hourgate: {rateLimit: 5/min}\npaths: {/*: {post: {}}, /login: {post: {}}}";
    gateway.save("apis/a.yaml", &api("a", paths));
    assert_eq!(gateway.request("POST", "/a/Login", &[]).status, 200);
}

#[test]
fn head_is_as_restricted_as_get_unless_it_has_a_setting_of_its_own() {
    let paths = format!(
        "paths: {{/x: {{get: {{{CLOSE}}}, head: {{}}}}, /y: {{get: {{{CLOSE}}}, head: {{security: []}}}}, /z: {{get: {{{CLOSE}}}}}}}"
    );
    let gateway = Gateway::start("", &api("a", &paths));
    gateway.save("apis/b.yaml", &api("a", "paths: {/*: {head: {}}}"));
    let statuses = ["/a/x", "/a/y", "/a/z", "/a/other"].map(|target| gateway.request("HEAD", target, &[]).status);
    assert_eq!(statuses, [401, 200, 401, 200]);
    let selector = "[apis.'a.yaml'.operations.'HEAD /z']\naccess = 'open'";
    gateway.save("config.toml", selector);
    assert!(!gateway.site.run("check").exits(0).contains("did you mean `GET"));
    gateway.save("config.toml", &format!("[apis.'a.yaml']\nextraOperations = ['HEAD /z']\n{selector}"));
    assert_eq!(["HEAD", "GET"].map(|method| gateway.request(method, "/a/z", &[]).status), [200, 401]);
}

#[test]
fn only_a_template_of_one_segment_refuses_an_escaped_slash() {
    let paths = "paths:
  /one/{id}: {get: {}}
  /rest/{id}/*: {get: {}}
  /long/{key+}: {get: {}}
  /v1/{name}: {get: {parameters: [{name: name, in: path, schema: {pattern: 'shelves/[^/]+'}}]}}
  /allowed/{id}: {x-hourgate: {encodedSlashes: true}, get: {}}";
    let gateway = Gateway::start("", &api("a", paths));
    for (target, status) in [
        ("/a/one/a%2Fb", 400),
        ("/a/one/a%5cb", 400),
        ("/a/one/a%20b?c=%2F", 200),
        ("/a/rest/a%2Fb/c", 400),
        ("/a/rest/a/b%2Fc", 200),
        ("/a/long/a%2Fb", 200),
        ("/a/v1/shelves%2F7", 200),
        ("/a/allowed/a%2Fb", 200),
    ] {
        assert_eq!(gateway.get(target).status, status, "{target}");
        gateway.site.run(&format!("explain GET {target}")).exits(i32::from(status != 200));
    }
    gateway.save("config.toml", "[router]\nencodedSlashes = true");
    assert_eq!(gateway.get("/a/one/a%2Fb").echo()["target"], "/one/a%2Fb");
}
