//! Forwarding to the backend: its cluster, its `Host` and path, its protocol, and the replies when that fails.

use super::{ClusterDraft, Feature, Gateway, HttpConnectionManager, Policy, ResponseMapper, RouteDraft, access};
use crate::envoy::connections::cluster;
use crate::envoy::draft::replies::{NO_ROUTE, error, flagged, has_details};
use crate::envoy::pb::extensions::router::cluster_specifiers::matcher::v3 as specifier;
use crate::envoy::pb::route::ClusterSpecifierPlugin;
use crate::envoy::pb::route::route_action::{ClusterSpecifier, HostRewriteSpecifier};
use crate::envoy::proto::{any, extension, first_of, flag, matcher, set_header};
use crate::envoy::routing::matching;

/// Envoy gives both causes the same flag.
const RESET: &str =
    "The backend reset the request, or on HTTP/2 its headers are above maxHeaderKilobytes or maxHeaderCount.";

const HEAP: &str =
    "The gateway is at its memory limit, max_heap_size_bytes in Envoy's bootstrap, and takes no requests.";

/// Envoy's response flags, in the order in which they win, each with its code, message and description.
const FAILURES: [(&str, &str, &str, &str); 9] = [
    ("NR", "404", "Not Found", NO_ROUTE),
    ("UF", "102503", "Backend unreachable", "The connection to the backend failed."),
    ("UO", "102505", "Backend overloaded", "The API is at the limit of its circuit breaker or retry budget."),
    ("URX", "102506", "Retries used up", "Every attempt to reach the backend failed."),
    ("NC", "102507", "No backend", "The route's cluster is missing."),
    ("UH", "102508", "No healthy backend", "The backend's name has no address in DNS."),
    ("UR", "102509", "Backend reset", RESET),
    ("UC", "102510", "Backend closed", "The backend closed the connection."),
    ("LR", "102511", "Connection reset", "The gateway reset the connection to the backend."),
];

/// Keeps the client's `Host` on a route with retries, after which Envoy's `x-envoy-original-host` has the backend's.
const CLIENT_HOST: &str = "x-envoy-client-host";

/// A format string for the `Host` that the client sent, which the router may have replaced.
pub fn public_host() -> String {
    first_of([CLIENT_HOST, "x-envoy-original-host?:authority"].map(|names| format!("REQ({names})")))
}

pub struct Backend;

impl Feature for Backend {
    fn replies(&self, gateway: Gateway<'_>) -> Vec<ResponseMapper> {
        let failures =
            FAILURES.map(|(flag, code, message, description)| error(flagged(flag), code, message, description));
        let at_heap_limit = error(has_details("overload"), "102518", "Gateway overloaded", HEAP);
        access::refusals::for_closed_routes(gateway).into_iter().chain([at_heap_limit]).chain(failures).collect()
    }

    /// An HTTP/2 backend may refuse a `:scheme` that is not its own.
    fn listener(&self, _: Gateway<'_>, manager: &mut HttpConnectionManager) {
        manager.scheme_header_transformation.get_or_insert_default().match_upstream = true;
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        if policy.further_attempts() > 0 && !policy.preserve_host.value {
            route.message.request_headers_to_add.push(set_header(CLIENT_HOST, "%REQ(:AUTHORITY)%"));
        }
        let (base_segments, backend_path) =
            (route.base_segments(policy), route.redactor.text(&policy.backend.value.path));
        let action = &mut route.action;
        action.cluster_specifier = Some(match route.cluster_for_upgrades {
            Some(for_upgrades) => by_upgrade(for_upgrades, route.cluster),
            None => ClusterSpecifier::Cluster(route.cluster.into()),
        });
        if !policy.preserve_host.value {
            action.host_rewrite_specifier = flag(true).map(HostRewriteSpecifier::AutoHostRewrite);
        }
        if base_segments == 0 && backend_path.is_empty() {
            return;
        }
        // Replacing a prefix spares Envoy an expression for each route.
        match route.path.fixed_prefix().match_indices('/').nth(base_segments) {
            Some((slash, _)) => {
                let matcher = route.message.r#match.get_or_insert_default();
                matching::match_by_prefix(matcher, &route.path.fixed_prefix()[..=slash], route.path, route.form);
                action.prefix_rewrite = format!("{backend_path}/");
            }
            None => action.regex_rewrite = Some(matching::rewrite(base_segments, backend_path)),
        }
    }

    fn cluster(&self, _: &Policy, draft: &mut ClusterDraft<'_>) {
        let options = cluster::http_options(draft.protocol, draft.router);
        draft.http.upstream_protocol_options = options.upstream_protocol_options;
    }
}

/// Picks one cluster for a WebSocket, and another for the other requests.
fn by_upgrade(for_upgrades: &str, for_others: &str) -> ClusterSpecifier {
    let to = |cluster: &str| matcher::action("cluster", any(&specifier::ClusterAction { cluster: cluster.into() }));
    let mut choice = matcher::single(matcher::header_in_any_case("upgrade", "websocket"), to(for_upgrades));
    choice.on_no_match = Some(to(for_others).into());
    let plugin = any(&specifier::MatcherClusterSpecifier { cluster_matcher: Some(choice) });
    let extension = Some(extension("envoy.router.cluster_specifier_plugin.matcher", plugin));
    ClusterSpecifier::InlineClusterSpecifierPlugin(ClusterSpecifierPlugin { extension, is_optional: false })
}
