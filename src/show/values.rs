//! The values of a policy in words and as JSON.
//!
//! Each takes its value apart with no `..`, so that a new field cannot go missing from any output.

use serde_json::{Value, json};

use super::describe::Describe;
use crate::base::duration::Timeout;
use crate::base::redactable::{Redactable, join};
use crate::config::access::Access;
use crate::config::backend::Backend;
use crate::config::circuit_breakers::CircuitBreakers;
use crate::config::cors::Cors;
use crate::config::health::{Check, HttpCheck};
use crate::config::reply::Reply;
use crate::config::retries::Retries;
use crate::config::route_settings::Protocol;
use crate::model::written_path::BasePath;
use crate::model::{Breakers, Mode, Sharing};

impl Describe for bool {
    fn text(&self) -> String {
        self.to_string()
    }

    fn json(&self) -> Value {
        (*self).into()
    }
}

impl Describe for Timeout {
    fn text(&self) -> String {
        self.to_string()
    }

    fn json(&self) -> Value {
        self.millis().into()
    }
}

/// Each URL, with its share of the requests where weights give it one.
fn with_shares(backend: &Backend) -> Vec<String> {
    let sum: f64 = backend.weights.iter().copied().map(f64::from).sum();
    let describe = |(url, &weight): (&Redactable, &u32)| match weight {
        0 => format!("{url} (weight 0)"),
        _ if backend.is_weighted() => {
            format!("{url} (weight {weight}, {}%)", (f64::from(weight) / sum * 10_000.0).round() / 100.0)
        }
        _ => url.to_string(),
    };
    backend.urls.iter().zip(&backend.weights).map(describe).collect()
}

impl Describe for Backend {
    fn text(&self) -> String {
        // The targets and the path are parts of the URLs.
        let Backend { urls, failover, weights: _, targets: _, path: _ } = self;
        if urls.is_empty() {
            return "none".into();
        }
        with_shares(self).join(if *failover { " then " } else { ", " })
    }

    fn brief(&self) -> String {
        const LISTED: usize = 4;
        let urls = with_shares(self);
        match urls.split_at_checked(LISTED).filter(|(_, rest)| rest.len() > 1) {
            Some((first, rest)) => format!("{} and {} more", first.join(", "), rest.len()),
            None if urls.is_empty() => self.text(),
            None => urls.join(", "),
        }
    }

    fn json(&self) -> Value {
        let Backend { urls, weights, failover, targets: _, path: _ } = self;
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

impl Describe for BasePath {
    fn text(&self) -> String {
        format!("{}/", self.0)
    }
}

impl Describe for Protocol {
    fn text(&self) -> String {
        match self {
            Protocol::Http1 => "HTTP/1.1".into(),
            Protocol::Http2 => "HTTP/2".into(),
        }
    }
}

impl Describe for Mode {
    fn text(&self) -> String {
        match self {
            Mode::Streaming { longest } => format!("streaming for up to {longest}"),
            Mode::Plain | Mode::Async => self.name().into(),
        }
    }

    fn json(&self) -> Value {
        self.name().into()
    }
}

impl Describe for Reply {
    fn text(&self) -> String {
        let Reply { status, body, content_type, close } = self;
        let parts = [
            status.map(|status| format!("status {status}")),
            Some(body.as_ref().map_or_else(|| "the JSON error".into(), |body| format!("body {body:?}"))),
            content_type.as_ref().map(ToString::to_string),
            close.then(|| "then close".into()),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }

    fn brief(&self) -> String {
        self.status.map_or_else(|| "own".into(), |status| status.to_string())
    }

    fn lines(&self) -> Vec<String> {
        vec![format!("on a timeout, {}", self.text())]
    }

    fn json(&self) -> Value {
        let Reply { status, body, content_type, close } = self;
        json!({"status": status, "body": body, "contentType": content_type, "close": close})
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

impl Describe for Access {
    fn text(&self) -> String {
        match self {
            Access::Open => "open".into(),
            Access::Closed => "401".into(),
        }
    }

    fn brief(&self) -> String {
        match self {
            Access::Open => "open".into(),
            Access::Closed => "closed".into(),
        }
    }

    fn lines(&self) -> Vec<String> {
        match self {
            Access::Open => vec!["open: the gateway checks no credentials".into()],
            Access::Closed => vec!["closed: every request gets 401".into()],
        }
    }

    fn json(&self) -> Value {
        self.brief().into()
    }
}

impl Describe for Cors {
    fn text(&self) -> String {
        let Cors { origins, methods, headers, expose_headers, credentials } = self;
        format!(
            "origins {origins:?}, methods {methods:?}, headers {headers:?}, exposed {expose_headers:?}, \
             credentials {credentials}"
        )
    }

    fn brief(&self) -> String {
        match &self.origins[..] {
            [only] => only.to_string(),
            origins => format!("{} origins", origins.len()),
        }
    }

    fn lines(&self) -> Vec<String> {
        let Cors { origins, methods, headers, expose_headers, credentials } = self;
        let list = |words: &[Redactable]| if words.is_empty() { "none".into() } else { join(words, ", ") };
        vec![
            format!("origins: {}", list(origins)),
            format!("methods: {}", list(methods)),
            format!("headers: {}", list(headers)),
            format!("exposed headers: {}", list(expose_headers)),
            format!("credentials: {}", if *credentials { "allowed" } else { "not allowed" }),
        ]
    }

    fn json(&self) -> Value {
        let Cors { origins, methods, headers, expose_headers, credentials } = self;
        json!({
            "origins": origins,
            "methods": methods,
            "headers": headers,
            "exposeHeaders": expose_headers,
            "credentials": credentials,
        })
    }
}

/// Hosts.
impl Describe for [Redactable] {
    fn text(&self) -> String {
        if self.is_empty() { "any".into() } else { join(self, ", ") }
    }

    fn brief(&self) -> String {
        match self {
            [first, rest @ ..] if rest.len() > 1 => format!("{first} and {} more", rest.len()),
            _ => self.text(),
        }
    }

    fn json(&self) -> Value {
        json!(self)
    }
}
