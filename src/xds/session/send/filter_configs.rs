//! ECDS. Filter configs hold the issuers and API keys, so none waits for long: its edit may revoke a key. None is ever
//! removed, as a draining listener may still need it and would answer 500.

use std::time::{Duration, Instant};

use crate::envoy::Kind;
use crate::xds::{Channels, Inputs, Interim, Response, session::Snapshots};

/// How long a filter config waits for the ACK of a new key server's cluster.
const LONGEST_KEY_SERVER_WAIT: Duration = Duration::from_millis(500);
/// A new key waits for the routes of its edit for as long as those routes may wait for a cluster.
const LONGEST_INTERIM: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct FilterConfigSender {
    key_server_wait_ends: Option<Instant>,
    interim_ends: Option<Instant>,
}

impl FilterConfigSender {
    pub fn next(&mut self, Inputs { channels, snapshots, clock, .. }: Inputs) -> Option<Response> {
        let mut desired = snapshots.without_nacked.resources(Kind::FilterConfig).clone();
        match &snapshots.target.interim {
            Some(interim) if is_midway(interim, channels, snapshots) => {
                if clock.wake_at(*self.interim_ends.get_or_insert(clock.now + LONGEST_INTERIM)) {
                    desired.insert(interim.config.clone());
                }
            }
            _ => self.interim_ends = None,
        }
        channels[Kind::FilterConfig].unanswered.retain(|name| desired.contains(name));
        let (configs, clusters) = (&channels[Kind::FilterConfig], &channels[Kind::Cluster]);
        if !configs.may_send() {
            return None;
        }
        let (unsent, _) = configs.sent.changes_to(&desired);
        let mut key_servers = unsent.iter().flat_map(|config| &config.summary.clusters);
        if key_servers.any(|name| clusters.subscription.covers(name) && !clusters.acked.contains(name))
            && clock.wake_at(*self.key_server_wait_ends.get_or_insert(clock.now + LONGEST_KEY_SERVER_WAIT))
        {
            return None;
        }
        self.key_server_wait_ends = None;
        channels[Kind::FilterConfig].respond(&desired, |_| true, clock.now)
    }
}

/// Whether the proxy has neither the routes nor the clients of an edit that changes both. It then gets the interim
/// clients, so that what the edit revokes goes before the routes, and what it grants comes after them.
fn is_midway(interim: &Interim, channels: &Channels, snapshots: &Snapshots) -> bool {
    let (tables, clients) = (&channels[Kind::Table], channels[Kind::FilterConfig].sent.get(&interim.config.name));
    let awaits_routes = tables.is_open() && tables.acked != *snapshots.without_nacked.resources(Kind::Table);
    awaits_routes && clients.is_some_and(|held| [interim.replaces, interim.config.version].contains(&held.version))
}
