//! One API's clusters and routes, encoded once.

use std::hash::Hash;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3Default;

use super::clusters::Pools;
pub use super::clusters::cluster_prefix;
use super::route::{self, Destination};
use crate::base::redactable;
use crate::envoy::features;
use crate::envoy::resource::Resource;
use crate::envoy::routing::matching::Form;
use crate::envoy::routing::scope;
use crate::model::{Api, FileKey, Route};

pub struct EncodedApi {
    pub api: Arc<Api>,
    /// A hash of all that a proxy gets from it.
    pub version: u64,
    /// The same without the routes that are in their grace, so that it outlasts them.
    pub own_version: u64,
    pub clusters: Vec<Arc<Resource>>,
    /// Its routes are all open, and none has a limit that the first lacks.
    is_uniform: bool,
    /// In order of prefix.
    entries: Vec<Entry>,
}

/// One Envoy route.
pub struct Entry {
    /// The prefix of the deepest scope that could hold it.
    pub prefix: Box<str>,
    /// Its place in the API's routes.
    pub route: usize,
    pub form: Form,
    pub destination: Destination,
    pub bytes: Box<[u8]>,
    pub holds_secret: bool,
}

impl PartialEq for EncodedApi {
    fn eq(&self, other: &EncodedApi) -> bool {
        self.version == other.version
    }
}

impl EncodedApi {
    pub fn new(api: Arc<Api>) -> Arc<EncodedApi> {
        let mut pools = Pools::new(&api);
        let mut entries = Vec::with_capacity(api.routes.len());
        let [mut version, mut of_former_routes] = [(); 2].map(|()| Xxh3Default::new());
        for (index, route) in api.routes.iter().enumerate() {
            let status = features::from_client().find_map(|feature| feature.direct_response(&route.policy));
            let destination = status.map_or_else(|| pools.destination(route), Destination::Status);
            let prefix = route
                .id
                .path
                .fixed_segments()
                .take(scope::DEEPEST)
                .fold(String::from("/"), |prefix, segment| prefix + segment + "/");
            for &form in Form::all_for(&route.id.path) {
                let encode = || route::encode(&api, route, form, &destination).into_bytes();
                let (bytes, holds_secret) = redactable::traced(encode);
                if api.is_former(route) { &mut of_former_routes } else { &mut version }.update(&bytes);
                entries.push(Entry {
                    prefix: prefix.as_str().into(),
                    route: index,
                    form,
                    destination: destination.clone(),
                    bytes: bytes.into(),
                    holds_secret,
                });
            }
        }
        // A table has more of the CORS policy and the hosts than the routes do. Both are the same for the whole API.
        (api.routes.first().map(|route| &route.policy.cors.value), api.own_hosts()).hash(&mut version);
        entries.sort_by(|a, b| a.prefix.cmp(&b.prefix));
        let clusters = pools.finish();
        let own_version = version.digest();
        let version = own_version ^ of_former_routes.digest();
        let is_uniform =
            api.routes.iter().all(|route| route.is_open() && !route.policy.has_limit_beyond(&api.routes[0].policy));
        Arc::new(EncodedApi { api, version, own_version, clusters, is_uniform, entries })
    }

    pub fn file(&self) -> &FileKey {
        &self.api.inputs.file
    }

    /// False if a request to `route` could escape no restriction of this API, which saves a look at each of its routes.
    pub fn may_restrict(&self, route: &Route) -> bool {
        !self.is_uniform || self.api.routes.first().is_some_and(|first| first.policy.has_limit_beyond(&route.policy))
    }

    pub fn route(&self, entry: &Entry) -> &Route {
        &self.api.routes[entry.route]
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

    /// The entries that no longer prefix could hold.
    pub fn entries_at(&self, prefix: &str) -> &[Entry] {
        let under = self.entries_under(prefix);
        &under[..under.partition_point(|entry| *entry.prefix == *prefix)]
    }
}
