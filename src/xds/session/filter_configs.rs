//! Filter configs hold the issuers and keys, so nothing keeps one waiting for long, and none is ever taken away.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Session;
use crate::envoy::resource::{Kind, Resource};
use crate::xds::Interim;
use crate::xds::message::Response;

/// How long a filter config waits for a new key server's cluster. It is short, as the same edit may revoke a key.
const LONGEST_WAIT: Duration = Duration::from_millis(500);

/// A new key waits for the routes of its edit as long as those may wait for a cluster.
const LONGEST_INTERIM: Duration = Duration::from_secs(5);

impl Session {
    /// The clients to send while the proxy's routes are between two versions. So what an edit takes from clients goes
    /// before its routes, and what it gives them after.
    fn interim_clients(&mut self, now: Instant) -> Option<Arc<Resource>> {
        let tables = self.channel(Kind::Table);
        let is_between = tables.is_open() && tables.acked != *self.goal.resources(Kind::Table);
        let is_due = |Interim { config, replaces }: &&Interim| {
            let held = self.channel(Kind::FilterConfig).sent.get(&config.name);
            is_between && held.is_some_and(|held| [*replaces, config.version].contains(&held.version))
        };
        let Some(config) = self.target.interim.as_ref().filter(is_due).map(|interim| interim.config.clone()) else {
            self.interim_ends = None;
            return None;
        };
        let ends = Some(*self.interim_ends.get_or_insert(now + LONGEST_INTERIM)).filter(|ends| now < *ends);
        self.wake_at(ends);
        ends.map(|_| config)
    }

    /// Removes none: a listener that is draining may need one that the goal no longer has, and would answer 500.
    pub(super) fn next_filter_configs(&mut self, now: Instant) -> Option<Response> {
        let mut wanted = self.goal.resources(Kind::FilterConfig).clone();
        self.interim_clients(now).into_iter().for_each(|config| wanted.insert(config));
        let [configs, clusters] = self.channels.both_mut([Kind::FilterConfig, Kind::Cluster]);
        configs.unanswered.retain(|name| wanted.contains(name));
        if !configs.may_send(false) {
            return None;
        }
        let (unsent, _) = configs.sent.changes_to(&wanted);
        let mut needed = unsent.iter().flat_map(|config| &config.summary.clusters);
        if needed.any(|name| clusters.subscription.covers(name) && !clusters.acked.contains(name)) {
            let ends = *self.key_server_wait_ends.get_or_insert(now + LONGEST_WAIT);
            if now < ends {
                self.wake_at(Some(ends));
                return None;
            }
        }
        self.key_server_wait_ends = None;
        self.respond(Kind::FilterConfig, &wanted, |_| true, now)
    }
}
