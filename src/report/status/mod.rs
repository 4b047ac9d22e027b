//! Whether every edit has applied on a running server, and what is wrong with its traffic.
//!
//! The pipeline publishes an [`Overview`]. With the proxies' states, that gives a [`Status`], which is the JSON of
//! `/status`. The `status` command reads it back from each of its [`replicas`], and the page has a [`headline`].
//! The [`situation`] has what is going on now: recent failures, the [`pools`] of addresses, and the [`troubles`].

mod assessment;
pub mod headline;
mod overview;
pub mod pools;
mod remedy;
pub mod replicas;
pub mod situation;
pub mod standings;
mod text;
pub mod troubles;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::{Code, Diagnostic};
pub use overview::{Overview, Reload};
pub use situation::Situation;
use troubles::Trouble;

/// The command may read this from a server of another release. So it skips the fields that it does not need, takes
/// names as strings, and reads each diagnostic `D` as plain JSON. A field that is added needs a default.
#[derive(Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Status<D = Diagnostic> {
    pub converged: bool,
    /// Whether a file has errors or a proxy has refused an update, which waiting will not change.
    pub refused: bool,
    /// Why the server has not converged.
    pub reasons: Vec<String>,
    /// The worst first. They have no bearing on `converged`.
    #[serde(default)]
    pub troubles: Vec<Trouble>,
    /// How many more there are.
    #[serde(default)]
    pub more_troubles: usize,
    /// Equal on replicas that serve the same configuration.
    pub revision: String,
    /// Identifies the server, which may be reached under several addresses.
    pub instance: String,
    pub config: File,
    pub apis: Vec<File>,
    #[serde(skip_deserializing)]
    pub pending: Vec<String>,
    pub diagnostics: Vec<D>,
    pub environments: Vec<Arc<str>>,
    pub proxies: Vec<Proxy>,
    /// The reports of requests that arrived too fast to be counted, since the start.
    pub dropped_entries: u64,
}

#[derive(Deserialize, Serialize)]
pub struct File {
    pub file: Arc<str>,
    pub state: String,
}

#[derive(Deserialize, Serialize)]
pub struct Proxy {
    pub id: String,
    #[serde(skip_deserializing)]
    pub cluster: String,
    pub environment: Option<Arc<str>>,
    pub protocol: String,
    pub synced: bool,
    #[serde(skip_deserializing)]
    pub error: Option<String>,
    #[serde(skip_deserializing)]
    pub acknowledged: Acknowledged,
    /// Whether the proxy sends its statistics, as the bootstrap of `hourgate bootstrap` has it do.
    #[serde(skip_deserializing)]
    pub statistics: bool,
    /// `None` while `[traffic]` is off.
    pub traffic: Option<ProxyTraffic>,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ProxyTraffic {
    /// `None` if the proxy has sent no traffic to this replica.
    #[serde(skip_deserializing)]
    pub seconds_since_last: Option<u64>,
    /// Set if the proxy has sent no traffic for long, with the likely cause.
    pub problem: Option<String>,
}

/// How many resources of each type a proxy has acknowledged.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Acknowledged {
    pub secrets: usize,
    pub clusters: usize,
    pub filter_configs: usize,
    pub listeners: usize,
    pub scoped_routes: usize,
    pub route_tables: usize,
}

impl<D> Status<D> {
    pub fn synced_proxies(&self) -> usize {
        self.proxies.iter().filter(|proxy| proxy.synced).count()
    }
}

impl Status {
    /// The number of diagnostics with this code.
    pub fn count(&self, code: Code) -> usize {
        self.diagnostics.iter().filter(|diagnostic| diagnostic.code == code).count()
    }
}
