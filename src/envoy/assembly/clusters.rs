//! An API's clusters. Routes share one, with its connections and circuit breakers, where their backend and all that
//! the features write into it are equal. APIs never share one.
//!
//! A cluster is named after its content, so it never changes: a route moves to a new one, and takes its path rewrite
//! along in the same step.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use envoy_types::pb::envoy::config::cluster::v3::Cluster;
use envoy_types::pb::envoy::extensions::upstreams::http::v3::HttpProtocolOptions;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed, xxh3_128};

use super::route::Destination;
use crate::base::duration::Timeout;
use crate::base::redactable;
use crate::envoy::features;
use crate::envoy::proto::encoding::Encoded;
use crate::envoy::resource::{Kind, Name, Resource, Summary};
use crate::envoy::resources::{cluster, tls};
use crate::input::config::gateway::router::Router;
use crate::input::config::route::settings::Protocol;
use crate::input::config::values::backend::Backend;
use crate::input::openapi::Side;
use crate::model::{Api, GET, Policy, Route, Sharing, slug};

/// A route's cluster while the features write to it. It gets its endpoints afterwards, as there may be thousands.
pub struct ClusterDraft<'a> {
    pub router: &'a Router,
    /// The policy's, except in the cluster for the WebSockets of an HTTP/2 API.
    pub protocol: Protocol,
    pub message: Cluster,
    pub http: HttpProtocolOptions,
    pub shared_within: Sharing,
    /// How long after its route was chosen a request may still look the cluster up.
    linger: Duration,
}

/// What is kept of a policy's draft.
#[derive(Clone, Copy)]
struct Settings {
    digest: u128,
    shared_within: Sharing,
    linger: Duration,
}

#[derive(PartialEq, Eq, Hash)]
struct PoolKey {
    side: Side,
    backend: *const Backend,
    /// The selector, operation or path that has the cluster to itself, if any.
    owner: String,
    settings: u128,
}

struct Pool {
    name: Name,
    body: Encoded,
    summary: Summary,
}

pub struct Pools<'a> {
    api: &'a Api,
    settings: HashMap<(*const Policy, Protocol), Settings>,
    pools: HashMap<PoolKey, Pool>,
}

impl ClusterDraft<'_> {
    /// Keeps the cluster on a proxy for this long after its routes have moved, and for an hour at most.
    pub fn linger_for(&mut self, timeout: Timeout) {
        const LONGEST: Duration = Duration::from_secs(3600);
        self.linger = self.linger.max(timeout.duration().unwrap_or(LONGEST).min(LONGEST));
    }
}

/// What the names of all of a file's clusters start with.
pub fn cluster_prefix(file: &str) -> String {
    format!("{}~{}~", slug(file), short_hash(file))
}

fn short_hash(file: &str) -> String {
    format!("{:08x}", xxh3_64(file.as_bytes()) as u32)
}

fn draft<'a>(policy: &Policy, protocol: Protocol, router: &'a Router) -> ClusterDraft<'a> {
    let mut draft = ClusterDraft {
        router,
        protocol,
        message: Cluster::default(),
        http: HttpProtocolOptions::default(),
        shared_within: Sharing::Api,
        linger: Duration::ZERO,
    };
    features::from_backend().for_each(|feature| feature.cluster(policy, &mut draft));
    cluster::set_http_options(&mut draft.message, &draft.http);
    draft
}

impl<'a> Pools<'a> {
    pub fn new(api: &'a Api) -> Pools<'a> {
        Pools { api, settings: HashMap::new(), pools: HashMap::new() }
    }

    /// Few HTTP/2 servers take a WebSocket (RFC 8441), so that goes over HTTP/1.1.
    pub fn destination(&mut self, route: &Route) -> Destination {
        let protocol = route.policy.protocol.value;
        let may_upgrade = protocol == Protocol::Http2 && route.id.takes_method(GET);
        let for_upgrades = may_upgrade.then(|| self.cluster_for(route, Protocol::Http1));
        Destination::Cluster { name: self.cluster_for(route, protocol), for_upgrades }
    }

    /// The name of the route's cluster, which is built if it is the first to need it.
    fn cluster_for(&mut self, route: &Route, protocol: Protocol) -> Name {
        let (api, policy) = (self.api, &route.policy);
        let settings = *self.settings.entry((Arc::as_ptr(policy), protocol)).or_insert_with(|| {
            let ClusterDraft { message, shared_within, linger, .. } =
                draft(policy, protocol, &api.inputs.config.router);
            Settings { digest: xxh3_128(Encoded::of(&message).bytes()), shared_within, linger }
        });
        let operation = api.operation(route);
        let owner = match settings.shared_within {
            Sharing::Selector => policy.circuit_breakers.from.table.as_deref().cloned().unwrap_or_default(),
            Sharing::Operation => format!("{} {}", operation.method.value, operation.path.value),
            Sharing::Path => operation.path.value.clone(),
            Sharing::Api => String::new(),
        };
        let backend = Arc::as_ptr(&policy.backend.value);
        let key = PoolKey { side: route.id.side, backend, owner, settings: settings.digest };
        let pool = self.pools.entry(key).or_insert_with_key(|key| build(api, policy, protocol, key));
        pool.summary.linger = pool.summary.linger.max(settings.linger);
        pool.name.clone()
    }

    /// In order of name.
    pub fn finish(self) -> Vec<Arc<Resource>> {
        let mut pools: Vec<Pool> = self.pools.into_values().collect();
        // Two lists of URLs that differ only in their path give one cluster, which keeps the longer linger.
        pools.sort_by(|a, b| a.name.cmp(&b.name).then(b.summary.linger.cmp(&a.summary.linger)));
        pools.dedup_by(|a, b| a.name == b.name);
        pools.into_iter().map(|pool| Resource::new(Kind::Cluster, pool.name, pool.body, pool.summary)).collect()
    }
}

fn build(api: &Api, policy: &Policy, protocol: Protocol, key: &PoolKey) -> Pool {
    let (file, router, backend) = (&api.inputs.file, &api.inputs.config.router, &policy.backend.value);
    let distinction = if api.has_namesake { format!("-{}", short_hash(file)) } else { String::new() };
    let stat_name = format!("{}{distinction}_{}", slug(file), key.side.name());
    let encode = || {
        let mut message = Cluster { alt_stat_name: stat_name.clone(), ..draft(policy, protocol, router).message };
        let warmup = cluster::set_backend(&mut message, stat_name.clone(), backend, protocol, router);
        (Encoded::of(&message), warmup)
    };
    let ((body, warmup), holds_secret) = redactable::traced(encode);
    // A redacted cluster has the name of the real one.
    let real = redactable::unmasked(|| encode().0);
    let digest = xxh3_64_with_seed(real.as_ref().unwrap_or(&body).bytes(), xxh3_64(key.owner.as_bytes()));
    // Nothing else in a proxy's report of a request tells its side.
    let side = if key.side == Side::Sandbox { "_sandbox" } else { "" };
    let name = format!("{}{digest:016x}{side}", cluster_prefix(file));
    let secret = tls::secret_of(backend, &router.upstream_tls);
    Pool {
        name: name.as_str().into(),
        body: body.merge(&Cluster { name, ..Default::default() }),
        summary: Summary { files: [file.clone()].into(), secret, warmup, holds_secret, ..Default::default() },
    }
}
