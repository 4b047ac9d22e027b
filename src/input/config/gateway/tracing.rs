//! `[tracing]`: where proxies send their spans. It also takes Choreo Connect's `[tracing.configProperties]`.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::json;

use crate::base::{Code, Diagnostic, Node, Redactable, Report, Span, Spanned, duration, joined};
use crate::input::config::route::headers::{checked_value, is_header_name};
use crate::input::config::{Backend, Environment};
use crate::input::reader::{BOOLEAN, Block, Custom, GatewayTable, LINE, OneOf, Risk, Setting, is_word};

const FORMATS: OneOf<Format> = OneOf(&[("otlp", Format::Otlp), ("zipkin", Format::Zipkin)]);
/// Choreo Connect's other types.
const NOT_SUPPORTED: [&str; 2] = ["azure", "jaeger"];
const ZIPKIN_PATH: &str = "/api/v2/spans";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// Over gRPC.
    Otlp,
    Zipkin,
}

#[derive(Clone)]
pub struct Tracing {
    pub format: Format,
    /// The collector of each environment.
    pub collectors: BTreeMap<Arc<str>, Arc<Backend>>,
    pub sample_percent: f64,
    pub service_name: Redactable,
    pub max_path_length: u32,
    /// A header for an OTLP collector, with its value.
    pub credential: Option<(Redactable, Redactable)>,
}

/// The keys of `[tracing.configProperties]`, which are read only while tracing is on.
struct Properties<'a> {
    host: Option<Node<'a>>,
    port: Option<Node<'a>>,
    path: Option<Node<'a>>,
    url: Option<Node<'a>>,
    service_name: Option<Node<'a>>,
    max_path_length: Option<Node<'a>>,
    header_name: Option<Node<'a>>,
    header_value: Option<Node<'a>>,
}

impl Tracing {
    pub fn read(root: &GatewayTable<'_>, environments: &[Arc<Environment>]) -> Option<Setting<Tracing>> {
        let table = root.block.key("tracing", "Proxies send a span for each request to a collector.").choreo_table();
        let tracing = Tracing::read_table(&table, environments);
        root.list("tracing", tracing.as_ref().map_or_else(|| "off".into(), Tracing::to_text), Risk::Harmless);
        tracing.and_then(|tracing| table.setting(|| tracing))
    }

    fn read_table(table: &Block<'_>, environments: &[Arc<Environment>]) -> Option<Tracing> {
        let report = table.report();
        let format = table.key("type", "`otlp`, over gRPC, or `zipkin`.").raw(FORMATS);
        let endpoint = table.key("endpoint", "The collector's URL.").raw(LINE);
        let sample_percent =
            table.key("samplePercent", "The share of requests that start a trace.").or(PERCENTAGE, 100.0);
        let is_enabled =
            table.key("enabled", "Unless it is set, tracing is on if there is an `endpoint`.").get(BOOLEAN);
        let older = table.key("configProperties", "Choreo Connect's form of these settings.").choreo_table();
        let properties = Properties::read(&older);
        if !is_enabled.unwrap_or(endpoint.is_some()) {
            return None;
        }
        let format = match format.map(|entry| entry.value) {
            Some(node) if is_word(node, &NOT_SUPPORTED) => {
                let message = "hourgate does not send traces in this form, so tracing is off";
                let help = "write `otlp` or `zipkin`; Jaeger takes both";
                report.add(Diagnostic::warning(Code::NotSupported, &node.span(), message).help(help));
                return None;
            }
            Some(node) => node.one_of(FORMATS.0, report)?,
            None if endpoint.is_none() && properties.url.is_none() => Format::Zipkin,
            None => Format::Otlp,
        };
        let url = match (endpoint, properties.url) {
            (Some(endpoint), _) => endpoint.value.text(report)?,
            (None, Some(url)) if format == Format::Otlp => url.text(report)?,
            (None, _) => properties.address(format, &table.span()?, report)?,
        };
        let collector = |each: &Arc<Environment>| Some((each.name.clone(), collector(&url, format, each, report)?));
        let max_path_length = properties.max_path_length.and_then(|node| node.integer(1..=65_535, report));
        Some(Tracing {
            format,
            collectors: environments.iter().filter_map(collector).collect(),
            sample_percent,
            service_name: properties.service_name.and_then(|node| node.line(report)).unwrap_or("hourgate".into()),
            max_path_length: max_path_length.unwrap_or(256),
            credential: properties.credential(report),
        })
    }

    /// For `diff` and `explain`.
    pub fn to_text(&self) -> String {
        let Tracing { format, collectors, sample_percent, service_name, max_path_length, credential } = self;
        let mut urls: Vec<Redactable> = collectors.values().flat_map(|collector| collector.urls.clone()).collect();
        urls.dedup();
        let credential = credential.as_ref().map(|(name, _)| format!(", with {name}")).unwrap_or_default();
        format!(
            "{} to {} for {sample_percent}% of requests, as {service_name}, paths up to {max_path_length}{credential}",
            FORMATS.name(format),
            joined(&urls, " or "),
        )
    }
}

