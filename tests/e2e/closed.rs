//! In the closed security mode, only a clear word opens an operation.

use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::*;

pub const CLOSED: &str = "[security]\nmode = 'closed'\n";

#[test]
fn an_operation_stays_closed_when_the_target_of_its_ref_breaks_or_goes() {
    let plan = Plan::new();
    plan.site.write("config.toml", CLOSED);
    plan.site.write("apis/a.yaml", &api("a", "x-wso2-disable-security: true\npaths: {/x: {get: {$ref: x.yaml}}}"));
    plan.site.write("apis/x.yaml", "summary: It\nx-wso2-disable-security: false\n");
    let gateway = plan.start(Protocol::Delta);
    let load = Load::checked(gateway.port, &["/a/x"], 1, |reply| reply.status == 401);
    for (text, code) in [
        (Some("["), "invalid-ref"),
        (Some(""), "invalid-ref"),
        (Some("summary: It\n"), "suspected-slip"),
        (None, "invalid-ref"),
    ] {
        text.map_or_else(|| gateway.site.remove("apis/x.yaml"), |text| gateway.site.write("apis/x.yaml", text));
        assert_has(&gateway.status("--wait").exits(1), &[code]);
        assert_eq!(gateway.server.state_of("a.yaml").unwrap(), "stale");
    }
    assert_eq!(gateway.site.diagnostics(), ["warning security-closed 2", "error invalid-ref 7"]);
    load.assert_no_failure();
}

#[test]
fn closing_the_gateway_closes_an_operation_whose_ref_was_broken_all_along() {
    let text = "x-wso2-disable-security: true\npaths: {/x: {get: {$ref: gone.yaml}}, /y: {get: {}}}";
    let gateway = Gateway::start("[security]\nmode = 'passthrough'", &api("a", text));
    assert_eq!((gateway.get("/a/x").status, gateway.site.diagnostics()), (200, vec!["warning invalid-ref 7".into()]));
    gateway.site.write("config.toml", CLOSED);
    gateway.wait_for_code("/a/x", 401);
    assert_eq!(gateway.get("/a/y").status, 200);
}

#[test]
fn with_an_enforcer_table_only_choreo_connects_own_forms_open() {
    let on_operation = |keys: &str| format!("paths: {{/x: {{get: {{{keys}}}}}}}");
    for (text, with_enforcer, without) in [
        (on_operation("x-auth-type: None"), "open", "open"),
        (on_operation("x-wso2-disable-security: true, x-auth-type: Any"), "open", "open"),
        (on_operation("x-wso2-disable-security: 'true', x-auth-type: None"), "open", "open"),
        ("x-wso2-disable-security: True\npaths: {/x: {get: {}}}".into(), "open", "open"),
        ("x-auth-type: None\npaths: {/x: {get: {}}}".into(), "closed, unclear", "open"),
        ("paths: {/x: {x-auth-type: None, get: {}}}".into(), "closed, unclear", "open"),
        (on_operation("x-auth-type: none"), "closed, unclear", "open"),
        (on_operation("X-Auth-Type: None"), "closed, unclear", "open"),
        (on_operation("x-wso2-disable-security: \"true\""), "closed, unclear", "open"),
        (on_operation("x-wso2-disable-security: !!str true"), "closed, unclear", "open"),
        (on_operation("X-WSO2-Disable-Security: true"), "closed, unclear", "open"),
        (on_operation("x-auth-type: None, x-wso2-disable-security: false"), "closed, unclear", "closed, unclear"),
        (on_operation("x-auth-type: None, x-wso2-disable-securty: false"), "closed", "closed"),
    ] {
        let verdict = |config: &str| {
            let site = Site::with_api(config, &api("a", &text));
            let is_unclear = site.diagnostics().iter().any(|each| each.starts_with("warning security-unclear"));
            site.json("routes")[0]["access"].as_str().unwrap().to_owned() + if is_unclear { ", unclear" } else { "" }
        };
        assert_eq!(["[enforcer]", CLOSED].map(verdict), [with_enforcer, without], "{text}");
    }
}

#[test]
fn a_near_miss_of_the_security_mode_is_an_error() {
    for config in [
        "[security]\nmod = 'closed'",
        "[security]\nmdoe = 'passthrough'",
        "[securty]\nmode = 'closed'",
        "[enforcr]",
        "[router]\nmode = 'closed'",
        "[router.security]\nmode = 'closed'",
        "[security]\nlevel = 'closed'",
        "[security.adapter]\nname = 'a'",
        "[router]\nmode = 'enforce'",
    ] {
        assert_has(&Site::new(config).run("check").exits(1), &["error[unknown-key]", "correct or remove it"]);
    }
    for variable in ["CC_SECURITY_MOD", "CC_SECURTY_MODE"] {
        let mut site = Site::new("");
        site.env.insert(variable.into(), "closed".into());
        assert_has(&site.run("check").exits(1), &["did you mean CC_SECURITY_MODE?"]);
    }
}

#[test]
fn a_config_toml_that_is_cut_short_opens_nothing_but_an_edit_can_be_undone() {
    let open = "[router]\naccessLog = false\n";
    let gateway = Gateway::start(&format!("{open}{CLOSED}"), &api("a", "paths: {/x: {get: {}}}"));
    for cut in [open, "# Also edited\n[security]\n"] {
        gateway.site.write("config.toml", cut);
        assert_has(&gateway.status("--wait").exits(1), &["cut short, which opens `GET /a/x`", "add a comment"]);
    }
    assert_eq!(gateway.get("/a/x").status, 401);
    let meant = format!("{open}# Open again\n");
    for (config, status) in [(meant.clone(), 200), (meant.clone() + CLOSED, 401), (meant, 200)] {
        gateway.save("config.toml", &config);
        assert_eq!(gateway.get("/a/x").status, status);
    }
}

#[test]
fn a_route_that_is_closed_as_it_is_removed_gets_no_grace() {
    let open = "{get: {x-wso2-disable-security: true}}";
    let gateway = Gateway::start(CLOSED, &api("a", &format!("paths: {{/files/one: {open}, /other: {open}}}")));
    // Keeps the grace going.
    let mut arrivals = (0..).map(|number| gateway.site.write(&format!("apis/{number}.yaml"), "a: b"));
    gateway.site.write("apis/a.yaml", &api("a", "paths: {/files/*: {get: {}}}"));
    wait_until("the edit", || arrivals.next().is_some() && gateway.get("/a/files/two").status == 401);
    assert_eq!(["/a/files/one", "/a/other"].map(|path| gateway.get(path).status), [401, 200]);
}
