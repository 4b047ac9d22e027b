//! Environments: groups of proxies with their own ports, hosts and variables.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::json;

use super::gateway::address::Address;
use super::values::hosts::SANDBOX;
use crate::base::{Code, Diagnostic, Redactable, Report, Span, Spanned, did_you_mean, joined, limits, quoted};
use crate::input::reader::{Block, Entry, GatewayTable, Harm, LINE, Risk, Setting, Strictness, WORDS};

pub const DEFAULT: &str = "Default";

/// A variable's name, and where it is defined.
pub type Variable<'a> = (&'a str, &'a Span);

#[derive(Clone, Debug)]
pub struct Environment {
    pub name: Arc<str>,
    listener: Address,
    secured_listener: Address,
    has_keystore: bool,
    /// Where the last of the two ports is written.
    port_at: Option<Span>,
    /// The hosts that are served. An empty list serves every host.
    pub hosts: Setting<Arc<[Redactable]>>,
    variables: BTreeMap<String, Spanned<Redactable>>,
}

pub(super) fn read(
    root: &GatewayTable<'_>,
    router: &Block<'_>,
    adapter: &Block<'_>,
    has_keystore: bool,
) -> Vec<Arc<Environment>> {
    let report = root.report();
    let mut base = Environment {
        name: DEFAULT.into(),
        listener: Address::any(9090),
        secured_listener: Address::any(9095),
        has_keystore,
        port_at: None,
        hosts: Setting::by_default([].into(), "vhost"),
        variables: BTreeMap::new(),
    };
    base.read_listeners(router);
    let named = |name: &str| Environment { name: name.into(), ..base.clone() };
    let mut all: BTreeMap<String, Environment> = BTreeMap::new();
    for (name, table) in root.block.key("environments", "Groups of proxies, by name.").table().named_tables() {
        let environment = all.entry(name.name().to_owned()).or_insert_with(|| named(name.name()));
        environment.read_listeners(&table);
        environment.add_hosts(table.key("vhost", "The only hosts that are served.").raw(WORDS), report);
        let variables = table.key("variables", "Values for ${name} in API files.").table();
        let variables = variables.named_values(|| json!({"type": ["string", "number"]})).into_iter();
        environment.variables =
            variables.filter_map(|(name, value)| Some((name.name().to_owned(), value.text(report)?))).collect();
    }
    for mapping in adapter.key("vhostMapping", "Declares an environment with its host.").tables(Strictness::Lenient) {
        let name = mapping.key("environment", "Its name.").get(LINE).map(|name| name.expose().to_owned());
        let host = mapping.key("vhost", "Its hosts.").raw(WORDS);
        mapping.describe_required(&["environment", "vhost"]);
        if let (Some(name), Some(_)) = (name, host) {
            all.entry(name.clone()).or_insert_with(|| named(&name)).add_hosts(host, report);
        } else if let Some(span) = mapping.span() {
            report.add(Diagnostic::error(Code::InvalidValue, &span, "a vhostMapping needs `environment` and `vhost`"));
        }
    }
    let all: Vec<Environment> = if all.is_empty() { vec![base] } else { all.into_values().collect() };
    for environment in &all {
        environment.check_ports(report);
    }
    let listeners = all.iter().map(|each| match (each.http(), each.https()) {
        (Some(http), Some(https)) => format!("{} on {http} and {https}", each.name),
        (None, Some(https)) => format!("{} on {https} for HTTPS alone", each.name),
        (_, None) => format!("{} on {}", each.name, each.listener),
    });
    root.list("listeners", joined(listeners, ", "), Risk::LosingItem(Harm::Removes));
    all.into_iter().map(Arc::new).collect()
}

impl Environment {
    fn read_listeners(&mut self, table: &Block<'_>) {
        let host = table.key("listenerHost", "The address for HTTP.");
        let port_at = self.listener.read(host, table.key("listenerPort", "The port for HTTP. 0 is off."));
        let host = table.key("securedListenerHost", "The address for HTTPS.");
        let about = "The port for HTTPS, opened only with [router.keystore]. 0 is off.";
        self.port_at = port_at.or(self.port_at.take());
        let Some(at) = self.secured_listener.read(host, table.key("securedListenerPort", about)) else { return };
        if self.has_keystore {
            self.port_at = Some(at);
        } else if self.secured_listener.port > 0 {
            let info = Diagnostic::info(Code::SettingDefeated, &at, "this port stays closed, as there is no keystore");
            table.report().add(info.help("add [router.keystore], with `certPath` and `keyPath`"));
        }
    }

