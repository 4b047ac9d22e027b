//! How the listeners meet the outside: the proxies in front, the health path, the redirect, and limits on headers.

use std::sync::Arc;

use serde_json::{Value, json};

use super::deadline::OFF;
use super::environment::Environment;
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::redactable::Redactable;
use crate::base::text::{is_plain_path, quoted};
use crate::base::tree::Node;
use crate::base::{duration, limits};
use crate::reader::types::{Boolean, Integer, ValueType};
use crate::reader::{Block, Setting};

/// Envoy's own.
pub const DEFAULT_HEADER_KILOBYTES: u32 = 60;
pub const DEFAULT_HEADER_COUNT: u32 = 100;

const HOPS: Integer = Integer(0..=20);

pub struct Edge {
    pub redirect_to_https: Setting<bool>,
    pub health_path: Setting<Option<Redactable>>,
    /// `None` passes on whatever a client says of itself.
    pub trusted_hops: Setting<Option<u32>>,
    pub max_header_kilobytes: Setting<u32>,
    pub max_header_count: Setting<u32>,
    pub allow_custom_methods: Setting<bool>,
}

impl Edge {
    pub(super) fn read(router: &Block<'_>) -> Edge {
        let hops = "The number of proxies in front. It decides the client's address, and the x-forwarded headers.";
        Edge {
            redirect_to_https: router
                .key("redirectToHttps", "Answer plain requests with 308.")
                .setting_or(Boolean, false),
            health_path: router
                .key("healthPath", "A path that answers 200 on any host, and 503 while Envoy drains.")
                .setting_or(HealthPath, None),
            trusted_hops: router.key("trustedHops", hops).setting_or(TrustedHops, None),
            max_header_kilobytes: router
                .key("maxHeaderKilobytes", "The size of a request's headers. More also lets backends send more.")
                .setting_or(Integer(1..=8192), DEFAULT_HEADER_KILOBYTES),
            max_header_count: router
                .key("maxHeaderCount", "The number of a request's headers. More also lets backends send more.")
                .setting_or(Integer(10..=10_000), DEFAULT_HEADER_COUNT),
            allow_custom_methods: router
                .key("allowCustomMethods", "Take methods that Envoy does not know, which it calls work in progress.")
                .setting_or(Boolean, true),
        }
    }
}

/// Reports keys that defeat each other.
pub(super) fn check(
    edge: &Edge,
    deadline_header: &Setting<Option<Redactable>>,
    environments: &[Arc<Environment>],
    report: &Report,
) {
    let Edge { redirect_to_https: redirect, trusted_hops, .. } = edge;
    let without_https = environments.iter().find(|each| each.https().is_none());
    if let (true, Some(at), Some(environment), None | Some(0)) =
        (redirect.value, redirect.at(), without_https, trusted_hops.value)
    {
        let message =
            format!("environment {} has no HTTPS listener, so no request would be served", quoted(&environment.name));
        let help = "add [router.keystore], or if a load balancer in front ends TLS, set `trustedHops = 1`";
        report.add(Diagnostic::error(Code::InvalidValue, at, message).help(help));
    }
    let has_underscore = deadline_header.value.as_ref().is_some_and(|name| name.expose().contains('_'));
    if let Some(at) = deadline_header.at().filter(|_| has_underscore && trusted_hops.value.is_some()) {
        let message = "with `trustedHops`, a request gets 400 if a header's name has an underscore";
        report.add(Diagnostic::warning(Code::SettingDefeated, at, message).help("write the name with hyphens"));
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
    type Value = Option<u32>;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<Option<u32>> {
        node.parse("the number of proxies in front, from 0 to 20, or \"unset\"", report, |text| {
            let hops = duration::whole_number(text).filter(|hops| HOPS.0.contains(hops));
            (hops.is_some() || text.trim().eq_ignore_ascii_case("unset")).then_some(hops)
        })
    }

    fn schema(&self) -> Value {
        json!({"anyOf": [HOPS.schema(), {"const": "unset"}]})
    }

    fn to_json(&self, hops: &Option<u32>) -> Value {
        hops.map_or_else(|| "unset".into(), Value::from)
    }
}
