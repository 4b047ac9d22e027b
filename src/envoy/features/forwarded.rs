//! `trustedHops`: who the client is, what the backend is told of it, and Envoy's advice for a proxy at the edge.

use envoy_types::pb::envoy::config::common::mutation_rules::v3::header_mutation::Action;
use envoy_types::pb::envoy::config::core::v3::Http2ProtocolOptions;
use envoy_types::pb::envoy::config::core::v3::http_protocol_options::HeadersWithUnderscoresAction;
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::{
    HttpConnectionManager, ResponseMapper,
};
use envoy_types::pb::google::protobuf::UInt64Value;

use super::{Feature, Gateway};
use crate::base::text::is_plain_path;
use crate::config::headers::Direction;
use crate::config::router::Router;
use crate::envoy::proto::{early_mutation, flag, literal, number, remove_headers, set_header};
use crate::envoy::replies::{error, when};
use crate::envoy::route::RouteDraft;
use crate::model::{Mode, Policy};

const PREFIX: &str = "x-forwarded-prefix";

/// Load balancers pass these on from the client, and frameworks believe them.
const UNVOUCHED: [&str; 5] =
    ["x-forwarded-port", PREFIX, "x-forwarded-scheme", "x-forwarded-server", "x-forwarded-ssl"];

pub struct Forwarded;

/// A format string. Without `trustedHops`, Envoy's own idea of the client comes from a header that anyone can send.
pub fn client(router: &Router) -> &'static str {
    match router.edge.trusted_hops.value {
        Some(_) => "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%",
        None => "%DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT%",
    }
}

/// Leaves only the client in `x-forwarded-for`, so that no backend need know which entries are true.
pub fn client_address(gateway: Gateway<'_>) -> Option<Action> {
    gateway
        .config
        .router
        .edge
        .trusted_hops
        .value
        .map(|_| Action::Append(set_header("x-forwarded-for", client(&gateway.config.router))))
}

impl Feature for Forwarded {
    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        let Some(hops) = gateway.config.router.edge.trusted_hops.value else { return };
        (manager.use_remote_address, manager.xff_num_trusted_hops) = (flag(true), hops);
        (manager.skip_xff_append, manager.preserve_external_request_id) = (true, hops > 0);
        let mut edits = match hops {
            0 => vec![remove_headers("x-forwarded-")],
            _ => UNVOUCHED.map(|name| Action::Remove(name.into())).into(),
        };
        edits.push(Action::Remove("forwarded".into()));
        edits.push(Action::Append(set_header("x-forwarded-host", "%REQ(:AUTHORITY)%")));
        manager.early_header_mutation_extensions.push(early_mutation(edits));

        manager.common_http_protocol_options.get_or_insert_default().headers_with_underscores_action =
            HeadersWithUnderscoresAction::RejectRequest.into();
        manager.http2_protocol_options = Some(Http2ProtocolOptions {
            max_concurrent_streams: number(100),
            initial_stream_window_size: number(64 << 10),
            initial_connection_window_size: number(1 << 20),
            ..Default::default()
        });
    }

    fn replies(&self, gateway: Gateway<'_>) -> Vec<ResponseMapper> {
        let description = "A header's name has an underscore, which the gateway refuses as trustedHops is set.";
        let reply = || {
            error(
                when("response.code_details.endsWith('unexpected_underscore')".into()),
                "400",
                "Bad Request",
                description,
            )
        };
        gateway.config.router.edge.trusted_hops.value.map(|_| reply()).into_iter().collect()
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        if route.router.edge.trusted_hops.value.is_none() {
            return;
        }
        let has_rule =
            policy.headers.value.as_ref().is_some_and(|rules| rules.find(Direction::Request, PREFIX).is_some());
        route.request_headers.extend(prefix(policy).filter(|_| !has_rule).map(|format| (PREFIX, format)));
        // On HTTP/2, the small window would otherwise be the largest body that can be held.
        if policy.further_attempts() > 0 || policy.mode.value == Mode::Async {
            route.message.request_body_buffer_limit = Some(UInt64Value { value: route.router.buffer_limit.into() });
        }
    }
}

/// A format string for what the client's path has before the backend's, if anything. Where the backend's path is not
/// the end of the base path, it is the whole base path.
fn prefix(policy: &Policy) -> Option<String> {
    let (base, own) = (policy.base_path.value.0.expose(), policy.backend.value.path.expose());
    let prefix = Some(base.strip_suffix(own).unwrap_or(base)).filter(|prefix| !prefix.is_empty())?;
    // Only the request knows what a template stands for, and how other characters are escaped.
    Some(match is_plain_path(prefix) {
        true => literal(prefix),
        false => {
            let segments = "/[^/]*".repeat(prefix.matches('/').count());
            format!(r"%CEL(re.extract(request.url_path, '^{segments}', '\\0'))%")
        }
    })
}
