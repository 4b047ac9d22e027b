//! The values of a policy in words and as JSON.
//!
//! Each takes its value apart with no `..`, so that a new field cannot go missing from `diff`.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::base::duration::Timeout;
use crate::config::access::Access;
use crate::config::circuit_breakers::CircuitBreakers;
use crate::config::cors::Cors;
use crate::config::reply::Reply;
use crate::config::retries::Retries;
use crate::config::route_settings::Protocol;
use crate::model::Mode;
use crate::model::backend::Backend;
use crate::model::written_path::BasePath;

pub trait Describe {
    /// All of it in one line. `diff` compares this, so values that differ in effect must differ here.
    fn text(&self) -> String;

    /// For a cell of a table.
    fn brief(&self) -> String {
        self.text()
    }

    /// For `explain`, where there is room.
    fn lines(&self) -> Vec<String> {
        vec![self.text()]
    }

    fn json(&self) -> Value {
        self.text().into()
    }
}

impl<T: Describe> Describe for Option<T> {
    fn text(&self) -> String {
        self.as_ref().map_or_else(|| "none".into(), T::text)
    }

    fn brief(&self) -> String {
        self.as_ref().map_or_else(|| self.text(), T::brief)
    }

    fn lines(&self) -> Vec<String> {
        self.as_ref().map_or_else(|| vec![self.text()], T::lines)
    }

    fn json(&self) -> Value {
        self.as_ref().map_or(Value::Null, T::json)
    }
}

impl<T: Describe + ?Sized> Describe for Arc<T> {
    fn text(&self) -> String {
        T::text(self)
    }

    fn brief(&self) -> String {
        T::brief(self)
    }

    fn lines(&self) -> Vec<String> {
        T::lines(self)
    }

    fn json(&self) -> Value {
        T::json(self)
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

impl Describe for Backend {
    fn text(&self) -> String {
        // The targets and the path are parts of the URLs.
        let Backend { urls, failover, targets: _, path: _ } = self;
        urls.join(if *failover { " then " } else { ", " })
    }

    fn json(&self) -> Value {
        json!({"urls": self.urls, "failover": self.failover})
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
            content_type.clone(),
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
        json!({"status": self.status, "body": self.body, "contentType": self.content_type, "close": self.close})
    }
}

impl Describe for Retries {
    fn text(&self) -> String {
        let Retries { count, statuses } = self;
        statuses.iter().fold(format!("{count} on a failed connection"), |text, status| format!("{text} or {status}"))
    }

    fn brief(&self) -> String {
        self.count.to_string()
    }

    fn json(&self) -> Value {
        json!({"count": self.count, "statuses": self.statuses})
    }
}

/// The limits that are set, by their keys.
fn limits(breakers: &CircuitBreakers) -> impl Iterator<Item = (&'static str, u32)> {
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

impl Describe for CircuitBreakers {
    fn text(&self) -> String {
        limits(self).map(|(key, limit)| format!("{key} {limit}")).collect::<Vec<_>>().join(", ")
    }

    fn brief(&self) -> String {
        "set".into()
    }

    fn json(&self) -> Value {
        limits(self).collect()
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
            [only] => only.clone(),
            origins => format!("{} origins", origins.len()),
        }
    }

    fn lines(&self) -> Vec<String> {
        let list = |words: &[String]| if words.is_empty() { "none".into() } else { words.join(", ") };
        vec![
            format!("origins: {}", list(&self.origins)),
            format!("methods: {}", list(&self.methods)),
            format!("headers: {}", list(&self.headers)),
            format!("exposed headers: {}", list(&self.expose_headers)),
            format!("credentials: {}", if self.credentials { "allowed" } else { "not allowed" }),
        ]
    }

    fn json(&self) -> Value {
        json!({
            "origins": self.origins,
            "methods": self.methods,
            "headers": self.headers,
            "exposeHeaders": self.expose_headers,
            "credentials": self.credentials,
        })
    }
}

/// Hosts.
impl Describe for [String] {
    fn text(&self) -> String {
        if self.is_empty() { "any".into() } else { self.join(", ") }
    }

    fn json(&self) -> Value {
        self.into()
    }
}
