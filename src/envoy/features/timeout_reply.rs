//! A route's own reply to a timeout. A reply mapper writes its body, and a script its status and headers, because a
//! mapper's are the same for every route.

use super::Feature;
use super::timeouts::{REPLY_FILTER, replaceable, route_timed_out};
use crate::envoy::draft::filter::{Filter, run_script};
use crate::envoy::draft::replies::{has_metadata, mapper, when};
use crate::envoy::draft::{Gateway, RouteDraft};
use crate::envoy::proto::{ResponseMapper, strings};
use crate::input::config::route::reply::Reply;
use crate::model::Policy;

pub struct TimeoutReply;

impl Feature for TimeoutReply {
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        vec![Filter::dormant_script(REPLY_FILTER, include_str!("reply.lua"))]
    }

    fn replies(&self, _: Gateway<'_>) -> Vec<ResponseMapper> {
        let has_own_body = format!("{} && {}", route_timed_out(), has_metadata(REPLY_FILTER, "body"));
        vec![replaceable(mapper(when(has_own_body), &format!("%METADATA(ROUTE:{REPLY_FILTER}:body)%")))]
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        let Some(Reply { status, body, content_type, close }) = policy.reply.value.as_deref() else { return };
        let status = status.map(|status| status.to_string());
        let arguments = [
            ("marker", Some("1")),
            ("status", status.as_deref()),
            ("body", body.as_ref().map(|text| route.redactor.text(text))),
            (
                "contentType",
                content_type.as_ref().map(|text| route.redactor.text(text)).or(body.as_ref().map(|_| "text/plain")),
            ),
            ("close", close.then_some("true")),
        ];
        route.enable(REPLY_FILTER, run_script());
        route.set_metadata(REPLY_FILTER, strings(arguments.into_iter().filter_map(|(key, value)| Some((key, value?)))));
    }
}
