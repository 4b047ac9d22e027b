//! How the listeners meet the outside: the proxies in front, the health path, the redirect, and limits on headers.

use std::sync::Arc;

use serde_json::{Value, json};

use super::deadline::OFF;
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::limits;
use crate::base::near_miss::{is_near_miss, suggestion};
use crate::base::redactable::Redactable;
use crate::base::text::{Spanned, is_plain_path, quoted};
use crate::base::tree::Node;
use crate::input::config::environment::Environment;
use crate::input::config::route::headers;
use crate::input::reader::types::{Boolean, Integer, ValueType, Words};
use crate::input::reader::{GatewayTable, Harm, Risk, Setting};

/// Envoy's own.
pub const DEFAULT_HEADER_KILOBYTES: u32 = 60;
pub const DEFAULT_HEADER_COUNT: u32 = 100;

const HOPS: Integer = Integer(0..=20);

/// The headers that a request loses unless `passHeaders` has them. Frameworks believe them, and load balancers pass
/// them on from the client.
pub const DROPPED: [&str; 27] = [
    // They name the client.
    "cf-connecting-ip",
    "client-ip",
    "fastly-client-ip",
    "forwarded",
    "true-client-ip",
    "x-client-ip",
    "x-cluster-client-ip",
    "x-original-forwarded-for",
    "x-real-ip",
    // They replace the method or the path, so the backend runs another operation than the one that was checked.
    "path_info",
    "script_name",
    "x-http-method",
    "x-http-method-override",
    "x-method-override",
    "x-original-method",
    "x-original-uri",
    "x-original-url",
    "x-rewrite-url",
    // They say how the gateway was reached.
    "x-forwarded-path",
    "x-forwarded-port",
    "x-forwarded-prefix",
    "x-forwarded-protocol",
    "x-forwarded-scheme",
    "x-forwarded-server",
    "x-forwarded-ssl",
    "x-original-host",
    // To a CGI program it is the variable HTTP_PROXY.
    "proxy",
];

#[derive(Clone)]
pub struct Edge {
    pub redirect_to_https: Setting<bool>,
    pub health_path: Setting<Option<Redactable>>,
    pub trusted_hops: Setting<u32>,
    /// The headers that reach a backend as the client sent them, though the gateway would drop them. In lower case.
    pub pass_headers: Setting<Vec<String>>,
    pub max_header_kilobytes: Setting<u32>,
    pub max_header_count: Setting<u32>,
    pub allow_custom_methods: Setting<bool>,
}

impl Edge {
    /// Whether `passHeaders` has this name, which is in lower case.
    pub fn passes(&self, header: &str) -> bool {
        self.pass_headers.value.iter().any(|name| name == header)
    }

    pub fn read(router: &GatewayTable<'_>) -> Edge {
        let hops = "The entries that proxies in front add to x-forwarded-for. It decides who the client is.";
        let passed = "Headers that the gateway would drop, such as x-real-ip, and that a backend is to get as sent.";
        Edge {
            redirect_to_https: router
                .key("redirectToHttps", "Answer plain requests with 308.", Risk::Becoming("false", Harm::Weakens))
                .setting_or(Boolean, false),
            health_path: router
                .key(
                    "healthPath",
                    "A path that answers 200 on any host, and 503 while Envoy drains.",
                    Risk::AnyChange(Harm::Removes),
                )
                .setting_or(HealthPath, None),
            trusted_hops: router.key("trustedHops", hops, Risk::AnyChange(Harm::Weakens)).setting_or(TrustedHops, 0),
            pass_headers: router
                .key("passHeaders", passed, Risk::AnyChange(Harm::Weakens))
                .setting_or(PassHeaders, Vec::new()),
            max_header_kilobytes: router
                .key(
                    "maxHeaderKilobytes",
                    "The size of a request's headers. More also lets backends send more.",
                    Risk::AnyChange(Harm::Weakens),
                )
                .setting_or(Integer(1..=8192), DEFAULT_HEADER_KILOBYTES),
            max_header_count: router
                .key(
                    "maxHeaderCount",
                    "The number of a request's headers. More also lets backends send more.",
                    Risk::AnyChange(Harm::Weakens),
                )
                .setting_or(Integer(10..=10_000), DEFAULT_HEADER_COUNT),
            allow_custom_methods: router
                .key(
                    "allowCustomMethods",
                    "Take methods that Envoy does not know, which it calls work in progress.",
                    Risk::AnyChange(Harm::Weakens),
                )
                .setting_or(Boolean, true),
        }
    }
}

