//! The `token` filter: Envoy's `jwt_authn`, which verifies a JWT and leaves its claims in the request's metadata.
//!
//! An issuer has up to four *providers*, each with its own keys, and a token needs one of them:
//!
//! | provider | its keys | it is there for |
//! |---|---|---|
//! | `sent` | the last good set, from hourgate | nearly every token, and all of them while the key server is down |
//! | `polled` | what the proxy fetches every `refresh` | a rotation while hourgate is down |
//! | `asked` | what the proxy fetches when those fail, kept for `refresh` | a key that came with no notice |
//! | `fresh` | the same, kept for 2 s | that key, if a stranger's token has had `asked` fetch just before it came |
//!
//! Only `sent` remembers the tokens that it has verified. Envoy forgets them only when these settings change, and they
//! do not change for the withdrawal of a key that hourgate has never seen.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::{STAGED_KEY, STAGED_TOKEN, key_server};
use crate::base::{Redactable, Timeout, joined};
use crate::envoy::Resource;
use crate::envoy::draft::filter::filter_config;
use crate::envoy::features::{Gateway, Redactor, RouteDraft};
use crate::envoy::pb::core::{HttpUri, http_uri::HttpUpstreamType};
use crate::envoy::pb::http_filters::jwt_authn::v3 as jwt;
use crate::envoy::proto::{any, duration, inline};
use crate::input::config::security::AUTHORIZATION;
use crate::input::config::{Claim, Issuer, KeySet, KeySets, Keys, Signer, Trust};
use jwt::{JwtRequirement, jwt_provider::JwksSourceSpecifier, jwt_requirement::RequiresType};

pub const FILTER: &str = "token";
/// The namespace of the filter's metadata. Envoy uses this name whatever the filter is called.
pub const NAMESPACE: &str = "envoy.filters.http.jwt_authn";
/// The keys in that namespace for the claims of a token and of an API key. `access.lua` has these names too.
pub const TOKEN: &str = "token";
const KEY: &str = "key";

/// The requirements that routes name. They are the same whatever the issuers are, so no route ever names one that has
/// yet to arrive.
pub const REQUIRED: &str = "required";
/// Refuses nothing, and leaves the decision to the script.
pub const IF_SENT: &str = "if-sent";

const SKEW_SECONDS: u32 = 5;
/// The size of the cache, for each issuer and worker.
const CACHED_TOKENS: u32 = 5000;
const FETCH_TIMEOUT: Timeout = Timeout::seconds(5);
/// How long a worker keeps the `fresh` keys.
const FRESH_FOR: Duration = Duration::from_secs(2);

/// A format command for a claim of the request's token.
pub fn claim(name: &str) -> String {
    format!("DYNAMIC_METADATA({NAMESPACE}:{TOKEN}:{name})")
}

/// The key in the metadata that says which issuer has verified the token. Two issuers may have the same `iss`.
pub fn mark_of(signer: &Signer) -> String {
    format!("from {}", signer.name)
}

pub fn require(requirement: &str, route: &mut RouteDraft<'_>) {
    let requirement_specifier = Some(jwt::per_route_config::RequirementSpecifier::RequirementName(requirement.into()));
    route.enable(FILTER, any(&jwt::PerRouteConfig { requirement_specifier }));
}

/// What is known of one issuer's keys, with the cluster that the proxy fetches them from.
struct Source {
    keys: Keys,
    cluster: Option<Arc<Resource>>,
}

/// The filter's settings, and the clusters that they name. They must not depend on the clients, as Envoy forgets the
/// keys that it has fetched whenever they change.
pub fn resources(gateway: Gateway<'_>, key_sets: &KeySets) -> Vec<Arc<Resource>> {
    let mut sources = HashMap::new();
    for Issuer { signer, .. } in gateway.trust().all_issuers() {
        let keys = key_sets.get(&(gateway.environment.name.clone(), signer.name.clone())).cloned().unwrap_or_default();
        let cluster = match (&keys.backstop, &keys.set) {
            (Some(backstop), _) => Some(key_server::encode(backstop, gateway)),
            (None, None) => Some(key_server::nowhere(gateway)),
            (None, Some(_)) => None,
        };
        sources.insert(&*signer.name, Source { keys, cluster });
    }
    let mut clusters: Vec<_> = sources.values().filter_map(|source| source.cluster.clone()).collect();
    clusters.sort_by(|a, b| a.name.cmp(&b.name));
    let names = clusters.iter().map(|cluster| cluster.name.clone()).collect();
    let encode = |redactor: &Redactor| any(&settings(gateway.trust(), &sources, redactor));
    [vec![filter_config(FILTER, gateway.redactor.audience, names, encode)], clusters].concat()
}

