//! A restriction waits for no unrelated error, reaches orphaned proxies, and outlasts a crash.

use serde_json::json;

use crate::access::ENFORCE;
use crate::edits::refused;
use crate::support::gateway::Plan;
use crate::support::tokens::Issuer;
use crate::support::*;

const SOON: &str = "[router.upstream.timeouts]\nrouteTimeout = 'soon'\n";
const SCHEMES: &str =
    "components: {securitySchemes: {key: {type: apiKey, in: query, name: key}, oauth: {type: oauth2}}}";

fn shop(more: &str) -> String {
    let paths = "  /key: {get: {security: [{key: []}]}}\n  /token: {get: {security: [{oauth: []}]}}\n";
    api(
        "a",
        &format!("{SCHEMES}\nsecurity: []\npaths:\n{paths}  /open: {{get: {{}}}}\n  /files/*: {{get: {{}}}}\n{more}"),
    )
}

fn clients(keys: &str) -> String {
    format!("{ENFORCE}[security.clients.app]\nkeys = [{keys}]\n[security.clients.other]\nkeys = ['other']\n")
}

fn keys_that_work(gateway: &Gateway) -> Vec<&'static str> {
    let works = |key: &&str| gateway.get(&format!("/a/key?key={key}")).status == 200;
    ["kept", "revoked", "new", "other"].into_iter().filter(works).collect()
}

/// After a `kill -9`, with these files no longer readable.
fn restart_without(gateway: &mut Gateway, files: &[&str]) {
    gateway.server.process.kill();
    files.iter().for_each(|file| gateway.site.write(file, "["));
    gateway.server.restart();
    gateway.wait_synced();
}

#[test]
fn a_key_is_revoked_though_another_value_is_wrong_and_nothing_else_of_the_edit_applies() {
    let good = clients("'kept', 'revoked'");
    let mut gateway = Gateway::start(&good, &shop(""));
    let edited = clients("'kept', 'new'");
    for broken in [
        format!("{SOON}{edited}"),
        format!("{edited}[apis.'a.yaml']\ncolour = 'red'"),
        // A client that cannot be read has revoked nothing.
        edited.replace("'other'", "'$env{UNSET}'"),
    ] {
        let said = refused(&gateway, "config.toml", &broken);
        assert_eq!(said.contains("credentials-stale"), broken.contains("UNSET"), "{said}");
        assert_eq!(keys_that_work(&gateway), ["kept", "other"], "{broken}");
        gateway.server.restart();
        gateway.wait_synced();
        assert_eq!(keys_that_work(&gateway), ["kept", "other"], "{broken}");
        restart_without(&mut gateway, &["config.toml"]);
        assert_eq!(keys_that_work(&gateway), ["kept", "other"], "{broken}");
        let stored =
            String::from_utf8_lossy(&std::fs::read(gateway.site.path(".hourgate/config.pb")).unwrap()).into_owned();
        assert!(!stored.contains("'kept'") && !stored.contains("'new'"), "{stored}");
        gateway.save("config.toml", &good);
        assert_eq!(keys_that_work(&gateway), ["kept", "revoked", "other"]);
    }
    refused(&gateway, "config.toml", &good.replace("keys = ['kept'", "# keys = ['kept'"));
    assert_eq!(keys_that_work(&gateway), ["other"]);
    gateway.save("config.toml", &good);
    // With a suspicion, what is missing may be missing by accident.
    for (right, wrong) in [("clients.other", "clinets.other"), ("'enforce'", "'enforse'")] {
        assert_has(&refused(&gateway, "config.toml", &good.replace(right, wrong)), &["credentials-stale"]);
        assert_eq!(keys_that_work(&gateway), ["kept", "revoked", "other"]);
    }
}

#[test]
fn a_broken_config_still_drops_an_issuer_closes_a_route_and_begins_to_enforce() {
    let plan = Plan::new();
    let corp = Issuer::new(&plan.site, "corp");
    let token = corp.bearer(json!({}));
    let gateway = plan.with("[security]\nmode = 'passthrough'\n", &shop("")).start(Protocol::Delta);
    let outcomes = || {
        let [with, without] = [&[&*token][..], &[]].map(|headers| gateway.request("GET", "/a/token", headers).status);
        [with, without, gateway.get("/a/open").status, gateway.get("/a/files/secret").status]
    };
    assert_eq!(outcomes(), [200; 4]);
    let enforcing = format!("{ENFORCE}{}", corp.table());
    refused(&gateway, "config.toml", &format!("{SOON}{enforcing}"));
    assert_eq!(outcomes(), [200, 401, 200, 200]);
    gateway.save("config.toml", &enforcing);
    let table =
        "[apis.'a.yaml'.operations]\n'/open'.access = 'closed'\n'/files/secret'.expose = false\n'/token'.timeouts = 3";
    refused(&gateway, "config.toml", &format!("{SOON}{ENFORCE}{table}"));
    assert_eq!(outcomes(), [401, 401, 401, 404]);
    // What a broken file opens waits.
    refused(&gateway, "config.toml", &format!("{SOON}{enforcing}[apis.'a.yaml']\naccess = 'open'"));
    assert_eq!(outcomes(), [200, 401, 200, 200]);
}

