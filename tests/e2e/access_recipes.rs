//! The manual's recipe for each provider, with tokens shaped as that provider's documentation describes them.

use serde_json::{Value, json};

use crate::access::ENFORCE;
use crate::support::gateway::Plan;
use crate::support::key_server::KeyServer;
use crate::support::tokens::{Issuer, assemble, bearer};
use crate::support::*;

/// Each operation is there twice: Envoy's own filters decide the first, and the script the second.
fn file(scopes: &[&str]) -> String {
    let paths = scopes.iter().zip(0..).flat_map(|(scope, at)| {
        let token = json!({"oauth": Vec::from_iter(scope.split_terminator(' '))});
        [(format!("/{at}"), json!([token])), (format!("/{at}/script"), json!([token, {"key": []}]))]
    });
    let paths: Value = paths.map(|(path, security)| (path, json!({"get": {"security": security}}))).collect();
    let schemes = "{oauth: {type: oauth2, flows: {}}, key: {type: apiKey, in: header, name: key}}";
    api("a", &format!("paths: {paths}\ncomponents: {{securitySchemes: {schemes}}}"))
}

struct Trial {
    gateway: Gateway,
    signer: Issuer,
    iss: String,
    operations: usize,
}

impl Trial {
    /// Runs the recipe under `heading`, with a local server in the place of the provider's host.
    fn start(heading: &str, scopes: &[&str]) -> Trial {
        let manual = std::fs::read_to_string(repository("docs/providers.md")).unwrap();
        let recipe = manual.split(&format!("### {heading}\n")).nth(1).unwrap().split("```").nth(1).unwrap();
        let line = recipe.lines().find(|line| line.starts_with("issuer = ")).unwrap();
        let real = line.split('"').nth(1).unwrap();
        let signer = Issuer::unknown("provider");
        let server = KeyServer::start(&real.replace("https:/", ""), &[&signer]);
        let table = recipe.trim_start_matches("toml").replacen(real, &server.issuer, 1);
        assert!(!table.contains("jwks") && !table.contains("issuer = \"https"), "{table}");
        let gateway = Plan::new().with(&[ENFORCE, &table].concat(), &file(scopes)).start(Protocol::Delta);
        gateway.converge();
        let discovery =
            format!("{}/.well-known/openid-configuration", real.replace("https:/", "").trim_end_matches('/'));
        assert_eq!(server.backend.seen("/")[0].target, discovery);
        Trial { gateway, signer, iss: server.issuer, operations: scopes.len() }
    }

    fn token(&self, claims: &Value) -> String {
        let mut all = json!({"iss": self.iss, "aud": null});
        all.as_object_mut().unwrap().extend(claims.as_object().unwrap().clone());
        self.signer.token(all)
    }

    /// The status at each operation.
    #[track_caller]
    fn ask(&self, claims: &Value) -> Vec<u16> {
        self.ask_with(&self.token(claims))
    }

    #[track_caller]
    fn ask_with(&self, token: &str) -> Vec<u16> {
        let [native, by_script] = ["", "/script"].map(|rest| {
            let ask = |at| self.gateway.request("GET", &format!("/a/{at}{rest}"), &[&bearer(token)]);
            (0..self.operations).map(ask).map(|it| (it.status, it.json()["description"].clone())).collect::<Vec<_>>()
        });
        assert_eq!(native, by_script);
        native.into_iter().map(|(status, _)| status).collect()
    }
}

fn with(claims: &Value, changes: Value) -> Value {
    let mut claims = claims.clone();
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    claims
}

#[test]
fn keycloak() {
    let trial = Trial::start("Keycloak", &["", "profile", "admin", "refund profile", "manage-account"]);
    let access = json!({
        "typ": "Bearer", "aud": "account", "azp": "shop-web", "scope": "openid profile email",
        "realm_access": {"roles": ["offline_access", "admin"]},
        "resource_access": {"shop-api": {"roles": ["refund"]}, "account": {"roles": ["manage-account"]}},
    });
    assert_eq!(trial.ask(&access), [200, 200, 200, 200, 403]);
    assert_eq!(
        trial.ask(&with(&access, json!({"realm_access": "admin", "resource_access": null}))),
        [200, 200, 403, 403, 403]
    );
    assert_eq!(trial.ask(&with(&access, json!({"azp": "other", "aud": "shop-web"}))), [401; 5]);
    assert_eq!(trial.ask(&json!({"typ": "ID", "aud": "shop-web", "azp": "shop-web"})), [401; 5]);
}