fn settings(trust: &Trust, sources: &HashMap<&str, Source>, redactor: &Redactor) -> jwt::JwtAuthentication {
    let mut providers = HashMap::new();
    let mut add = |role: &str, issuer: &Issuer, template: jwt::JwtProvider, chain: &mut Chain| {
        let spellings = redactor.texts(&issuer.signer.iss);
        for (number, iss) in (0..spellings.len().max(1)).map(|number| (number, spellings.get(number))) {
            let template = jwt::JwtProvider { issuer: iss.cloned().unwrap_or_default(), ..template.clone() };
            let name = format!("{role} {number} {}", issuer.signer.name);
            providers.extend(chain.add(&name, template, &sources[&*issuer.signer.name], redactor));
        }
    };
    let (mut of_any_issuer, mut apart) = (Chain::default(), Vec::new());
    for issuer in &trust.issuers {
        let provider = token_provider(issuer, trust, redactor);
        // The search stops at the first issuer that fits, but a route may accept only its *twin*, with the same `iss`.
        if trust.issuers.iter().any(|other| other.signer.is_twin_of(&issuer.signer)) {
            let (payload_in_metadata, claim_to_headers, mut chain) = Default::default();
            let probe = jwt::JwtProvider { payload_in_metadata, claim_to_headers, ..provider.clone() };
            add("twin", issuer, probe, &mut chain);
            apart.push(optional(chain.requirement()));
        }
        add(TOKEN, issuer, provider, &mut of_any_issuer);
    }
    let token = of_any_issuer.requirement();
    let required = all_of([apart.clone(), vec![token.clone()]].concat());
    apart.push(optional(token));
    if let Some(issuer) = &trust.key_issuer {
        let mut chain = Chain::default();
        add(KEY, issuer, provider(STAGED_KEY, "", KEY), &mut chain);
        apart.push(optional(chain.requirement()));
    }
    let requirement_map = [(REQUIRED.into(), required), (IF_SENT.into(), all_of(apart))].into();
    jwt::JwtAuthentication { providers, requirement_map, ..Default::default() }
}

/// The names of the providers that a token is tried with, in the order of these fields.
#[derive(Default)]
struct Chain {
    sent: Vec<String>,
    fetching: Vec<String>,
    /// Envoy gives the last provider's cause for a refusal. That must be `sent`, or a key server's outage would turn
    /// each bad token's 401 into a 503.
    sent_again: Vec<String>,
}

impl Chain {
    /// Adds the providers for one issuer, and gives them by name.
    fn add(
        &mut self,
        name: &str,
        template: jwt::JwtProvider,
        Source { keys, cluster }: &Source,
        redactor: &Redactor,
    ) -> Vec<(String, jwt::JwtProvider)> {
        let mut added = Vec::new();
        let mut add = |kind: &str, jwks_source_specifier, jwt_cache_config| {
            let name = format!("{name} {kind}");
            // The script reads the cause from the first.
            let failed_status_in_metadata = if added.is_empty() { format!("failed {name}") } else { String::new() };
            let with_keys = jwt::JwtProvider { jwks_source_specifier, jwt_cache_config, ..template.clone() };
            added.push((name.clone(), jwt::JwtProvider { failed_status_in_metadata, ..with_keys }));
            name
        };
        if let Some(set) = &keys.set {
            let cache = jwt::JwtCacheConfig { jwt_cache_size: CACHED_TOKENS, jwt_max_token_size: 16 << 10 };
            let name =
                add("sent", inline(&key_set_text(set, redactor)).map(JwksSourceSpecifier::LocalJwks), Some(cache));
            self.sent_again.extend(cluster.iter().map(|_| name.clone()));
            self.sent.push(name);
        }
        match (cluster, &keys.backstop) {
            (Some(cluster), Some(backstop)) => {
                let url = redactor.text(&backstop.url);
                // A key server that is down must not keep a listener from opening.
                let ahead =
                    jwt::JwksAsyncFetch { fast_listener: true, failed_refetch_duration: duration(key_server::PAUSE) };
                self.fetching.push(add("polled", remote(url, cluster, backstop.refresh, Some(ahead)), None));
                if backstop.refresh > FRESH_FOR {
                    self.fetching.push(add("asked", remote(url, cluster, backstop.refresh, None), None));
                }
                self.fetching.push(add("fresh", remote(url, cluster, FRESH_FOR.min(backstop.refresh), None), None));
            }
            (Some(nowhere), None) => {
                self.fetching.push(add("none", remote("http://none/", nowhere, FRESH_FOR, None), None))
            }
            (None, _) => {}
        }
        added
    }

