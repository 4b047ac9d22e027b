//! How a sick backend is found: `[router.upstream.health]`, and the `health` setting of an API.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::json;

use crate::base::duration::whole_numbers;
use crate::base::{Code, Diagnostic, Node, Redactable, Report, Span, Spanned, Timeout, limits};
use crate::input::config::values::variables::has_variable;
use crate::input::config::{Duration, Environment, VariableDuration, WrittenDuration, Zero};
use crate::input::reader::{
    Custom, GatewayTable, Integer, Key, LINE, OneOf, POSITIVE, Risk, Setting, ValueType, is_word,
};

const SECONDS: Duration = Duration::seconds(Zero::Invalid).unlikely_from(100);
const STATUS: Integer = Integer(200..=599);
/// The path of gRPC's health protocol, for which `grpc` is short.
const GRPC_CHECK: &str = "/grpc.health.v1.Health/Check";

pub const EJECT_ON: OneOf<EjectOn> =
    OneOf(&[("gateway-errors", EjectOn::GatewayErrors), ("5xx", EjectOn::ServerErrors), ("off", EjectOn::Off)]);

/// `[router.upstream.health]`.
#[derive(Clone)]
pub struct Health {
    pub timeout: Timeout,
    pub interval: Timeout,
    pub unhealthy_threshold: u32,
    pub healthy_threshold: u32,
    pub eject_on: Setting<EjectOn>,
    pub eject_after: Setting<u32>,
    pub eject_for: Setting<Timeout>,
}

/// What counts towards an address's ejection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EjectOn {
    /// Timeouts, failed connections, 502, 503 and 504.
    GatewayErrors,
    /// Gateway errors, and any other 5xx.
    ServerErrors,
    Off,
}

/// How a route's addresses are checked.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Check {
    /// By opening a connection, and only if the backend has several URLs.
    Tcp,
    Http(Arc<HttpCheck>),
}

/// A GET, or a gRPC call, that tells whether an address is healthy.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct HttpCheck {
    pub path: Redactable,
    pub interval: Timeout,
    pub timeout: Timeout,
    /// The healthy statuses, in order. An empty list stands for 200 to 299.
    pub statuses: Vec<u32>,
    /// Set for gRPC's health protocol. The empty name stands for the whole server.
    pub grpc_service: Option<Redactable>,
}

pub struct WrittenCheck {
    path: Spanned<Redactable>,
    interval: Option<Setting<WrittenDuration>>,
    timeout: Option<Setting<WrittenDuration>>,
    statuses: Vec<u32>,
    service: Redactable,
}

impl Health {
    pub fn read(upstream: &GatewayTable<'_>) -> Health {
        let table = upstream.choreo_table("health", "Checks and ejection, for backends with several addresses.");
        let key = |name, about| table.key(name, about, Risk::MAY_WEAKEN);
        let eject_on = key("ejectOn", "Which failed requests count towards the ejection of an address.");
        let eject_for = key("ejectForInSeconds", "How long a first ejection lasts.").or_spelled(&["ejectFor"]);
        Health {
            timeout: key("timeout", "Of one check.").or(SECONDS, Timeout::seconds(1)),
            interval: key("interval", "Between checks.").or(SECONDS, Timeout::seconds(10)),
            unhealthy_threshold: key("unhealthyThreshold", "Failed checks until a backend is out.").or(POSITIVE, 2),
            healthy_threshold: key("healthyThreshold", "Passed checks until it is back.").or(POSITIVE, 2),
            eject_on: eject_on.setting_or(EJECT_ON, EjectOn::GatewayErrors),
            eject_after: key("ejectAfter", "Failed requests in a row until it is ejected.").setting_or(POSITIVE, 5),
            eject_for: eject_for.setting_or(SECONDS.unlikely_from(1000), Timeout::seconds(30)),
        }
    }
}

