//! The `token` filter: Envoy's `jwt_authn`, which verifies a JWT and leaves its claims in the request's metadata.

use std::collections::HashMap;

use xxhash_rust::xxh3::xxh3_64;

use super::{STAGED_KEY, STAGED_TOKEN};
use crate::base::Timeout;
use crate::envoy::connections::gateway_cluster::{self, GatewayCluster};
use crate::envoy::draft::FilterConfig;
use crate::envoy::draft::filter::filter_config;
use crate::envoy::features::{Gateway, Redactor, RouteDraft};
use crate::envoy::pb::core::{HttpUri, http_uri::HttpUpstreamType};
use crate::envoy::pb::http_filters::jwt_authn::v3 as jwt;
use crate::envoy::proto::{any, duration, inline};
use crate::envoy::redactor::Audience;
use crate::input::config::security::AUTHORIZATION;
use crate::input::config::{Backend, Issuer, KeySets, KeySource, Protocol, Signer, Target, Trust};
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
/// How often a token that the known keys do not verify may have a worker ask for new ones.
const NEW_KEYS_INTERVAL: Timeout = Timeout::seconds(2);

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

/// A key server's cluster is named after its address, so a new server's cluster is ready before the filter uses it.
fn purpose(backend: &Backend) -> String {
    // Only a hash is shown, and people must see the name that the proxy has.
    let real = Redactor::new(Audience::Proxy);
    let address = |target: &Target| format!("{} {} {}", target.tls, real.text(&target.host), target.port);
    let server: String = backend.targets.iter().map(address).collect();
    format!("keys-{:016x}", xxh3_64(server.as_bytes()))
}

pub fn key_servers(trust: &Trust) -> Vec<GatewayCluster> {
    let cluster = |issuer: &Issuer| match &issuer.keys.value {
        KeySource::Server { backend, .. } => {
            Some(GatewayCluster { purpose: purpose(backend), backend: backend.clone(), protocol: Protocol::Http1 })
        }
        KeySource::File(_) => None,
    };
    trust.all_issuers().filter_map(cluster).collect()
}

/// These settings must not depend on the clients, as Envoy forgets the keys that it has fetched whenever they change.
pub fn config(gateway: Gateway<'_>, key_sets: &KeySets) -> FilterConfig {
    let clusters = key_servers(gateway.trust()).into_iter().map(|cluster| gateway_cluster::name(&cluster.purpose));
    let encode = |redactor: &Redactor| any(&settings(Gateway { redactor, ..gateway }, key_sets));
    filter_config(FILTER, gateway.redactor.audience, clusters.map(Into::into).collect(), encode)
}

fn settings(gateway: Gateway<'_>, key_sets: &KeySets) -> jwt::JwtAuthentication {
    let (trust, redactor) = (gateway.trust(), gateway.redactor);
    let mut providers = Providers { gateway, key_sets, all: HashMap::new() };
    let (mut of_any_issuer, mut of_twins) = (Vec::new(), Vec::new());
    for issuer in &trust.issuers {
        let provider = token_provider(issuer, trust, redactor);
        // The search stops at the first issuer that fits, but a route may accept only its *twin*, with the same `iss`.
        let has_same_iss = |other: &&Issuer| redactor.text(&other.signer.issuer) == provider.issuer;
        if trust.issuers.iter().filter(has_same_iss).count() > 1 {
            let payload_in_metadata = String::new();
            let probe = jwt::JwtProvider { payload_in_metadata, claim_to_headers: Vec::new(), ..provider.clone() };
            of_twins.push(optional(any_of(providers.add("twin", issuer, probe))));
        }
        of_any_issuer.extend(providers.add(TOKEN, issuer, provider));
    }
    let of_key = |issuer| optional(any_of(providers.add(KEY, issuer, provider(STAGED_KEY, "", KEY))));
    let of_keys: Vec<_> = trust.key_issuer.iter().map(of_key).collect();
    let token = any_of(of_any_issuer);
    let required = all_of([of_twins.clone(), vec![token.clone()]].concat());
    let if_sent = all_of([of_twins, vec![optional(token)], of_keys].concat());
    let requirement_map = [(REQUIRED.into(), required), (IF_SENT.into(), if_sent)].into();
    jwt::JwtAuthentication { providers: providers.all, requirement_map, ..Default::default() }
}

struct Providers<'a> {
    gateway: Gateway<'a>,
    key_sets: &'a KeySets,
    all: HashMap<String, jwt::JwtProvider>,
}

