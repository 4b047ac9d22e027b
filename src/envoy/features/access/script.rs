//! The `access` and `staging` filters: their scripts, and the rule that a route gives them.
//!
//! The issuers, the keys' digests and the clients' names stand in the script itself, since Envoy copies a script's metadata for
//! every request. They are only ever written as a [`quoted`] string.

use std::fmt::Write;

use serde_json::{Value, json};

use super::{CHECKED, CHECKED_VALUE, SCRIPT, STAGED_KEY, STAGED_TOKEN, permission, refusals, tokens};
use crate::base::joined;
use crate::envoy::draft::FilterConfig;
use crate::envoy::draft::filter::{filter_config, named_script, run_script};
use crate::envoy::features::{Filter, Redactor, RouteDraft};
use crate::envoy::proto::structure;
use crate::envoy::redactor::Audience;
use crate::input::config::values::hosts::SANDBOX;
use crate::input::config::{Claim, ClaimRule, Client, KeyPlace, Rules, Signer, security::CLIENT_ID};
use crate::model::{KeyDemand, Protection, Requirement, TokenDemand, settings_names};

const STAGING: &str = "staging";

pub fn staging_filter() -> Filter {
    Filter::dormant_script(STAGING, &[&shared(), include_str!("staging.lua")].concat())
}

/// A format command for what the script has noted of a request.
pub fn noted(key: &str) -> String {
    format!("DYNAMIC_METADATA({SCRIPT}:{key})")
}

/// Escapes `text` as a Lua string.
fn quoted(text: &str) -> String {
    let mut string = String::with_capacity(text.len() + 2) + "\"";
    for byte in text.bytes() {
        match byte {
            b' '..=b'~' if byte != b'"' && byte != b'\\' => string.push(byte.into()),
            _ => _ = write!(string, "\\{byte:03}"),
        }
    }
    string + "\""
}

/// Writes `value` as a Lua constant.
fn literal(value: &Value) -> String {
    match value {
        Value::Null => "nil".into(),
        Value::Bool(_) | Value::Number(_) => value.to_string(),
        Value::String(text) => quoted(text),
        Value::Array(items) => format!("{{{}}}", joined(items.iter().map(literal), ",")),
        Value::Object(fields) => {
            format!(
                "{{{}}}",
                joined(fields.iter().map(|(key, value)| format!("[{}]={}", quoted(key), literal(value))), ",")
            )
        }
    }
}

/// Declares a Lua table. Lua allows any size for a table that has only constants.
fn table(name: &str, entries: impl Iterator<Item = (String, String)>) -> String {
    let entries = entries.fold(String::new(), |all, (key, value)| all + "[" + &key + "]=" + &value + ",\n");
    format!("local {name} = {{\n{entries}}}\n")
}

fn constants<const N: usize>(pairs: [(&str, &str); N]) -> String {
    pairs.map(|(name, value)| format!("local {name} = {}\n", quoted(value))).concat()
}

fn shared() -> String {
    constants([("STAGED_TOKEN", STAGED_TOKEN), ("STAGED_KEY", STAGED_KEY)]) + include_str!("places.lua")
}

pub fn config(rules: &Rules, clients: &[Client], audience: Audience) -> FilterConfig {
    filter_config(SCRIPT, audience, [].into(), |redactor| named_script(&source(rules, clients, redactor)))
}

fn issuer(signer: &Signer, redactor: &Redactor) -> Value {
    let path = |claim: &Claim| redactor.texts(&claim.path());
    let rule =
        |rule: &ClaimRule| json!({"path": path(&rule.claim), "values": permission::claim_values(rule, redactor)});
    json!({
        "mark": tokens::mark_of(signer),
        "audience": signer.audience.as_ref().map(rule),
        "required": signer.required.iter().map(rule).collect::<Value>(),
        "scopeClaims": signer.scope_claims.iter().map(path).collect::<Value>(),
        "scopePrefix": redactor.text(&signer.scope_prefix),
        "subscribes": signer.validates_subscription,
    })
}

