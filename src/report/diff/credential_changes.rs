//! What differs between two configs' issuers and clients, without a word of any key.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde_json::Value;

use super::difference::Difference;
use crate::base::redactable::{Redactable, join};
use crate::base::text::counted;
use crate::input::config::Config;
use crate::input::config::environment::DEFAULT;
use crate::input::config::security::{Client, Issuer, KeySets, KeySource, Trust};

const ABSENT: &str = "none";

pub struct CredentialChange {
    pub environment: Arc<str>,
    pub difference: Difference,
    /// A token or key may now pass that did not before.
    pub opens: bool,
}

impl CredentialChange {
    fn new(environment: &Arc<str>, (difference, opens): (Difference, bool)) -> CredentialChange {
        let place = if **environment == *DEFAULT { String::new() } else { format!(" in {environment}") };
        let difference = Difference { name: format!("security.{}{place}", difference.name), ..difference };
        CredentialChange { environment: environment.clone(), difference, opens }
    }
}

pub fn of(old: &Config, new: &Config) -> Vec<CredentialChange> {
    let mut changes = Vec::new();
    if (old.gateway_digest, old.security.clients_digest) == (new.gateway_digest, new.security.clients_digest) {
        return changes;
    }
    for (environment, after) in new.security.all() {
        let compare = |before: &Trust| [of_issuers(before, after), of_clients(before, after)].concat();
        let found = match old.environment(environment) {
            Some(environment) => compare(old.security.of(environment)),
            // A new environment is set against the one that it is most like.
            None => old.security.all().map(|(_, before)| compare(before)).min_by_key(Vec::len).unwrap_or_default(),
        };
        changes.extend(found.into_iter().map(|found| CredentialChange::new(environment, found)));
    }
    changes
}

/// The issuers whose key files hold other keys than before.
pub fn of_key_files(old: &KeySets, new: &KeySets) -> Vec<CredentialChange> {
    let keys = |set: &Redactable| {
        let set: Value = serde_json::from_str(set.expose()).unwrap_or_default();
        set["keys"].as_array().into_iter().flatten().map(Value::to_string).collect::<BTreeSet<_>>()
    };
    let change = |(id @ (environment, issuer), set): (&(Arc<str>, String), &Redactable)| {
        let elsewhere = || old.iter().find(|((_, name), _)| name == issuer).map(|(_, set)| set);
        let (before, after) = (old.get(id).or_else(elsewhere).map(keys).unwrap_or_default(), keys(set));
        let [old, new] = [&before, &after].map(|keys| counted(keys.len(), "key", "keys"));
        let difference =
            Difference { name: format!("issuers.{issuer}.jwks"), old, new: new + &turnover(&before, &after) };
        (before != after).then(|| CredentialChange::new(environment, (difference, !after.is_subset(&before))))
    };
    new.iter().filter_map(change).collect()
}

fn turnover<T: Ord>(old: &BTreeSet<T>, new: &BTreeSet<T>) -> String {
    format!(" ({} added, {} revoked)", new.difference(old).count(), old.difference(new).count())
}

/// Whether `new` has an item that `old` lacks, where `None` stands for all.
fn has_more<T: PartialEq>(old: Option<&[T]>, new: Option<&[T]>) -> bool {
    old.is_some_and(|old| new.is_none_or(|new| new.iter().any(|item| !old.contains(item))))
}

fn takes_more_tokens(old: &Issuer, new: &Issuer) -> bool {
    let [old_keys, new_keys] = [old, new].map(|issuer| match &issuer.keys.value {
        KeySource::Server { url: place, .. } | KeySource::File(place) => place,
    });
    let [old_audiences, new_audiences] =
        [old, new].map(|issuer| Some(&*issuer.audiences).filter(|all| !all.is_empty()));
    old.signer != new.signer || old_keys != new_keys || has_more(old_audiences, new_audiences)
}

fn issuer_text(Issuer { signer, keys, audiences, forward_claims, refresh }: &Issuer) -> String {
    let keys = match &keys.value {
        KeySource::Server { url, .. } => format!("{url} every {refresh}"),
        KeySource::File(path) => path.to_string(),
    };
    let audiences = if audiences.is_empty() { "any audience".into() } else { join(audiences, " or ") };
    let claims: String = forward_claims.iter().map(|(claim, header)| format!(", {claim} as {header}")).collect();
    format!("{} for {audiences}, keys from {keys}, scopes in {}{claims}", signer.issuer, signer.scope_claim)
}

fn of_issuers(before: &Trust, after: &Trust) -> Vec<(Difference, bool)> {
    let [old, new] = [before, after].map(|trust| {
        let of_keys = trust.key_issuer.iter().map(|issuer| ("keyIssuer".to_owned(), issuer));
        let all = trust.issuers.iter().map(|issuer| (format!("issuers.{}", issuer.signer.name), issuer)).chain(of_keys);
        all.collect::<BTreeMap<_, _>>()
    });
    let names: BTreeSet<&String> = old.keys().chain(new.keys()).collect();
    let difference = |name: &String| {
        let pair @ [was, is] = [&old, &new].map(|issuers| issuers.get(name).copied());
        let [old, new] = pair.map(|issuer| issuer.map_or(ABSENT.into(), issuer_text));
        let opens = is.is_some_and(|is| was.is_none_or(|was| takes_more_tokens(was, is)));
        (old != new).then(|| (Difference { name: name.clone(), old, new }, opens))
    };
    names.into_iter().filter_map(difference).collect()
}

fn keys(client: Option<&Client>) -> BTreeSet<&str> {
    client.iter().flat_map(|client| &client.keys).map(|key| key.expose()).collect()
}

fn apis(client: &Client) -> Option<Vec<&str>> {
    Some(client.apis.as_ref()?.iter().map(|api| &*api.value).collect())
}

fn client_text(client: Option<&Client>) -> String {
    let Some(own) = client else { return ABSENT.into() };
    let apis =
        apis(own).map_or("every API".into(), |apis| if apis.is_empty() { "no API".into() } else { apis.join(", ") });
    format!("{} for {apis}", counted(keys(client).len(), "key", "keys"))
}

fn of_clients(before: &Trust, after: &Trust) -> Vec<(Difference, bool)> {
    let gone = before.clients.iter().filter(|client| after.client(&client.name).is_none());
    let difference = |Client { name, .. }: &Client| {
        let pair @ [was, is] = [before, after].map(|trust| trust.client(name));
        let [old_keys, new_keys] = pair.map(keys);
        if old_keys == new_keys && was.map(apis) == is.map(apis) {
            return None;
        }
        let [old, mut new] = pair.map(client_text);
        if was.is_some() && is.is_some() && old_keys != new_keys {
            new += &turnover(&old_keys, &new_keys);
        }
        let has_more_apis = was.zip(is).is_some_and(|(was, is)| has_more(apis(was).as_deref(), apis(is).as_deref()));
        Some((
            Difference { name: format!("clients.{name}"), old, new },
            has_more_apis || !new_keys.is_subset(&old_keys),
        ))
    };
    after.clients.iter().chain(gone).filter_map(difference).collect()
}
