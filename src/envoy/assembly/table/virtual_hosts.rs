//! Which of a table's APIs answer on which hosts. Hosts with the same APIs share a virtual host.
//!
//! Envoy picks one virtual host and never falls back to another, so each also has the APIs that answer on any host.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::Redactable;
use crate::envoy::redactor::Redactor;
use crate::input::config::values::hosts::{SANDBOX, patterns_for};
use crate::input::openapi::Side;

/// Pairs of an API's index in the table and its rank on a host. The lower rank wins.
pub type Ranks = Vec<(usize, usize)>;

/// What a virtual host serves.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sides {
    One(Side),
    /// `*.example.com` also takes `sandbox.a.example.com` from `sandbox.*`, so its routes must tell the two apart.
    Both,
}

/// A virtual host's APIs and sides, and its domains.
pub type HostPlan = ((Ranks, Sides), Vec<String>);

/// `apis` has each API's own hosts, and `vhosts` the environment's.
pub fn plan(apis: &[&[Redactable]], vhosts: &[Redactable], redactor: &Redactor) -> Vec<HostPlan> {
    let mut by_pattern: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
    for (api, hosts) in apis.iter().enumerate() {
        if hosts.is_empty() {
            by_pattern.entry("*").or_default().push(api);
        }
        for host in *hosts {
            by_pattern.entry(redactor.text(host)).or_default().push(api);
        }
    }
    let ranks = |host: &str| -> Ranks {
        let mut best = BTreeMap::new();
        let matching = patterns_for(host).chain(["*".into()]).filter_map(|each| by_pattern.get(&*each));
        for (rank, apis) in matching.enumerate() {
            for &api in apis {
                best.entry(api).or_insert(rank);
            }
        }
        best.into_iter().collect()
    };
    let mut plan: BTreeMap<_, Vec<String>> = BTreeMap::new();
    let mut add = |host: &str, sides: Sides| {
        let prefix = if sides == Sides::One(Side::Sandbox) { SANDBOX } else { "" };
        plan.entry((ranks(host), sides)).or_default().push(format!("{prefix}{host}"));
    };
    // The sandbox host exists even when empty, or its requests would fall through to production.
    let mut sandboxes: Vec<&str> = vhosts.iter().map(|host| redactor.text(host)).collect();
    sandboxes.iter().for_each(|host| add(host, Sides::One(Side::Production)));
    if vhosts.is_empty() {
        let patterns: BTreeSet<&str> = by_pattern.keys().copied().chain(["*"]).collect();
        for pattern in patterns.iter().filter(|pattern| !pattern.starts_with(SANDBOX)) {
            add(pattern, if pattern.starts_with("*.") { Sides::Both } else { Sides::One(Side::Production) });
        }
        // `sandbox.example.com` is the sandbox of a host that `*.example.com` does not match.
        let names: BTreeSet<&str> =
            patterns.iter().map(|pattern| pattern.strip_prefix("*.").unwrap_or(pattern)).collect();
        sandboxes.extend(names);
    }
    sandboxes.iter().for_each(|host| add(host, Sides::One(Side::Sandbox)));
    plan.into_iter().collect()
}
