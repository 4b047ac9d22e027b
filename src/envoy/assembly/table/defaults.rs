//! What all route tables of an environment share.

use std::collections::HashMap;

use bytes::Bytes;

use crate::base::Redactable;
use crate::envoy::draft::filter::{Runs, switched_off};
use crate::envoy::pb::route::RouteConfiguration;
use crate::envoy::routing::scope::Lookup;
use crate::envoy::{draft::Gateway, features, proto::Encoded, redactor::Audience};

#[derive(Default)]
pub struct RouteConfigDefaults {
    pub audience: Audience,
    pub(super) vhosts: Vec<Redactable>,
    /// A filter's index here is its bit in a set of dormant filters.
    dormant_filters: Vec<String>,
    /// The encoded fields of a table other than its name and its virtual hosts, by the lookup that finds the table.
    pub(super) fields: HashMap<Lookup, Bytes>,
}

impl RouteConfigDefaults {
    pub fn new(gateway: Gateway<'_>) -> RouteConfigDefaults {
        let filters = features::from_client().flat_map(|feature| feature.filters(gateway));
        let dormant = filters.filter(|filter| filter.runs == Runs::WhenEnabled);
        let mut defaults = RouteConfigDefaults {
            audience: gateway.redactor.audience,
            vhosts: gateway.environment.vhosts().into(),
            dormant_filters: dormant.map(|filter| filter.message.name).collect(),
            fields: HashMap::new(),
        };
        for lookup in Lookup::fallbacks().chain([Lookup::FIRST]) {
            let mut table = RouteConfiguration { ignore_port_in_host_matching: true, ..Default::default() };
            // Envoy creates a request's filters after the first lookup, so a later table cannot switch them off.
            if lookup == Lookup::FIRST {
                defaults.switch_off(&mut table, 0);
            }
            features::from_client().for_each(|feature| feature.table(lookup, &mut table));
            defaults.fields.insert(lookup, Encoded::new(&table).into_bytes().into());
        }
        defaults
    }

    /// Switches off each dormant filter whose bit is not in `needed`.
    pub(super) fn switch_off(&self, table: &mut RouteConfiguration, needed: u64) {
        let off = switched_off();
        let unneeded = self.dormant_filters.iter().enumerate().filter(|(bit, _)| needed >> bit & 1 == 0);
        table.typed_per_filter_config.extend(unneeded.map(|(_, name)| (name.clone(), off.clone())));
    }

    /// The bits of the dormant filters that a request needs if a fallback routes it: the fallback itself, and the filters
    /// that the table's routes have settings for.
    pub(super) fn needed_by(&self, fallback: Lookup, used: &UsedFilters) -> u64 {
        let is_needed = |name: &String| *name == fallback.filter_name() || used.0.contains(name);
        let needed = self.dormant_filters.iter().enumerate().filter(|(_, name)| is_needed(name));
        needed.fold(0, |all, (bit, _)| all | 1 << bit)
    }
}

/// The names of the filters that a table's routes and virtual hosts have settings for.
#[derive(Default)]
pub struct UsedFilters(Vec<String>);

impl UsedFilters {
    pub fn add<'a>(&mut self, names: impl IntoIterator<Item = &'a String>) {
        for name in names {
            if !self.0.contains(name) {
                self.0.push(name.clone());
            }
        }
    }
}
