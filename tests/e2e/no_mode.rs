//! With no security mode, an operation that asks for credentials is closed, and any other is open.

use crate::support::*;

/// The shape of Swagger's Petstore.
const PETSTORE: &str = "
paths:
  /pet/{petId}: {get: {security: [{api_key: []}, {petstore_auth: ['read:pets']}]}}
  /user/logout: {get: {}}
components:
  securitySchemes:
    petstore_auth: {type: oauth2}
    api_key: {type: apiKey, name: api_key, in: header}";

#[test]
fn the_first_reply_and_check_give_the_one_line_that_is_needed() {
    let gateway = Gateway::start("", &api("a", PETSTORE));
    let get = || gateway.request("GET", "/a/pet/1", &["api_key: special"]);
    get().assert_refused(401, "mode = 'passthrough'");
    assert_eq!((gateway.get("/a/user/logout").status, gateway.backend.seen("/pet").len()), (200, 0));
    assert_eq!(gateway.site.diagnostics(), ["warning security-not-enforced 7"]);
    for command in ["check", "explain GET /a/pet/1"] {
        assert_has(
            &gateway.site.run(command).exits(0),
            &["[security]", r#"mode = "passthrough""#, r#"mode = "enforce""#],
        );
    }
    gateway.save("config.toml", "[router.cors]");
    let from_page = gateway.request("GET", "/a/pet/1", &["origin: https://a.test"]);
    from_page.assert_refused(401, "mode = 'passthrough'");
    assert!(from_page.head.get("access-control-allow-origin").is_some());

    gateway.save("config.toml", "[security]\nmode = 'passthrough'");
    assert_eq!((get().sent_header("api_key").as_deref(), gateway.site.diagnostics().len()), (Some("special"), 0));
}

#[test]
fn the_nearest_level_says_whether_an_operation_asks() {
    for (of_api, of_operation, expected) in [
        ("", "", "open"),
        ("", "security: []", "open"),
        ("", "security: [{}, {key: []}]", "open"),
        ("", "x-auth-type: None", "open"),
        ("", "security: [{undefined: []}]", "closed"),
        ("", "securty: [{key: []}]", "closed"),
        ("", "x-wso2-disable-security: false", "closed"),
        ("", "x-auth-type: Application", "closed"),
        ("security: [{key: []}]", "", "closed"),
        ("security: [{key: []}]", "security: []", "open"),
        ("security: [{key: []}]", "x-wso2-disable-security: true", "open"),
        ("x-wso2-disable-security: false", "", "closed"),
        ("x-wso2-disable-security: true", "security: [{key: []}]", "closed"),
    ] {
        let site = Site::with_api("", &api("a", &format!("{of_api}\npaths: {{/x: {{get: {{{of_operation}}}}}}}")));
        assert_eq!(site.json("routes")[0]["access"], expected, "{of_api} and {of_operation}");
        for config in ["[security]\nmode = 'passthrough'", "[apis.'a.yaml']\naccess = 'open'"] {
            site.write("config.toml", config);
            assert_eq!(site.json("routes")[0]["access"], "open");
        }
    }
}

#[test]
fn a_misspelt_method_does_not_leave_the_only_protected_operation_to_a_wildcard() {
    let plan = gateway::Plan::new();
    let file = api("a", "paths: {/*: {get: {}}, /secret: {gte: {security: [{key: []}]}}}");
    let gateway = plan.with("", &file).start(Protocol::Delta);
    assert_eq!((gateway.get("/a/secret").status, gateway.backend.seen("/secret").len()), (404, 0));
    assert_has(&gateway.site.run("check").exits(1), &["did you mean `get`"]);
    gateway.save("config.toml", "[security]\nmode = 'passthrough'");
    assert_eq!(gateway.get("/a/secret").status, 200);
}