    pub fn http(&self) -> Option<&Address> {
        self.listener.if_open()
    }

    pub fn https(&self) -> Option<&Address> {
        if self.has_keystore { self.secured_listener.if_open() } else { None }
    }

    /// Whether `other` listens wherever this one does.
    pub fn listens_within(&self, other: &Environment) -> bool {
        let pairs = [(self.http(), other.http()), (self.https(), other.https())];
        pairs.into_iter().all(|(own, its)| own.is_none_or(|own| its.is_some_and(|its| own.is(its))))
    }

    fn check_ports(&self, report: &Report) {
        let Some(at) = &self.port_at else { return };
        let error = |message: &str| Diagnostic::error(Code::InvalidValue, at, message);
        match (self.http(), self.https()) {
            (Some(http), Some(https)) if http.overlaps(https) => {
                report.add(error("expected different ports for HTTP and HTTPS"))
            }
            (None, None) => report.add(
                error(&format!("environment {} would have no port open", quoted(&self.name)))
                    .help("set listenerPort, or for HTTPS alone [router.keystore] and securedListenerPort"),
            ),
            _ => {}
        }
    }

    fn add_hosts(&mut self, entry: Option<Entry<'_>>, report: &Report) {
        let Some(Entry { spelling, value: list, .. }) = entry else { return };
        list.require_items("at least one host; for every host, leave `vhost` out", report);
        let mut hosts = self.vhosts().to_vec();
        for Spanned { value: written, span } in list.listed(report) {
            let name = written.expose().to_ascii_lowercase();
            let has = |name: &str| hosts.iter().any(|host| host.expose() == name);
            let reject = |message: &str| report.add(Diagnostic::error(Code::InvalidValue, &span, message));
            if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)) {
                reject("expected a host name, with no port or wildcard");
            } else if has(&format!("{SANDBOX}{name}")) || name.strip_prefix(SANDBOX).is_some_and(has) {
                reject("expected a host that is not the sandbox of this environment's other host");
            } else if !has(&name) {
                hosts.push(written.respelled(&name));
            }
        }
        self.hosts = Setting::written(hosts.into(), spelling, list.span());
    }

    pub fn vhosts(&self) -> &[Redactable] {
        &self.hosts.value
    }

    /// Replaces each `${name}`, and gives the first variable used. A missing one is reported at `span`.
    pub fn substitute(
        &self,
        written: &Redactable,
        span: &Span,
        report: &Report,
    ) -> Option<(Redactable, Option<Variable<'_>>)> {
        const TOO_LONG: &str = "with its variables, this value is longer than 2,048 bytes";
        let problem = |missing: Option<&str>| match missing {
            Some(name) if written.shown().contains(name) => self.undefined(name, span),
            // The name is a part of a secret.
            Some(_) => self.undefined(written.shown(), span),
            None => Diagnostic::error(Code::LimitExceeded, span, TOO_LONG),
        };
        let (real, first) =
            self.fill(written.expose(), Redactable::expose).map_err(|missing| report.add(problem(missing))).ok()?;
        let shown =
            self.fill(written.shown(), Redactable::shown).map_or_else(|_| written.to_string(), |(text, _)| text);
        Some((Redactable::new(&real, &shown), first))
    }

    /// Fills in the variables in the given `form`. The error is a missing variable's name, or `None` if the result is
    /// too long.
    fn fill<'t>(
        &self,
        mut rest: &'t str,
        form: fn(&Redactable) -> &str,
    ) -> Result<(String, Option<Variable<'_>>), Option<&'t str>> {
        let (mut text, mut first) = (String::new(), None);
        while let Some((before, (name, after))) =
            rest.split_once("${").and_then(|(before, tail)| Some((before, tail.split_once('}')?)))
        {
            let (name, variable) = self.variables.get_key_value(name.trim()).ok_or(Some(name.trim()))?;
            text.extend([before, form(&variable.value)]);
            if text.len() > limits::PATH_BYTES {
                return Err(None);
            }
            first = first.or(Some((name.as_str(), &variable.span)));
            rest = after;
        }
        Ok((text + rest, first))
    }

    fn undefined(&self, name: &str, span: &Span) -> Diagnostic {
        let advice = did_you_mean(name, self.variables.keys().map(String::as_str));
        let message = format!("environment {} has no variable {}{advice}", quoted(&self.name), quoted(name));
        Diagnostic::error(Code::UndefinedVariable, span, message)
            .help(format!("add it to `variables` under [environments.{}] in config.toml", self.name))
    }
}
