//! Each feature's Envoy side, in a file of its own, and the one list that orders them.

mod access;
mod access_log;
mod async_calls;
mod backend;
mod backend_orders;
mod circuit_breakers;
mod compression;
mod cors;
mod deadline;
mod encoded_slashes;
mod expose;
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

use envoy_types::pb::envoy::config::route::v3 as route;
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::{
    HttpConnectionManager, HttpFilter, ResponseMapper,
};

use super::assembly::clusters::ClusterDraft;
use super::assembly::route::RouteDraft;
use super::assembly::table::HostDraft;
use super::draft::filter::{Filter, FilterConfig};
use super::resources::gateway_cluster::GatewayCluster;
use super::routing::matching::Form;
use super::routing::scope::Lookup;
use crate::input::config::Config;
use crate::input::config::environment::Environment;
use crate::input::config::security::{KeySets, Trust};
use crate::model::{Policy, Route};
pub use access::{UNAUTHORIZED, config_of_clients};

/// Makes the list, and checks that each field of [`Policy`] is carried by exactly one feature. `hosts` is the
/// exception: it decides which `virtual_hosts` a route stands in.
macro_rules! features {
    ($($(#[$only:meta])? $feature:path => [$($field:ident),*],)*) => {
        const FEATURES: &[&dyn Feature] = &[$($(#[$only])? &$feature,)*];

        // If this lacks a field, add the feature that carries it to the list below.
        const _: fn(Policy) -> Policy = |policy| Policy { $($($field: policy.$field,)*)* hosts: policy.hosts };
    };
}

// From the client to the backend, which is the order of the filters.
features! {
    // These two are first, because they need no route and no credentials. A health check is not redirected.
    health_path::HealthPath => [],
    redirect::RedirectToHttps => [],
    // Before the others, which must see the request's final route.
    scopes::Scopes => [],
    // Before access, because it has the route looked up again.
    deadline::DeadlineScripts => [],
    // Before access, because a 401 would tell that the route is there.
    expose::Expose => [expose],
    // Before access, because a preflight has no credentials.
    cors::Cors => [cors],
    // Before all that reads the body or calls the backend.
    access::Access => [access],
    // After access, which may move a request to its twin route, and whose replies would take any RBAC refusal for theirs.
    encoded_slashes::EncodedSlashes => [encoded_slashes],
    // Before those that make a response, so that theirs is compressed too.
    compression::Compression => [],
    // Before the features that ask it for a header.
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
    health::Health => [health],
    circuit_breakers::CircuitBreakers => [circuit_breakers],
    // Before timeouts, whose `perTry` is part of the retry policy.
    retries::Retries => [retries],
    timeouts::Timeouts => [timeouts],
    // After timeouts, whose replies it replaces.
    timeout_reply::TimeoutReply => [reply],
    // After timeouts, which build on its timer, and after their own reply, which must not replace its.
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

/// The order in which a request passes the features: that of the filters, and of direct responses.
pub fn from_client() -> impl DoubleEndedIterator<Item = &'static dyn Feature> {
    FEATURES.iter().copied()
}

/// The order in which a response passes them. Their replies are tried in it, and a route and its cluster are drafted
/// in it, so that each feature can build on what those after it in the list have written.
pub fn from_backend() -> impl Iterator<Item = &'static dyn Feature> {
    from_client().rev()
}

/// All that a listener may depend on. It has no API, since a changed listener drains its connections.
#[derive(Clone, Copy)]
pub struct Gateway<'a> {
    pub config: &'a Config,
    pub environment: &'a Environment,
}

impl<'a> Gateway<'a> {
    pub fn trust(self) -> &'a Trust {
        self.config.security.of(self.environment)
    }
}

/// What one feature adds to Envoy's resources. It implements only the parts that it has.
pub trait Feature {
    /// Its HTTP filters.
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        Vec::new()
    }

    /// The settings of those that are [discovered](Filter::discovered).
    fn filter_configs(&self, _: Gateway<'_>, _: &KeySets) -> Vec<FilterConfig> {
        Vec::new()
    }

    /// The filters that run for each attempt, between the router and the backend. A cluster's own replace them.
    fn attempt_filters(&self, _: Gateway<'_>) -> Vec<HttpFilter> {
        Vec::new()
    }

    /// Sets anything else in each listener.
    fn listener(&self, _: Gateway<'_>, _: &mut HttpConnectionManager) {}

    /// The clusters that it names in the listeners. A proxy gets them first.
    fn gateway_clusters(&self, _: Gateway<'_>) -> Vec<GatewayCluster> {
        Vec::new()
    }

    /// The gateway's own replies, for causes that it can tell.
    fn replies(&self, _: Gateway<'_>) -> Vec<ResponseMapper> {
        Vec::new()
    }

    /// Sets what all routes of a table share. The table is found by this lookup.
    fn table(&self, _: Lookup, _: &mut route::RouteConfiguration) {}

    /// Sets what the routes of one virtual host share, given the policy of each.
    fn virtual_host(&self, _: &[&Policy], _: &mut HostDraft) {}

    /// Routes that are tried before those of one path, of which all the exposed ones are given. Each comes with the one
    /// whose policy it has.
    fn routes_before<'r>(&self, _: &[&'r Route], _: Form) -> Vec<(&'r Route, route::Route)> {
        Vec::new()
    }

    /// The status, if the gateway answers by itself. The route then has no cluster, and no feature writes to it.
    fn direct_response(&self, _: &Policy) -> Option<u32> {
        None
    }

    /// Writes its part of a route that the gateway answers by itself, unless that is hidden.
    fn answer(&self, _: &Policy, _: &mut route::Route) {}

    /// Writes its part of a route. A route that does not use the feature must stay as it is.
    fn route(&self, _: &Policy, _: &mut RouteDraft<'_>) {}

    /// Writes its part of a route's cluster.
    fn cluster(&self, _: &Policy, _: &mut ClusterDraft<'_>) {}
}
