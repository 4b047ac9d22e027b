//! The order of scopes and route tables, in which no route is out of reach and no filter off that a route needs.

use std::sync::Arc;
use std::time::Instant;

use super::Session;
use super::responses::next_nonce;
use crate::envoy::resource::{Kind, Resource, ResourceSet};
use crate::envoy::routing::scope;
use crate::xds::message::Response;

impl Session {
    /// The routed tables that the proxy may lack, or hold in another version. Nothing waits for a signpost.
    pub(super) fn awaited_tables(&self) -> ResourceSet {
        let tables = self.channel(Kind::Table);
        let wanted = self.routed.iter().map(|routed| routed.resources(Kind::Table));
        let missing = wanted.flat_map(|wanted| [&tables.acked, &tables.sent].map(|held| held.changes_to(wanted).0));
        missing.flatten().filter(|table| !scope::is_signpost(&table.name)).collect()
    }

    pub(super) fn next_scopes(&mut self, now: Instant) -> Option<Response> {
        if !self.channel(Kind::Scope).may_send(false) || !self.has_reported(Kind::Table, now) {
            return None;
        }
        self.infer_scopes();
        let mut wanted = self.routed.as_ref()?.resources(Kind::Scope).clone();
        let (mut new, unwanted) = self.channel(Kind::Scope).sent.changes_to(&wanted);
        let awaited =
            if new.is_empty() && unwanted.is_empty() { ResourceSet::default() } else { self.awaited_tables() };
        // A signpost is right only for the tables that it was made from, so it comes last.
        if !awaited.is_empty() || !unwanted.is_empty() {
            new.extract_if(.., |each| scope::is_signpost(&each.name)).for_each(|early| wanted.remove(&early.name));
        }
        let [scopes, tables] = self.channels.both_mut([Kind::Scope, Kind::Table]);
        // A proxy drops a table with its scope. If the scope is soon back, it may never get to say so.
        for scope in new.iter().filter(|scope| scopes.would_take(scope)) {
            tables.assume_dropped(&scope.name);
        }
        // A new scope is empty until its table is in. Until then, the scope that it replaces has its routes.
        let is_replaced = |old: &Resource| {
            !scope::is_signpost(&old.name)
                && (self.frozen.contains(&old.name) || scope::has_nested(&awaited, &old.name))
        };
        scopes.respond(&wanted, is_replaced, || next_nonce(&mut self.last_nonce), now)
    }

    pub(super) fn next_tables(&mut self, now: Instant) -> Option<Response> {
        let mut wanted =
            self.routed.as_ref().filter(|_| self.channel(Kind::Table).may_send(false))?.resources(Kind::Table).clone();
        if self.may_hold_outdated_signpost(&wanted, now) {
            return None;
        }
        let (tables, losing) = (self.channel(Kind::Table), self.tables_that_may_lose_routes(&wanted));
        let unchanged = self.frozen.iter().chain(losing.iter().map(|table| &table.name));
        unchanged.filter_map(|name| tables.sent.get(name)).for_each(|held| wanted.insert(held.clone()));
        let [scopes, tables] = self.channels.both_mut([Kind::Scope, Kind::Table]);
        let has_scope = |table: &Resource| {
            scopes.sent.contains(&table.name)
                || scopes.acked.contains(&table.name)
                || self.resumption.has_unknown_scopes
        };
        tables.respond(&wanted, has_scope, || next_nonce(&mut self.last_nonce), now)
    }

    /// An outdated signpost may switch off a filter that a new table needs, so it must be removed first.
    fn may_hold_outdated_signpost(&mut self, wanted: &ResourceSet, now: Instant) -> bool {
        let (_, unwanted) = self.channel(Kind::Table).sent.changes_to(wanted);
        let mut outdated = unwanted.iter().filter(|table| scope::is_signpost(&table.name)).peekable();
        outdated.peek().is_some()
            && (!self.has_reported(Kind::Scope, now)
                || self.resumption.has_unknown_scopes
                || outdated.any(|signpost| self.channel(Kind::Scope).sent.contains(&signpost.name)))
    }

    /// With named prefixes, a table may outlast the split or join that takes routes from it. It waits for the tables
    /// that get them.
    fn tables_that_may_lose_routes(&self, wanted: &ResourceSet) -> ResourceSet {
        if !self.names_prefixes() {
            return ResourceSet::default();
        }
        let tables = self.channel(Kind::Table);
        let is_coming = |table: &Arc<Resource>| {
            !scope::is_signpost(&table.name) && !tables.is_nacked(table) && !self.frozen.contains(&table.name)
        };
        let coming = tables.acked.changes_to(wanted).0.into_iter().filter(is_coming);
        let (changed, new): (Vec<_>, Vec<_>) = coming.partition(|table| tables.acked.contains(&table.name));
        let [changed, new] = [changed, new].map(ResourceSet::from_iter);
        // A split moves routes from a first segment's table to those under it, and a join moves them back.
        let awaits_changed = |name: &str| {
            let Some(first) = scope::first_segment(name).filter(|first| changed.contains(first)) else { return false };
            let is_split = wanted.with_prefix(first).any(|table| *table.name != *first && table.name.ends_with('/'));
            if name == first { is_split && changed.with_prefix(first).nth(1).is_some() } else { !is_split }
        };
        changed
            .iter()
            .filter(|table| scope::has_nested(&new, &table.name) || awaits_changed(&table.name))
            .cloned()
            .collect()
    }
}
