//! A route's backend in words and as JSON: its URLs, health check, retries and circuit breakers.

use serde_json::{Value, json};

use super::describe::Describe;
use crate::base::redactable::Redactable;
use crate::input::config::route::circuit_breakers::CircuitBreakers;
use crate::input::config::route::health::{Check, HttpCheck};
use crate::input::config::route::retries::Retries;
use crate::input::config::values::backend::Backend;
use crate::model::{Breakers, Sharing};

/// The first `count` URLs, each with its share of the requests where weights give it one.
fn listed(backend: &Backend, count: usize) -> String {
    let sum: Option<f64> = backend.is_weighted.then(|| backend.weights.iter().copied().map(f64::from).sum());
    let describe = |(url, &weight): (&Redactable, &u32)| match (weight, sum) {
        (0, _) => format!("{url} (weight 0)"),
        (_, Some(sum)) => format!("{url} (weight {weight}, {}%)", (f64::from(weight) / sum * 10_000.0).round() / 100.0),
        (_, None) => url.to_string(),
    };
    let urls: Vec<String> = backend.urls.iter().zip(&backend.weights).take(count).map(describe).collect();
    urls.join(if backend.failover { " then " } else { ", " })
}

impl Describe for Backend {
    fn text(&self) -> String {
        if self.urls.is_empty() {
            return "none".into();
        }
        listed(self, self.urls.len())
    }

    fn brief(&self) -> String {
        const LISTED: usize = 4;
        match self.urls.len().checked_sub(LISTED).filter(|&more| more > 1) {
            Some(more) => format!("{} and {more} more", listed(self, LISTED)),
            None => self.text(),
        }
    }

    fn json(&self) -> Value {
        // The other fields are derived from these three.
        let Backend { urls, weights, failover, targets: _, path: _, has_names: _, is_weighted: _, round: _ } = self;
        json!({"urls": urls, "weights": weights, "failover": failover})
    }
}

impl Describe for Check {
    fn text(&self) -> String {
        let Check::Http(check) = self else { return "TCP if there are several URLs".into() };
        let HttpCheck { path, interval, timeout, statuses } = &**check;
        let statuses: Vec<String> = statuses.iter().map(u32::to_string).collect();
        let healthy = if statuses.is_empty() { "200 to 299".into() } else { statuses.join(" or ") };
        format!("GET {path} every {interval} for {healthy} within {timeout}")
    }

    fn brief(&self) -> String {
        match self {
            Check::Tcp => "TCP".into(),
            Check::Http(check) => check.path.to_string(),
        }
    }

    fn json(&self) -> Value {
        let Check::Http(check) = self else { return Value::Null };
        let HttpCheck { path, interval, timeout, statuses } = &**check;
        let statuses = (!statuses.is_empty()).then_some(statuses);
        json!({"path": path, "intervalMillis": interval.json(), "timeoutMillis": timeout.json(), "statuses": statuses})
    }
}

impl Describe for Retries {
    fn text(&self) -> String {
        let Retries { count, statuses, on_reset } = self;
        let causes = statuses.iter().map(u32::to_string).chain(on_reset.then(|| "a reset".into()));
        causes.fold(format!("{count} on a failed connection"), |text, cause| format!("{text} or {cause}"))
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
        let own = (*shared_within != Sharing::Api).then(|| format!("for this {} alone", shared_within.name()));
        set_limits(limits).map(|(key, limit)| format!("{key} {limit}")).chain(own).collect::<Vec<_>>().join(", ")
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
