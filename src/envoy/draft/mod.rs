//! What the features write into.
//!
//! A *draft* is one of Envoy's messages while it is being built, together with what a feature needs to know about it.
//! There are drafts of a route, a cluster and a virtual host. Hooks that concern no API get the [`Gateway`].
//! The submodules build the parts that features add: [`filter`]s, local [`replies`], and edits of [`header_names`].

pub mod filter;
pub mod header_names;
pub mod replies;

pub use filter::FilterConfig;

use std::collections::HashMap;
use std::time::Duration;

use super::redactor::Redactor;
use super::routing::matching::Form;
use crate::base::Timeout;
use crate::envoy::pb::protobuf::{Any, Struct};
use crate::envoy::pb::route::{Route, RouteAction, VirtualHost};
use crate::envoy::pb::{cluster::Cluster, extensions::upstreams::http::v3::HttpProtocolOptions};
use crate::input::config::{Config, Environment, Protocol, Router, Trust};
use crate::input::openapi::{Operation, Side};
use crate::model::{Api, Policy, Template};

/// All that a listener may depend on. It includes no API, because a changed listener drains its connections.
#[derive(Clone, Copy)]
pub struct Gateway<'a> {
    pub config: &'a Config,
    pub environment: &'a Environment,
    pub redactor: &'a Redactor,
}

impl<'a> Gateway<'a> {
    pub fn trust(self) -> &'a Trust {
        self.config.security.trust(self.environment)
    }
}

/// A route that leads to a backend.
pub struct RouteDraft<'a> {
    pub redactor: &'a Redactor,
    pub router: &'a Router,
    pub api: &'a Api,
    pub cluster: &'a str,
    pub cluster_for_upgrades: Option<&'a str>,
    pub side: Side,
    pub operation: &'a Operation,
    pub path: &'a Template,
    pub form: Form,
    /// Whether a caller's deadline ends the route's requests.
    pub honours_deadline: bool,
    /// If no feature gives its match a path, the assembly adds the expression for `path`.
    pub message: Route,
    pub action: RouteAction,
    /// Headers to set before the router runs. The values are format strings.
    pub request_headers: Vec<(&'static str, String)>,
    /// Request headers to keep from the backend, unless a feature or a rule sets them.
    pub removed_headers: Vec<String>,
}

impl RouteDraft<'_> {
    /// Switches a dormant filter on for this route, with these settings.
    pub fn enable(&mut self, filter: &str, settings: Any) {
        self.message.typed_per_filter_config.insert(filter.into(), settings);
    }

    /// Adds values for scripts, reply mappers and the access log to read. Envoy never interprets them, so a user's text
    /// needs no escaping.
    pub fn set_metadata(&mut self, namespace: &str, values: Struct) {
        self.message.metadata.get_or_insert_default().filter_metadata.insert(namespace.into(), values);
    }

    /// How many segments of `path` are the base path. The placeholder of a secret counts as one.
    pub fn base_segments(&self, policy: &Policy) -> usize {
        self.redactor.text(&policy.base_path.value.0).matches('/').count()
    }
}

/// A route's cluster. It gets its endpoints after the features have run, as there may be thousands.
pub struct ClusterDraft<'a> {
    pub redactor: &'a Redactor,
    pub router: &'a Router,
    /// The policy's protocol, except in the cluster for the WebSockets of an HTTP/2 API.
    pub protocol: Protocol,
    pub message: Cluster,
    pub http: HttpProtocolOptions,
    /// How long after its route was chosen a request may still look the cluster up.
    pub linger: Duration,
}

impl ClusterDraft<'_> {
    /// Keeps the cluster on a proxy for this long after its routes have moved, but for an hour at most.
    pub fn linger_for(&mut self, timeout: Timeout) {
        const LONGEST: Duration = Duration::from_secs(3600);
        self.linger = self.linger.max(timeout.duration().unwrap_or(LONGEST).min(LONGEST));
    }
}

/// One virtual host of a route table.
pub struct HostDraft<'a> {
    pub redactor: &'a Redactor,
    pub message: VirtualHost,
    /// A route that is tried after all the others.
    pub last_route: Option<Route>,
    /// Fields to add to each route that has a given policy, in this virtual host alone.
    pub route_additions: HashMap<*const Policy, Route>,
}
