//! Encoded resources. A [`Resource`] of some [`Kind`] is hashed and encoded once, and all proxies share its bytes. Its
//! [`Summary`] tells the xDS session what the bytes mean. A [`ResourceSet`] holds the resources of one kind by name.

pub mod kind;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use envoy_types::pb::envoy::service::discovery::v3 as discovery;
use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use prost::Message;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::proto::Encoded;
use crate::base::FileKey;
use crate::envoy::pb::protobuf::Any;
pub use kind::Kind;

pub type Name = Arc<str>;

/// What delivery needs to know about a resource without decoding it.
#[derive(Debug, Default)]
pub struct Summary {
    /// The API files that it was made from.
    pub files: Box<[FileKey]>,
    /// The clusters that a table's routes or a filter uses.
    pub clusters: Box<[Name]>,
    /// The dormant filters that must be on for a table which a fallback finds, each as a bit.
    pub dormant_filters: u64,
    /// The secret that a cluster or a listener uses.
    pub secret: Option<&'static str>,
    /// Whether this is a secret with files that Envoy does not watch.
    pub needs_polling: bool,
    pub warmup: Warmup,
    /// One for each host name of an API's cluster.
    pub lookups: Box<[Lookup]>,
    /// How long a request in flight may still look a cluster up after its route has moved.
    pub linger: Duration,
    /// Whether the bytes hold a secret. A proxy's error about the resource may then quote it, and must not be shown.
    pub holds_secret: bool,
}

/// One cluster's lookup of one host name.
#[derive(Debug)]
pub struct Lookup {
    /// A hash of the name.
    pub host: u64,
    /// The id in its [counter's](super::statistics::LOOKUP) name.
    pub id: u64,
}

/// What stands between a cluster's arrival at a proxy and its use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Warmup {
    /// Plain addresses: nothing to wait for, and nothing to refuse.
    None,
    /// Certificates to load.
    #[default]
    Brief,
    /// A name to resolve, or a first health check of up to this long. Until then Envoy acknowledges no cluster at all.
    Slow(Duration),
}

#[derive(Debug, Default)]
pub struct Resource {
    pub name: Name,
    pub version: u64,
    pub summary: Summary,
    /// The resource as an entry of a delta response, up to `shared_end`. It is empty if only the name is known.
    delta_entry: Bytes,
    /// The end of the entry, of which many resources share one copy.
    shared_end: Bytes,
    /// Where the `Any` field starts, which is also an entry of a state-of-the-world response.
    any_field_at: usize,
}

pub fn version_text(version: u64) -> String {
    format!("{version:016x}")
}

/// The inverse of [`version_text`]. Another server's version becomes one that matches nothing.
pub fn parse_version(text: &str) -> u64 {
    u64::from_str_radix(text, 16).unwrap_or_else(|_| xxh3_64(text.as_bytes()))
}

impl Resource {
    pub(super) fn new(kind: Kind, name: Name, body: Encoded, summary: Summary) -> Arc<Resource> {
        Resource::versioned(kind, name, xxh3_64(body.bytes()), body, Bytes::new(), summary)
    }

    /// A resource whose body is `own` followed by `end`. The bytes of `end` are shared and not copied.
    pub(super) fn with_shared_end(kind: Kind, name: Name, own: Encoded, end: Bytes, summary: Summary) -> Arc<Resource> {
        let body = Encoded::stored([own.bytes(), &end].concat());
        Resource::versioned(kind, name, xxh3_64(body.bytes()), body, end, summary)
    }

    /// A resource with other bytes, but the same name and version.
    pub(super) fn with_body(&self, kind: Kind, body: Encoded) -> Arc<Resource> {
        Resource::versioned(kind, self.name.clone(), self.version, body, Bytes::new(), Summary::default())
    }

    fn versioned(kind: Kind, name: Name, version: u64, body: Encoded, end: Bytes, summary: Summary) -> Arc<Resource> {
        // The number of `resources` in both kinds of response, and of `resource` in an entry of a delta response.
        const RESOURCES: u32 = 2;
        let any = Encoded::new(&Any { type_url: kind.type_url().into(), value: body.into_bytes() });
        let head = discovery::Resource { name: name.to_string(), version: version_text(version), ..Default::default() };
        let head = Encoded::new(&head);
        let head_length = head.bytes().len();
        let resource = head.splice(RESOURCES, any.bytes()).into_bytes();
        let entry = Encoded::default().splice(RESOURCES, &resource).into_bytes();
        let any_field_at = entry.len() - (resource.len() - head_length);
        let delta_entry = Bytes::copy_from_slice(&entry[..entry.len() - end.len()]);
        Arc::new(Resource { name, version, summary, delta_entry, shared_end: end, any_field_at })
    }

