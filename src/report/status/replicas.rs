//! The statuses of several replicas, taken together.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::{Status, text::verdict, troubles::Kind};
use crate::base::{counted, printable, quoted};
use crate::report::terminal::BOLD;

pub struct Replica {
    pub address: String,
    pub status: Status<Value>,
    /// The status as the replica sent it, with any fields that this release does not know.
    pub json: Value,
}

impl Replica {
    /// Says nothing until the replica has converged, since a pending config.toml may declare the environment.
    pub fn unknown_environment(&self, name: &str) -> Option<String> {
        let known = &self.status.environments;
        let message = format!("there is no environment {}; give --env with one of: {}", quoted(name), known.join(", "));
        (self.status.converged && !known.contains(&name.into())).then(|| printable(&message))
    }
}

/// Takes back each replica's report of a lost last proxy, where another replica has a proxy of that environment.
pub fn forget_moved_proxies(replicas: &mut [Replica]) {
    let proxies = replicas.iter().flat_map(|replica| &replica.status.proxies);
    let served: HashSet<_> = proxies.filter_map(|proxy| proxy.environment.clone()).collect();
    let has_moved = |kind: Option<&str>, environment: Option<&str>| {
        kind == Some(Kind::NoProxy.name()) && environment.is_some_and(|name| served.contains(name))
    };
    for Replica { status, json, .. } in replicas {
        status.troubles.retain(|trouble| !has_moved(Some(&trouble.kind), trouble.environment.as_deref()));
        if let Some(troubles) = json.get_mut("troubles").and_then(Value::as_array_mut) {
            troubles.retain(|trouble| !has_moved(trouble["kind"].as_str(), trouble["environment"].as_str()));
        }
    }
}

/// What is wrong with the replicas as a whole, even if each has converged. `wanted` proxies must be connected.
pub fn objection(replicas: &[Replica], wanted: usize, environment: Option<&str>) -> Option<String> {
    if replicas.iter().any(|replica| replica.status.revision != replicas[0].status.revision) {
        let remedy = "Give them the same files, variables and release.";
        return Some(format!("The replicas serve different configurations. {remedy}\n"));
    }
    let proxies = replicas.iter().flat_map(|replica| &replica.status.proxies);
    let place = environment.map(|name| format!(" in environment {}", quoted(name))).unwrap_or_default();
    let problem = match proxies.filter(|it| environment.is_none() || it.environment.as_deref() == environment).count() {
        found if found >= wanted => return None,
        0 => format!("No proxy is connected{place}. `hourgate bootstrap` prints what an Envoy needs."),
        found => format!("Only {found} of {wanted} proxies are connected{place}."),
    };
    Some(format!("{problem} If there are other replicas, name them all with --admin-address.\n"))
}

pub fn text(replicas: &[Replica], is_fine: bool) -> String {
    let proxies = counted(replicas.iter().map(|replica| replica.status.proxies.len()).sum(), "proxy", "proxies");
    let mut text = format!("{}: {} with {proxies}\n", verdict(is_fine), counted(replicas.len(), "replica", "replicas"));
    for Replica { address, status, .. } in replicas {
        let revision = printable(&status.revision);
        text += &format!("\n{BOLD}{address}{BOLD:#}, at revision {revision}\n{}", status.text(status.converged));
    }
    text
}

pub fn json(replicas: &[Replica], is_fine: bool) -> Value {
    let each = replicas.iter().map(|replica| json!({"address": replica.address, "status": replica.json}));
    json!({"converged": is_fine, "replicas": each.collect::<Value>()})
}
