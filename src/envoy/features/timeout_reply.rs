//! A route's own reply to a timeout. A reply mapper writes its body, and a script its status and headers, because a
//! mapper's are the same for every route.

use super::timeouts::{REPLY_FILTER, replaceable, route_timed_out};
use super::{Feature, Filter, Gateway, Policy, ResponseMapper, RouteDraft};
use crate::envoy::draft::filter::run_script;
use crate::envoy::draft::replies::{has_metadata, mapper, when};
use crate::envoy::proto::{strings, switch};
use crate::input::config::Reply;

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
        let body = body.as_ref().map(|body| route.redactor.text(body));
        let content_type = content_type.as_ref().map(|name| route.redactor.text(name));
        let arguments = [
            ("marker", Some("1")),
            ("status", status.as_deref()),
            ("body", body),
            ("contentType", content_type.or(body.and(Some("text/plain")))),
            ("close", switch(*close)),
        ];
        route.enable(REPLY_FILTER, run_script());
        route.set_metadata(REPLY_FILTER, strings(arguments));
    }
}
