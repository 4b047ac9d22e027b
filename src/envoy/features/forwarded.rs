//! Who the client is, and what a backend is told of it. Nothing that a client says of itself is believed, and only
//! `trustedHops` entries of `x-forwarded-for` are. Envoy's advice for a proxy at the edge is here too.

use super::{Feature, Gateway, HttpConnectionManager, Policy, Redactor, RouteDraft};
use crate::base::text::is_plain_path;
use crate::envoy::draft::header_names::{in_any_spelling, other_than, remove_all, with_underscores};
use crate::envoy::pb::core::Http2ProtocolOptions;
use crate::envoy::proto::{HeaderEdit, early_mutation, flag, literal, number, overwrite, set_header};
use crate::input::config::Router;
use crate::input::config::gateway::edge::DROPPED;
use crate::input::config::route::headers::Direction;
use crate::model::Mode;

/// A format string for the client's address.
pub const CLIENT: &str = "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%";

const FAMILY: &str = "x-forwarded-";
const FOR: &str = "x-forwarded-for";
const HOST: &str = "x-forwarded-host";
const PREFIX: &str = "x-forwarded-prefix";

pub struct Forwarded;

/// Behind a proxy, leaves only the client in `x-forwarded-for`. That is whoever connected, if the entry is no address.
pub fn client_address(gateway: Gateway<'_>) -> Option<HeaderEdit> {
    (gateway.config.router.edge.trusted_hops.value > 0).then(|| overwrite(FOR, CLIENT))
}

impl Feature for Forwarded {
    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        let router = &gateway.config.router;
        let mut edits = vec![remove_all(dropped_names(router, gateway.redactor))];
        if !router.edge.passes(HOST) {
            edits.push(overwrite(HOST, "%REQ(:AUTHORITY)%"));
        }
        // Envoy's own entry would have another address for a client on loopback.
        (manager.use_remote_address, manager.skip_xff_append) = (flag(true), true);
        let hops = router.edge.trusted_hops.value;
        edits.push(overwrite(FOR, &if hops == 0 { CLIENT.into() } else { entry_from_end(hops) }));
        (manager.xff_num_trusted_hops, manager.preserve_external_request_id) = (hops.min(1), hops > 0);
        manager.early_header_mutation_extensions.push(early_mutation(edits));
        manager.http2_protocol_options = Some(Http2ProtocolOptions {
            max_concurrent_streams: number(100),
            initial_stream_window_size: number(64 << 10),
            initial_connection_window_size: number(1 << 20),
            ..Default::default()
        });
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        let rule = policy.headers.value.as_ref().and_then(|rules| rules.find(Direction::Request, PREFIX));
        if rule.is_none() && !route.router.edge.passes(PREFIX) {
            set_prefix(policy, route);
        }
    }
}

/// An expression for the names of the headers that no request keeps.
fn dropped_names(Router { edge, deadline_header, .. }: &Router, redactor: &Redactor) -> String {
    let (passed, dropped): (Vec<&str>, Vec<&str>) = DROPPED.into_iter().partition(|name| edge.passes(name));
    let mut choices: Vec<String> = dropped.into_iter().map(in_any_spelling).collect();
    let deadline = deadline_header.value.as_ref().map(|name| redactor.text(name));
    choices.extend(passed.into_iter().chain(["x-request-id"]).chain(deadline).filter_map(with_underscores));
    let families = [FAMILY, "x-envoy-", "x-hourgate-"].into_iter().filter_map(with_underscores);
    choices.extend(families.map(|start| start + r"\C*"));
    if edge.trusted_hops.value == 0 {
        let passed: Vec<&str> = edge.pass_headers.value.iter().filter_map(|name| name.strip_prefix(FAMILY)).collect();
        choices.push(format!("{FAMILY}{}", other_than(&passed)));
    }
    choices.join("|")
}

/// A format string that ends in one entry of `x-forwarded-for`, without the port or brackets that Envoy would stumble over.
fn entry_from_end(place: u32) -> String {
    let entry = r"\[([^,\]]*)\](?::[0-9]+)?|([0-9.]+):[0-9]+|([^, \t]*)";
    let whole = format!(r"(?:^|,)[ \t]*(?:{entry})[ \t]*(?:,[^,]*){{{}}}$", place - 1).replace('\\', r"\\");
    // With too few entries the expression gives nothing, and an empty value would leave the client's header in place.
    format!(r"-,%CEL(re.extract(request.headers['{FOR}'], '{whole}', '\\1\\2\\3'))%")
}

/// Tells the backend what the client's path has before its own, if anything. Where the backend's path is not the end
/// of the base path, that is the whole base path.
fn set_prefix(policy: &Policy, route: &mut RouteDraft<'_>) {
    let (base, own) = (route.redactor.text(&policy.base_path.value.0), route.redactor.text(&policy.backend.value.path));
    let prefix = base.strip_suffix(own).unwrap_or(base);
    if prefix.is_empty() {
        return;
    }
    if !is_plain_path(prefix) {
        // Only the request knows what a template stands for, and how other characters are escaped.
        let segments = "/[^/]*".repeat(prefix.matches('/').count());
        route.request_headers.push((PREFIX, format!(r"%CEL(re.extract(request.url_path, '^{segments}', '\\0'))%")));
    } else if policy.mode.value == Mode::Async {
        route.request_headers.push((PREFIX, literal(prefix)));
    } else {
        // The router sets a header more cheaply than a filter does.
        route.message.request_headers_to_add.push(set_header(PREFIX, &literal(prefix)));
    }
}
