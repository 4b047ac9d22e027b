//! How the listeners meet the outside: the proxies in front, the health path, the redirect, and limits on headers.

use std::sync::Arc;

use serde_json::json;

use super::deadline::OFF;
use crate::base::text::is_plain_path;
use crate::base::{Code, Diagnostic, Redactable, Report, Spanned, is_near_miss, limits, quoted, suggestion};
use crate::input::config::{Environment, route::headers};
use crate::input::reader::{BOOLEAN, Custom, GatewayTable, Harm, Integer, Risk, Setting, ValueType, is_word, or_off};

/// Envoy's default limits on a request's headers.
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
        let redirect =
            router.key("redirectToHttps", "Answer plain requests with 308.", Risk::Becoming("false", Harm::Weakens));
        let about = "A path that answers 200 on any host, and 503 while Envoy drains.";
        let health_path = router.key("healthPath", about, Risk::MAY_REMOVE);
        let key = |name, about| router.key(name, about, Risk::MAY_WEAKEN);
        let hops = "The entries that proxies in front add to x-forwarded-for. It decides who the client is.";
        let passed = "Headers that the gateway would drop, such as x-real-ip, and that a backend is to get as sent.";
        let size = key("maxHeaderKilobytes", "The size of a request's headers. More also lets backends send more.");
        let count = key("maxHeaderCount", "The number of a request's headers. More also lets backends send more.");
        let methods = "Take methods that Envoy does not know, which it calls work in progress.";
        Edge {
            redirect_to_https: redirect.setting_or(BOOLEAN, false),
            health_path: health_path.setting_or(HEALTH_PATH, None),
            trusted_hops: key("trustedHops", hops).setting_or(TRUSTED_HOPS, 0),
            pass_headers: key("passHeaders", passed).setting_or(PASS_HEADERS, Vec::new()),
            max_header_kilobytes: size.setting_or(Integer(1..=8192), DEFAULT_HEADER_KILOBYTES),
            max_header_count: count.setting_or(Integer(10..=10_000), DEFAULT_HEADER_COUNT),
            allow_custom_methods: key("allowCustomMethods", methods).setting_or(BOOLEAN, true),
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

const HEALTH_PATH: Custom<Option<Redactable>> = Custom {
    read: |node, report| {
        if is_word(node, &OFF) {
            return Some(None);
        }
        let is_path = |text: &str| text.starts_with('/') && text.len() <= limits::PATH_BYTES && is_plain_path(text);
        let expected = "a path such as \"/healthz\", of letters, digits and `-._~`, with no query";
        node.parse(expected, report, |text| is_path(text.trim()).then_some(node.redactable()?.trim()).map(Some))
    },
    schema: || {
        let pattern = r"^(/[A-Za-z0-9/._~-]*|off)?$|\$env\{";
        json!({"type": ["string", "boolean"], "pattern": pattern, "not": {"const": true}})
    },
    to_json: |path| or_off(path).into(),
};

const TRUSTED_HOPS: Custom<u32> = Custom {
    read: |node, report| {
        if !is_word(node, &["unset"]) {
            return node.integer(HOPS.0, report);
        }
        let error =
            Diagnostic::error(Code::InvalidValue, &node.span(), "`trustedHops` is always a number, and 0 by default");
        report.add_recoverable(error.help("remove this key, or write 1 behind a load balancer"));
        Some(0)
    },
    schema: || HOPS.schema(),
    to_json: |hops| json!(hops),
};

/// If `passHeaders` cannot have this name, gives the help for the error.
fn why_not_passed(name: &str) -> Option<&'static str> {
    match name {
        "x-forwarded-for" | "x-forwarded-proto" | "x-request-id" => {
            Some("to take it from a load balancer, set `trustedHops = 1`")
        }
        _ if !headers::may_set_on_request(name) => Some("list whole names, and none that steers the gateway"),
        _ => None,
    }
}

const PASS_HEADERS: Custom<Vec<String>> = Custom {
    read: |node, report| {
        let mut names = Vec::new();
        for Spanned { value, span } in node.listed(report) {
            let name = value.expose().to_ascii_lowercase();
            if let Some(help) = why_not_passed(&name) {
                let message = format!("{} cannot be passed on as sent", quoted(value.shown()));
                report.add(Diagnostic::error(Code::InvalidValue, &span, message).help(help));
                continue;
            }
            if !DROPPED.contains(&&*name)
                && let Some(near) = DROPPED.into_iter().find(|known| is_near_miss(&name, known))
            {
                let message = format!("the gateway does not drop this header{}", suggestion(near));
                report.add(Diagnostic::warning(Code::InvalidValue, &span, message));
            }
            names.push(name);
        }
        Some(names)
    },
    schema: || json!({"type": ["array", "string"], "items": {"type": "string"}, "examples": [["x-real-ip"]]}),
    to_json: |names| json!(names),
};