#[test]
fn auth0() {
    let trial = Trial::start("Auth0", &["read:orders", "write:orders", "admin"]);
    let access = json!({
        "aud": ["https://api.example.com", "https://shop.eu.auth0.com/userinfo"], "azp": "app",
        "scope": "openid read:orders", "permissions": ["write:orders"],
    });
    assert_eq!(trial.ask(&access), [200, 200, 403]);
    // The first is an ID token's. Envoy alone would take the next three.
    for audience in ["app", "http://api.example.com", "api.example.com", "https://api.example.com/"] {
        assert_eq!(trial.ask(&with(&access, json!({"aud": audience}))), [401; 3], "{audience}");
    }
    for proof in [json!({"jkt": "x"}), json!({"x5t#S256": "x"}), json!({}), json!("x")] {
        assert_eq!(trial.ask(&with(&access, json!({"cnf": proof}))), [401; 3], "{proof}");
    }
    let claims = trial.signer.claims(with(&access, json!({"iss": trial.iss})));
    let signed = |header: Value| assemble(header, &claims, |text| trial.signer.sign(text));
    assert_eq!(trial.ask_with(&signed(json!({"alg": "ES256", "typ": "at+jwt"}))), [200, 200, 403]);
    assert_eq!(trial.ask_with(&signed(json!({"alg": "ES256", "crit": ["x"], "x": 1}))), [401; 3]);
}

#[test]
fn okta() {
    let trial = Trial::start("Okta", &["", "orders.read", "admin"]);
    let access =
        json!({"ver": 1, "aud": "api://default", "cid": "0oa1", "uid": "00u1", "scp": ["openid", "orders.read"]});
    assert_eq!(trial.ask(&access), [200, 200, 403]);
    assert_eq!(trial.ask(&json!({"ver": 1, "aud": "0oa1", "amr": ["pwd"]})), [401; 3]);
}

#[test]
fn entra_id() {
    let trial = Trial::start("Entra ID", &["api://shop/read", "Orders.Admin", "api://other/read", "api://shop/"]);
    let delegated = json!({"ver": "2.0", "aud": "API_CLIENT_ID", "azp": "app", "azpacr": "0", "scp": "read write"});
    assert_eq!(trial.ask(&delegated), [200, 403, 403, 403]);
    let of_daemon = with(&delegated, json!({"azpacr": "1", "scp": null, "roles": ["Orders.Admin"]}));
    assert_eq!(trial.ask(&of_daemon), [403, 200, 403, 403]);
    assert_eq!(
        trial.ask(&json!({"ver": "2.0", "aud": "API_CLIENT_ID", "nonce": "x", "roles": ["Orders.Admin"]})),
        [401; 4]
    );
    assert_eq!(trial.ask(&with(&delegated, json!({"iss": trial.iss.replace("TENANT_ID", "OTHER")}))), [401; 4]);
}

#[test]
fn cognito() {
    let trial = Trial::start("Cognito", &["", "shop/read", "staff", "shop/write"]);
    let access = json!({
        "token_use": "access", "client_id": "APP_CLIENT_ID", "scope": "openid shop/read", "cognito:groups": ["staff"],
    });
    assert_eq!(trial.ask(&access), [200, 200, 200, 403]);
    assert_eq!(trial.ask(&with(&access, json!({"client_id": "OTHER"}))), [401; 4]);
    let id = json!({"token_use": "id", "aud": "APP_CLIENT_ID", "cognito:groups": ["staff"]});
    assert_eq!([trial.ask(&id), trial.ask(&with(&id, json!({"client_id": "APP_CLIENT_ID"})))], [[401; 4]; 2]);
}

#[test]
fn google() {
    let trial = Trial::start("Google", &[""]);
    let id = json!({
        "aud": "CLIENT_ID.apps.googleusercontent.com", "hd": "example.com", "email": "a@example.com", "email_verified": true,
    });
    let changes = [
        json!({}),
        json!({"iss": "accounts.google.com"}),
        json!({"email_verified": "true"}),
        json!({"email_verified": false}),
        json!({"hd": null}),
        json!({"hd": "example.com.evil.test"}),
        json!({"iss": "google.com"}),
    ];
    assert_eq!(changes.map(|changes| trial.ask(&with(&id, changes))[0]), [200, 200, 200, 401, 401, 401, 401]);
    let token = bearer(&trial.token(&with(&id, json!({"iss": "accounts.google.com"}))));
    assert_eq!(
        trial.gateway.request("GET", "/a/0", &[&token]).sent_header("x-email").as_deref(),
        Some("a@example.com")
    );
}
