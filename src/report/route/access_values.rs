//! Who may call a route and how often, in words and as JSON.

use serde_json::{Value, json};

use super::describe::Describe;
use crate::base::{counted, joined};
use crate::input::config::{Login, Per, security::AUTHORIZATION};
use crate::model::access::protection::Access;
use crate::model::{Bucket, KeyDemand, Protection, RateLimit, Requirement, TokenDemand};

const NAMED_CLIENTS: usize = 10;

fn issuer_names(token: &TokenDemand) -> Vec<&str> {
    token.issuers.iter().map(|signer| &*signer.name).collect()
}

fn token_text(token: &TokenDemand, protection: &Protection) -> String {
    let issuers = issuer_names(token).join(" or ");
    let mut text = format!("a token from {}", if issuers.is_empty() { "no issuer" } else { &issuers });
    if protection.token_header != AUTHORIZATION {
        text += &format!(" in header {}", protection.token_header);
    }
    if !token.scopes.is_empty() {
        text += &format!(" with scope {}", joined(token.scopes.iter().map(|any_one| joined(any_one, " or ")), " + "));
    }
    text
}

fn key_text(KeyDemand { place, clients, roles }: &KeyDemand) -> String {
    let clients = match clients.as_deref() {
        Some([]) => " of no client".into(),
        Some(names) => format!(" of {}", joined(names, " or ")),
        None => String::new(),
    };
    let roles = if roles.is_empty() { String::new() } else { format!(" with role {}", joined(roles, " + ")) };
    format!("a key{clients}{roles} in {place}")
}

fn requirement_text(requirement: &Requirement, protection: &Protection) -> String {
    if requirement.asks_nothing() {
        return "nothing, as an anonymous caller".into();
    }
    let token = requirement.token.iter().map(|token| token_text(token, protection));
    joined(token.chain(requirement.keys.iter().map(key_text)), " and ")
}

/// Such as `token(read+write) of corp`. `holders` is `None` if anyone's will do.
fn credential_brief(kind: &str, needs: impl Iterator<Item = String>, holders: Option<String>) -> String {
    let needs = joined(needs, "+");
    let brief = if needs.is_empty() { kind.into() } else { format!("{kind}({needs})") };
    match holders.as_deref() {
        Some("") => brief + " of nobody",
        Some(names) => format!("{brief} of {names}"),
        None => brief,
    }
}

/// What a protection does beyond its requirements, such as to forward credentials.
fn remarks(protection: &Protection) -> Vec<String> {
    let Protection { forwards_token, forwards_keys, choreo, any_of: _, known_issuers: _, token_header: _, api: _ } =
        protection;
    let mut remarks = Vec::new();
    if let Some(api) = choreo {
        remarks.push("the claim keytype picks the side".to_owned());
        let mut signers = protection.issuers();
        if protection.keys().next().is_some() {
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
        let way = |requirement: &Requirement| {
            let token = requirement.token.iter().map(|token| {
                let issuers = (token.issuers.len() < protection.known_issuers).then(|| issuer_names(token).join("|"));
                credential_brief("token", token.scopes.iter().map(|any_one| joined(any_one, "|")), issuers)
            });
            let keys = requirement.keys.iter().map(|key| {
                let clients = key.clients.as_ref().map(|names| joined(names, "|"));
                credential_brief("key", key.roles.iter().map(ToString::to_string), clients)
            });
            if requirement.asks_nothing() { "open".into() } else { joined(token.chain(keys), "+") }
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
                    let first = if self.admits_anyone() { "open: takes" } else { "protected: needs" };
                    let start = if lines.is_empty() { first } else { "or" };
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
            Access::Closed | Access::AwaitingMode => "closed".into(),
            Access::Protected(_) if !self.admits_anyone() => "protected".into(),
            Access::Open | Access::Protected(_) => "open".into(),
        }
    }
}

/// The requirements of which a request must meet one. Null unless the gateway looks at credentials.
pub fn requirements(access: &Access) -> Value {
    let Some(protection) = access.protection() else { return Value::Null };
    let token = |token: &TokenDemand| json!({"header": protection.token_header, "issuers": issuer_names(token), "scopes": token.scopes});
    let key = |KeyDemand { place, clients, roles }: &KeyDemand| json!({"in": place.part.name(), "name": place.name, "clients": clients, "roles": roles});
    let requirement = |each: &Requirement| json!({"token": each.token.as_ref().map(token), "keys": each.keys.iter().map(key).collect::<Value>()});
    protection.any_of.iter().map(requirement).collect()
}

pub fn clients_text(names: &[&str]) -> String {
    let (named, rest) = names.split_at(names.len().min(NAMED_CLIENTS));
    match (named, rest) {
        ([], _) => "no client under [security.clients] may call this".into(),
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
