//! SDS. A secret holds only paths, so sending one tells the proxy to read those files, and the ACK says that it could.
//!
//! A proxy that cannot read a secret keeps the old certificates where it has them, but gives none to a new cluster or
//! listener. So a NACKed secret counts as not held, and is sent again until it is ACKed.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::envoy::{Kind, Name, Resource, ResourceSet, Snapshot, connections::secret};
use crate::xds::recovery::{Recovery, Rejection};
use crate::xds::{Channel, Inputs, Response};

/// How soon a secret is sent again whose files are missing or half written.
const RETRY: Duration = Duration::from_secs(2);
/// How often a secret is sent whose files the proxy does not watch.
const POLL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct SecretSender {
    /// The latest version of every secret ever published. A lingering cluster may ask for one that is gone.
    known: ResourceSet,
    /// The version of each secret that is to be sent again, and when.
    due: BTreeMap<Name, (u64, Instant)>,
    /// The version of each secret whose folder the proxy may not list.
    unwatchable: BTreeMap<Name, u64>,
}

impl SecretSender {
    pub fn remember(&mut self, published: &Snapshot) {
        let (new, _) = self.known.changes_to(published.resources(Kind::Secret));
        new.into_iter().for_each(|secret| self.known.insert(secret));
    }

    /// Sends a secret that the proxy has named, if it is new or due again. Each goes alone, so a NACK is about it.
    pub fn next(&mut self, Inputs { channels, snapshots, recovery, clock, .. }: Inputs) -> Option<Response> {
        let channel = &mut channels[Kind::Secret];
        recovery.resource_nacks.forget_unsubscribed_secrets(channel);
        if !channel.may_send() {
            return None;
        }
        let mut desired = ResourceSet::default();
        for secret in self.known.iter().filter(|secret| channel.subscription.has_named(&secret.name)) {
            let due = self.due.get(&secret.name).filter(|(version, _)| *version == secret.version);
            let is_published = snapshots.without_nacked.resources(Kind::Secret).contains(&secret.name);
            if is_published && due.is_some_and(|(_, at)| !clock.wake_at(*at)) {
                channel.unanswered.insert(secret.name.clone());
            }
            if due.is_none() || channel.sent.contains(&secret.name) || channel.unanswered.contains(&secret.name) {
                desired.insert(secret.clone());
            }
        }
        channel.sends_singly = true;
        let mut response = channels[Kind::Secret].respond(&desired, |_| false, clock.now)?;
        for sent in &mut response.resources {
            self.due.remove(&sent.name);
            // Envoy ACKs bytes that it has seen before without reading the files.
            *sent = secret::with_nonce(sent, &response.nonce, self.can_watch(sent));
        }
        Some(response)
    }

    pub fn take_ack(&mut self, secret: &Resource, now: Instant) {
        if secret.summary.needs_polling || !self.can_watch(secret) {
            self.due.insert(secret.name.clone(), (secret.version, now + POLL));
        }
    }

    /// A folder that the proxy may not watch is no error: the secret goes again at once, with no watch, and is polled.
    pub fn take_nack(&mut self, nack: &Rejection, channel: &mut Channel, recovery: &mut Recovery) {
        for secret in &nack.put {
            // The proxy watches the NACKed paths from here on, so even its earlier version must be sent again.
            channel.forget(&secret.name);
            if self.can_watch(secret) && nack.error.contains("watch") && nack.error.contains("Permission denied") {
                self.unwatchable.insert(secret.name.clone(), secret.version);
            } else {
                self.due.insert(secret.name.clone(), (secret.version, nack.now + RETRY));
                recovery.resource_nacks.add_secret(nack, secret);
            }
        }
    }

    /// Has a secret sent again whose files the proxy has read by itself, and cannot use.
    pub fn retry(&mut self, name: &str, now: Instant) {
        if let Some(secret) = self.known.get(name) {
            self.due.insert(secret.name.clone(), (secret.version, now + RETRY));
        }
    }

    fn can_watch(&self, secret: &Resource) -> bool {
        self.unwatchable.get(&secret.name) != Some(&secret.version)
    }
}
