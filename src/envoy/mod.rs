//! Compiles the model into Envoy resources. Nothing here does I/O, and equal models give equal bytes.
//!
//! A [`Snapshot`](snapshot::Snapshot) is every [`Resource`](resource::Resource) that the proxies of one environment
//! should hold. To make a route, a cluster or a virtual host, the assembly starts a *draft*, lets each *feature* write
//! its part, and encodes the result. Start reading at `features/mod.rs`, or at `assembly/snapshot.rs`.
//!
//! | module | holds | imports |
//! |---|---|---|
//! | `pb`, `proto`, `redactor`, `resource`, `statistics` | Envoy's messages and helpers for them, the handling of secrets, encoded resources, the names of counters | |
//! | `connections`, `routing` | endpoints and TLS; scopes and route matches | those above |
//! | `draft` | what features write into, and the filters and replies that they build | those above |
//! | `features` | a file for each feature, and the list that orders them | those above |
//! | `assembly` | routes, clusters, listeners, route tables and the snapshot | those above |
//! | `json`, `bootstrap` | the output of `translate` and `bootstrap` | those above |

#![deny(clippy::disallowed_methods)]

mod assembly;
pub mod bootstrap;
pub mod connections;
mod draft;
mod features;
pub mod json;
mod pb;
mod proto;
mod redactor;
pub mod resource;
pub mod routing;
pub mod statistics;
#[cfg(test)]
mod tests;

pub use assembly::api::{EncodedApi, cluster_prefix};
pub use assembly::snapshot::{Apis, Snapshot};
pub use resource::{Kind, Lookup, Name, Resource, ResourceSet, Summary, Warmup, parse_version, version_text};
