//! An endpoint object: where a side's requests go, and with which timeout, retries and limits.

use serde_json::json;

use crate::base::{Code, Diagnostic, Misplaced, Redactable, Span, Spanned, near_miss::nearest};
use crate::input::config::route::{balance, retries, urls};
use crate::input::config::{
    CircuitBreakers, Duration, RouteSettings, Timer, Urls, VariableDuration, WrittenDuration, WrittenRetries,
    WrittenUrl, Zero,
};
use crate::input::reader::{Block, Setting};

#[derive(Clone)]
pub struct Endpoint {
    pub span: Span,
    /// The URLs as written, which config.toml may replace.
    pub urls: Urls,
    pub failover: bool,
    /// These settings hold for this side alone, and a nearer endpoint object does not inherit them.
    pub settings: RouteSettings,
    /// An error in the object has been reported, so the routes that use it report no other.
    pub broken: bool,
}

/// Where each key of an endpoint object belongs, as a hint for a key at the wrong depth.
pub const PLACES: [Misplaced<'static>; 16] = [
    ("urls", "directly in an endpoint object"),
    ("type", "directly in an endpoint object"),
    ("balance", "directly in an endpoint object, or under `x-hourgate`"),
    ("advanceEndpointConfig", "directly in an endpoint object"),
    ("timeoutInMillis", "under an endpoint's `advanceEndpointConfig`"),
    ("retryConfig", "under an endpoint's `advanceEndpointConfig`"),
    ("circuitBreakers", "under an endpoint's `advanceEndpointConfig`"),
    ("count", "under `advanceEndpointConfig.retryConfig`"),
    ("statusCodes", "under `advanceEndpointConfig.retryConfig`"),
    ("maxConnections", "under `advanceEndpointConfig.circuitBreakers`"),
    ("maxRequests", "under `advanceEndpointConfig.circuitBreakers`"),
    ("maxPendingRequests", "under `advanceEndpointConfig.circuitBreakers`"),
    ("maxRetries", "under `advanceEndpointConfig.circuitBreakers`"),
    ("weight", "beside `url`, in an entry of `urls`"),
    ("health", "under `x-hourgate`, beside the endpoint object"),
    ("x-timeouts", "on the API, a path or an operation, beside the endpoint object"),
];

/// The type of `timeoutInMillis`, and of a project's `actionDuration`.
pub const MILLIS: VariableDuration = VariableDuration(Duration::millis(Zero::Unset));

/// The timeouts of an endpoint object, which has only `route`.
pub fn route_timeout(written: Option<Setting<WrittenDuration>>) -> Box<[(Timer, Setting<WrittenDuration>)]> {
    written.map(|written| (Timer::Route, written)).into_iter().collect()
}

impl Endpoint {
    /// An endpoint with no settings, whose URLs come from `key` at `span`.
    pub fn new(key: &'static str, span: Span, urls: Vec<Spanned<Redactable>>) -> Endpoint {
        let urls = Setting::written(urls.into_iter().map(WrittenUrl::from).collect(), key, span.clone());
        Endpoint { span, urls, failover: false, settings: RouteSettings::default(), broken: false }
    }

    pub(super) fn read(block: &Block<'_>, span: Span) -> Endpoint {
        let report = block.report();
        let errors_before = report.errors();
        let entry = urls::entry(block.key("urls", "http, https, ws or wss URLs that share one path."));
        let urls = entry.map(|entry| urls::read(entry.value, block)).unwrap_or_default();
        let urls = Setting::written(urls, "urls", entry.map_or_else(|| span.clone(), |entry| entry.key.span()));
        let broken = report.errors() > errors_before;
        let advanced =
            block.key("advanceEndpointConfig", "This endpoint's timeout, retries and limits.").choreo_table();
        let timeout = advanced.key("timeoutInMillis", "The route timeout of this endpoint. 0 is unset.");
        let breakers = advanced.key("circuitBreakers", "Past a limit, requests get 503. 0 is unset.");
        let settings = RouteSettings {
            timeouts: route_timeout(timeout.setting(MILLIS)),
            retries: WrittenRetries::read(
                &advanced.key("retryConfig", "Retries, within the route timeout.").choreo_table(),
                &retries::WSO2,
            ),
            circuit_breakers: CircuitBreakers::read(&breakers.choreo_table()),
            balance: block.key("balance", balance::ABOUT).setting(balance::BALANCE),
            ..RouteSettings::default()
        };
        Endpoint { span, urls, failover: is_failover(block), settings, broken }
    }

    /// The path of its first URL, as written.
    pub fn path(&self) -> &str {
        self.urls.value.first().map_or("", |url| split_url(url.text.shown()).1)
    }

    pub fn timeout(&self) -> Option<&Setting<WrittenDuration>> {
        self.settings.timeout(Timer::Route)
    }
}

/// Returns whether a URL has a host, and the URL's path. `api.example.com/v1` counts as having a host.
pub fn split_url(url: &str) -> (bool, &str) {
    let url = url.split(['?', '#']).next().unwrap_or_default();
    let first = url.split('/').next().unwrap_or_default();
    let from_host = match url.split_once("//") {
        Some((scheme, rest)) if !scheme.contains('/') => rest,
        _ if first == "localhost" || (first.contains(['.', ':']) && !first.starts_with('.')) => url,
        // A variable with no default, such as `{apiRoot}`, stands for the scheme and the host.
        _ if first.starts_with('{') && first.ends_with('}') => return (false, &url[first.len()..]),
        _ => return (false, url.trim_start_matches('.')),
    };
    (true, from_host.find('/').map_or("", |at| &from_host[at..]))
}

fn is_failover(block: &Block<'_>) -> bool {
    let key = block.key("type", "`failover` tries the URLs in order. Anything else shares the requests out.");
    let Some(kind) = key.entry(|| json!({"type": "string", "examples": ["failover", "load_balance"]})) else {
        return false;
    };
    let is_exact = kind.value.name().trim().eq_ignore_ascii_case("failover");
    if !is_exact && nearest(kind.value.name(), ["failover"]).is_some() {
        let message = "this type shares the requests out; did you mean `failover`?";
        block.report().add(Diagnostic::warning(Code::InvalidValue, &kind.value.span(), message));
    }
    is_exact
}
