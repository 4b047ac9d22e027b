//! The issuers and clients that differ.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::input::config::{Client, Config, Issuer, KeySets, Keys, Trust};

pub struct CredentialChange<'a> {
    pub environment: &'a Arc<str>,
    /// Its table under `[security]`, such as `clients.app`.
    pub name: String,
    pub subject: Subject<'a>,
    /// A token or key may now pass that did not before. A revocation is no harm, and so is never refused for itself.
    pub opens: bool,
}

/// `None` is for one that the config.toml does not have. A key file is given by the public keys in it.
pub enum Subject<'a> {
    Issuer { old: Option<&'a Issuer>, new: Option<&'a Issuer> },
    Client { old: Option<&'a Client>, new: Option<&'a Client> },
    KeyFile { old: BTreeSet<String>, new: BTreeSet<String> },
}

pub fn compare<'a>(old: &'a Config, new: &'a Config) -> Vec<CredentialChange<'a>> {
    let mut changes = Vec::new();
    if (old.gateway_digest, old.security.clients_digest) == (new.gateway_digest, new.security.clients_digest) {
        return changes;
    }
    for environment in &new.environments {
        let (before, after) = (old.security.trust(old.counterpart(environment)), new.security.trust(environment));
        let found = compare_issuers(before, after).into_iter().chain(compare_clients(before, after));
        for (name, subject, opens) in found {
            changes.push(CredentialChange { environment: &environment.name, name, subject, opens });
        }
    }
    changes
}

/// The issuers whose key files hold other keys than before.
pub fn compare_key_files<'a>(old: &KeySets, new: &'a KeySets) -> Vec<CredentialChange<'a>> {
    let keys = |keys: &Keys| keys.set.iter().flat_map(|set| set.iter()).map(|key| key.expose().to_owned()).collect();
    let mut changes = Vec::new();
    for (id @ (environment, issuer), set) in new {
        let elsewhere = || old.iter().find(|((_, name), _)| name == issuer).map(|(_, set)| set);
        let (old, new): (BTreeSet<String>, _) =
            (old.get(id).or_else(elsewhere).map(keys).unwrap_or_default(), keys(set));
        if old != new && set.set.is_some() {
            let (name, opens) = (format!("issuers.{issuer}.jwks"), !new.is_subset(&old));
            changes.push(CredentialChange { environment, name, subject: Subject::KeyFile { old, new }, opens });
        }
    }
    changes
}

/// The name and subject of a change, and whether it opens.
type Found<'a> = (String, Subject<'a>, bool);

fn compare_issuers<'a>(before: &'a Trust, after: &'a Trust) -> Vec<Found<'a>> {
    let [before, after] = [before, after].map(|trust| {
        let of_tokens = trust.issuers.iter().map(|issuer| (format!("issuers.{}", issuer.signer.name), issuer));
        let of_keys = trust.key_issuer.iter().map(|issuer| ("keyIssuer".to_owned(), issuer));
        of_tokens.chain(of_keys).collect::<BTreeMap<_, _>>()
    });
    let mut changes = Vec::new();
    for name in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
        let (old, new) = (before.get(name).copied(), after.get(name).copied());
        let opens = new.is_some_and(|new| old.is_none_or(|old| new.takes_more_than(old)));
        let differs = |(old, new): (&Issuer, &Issuer)| {
            // A new field that lets more tokens in belongs in `takes_more_than`.
            let Issuer { signer, keys, forward_claims } = old;
            (signer, &keys.value, forward_claims) != (&new.signer, &new.keys.value, &new.forward_claims)
        };
        if opens || old.zip(new).is_none_or(differs) {
            changes.push((name.clone(), Subject::Issuer { old, new }, opens));
        }
    }
    changes
}

fn compare_clients<'a>(before: &'a Trust, after: &'a Trust) -> Vec<Found<'a>> {
    let allows_more = |one: Option<&Client>, other: Option<&Client>| {
        let Some(Client { name: _, keys, apis, roles, is_renamed: _ }) = one else { return false };
        let Some(other) = other else { return !keys.is_empty() };
        let has_more_apis = match apis {
            Some(apis) => apis.iter().any(|api| !other.may_call([&*api.value].into_iter())),
            None => other.apis.is_some(),
        };
        has_more_apis
            || roles.iter().any(|role| !other.has_role(role.expose()))
            || keys.iter().any(|key| other.keys.iter().all(|its| its.expose() != key.expose()))
    };
    let gone = before.clients.iter().filter(|client| after.client(&client.name).is_none());
    let mut changes = Vec::new();
    for Client { name, .. } in after.clients.iter().chain(gone) {
        let (old, new) = (before.client(name), after.client(name));
        let opens = allows_more(new, old);
        if opens || allows_more(old, new) || old.is_some() != new.is_some() {
            changes.push((format!("clients.{name}"), Subject::Client { old, new }, opens));
        }
    }
    changes
}
