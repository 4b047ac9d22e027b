//! Environments: groups of proxies with their own ports, hosts and variables.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use serde_json::{Value, json};

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::fields::did_you_mean;
use crate::base::limits;
use crate::base::text::{Span, Spanned, quoted};
use crate::base::tree::Node;
use crate::reader::types::{Integer, Line, ValueType};
use crate::reader::{Block, Entry, Key, Setting};

pub const DEFAULT: &str = "Default";

#[derive(Clone, Debug)]
pub struct Environment {
    pub name: Arc<str>,
    pub listener: SocketAddr,
    pub secured_listener: SocketAddr,
    /// Empty for every host.
    pub hosts: Setting<Arc<[String]>>,
    variables: BTreeMap<String, Spanned<String>>,
}

/// `has_https` tells whether the HTTPS listener opens.
pub(super) fn read(
    root: &Block<'_>,
    router: &Block<'_>,
    adapter: &Block<'_>,
    has_https: bool,
) -> Vec<Arc<Environment>> {
    let report = root.report();
    let mut base = Environment {
        name: DEFAULT.into(),
        listener: (Ipv4Addr::UNSPECIFIED, 9090).into(),
        secured_listener: (Ipv4Addr::UNSPECIFIED, 9095).into(),
        hosts: Setting::by_default([].into(), "vhost"),
        variables: BTreeMap::new(),
    };
    base.read_listeners(router, has_https);
    let named = |name: &str| Environment { name: name.into(), ..base.clone() };
    let mut all: BTreeMap<String, Environment> = BTreeMap::new();
    for (name, table) in root.key("environments", "Groups of proxies, by name.").unlisted().table().named_tables() {
        let environment = all.entry(name.name().to_owned()).or_insert_with(|| named(name.name()));
        environment.read_listeners(&table, has_https);
        environment.add_host(table.key("vhost", "The only host that is served.").entry(|| Line.schema()), report);
        let variables = table.key("variables", "Values for ${name} in API files.").table();
        let variables = variables.named_values(|| json!({"type": ["string", "number"]})).into_iter();
        environment.variables =
            variables.filter_map(|(name, value)| Some((name.to_owned(), value.text(report)?))).collect();
    }
    for mapping in adapter.key("vhostMapping", "Declares an environment with its host.").unlisted().tables() {
        let name = mapping.key("environment", "Its name.").get(Line);
        let host = mapping.key("vhost", "Its host.").entry(|| Line.schema());
        mapping.describe_required(&["environment", "vhost"]);
        if let (Some(name), Some(_)) = (name, host) {
            all.entry(name.clone()).or_insert_with(|| named(&name)).add_host(host, report);
        } else if let Some(span) = mapping.span() {
            report.add(Diagnostic::error(Code::InvalidValue, &span, "a vhostMapping needs `environment` and `vhost`"));
        }
    }
    let all: Vec<Environment> = if all.is_empty() { vec![base] } else { all.into_values().collect() };
    let listeners = all.iter().map(|Environment { name, listener, secured_listener, .. }| match has_https {
        true => format!("{name} on {listener} and {secured_listener}"),
        false => format!("{name} on {listener}"),
    });
    root.list("listeners", listeners.collect::<Vec<_>>().join(", "));
    all.into_iter().map(Arc::new).collect()
}

struct IpAddress;

impl ValueType for IpAddress {
    type Value = IpAddr;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<IpAddr> {
        node.parse("an IP address, such as \"0.0.0.0\"", report, |text| match text.trim().trim_matches(['[', ']']) {
            "localhost" => Some(Ipv4Addr::LOCALHOST.into()),
            other => other.parse().ok(),
        })
    }

    fn schema(&self) -> Value {
        Line.schema()
    }

    fn to_json(&self, address: &IpAddr) -> Value {
        json!(address)
    }
}

/// Changes `address` by a table's keys for a host and a port, and gives the place of the port if it is written.
fn read_address([host, port]: [Key<'_, '_>; 2], address: &mut SocketAddr) -> Option<Span> {
    address.set_ip(host.unlisted().or(IpAddress, address.ip()));
    let port = port.unlisted().setting_or(Integer(1..=65535), address.port().into());
    address.set_port(port.value as u16);
    port.at().cloned()
}

impl Environment {
    fn read_listeners(&mut self, table: &Block<'_>, has_https: bool) {
        let http =
            [table.key("listenerHost", "The address for HTTP."), table.key("listenerPort", "The port for HTTP.")];
        let https = [
            table.key("securedListenerHost", "The address for HTTPS."),
            table.key("securedListenerPort", "The port for HTTPS, opened only with [router.keystore]."),
        ];
        let (port, secured_port) =
            (read_address(http, &mut self.listener), read_address(https, &mut self.secured_listener));
        if let Some(port) = secured_port.or(port).filter(|_| has_https && self.listener == self.secured_listener) {
            let message = "expected different ports for HTTP and HTTPS";
            table.report().add(Diagnostic::error(Code::InvalidValue, &port, message));
        }
    }

    fn add_host(&mut self, entry: Option<Entry<'_>>, report: &Report) {
        let host_name = |text: &str| {
            let name = text.trim().to_ascii_lowercase();
            (!name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))).then_some(name)
        };
        let Some(Entry { spelling, value: node, .. }) = entry else { return };
        let host = node.parse("a host name, with no port or wildcard", report, host_name);
        let Some(host) = host.filter(|host| !self.vhosts().contains(host)) else { return };
        if self.vhosts().iter().any(|other| *other == format!("sandbox.{host}") || host == format!("sandbox.{other}")) {
            node.reject("a host that is not the sandbox of this environment's other host", report);
        }
        self.hosts = Setting::written(self.vhosts().iter().cloned().chain([host]).collect(), spelling, node.span());
    }

    /// Empty for every host.
    pub fn vhosts(&self) -> &[String] {
        &self.hosts.value
    }

    /// Replaces each `${name}`, and gives the first variable used. A missing one is reported at `span`.
    pub fn substitute(&self, mut rest: &str, span: &Span, report: &Report) -> Option<(String, Option<(&str, &Span)>)> {
        let (mut text, mut first) = (String::new(), None);
        while let Some((before, (name, after))) =
            rest.split_once("${").and_then(|(before, tail)| Some((before, tail.split_once('}')?)))
        {
            let Some((name, variable)) = self.variables.get_key_value(name.trim()) else {
                report.add(self.undefined(name.trim(), span));
                return None;
            };
            text.extend([before, &variable.value]);
            if text.len() > limits::PATH_BYTES {
                report.add(Diagnostic::error(
                    Code::LimitExceeded,
                    span,
                    "with its variables, this value is longer than 2,048 bytes",
                ));
                return None;
            }
            first = first.or(Some((name.as_str(), &variable.span)));
            rest = after;
        }
        Some((text + rest, first))
    }

    fn undefined(&self, name: &str, span: &Span) -> Diagnostic {
        let advice = did_you_mean(name, self.variables.keys().map(String::as_str));
        let message = format!("environment {} has no variable {}{advice}", quoted(&self.name), quoted(name));
        Diagnostic::error(Code::UndefinedVariable, span, message)
            .help(format!("add it to `variables` under [environments.{}] in config.toml", self.name))
    }
}
