//! The values of a policy in words and as JSON. Each is destructured with no `..`, so that no field can be forgotten.

use serde_json::{Value, json};

use super::describe::Describe;
use crate::base::{Redactable, Timeout, counted, joined};
use crate::input::config::route::headers::Direction;
use crate::input::config::{Cors, HeaderRules, Protocol, Reply, Rule};
use crate::model::Mode;
use crate::model::routing::written_path::BasePath;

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
        joined(parts.iter().flatten(), ", ")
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
        let list = |words: &[Redactable]| if words.is_empty() { "none".into() } else { joined(words, ", ") };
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

fn rule_text(Rule { direction, name, value, is_gateway_wide: _, at: _ }: &Rule) -> String {
    match value {
        Some(value) => format!("{} set {name}: {value:?}", direction.name()),
        None => format!("{} remove {name}", direction.name()),
    }
}

impl Describe for HeaderRules {
    fn text(&self) -> String {
        joined(self.0.iter().map(rule_text), ", ")
    }

    fn brief(&self) -> String {
        counted(self.0.len(), "rule", "rules")
    }

    fn hides_secret(&self) -> bool {
        self.0.iter().flat_map(|rule| &rule.value).any(Redactable::is_secret)
    }

    fn lines(&self) -> Vec<String> {
        self.0.iter().map(|rule| format!("{} ({})", rule_text(rule), rule.at)).collect()
    }

    fn json(&self) -> Value {
        let part = |direction: Direction| {
            let rules = || self.0.iter().filter(move |rule| rule.direction == direction);
            let set: Value =
                rules().filter_map(|rule| Some((rule.name.shown(), rule.value.as_ref()?.shown()))).collect();
            let remove: Vec<&Redactable> = rules().filter(|rule| rule.value.is_none()).map(|rule| &rule.name).collect();
            (direction.name(), json!({"set": set, "remove": remove}))
        };
        Direction::BOTH.into_iter().map(part).collect()
    }
}

/// A route's hosts.
impl Describe for [Redactable] {
    fn text(&self) -> String {
        if self.is_empty() { "any".into() } else { joined(self, ", ") }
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
