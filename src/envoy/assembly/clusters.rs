//! An API's clusters. Routes share a cluster, and so its connections and circuit breakers, if they have the same backend
//! and the features write the same settings for them. Two APIs never share a cluster.
//!
//! A cluster is named after its content, so it never changes. A route moves to a new cluster instead, and its path
//! rewrite changes in the same step.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed, xxh3_128};

use super::route::Destination;
use crate::envoy::connections::{cluster, tls};
use crate::envoy::pb::cluster::Cluster;
use crate::envoy::redactor::{Audience, Redactor};
use crate::envoy::statistics::{self, short_hash};
use crate::envoy::{Kind, Name, Resource, Summary, draft::ClusterDraft, features, proto::Encoded};
use crate::input::config::{Backend, Protocol};
use crate::input::openapi::Side;
use crate::model::{Api, GET, Policy, Route, Source, slug};

/// What is kept of a policy's draft, so that the features run once for each policy.
#[derive(Clone, Copy)]
struct Settings {
    digest: u128,
    linger: Duration,
}

#[derive(PartialEq, Eq, Hash)]
struct ClusterKey {
    side: Side,
    backend: *const Backend,
    /// The selector, operation or path that has the cluster to itself, if any.
    owner: String,
    settings: u128,
}

struct BuiltCluster {
    name: Name,
    body: Encoded,
    summary: Summary,
}

pub struct Clusters<'a> {
    api: &'a Api,
    audience: Audience,
    settings: HashMap<(*const Policy, Protocol), Settings>,
    built: HashMap<ClusterKey, BuiltCluster>,
}

/// What the names of all of a file's clusters start with.
pub fn cluster_prefix(file: &str) -> String {
    format!("{}~{}~", slug(file), short_hash(file))
}

fn draft<'a>(api: &'a Api, policy: &Policy, protocol: Protocol, redactor: &'a Redactor) -> ClusterDraft<'a> {
    let mut draft = ClusterDraft {
        redactor,
        router: &api.inputs.config.router,
        protocol,
        message: Cluster::default(),
        http: Default::default(),
        linger: Duration::ZERO,
    };
    features::from_backend().for_each(|feature| feature.cluster(policy, &mut draft));
    cluster::set_http_options(&mut draft.message, &draft.http);
    draft
}

impl<'a> Clusters<'a> {
    pub fn new(api: &'a Api, audience: Audience) -> Clusters<'a> {
        Clusters { api, audience, settings: HashMap::new(), built: HashMap::new() }
    }

    /// Few HTTP/2 servers take a WebSocket (RFC 8441), so WebSockets get a second cluster with HTTP/1.1.
    pub fn destination(&mut self, route: &Route) -> Destination {
        let protocol = route.policy.protocol.value;
        let may_upgrade = protocol == Protocol::Http2 && route.id.takes_method(GET);
        let for_upgrades = may_upgrade.then(|| self.cluster_for(route, Protocol::Http1));
        Destination::Cluster { name: self.cluster_for(route, protocol), for_upgrades }
    }

    /// Builds the route's cluster if no earlier route has needed it, and returns its name.
    fn cluster_for(&mut self, route: &Route, protocol: Protocol) -> Name {
        let (api, policy) = (self.api, &route.policy);
        let settings = *self.settings.entry((Arc::as_ptr(policy), protocol)).or_insert_with(|| {
            let redactor = Redactor::new(Audience::Proxy);
            let ClusterDraft { message, linger, .. } = draft(api, policy, protocol, &redactor);
            Settings { digest: xxh3_128(Encoded::new(&message).bytes()), linger }
        });
        let operation = api.operation(route);
        let owner = match policy.circuit_breakers.value.as_ref().map(|breakers| breakers.shared_within) {
            Some(Source::Selector) => policy.circuit_breakers.from.table.as_deref().cloned().unwrap_or_default(),
            Some(Source::Operation) => format!("{} {}", operation.method.value, operation.path.value),
            Some(Source::Path) => operation.path.value.clone(),
            _ => String::new(),
        };
        let backend = Arc::as_ptr(&policy.backend.value);
        let key = ClusterKey { side: route.id.side, backend, owner, settings: settings.digest };
        let cluster = self.built.entry(key).or_insert_with_key(|key| build(api, policy, protocol, key, self.audience));
        cluster.summary.linger = cluster.summary.linger.max(settings.linger);
        cluster.name.clone()
    }

    /// Returns the clusters in order of name.
    pub fn finish(self) -> Vec<Arc<Resource>> {
        let mut built: Vec<BuiltCluster> = self.built.into_values().collect();
        // Two lists of URLs that differ only in their path give one cluster, which keeps the longer linger.
        built.sort_by(|a, b| a.name.cmp(&b.name).then(b.summary.linger.cmp(&a.summary.linger)));
        built.dedup_by(|a, b| a.name == b.name);
        built.into_iter().map(|each| Resource::new(Kind::Cluster, each.name, each.body, each.summary)).collect()
    }
}

fn build(api: &Api, policy: &Policy, protocol: Protocol, key: &ClusterKey, audience: Audience) -> BuiltCluster {
    let (file, router, backend) = (&api.inputs.file, &api.inputs.config.router, &policy.backend.value);
    let stat_name = statistics::api_name(api, key.side);
    let compose = |redactor: &Redactor| {
        let mut message = draft(api, policy, protocol, redactor).message;
        message.alt_stat_name = stat_name.clone();
        let warmup = cluster::set_backend(&mut message, stat_name.clone(), backend, protocol, router, redactor);
        (message, warmup)
    };
    // The name comes from the real bytes, so that people see the name that the proxy has.
    let real = Redactor::new(Audience::Proxy);
    let (mut message, warmup) = compose(&real);
    let digest = xxh3_64_with_seed(Encoded::new(&message).bytes(), xxh3_64(key.owner.as_bytes()));
    let holds_secret = real.has_seen_secret();
    if audience != real.audience {
        message = compose(&Redactor::new(audience)).0;
    }
    let lookups = cluster::count_lookups(&mut message, backend, digest);
    // Nothing else in a proxy's report of a request tells its side.
    let side = if key.side == Side::Sandbox { "_sandbox" } else { "" };
    let name = format!("{}{digest:016x}{side}", cluster_prefix(file));
    let secret = tls::secret_of(backend, &router.upstream_tls);
    BuiltCluster {
        name: name.as_str().into(),
        body: Encoded::new(&Cluster { name, ..message }),
        summary: Summary { files: [file.clone()].into(), secret, warmup, lookups, holds_secret, ..Default::default() },
    }
}
