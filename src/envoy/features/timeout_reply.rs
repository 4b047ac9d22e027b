//! A route's own reply to a timeout. A reply mapper writes its body, and a script its status and headers, because a
//! mapper's are the same for every route.

use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::ResponseMapper;

use super::timeouts::route_timed_out;
use super::{Feature, Gateway};
use crate::base::redactable::Redactable;
use crate::envoy::assembly::route::RouteDraft;
use crate::envoy::draft::filter::{Filter, run_script};
use crate::envoy::draft::replies::{has_metadata, mapper, when};
use crate::envoy::proto::{set_header, strings};
use crate::input::config::route::reply::Reply;
use crate::model::Policy;

const FILTER: &str = "reply";
/// The header that tells the script to finish a reply.
pub const MARKER: &str = "x-hourgate-reply";

pub struct TimeoutReply;

/// Has the script finish this mapper's replies. The marker for it is set only on routes with a reply of their own.
pub fn replaceable(mapper: ResponseMapper) -> ResponseMapper {
    let marker = set_header(MARKER, &format!("%METADATA(ROUTE:{FILTER}:marker)%"));
    ResponseMapper { headers_to_add: vec![marker], ..mapper }
}

impl Feature for TimeoutReply {
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        vec![Filter::dormant_script(FILTER, include_str!("reply.lua"))]
    }

    fn replies(&self, _: Gateway<'_>) -> Vec<ResponseMapper> {
        let has_own_body = format!("{} && {}", route_timed_out(), has_metadata(FILTER, "body"));
        vec![replaceable(mapper(when(has_own_body), &format!("%METADATA(ROUTE:{FILTER}:body)%")))]
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        let Some(Reply { status, body, content_type, close }) = policy.reply.value.as_deref() else { return };
        let status = status.map(|status| status.to_string());
        let arguments = [
            ("marker", Some("1")),
            ("status", status.as_deref()),
            ("body", body.as_ref().map(Redactable::expose)),
            ("contentType", content_type.as_ref().map(Redactable::expose).or(body.as_ref().map(|_| "text/plain"))),
            ("close", close.then_some("true")),
        ];
        route.enable(FILTER, run_script());
        route.set_metadata(FILTER, strings(arguments.into_iter().filter_map(|(key, value)| Some((key, value?)))));
    }
}