impl Providers<'_> {
    /// Adds `provider` with the issuer's keys, and gives the requirements of which a good JWT meets one.
    ///
    /// Envoy does not fetch a key set again for a key that it does not know. So a server gets a second provider with a
    /// short memory, which is asked only when the first has failed.
    fn add(&mut self, role: &str, issuer: &Issuer, provider: jwt::JwtProvider) -> Vec<JwtRequirement> {
        let Gateway { environment, redactor, .. } = self.gateway;
        let sources = match &issuer.keys.value {
            KeySource::File(_) => {
                let set = self.key_sets.get(&(environment.name.clone(), issuer.signer.name.clone()));
                let set = set.and_then(|set| inline(redactor.text(set)));
                Vec::from_iter(set.map(JwksSourceSpecifier::LocalJwks))
            }
            KeySource::Server { url, backend } => {
                let http_upstream_type = Some(HttpUpstreamType::Cluster(gateway_cluster::name(&purpose(backend))));
                let uri =
                    HttpUri { uri: redactor.text(url).into(), timeout: duration(FETCH_TIMEOUT), http_upstream_type };
                let remote = |kept: Timeout, async_fetch| {
                    let (http_uri, cache_duration) = (Some(uri.clone()), duration(kept));
                    jwt::RemoteJwks { http_uri, cache_duration, async_fetch, retry_policy: None }
                };
                // A key server that is down must not keep a listener from opening.
                let ahead = jwt::JwksAsyncFetch { fast_listener: true, failed_refetch_duration: None };
                let both = [remote(issuer.refresh, Some(ahead)), remote(NEW_KEYS_INTERVAL, None)];
                both.map(JwksSourceSpecifier::RemoteJwks).into()
            }
        };
        let add = |(source, number)| {
            let name = format!("{role} {number} {}", issuer.signer.name);
            let failed_status_in_metadata = format!("failed {name}");
            let provider =
                jwt::JwtProvider { jwks_source_specifier: Some(source), failed_status_in_metadata, ..provider.clone() };
            self.all.insert(name.clone(), provider);
            requirement(RequiresType::ProviderName(name))
        };
        sources.into_iter().zip(1..).map(add).collect()
    }
}

/// Naming a header also keeps Envoy from looking in the query.
fn provider(header: &str, value_prefix: &str, claims_at: &str) -> jwt::JwtProvider {
    jwt::JwtProvider {
        from_headers: vec![jwt::JwtHeader { name: header.into(), value_prefix: value_prefix.into() }],
        payload_in_metadata: claims_at.into(),
        // Later filters read the header, and remove it whether or not it was good.
        forward: true,
        clock_skew_seconds: SKEW_SECONDS,
        jwt_cache_config: Some(jwt::JwtCacheConfig { jwt_cache_size: CACHED_TOKENS, jwt_max_token_size: 16 << 10 }),
        ..Default::default()
    }
}

fn token_provider(issuer: &Issuer, trust: &Trust, redactor: &Redactor) -> jwt::JwtProvider {
    // Envoy looks for a prefix anywhere, and in one letter case. So whoever decides checks the word before the space.
    let (header, prefix) = if trust.rules.is_choreo() { (STAGED_TOKEN, "") } else { (AUTHORIZATION, " ") };
    jwt::JwtProvider {
        issuer: redactor.text(&issuer.signer.issuer).into(),
        audiences: redactor.texts(&issuer.audiences),
        require_expiration: true,
        header_in_metadata: mark_of(&issuer.signer),
        claim_to_headers: issuer.forward_claims.iter().map(|(claim, header)| forwarded(claim, header)).collect(),
        ..provider(header, prefix, TOKEN)
    }
}

/// A dot leads into a nested claim, unless the name is a URL.
fn forwarded(claim: &str, header: &str) -> jwt::JwtClaimToHeader {
    let mut to_header = jwt::JwtClaimToHeader { header_name: header.into(), ..Default::default() };
    if claim.contains("://") {
        to_header.claim_path.push(jwt::jwt_claim_to_header::PathSegment { key: claim.into() });
    } else {
        to_header.claim_name = claim.into();
    }
    to_header
}

fn requirement(kind: RequiresType) -> JwtRequirement {
    JwtRequirement { requires_type: Some(kind) }
}

fn any_of(list: Vec<JwtRequirement>) -> JwtRequirement {
    joined(list, |requirements| RequiresType::RequiresAny(jwt::JwtRequirementOrList { requirements }))
}

fn all_of(list: Vec<JwtRequirement>) -> JwtRequirement {
    joined(list, |requirements| RequiresType::RequiresAll(jwt::JwtRequirementAndList { requirements }))
}

/// Envoy takes no list of one. An empty list checks nothing and leaves no claims, so a later filter refuses.
fn joined(mut list: Vec<JwtRequirement>, join: fn(Vec<JwtRequirement>) -> RequiresType) -> JwtRequirement {
    if list.len() > 1 { requirement(join(list)) } else { list.pop().unwrap_or_default() }
}

fn optional(inner: JwtRequirement) -> JwtRequirement {
    any_of(vec![inner, requirement(RequiresType::AllowMissingOrFailed(Default::default()))])
}