fn collector(
    url: &Spanned<Redactable>,
    format: Format,
    environment: &Environment,
    report: &Report,
) -> Option<Arc<Backend>> {
    // The help for an invalid URL speaks of an API's backend, so it is replaced below.
    let problems = Report::default();
    let backend = Backend::read(&[url.clone().into()], false, environment, &problems);
    let help = "write the collector's URL, such as http://collector:4317 for `otlp` or http://zipkin:9411 for `zipkin`";
    for problem in problems.finish() {
        report.add(if problem.code == Code::InvalidUrl { problem.help(help) } else { problem });
    }
    let mut backend = backend?;
    let (has_path, port) = (!backend.path.expose().is_empty(), backend.targets.first()?.port);
    match format {
        Format::Zipkin if !has_path => backend.path = ZIPKIN_PATH.into(),
        Format::Otlp if has_path || [4318, 9411].contains(&port) => {
            let message = "this looks like an HTTP endpoint, and `otlp` is sent over gRPC";
            report.add(Diagnostic::warning(Code::InvalidUrl, &url.span, message).help(help));
        }
        _ => {}
    }
    Some(backend.into())
}

impl<'a> Properties<'a> {
    fn read(table: &Block<'a>) -> Properties<'a> {
        let text = |name, about| table.key(name, about).raw(LINE).map(|entry| entry.value);
        let number = |name, about| {
            table.key(name, about).entry(|| json!({"type": ["integer", "string"]})).map(|entry| entry.value)
        };
        table.not_supported(&["maximumTracesPerSecond", "connectionTimeout"]);
        Properties {
            host: text("host", "The collector's host."),
            port: number("port", "Its port."),
            path: text("endpoint", "Its path, for `zipkin`."),
            url: text("connectionString", "Its URL, for `otlp`."),
            service_name: text("instrumentationName", "The service's name in `otlp` spans."),
            max_path_length: number("maxPathLength", "The most of a request's URL that a span has."),
            header_name: text("authHeaderName", "A header to send to an `otlp` collector."),
            header_value: text("authHeaderValue", "That header's value."),
        }
    }

    fn address(&self, format: Format, table: &Span, report: &Report) -> Option<Spanned<Redactable>> {
        let Some(host) = self.host else {
            let diagnostic = Diagnostic::warning(Code::InvalidValue, table, "no collector is named, so tracing is off");
            report.add(diagnostic.help("add one, such as `endpoint = \"http://collector:4317\"`"));
            return None;
        };
        let usual_port = if format == Format::Otlp { 4317 } else { 9411 };
        let port = self.port.map_or(Some(usual_port), |port| port.integer(1..=65_535, report))?;
        let path = if format == Format::Zipkin { self.path.and_then(|path| path.line(report)) } else { None };
        let path = path.unwrap_or_default();
        let url = |host: &str, path: &str| format!("http://{host}:{port}/{}", path.trim_start_matches('/'));
        let name = host.line(report)?;
        let value = Redactable::new(&url(name.expose(), path.expose()), &url(name.shown(), path.shown()));
        Some(Spanned { value, span: host.span() })
    }

    fn credential(&self, report: &Report) -> Option<(Redactable, Redactable)> {
        let text = |node: Option<Node<'_>>| node?.text(report).filter(|text| !text.value.expose().is_empty());
        let (name, value) = text(self.header_name).zip(text(self.header_value))?;
        let lower_case = name.value.expose().trim().to_ascii_lowercase();
        if !is_header_name(&lower_case) || lower_case == "host" {
            report.add(Diagnostic::error(Code::InvalidValue, &name.span, "expected the name of a header"));
        }
        if value.value.expose().contains('%') {
            let diagnostic = Diagnostic::error(Code::InvalidValue, &value.span, "Envoy cannot send a collector a `%`");
            report.add(diagnostic.help("write the value without percent-encoding"));
        }
        let value = checked_value(&value.value, &value.span, report)?;
        // It is a secret even if it is written out.
        Some((name.value.respelled(&lower_case), Redactable::new(value.expose(), "(authHeaderValue)")))
    }
}

const PERCENTAGE: Custom<f64> = Custom {
    read: |node, report| {
        let share = |text: &str| duration::number(text.trim().trim_end_matches('%'));
        node.parse("a percentage from 0 to 100", report, |text| share(text).filter(|each| (0.0..=100.0).contains(each)))
    },
    schema: || json!({"type": ["number", "string"], "minimum": 0, "maximum": 100, "pattern": r"^[0-9.]+%?$|\$env\{"}),
    to_json: |percent| json!(percent),
};
