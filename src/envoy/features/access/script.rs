//! The `access` and `staging` filters: their scripts, and the rule that a route gives them.
//!
//! The keys' digests and the clients' names stand in the script itself, since Envoy copies a script's metadata for
//! every request. They are only ever written as a [`quoted`] string.

use std::fmt::Write;

use serde_json::{Value, json};

use super::{CHECKED, CHECKED_VALUE, SCRIPT, STAGED_KEY, STAGED_TOKEN, refusals, tokens};
use crate::envoy::draft::FilterConfig;
use crate::envoy::draft::filter::{filter_config, named_script, run_script};
use crate::envoy::features::{Filter, Redactor, RouteDraft};
use crate::envoy::proto::structure;
use crate::envoy::redactor::Audience;
use crate::input::config::values::hosts::SANDBOX;
use crate::input::config::{Client, Rules, Signer, security::CLIENT_ID};
use crate::input::openapi::KeyPlace;
use crate::model::{Protection, Requirement, settings_names};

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
    filter_config(SCRIPT, audience, [].into(), |redactor| named_script(&source(rules.is_choreo(), clients, redactor)))
}

fn source(is_choreo: bool, clients: &[Client], redactor: &Redactor) -> String {
    let keys = clients.iter().flat_map(|client| client.keys.iter().map(move |key| (key, &client.name)));
    let holders = keys.map(|(key, name)| (quoted(redactor.text(key)), quoted(name)));
    // A client's name has no space.
    let grants = clients.iter().flat_map(|client| match client.apis.as_deref() {
        Some(apis) => apis.iter().map(|api| format!("{} {}", client.name, api.value)).collect(),
        None => vec![client.name.to_string()],
    });
    let refusals = refusals::all().map(|refusal| {
        let [challenge, body] = [refusal.challenge(), &refusal.body(is_choreo)].map(quoted);
        (quoted(refusal.name), format!("{{status = \"{}\", challenge = {challenge}, body = {body}}}", refusal.status()))
    });
    let causes = refusals::BY_CAUSE.into_iter().map(|(cause, refusal)| (quoted(cause), quoted(refusal.name)));
    let names = [("CLIENT_ID", CLIENT_ID), ("VERIFIED", tokens::NAMESPACE), ("NOTES", SCRIPT), ("SANDBOX", SANDBOX)];
    [
        &table("HOLDERS", holders),
        &table("GRANTS", grants.map(|grant| (quoted(&grant), "true".into()))),
        &table("REFUSALS", refusals),
        &table("CAUSES", causes),
        &constants(names),
        &constants([("CHECKED", CHECKED), ("CHECKED_VALUE", CHECKED_VALUE)]),
        &format!("local PICKS_SIDE = {is_choreo}\n"),
        &shared(),
        include_str!("sha256.lua"),
        include_str!("access.lua"),
    ]
    .concat()
}

fn place(place: &KeyPlace) -> Value {
    json!({"part": place.part.name(), "name": place.name})
}

pub fn route(protection: &Protection, route: &mut RouteDraft<'_>) {
    let issuer = |signer: &Signer| {
        let (mark, scope_claim) = (tokens::mark_of(signer), route.redactor.text(&signer.scope_claim));
        json!({"mark": mark, "scopeClaim": scope_claim, "subscribes": signer.validates_subscription})
    };
    let requirement = |Requirement { token, keys }: &Requirement| {
        let scopes = token.as_ref().map(|lists| lists.iter().map(|list| route.redactor.texts(list)).collect::<Value>());
        json!({"scopes": scopes, "keys": keys.iter().map(place).collect::<Value>()})
    };
    let choreo = protection.choreo.as_ref().map(|api| {
        let (side, keys) = (route.side.name().to_ascii_uppercase(), api.key_signer.as_ref());
        json!({"name": api.name, "version": api.version, "side": side, "keysSubscribe": keys.map(|signer| signer.validates_subscription)})
    });
    let issuers = if protection.takes_tokens() { &protection.issuers[..] } else { &[] };
    let rule = json!({
        "anyOf": protection.any_of.iter().map(requirement).collect::<Value>(),
        "issuers": issuers.iter().map(issuer).collect::<Value>(),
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
        let keys: Value = protection.key_places().map(place).collect();
        route.set_metadata(STAGING, structure(&json!({"header": header, "keys": keys})));
    }
}
