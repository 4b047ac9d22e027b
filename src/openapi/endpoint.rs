//! An endpoint object: where a side's requests go, and with which timeout, retries and limits.

use std::fmt;

use crate::base::diagnostic::{Code, Diagnostic};
use crate::base::duration::Unit;
use crate::base::fields::{Fields, Misplaced, nearest};
use crate::base::text::{Span, Spanned};
use crate::config::route_timeouts::{DurationKey, Written, Zero};
use crate::config::router::retry_statuses;

pub struct Endpoint {
    pub span: Span,
    /// As written: config.toml may replace them, and each environment fills in their variables.
    pub urls: Vec<Spanned<String>>,
    pub failover: bool,
    pub timeout: Option<Written>,
    pub retry: Option<Retry>,
    pub breakers: Option<CircuitBreakers>,
    /// Its error has been reported, so the routes that use it add none.
    pub broken: bool,
}

pub struct Retry {
    pub count: Spanned<u32>,
    pub statuses: Vec<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct CircuitBreakers {
    pub max_connections: Option<u32>,
    pub max_requests: Option<u32>,
    pub max_pending_requests: Option<u32>,
    pub max_retries: Option<u32>,
    pub max_connection_pools: Option<u32>,
}

/// Where each key of an endpoint object goes, for one that stands too high or too low.
pub const PLACES: [Misplaced<'static>; 13] = [
    ("urls", "directly in an endpoint object"),
    ("type", "directly in an endpoint object"),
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
    ("x-timeouts", "on the API, a path or an operation, beside the endpoint object"),
];

pub const fn millis_key(name: &'static str) -> DurationKey {
    DurationKey { name, unit: Unit::Millis, zero: Zero::Unset }
}

impl Endpoint {
    pub fn new(span: Span, urls: Vec<Spanned<String>>) -> Endpoint {
        Endpoint { span, urls, failover: false, timeout: None, retry: None, breakers: None, broken: false }
    }

    pub(super) fn read(fields: &Fields<'_>, span: Span) -> Endpoint {
        let report = fields.report;
        let errors_before = report.errors();
        let urls = fields
            .get("urls")
            .into_iter()
            .flat_map(|urls| urls.one_or_many())
            .filter_map(|url| url.text(report))
            .collect();
        let broken = report.errors() > errors_before;
        let advanced = fields.nested("advanceEndpointConfig");
        let endpoint = Endpoint {
            span,
            urls,
            failover: is_failover(fields),
            timeout: advanced
                .get("timeoutInMillis")
                .and_then(|node| millis_key("timeoutInMillis").read_written(node, report)),
            retry: read_retry(&advanced.nested("retryConfig")),
            breakers: read_breakers(&advanced.nested("circuitBreakers")),
            broken,
        };
        advanced.finish(&PLACES);
        endpoint
    }
}

fn is_failover(fields: &Fields<'_>) -> bool {
    let Some(kind) = fields.get("type") else { return false };
    let is_exact = kind.name().trim().eq_ignore_ascii_case("failover");
    if !is_exact && nearest(kind.name(), ["failover"]).is_some() {
        let message = "this type means round robin; did you mean `failover`?";
        fields.report.add(Diagnostic::warning(Code::InvalidValue, &kind.span(), message));
    }
    is_exact
}

fn read_retry(fields: &Fields<'_>) -> Option<Retry> {
    let (count, listed) = (fields.get("count"), fields.get("statusCodes"));
    let statuses = retry_statuses(listed, fields.report);
    fields.finish(&PLACES);
    if let (None, Some(listed)) = (count, listed) {
        let diagnostic =
            Diagnostic::warning(Code::RetriesIgnored, &listed.span(), "nothing is retried without a `count`");
        fields.report.add(diagnostic.help("add `count` beside `statusCodes`"));
    }
    Some(Retry {
        count: Spanned { value: count?.integer(0..=u32::MAX, fields.report)?, span: count?.span() },
        statuses,
    })
}

fn read_breakers(fields: &Fields<'_>) -> Option<CircuitBreakers> {
    // 0 is unset, as in Choreo Connect. To Envoy it would mean that nothing gets through.
    let limit = |name| fields.integer(name, 0..=u32::MAX).filter(|&limit| limit > 0);
    let breakers = CircuitBreakers {
        max_connections: limit("maxConnections"),
        max_requests: limit("maxRequests"),
        max_pending_requests: limit("maxPendingRequests"),
        max_retries: limit("maxRetries"),
        max_connection_pools: limit("maxConnectionPools"),
    };
    fields.finish(&PLACES);
    (breakers != CircuitBreakers::default()).then_some(breakers)
}

impl fmt::Display for CircuitBreakers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let limits = [
            ("maxConnections", self.max_connections),
            ("maxRequests", self.max_requests),
            ("maxPendingRequests", self.max_pending_requests),
            ("maxRetries", self.max_retries),
            ("maxConnectionPools", self.max_connection_pools),
        ];
        let set: Vec<String> =
            limits.iter().filter_map(|(name, limit)| Some(format!("{name} {}", (*limit)?))).collect();
        f.write_str(&set.join(", "))
    }
}
