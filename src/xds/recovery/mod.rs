//! Recovery from NACKs, for one proxy. A NACK costs only its cause, and every other edit still arrives.
//!
//! [`Recovery::take_nack`] finds the *culprits* among the NACKed resources, and traces them to one of three causes:
//!
//! - One API, which is *rolled back* to its last ACKed version. See [`Rollback`].
//! - One of several APIs. These *suspects* are all rolled back, and then sent one at a time, each in a *trial*.
//! - No API, as with a listener, or none that can be traced. That version is not sent again. See [`ResourceNacks`].
//!
//! Envoy does not say which table of a response it refused, so such tables are first sent again one at a time.

mod error_text;
mod resource_nacks;
mod rollback;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Clock;
use super::protocol::{Channel, Channels, Protocol};
use super::snapshots::Snapshots;
use crate::base::FileKey;
use crate::envoy::resource::kind::OnNack;
use crate::envoy::{Kind, Name, Resource, ResourceSet, Snapshot, connections::secret};
use resource_nacks::ResourceNacks;
use rollback::Rollback;

/// How long a trial waits for the proxy to ask for the suspect's tables.
const LONGEST_TRIAL: Duration = Duration::from_secs(1);

/// A NACK as it is reported.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Nack {
    /// `None` where config.toml is the cause.
    pub file: Option<FileKey>,
    pub message: Arc<str>,
    /// Whether it is about a busy port that is still being tried.
    pub is_retried: bool,
    /// The secret whose files the proxy cannot use.
    pub secret: Option<&'static str>,
}

/// A NACK as it arrives: the resources that the response added or replaced, and the proxy's error.
pub struct Rejection<'a> {
    pub kind: Kind,
    pub put: Vec<Arc<Resource>>,
    pub error: &'a str,
    pub now: Instant,
}

#[derive(Default)]
pub struct Recovery {
    pub rollback: Rollback,
    pub resource_nacks: ResourceNacks,
    /// The tables that are left as the proxy has them, as they may hold the only copy of an API that `warmed` lacks.
    pub frozen_tables: BTreeSet<Name>,
    /// When the suspect on trial counts as good, even with no ACK.
    trial_ends: Option<Instant>,
    /// The error to report if a trial comes to a table that is already NACKed.
    last_table_error: Arc<str>,
}

impl Recovery {
    /// Takes the NACK of anything but a secret, and rolls back its cause. `inherited` are the clusters that the proxy
    /// brought from an earlier stream. Returns the secrets that the error blames, which the proxy must read again.
    pub fn take_nack(
        &mut self,
        rejection: &Rejection,
        channels: &mut Channels,
        snapshots: &mut Snapshots,
        inherited: &ResourceSet,
    ) -> Vec<&'static str> {
        let &Rejection { kind, ref put, error, .. } = rejection;
        let (channel, on_nack) = (&mut channels[kind], kind.behaviour().on_nack);
        if on_nack == OnNack::StopsAtTheBadOne && put.len() > 1 {
            channel.assume_partly_applied(put);
            return Vec::new();
        }
        let named = if on_nack == OnNack::NamesTheBadOnes { take_named(rejection, channel) } else { Vec::new() };
        let is_certain = !named.is_empty() || put.len() == 1;
        let culprits = if named.is_empty() { put } else { &named };
        let message = error_text::for_display(error, culprits);

