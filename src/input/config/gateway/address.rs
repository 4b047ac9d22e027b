//! The address of a listener.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use crate::base::{Redactable, Span};
use crate::input::reader::{Custom, Integer, Key, LINE};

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

    /// Overwrites the parts that are written, and gives the position of the port if it is written.
    pub fn read(&mut self, host: Key<'_, '_>, port: Key<'_, '_>) -> Option<Span> {
        self.host = host.or(IP_ADDRESS, self.host.clone());
        let port = port.setting_or(Integer(0..=65535), self.port.into());
        self.port = port.value as u16;
        port.at().cloned()
    }

    pub fn if_open(&self) -> Option<&Address> {
        Some(self).filter(|address| address.port > 0)
    }

    /// Whether a listener on one address would keep the other from binding.
    pub fn overlaps(&self, other: &Address) -> bool {
        let covers = |wide: &Address, narrow: &Address| match wide.host.expose() {
            "::" => true,
            "0.0.0.0" => !narrow.host.expose().contains(':'),
            host => host == narrow.host.expose(),
        };
        self.port == other.port && (covers(self, other) || covers(other, self))
    }

    /// Whether the two are the same address, however they are written.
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

const IP_ADDRESS: Custom<Redactable> = Custom {
    read: |node, report| {
        node.parse("an IP address, such as \"0.0.0.0\"", report, |text| {
            let address: IpAddr = match text.trim().trim_matches(['[', ']']) {
                "localhost" => Ipv4Addr::LOCALHOST.into(),
                other => other.parse().ok()?,
            };
            Some(node.redactable()?.respelled(&address.to_string()))
        })
    },
    ..LINE
};
