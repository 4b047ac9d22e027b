//! The NACKs that no one API is to blame for, such as those of a listener or a secret.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Channel, Clock, Nack, Rejection, Snapshots, error_text};
use crate::envoy::{Kind, Name, Resource, Snapshot, connections::secret};

const BIND_RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct ResourceNacks(BTreeMap<(Kind, Name), ResourceNack>);

struct ResourceNack {
    resource: Arc<Resource>,
    message: Arc<str>,
    since: Instant,
    /// For a busy port: when the listener is next sent. It stays set while that response is pending.
    retry_at: Option<Instant>,
    /// The secret whose next ACK ends this NACK.
    secret: Option<&'static str>,
}

impl ResourceNacks {
    /// A listener whose port is busy is sent again each second, until `bind_timeout` after its first NACK.
    pub fn add(&mut self, nack: &Rejection, culprit: &Arc<Resource>, shown: &Arc<str>, bind_timeout: Duration) {
        let (key, now) = ((nack.kind, culprit.name.clone()), nack.now);
        let since = self.0.get(&key).map_or(now, |earlier| earlier.since);
        let is_busy = nack.kind == Kind::Listener && nack.error.to_ascii_lowercase().contains("address already in use");
        let retry_at = (is_busy && now < since + bind_timeout).then_some(now + BIND_RETRY);
        let secret = secret::at_fault(culprit, shown);
        self.0.insert(key, ResourceNack { resource: culprit.clone(), message: shown.clone(), since, retry_at, secret });
    }

    pub fn add_secret(&mut self, nack: &Rejection, resource: &Arc<Resource>) {
        let message = error_text::for_display(nack.error, std::slice::from_ref(resource));
        let secret = [secret::KEYSTORE, secret::TRUSTED].into_iter().find(|name| **name == *resource.name);
        let nack = ResourceNack { resource: resource.clone(), message, since: nack.now, retry_at: None, secret };
        self.0.insert((Kind::Secret, resource.name.clone()), nack);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, kind: Kind, name: &str) -> bool {
        self.0.contains_key(&(kind, name.into()))
    }

    /// Forgets the NACKs that an ACK of the secret ends. Returns whether there were any.
    pub fn forget_secret(&mut self, name: &str) -> bool {
        self.0.extract_if(.., |_, nack| nack.secret == Some(name)).count() > 0
    }

    pub fn forget_unsubscribed_secrets(&mut self, secrets: &Channel) {
        self.0.retain(|(kind, name), _| *kind != Kind::Secret || secrets.subscription.has_named(name));
    }

    /// Forgets the NACK of each resource that has changed since.
    pub fn forget_outdated(&mut self, snapshots: &Snapshots) {
        self.0.retain(|(kind, name), nack| {
            let is_in = |snapshot: &Snapshot| snapshot.resources(*kind).get(name) == Some(&nack.resource);
            // While an API awaits its secret, a table that it shares differs between these two snapshots.
            is_in(&snapshots.without_nacked) || (*kind == Kind::Table && snapshots.warmed.as_ref().is_some_and(is_in))
        });
    }

    /// Makes each listener sendable whose retry is due, and forgets the NACKs of the listeners that are ACKed.
    pub fn retry_busy_ports(&mut self, listeners: &mut Channel, snapshots: &Snapshots, clock: &mut Clock) {
        let desired = snapshots.without_nacked.resources(Kind::Listener);
        self.0.retain(|(kind, name), nack| {
            if nack.retry_at.is_some_and(|at| !clock.wake_at(at)) {
                listeners.nacked.remove(name);
            }
            *kind != Kind::Listener || listeners.acked.get(name) != desired.get(name)
        });
    }

    /// One report for each file of each NACKed resource. A secret that nothing in `snapshot` uses is left out, as a
    /// proxy goes on asking for a secret for a while after the edit that needed it is undone.
    pub fn reports(&self, snapshot: &Snapshot) -> Vec<Nack> {
        let mut reports = Vec::new();
        for ((kind, name), nack) in &self.0 {
            let mut users = snapshot.resources(Kind::Listener).iter().chain(snapshot.resources(Kind::Cluster).iter());
            if *kind == Kind::Secret && !users.any(|user| user.summary.secret == Some(name)) {
                continue;
            }
            let (files, error) = (&nack.resource.summary.files, &nack.message);
            let message = match files.len() {
                0 | 1 => error.clone(),
                count => format!("{error} (this is about one of {count} files that share a route table)").into(),
            };
            let report = Nack { file: None, message, is_retried: nack.retry_at.is_some(), secret: nack.secret };
            reports.extend(files.iter().map(|file| Nack { file: Some(file.clone()), ..report.clone() }));
            if files.is_empty() {
                reports.push(report);
            }
        }
        reports.dedup();
        reports
    }
}
