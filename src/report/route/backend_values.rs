//! A route's backend in words and as JSON: its URLs, balance, health check, retries and circuit breakers.

use serde_json::{Value, json};

use super::describe::Describe;
use crate::base::{Redactable, joined};
use crate::input::config::{Backend, Balance, Check, CircuitBreakers, HttpCheck, Retries, route::balance::BALANCE};
use crate::model::{Breakers, Source};

/// The first `count` URLs, each with its share of the requests where weights give it one.
fn listed(backend: &Backend, count: usize) -> String {
    let sum: Option<f64> = backend.is_weighted.then(|| backend.weights.iter().copied().map(f64::from).sum());
    let describe = |(url, &weight): (&Redactable, &u32)| match (weight, sum) {
        (0, _) => format!("{url} (weight 0)"),
        (_, Some(sum)) => format!("{url} (weight {weight}, {}%)", (f64::from(weight) / sum * 10_000.0).round() / 100.0),
        (_, None) => url.to_string(),
    };
    let separator = if backend.failover { " then " } else { ", " };
    joined(backend.urls.iter().zip(&backend.weights).take(count).map(describe), separator)
}

impl Describe for Backend {
    fn text(&self) -> String {
        if self.urls.is_empty() { "none".into() } else { listed(self, self.urls.len()) }
    }

    fn brief(&self) -> String {
        const LISTED: usize = 4;
        let more = self.urls.len().saturating_sub(LISTED);
        if more > 1 { format!("{} and {more} more", listed(self, LISTED)) } else { self.text() }
    }

    fn json(&self) -> Value {
        // The other fields are derived from these three.
        let Backend { urls, weights, failover, targets: _, path: _, has_names: _, is_weighted: _, round: _ } = self;
        json!({"urls": urls, "weights": weights, "failover": failover})
    }
}

impl Describe for Balance {
    fn text(&self) -> String {
        BALANCE.name(self).into()
    }
}

impl Describe for Check {
    fn text(&self) -> String {
        let Check::Http(check) = self else { return "TCP if there are several URLs".into() };
        let HttpCheck { path, interval, timeout, statuses, grpc_service } = &**check;
        if let Some(service) = grpc_service {
            let subject = if service.shown().is_empty() { "the server" } else { service.shown() };
            return format!("gRPC's check of {subject} every {interval} for SERVING within {timeout}");
        }
        let healthy = if statuses.is_empty() { "200 to 299".into() } else { joined(statuses.iter(), " or ") };
        format!("GET {path} every {interval} for {healthy} within {timeout}")
    }

    fn brief(&self) -> String {
        match self {
            Check::Tcp => "TCP".into(),
            Check::Http(check) if check.grpc_service.is_some() => "gRPC".into(),
            Check::Http(check) => check.path.to_string(),
        }
    }

    fn json(&self) -> Value {
        let Check::Http(check) = self else { return Value::Null };
        let HttpCheck { path, interval, timeout, statuses, grpc_service } = &**check;
        json!({
            "path": path,
            "intervalMillis": interval.json(),
            "timeoutMillis": timeout.json(),
            "statuses": (!statuses.is_empty()).then_some(statuses),
            "grpcService": grpc_service,
        })
    }
}

impl Describe for Retries {
    fn text(&self) -> String {
        let Retries { count, statuses, on_reset } = self;
        let statuses: String = statuses.iter().map(|status| format!(" or {status}")).collect();
        format!("{count} on a failed connection{statuses}{}", if *on_reset { " or a reset" } else { "" })
    }

    fn brief(&self) -> String {
        self.count.to_string()
    }

    fn json(&self) -> Value {
        let Retries { count, statuses, on_reset } = self;
        json!({"count": count, "statuses": statuses, "onReset": on_reset})
    }
}

/// The limits that are set, by their keys.
fn set_limits(breakers: &CircuitBreakers) -> impl Iterator<Item = (&'static str, u32)> {
    let CircuitBreakers { max_connections, max_requests, max_pending_requests, max_retries, max_connection_pools } =
        *breakers;
    let limits = [
        ("maxConnections", max_connections),
        ("maxRequests", max_requests),
        ("maxPendingRequests", max_pending_requests),
        ("maxRetries", max_retries),
        ("maxConnectionPools", max_connection_pools),
    ];
    limits.into_iter().filter_map(|(key, limit)| Some((key, limit?)))
}

impl Describe for Breakers {
    fn text(&self) -> String {
        let Breakers { limits, shared_within } = self;
        let own = (*shared_within != Source::Api).then(|| format!("for this {} alone", shared_within.name()));
        joined(set_limits(limits).map(|(key, limit)| format!("{key} {limit}")).chain(own), ", ")
    }

    fn brief(&self) -> String {
        "set".into()
    }

    fn json(&self) -> Value {
        let Breakers { limits, shared_within } = self;
        let mut json: Value = set_limits(limits).collect();
        json["sharedWithin"] = shared_within.name().into();
        json
    }
}
