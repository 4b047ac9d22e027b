//! A credential reaches only those who need it.

use serde_json::json;

use crate::support::gateway::Plan;
use crate::support::tokens::Issuer;
use crate::support::*;

const ENFORCE: &str = "[security]\nmode = 'enforce'\nundeclared = 'open'\n";
const KEYED: &str = "paths: {/x: {get: {security: [{key: []}]}}, /open: {get: {}}}
components: {securitySchemes: {key: {type: apiKey, in: header, name: x-key}}}";

fn sha256(key: &str) -> String {
    hex::encode(ring::digest::digest(&ring::digest::SHA256, key.as_bytes()))
}

/// All the bytes of the state folder, once it has `part`.
fn stored_with(site: &Site, part: &str) -> String {
    wait_for("the state to be stored", || {
        let files = std::fs::read_dir(site.path(".hourgate")).ok()?.flatten();
        let bytes: Vec<u8> = files.flat_map(|file| std::fs::read(file.path()).unwrap_or_default()).collect();
        Some(String::from_utf8_lossy(&bytes).into_owned()).filter(|text| text.contains(part))
    })
}

#[test]
fn a_header_rules_credential_goes_only_to_the_backend_that_it_was_written_for() {
    let (mut plan, other) = (Plan::new(), Backend::start());
    plan.site.words.insert("OTHER", other.address());
    plan.site.env.insert("SIGNATURE".into(), "hush".into());
    let config = "[apis.'a.yaml']\nsandboxUrls = 'http://OTHER'
headers.request.set = {authorization = 'Bearer hush', x-signature = '$env{SIGNATURE}', x-team = 'shop'}
[apis.'a.yaml'.operations.'/moved']\nurls = 'http://OTHER'
[apis.'a.yaml'.operations.'/same']\nurls = 'http://BACKEND/v2'
[apis.'a.yaml'.operations.'/own']\nurls = 'http://OTHER'\nheaders.request.set.authorization = 'Bearer own'\n";
    let paths = "paths: {/x: {get: {}}, /moved: {get: {}}, /same: {get: {}}, /own: {get: {}},
  /in-file: {get: {x-hourgate: {urls: 'http://OTHER'}}}}";
    let gateway = plan.with(config, &api("a", paths)).start(Protocol::Delta);
    let sent = |target: &str, host: &str| {
        among(
            &gateway.request("GET", target, &[&format!("host: {host}")]).echo()["headers"],
            "authorization x-signature x-team",
        )
    };
    let (all, none) = (json!(["Bearer hush", "hush", "shop"]), json!([null, null, "shop"]));
    assert_eq!(["/a/x", "/a/same"].map(|target| sent(target, "a")), [all.clone(), all]);
    assert_eq!(
        [sent("/a/moved", "a"), sent("/a/in-file", "a"), sent("/a/x", "sandbox.a")],
        [(); 3].map(|()| none.clone())
    );
    assert_eq!(sent("/a/own", "a"), json!(["Bearer own", null, "shop"]));
    assert_has(&gateway.site.run("check").exits(0), &["info[credential-withheld]"]);
    gateway
        .save("config.toml", &config.replacen('\n', "\nsandboxHeaders.request.set.authorization = 'Bearer test'\n", 1));
    assert_eq!([&sent("/a/x", "sandbox.a")[0], &sent("/a/x", "a")[0]], ["Bearer test", "Bearer hush"]);
}

