//! Async routes: a script answers 202 once the request is in, and calls the backend without waiting for it.

use super::{ClusterDraft, Feature, Filter, Gateway, Policy, ResponseMapper, RouteDraft};
use crate::envoy::draft::filter::{http_filter, request_mutation, run_script, script, upstream_codec};
use crate::envoy::draft::replies::{has_status, mapper};
use crate::envoy::proto::{HeaderEdit, overwrite, strings};
use crate::envoy::statistics::{ASYNC, async_id};
use crate::input::config::Timer;
use crate::model::Mode;

const FILTER: &str = "async";

pub struct AsyncCalls;

impl Feature for AsyncCalls {
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        vec![Filter::dormant_script(FILTER, include_str!("async.lua"))]
    }

    /// Gives the script's 202 its content type.
    fn replies(&self, _: Gateway<'_>) -> Vec<ResponseMapper> {
        vec![mapper(has_status(202), "%LOCAL_REPLY_BODY%")]
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        if policy.mode.value != Mode::Async {
            return;
        }
        let backend = &policy.backend.value;
        // Lua's `httpCall` takes a 32-bit number, in which 0 is off.
        let timeout = policy.timeout(Timer::Route).millis().unwrap_or(0).min(i32::MAX as u64);
        let authority = match backend.targets.first() {
            Some(target) if !policy.preserve_host.value => route.redactor.text(&target.authority),
            _ => "",
        };
        let arguments = strings([
            ("cluster", route.cluster),
            ("authority", authority),
            ("path", route.redactor.text(&backend.path)),
            ("baseSegments", &route.base_segments(policy).to_string()),
            ("statistics", &format!("{ASYNC}{:x}", async_id(&route.message.name))),
            ("timeout", &timeout.to_string()),
            ("bodyLimit", &route.router.buffer_limit.to_string()),
        ]);
        route.request_headers.push(("x-request-id", "%UNIQUE_ID%".into()));
        route.enable(FILTER, run_script());
        route.set_metadata(FILTER, arguments);
    }

    /// Upstream filters that mend the script's call. `httpCall` marks it as internal, which a backend might trust.
    /// It also fixes the Host header before a backend is picked, and only a script may change that afterwards.
    fn cluster(&self, policy: &Policy, draft: &mut ClusterDraft<'_>) {
        if policy.mode.value != Mode::Async {
            return;
        }
        let (filters, not_internal) = (&mut draft.http.http_filters, HeaderEdit::Remove("x-envoy-internal".into()));
        if policy.backend.value.targets.len() > 1 && !policy.preserve_host.value {
            filters.push(request_mutation(vec![not_internal, overwrite("x-hourgate-host", "%UPSTREAM_HOST_NAME%")]));
            filters.push(http_filter("host", script(include_str!("host.lua"))));
        } else {
            filters.push(request_mutation(vec![not_internal]));
        }
        filters.push(http_filter("status", script(include_str!("async_status.lua"))));
        filters.push(upstream_codec());
        draft.linger_for(policy.timeout(Timer::Route));
    }
}