fn source(rules: &Rules, clients: &[Client], redactor: &Redactor) -> String {
    let is_choreo = rules.is_choreo();
    let set =
        |name: &str, items: &mut dyn Iterator<Item = String>| table(name, items.map(|it| (quoted(&it), "true".into())));
    let issuers = rules.signers.iter().map(|signer| (quoted(&signer.name), literal(&issuer(signer, redactor))));
    let mut renamed = clients.iter().filter(|client| client.is_renamed).map(|client| client.name.to_string());
    let keys = clients.iter().flat_map(|client| client.keys.iter().map(move |key| (key, &client.name)));
    let holders = keys.map(|(key, name)| (quoted(redactor.text(key)), quoted(name)));
    // A client's name has no space.
    let mut grants = clients.iter().flat_map(|client| match client.apis.as_deref() {
        Some(apis) => apis.iter().map(|api| format!("{} {}", client.name, api.value)).collect(),
        None => vec![client.name.to_string()],
    });
    let roles = clients.iter().flat_map(|client| client.roles.iter().map(move |role| (&client.name, role)));
    let mut roles = roles.map(|(client, role)| format!("{client} {}", redactor.text(role)));
    let refusals = refusals::all().map(|refusal| {
        let (status, body) = (refusal.status().to_string(), refusal.body(is_choreo));
        (quoted(refusal.name), literal(&json!({"status": status, "challenge": refusal.challenge(), "body": body})))
    });
    let causes = refusals::BY_CAUSE.into_iter().map(|(cause, refusal)| (quoted(cause), quoted(refusal.name)));
    let names = [("CLIENT_ID", CLIENT_ID), ("VERIFIED", tokens::NAMESPACE), ("NOTES", SCRIPT), ("SANDBOX", SANDBOX)];
    [
        &table("HOLDERS", holders),
        &set("GRANTS", &mut grants),
        &set("ROLES", &mut roles),
        &set("RENAMED", &mut renamed),
        &table("ISSUERS", issuers),
        &format!("local NONE, VOUCHED = {{}}, {}\n", literal(&json!(rules.vouched_headers))),
        &table("REFUSALS", refusals),
        &table("CAUSES", causes),
        &constants(names),
        &constants([("CHECKED", CHECKED), ("CHECKED_VALUE", CHECKED_VALUE)]),
        &format!("local PICKS_SIDE = {is_choreo}\n"),
        &shared(),
        include_str!("sha256.lua"),
        include_str!("tokens.lua"),
        include_str!("choreo.lua"),
        include_str!("access.lua"),
    ]
    .concat()
}

fn place(place: &KeyPlace) -> Value {
    json!({"part": place.part.name(), "name": place.name})
}

pub fn route(protection: &Protection, route: &mut RouteDraft<'_>) {
    let redactor = route.redactor;
    let token = |TokenDemand { issuers, scopes }: &TokenDemand| {
        let names: Value = issuers.iter().map(|signer| &*signer.name).collect();
        json!({"issuers": names, "scopes": scopes.iter().map(|any_one| redactor.texts(any_one)).collect::<Value>()})
    };
    // Envoy copies the rule for each request, so what is empty is left out.
    let key = |KeyDemand { place: at, clients, roles }: &KeyDemand| {
        let mut demand = place(at);
        demand["clients"] = json!(clients.as_deref().map(|names| redactor.texts(names)));
        demand["roles"] = json!((!roles.is_empty()).then(|| redactor.texts(roles)));
        demand
    };
    let requirement = |each: &Requirement| {
        let keys = (!each.keys.is_empty()).then(|| each.keys.iter().map(key).collect::<Value>());
        json!({"token": each.token.as_ref().map(token), "keys": keys})
    };
    let choreo = protection.choreo.as_ref().map(|api| {
        let (side, keys) = (route.side.name().to_ascii_uppercase(), api.key_signer.as_ref());
        json!({"name": api.name, "version": api.version, "side": side, "keysSubscribe": keys.map(|signer| signer.validates_subscription)})
    });
    let rule = json!({
        "anyOf": protection.any_of.iter().map(requirement).collect::<Value>(),
        "header": protection.token_header,
        "apis": settings_names(&protection.api).collect::<Value>(),
        "forwardsKeys": protection.forwards_keys,
        "choreo": choreo,
    });
    route.enable(SCRIPT, run_script());
    route.set_metadata(SCRIPT, structure(&json!({"rule": rule})));
    if protection.choreo.is_some() {
        let header = protection.takes_tokens().then_some(&protection.token_header);
        route.enable(STAGING, run_script());
        let keys: Value = protection.keys().map(|key| place(&key.place)).collect();
        route.set_metadata(STAGING, structure(&json!({"header": header, "keys": keys})));
    }
}