        let source = match &snapshots.warmed {
            Some(warmed) if kind == Kind::Table => warmed,
            _ => &snapshots.without_nacked,
        };
        let is_traceable = !culprits.iter().any(|culprit| self.rollback.is_untraceable(culprit, source, inherited));
        let has_rolled_back = is_traceable && self.rollback.blame(kind, culprits, is_certain, source, &message);
        // The resources of suspects must stay sendable for their trials.
        let awaits_trials = has_rolled_back && !is_certain;
        if !awaits_trials {
            for culprit in culprits {
                channel.nacked.insert(culprit.name.clone(), culprit.version);
                channel.unanswered.remove(&culprit.name);
                if !has_rolled_back || culprit.summary.files.is_empty() {
                    self.resource_nacks.add(rejection, culprit, &message, snapshots.target.bind_timeout);
                }
            }
        }
        if kind == Kind::Table && has_rolled_back {
            self.last_table_error = message.clone();
            self.rollback.roll_back_warmed(snapshots, &channels[Kind::Cluster].sent);
        }
        self.apply(channels, snapshots);
        culprits.iter().filter_map(|culprit| secret::at_fault(culprit, &message)).collect()
    }

    /// Forgets the secret's own NACK, and the NACKs for which it was at fault. Those resources are then sent again.
    pub fn take_secret_ack(&mut self, name: &str, channels: &mut Channels, snapshots: &mut Snapshots) {
        let had_resource_nacks = self.resource_nacks.forget_secret(name);
        if self.rollback.forget_secret(name) || had_resource_nacks {
            self.apply(channels, snapshots);
        }
    }

    /// Records the APIs whose tables the proxy has ACKed, as the versions to roll back to.
    pub fn confirm(&mut self, channels: &Channels, warmed: Option<&Snapshot>) {
        if let Some(warmed) = warmed
            && channels[Kind::Table].is_open()
        {
            self.rollback.confirm(warmed, &channels[Kind::Table].acked);
        }
    }

    /// Makes `without_nacked` anew, and forgets the NACKs whose cause an edit has removed.
    pub fn apply(&mut self, channels: &mut Channels, snapshots: &mut Snapshots) {
        snapshots.without_nacked = self.rollback.apply(&snapshots.with_draining);
        self.forget_outdated(channels, snapshots);
    }

    /// Forgets each NACK that is about no resource of the current snapshots.
    pub fn forget_outdated(&mut self, channels: &mut Channels, snapshots: &Snapshots) {
        self.resource_nacks.forget_outdated(snapshots);
        let is_blamed = |each: &Resource| each.summary.files.iter().any(|file| self.rollback.concerns(file));
        // A NACK that `status` does not show must not go on holding a resource back.
        for (kind, channel) in channels.iter_mut() {
            channel.nacked.retain(|name, version| {
                let current = [&snapshots.with_draining, &snapshots.without_nacked];
                let mut found = current.into_iter().filter_map(|snapshot| snapshot.resources(kind).get(name));
                self.resource_nacks.contains(kind, name)
                    || found.any(|each| each.version == *version && is_blamed(each))
            });
        }
    }

    /// Ends the trial once the proxy has answered all of it, and starts the next. Returns whether either happened.
    pub fn advance_trials(&mut self, channels: &mut Channels, snapshots: &mut Snapshots, clock: &mut Clock) -> bool {
        if channels.values().any(|channel| !channel.pending.is_empty()) {
            return false;
        }
        let tables = &channels[Kind::Table];
        // A trial may come to the very table that was NACKed, which is not sent twice.
        if let (Some(file), Some(warmed)) = (&self.rollback.on_trial, &snapshots.warmed) {
            let unsent = tables.nacked.keys().filter_map(|name| warmed.resources(Kind::Table).get(name));
            let mut culprits: Vec<_> = unsent.cloned().collect();
            culprits.retain(|table| tables.is_nacked(table) && table.summary.files.contains(file));
            if self.rollback.blame(Kind::Table, &culprits, false, warmed, &self.last_table_error) {
                self.rollback.roll_back_warmed(snapshots, &channels[Kind::Cluster].sent);
                self.trial_ends = None;
            }
        }
        if let Some(file) = &self.rollback.on_trial
            && tables.is_open()
            && !self.rollback.is_confirmed(file, &snapshots.without_nacked)
            && self.trial_ends.is_some_and(|ends| clock.wake_at(ends))
        {
            return false;
        }
        let has_advanced = self.rollback.next_trial();
        if has_advanced {
            self.trial_ends = Some(clock.now + LONGEST_TRIAL);
            self.apply(channels, snapshots);
        }
        has_advanced
    }
}

/// Returns the resources that the error names. Envoy has applied the others but goes on reporting their old versions,
/// so they are recorded as sent, and are sent again.
fn take_named(Rejection { kind, put, error, .. }: &Rejection, channel: &mut Channel) -> Vec<Arc<Resource>> {
    let is_named = |resource: &&Arc<Resource>| error_text::names(error, &resource.name);
    let mut culprits: Vec<Arc<Resource>> = put.iter().filter(is_named).cloned().collect();
    if *kind == Kind::Cluster && channel.protocol == Protocol::Sotw {
        // It was only a guess that the proxy held these. It does hold the version before a NACKed one.
        let is_earlier = |held: &Arc<Resource>| put.iter().any(|new| new.name == held.name && new != held);
        for guessed in channel.sent.clone().iter().filter(is_named).filter(|held| !is_earlier(held)) {
            channel.forget(&guessed.name);
            culprits.push(guessed.clone());
        }
    }
    if !culprits.is_empty() {
        for applied in put.iter().filter(|resource| !culprits.contains(resource)) {
            channel.sent.insert(applied.clone());
            channel.unanswered.insert(applied.name.clone());
        }
    }
    culprits
}
