//! Secrets: when a proxy is told to read their files, and what must wait until it has.
//!
//! A proxy that cannot read a secret keeps the old certificates where it has them, but gives none to a new cluster or
//! listener. So nothing new depends on a secret until the last reading of it has been ACKed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Session;
use crate::base::text::FileKey;
use crate::envoy::resource::{Kind, Name, Resource, ResourceSet};
use crate::envoy::resources::secret;
use crate::xds::message::Response;

/// How soon a secret is sent again whose files are missing or half written.
const RETRY: Duration = Duration::from_secs(2);
/// How often a secret is sent whose files the proxy does not watch.
const POLL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Secrets {
    /// The latest version of each that a goal has had. A cluster that lingers may ask for one that is gone.
    known: ResourceSet,
    /// The version of each that is to be sent again, and when.
    due: BTreeMap<Name, (u64, Instant)>,
    /// The version of each whose folder the proxy may not list.
    unwatchable: BTreeMap<Name, u64>,
}

impl Secrets {
    pub fn note(&mut self, wanted: &ResourceSet) {
        self.known.changes_to(wanted).0.into_iter().for_each(|secret| self.known.insert(secret));
    }

    /// Has a secret sent again that the proxy has read by itself, and cannot use.
    pub fn read_again(&mut self, name: &str, now: Instant) {
        if let Some(secret) = self.known.get(name) {
            self.due.insert(secret.name.clone(), (secret.version, now + RETRY));
        }
    }

    fn can_watch(&self, secret: &Resource) -> bool {
        self.unwatchable.get(&secret.name) != Some(&secret.version)
    }
}

impl Session {
    /// Each goes in a response of its own, so that a NACK is about that one.
    pub(super) fn next_secret(&mut self, now: Instant) -> Option<Response> {
        let (channel, goal) = (&mut self.channels[Kind::Secret], self.goal.resources(Kind::Secret));
        self.resource_nacks.retain(|(kind, name), _| *kind != Kind::Secret || channel.subscription.has_named(name));
        if !channel.may_send(false) {
            return None;
        }
        let (mut wanted, mut wake) = (ResourceSet::default(), Vec::new());
        for secret in self.secrets.known.iter().filter(|secret| channel.subscription.has_named(&secret.name)) {
            let due = self.secrets.due.get(&secret.name).filter(|(version, _)| *version == secret.version);
            match due.map(|(_, at)| Some(*at).filter(|_| goal.contains(&secret.name))) {
                Some(Some(at)) if at <= now => drop(channel.unanswered.insert(secret.name.clone())),
                Some(at) => wake.extend(at),
                None => {}
            }
            if due.is_none() || channel.sent.contains(&secret.name) || channel.unanswered.contains(&secret.name) {
                wanted.insert(secret.clone());
            }
        }
        channel.sends_singly = true;
        self.wake_at(wake.into_iter().min());
        let mut response = self.respond(Kind::Secret, &wanted, |_| false, now)?;
        for sent in &mut response.resources {
            self.secrets.due.remove(&sent.name);
            *sent = secret::with_nonce(sent, &response.nonce, self.secrets.can_watch(sent));
        }
        Some(response)
    }

    pub(super) fn take_secret_ack(&mut self, put: &[Arc<Resource>], now: Instant) {
        for secret in put {
            if secret.summary.needs_polling || !self.secrets.can_watch(secret) {
                self.secrets.due.insert(secret.name.clone(), (secret.version, now + POLL));
            }
            self.forget_nacks_for(&secret.name);
        }
    }

    /// Forgets the secret's own NACK, and those for which it was at fault. Those resources are then sent again.
    fn forget_nacks_for(&mut self, name: &str) {
        let count = self.resource_nacks.len();
        self.resource_nacks.retain(|_, nack| nack.secret != Some(name));
        if self.rollback.forget_nacks_for(name) || self.resource_nacks.len() < count {
            self.update_goal();
        }
    }

    /// The proxy now watches the NACKed paths, so even the version that it had before must be sent again.
    pub(super) fn take_secret_nack(&mut self, put: &[Arc<Resource>], error: &str, now: Instant) {
        for secret in put {
            let (channel, name) = (&mut self.channels[Kind::Secret], &secret.name);
            channel.sent.remove(name);
            channel.acked.remove(name);
            if self.secrets.can_watch(secret) && error.contains("watch") && error.contains("Permission denied") {
                self.secrets.unwatchable.insert(name.clone(), secret.version);
            } else {
                self.secrets.due.insert(name.clone(), (secret.version, now + RETRY));
                self.note_secret_nack(secret, error, now);
            }
        }
        self.update_goal();
    }

    /// Whether the resource uses a secret that the proxy is not known to have read.
    pub(super) fn awaits_secret(&self, resource: &Resource) -> bool {
        resource.summary.secret.is_some_and(|name| !self.has_read(name))
    }

    fn has_read(&self, name: &str) -> bool {
        let secrets = self.channel(Kind::Secret);
        let is_pending = secrets.pending.iter().flat_map(|response| &response.put).any(|sent| *sent.name == *name);
        // A proxy that has its clusters from elsewhere asks for no secret until a listener needs it.
        !self.channel(Kind::Cluster).is_open()
            || (secrets.acked.get(name) == self.goal.resources(Kind::Secret).get(name) && !is_pending)
    }

    pub(super) fn needs_secret(&self, name: &str) -> bool {
        let mut users = [Kind::Listener, Kind::Cluster].into_iter().flat_map(|kind| self.wanted.resources(kind).iter());
        users.any(|resource| resource.summary.secret == Some(name))
    }

    pub(super) fn has_nacked_secret(&self, name: &str) -> bool {
        self.resource_nacks.contains_key(&(Kind::Secret, name.into()))
    }

    /// The APIs whose routes would move to a cluster that awaits its secret.
    pub(super) fn apis_awaiting_secret(&self) -> BTreeSet<FileKey> {
        if self.has_read(secret::TRUSTED) {
            return BTreeSet::new();
        }
        let in_use = self.routed.as_ref().map(|routed| routed.resources(Kind::Cluster).clone()).unwrap_or_default();
        let (new, _) = in_use.changes_to(self.goal.resources(Kind::Cluster));
        let awaiting = new.iter().filter(|cluster| cluster.summary.secret == Some(secret::TRUSTED));
        awaiting.flat_map(|cluster| cluster.summary.files.iter().cloned()).collect()
    }
}
