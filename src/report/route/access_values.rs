//! Who may call a route and how often, in words and as JSON.

use serde_json::{Value, json};

use super::describe::Describe;
use crate::base::{Redactable, counted, joined};
use crate::input::config::{Login, Per, security::AUTHORIZATION};
use crate::input::openapi::KeyPlace;
use crate::model::access::protection::Access;
use crate::model::{Bucket, Protection, RateLimit, Requirement};

const NAMED_CLIENTS: usize = 10;

fn issuer_names(protection: &Protection) -> Vec<&str> {
    protection.issuers.iter().map(|signer| &*signer.name).collect()
}

fn token_text(scopes: &[Vec<Redactable>], protection: &Protection) -> String {
    let issuers = issuer_names(protection).join(" or ");
    let mut text = format!("a token from {}", if issuers.is_empty() { "no issuer" } else { &issuers });
    if protection.token_header != AUTHORIZATION {
        text += &format!(" in header {}", protection.token_header);
    }
    if !scopes.is_empty() {
        text += &format!(" with scope {}", joined(scopes.iter().map(|any_one| joined(any_one, " or ")), " + "));
    }
    text
}

fn requirement_text(Requirement { token, keys }: &Requirement, protection: &Protection) -> String {
    let keys = keys.iter().map(|KeyPlace { part, name }| format!("a key in {} {name}", part.name()));
    joined(token.iter().map(|scopes| token_text(scopes, protection)).chain(keys), " and ")
}

/// What a protection does beyond its requirements, such as to forward credentials.
fn remarks(protection: &Protection) -> Vec<String> {
    let Protection { forwards_token, forwards_keys, choreo, issuers, any_of: _, token_header: _, api: _ } = protection;
    let mut remarks = Vec::new();
    if let Some(api) = choreo {
        remarks.push("the claim keytype picks the side".to_owned());
        let mut signers = if protection.takes_tokens() { Vec::from_iter(issuers.iter()) } else { Vec::new() };
        if protection.key_places().next().is_some() {
            signers.extend(&api.key_signer);
        }
        let mut names: Vec<&str> = signers.iter().filter(|it| it.validates_subscription).map(|it| &*it.name).collect();
        names.dedup();
        if !names.is_empty() {
            let names = names.join(" or ");
            remarks.push(format!("those from {names} must be subscribed to {} {}", api.name, api.version));
        }
    }
    if *forwards_keys || *forwards_token {
        remarks.push(format!("the backend gets the {}", if *forwards_keys { "credentials" } else { "token" }));
    }
    remarks
}

impl Describe for Access {
    fn text(&self) -> String {
        match self {
            Access::Open => "open".into(),
            Access::Closed | Access::AwaitingMode => "401".into(),
            Access::Protected(protection) => {
                let ways = joined(protection.any_of.iter().map(|each| requirement_text(each, protection)), ", or ");
                joined([ways].into_iter().chain(remarks(protection)), "; ")
            }
        }
    }

    fn brief(&self) -> String {
        let Access::Protected(protection) = self else { return self.json().as_str().unwrap_or_default().into() };
        let way = |Requirement { token, keys }: &Requirement| {
            let token = token.iter().map(|lists| match &lists[..] {
                [] => "token".to_owned(),
                lists => format!("token({})", joined(lists.iter().map(|any_one| joined(any_one, "|")), "+")),
            });
            joined(token.chain(keys.iter().map(|_| "key".into())), "+")
        };
        let mut ways: Vec<String> = protection.any_of.iter().map(way).collect();
        ways.dedup();
        ways.join(" or ")
    }

    fn lines(&self) -> Vec<String> {
        match self {
            Access::Open => vec!["open: the gateway checks no credentials".into()],
            Access::Closed => vec!["closed: every request gets 401".into()],
            Access::AwaitingMode => vec![
                "closed: the file asks for credentials, and nobody is set to check them".into(),
                "write mode = \"passthrough\" or mode = \"enforce\" under [security] in config.toml".into(),
            ],
            Access::Protected(protection) => {
                let mut lines = Vec::new();
                for requirement in protection.any_of.iter() {
                    let start = if lines.is_empty() { "protected: needs" } else { "or" };
                    lines.push(format!("{start} {}", requirement_text(requirement, protection)));
                }
                lines.extend(remarks(protection));
                if !protection.forwards_token && !protection.forwards_keys {
                    lines.push("the backend gets no credentials, unless forwardCredentials is on".into());
                }
                lines
            }
        }
    }

    fn json(&self) -> Value {
        match self {
            Access::Open => "open".into(),
            Access::Closed | Access::AwaitingMode => "closed".into(),
            Access::Protected(_) => "protected".into(),
        }
    }
}

/// The requirements of which a request must meet one. Null unless the route is protected.
pub fn requirements(access: &Access) -> Value {
    let Some(protection) = access.protection() else { return Value::Null };
    let requirement = |Requirement { token, keys }: &Requirement| {
        let (header, issuers) = (&protection.token_header, issuer_names(protection));
        let token = token.as_ref().map(|scopes| json!({"header": header, "issuers": issuers, "scopes": scopes}));
        let keys: Value = keys.iter().map(|KeyPlace { part, name }| json!({"in": part.name(), "name": name})).collect();
        json!({"token": token, "keys": keys})
    };
    protection.any_of.iter().map(requirement).collect()
}

pub fn clients_text(names: &[&str]) -> String {
    let (named, rest) = names.split_at(names.len().min(NAMED_CLIENTS));
    match (named, rest) {
        ([], _) => "no client under [security.clients] may call this API".into(),
        (_, []) => format!("the keys of {} are good here", named.join(", ")),
        _ => format!("the keys of {} and {} are good here", named.join(", "), counted(rest.len(), "other", "others")),
    }
}

impl Describe for RateLimit {
    fn text(&self) -> String {
        let within = match &self.bucket {
            Bucket::Api => "the API",
            Bucket::Path => "the path",
            Bucket::Operation => "the operation",
            Bucket::Selector(table) => table,
        };
        format!("{} across {within}", self.brief())
    }

    fn brief(&self) -> String {
        let RateLimit { rate, per, bucket: _ } = self;
        if *per == Per::All { rate.to_string() } else { format!("{rate} per {per}") }
    }

    fn lines(&self) -> Vec<String> {
        vec![format!("{}, on each proxy; then 429", self.text())]
    }

    fn json(&self) -> Value {
        let RateLimit { rate, per, bucket } = self;
        let within = match bucket {
            Bucket::Api => "api",
            Bucket::Path => "path",
            Bucket::Operation => "operation",
            Bucket::Selector(_) => "selector",
        };
        json!({"limit": rate.to_string(), "per": per.to_string(), "sharedWithin": within})
    }
}

impl Describe for Login {
    fn text(&self) -> String {
        let Login { username, password: _ } = self;
        format!("basic, as {username}")
    }

    fn hides_secret(&self) -> bool {
        true
    }
}
