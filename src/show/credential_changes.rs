//! What differs between two configs' issuers and clients, without a word of any key.

use std::collections::{BTreeMap, BTreeSet};

use super::changes::Difference;
use crate::base::redactable::join;
use crate::base::text::counted;
use crate::config::Config;
use crate::config::environment::DEFAULT;
use crate::config::security::{Client, Issuer, KeySource, Trust};

const ABSENT: &str = "none";

pub fn of(old: &Config, new: &Config) -> Vec<Difference> {
    let mut differences = Vec::new();
    if (old.gateway_digest, old.security.clients_digest) == (new.gateway_digest, new.security.clients_digest) {
        return differences;
    }
    for (environment, after) in new.security.all() {
        let Some(before) = old.environment(environment).map(|environment| old.security.of(environment)) else {
            continue;
        };
        let place = if **environment == *DEFAULT { String::new() } else { format!(" in {environment}") };
        let found = of_issuers(before, after).into_iter().chain(of_clients(before, after));
        differences.extend(found.map(|each| Difference { name: format!("security.{}{place}", each.name), ..each }));
    }
    differences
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

fn of_issuers(before: &Trust, after: &Trust) -> Vec<Difference> {
    let [old, new] = [before, after].map(|trust| {
        let of_keys = trust.key_issuer.iter().map(|issuer| ("keyIssuer".to_owned(), issuer));
        let all = trust.issuers.iter().map(|issuer| (format!("issuers.{}", issuer.signer.name), issuer)).chain(of_keys);
        all.map(|(name, issuer)| (name, issuer_text(issuer))).collect::<BTreeMap<_, _>>()
    });
    let names: BTreeSet<&String> = old.keys().chain(new.keys()).collect();
    let difference = |name: &String| {
        let [old, new] = [&old, &new].map(|texts| texts.get(name).map_or(ABSENT, String::as_str).to_owned());
        (old != new).then(|| Difference { name: name.clone(), old, new })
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

fn of_clients(before: &Trust, after: &Trust) -> Vec<Difference> {
    let gone = before.clients.iter().filter(|client| after.client(&client.name).is_none());
    let difference = |Client { name, .. }: &Client| {
        let pair @ [was, is] = [before, after].map(|trust| trust.client(name));
        let [old_keys, new_keys] = pair.map(keys);
        if old_keys == new_keys && was.map(apis) == is.map(apis) {
            return None;
        }
        let [old, mut new] = pair.map(client_text);
        if was.is_some() && is.is_some() && old_keys != new_keys {
            new += &format!(
                " ({} added, {} revoked)",
                new_keys.difference(&old_keys).count(),
                old_keys.difference(&new_keys).count()
            );
        }
        Some(Difference { name: format!("clients.{name}"), old, new })
    };
    after.clients.iter().chain(gone).filter_map(difference).collect()
}
