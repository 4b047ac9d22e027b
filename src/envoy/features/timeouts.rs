//! Timeouts: Envoy's timer for each of hourgate's, on a plain or a streaming route, and the reply when it fires.

use super::{ClusterDraft, Feature, Gateway, HttpConnectionManager, Policy, ResponseMapper, RouteDraft};
use crate::base::Timeout;
use crate::envoy::draft::replies::{error, flagged, has_metadata, when};
use crate::envoy::pb::core::HttpProtocolOptions;
use crate::envoy::proto::{duration, number, set_header, strings, switch};
use crate::input::config::Timer;
use crate::model::Mode;

/// Metadata of a streaming route, which says what Envoy's timers stand for there.
const STREAMING: &str = "streaming";
const PER_TRY_IS_ROUTE: &str = "route";
const TOTAL_IS_STREAMING_LIMIT: &str = "limit";

/// The header in which the router tells a backend how many milliseconds an attempt has.
pub const TIME_LEFT: &str = "x-envoy-expected-rq-timeout-ms";

/// The filter and metadata of a route's own reply to a timeout, and the header that has that filter finish a reply.
pub const REPLY_FILTER: &str = "reply";
pub const REPLY_MARKER: &str = "x-hourgate-reply";

/// A CEL condition: the connect timeout has fired.
pub const CONNECT_TIMED_OUT: &str = "response.code_details.contains('connection_timeout')";

/// How to tell that a timeout has fired. Several set no response flag, so all go by Envoy's details.
pub struct Expiry {
    /// The timeout's name in the access log.
    pub name: &'static str,
    details: &'static str,
    /// The streaming route's metadata that must be present too.
    role: Option<&'static str>,
    code: &'static str,
    description: &'static str,
}

const fn expiry(name: &'static str, details: &'static str, code: &'static str, description: &'static str) -> Expiry {
    Expiry { name, details, role: None, code, description }
}

const NOT_BEGUN: &str = "The route timeout fired before the backend had begun to answer.";
const HEADERS_LATE: &str = "The request headers timeout fired before they were all in.";

/// The timeouts that a route's `response` answers for.
const ROUTE_TIMEOUTS: [Expiry; 6] = [
    expiry("route", "response_timeout", "102504", "The route timeout fired before the backend had answered."),
    expiry("route", "upstream_per_try_timeout", "102504", NOT_BEGUN).with_role(PER_TRY_IS_ROUTE),
    expiry("perTry", "upstream_per_try_timeout", "102504", "The perTry timeout fired on the last attempt."),
    expiry("maxStreaming", "max_duration_timeout", "102516", "The maximum streaming timeout fired.")
        .with_role(TOTAL_IS_STREAMING_LIMIT),
    expiry("total", "max_duration_timeout", "102516", "The total timeout fired before the exchange was over."),
    expiry("idle", "stream_idle_timeout", "102513", "The idle timeout fired: the request was silent for too long."),
];

const CLIENT_TIMEOUTS: [Expiry; 2] = [
    expiry("request", "request_overall_timeout", "408", "The request timeout fired before the whole request was in."),
    expiry("requestHeaders", "request_header_timeout", "408", HEADERS_LATE),
];

impl Expiry {
    const fn with_role(self, role: &'static str) -> Expiry {
        Expiry { role: Some(role), ..self }
    }

    pub fn all() -> impl Iterator<Item = &'static Expiry> {
        ROUTE_TIMEOUTS.iter().chain(&CLIENT_TIMEOUTS)
    }

    /// A CEL condition: this timeout has fired.
    pub fn condition(&self) -> String {
        let role = self.role.map(|role| format!(" && {}", has_metadata(STREAMING, role))).unwrap_or_default();
        format!("response.code_details == '{}'{role}", self.details)
    }
}

/// A CEL condition: a timeout that a route's `response` answers for has fired.
pub fn route_timed_out() -> String {
    let plain = ROUTE_TIMEOUTS.iter().filter(|expiry| expiry.role.is_none());
    let details: Vec<String> = plain.map(|expiry| format!("'{}'", expiry.details)).collect();
    format!("response.code_details in [{}]", details.join(", "))
}

