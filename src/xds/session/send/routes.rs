//! SRDS and RDS, in an order that leaves no route out of reach, and no filter off that a route needs.
//!
//! A scope and its route table have the same name. The proxy asks for the table once it has the scope, and drops the
//! table with the scope. [`scope`] explains splits, joins and signposts.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::envoy::{Kind, Name, Resource, ResourceSet, routing::scope};
use crate::xds::{Channel, Inputs, Response};

/// Sends the scopes of `warmed`. A replaced scope stays until the tables that take over its routes are ACKed.
pub fn next_scopes(Inputs { channels, snapshots, resumption, recovery, clock, .. }: Inputs) -> Option<Response> {
    if !channels[Kind::Scope].may_send() || !resumption.is_settled(Kind::Table, channels, clock) {
        return None;
    }
    resumption.assume_scopes_of_tables(channels);
    let mut desired = snapshots.warmed.as_ref()?.resources(Kind::Scope).clone();
    let (new, surplus) = channels[Kind::Scope].sent.changes_to(&desired);
    let is_unchanged = new.is_empty() && surplus.is_empty();
    let awaited = if is_unchanged { ResourceSet::default() } else { snapshots.awaited_tables(&channels[Kind::Table]) };
    for added in &new {
        if scope::is_signpost(&added.name) && !(awaited.is_empty() && surplus.is_empty()) {
            // A signpost is right only for the tables that it was made from, so it comes last.
            desired.remove(&added.name);
        } else if channels[Kind::Scope].is_sendable(added) {
            // If the scope was removed a moment ago, the proxy has dropped the table and may never get to say so.
            channels[Kind::Table].assume_dropped(&added.name);
        }
    }
    let must_stay = |old: &Resource| {
        let is_frozen = recovery.frozen_tables.contains(&old.name);
        !scope::is_signpost(&old.name) && (is_frozen || scope::has_nested(&awaited, &old.name))
    };
    channels[Kind::Scope].respond(&desired, must_stay, clock.now)
}

/// Sends the tables of `warmed`, except those that are frozen or would lose routes too early. A surplus table stays for
/// as long as the proxy may hold its scope.
pub fn next_tables(Inputs { channels, snapshots, resumption, prefixes, recovery, clock }: Inputs) -> Option<Response> {
    let (scopes, tables, frozen) = (&channels[Kind::Scope], &channels[Kind::Table], &recovery.frozen_tables);
    if !tables.may_send() {
        return None;
    }
    let mut desired = snapshots.warmed.as_ref()?.resources(Kind::Table).clone();
    // An outdated signpost may switch off a filter that a new table needs, so its scope must be removed first.
    let (_, surplus) = tables.sent.changes_to(&desired);
    for signpost in surplus.iter().filter(|table| scope::is_signpost(&table.name)) {
        let knows_scopes = resumption.is_settled(Kind::Scope, channels, clock) && !resumption.has_unknown_scopes;
        if !knows_scopes || scopes.sent.contains(&signpost.name) {
            return None;
        }
    }
    let names_prefixes = !prefixes.is_empty() || !snapshots.without_nacked.shared_prefixes().is_empty();
    let losing = if names_prefixes { tables_losing_routes(tables, &desired, frozen) } else { Vec::new() };
    for held in frozen.iter().chain(&losing).filter_map(|name| tables.sent.get(name)) {
        desired.insert(held.clone());
    }
    let (sent, acked) = (scopes.sent.clone(), scopes.acked.clone());
    let has_scope =
        |old: &Resource| resumption.has_unknown_scopes || sent.contains(&old.name) || acked.contains(&old.name);
    channels[Kind::Table].respond(&desired, has_scope, clock.now)
}

/// The changed tables that may hand routes over to a table which is not ACKed yet, and so must wait for that ACK. Only
/// with `sharedPrefixes` does a table outlast the split or join that takes routes from it.
fn tables_losing_routes(tables: &Channel, desired: &ResourceSet, frozen: &BTreeSet<Name>) -> Vec<Name> {
    let is_coming = |table: &Arc<Resource>| {
        !scope::is_signpost(&table.name) && !tables.is_nacked(table) && !frozen.contains(&table.name)
    };
    let coming = tables.acked.changes_to(desired).0.into_iter().filter(is_coming);
    let (changed, new): (Vec<_>, Vec<_>) = coming.partition(|table| tables.acked.contains(&table.name));
    let (changed, new) = (ResourceSet::from_iter(changed), ResourceSet::from_iter(new));
    // A split moves routes from a first segment's table to the tables under it, and a join moves them back.
    let awaits_changed = |name: &str| {
        let Some(first) = scope::first_segment(name).filter(|first| changed.contains(first)) else { return false };
        let is_split = desired.with_prefix(first).any(|table| *table.name != *first && table.name.ends_with('/'));
        if name == first { is_split && changed.with_prefix(first).nth(1).is_some() } else { !is_split }
    };
    let names = changed.iter().map(|table| &table.name);
    names.filter(|name| scope::has_nested(&new, name) || awaits_changed(name)).cloned().collect()
}
