//! A change of an issuer or client in words. They never include a key.

use std::collections::BTreeSet;

use super::changes::Difference;
use crate::base::{counted, joined};
use crate::change::credentials::{CredentialChange, Subject};
use crate::input::config::{Client, Issuer, Signer, environment::DEFAULT};

/// Returns `None` if the old and the new value read the same.
pub fn describe(CredentialChange { environment, name, subject, opens }: &CredentialChange<'_>) -> Option<Difference> {
    let (old, new) = match subject {
        Subject::Issuer { old, new } => (old.map(issuer_text), new.map(issuer_text)),
        Subject::Client { old: Some(old), new: Some(new) } => {
            (Some(client_text(old)), Some(client_text(new) + &turnover(&keys(old), &keys(new))))
        }
        Subject::Client { old, new } => (old.map(client_text), new.map(client_text)),
        Subject::KeyFile { old, new } => {
            (Some(counted(old.len(), "key", "keys")), Some(counted(new.len(), "key", "keys") + &turnover(old, new)))
        }
    };
    let [old, new] = [old, new].map(|text| text.unwrap_or_else(|| "none".into()));
    let place = if ***environment == *DEFAULT { String::new() } else { format!(" in {environment}") };
    (old != new).then(|| Difference { name: format!("security.{name}{place}"), old, new, opens: *opens })
}

/// Counts the keys that were added and revoked.
fn turnover<T: Ord>(old: &BTreeSet<T>, new: &BTreeSet<T>) -> String {
    if old == new {
        return String::new();
    }
    format!(" ({} added, {} revoked)", new.difference(old).count(), old.difference(new).count())
}

fn issuer_text(Issuer { signer, keys, forward_claims }: &Issuer) -> String {
    let Signer { name: _, iss, audience, required, scope_claims, scope_prefix, validates_subscription } = signer;
    let audience = match audience {
        None => "any audience".into(),
        Some(rule) if signer.standard_audiences().is_empty() => rule.to_string(),
        Some(rule) => joined(&rule.any_of, " or "),
    };
    let mut parts = vec![format!("{} for {audience}", joined(iss, " or "))];
    parts.extend(required.iter().map(|rule| format!("with {rule}")));
    parts.extend(validates_subscription.then(|| "with a subscription".into()));
    parts.extend([format!("keys from {}", keys.value), format!("scopes in {}", joined(scope_claims, " and "))]);
    parts.extend((!scope_prefix.shown().is_empty()).then(|| format!("less {scope_prefix}")));
    parts.extend(forward_claims.iter().map(|(claim, header)| format!("{claim} as {header}")));
    parts.join(", ")
}

fn keys(client: &Client) -> BTreeSet<&str> {
    client.keys.iter().map(|key| key.expose()).collect()
}

fn client_text(client: &Client) -> String {
    let apis = match client.apis.as_deref() {
        None => "every API".into(),
        Some([]) => "no API".into(),
        Some(apis) => joined(apis.iter().map(|api| &api.value), ", "),
    };
    let roles = if client.roles.is_empty() { String::new() } else { format!(", as {}", joined(&client.roles, " + ")) };
    format!("{} for {apis}{roles}", counted(keys(client).len(), "key", "keys"))
}