    fn requirement(self) -> JwtRequirement {
        let names = [self.sent, self.fetching, self.sent_again].concat();
        any_of(names.into_iter().map(|name| requirement(RequiresType::ProviderName(name))).collect())
    }
}

fn key_set_text(set: &KeySet, redactor: &Redactor) -> String {
    let keys = if set.is_empty() { key_server::NOBODYS_KEY.into() } else { joined(redactor.texts(set), ",") };
    format!(r#"{{"keys":[{keys}]}}"#)
}

fn remote(
    url: &str,
    cluster: &Resource,
    kept: Duration,
    async_fetch: Option<jwt::JwksAsyncFetch>,
) -> Option<JwksSourceSpecifier> {
    let http_upstream_type = Some(HttpUpstreamType::Cluster(cluster.name.to_string()));
    let http_uri = Some(HttpUri { uri: url.into(), timeout: duration(FETCH_TIMEOUT), http_upstream_type });
    let cache_duration = duration(Timeout::seconds(kept.as_secs()));
    Some(JwksSourceSpecifier::RemoteJwks(jwt::RemoteJwks { http_uri, cache_duration, async_fetch, retry_policy: None }))
}

/// Naming a header also keeps Envoy from looking in the query.
fn provider(header: &str, value_prefix: &str, claims_at: &str) -> jwt::JwtProvider {
    jwt::JwtProvider {
        from_headers: vec![jwt::JwtHeader { name: header.into(), value_prefix: value_prefix.into() }],
        payload_in_metadata: claims_at.into(),
        // Later filters read the header, and remove it whether or not it was good.
        forward: true,
        clock_skew_seconds: SKEW_SECONDS,
        ..Default::default()
    }
}

fn token_provider(issuer: &Issuer, trust: &Trust, redactor: &Redactor) -> jwt::JwtProvider {
    // Envoy looks for a prefix anywhere, and in one letter case. So whoever decides checks the word before the space.
    let (header, prefix) = if trust.rules.is_choreo() { (STAGED_TOKEN, "") } else { (AUTHORIZATION, " ") };
    let forwarded = |(claim, header): &(Claim, String)| forwarded(&claim.0, header, redactor);
    jwt::JwtProvider {
        // Envoy ignores an audience's scheme and last slash, so whoever decides compares it again.
        audiences: redactor.texts(issuer.signer.standard_audiences()),
        require_expiration: true,
        header_in_metadata: mark_of(&issuer.signer),
        claim_to_headers: issuer.forward_claims.iter().map(forwarded).collect(),
        ..provider(header, prefix, TOKEN)
    }
}

/// Envoy splits a claim's name at its dots. Only one that is not to be split needs a path, which takes Envoy 1.40.
fn forwarded(name: &Redactable, header: &str, redactor: &Redactor) -> jwt::JwtClaimToHeader {
    let mut to_header = jwt::JwtClaimToHeader { header_name: header.into(), ..Default::default() };
    let (text, is_split) = (redactor.text(name).to_owned(), Claim(name.clone()).path().len() > 1);
    if is_split || !text.contains('.') {
        to_header.claim_name = text;
    } else {
        to_header.claim_path.push(jwt::jwt_claim_to_header::PathSegment { key: text });
    }
    to_header
}

fn requirement(kind: RequiresType) -> JwtRequirement {
    JwtRequirement { requires_type: Some(kind) }
}

fn any_of(list: Vec<JwtRequirement>) -> JwtRequirement {
    group(list, |requirements| RequiresType::RequiresAny(jwt::JwtRequirementOrList { requirements }))
}

fn all_of(list: Vec<JwtRequirement>) -> JwtRequirement {
    group(list, |requirements| RequiresType::RequiresAll(jwt::JwtRequirementAndList { requirements }))
}

/// Envoy takes no list of one. An empty list checks nothing and leaves no claims, so a later filter refuses.
fn group(mut list: Vec<JwtRequirement>, join: fn(Vec<JwtRequirement>) -> RequiresType) -> JwtRequirement {
    if list.len() > 1 { requirement(join(list)) } else { list.pop().unwrap_or_default() }
}

fn optional(inner: JwtRequirement) -> JwtRequirement {
    any_of(vec![inner, requirement(RequiresType::AllowMissingOrFailed(Default::default()))])
}