/// Marks a mapper's replies for the script that applies a route's own reply. Other routes have no marker to copy.
pub fn replaceable(mapper: ResponseMapper) -> ResponseMapper {
    let marker = set_header(REPLY_MARKER, &format!("%METADATA(ROUTE:{REPLY_FILTER}:marker)%"));
    ResponseMapper { headers_to_add: vec![marker], ..mapper }
}

pub struct Timeouts;

impl Feature for Timeouts {
    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        let timeouts = &gateway.config.timeouts;
        manager.request_headers_timeout = duration(timeouts.request_headers.value);
        manager.request_timeout = duration(timeouts.request.value);
        manager.stream_idle_timeout = duration(timeouts.stream_idle.value);
        manager.common_http_protocol_options.get_or_insert_default().idle_timeout =
            duration(timeouts.client_idle.value);
        // An idle connection stays open for this long after its timeout, 5 s by default.
        manager.drain_timeout = duration(Timeout::Millis(500));
    }

    fn replies(&self, _: Gateway<'_>) -> Vec<ResponseMapper> {
        let fired = |expiry: &Expiry| error(when(expiry.condition()), expiry.code, "Timeout", expiry.description);
        let mut mappers: Vec<ResponseMapper> = ROUTE_TIMEOUTS.iter().map(fired).map(replaceable).collect();
        mappers.extend(CLIENT_TIMEOUTS.iter().map(fired));
        mappers.push(error(flagged("UT"), "102504", "Timeout", "The perTry timeout fired, and no retry succeeded."));
        let description = "The connect timeout fired before the backend had accepted.";
        mappers.push(error(when(CONNECT_TIMED_OUT.into()), "102503", "Timeout", description));
        mappers
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        let [mut whole, mut per_try, hedge] =
            [Timer::Route, Timer::PerTry, Timer::Hedge].map(|timer| policy.timeout(timer));
        let total = policy.longest_exchange();
        if let Mode::Streaming { .. } = policy.mode.value {
            // Envoy's per-try timeout ends at the response headers, which is what `route` means here.
            let per_try_role = (PER_TRY_IS_ROUTE, switch(whole <= per_try));
            let total_role = (TOTAL_IS_STREAMING_LIMIT, switch(total < policy.timeout(Timer::Total)));
            route.set_metadata(STREAMING, strings([per_try_role, total_role]));
            route.message.request_headers_to_remove.push(TIME_LEFT.into());
            (whole, per_try) = (Timeout::Off, per_try.min(whole));
        }
        route.action.timeout = duration(whole);
        route.action.idle_timeout = duration(policy.timeout(Timer::Idle));
        if hedge.is_on() {
            // The per-try timer then starts another attempt, and ends none.
            route.action.hedge_policy.get_or_insert_default().hedge_on_per_try_timeout = true;
            per_try = hedge;
        }
        if per_try.is_on() {
            let retry = route.action.retry_policy.insert(Default::default());
            (retry.num_retries, retry.per_try_timeout) = (number(0), duration(per_try));
        }
        if total.is_on() {
            route.action.max_stream_duration.get_or_insert_default().max_stream_duration = duration(total);
        }
        // A stream duration switches the route's `timeout` off, and this header switches it on again.
        if route.action.max_stream_duration.is_some()
            && let Some(millis) = whole.millis()
        {
            route.request_headers.push(("x-envoy-upstream-rq-timeout-ms", millis.to_string()));
        }
    }

    fn cluster(&self, policy: &Policy, draft: &mut ClusterDraft<'_>) {
        draft.message.connect_timeout = duration(policy.timeout(Timer::Connect));
        // The route's `poolIdle` is for its own protocol, and a WebSocket's connection is of no use afterwards.
        let is_for_upgrades = draft.protocol != policy.protocol.value;
        let idle = if is_for_upgrades { Timeout::Millis(0) } else { policy.timeout(Timer::PoolIdle) };
        draft.http.common_http_protocol_options = Some(match idle {
            // To Envoy an idle timeout of 0 is never, and one of 1 ms still reuses connections.
            Timeout::Millis(0) => HttpProtocolOptions { max_requests_per_connection: number(1), ..Default::default() },
            idle => HttpProtocolOptions { idle_timeout: duration(idle), ..Default::default() },
        });
    }
}
