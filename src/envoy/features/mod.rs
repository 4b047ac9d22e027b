//! What each feature adds to Envoy's resources.
//!
//! A [`Feature`] is a unit struct in a file of its own, which implements the hooks that it needs. The `features!` list
//! orders them all, and the assembly calls one hook on each in turn. `retries.rs` is a typical example.
//! A feature imports the types of the hooks' signatures from here.

pub mod access;
mod access_log;
mod async_calls;
mod backend;
mod backend_orders;
mod balance;
mod circuit_breakers;
mod compression;
mod cors;
mod deadline;
mod encoded_slashes;
mod forwarded;
mod header_limits;
mod headers;
mod health;
mod health_path;
mod location;
mod login;
mod rate_limits;
mod redirect;
mod retries;
mod scopes;
#[cfg(test)]
mod test_collector;
mod timeout_reply;
mod timeouts;
mod tracing;
mod traffic;
mod unimplemented;

use std::sync::Arc;

use super::Resource;
use super::connections::gateway_cluster::GatewayCluster;
use super::draft::filter::Filter;
use super::draft::{ClusterDraft, Gateway, HostDraft, RouteDraft};
use super::pb::{hcm::HttpConnectionManager, hcm::ResponseMapper, route};
use super::redactor::Redactor;
use super::routing::matching::Form;
use super::routing::scope::Lookup;
use crate::input::config::KeySets;
use crate::model::{Policy, Route};

/// Makes the list, and checks that each field of [`Policy`] is carried by exactly one feature. The assembly handles
/// the two exceptions: `hosts` picks a route's virtual hosts, and `expose` may replace the route by a 404.
macro_rules! features {
    ($($(#[$only:meta])? $feature:path => [$($field:ident),*],)*) => {
        const FEATURES: &[&dyn Feature] = &[$($(#[$only])? &$feature,)*];

        // If this lacks a field, add the feature that carries it to the list below.
        const _: fn(Policy) -> Policy = |policy| Policy { $($($field: policy.$field,)*)* hosts: policy.hosts, expose: policy.expose };
    };
}

// From the client to the backend, which is the order of the filters.
features! {
    // These two are first, because they need no route and no credentials. A health check is not redirected.
    health_path::HealthPath => [],
    redirect::RedirectToHttps => [],
    // Before the others, which must see the request's final route.
    scopes::Scopes => [],
    // Before the deadline, whose script must see a response's real status.
    unimplemented::Unimplemented => [],
    // Before access, because it has the route looked up again.
    deadline::DeadlineScripts => [],
    // Before access, because a preflight has no credentials.
    cors::Cors => [cors],
    // Before all that reads the body or calls the backend.
    access::Access => [access],
    // After access, which may move a request to its twin route, and whose mappers match every RBAC refusal.
    encoded_slashes::EncodedSlashes => [encoded_slashes],
    // Before the features that make a response, so that their responses are compressed too.
    compression::Compression => [],
    // Before the features that add to a draft's `request_headers`, which it writes out.
    headers::Headers => [headers],
    // Before rate limits, which may go by the header that it replaces.
    login::BackendLogin => [login],
    // After access, so that a refused request uses up no allowance. Its filters read what `headers` has set.
    rate_limits::RateLimits => [rate_limit, api_rate_limit],
    access::RemoveCredentials => [],
    forwarded::Forwarded => [],
    location::RewriteLocation => [rewrite_location],
    // Before async calls, whose cluster's filters it adds to.
    backend_orders::BackendOrders => [],
    // Before timeouts, whose replies name a cause more exactly than its failures do.
    backend::Backend => [backend, base_path, protocol, preserve_host],
    // After the backend, whose replies it makes more exact, and before timeouts, which make the options that it adds to.
    header_limits::HeaderLimits => [],
    balance::Balancing => [balance],
    health::Health => [health],
    circuit_breakers::CircuitBreakers => [circuit_breakers],
    // Before timeouts, whose `perTry` is part of the retry policy.
    retries::Retries => [retries],
    timeouts::Timeouts => [timeouts],
    // After timeouts, whose replies it replaces.
    timeout_reply::TimeoutReply => [reply],
    // After timeouts, which build on its timer, and after their reply, which must not replace the deadline's.
    deadline::DeadlineTimer => [],
    // Its filter is the last, because it answers in the router's place.
    async_calls::AsyncCalls => [mode],
    access_log::AccessLog => [],
    traffic::TrafficReports => [],
    // After the logs, which it changes.
    health_path::HealthPathUnlogged => [],
    tracing::Tracing => [],
    #[cfg(test)]
    test_collector::TestCollector => [],
}

/// The order in which a request passes the features, which is that of the filters.
pub fn from_client() -> impl DoubleEndedIterator<Item = &'static dyn Feature> {
    FEATURES.iter().copied()
}

/// The order in which a response passes them. Their replies are tried in it, and a route and its cluster are drafted
/// in it, so that each feature can build on what those after it in the list have written.
pub fn from_backend() -> impl Iterator<Item = &'static dyn Feature> {
    from_client().rev()
}

/// What one feature adds to Envoy's resources. Every hook is optional. The first six depend on no API.
pub trait Feature {
    /// Lists its HTTP filters, including those that run for each attempt. `Compression` adds gzip.
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        Vec::new()
    }

    /// Gives the settings of its [discovered](Filter::discovered) filters, and the clusters that those name.
    /// `Access` sends issuers and keys this way.
    fn filter_configs(&self, _: Gateway<'_>, _: &KeySets) -> Vec<Arc<Resource>> {
        Vec::new()
    }

    /// Lists the clusters that its settings in the listener name. `Tracing` has one for the collector.
    fn gateway_clusters(&self, _: Gateway<'_>) -> Vec<GatewayCluster> {
        Vec::new()
    }

    /// Words the gateway's own replies for the causes that it knows. `RateLimits` gives the 429 its body.
    fn replies(&self, _: Gateway<'_>) -> Vec<ResponseMapper> {
        Vec::new()
    }

    /// Sets anything else in each listener, once its filters and replies are in. `AccessLog` adds its logs.
    fn listener(&self, _: Gateway<'_>, _: &mut HttpConnectionManager) {}

    /// Sets what all tables that this lookup finds have in common. `RewriteLocation` switches its filters on.
    fn table(&self, _: Lookup, _: &mut route::RouteConfiguration) {}

    /// Sets what the routes of one virtual host share, given the policy of each. `Cors` writes a large policy once.
    fn virtual_host(&self, _: &[&Policy], _: &mut HostDraft<'_>) {}

    /// Adds `OPTIONS` routes before the exposed routes of one path, as `Cors` does for preflights. Each is returned with
    /// the given route whose policy it follows.
    fn routes_before<'r>(&self, _: &[&'r Route], _: Form, _: &Redactor) -> Vec<(&'r Route, route::Route)> {
        Vec::new()
    }

    /// Writes its part of a closed route's 401, or of the 204 for `OPTIONS`. `Headers` adds the response headers.
    fn direct_response(&self, _: &Policy, _: &mut route::Route, _: &Redactor) {}

    /// Writes its part of a route to a backend, as `Retries` sets the retry policy. A route that does not use the
    /// feature must stay as it is.
    fn route(&self, _: &Policy, _: &mut RouteDraft<'_>) {}

    /// Writes its part of a route's cluster. `Health` adds the health check.
    fn cluster(&self, _: &Policy, _: &mut ClusterDraft<'_>) {}
}
