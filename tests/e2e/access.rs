//! The `enforce` mode: tokens, scopes and keys, and what the backend and the log see of them.

use ring::hmac;
use serde_json::{Value, json};

use crate::support::gateway::Plan;
use crate::support::site::Output;
use crate::support::tokens::{Issuer, assemble, at, bearer};
use crate::support::*;

pub const ENFORCE: &str = "[security]\nmode = 'enforce'\n";
pub const SCHEMES: &str = "
components:
  securitySchemes:
    oauth: {type: oauth2, flows: {}}
    oidc: {type: openIdConnect, openIdConnectUrl: 'https://corp.test/.well-known/openid-configuration'}
    jwt: {type: http, scheme: Bearer}
    header: {type: apiKey, in: header, name: X-Key}
    query: {type: apiKey, in: query, name: key}
    cookie: {type: apiKey, in: cookie, name: session}
    basic: {type: http, scheme: basic}
";
const PATHS: &str = "
paths:
  /token: {get: {}}
  /either: {get: {security: [{jwt: []}, {header: []}]}}
  /scoped: {get: {security: [{oauth: [read, write]}, {oidc: [admin]}]}}
  /mixed: {get: {security: [{oauth: [read, write]}, {oidc: [admin]}, {header: []}]}}
  /keys: {get: {security: [{header: []}, {query: []}, {cookie: []}]}}
  /open: {get: {security: []}}
  /basic: {get: {security: [{basic: []}]}}
  /later: {get: {security: [{jwt: [], query: []}], x-timeouts: {async: true}}}
  /soon: {get: {x-timeouts: {async: true}}}
";
const CLIENTS: &str = "
[security.clients.mobile]
keys = ['k-mobile', 'a+b/c=\"\\é']
[security.clients.partner]
keys = 'k-partner,'
apis = ['b.yaml']
[apis.'a.yaml'.schemes]
oauth.issuers = ['corp']
jwt.issuers = ['corp']
header.clients = ['mobile', 'partner']
query.clients = ['mobile']
cookie.clients = ['mobile']
";

/// `config` goes on under `[security]`, and `of_issuer` under the issuer.
fn start(config: &str, of_issuer: &str) -> (Gateway, Issuer) {
    let plan = Plan::new();
    let issuer = Issuer::with_certificate(&plan.site, "corp");
    plan.site.write("apis/b.yaml", &api("b", "paths: {/x: {get: {}}}"));
    let config = format!("{ENFORCE}{config}\n{}{of_issuer}\n{CLIENTS}", issuer.table());
    (plan.with(&config, &api("a", &[PATHS, SCHEMES].concat())).start(Protocol::Delta), issuer)
}

