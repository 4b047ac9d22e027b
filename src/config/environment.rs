//! Environments: groups of proxies with their own ports, hosts and variables.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use super::section::Section;
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::fields::did_you_mean;
use crate::base::limits;
use crate::base::text::{Span, Spanned, quoted};

pub const DEFAULT: &str = "Default";

#[derive(Clone, Debug)]
pub struct Environment {
    pub name: Arc<str>,
    pub listener: SocketAddr,
    pub secured_listener: SocketAddr,
    /// Empty for every host.
    pub vhosts: Vec<String>,
    variables: BTreeMap<String, Spanned<String>>,
}

pub(super) fn read(root: &Section<'_>, router: &Section<'_>, adapter: &Section<'_>) -> Vec<Arc<Environment>> {
    let report = root.report();
    let mut base = Environment {
        name: DEFAULT.into(),
        listener: (Ipv4Addr::UNSPECIFIED, 9090).into(),
        secured_listener: (Ipv4Addr::UNSPECIFIED, 9095).into(),
        vhosts: Vec::new(),
        variables: BTreeMap::new(),
    };
    let secured = router.table("keystore").span();
    base.read_listeners(router, secured.as_ref());
    let named = |name: &str| Environment { name: name.into(), ..base.clone() };
    let mut all: BTreeMap<String, Environment> = BTreeMap::new();
    for (name, table) in root.table("environments").named_tables() {
        let environment = all.entry(name.name().to_owned()).or_insert_with(|| named(name.name()));
        environment.read_listeners(&table, secured.as_ref());
        environment.read_vhost(&table);
        let variables = table.table("variables").named_values().into_iter();
        environment.variables =
            variables.filter_map(|(name, value)| Some((name.to_owned(), value.text(report)?))).collect();
        table.finish();
    }
    for mapping in adapter.array("vhostMapping") {
        match (mapping.line("environment"), mapping.value("vhost"), mapping.span()) {
            (Some(name), Some(_), _) => all.entry(name.clone()).or_insert_with(|| named(&name)).read_vhost(&mapping),
            (.., Some(span)) => report.add(Diagnostic::error(
                Code::InvalidValue,
                &span,
                "a vhostMapping needs `environment` and `vhost`",
            )),
            _ => {}
        }
        mapping.finish();
    }
    if all.is_empty() { vec![Arc::new(base)] } else { all.into_values().map(Arc::new).collect() }
}

fn read_address(section: &Section<'_>, host: &'static str, port: &'static str, address: &mut SocketAddr) {
    let ip = |text: &str| match text.trim().trim_matches(['[', ']']) {
        "localhost" => Some(IpAddr::from(Ipv4Addr::LOCALHOST)),
        other => other.parse().ok(),
    };
    if let Some(ip) =
        section.value(host).and_then(|node| node.parse("an IP address, such as \"0.0.0.0\"", section.report(), ip))
    {
        address.set_ip(ip);
    }
    if let Some(port) = section.integer(port, 1..=65535) {
        address.set_port(port as u16);
    }
}

impl Environment {
    fn read_listeners(&mut self, section: &Section<'_>, keystore: Option<&Span>) {
        read_address(section, "listenerHost", "listenerPort", &mut self.listener);
        read_address(section, "securedListenerHost", "securedListenerPort", &mut self.secured_listener);
        if keystore.is_some()
            && self.listener == self.secured_listener
            && let Some(port) = section.value("securedListenerPort").or(section.value("listenerPort"))
        {
            port.reject("different ports for HTTP and HTTPS", section.report());
        }
    }

    fn read_vhost(&mut self, section: &Section<'_>) {
        let host_name = |text: &str| {
            let name = text.trim().to_ascii_lowercase();
            (!name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))).then_some(name)
        };
        let Some(node) = section.value("vhost") else { return };
        if let Some(vhost) = node.parse("a host name, with no port or wildcard", section.report(), host_name)
            && !self.vhosts.contains(&vhost)
        {
            if self
                .vhosts
                .iter()
                .any(|other| *other == format!("sandbox.{vhost}") || vhost == format!("sandbox.{other}"))
            {
                node.reject("a host that is not the sandbox of this environment's other host", section.report());
            }
            self.vhosts.push(vhost);
        }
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