/// Reports keys that defeat each other.
pub fn check(edge: &Edge, environments: &[Arc<Environment>], report: &Report) {
    let Edge { redirect_to_https: redirect, trusted_hops, .. } = edge;
    let without_https = environments.iter().find(|each| each.https().is_none());
    if let (true, Some(at), Some(environment), 0) = (redirect.value, redirect.at(), without_https, trusted_hops.value) {
        let message =
            format!("environment {} has no HTTPS listener, so no request would be served", quoted(&environment.name));
        let help = "add [router.keystore], or if a load balancer in front ends TLS, set `trustedHops = 1`";
        report.add(Diagnostic::error(Code::InvalidValue, at, message).help(help));
    }
}

fn is_off(node: Node<'_>) -> bool {
    node.scalar().is_some_and(|text| OFF.iter().any(|word| text.trim().eq_ignore_ascii_case(word)))
}

struct HealthPath;

impl ValueType for HealthPath {
    type Value = Option<Redactable>;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<Option<Redactable>> {
        if is_off(node) {
            return Some(None);
        }
        let is_path = |text: &str| text.starts_with('/') && text.len() <= limits::PATH_BYTES && is_plain_path(text);
        let expected = "a path such as \"/healthz\", of letters, digits and `-._~`, with no query";
        node.parse(expected, report, |text| Some(Some(node.redactable()?.trim())).filter(|_| is_path(text.trim())))
    }

    fn schema(&self) -> Value {
        let pattern = r"^(/[A-Za-z0-9/._~-]*|off)?$|\$env\{";
        json!({"type": ["string", "boolean"], "pattern": pattern, "not": {"const": true}})
    }

    fn to_json(&self, path: &Option<Redactable>) -> Value {
        path.as_ref().map_or_else(|| "off".into(), |path| json!(path))
    }
}

struct TrustedHops;

impl ValueType for TrustedHops {
    type Value = u32;

    fn read(&self, node: Node<'_>, key: &'static str, report: &Report) -> Option<u32> {
        if !node.name().trim().eq_ignore_ascii_case("unset") {
            return HOPS.read(node, key, report);
        }
        let error =
            Diagnostic::error(Code::InvalidValue, &node.span(), "`trustedHops` is always a number, and 0 by default");
        report.add_recoverable(error.help("remove this key, or write 1 behind a load balancer"));
        Some(0)
    }

    fn schema(&self) -> Value {
        HOPS.schema()
    }

    fn to_json(&self, hops: &u32) -> Value {
        HOPS.to_json(hops)
    }
}

/// The remedy, for a name that `passHeaders` cannot have.
fn why_not_passed(name: &str) -> Option<&'static str> {
    match name {
        "x-forwarded-for" | "x-forwarded-proto" | "x-request-id" => {
            Some("to take it from a load balancer, set `trustedHops = 1`")
        }
        _ if !headers::may_set_on_request(name) => Some("list whole names, and none that steers the gateway"),
        _ => None,
    }
}

struct PassHeaders;

impl ValueType for PassHeaders {
    type Value = Vec<String>;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<Vec<String>> {
        let mut names = Vec::new();
        for Spanned { value, span } in node.listed(report) {
            let name = value.expose().to_ascii_lowercase();
            if let Some(help) = why_not_passed(&name) {
                let message = format!("{} cannot be passed on as sent", quoted(value.shown()));
                report.add(Diagnostic::error(Code::InvalidValue, &span, message).help(help));
                continue;
            }
            let near = DROPPED.into_iter().find(|known| is_near_miss(&name, known));
            if let Some(near) = near.filter(|_| !DROPPED.contains(&&*name)) {
                let message = format!("the gateway does not drop this header{}", suggestion(near));
                report.add(Diagnostic::warning(Code::InvalidValue, &span, message));
            }
            names.push(name);
        }
        Some(names)
    }

    fn schema(&self) -> Value {
        let mut schema = Words.schema();
        schema["examples"] = json!([["x-real-ip"]]);
        schema
    }

    fn to_json(&self, names: &Vec<String>) -> Value {
        json!(names)
    }
}
