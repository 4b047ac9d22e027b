//! The xDS protocol, in both variants: delta, and state of the world (SotW). Nothing here knows about APIs.
//!
//! An ADS stream has a [`Channel`] for each type of resource. A channel takes each [`Request`], and makes the
//! [`Response`] that brings the proxy to the resources that it should hold. Start at `channel.rs`.

mod channel;
mod subscription;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::{BufMut, Bytes};
use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::service::discovery::v3::{
    DeltaDiscoveryRequest, DeltaDiscoveryResponse, DiscoveryRequest, DiscoveryResponse,
};
use prost::Message;

use crate::envoy::{Name, Resource, ResourceSet, parse_version, version_text};
pub use channel::{Channel, Channels, Event};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Delta,
    Sotw,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Protocol::Delta => "delta",
            Protocol::Sotw => "sotw",
        }
    }
}

#[derive(Debug)]
pub struct Request {
    pub type_url: String,
    pub nonce: String,
    /// A request with an error is a NACK.
    pub error: Option<String>,
    pub interest: Interest,
}

#[derive(Debug)]
pub enum Interest {
    /// Every name that the proxy subscribes to, and the version that it last ACKed.
    Sotw { names: Vec<String>, version: String },
    /// `held` has the version of each resource that a proxy kept from an earlier stream.
    Delta { subscribe: Vec<String>, unsubscribe: Vec<String>, held: HashMap<String, String> },
}

#[derive(Debug)]
pub struct Response {
    pub type_url: Arc<str>,
    pub nonce: String,
    pub version: u64,
    pub resources: Vec<Arc<Resource>>,
    pub removed: Vec<Name>,
}

impl Request {
    /// Whether the first request of a stream tells of resources from an earlier one.
    pub fn holds_resources(&self) -> bool {
        match &self.interest {
            Interest::Sotw { version, .. } => {
                !version.is_empty() && parse_version(version) != ResourceSet::default().digest()
            }
            Interest::Delta { held, .. } => !held.is_empty(),
        }
    }

    /// Whether the first request for a kind tells of no other resources than `published`.
    pub fn holds_only(&self, published: &ResourceSet) -> bool {
        match &self.interest {
            Interest::Sotw { version, .. } => parse_version(version) == published.digest(),
            Interest::Delta { held, .. } => held
                .iter()
                .all(|(name, version)| published.get(name).is_some_and(|own| own.version == parse_version(version))),
        }
    }

    pub fn decode(protocol: Protocol, bytes: &[u8]) -> Result<(Request, Option<Node>), prost::DecodeError> {
        let (type_url, nonce, error, interest, node) = match protocol {
            Protocol::Sotw => {
                let sotw = DiscoveryRequest::decode(bytes)?;
                let interest = Interest::Sotw { names: sotw.resource_names, version: sotw.version_info };
                (sotw.type_url, sotw.response_nonce, sotw.error_detail, interest, sotw.node)
            }
            Protocol::Delta => {
                let delta = DeltaDiscoveryRequest::decode(bytes)?;
                let (subscribe, unsubscribe) = (delta.resource_names_subscribe, delta.resource_names_unsubscribe);
                let interest = Interest::Delta { subscribe, unsubscribe, held: delta.initial_resource_versions };
                (delta.type_url, delta.response_nonce, delta.error_detail, interest, delta.node)
            }
        };
        Ok((Request { type_url, nonce, error: error.map(|status| status.message), interest }, node))
    }
}

impl Response {
    /// One gRPC message, in pieces that all proxies share.
    pub fn encode(self, protocol: Protocol) -> Box<dyn Iterator<Item = Bytes> + Send> {
        let (type_url, nonce, version) = (self.type_url.to_string(), self.nonce, version_text(self.version));
        let (rest, entry): (Vec<u8>, fn(&Resource) -> _) = match protocol {
            Protocol::Sotw => {
                let rest = DiscoveryResponse { version_info: version, type_url, nonce, ..Default::default() };
                (rest.encode_to_vec(), Resource::sotw_entry)
            }
            Protocol::Delta => {
                let removed_resources = self.removed.iter().map(ToString::to_string).collect();
                let rest = DeltaDiscoveryResponse { removed_resources, type_url, nonce, ..Default::default() };
                let rest = DeltaDiscoveryResponse { system_version_info: version, ..rest };
                (rest.encode_to_vec(), Resource::delta_entry)
            }
        };
        let shared: usize = self.resources.iter().flat_map(|resource| entry(resource)).map(|piece| piece.len()).sum();
        let mut head = vec![0];
        head.put_u32((rest.len() + shared) as u32);
        head.extend(rest);
        let pieces = self.resources.into_iter().flat_map(move |resource| entry(&resource));
        Box::new(std::iter::once(head.into()).chain(pieces.filter(|piece| !piece.is_empty())))
    }
}
