//! A real OpenID provider, through a rotation of its keys and an outage.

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
            "{ENFORCE}[security.issuers.corp]\nissuer = 'http://localhost:{port}'\njwks = 'http://localhost:{port}/jwks?v=1'\n\
             audiences = ['shop']\nforwardClaims.sub = 'x-user'\nrefresh = '{refresh}'\n[security.clients.app]\nkeys = ['{key}']"
        )
    };
    let paths = "paths: {/token: {get: {}}, /either: {get: {security: [{oidc: []}, {header: []}]}}, /open: {get: {security: []}}}";
    // The gateway opens while the provider is down.
    let gateway =
        Plan::new().with(&config("1h", "first"), &api("a", &[paths, SCHEMES].concat())).start(Protocol::Delta);
    let statuses =
        |token: &str| ["/a/token", "/a/either"].map(|path| gateway.request("GET", path, &[&bearer(token)]).status);
    let early = Issuer::unknown("corp").bearer(json!({"iss": format!("http://localhost:{port}")}));
    gateway.request("GET", "/a/token", &[&early]).assert_refused(401, "cannot fetch the keys");
    let mut provider = python::start_provider(port);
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
    bad.iter().for_each(|token| assert_eq!(statuses(token), [401; 2], "{token}"));

    // An outage, in which a client's key changes: Envoy keeps the issuer's keys.
    provider.kill();
    gateway.save("config.toml", &config("1h", "second"));
    assert_eq!((statuses(&first), statuses(&unused)), ([200; 2], [200; 2]));
    bad.iter().for_each(|token| assert_eq!(statuses(token), [401; 2], "{token}"));

    // It comes back with a new key, long before the old one is due to be fetched again.
    provider = python::start_provider(port);
    let second = log_in(port, "ada", "shop");
    wait_until("the new key to count", || statuses(&second) == [200; 2]);

    gateway.save("config.toml", &config("1s", "second"));
    assert_eq!((statuses(&first), statuses(&second)), ([401; 2], [200; 2]));

    // The keys outlast an outage of many refreshes, and go once the provider no longer lists them.
    let [during, after] = ["cy", "di"].map(|user| log_in(port, user, "shop"));
    let fetches = |outcome: &str| gateway.envoy.stat(&format!("jwks_fetch_{outcome}"));
    let wait_for_more = |outcome: &str| {
        let before = fetches(outcome);
        wait_until("more fetches", || fetches(outcome) > before + 3);
    };
    // Keys that a request fetched before the first refresh would expire.
    wait_for_more("success");
    provider.kill();
    wait_for_more("failed");
    assert_eq!(statuses(&during), [200; 2]);
    bad.iter().for_each(|token| assert_eq!(statuses(token), [401; 2], "{token}"));
    let with_key = gateway.request("GET", "/a/either", &[&bearer(&bad[0]), "x-key: second"]);
    assert_eq!((with_key.sent_header("x-user"), gateway.get("/a/open").status), (None, 200));
    let _provider = python::start_provider(port);
    wait_for_more("success");
    assert_eq!(statuses(&after), [401; 2]);
    // Envoy remembers a token that it has verified, until the issuers are edited.
    gateway.save("config.toml", &config("2s", "second"));
    assert_eq!(statuses(&second), [401; 2]);
}

#[test]
fn a_key_server_behind_https_must_have_a_trusted_certificate() {
    let (plan, authority) = (Plan::new(), certificates::Authority::new("authority"));
    let corp = Issuer::unknown("corp");
    let keys = json!({"keys": [corp.public_key()]}).to_string();
    let [trusted, untrusted] = [&authority, &certificates::Authority::new("other")].map(|signer| {
        let server = Backend::on(occupy(free_port()), Some(signer.server("localhost")));
        server.set_body(&keys);
        server
    });
    let trust =
        format!("[router.upstream.tls]\ntrustedCertPath = {:?}\n", authority.write(&plan.site, "authority.pem"));
    let config = |server: &Backend| {
        [&trust, ENFORCE, &corp.table().replace("corp.json", &format!("https://localhost:{}/keys", server.port))]
            .concat()
    };
    let gateway = plan.with(&config(&untrusted), &api("a", "paths: {/x: {get: {}}}")).start(Protocol::Delta);
    let token = corp.bearer(json!({}));
    gateway.request("GET", "/a/x", &[&token]).assert_refused(401, "cannot fetch the keys");
    let listeners = gateway.envoy.changes()[0];
    gateway.save("config.toml", &config(&trusted));
    assert_eq!((gateway.request("GET", "/a/x", &[&token]).status, gateway.envoy.changes()[0]), (200, listeners));
}
