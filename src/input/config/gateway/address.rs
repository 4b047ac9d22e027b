//! The address of a listener.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use serde_json::{Value, json};

use crate::base::diagnostic::Report;
use crate::base::redactable::Redactable;
use crate::base::text::Span;
use crate::base::tree::Node;
use crate::input::reader::Key;
use crate::input::reader::types::{Integer, Line, ValueType};

#[derive(Clone, Debug)]
pub struct Address {
    /// An IP address, without brackets.
    pub host: Redactable,
    /// 0 is off.
    pub port: u16,
}

impl Address {
    pub fn any(port: u16) -> Address {
        Address { host: Ipv4Addr::UNSPECIFIED.to_string().into(), port }
    }

    /// Takes what a table's keys for a host and a port say, and gives the place of the port if it is written.
    pub fn read(&mut self, [host, port]: [Key<'_, '_>; 2]) -> Option<Span> {
        self.host = host.or(IpAddress, self.host.clone());
        let port = port.setting_or(Integer(0..=65535), self.port.into());
        self.port = port.value as u16;
        port.at().cloned()
    }

    pub fn if_open(&self) -> Option<&Address> {
        Some(self).filter(|address| address.port > 0)
    }

    /// Whether one would keep the other from binding.
    pub fn overlaps(&self, other: &Address) -> bool {
        let covers = |wide: &Address, narrow: &Address| match wide.host.expose() {
            "::" => true,
            "0.0.0.0" => !narrow.host.expose().contains(':'),
            host => host == narrow.host.expose(),
        };
        self.port == other.port && (covers(self, other) || covers(other, self))
    }

    /// However the two are written.
    pub fn is(&self, other: &Address) -> bool {
        (self.host.expose(), self.port) == (other.host.expose(), other.port)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Address { host, port } = self;
        if host.shown().contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

struct IpAddress;

impl ValueType for IpAddress {
    type Value = Redactable;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<Redactable> {
        node.parse("an IP address, such as \"0.0.0.0\"", report, |text| {
            let address: IpAddr = match text.trim().trim_matches(['[', ']']) {
                "localhost" => Ipv4Addr::LOCALHOST.into(),
                other => other.parse().ok()?,
            };
            Some(node.redactable()?.respelled(&address.to_string()))
        })
    }

    fn schema(&self) -> Value {
        Line.schema()
    }

    fn to_json(&self, address: &Redactable) -> Value {
        json!(address)
    }
}