#[test]
fn only_a_good_token_passes_and_each_refusal_says_why() {
    let (gateway, corp) = start("", "");
    let (good, claims) = (corp.token(json!({})), corp.claims(json!({})));
    let with_secret = |secret: Vec<u8>| {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &secret);
        assemble(json!({"alg": "HS256"}), &claims, |text| hmac::sign(&key, text).as_ref().into())
    };
    let public_key =
        Output::of(gateway.site.program("openssl").args("x509 -in conf/corp.pem -pubkey -noout".split(' ')));
    let [head, _, signature] = good.split('.').collect::<Vec<_>>()[..] else { panic!() };
    let unsigned = "not signed by its issuer";
    let refused = [
        (corp.token(json!({"exp": at(-8)})), "has expired"),
        (corp.token(json!({"exp": null})), "no expiry"),
        (corp.token(json!({"nbf": at(45)})), "not valid yet"),
        (corp.token(json!({"aud": "bank"})), "another audience"),
        (corp.token(json!({"aud": null})), "another audience"),
        (corp.token(json!({"iss": "https://corp.test"})), "that issuer"),
        (corp.token(json!({"iss": null})), "that issuer"),
        (Issuer::with_certificate(&Site::new(""), "corp").token(json!({})), unsigned),
        (Issuer::unknown("corp").token(json!({})), unsigned),
        (format!("{head}.{}.{signature}", tokens::encoded(corp.claims(json!({"sub": "root"})).to_string())), unsigned),
        (assemble(json!({"alg": "none"}), &claims, |_| Vec::new()), ""),
        (assemble(json!({"alg": "RS256"}), &claims, |_| Vec::new()), ""),
        (with_secret(std::fs::read(gateway.site.path("corp.pem")).unwrap()), unsigned),
        (with_secret(public_key.stdout.into()), unsigned),
        (format!("{good} {good}"), ""),
        ("aaa.bbb.ccc".into(), ""),
    ];
    // The first is decided by Envoy's own filters, and the second by the script.
    for path in ["/a/token", "/a/either"] {
        let ask = |headers: &[&str]| gateway.request("GET", path, headers);
        for scheme in ["Bearer", "bearer", "bEARER "] {
            ask(&[&format!("authorization: {scheme} {good}")]).echo();
        }
        ask(&[&corp.bearer(json!({"nbf": at(3), "aud": ["bank", "shop"]}))]).echo();
        refused.iter().for_each(|(token, words)| ask(&[&bearer(token)]).assert_refused(401, words));
        for scheme in ["xBearer ", "Basic ", "Bearer", "", "x Bearer "] {
            ask(&[&format!("authorization: {scheme}{good}")]).assert_refused(401, "");
        }
        ask(&[&bearer(&good), &bearer("aaa.bbb.ccc")]).assert_refused(401, "");
        ask(&[&bearer("aaa.bbb.ccc"), &bearer(&good)]).assert_refused(401, "");
        ask(&[&format!("x-envoy-gate-token: {good}")]).assert_refused(401, "bearer token");
        gateway.get(&format!("{path}?access_token={good}")).assert_refused(401, "bearer token");
        let challenges = [ask(&[]), ask(&[&bearer(&refused[0].0)])]
            .map(|reply| reply.head.get("www-authenticate").unwrap().to_owned());
        assert_eq!(challenges, [r#"Bearer realm="api""#, r#"Bearer realm="api", error="invalid_token""#]);
    }
    gateway.request("GET", "/a/basic", &[&bearer(&good)]).assert_refused(401, "closed");
}

#[test]
fn a_token_needs_all_the_scopes_of_one_requirement() {
    let (gateway, corp) = start("", "scopeClaim = 'scp'");
    let ask = |claims: Value| {
        let [reply, by_script] =
            ["/a/scoped", "/a/mixed"].map(|path| gateway.request("GET", path, &[&corp.bearer(claims.clone())]));
        assert_eq!(reply.status, by_script.status, "{claims}");
        reply
    };
    for scopes in [json!("write x read"), json!(["read", "write"]), json!("admin"), json!("x admin y")] {
        ask(json!({"scp": scopes})).echo();
    }
    for scopes in [
        json!("read"),
        json!("read,write"),
        json!(["read write"]),
        json!("administer"),
        json!({"any": "admin"}),
        json!(null),
    ] {
        ask(json!({"scp": scopes, "scope": "admin"})).assert_refused(403, "lacks a scope");
    }
}

#[test]
fn a_key_counts_only_in_its_place_and_is_taken_off_the_request() {
    let (gateway, _) = start("", "");
    let ask = |query: &str, headers: &[&str]| gateway.request("GET", &format!("/a/keys{query}"), headers);
    let seen = |reply: Reply| {
        (reply.echo()["target"].clone(), among(&reply.echo()["headers"], "x-client-id x-key cookie authorization"))
    };
    let everywhere =
        ["x-key: wrong", "cookie: a=1; session=wrong", "cookie: b=2", "authorization: Basic x", "x-client-id: root"];
    assert_eq!(
        seen(ask("?a=%20&key=k-mobile&b&k%65y=2", &everywhere)),
        (json!("/keys?a=%20&b"), json!(["mobile", null, "a=1; b=2", "Basic x"]))
    );
    let bare = (json!("/keys"), json!(["mobile", null, null, null]));
    assert_eq!(seen(ask("", &["X-KEY: k-mobile"])), bare);
    assert_eq!(seen(ask("", &["cookie: session=\"k-mobile\""])), bare);
    assert_eq!(seen(ask("?key=a+b%2Fc=%22%5C%C3%A9", &[])), bare);
    ask("?x-key=k-mobile&session=k-mobile&Key=k-mobile", &["key: k-mobile", "cookie: key=k-mobile; xsession=k-mobile"])
        .assert_refused(401, "no API key");
    ask("?key=", &["x-key:"]).assert_refused(401, "no API key");
    ask("", &["x-key: k-mobil"]).assert_refused(401, "not valid");
    ask("?key=wrong&key=k-mobile", &[]).assert_refused(401, "not valid");
    ask("", &["x-key: k-partner,"]).assert_refused(403, "may not call this API");
    assert_eq!(ask("", &[]).head.get("www-authenticate"), Some(r#"ApiKey realm="api""#));
}

#[test]
fn the_backend_gets_claims_that_no_caller_can_forge_and_no_credentials() {
    let claims = "forwardClaims = {sub = 'X-User', 'org.id' = 'x-the-id-of-the-org', tier = 'x-tier'}";
    let (gateway, corp) = start("", claims);
    let forged = [
        "x-user: root",
        "x_user: root",
        "x-tier: gold",
        "x-client_id: root",
        "x-client-id: root",
        "x-the_id-of-the-org: 0",
    ];
    let names = "x-user x-the-id-of-the-org x-tier x-client-id authorization x-key";
    let ask = |path: &str, headers: &[&str]| {
        let echo = gateway.request("GET", path, &[&forged, headers].concat()).echo();
        assert!(!echo.to_string().contains("root") && !echo.to_string().contains("x-envoy-gate"), "{echo}");
        assert!(echo["headers"]["x-the_id-of-the-org"].is_null());
        among(&echo["headers"], names)
    };
    let token = corp.bearer(json!({"org": {"id": 7}, "tier": "tin"}));
    assert_eq!(ask("/a/token", &[&token]), json!(["ada", "7", "tin", null, null, null]));
    assert_eq!(ask("/a/token", &[&corp.bearer(json!({"sub": null}))]), json!([null, null, null, null, null, null]));
    assert_eq!(ask("/a/either", &[&token, "x-key: wrong"]), json!(["ada", "7", "tin", null, null, null]));
    let forged_token = Issuer::unknown("corp").bearer(json!({"sub": "root"}));
    assert_eq!(ask("/a/either", &[&forged_token, "x-key: k-mobile"]), json!([null, null, null, "mobile", null, null]));
    assert_eq!(
        ask("/a/open", &["authorization: Basic x", "x-key: own"]),
        json!([null, null, null, null, "Basic x", "own"])
    );
    let injected = gateway.request("GET", "/a/token?injected", &[&corp.bearer(json!({"sub": "a\r\nx-admin: 1"}))]);
    assert!(gateway.backend.seen("injected").iter().all(|seen| seen.head.get("x-admin").is_none()), "{injected:?}");

    for (path, client) in [("/later", Some("mobile")), ("/soon", None)] {
        assert_eq!(gateway.request("GET", &format!("/a{path}?refused"), &["x-user: root"]).status, 401);
        let query = if client.is_some() { "?key=k-mobile" } else { "" };
        assert_eq!(gateway.request("GET", &format!("/a{path}{query}"), &[&token, "x-user: root"]).status, 202);
        let seen = gateway.backend.wait_for_request(path);
        let headers = ["x-user", "x-client-id", "authorization", "x-envoy-gate"].map(|name| seen.head.get(name));
        assert_eq!((&*seen.target, headers), (path, [Some("ada"), client, None, None]));
    }
    assert!(gateway.backend.seen("refused").is_empty());
}

/// Needs Envoy 1.40.
#[test]
fn a_dot_in_a_claim_that_is_a_url_leads_into_no_object() {
    let (gateway, corp) = start("", "forwardClaims.'https://shop.test/tier' = 'x-tier'");
    let token = corp.bearer(json!({"https://shop.test/tier": "tin"}));
    assert_eq!(gateway.request("GET", "/a/token", &[&token, "x-tier: gold"]).echo()["headers"]["x-tier"], "tin");
}

#[test]
fn no_open_route_passes_on_a_callers_own_claims() {
    let (gateway, _) = start("[apis.'a.yaml'.operations.'/soon']\naccess = 'open'", "forwardClaims.sub = 'x-user'");
    gateway.save(
        "apis/c.yaml",
        &api("c", "paths: {/x: {get: {security: []}}}").replace("basePath: ", "basePath: /{tenant}"),
    );
    for path in ["/a/open", "/a/soon", "/acme/c/x"] {
        gateway.request("GET", &format!("{path}?from={path}"), &["x-user: root", "X_User: root", "x_client-id: root"]);
        let seen = format!("{:?}", gateway.backend.wait_for_request(&format!("from={path}")).head);
        assert!(!seen.contains("root") && !seen.contains("x-envoy-gate"), "{seen}");
    }
}

#[test]
fn credentials_can_be_forwarded_for_one_api_and_kept_from_one_operation() {
    let (gateway, corp) = start("", "");
    let token = corp.bearer(json!({}));
    let forwarded = || {
        [("/a/token", &*token, "authorization"), ("/a/keys?key=k-mobile", "x-key: other", "x-key")]
            .map(|(target, header, name)| gateway.request("GET", target, &[header]).sent_header(name).is_some())
    };
    assert_eq!(forwarded(), [false, false]);
    let config = std::fs::read_to_string(gateway.site.path("config.toml")).unwrap()
        + "\n[apis.'a.yaml']\nforwardCredentials = true\n";
    gateway.save("config.toml", &config);
    assert_eq!(forwarded(), [true, true]);
    gateway.save("config.toml", &(config + "[apis.'a.yaml'.operations.'/token']\nforwardCredentials = false"));
    assert_eq!(forwarded(), [false, true]);
    gateway.site.write("misspelt.toml", "[apis.'a.yaml']\nforwardCredential = false");
    assert_has(&gateway.site.run("check --config conf/misspelt.toml").exits(1), &["error[unknown-key]"]);
}

#[test]
fn credentials_are_forwarded_on_request_and_a_header_rule_replaces_one() {
    let (gateway, corp) = start("forwardCredentials = true", "");
    let token = corp.bearer(json!({}));
    assert_eq!(
        gateway.request("GET", "/a/token", &[&token]).sent_header("authorization").as_deref(),
        token.strip_prefix("authorization: ")
    );
    let echo = gateway.request("GET", "/a/keys?key=k-mobile", &["x-key: other"]).echo();
    assert_eq!((&echo["target"], &echo["headers"]["x-key"]), (&json!("/keys?key=k-mobile"), &json!("other")));
    for table in ["router", "apis.'a.yaml'"] {
        gateway.save(
            "config.toml",
            &format!("{ENFORCE}{}{CLIENTS}[{table}.headers.request.set]\nauthorization = 'own'", corp.table()),
        );
        for path in ["/a/token", "/a/either"] {
            assert_eq!(gateway.request("GET", path, &[&token]).sent_header("authorization").as_deref(), Some("own"));
        }
    }
}

#[test]
fn a_refusal_has_cors_headers_and_a_preflight_needs_no_credentials() {
    let (gateway, corp) = start("[apis.'a.yaml'.cors]\nallowOrigins = ['https://app.test']", "");
    let (origin, token) = ("origin: https://app.test", corp.bearer(json!({})));
    for (path, status) in [("/a/scoped", 403), ("/a/keys", 401), ("/a/basic", 401)] {
        let refusal = gateway.request("GET", path, &[origin, &token]);
        refusal.assert_refused(status, "");
        let preflight = gateway.request("OPTIONS", path, &[origin, "access-control-request-method: GET"]);
        assert_eq!(preflight.status, 200);
        let unsigned = gateway.request("GET", path, &[origin, "access-control-request-method: GET"]);
        assert_eq!(unsigned.status, 401);
        for reply in [refusal, preflight, unsigned] {
            assert_eq!(reply.head.get("access-control-allow-origin"), Some("https://app.test"), "{path}");
        }
    }
}

#[test]
fn the_log_names_the_caller_and_envoy_goes_on_checking_without_hourgate() {
    let (mut gateway, corp) = start("", "");
    gateway.server.process.kill();
    let token = corp.token(json!({}));
    let statuses = [
        gateway.request("GET", "/a/token", &[&bearer(&token)]),
        gateway.request("GET", "/a/scoped", &[&bearer(&token)]),
        gateway.get("/a/keys?key=k-mobile"),
        gateway.request("GET", "/a/either", &["x-key: k-partner,"]),
        gateway.request("GET", "/a/open", &["x-client-id: root"]),
        gateway.request("GET", "/b/x", &[&Issuer::unknown("corp").bearer(json!({}))]),
    ];
    assert_eq!(statuses.map(|reply| reply.status), [200, 403, 200, 403, 200, 401]);
    let callers = ["/a/token", "/a/scoped", "/a/keys", "/a/either", "/a/open", "/b/x"]
        .map(|path| gateway.envoy.logged(path)["caller"].clone());
    assert_eq!(json!(callers), json!(["ada", "ada", "mobile", "partner", null, null]));
    let log = gateway.envoy.process.log();
    assert!(!log.contains("k-mobile") && !log.contains(&token) && !log.contains("[error]"), "{log}");
}

#[test]
fn a_spelling_of_a_better_protected_path_is_refused() {
    let plan = Plan::new();
    let corp = Issuer::new(&plan.site, "corp");
    let paths = "paths:\n  /files/*: {get: {}}\n  /files/secret: {get: {security: [{oauth: [admin]}]}}\n  /files/plain: {get: {}}\n  \
                 /pub/{name}: {get: {security: []}}\n  /pub/mine: {get: {}}";
    let gateway =
        plan.with(&[ENFORCE, &corp.table()].concat(), &api("a", &[paths, SCHEMES].concat())).start(Protocol::Delta);
    let ask = |path: &str, scope: &str| gateway.request("GET", path, &[&corp.bearer(json!({"scope": scope}))]).status;
    for path in ["/a/files//secret", "/a/files/SECRET", "/a/files/%2Fsecret", "/a/files/secret;x", "/a/pub/MINE"] {
        assert_eq!(ask(path, ""), 401, "{path}");
        assert_has(&gateway.site.run(&format!("explain GET {path}")).exits(1), &["better protected"]);
    }
    assert_eq!(
        [ask("/a/files/secret", ""), ask("/a/files/secret", "admin"), ask("/a/files/PLAIN", ""), ask("/a/pub/x", "")],
        [403, 200, 200, 200]
    );
}

#[test]
fn two_issuers_may_share_a_name_and_differ_in_their_audience() {
    let plan = Plan::new();
    let corp = Issuer::new(&plan.site, "corp");
    let staff = corp.table().replace("issuers.corp", "issuers.staff").replace("'shop'", "'admin'");
    let config = format!(
        "{ENFORCE}{}{staff}[apis.'a.yaml'.operations.'/admin']\naccess = {{issuers = ['staff']}}",
        corp.table()
    );
    let gateway = plan.with(&config, &api("a", "paths: {/x: {get: {}}, /admin: {get: {}}}")).start(Protocol::Delta);
    let ask = |audience: Value| {
        ["/a/x", "/a/admin"].map(|path| gateway.request("GET", path, &[&corp.bearer(json!({"aud": audience}))]).status)
    };
    assert_eq!(
        [json!("shop"), json!("admin"), json!(["shop", "admin"]), json!("bank")].map(ask),
        [[200, 401], [200, 200], [200, 200], [401, 401]]
    );
}

#[test]
fn a_key_file_may_be_a_public_key_of_any_usual_kind_or_a_shared_secret() {
    let plan = Plan::new();
    let openssl = |line: &str| Output::of(plan.site.program("openssl").args(line.split(' '))).exits(0);
    let (rsa, random) = (Issuer::with_certificate(&plan.site, "rsa"), ring::rand::SystemRandom::new());
    openssl("rsa -in conf/rsa.key -RSAPublicKey_out -out conf/rsa.pem");
    let [ec, ed] =
        [&rcgen::PKCS_ECDSA_P384_SHA384, &rcgen::PKCS_ED25519].map(|kind| rcgen::KeyPair::generate_for(kind).unwrap());
    plan.site.write("ec.pem", &ec.public_key_pem().replace('\n', "\r\n"));
    plan.site.write("ed.pem", &ed.public_key_pem());
    plan.site.write("shared.pem", &json!({"kty": "oct", "k": tokens::encoded([7; 32])}).to_string());
    let tables = ["rsa", "ec", "ed", "shared"].map(|name| rsa.table().replace("rsa", name)).concat();
    let gateway = plan.with(&[ENFORCE, &tables].concat(), &api("a", "paths: {/x: {get: {}}}")).start(Protocol::Delta);
    let ec = ring::signature::EcdsaKeyPair::from_pkcs8(
        &ring::signature::ECDSA_P384_SHA384_FIXED_SIGNING,
        &ec.serialize_der(),
        &random,
    )
    .unwrap();
    let ed = ring::signature::Ed25519KeyPair::from_pkcs8_maybe_unchecked(&ed.serialize_der()).unwrap();
    let token = |name: &str, algorithm: &str, sign: &dyn Fn(&[u8]) -> Vec<u8>| {
        assemble(json!({"alg": algorithm}), &rsa.claims(json!({"iss": format!("https://{name}.test/")})), sign)
    };
    for token in [
        rsa.token(json!({})),
        token("ec", "ES384", &|text| ec.sign(&random, text).unwrap().as_ref().into()),
        token("ed", "EdDSA", &|text| ed.sign(text).as_ref().into()),
        token("shared", "HS256", &|text| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &[7; 32]), text).as_ref().into()
        }),
    ] {
        gateway.request("GET", "/a/x", &[&bearer(&token)]).echo();
    }
    assert!(!gateway.site.run("translate").exits(0).contains(&tokens::encoded([7; 32])));
}
