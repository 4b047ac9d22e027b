//! What all tables of an environment share.

use std::collections::HashMap;

use bytes::Bytes;
use envoy_types::pb::envoy::config::route::v3::RouteConfiguration;

use crate::base::redactable::Redactable;
use crate::envoy::draft::filter::switched_off;
use crate::envoy::features::{self, Gateway};
use crate::envoy::proto::encoding::Encoded;
use crate::envoy::routing::scope::Lookup;

#[derive(Default)]
pub struct Frame {
    pub(super) vhosts: Vec<Redactable>,
    dormant_filters: Vec<String>,
    /// The fields of a table other than its name and its hosts, by the lookup that finds it.
    settings: HashMap<Lookup, Bytes>,
}

impl Frame {
    pub fn of(gateway: Gateway<'_>) -> Frame {
        let dormant =
            features::from_client().flat_map(|feature| feature.filters(gateway)).filter(|filter| filter.is_dormant);
        let mut frame = Frame {
            settings: HashMap::new(),
            vhosts: gateway.environment.vhosts().into(),
            dormant_filters: dormant.map(|filter| filter.message.name).collect(),
        };
        let lookups = Lookup::fallbacks().chain([Lookup::FIRST]);
        frame.settings =
            lookups.map(|lookup| (lookup, Encoded::of(&frame.table(lookup)).into_bytes().into())).collect();
        frame
    }

    pub(super) fn settings(&self, lookup: Lookup) -> Bytes {
        self.settings[&lookup].clone()
    }

    fn table(&self, lookup: Lookup) -> RouteConfiguration {
        let mut table = RouteConfiguration { ignore_port_in_host_matching: true, ..Default::default() };
        // These are then never even created. In a table that a fallback finds, it is too late for that.
        if lookup == Lookup::FIRST {
            self.switch_off(&mut table, 0);
        }
        features::from_client().for_each(|feature| feature.table(lookup, &mut table));
        table
    }

    /// Switches off each dormant filter whose bit is not in `needed`.
    pub(super) fn switch_off(&self, table: &mut RouteConfiguration, needed: u64) {
        let off = switched_off();
        let unneeded = self.dormant_filters.iter().enumerate().filter(|(bit, _)| needed >> bit & 1 == 0);
        table.typed_per_filter_config.extend(unneeded.map(|(_, name)| (name.clone(), off.clone())));
    }

    /// The dormant filters for a request that ends in a table with these hosts: the fallback that finds it, and each
    /// that a route has settings for. They are found in the bytes, so that no feature can forget to name its own.
    pub(super) fn needed_by(&self, lookup: Lookup, hosts: &[Encoded]) -> u64 {
        let is_needed = |name: &str| {
            // The key of a map's entry, and the start of its value.
            let key = [&[0x0a, name.len() as u8], name.as_bytes(), &[0x12]].concat();
            *name == lookup.filter_name() || hosts.iter().any(|host| memchr::memmem::find(host.bytes(), &key).is_some())
        };
        let needed = self.dormant_filters.iter().enumerate().filter(|(_, name)| is_needed(name));
        needed.fold(0, |all, (bit, _)| all | 1 << bit)
    }
}
