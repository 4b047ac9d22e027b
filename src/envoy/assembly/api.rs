//! One API's clusters and routes, encoded once.

use std::hash::Hash;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3Default;

use super::clusters::Clusters;
pub use super::clusters::cluster_prefix;
use super::route::{self, Destination, EncodedRoute};
use crate::base::FileKey;
use crate::envoy::redactor::{Audience, Redactor};
use crate::envoy::routing::matching::Form;
use crate::envoy::{Resource, routing::scope};
use crate::model::{Api, Route};

#[derive(Clone)]
pub struct EncodedApi {
    pub api: Arc<Api>,
    /// A hash of all that a proxy gets from this API.
    pub version: u64,
    /// The same hash without the removed routes that are in their grace period, so it stays the same when that ends.
    pub own_version: u64,
    pub clusters: Vec<Arc<Resource>>,
    /// The API's routes with placeholders in their paths. It is set only for people, and only if a path has a secret.
    redacted_routes: Option<Vec<Route>>,
    /// Whether all routes are open, and none has a limit that the first route lacks.
    is_uniform: bool,
    /// Sorted by prefix.
    entries: Arc<[Entry]>,
}

/// One Envoy route. A model route whose path ends in a slash has two, one for each [`Form`].
pub struct Entry {
    /// The prefix of the deepest scope that could hold the route.
    pub prefix: Box<str>,
    /// The index in the API's routes.
    pub route: usize,
    pub form: Form,
    pub destination: Destination,
    pub encoded: EncodedRoute,
    pub holds_secret: bool,
}

impl PartialEq for EncodedApi {
    fn eq(&self, other: &EncodedApi) -> bool {
        self.version == other.version
    }
}

impl EncodedApi {
    pub fn new(api: Arc<Api>) -> Arc<EncodedApi> {
        EncodedApi::encode(api, Audience::Proxy)
    }

    pub(super) fn encode(api: Arc<Api>, audience: Audience) -> Arc<EncodedApi> {
        let must_redact = audience == Audience::People && api.routes.iter().any(|route| route.id.path.is_secret());
        let redacted_routes = must_redact.then(|| api.routes.iter().map(Route::with_redacted_path).collect());
        let mut clusters = Clusters::new(&api, audience);
        let mut entries: Vec<Entry> = Vec::with_capacity(api.routes.len());
        let (mut version, mut of_former_routes) = (Xxh3Default::new(), Xxh3Default::new());
        for (index, route) in redacted_routes.as_ref().unwrap_or(&api.routes).iter().enumerate() {
            let destination = match route.refusal() {
                Some(refusal) => Destination::Status(route::status(refusal)),
                None => clusters.destination(route),
            };
            let segments = route.id.path.fixed_segments().take(scope::DEEPEST);
            let prefix = segments.fold(String::from("/"), |prefix, segment| prefix + segment + "/");
            for &form in Form::all_for(&route.id.path) {
                let redactor = Redactor::new(audience);
                let mut encoded = route::encode(&api, route, form, &destination, &redactor);
                if api.is_former(route) { &mut of_former_routes } else { &mut version }.update(&encoded.bytes);
                // Most routes use the same filters as the one before, and sharing the list saves memory.
                if let Some(last) = entries.last().filter(|last| last.encoded.filters == encoded.filters) {
                    encoded.filters = last.encoded.filters.clone();
                }
                let (prefix, destination) = (prefix.as_str().into(), destination.clone());
                let holds_secret = redactor.has_seen_secret();
                entries.push(Entry { prefix, route: index, form, destination, encoded, holds_secret });
            }
        }
        // Virtual hosts depend on the CORS policy and the hosts, which the routes' bytes do not fully cover.
        (api.routes.first().map(|route| &route.policy.cors.value), api.own_hosts()).hash(&mut version);
        entries.sort_by(|a, b| a.prefix.cmp(&b.prefix));
        let clusters = clusters.finish();
        let own_version = version.digest();
        let version = own_version ^ of_former_routes.digest();
        let is_uniform =
            api.routes.iter().all(|route| route.is_open() && !route.policy.has_limit_beyond(&api.routes[0].policy));
        let entries = entries.into();
        Arc::new(EncodedApi { api, version, own_version, clusters, redacted_routes, is_uniform, entries })
    }

    /// This encoding for `api`, if that differs at most in the positions of its settings. An edit of
    /// config.toml builds every API again, for their line numbers, and this spares encoding them.
    pub fn reused_for(&self, api: &Arc<Api>) -> Option<Arc<EncodedApi>> {
        let (old, new) = (&self.api, api);
        let has_same_inputs = Arc::ptr_eq(&old.inputs.spec, &new.inputs.spec)
            && old.inputs.config.gateway_digest == new.inputs.config.gateway_digest
            && old.inputs.has_table(new.inputs.table.as_ref())
            && old.inputs.exposure == new.inputs.exposure
            && old.has_namesake == new.has_namesake;
        // The grace period and restrictions change an API after it is built.
        let has_same_access = |(old, new): (&Route, &Route)| old.policy.access.value == new.policy.access.value;
        let is_same =
            has_same_inputs && old.has_same_routes(new) && old.routes.iter().zip(&new.routes).all(has_same_access);
        is_same.then(|| Arc::new(EncodedApi { api: api.clone(), ..self.clone() }))
    }

    /// Whether one was [reused](EncodedApi::reused_for) for the other.
    pub fn shares_encoding_with(&self, other: &EncodedApi) -> bool {
        Arc::ptr_eq(&self.entries, &other.entries)
    }

    pub fn file(&self) -> &FileKey {
        &self.api.inputs.file
    }

    /// A quick test that is false if this API has no restriction that a request to `route` could get around.
    pub fn may_restrict(&self, route: &Route) -> bool {
        !self.is_uniform || self.api.routes.first().is_some_and(|first| first.policy.has_limit_beyond(&route.policy))
    }

    pub fn route(&self, entry: &Entry) -> &Route {
        &self.redacted_routes.as_ref().unwrap_or(&self.api.routes)[entry.route]
    }

    pub fn entries_under(&self, prefix: &str) -> &[Entry] {
        let from = &self.entries[self.entries.partition_point(|entry| *entry.prefix < *prefix)..];
        &from[..from.partition_point(|entry| entry.prefix.starts_with(prefix))]
    }

    /// The routes of [`EncodedApi::entries_at`], once each.
    pub fn routes_at(&self, prefix: &str) -> impl Iterator<Item = &Route> + use<'_> {
        let entries = self.entries_at(prefix).iter().filter(|entry| entry.form != Form::WithoutSlash);
        entries.map(|entry| self.route(entry))
    }

    /// The entries with exactly this prefix.
    pub fn entries_at(&self, prefix: &str) -> &[Entry] {
        let under = self.entries_under(prefix);
        &under[..under.partition_point(|entry| *entry.prefix == *prefix)]
    }
}