    /// A cluster that an earlier run has encoded.
    pub fn stored_cluster(name: Name, body: Vec<u8>, summary: Summary) -> Arc<Resource> {
        Resource::new(Kind::Cluster, name, Encoded::stored(body), summary)
    }

    /// A resource that a proxy holds and this process has never seen.
    pub fn unknown(name: Name, version: u64) -> Arc<Resource> {
        Arc::new(Resource { name, version, ..Default::default() })
    }

    /// Stands for a table of which a proxy holds this version or `other`, and so may use the clusters of both.
    pub fn or(&self, other: Option<&Arc<Resource>>) -> Arc<Resource> {
        let clusters = self.summary.clusters.iter().chain(other.iter().flat_map(|other| &other.summary.clusters));
        let clusters: BTreeSet<&Name> = clusters.collect();
        let summary = Summary { clusters: clusters.into_iter().cloned().collect(), ..Summary::default() };
        Arc::new(Resource { name: self.name.clone(), version: self.digest(), summary, ..Default::default() })
    }

    pub fn is_known(&self) -> bool {
        !self.delta_entry.is_empty()
    }

    pub fn delta_entry(&self) -> [Bytes; 2] {
        [self.delta_entry.clone(), self.shared_end.clone()]
    }

    pub fn sotw_entry(&self) -> [Bytes; 2] {
        [self.delta_entry.slice(self.any_field_at..), self.shared_end.clone()]
    }

    pub fn any(&self) -> Option<Any> {
        // Past the field's one-byte key.
        Any::decode_length_delimited(self.sotw_entry().concat().get(1..)?).ok()
    }

    fn digest(&self) -> u64 {
        xxh3_64_with_seed(self.name.as_bytes(), self.version)
    }
}

impl PartialEq for Resource {
    fn eq(&self, other: &Resource) -> bool {
        self.version == other.version
    }
}

/// Copies share their structure, so a copy costs nothing and a comparison costs only the differences.
#[derive(Clone, Debug, Default)]
pub struct ResourceSet {
    by_name: OrdMap<Name, Arc<Resource>>,
    digest: u64,
}

impl ResourceSet {
    /// A hash of the content.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Resource>> {
        self.by_name.get(name)
    }

    pub fn contains(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Resource>> {
        self.by_name.values()
    }

    pub fn with_prefix<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = &'a Arc<Resource>> {
        let from = self.by_name.range(Name::from(prefix)..);
        from.take_while(move |(name, _)| name.starts_with(prefix)).map(|(_, resource)| resource)
    }

    pub fn insert(&mut self, resource: Arc<Resource>) {
        self.digest ^= resource.digest();
        if let Some(replaced) = self.by_name.insert(resource.name.clone(), resource) {
            self.digest ^= replaced.digest();
        }
    }

    pub fn remove(&mut self, name: &str) {
        if self.contains(name)
            && let Some(removed) = self.by_name.remove(name)
        {
            self.digest ^= removed.digest();
        }
    }

    /// The resources to add or replace, and those to remove, to turn this set into `wanted`.
    pub fn changes_to(&self, wanted: &ResourceSet) -> (Vec<Arc<Resource>>, Vec<Arc<Resource>>) {
        let (mut put, mut removed) = (Vec::new(), Vec::new());
        if self != wanted {
            for item in self.by_name.diff(&wanted.by_name) {
                match item {
                    DiffItem::Add(_, new) | DiffItem::Update { new: (_, new), .. } => put.push(new.clone()),
                    DiffItem::Remove(_, resource) => removed.push(resource.clone()),
                }
            }
        }
        (put, removed)
    }
}

impl PartialEq for ResourceSet {
    fn eq(&self, other: &ResourceSet) -> bool {
        self.digest == other.digest
    }
}

impl FromIterator<Arc<Resource>> for ResourceSet {
    fn from_iter<I: IntoIterator<Item = Arc<Resource>>>(resources: I) -> ResourceSet {
        let mut set = ResourceSet::default();
        resources.into_iter().for_each(|resource| set.insert(resource));
        set
    }
}