#[test]
fn a_backends_password_does_not_follow_a_selector_to_another_server() {
    let (mut plan, other) = (Plan::new(), Backend::start());
    plan.site.words.insert("OTHER", other.address());
    let config = "[enforcer]\n[security]\nmode = 'enforce'\n[apis.'a.yaml'.operations.'/moved']\nurls = 'http://OTHER'";
    let rest = "  securityConfig: {type: basic, username: me, password: hush}
x-wso2-disable-security: true\nx-wso2-sandbox-endpoints: {urls: [http://OTHER]}\npaths: {/x: {get: {}}, /moved: {get: {}}}";
    let gateway = plan.with(config, &api("a", rest)).start(Protocol::Delta);
    let has_login =
        |(target, host): (&str, &str)| gateway.request("GET", target, &[host]).sent_header("authorization").is_some();
    assert_eq!(
        [("/a/x", "host: a"), ("/a/moved", "host: a"), ("/a/x", "host: sandbox.a")].map(has_login),
        [true, false, false]
    );
}

#[test]
fn only_digests_of_keys_reach_envoy_and_the_state_folder() {
    let mut plan = Plan::new();
    plan.site.env.insert("KEY".into(), "hush-from-env".into());
    // SHA-256 pads differently on either side of 56 and 64 bytes.
    let mut keys: Vec<String> =
        [0, 50, 51, 52, 59, 60, 61, 115, 116, 4000].map(|length| format!("hush{}", "x".repeat(length))).into();
    keys.push("hush-é'\\".into());
    let digest = sha256("hush-hashed");
    let config = format!(
        "{ENFORCE}[security.clients.app]\nkeys = {keys:?}\n[security.clients.other]\nkeys = ['$env{{KEY}}', '${{key}}', 'sha256:{}']\n\
         [environments.Default]\nvariables.key = 'hush-variable'\n",
        digest.to_uppercase()
    );
    keys.extend(["hush-from-env", "hush-variable", "hush-hashed"].map(String::from));
    let mut gateway = plan.with(&config, &api("a", KEYED)).start(Protocol::Delta);
    let assert_keys = |gateway: &Gateway| {
        let status = |key: &str| gateway.request("GET", "/a/x", &[&format!("x-key: {key}")]).status;
        keys.iter().chain(&keys).for_each(|key| assert_eq!(status(key), 200, "{key}"));
        assert_eq!(["hushx", &digest, &format!("sha256:{digest}")].map(status), [401; 3]);
    };
    assert_keys(&gateway);
    for held in [gateway.envoy.config_dump(), stored_with(&gateway.site, "sha256:")] {
        assert!(held.contains(&sha256("hush")) && !held.contains("hush"));
    }
    gateway.site.write("config.toml", "[");
    gateway.server.restart();
    gateway.wait_synced();
    assert_keys(&gateway);
    let mistyped = Site::new(&format!("{ENFORCE}[security.clients.app]\nkeys = ['sha256:{}']", &digest[1..]));
    assert_has(&mistyped.run("check").exits(1), &["64 hex digits", "sha256sum"]);
    mistyped.write("config.toml", &format!("{ENFORCE}[security.clients.app]\nkeys = ['sha256:{}']", sha256("")));
    assert_has(&mistyped.run("check").exits(1), &["is empty"]);
}

#[test]
fn a_header_that_the_gateway_vouched_for_stays_dropped_until_it_is_released() {
    let plan = Plan::new();
    let corp = Issuer::new(&plan.site, "corp");
    let config = format!("{ENFORCE}{}forwardClaims = {{sub = 'x-user'}}\n", corp.table());
    let mut gateway = plan.with(&config, &api("a", "paths: {/open: {get: {}}}")).start(Protocol::Delta);
    let sent = |gateway: &Gateway| {
        among(&gateway.request("GET", "/a/open", &["x-user: root", "x_user: root"]).echo()["headers"], "x-user x_user")
    };
    for config in [format!("{ENFORCE}# No issuer"), "[security]\nmode = 'passthrough'\n".into()] {
        gateway.save("config.toml", &config);
        assert_eq!(sent(&gateway), json!([null, null]));
    }
    stored_with(&gateway.site, "passthrough");
    gateway.server.restart();
    gateway.wait_synced();
    assert_eq!(sent(&gateway), json!([null, null]));
    assert_has(&gateway.status("--wait").exits(0), &["still drops", r#"passHeaders = ["x-user"]"#]);
    gateway.save("config.toml", "[router]\npassHeaders = ['x-user']\n[security]\nmode = 'passthrough'\n");
    assert_eq!(sent(&gateway)[0], "root");
    assert!(!gateway.status("--wait").exits(0).contains("still drops"));
}

#[test]
fn an_issuer_needs_its_audiences_or_the_word_any() {
    let plan = Plan::new();
    let corp = Issuer::new(&plan.site, "corp");
    let config =
        |line: &str| format!("[security]\nmode = 'enforce'\n{}", corp.table().replace("audiences = ['shop']", line));
    plan.site.write("config.toml", &config(""));
    assert_has(&plan.site.run("check").exits(1), &["error[no-audience]", r#"audiences = "any""#]);
    let gateway = plan.with(&config("audiences = 'any'"), &api("a", "paths: {/x: {get: {}}}")).start(Protocol::Delta);
    let status = || gateway.request("GET", "/a/x", &[&corp.bearer(json!({"aud": "other"}))]).status;
    assert_eq!((status(), gateway.site.diagnostics().len()), (200, 0));
    gateway.save("config.toml", &config("audiences = ['any']"));
    assert_eq!((status(), gateway.site.diagnostics()), (401, vec!["warning invalid-value 6".into()]));
}