impl WrittenCheck {
    /// The setting's value is `None` for `false`.
    pub fn read(key: Key<'_, '_>) -> Option<Setting<Option<Arc<WrittenCheck>>>> {
        let block = key.defined_as("health").short_for("path").table();
        let (span, report) = (block.span()?, block.report());
        let path = block.key("path", "The whole path on the backend, or \"grpc\". false goes back to the TCP check.");
        let path =
            path.entry(|| json!({"type": ["string", "boolean"], "pattern": r"^(/|grpc$|false$|off$)|\$(env)?\{"}));
        let interval = block.key("interval", "Between checks.").setting(VariableDuration(SECONDS));
        let timeout = block.key("timeout", "Of one check.").setting(VariableDuration(SECONDS));
        let statuses = block.key("statuses", "Those that mean healthy. Without it, 200 to 299.").get(STATUSES);
        let service = block.key("service", "With \"grpc\": the service to ask about.").setting(LINE);
        block.describe_required(&["path"]);
        let Some(path) = path.map(|path| path.value) else {
            let diagnostic = Diagnostic::error(Code::InvalidValue, &span, "this health check has no `path`");
            report.add(diagnostic.help("add one, such as \"/healthz\", or \"grpc\""));
            return None;
        };
        if is_word(path, &["false", "off"]) {
            return block.setting(|| None);
        }
        let path = if is_word(path, &["grpc"]) {
            Spanned { value: GRPC_CHECK.into(), span: path.span() }
        } else {
            path.text(report)?
        };
        if let Some(at) = service.as_ref().and_then(Setting::at).filter(|_| path.value.expose() != GRPC_CHECK) {
            let warning = Diagnostic::warning(Code::SettingDefeated, at, "only gRPC's health check has a `service`");
            report.add(warning.help("set `path = \"grpc\"`, or remove `service`"));
        }
        if !has_variable(path.value.expose()) {
            checked_path(path.value.clone(), &path.span, report)?;
        }
        let service = service.map(|service| service.value).unwrap_or_default();
        let check = WrittenCheck { path, interval, timeout, statuses: statuses.unwrap_or_default(), service };
        block.setting(|| Some(Arc::new(check)))
    }

    /// `None` after an error.
    pub fn evaluate(&self, defaults: &Health, environment: &Environment, report: &Report) -> Option<HttpCheck> {
        let duration = |written: &Option<Setting<WrittenDuration>>, default: Timeout| match written {
            Some(written) => Some(written.evaluate(environment, report)?.value),
            None => Some(default),
        };
        let (path, _) = environment.substitute(&self.path.value, &self.path.span, report)?;
        Some(HttpCheck {
            grpc_service: (path.expose() == GRPC_CHECK).then(|| self.service.clone()),
            path: checked_path(path, &self.path.span, report)?,
            interval: duration(&self.interval, defaults.interval)?,
            timeout: duration(&self.timeout, defaults.timeout)?,
            statuses: self.statuses.clone(),
        })
    }
}

fn checked_path(path: Redactable, span: &Span, report: &Report) -> Option<Redactable> {
    let text = path.expose();
    let is_sent_as_written = text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#');
    if text.starts_with('/') && is_sent_as_written && text.len() <= limits::PATH_BYTES {
        return Some(path);
    }
    let help = "write a path such as \"/healthz\", with no host or #, and percent-encode spaces and other characters";
    let message = "expected the path that the health check asks for";
    report.add(Diagnostic::error(Code::InvalidValue, span, message).help(help));
    None
}

/// A list of statuses, or one text with commas.
const STATUSES: Custom<Vec<u32>> = Custom {
    read: |list, report| {
        const EXPECTED: &str = "a status from 200 to 599, or a list of them";
        list.require_items(EXPECTED, report);
        let are_statuses = |numbers: &Vec<u32>| numbers.iter().all(|number| STATUS.0.contains(number));
        let numbers = |item: Node<'_>| item.parse(EXPECTED, report, |text| whole_numbers(text).filter(are_statuses));
        Some(list.one_or_many().filter_map(numbers).flatten().collect::<BTreeSet<u32>>().into_iter().collect())
    },
    schema: || json!({"anyOf": [STATUS.schema(), {"type": "array", "items": STATUS.schema(), "minItems": 1}]}),
    to_json: |statuses| json!(statuses),
};
