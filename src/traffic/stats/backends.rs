//! How each address of a route's backend fared.

use std::net::{Ipv4Addr, SocketAddrV4};

use super::counts::add_to;
use crate::traffic::proto;
use crate::traffic::proto::backend::Address as Stored;

/// Further addresses are counted together, as [`Address::Others`].
const MAX_ADDRESSES: usize = 32;
const MAX_TEXT_BYTES: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Address {
    /// The commonest kind, which needs no allocation.
    V4(SocketAddrV4),
    Text(Box<str>),
    Others,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct BackendCounts {
    pub requests: u64,
    pub timeouts: u64,
    pub errors: u64,
    /// The callers who stopped waiting for it, after a fair wait.
    pub left: u64,
}

impl BackendCounts {
    pub fn failed(&self) -> u64 {
        self.timeouts + self.errors + self.left
    }
}

/// The counts of each address, sorted by address.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Backends(Vec<(Address, BackendCounts)>);

impl Address {
    pub fn parse(text: &str) -> Option<Address> {
        let other = || Address::Text(text[..text.floor_char_boundary(MAX_TEXT_BYTES)].into());
        if matches!(text, "" | "-") { None } else { Some(text.parse().map_or_else(|_| other(), Address::V4)) }
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Address::V4(address) => address.fmt(f),
            Address::Text(text) => f.write_str(&crate::base::text::printable(text)),
            Address::Others => f.write_str("all others"),
        }
    }
}

impl Backends {
    pub fn add(&mut self, address: &Address, more: BackendCounts) {
        let at = match self.0.binary_search_by(|(known, _)| known.cmp(address)) {
            Ok(at) => at,
            Err(_) if self.0.len() >= MAX_ADDRESSES && *address != Address::Others => {
                return self.add(&Address::Others, more);
            }
            Err(at) => {
                self.0.reserve_exact(1);
                self.0.insert(at, (address.clone(), BackendCounts::default()));
                at
            }
        };
        let counts = &mut self.0[at].1;
        add_to(&mut counts.requests, more.requests);
        add_to(&mut counts.timeouts, more.timeouts);
        add_to(&mut counts.errors, more.errors);
        add_to(&mut counts.left, more.left);
    }

    /// If not all addresses fit, those with failures are kept first.
    pub fn merge(&mut self, other: &Backends) {
        for has_failed in [true, false] {
            let group = other.0.iter().filter(|(_, counts)| (counts.failed() > 0) == has_failed);
            group.for_each(|(address, counts)| self.add(address, *counts));
        }
    }

    pub fn worst_first(&self) -> Vec<&(Address, BackendCounts)> {
        let mut all: Vec<_> = self.0.iter().collect();
        all.sort_by_key(|(_, counts)| std::cmp::Reverse((counts.failed(), counts.requests)));
        all
    }

    pub fn to_proto(&self) -> Vec<proto::Backend> {
        let stored = |&(ref address, BackendCounts { requests, timeouts, errors, left })| {
            let address = match address {
                Address::V4(v4) => Some(Stored::Ipv4([&v4.ip().octets()[..], &v4.port().to_be_bytes()].concat())),
                Address::Text(text) => Some(Stored::Text(text.to_string())),
                Address::Others => None,
            };
            proto::Backend { address, requests, timeouts, errors, left }
        };
        self.0.iter().map(stored).collect()
    }

    pub fn from_proto(stored: &[proto::Backend]) -> Backends {
        let mut backends = Backends::default();
        for &proto::Backend { ref address, requests, timeouts, errors, left } in stored {
            let address = address.as_ref().and_then(|address| match address {
                Stored::Text(text) => Address::parse(text),
                Stored::Ipv4(bytes) => {
                    let [a, b, c, d, port @ ..] = <[u8; 6]>::try_from(&bytes[..]).ok()?;
                    Some(Address::V4(SocketAddrV4::new(Ipv4Addr::new(a, b, c, d), u16::from_be_bytes(port))))
                }
            });
            backends.add(&address.unwrap_or(Address::Others), BackendCounts { requests, timeouts, errors, left });
        }
        backends
    }
}
