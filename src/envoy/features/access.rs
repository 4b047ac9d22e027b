//! Who may call. A closed route answers 401 by itself, so it needs no filter and has no way to its backend.

use envoy_types::pb::envoy::config::route::v3::{Route, route::Action};
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::ResponseMapper;

use super::Feature;
use crate::config::access;
use crate::envoy::proto::{number, strings};
use crate::envoy::replies::{StatusReply, error, has_metadata, when};
use crate::envoy::route;
use crate::model::Policy;

pub const UNAUTHORIZED: u32 = 401;
const REPLY: StatusReply =
    (UNAUTHORIZED, "Unauthorized", "The gateway's security mode is closed, and this operation is not opened.");

/// The name of the missing cluster, and of the route's metadata that says so.
const CLOSED: &str = "closed";

pub struct Access;

impl Feature for Access {
    fn status_replies(&self) -> Vec<StatusReply> {
        vec![REPLY]
    }

    fn direct_response(&self, policy: &Policy) -> Option<u32> {
        match policy.access.value {
            access::Access::Open => None,
            access::Access::Closed => Some(UNAUTHORIZED),
        }
    }
}

pub fn refuses(route: &Route) -> bool {
    matches!(&route.action, Some(Action::DirectResponse(response)) if response.status == UNAUTHORIZED)
}

/// For the CORS filter, which passes over a direct response. The route still has no way to any backend.
pub fn refuse_in_router(route: &mut Route) {
    route.action = route::to_missing_cluster(CLOSED);
    route.metadata.get_or_insert_default().filter_metadata.insert(CLOSED.into(), strings([(CLOSED, "true")]));
}

/// Makes a 401 of the router's reply to such a route.
pub fn refusal_in_router() -> ResponseMapper {
    let (status, message, description) = REPLY;
    let is_closed = when(format!("response.code_details == 'cluster_not_found' && {}", has_metadata(CLOSED, CLOSED)));
    ResponseMapper { status_code: number(status), ..error(is_closed, &status.to_string(), message, description) }
}
