//! A real OpenID provider, found by discovery, through a rotation of its keys and an outage.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::hmac;
use serde_json::{Value, json};

use crate::access::{ENFORCE, SCHEMES};
use crate::support::gateway::Plan;
use crate::support::tokens::{Issuer, assemble, bearer};
use crate::support::*;

/// Goes through the authorization code flow, and gives the ID token, which is a JWT.
pub fn log_in(port: u16, user: &str, client: &str) -> String {
    let post = |target: &str, form: &str| {
        let headers = [&*format!("host: localhost:{port}"), "content-type: application/x-www-form-urlencoded"];
        Connection::open(port).unwrap().request("POST", target, &headers, form.as_bytes()).unwrap()
    };
    let app = format!("client_id={client}&redirect_uri=http://localhost/back");
    let granted = post(&format!("/oauth2/authorize?{app}&response_type=code&scope=openid"), &format!("sub={user}"));
    let code = granted.head.get("location").unwrap().split("code=").nth(1).unwrap();
    let tokens = post("/oauth2/token", &format!("{app}&client_secret=x&grant_type=authorization_code&code={code}"));
    tokens.json()["id_token"].as_str().unwrap().into()
}

#[test]
fn tokens_pass_through_a_rotation_and_nothing_else_does_during_an_outage() {
    let port = free_port();
    let config = |refresh: &str, key: &str| {
        format!(
            "{ENFORCE}[security.issuers.corp]\nissuer = 'http://localhost:{port}'\n\
             audiences = ['shop']\nforwardClaims.sub = 'x-user'\nrefresh = '{refresh}'\n[security.clients.app]\nkeys = ['{key}']"
        )
    };
    let paths = "paths: {/token: {get: {}}, /either: {get: {security: [{jwt: []}, {header: []}]}}, /open: {get: {security: []}}}";
    // The gateway opens while the provider is down.
    let mut gateway =
        Plan::new().with(&config("1h", "first"), &api("a", &[paths, SCHEMES].concat())).start(Protocol::Delta);
    let statuses = |gateway: &Gateway, token: &str| {
        ["/a/token", "/a/either"].map(|path| gateway.request("GET", path, &[&bearer(token)]).status)
    };
    let early = Issuer::unknown("corp").bearer(json!({"iss": format!("http://localhost:{port}")}));
    gateway.request("GET", "/a/token", &[&early]).assert_error(503, "503");
    let mut provider = python::start_provider(port);
    gateway.converge();
    let [first, unused] = ["ada", "bo"].map(|user| log_in(port, user, "shop"));
    assert_eq!(gateway.request("GET", "/a/token", &[&bearer(&first)]).sent_header("x-user").as_deref(), Some("ada"));

    let claims: Value =
        serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(first.split('.').nth(1).unwrap()).unwrap()).unwrap();
    let key = client::get(port, "/jwks").json()["keys"][0].clone();
    let with_secret = |secret: &[u8]| {
        let secret = hmac::Key::new(hmac::HMAC_SHA256, secret);
        assemble(json!({"alg": "HS256", "kid": key["kid"]}), &claims, |text| hmac::sign(&secret, text).as_ref().into())
    };
    let forger = Issuer::with_certificate(&gateway.site, "forger");
    let bad = [
        assemble(json!({"alg": "RS256", "kid": key["kid"]}), &claims, |text| forger.sign(text)),
        assemble(json!({"alg": "none"}), &claims, |_| Vec::new()),
        with_secret(key.to_string().as_bytes()),
        with_secret(&BASE64_URL_SAFE_NO_PAD.decode(key["n"].as_str().unwrap()).unwrap()),
        log_in(port, "ada", "bank"),
    ];
    bad.iter().for_each(|token| assert_eq!(statuses(&gateway, token), [401; 2], "{token}"));

    // An outage, in which the issuer is edited and hourgate restarts.
    provider.kill();
    gateway.save("config.toml", &config("2h", "second"));
    gateway.server.restart();
    gateway.converge();
    assert_eq!((statuses(&gateway, &first), statuses(&gateway, &unused)), ([200; 2], [200; 2]));
    bad.iter().for_each(|token| assert_eq!(statuses(&gateway, token), [401; 2], "{token}"));

    // It comes back with a new key.
    gateway.save("config.toml", &config("1s", "second"));
    provider = python::start_provider(port);
    let [second, during] = ["ada", "cy"].map(|user| log_in(port, user, "shop"));
    wait_until("the rotation", || [&first, &second].map(|token| statuses(&gateway, token)) == [[401; 2], [200; 2]]);

    // Without hourgate, the keys outlast an outage, and the next rotation arrives.
    gateway.wait_synced();
    gateway.server.process.kill();
    provider.kill();
    assert_eq!(statuses(&gateway, &during), [200; 2]);
    bad.iter().for_each(|token| assert_eq!(statuses(&gateway, token), [401; 2], "{token}"));
    let with_key = gateway.request("GET", "/a/either", &[&bearer(&bad[0]), "x-key: second"]);
    assert_eq!((with_key.sent_header("x-user"), gateway.get("/a/open").status), (None, 200));
    let _provider = python::start_provider(port);
    let third = log_in(port, "di", "shop");
    wait_until("the new key to count", || statuses(&gateway, &third) == [200; 2]);
}