#[test]
fn an_api_file_with_a_wrong_value_still_protects_and_hides() {
    let mut gateway = Gateway::start(&clients("'kept'"), &shop(""));
    let stricter = shop("  /files/secret: {get: {security: [{key: []}]}}\n")
        .replace("/open: {get: {}}", "/open: {get: {security: [{key: []}]}}")
        .replace("/token: {get: {security: [{oauth: []}]}}", "/token: {get: {}}");
    let outcomes = |gateway: &Gateway| {
        ["/a/open", "/a/open?key=kept", "/a/files/secret", "/a/files/public", "/a/token"]
            .map(|target| gateway.get(target).status)
    };
    for broken in [format!("{stricter}x-timeouts: soon\n"), stricter.replace("[http://BACKEND]", "['ftp://']")] {
        assert_has(&refused(&gateway, "apis/a.yaml", &broken), &["stale"]);
        assert_eq!(outcomes(&gateway), [401, 200, 404, 200, 401], "{broken}");
        refused(&gateway, "apis/a.yaml", "{");
        assert_eq!(outcomes(&gateway), [401, 200, 404, 200, 401], "{broken}");
        restart_without(&mut gateway, &["apis/a.yaml"]);
        assert_eq!(outcomes(&gateway), [401, 200, 404, 200, 401], "{broken}");
        gateway.save("apis/a.yaml", &shop(""));
        assert_eq!(outcomes(&gateway), [200, 200, 200, 200, 401]);
    }
}

#[test]
fn a_revocation_that_a_proxy_has_taken_outlasts_a_crash_and_a_broken_file() {
    let mut gateway = Gateway::start(&clients("'kept', 'revoked'"), &shop(""));
    for _ in 0..3 {
        gateway.save("config.toml", &clients("'kept', 'revoked'"));
        gateway.site.write("config.toml", &clients("'kept'"));
        gateway.wait_for_code("/a/key?key=revoked", 401);
        restart_without(&mut gateway, &["config.toml"]);
        assert_eq!(keys_that_work(&gateway), ["kept", "other"]);
    }
}

#[test]
fn the_proxies_of_a_vanished_environment_take_revocations_and_closings() {
    Protocol::each(|protocol| {
        let config = |environment: &str, keys: &str, rest: &str| {
            format!("[environments.{environment}]\n{}{rest}", clients(keys))
        };
        let plan = Plan::new().with(&config("prod", "'kept', 'revoked'", ""), &shop(""));
        let mut gateway = plan.start_with(protocol, "--env prod");
        gateway.site.write("config.toml", &config("live", "'kept', 'revoked'", ""));
        gateway.server.process.wait_for_line("has no environment");

        let closed = "[apis.'a.yaml']\ntimeouts = 7\noperations.'/open'.access = 'closed'";
        gateway.site.write("config.toml", &config("live", "'kept', 'new'", closed));
        gateway.wait_for_code("/a/open", 401);
        gateway.wait_for_code("/a/key?key=revoked", 401);
        assert_eq!((keys_that_work(&gateway), gateway.deadline("/a/files/x")), (vec!["kept", "other"], 60));

        gateway.server.wait_until_read();
        gateway.server.restart();
        gateway.site.write("config.toml", &config("live", "'new'", &closed.replace("a.yaml", "renamed.yaml")));
        gateway.site.remove("apis/a.yaml");
        gateway.site.write(
            "apis/renamed.yaml",
            &shop("").replace("/files/*: {get: {}}", "/files/*: {get: {x-hourgate: {expose: false}}}"),
        );
        gateway.wait_for_code("/a/key?key=kept", 401);
        gateway.wait_for_code("/a/files/x", 404);
        assert_eq!((keys_that_work(&gateway), gateway.get("/a/open").status), (vec!["other"], 401));
        assert_has(&gateway.status("--wait").exits(1), &["has no environment"]);
    });
}
