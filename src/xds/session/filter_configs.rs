//! Filter configs hold the issuers and keys, so nothing keeps one waiting for long, and none is ever taken away.

use std::time::{Duration, Instant};

use super::Session;
use crate::envoy::resource::Kind;
use crate::xds::message::Response;

/// For a new key server's cluster. The same edit may revoke a key, which must take less than a second.
const LONGEST_WAIT: Duration = Duration::from_millis(500);

impl Session {
    /// A listener that is draining may need one that the goal no longer has, and would answer 500 without it.
    pub(super) fn next_filter_configs(&mut self, now: Instant) -> Option<Response> {
        let wanted = self.goal.resources(Kind::FilterConfig).clone();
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
