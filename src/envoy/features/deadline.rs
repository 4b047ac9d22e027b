//! The caller's deadline. It runs on Envoy's timer for `grpc-timeout`, which, unlike the route timeout, is never held
//! against a backend. One script starts that timer, and another tells each attempt what is left.

use super::timeouts::TIME_LEFT;
use super::{Feature, Filter, Gateway, Policy, Redactor, ResponseMapper, RouteDraft};
use crate::envoy::draft::filter::{http_filter, only_if, request_mutation, script};
use crate::envoy::draft::replies::{error, when};
use crate::envoy::pb::{extensions::common::matching::v3::ExtensionWithMatcherPerRoute, lua::LuaPerRoute};
use crate::envoy::proto::{any, duration, matcher, number, overwrite, strings, switch};
use crate::input::config::{Router, Timer};
use crate::model::Mode;

/// The name of both scripts' filters, and of the metadata that they share.
const FILTER: &str = "deadline";

/// A CEL condition: the caller's deadline is what the timer stands for, and not `total`.
const IS_CALLERS: &str =
    "'deadline' in metadata.filter_metadata && 'nearlyOver' in metadata.filter_metadata['deadline']";

fn header<'a>(router: &'a Router, redactor: &Redactor) -> Option<&'a str> {
    router.deadline_header.value.as_ref().map(|name| redactor.text(name))
}

/// A CEL condition for the access log. A caller that keeps its own deadline often hangs up just before the timer fires.
pub fn ended_request() -> String {
    let gave_up = "response.code_details in ['downstream_remote_disconnect', 'http2.remote_reset'] \
                   && request.duration >= duration(metadata.filter_metadata['deadline'].nearlyOver)";
    format!("{IS_CALLERS} && (response.code_details == 'max_duration_timeout' || {gave_up})")
}

/// With no `deadlineHeader`, the scripts are off until a route that may carry gRPC switches them on.
pub struct DeadlineScripts;

impl Feature for DeadlineScripts {
    fn filters(&self, gateway: Gateway<'_>) -> Vec<Filter> {
        let header = header(&gateway.config.router, gateway.redactor);
        let is_present = |name: &str| matcher::header(name, matcher::regex(r"\C*".into()));
        let has_either = matcher::any_of(header.into_iter().chain(["grpc-timeout"]).map(is_present).collect());
        let settings = only_if(has_either, script(include_str!("deadline.lua")));
        let time_left = only_if(matcher::has_dynamic_metadata(FILTER, "millis"), script(include_str!("time_left.lua")));
        let Some(header) = header else {
            return vec![Filter::dormant(FILTER, settings), Filter::optional_per_attempt(FILTER, time_left)];
        };
        // A request with no deadline tells the backend the time that is left of the route's timeout.
        let routes_time = request_mutation(vec![overwrite(header, &format!("%REQ({TIME_LEFT})%"))]);
        let time_left = http_filter(FILTER, time_left);
        vec![Filter::always(FILTER, settings), Filter::per_attempt(routes_time), Filter::per_attempt(time_left)]
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        let (header, longest) = (header(route.router, route.redactor), policy.longest_exchange());
        let limit = route.honours_deadline.then(|| longest.millis().map_or("off".into(), |millis| millis.to_string()));
        if header.is_none() && limit.is_none() {
            return;
        }
        let streams = matches!(policy.mode.value, Mode::Streaming { .. });
        let arguments = [("header", header), ("limit", limit.as_deref()), ("streams", switch(streams))];
        route.set_metadata(FILTER, strings(arguments));
        if header.is_none() {
            route.enable(FILTER, any(&LuaPerRoute::default()));
        } else if policy.mode.value == Mode::Plain && longest < policy.timeout(Timer::Route) {
            // The router leaves `total` out of the time that it says is left, so here the scripts are never skipped.
            route.enable(FILTER, any(&ExtensionWithMatcherPerRoute { xds_matcher: Some(Default::default()) }));
        }
    }
}

pub struct DeadlineTimer;

impl Feature for DeadlineTimer {
    fn replies(&self, _: Gateway<'_>) -> Vec<ResponseMapper> {
        let fired = when(format!("response.code_details == 'max_duration_timeout' && {IS_CALLERS}"));
        let reply = error(fired, "102517", "Timeout", "The caller's own deadline passed before the exchange was over.");
        // Envoy's status is 408 while the request is still coming in.
        vec![ResponseMapper { status_code: number(504), ..reply }]
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        if route.honours_deadline {
            let timer = route.action.max_stream_duration.get_or_insert_default();
            timer.grpc_timeout_header_max = duration(policy.longest_exchange());
        }
    }
}
