//! Traces a refusal to its cause.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Session;
use crate::envoy::resource::{Kind, Resource};
use crate::xds::message::Protocol;
use crate::xds::rollback::Refusal;

const BIND_RETRY: Duration = Duration::from_secs(1);
/// Envoy may quote a whole resource.
const LONGEST_MESSAGE: usize = 2000;

/// A refusal that no API is to blame for.
pub struct Complaint {
    pub version: u64,
    message: Arc<str>,
    since: Instant,
    /// For a busy port: when it is next offered. It stays set while that offer is out.
    retry_at: Option<Instant>,
}

impl Complaint {
    pub fn refusal(&self) -> Refusal {
        Refusal { file: None, message: self.message.clone(), is_retried: self.retry_at.is_some() }
    }
}

impl Session {
    pub(super) fn take_nack(&mut self, kind: Kind, put: Vec<Arc<Resource>>, error: String, now: Instant) {
        let message: Arc<str> = error[..error.floor_char_boundary(LONGEST_MESSAGE)].trim().into();
        let channel = &mut self.channels[kind as usize];
        // Envoy names the clusters and listeners that it refuses. A table's name is a path, and could be any.
        let is_named = |resource: &&Arc<Resource>| {
            matches!(kind, Kind::Cluster | Kind::Listener) && error.contains(&*resource.name)
        };
        let mut culprits: Vec<Arc<Resource>> = put.iter().filter(is_named).cloned().collect();
        if kind == Kind::Cluster && self.protocol == Protocol::Sotw {
            // It was only a guess that the proxy held these.
            for guessed in channel.sent.clone().iter().filter(is_named) {
                channel.sent.remove(&guessed.name);
                channel.acked.remove(&guessed.name);
                culprits.push(guessed.clone());
            }
        }
        let is_certain = !culprits.is_empty() || put.len() == 1;
        if culprits.is_empty() {
            culprits = put.clone();
        }
        if kind == Kind::Table && put.len() > 1 {
            // Envoy has taken those before the one at fault, so each must come again, as the old or the new.
            channel
                .owed
                .extend(put.iter().map(|table| table.name.clone()).filter(|name| channel.subscription.covers(name)));
        }
        let sent = if kind == Kind::Table { self.routed.as_ref().unwrap_or(&self.goal) } else { &self.goal };
        let is_api = self.rollback.blame(kind, &culprits, is_certain, sent, &message);
        for culprit in culprits.iter().filter(|_| is_certain || !is_api) {
            channel.refused.insert(culprit.name.clone(), culprit.version);
            channel.owed.remove(&culprit.name);
            if !is_api {
                let key = (kind, culprit.name.clone());
                let since = self.complaints.get(&key).map_or(now, |earlier| earlier.since);
                let is_busy = kind == Kind::Listener && error.to_ascii_lowercase().contains("address already in use");
                let retry_at = (is_busy && now < since + self.target.bind_timeout).then_some(now + BIND_RETRY);
                self.complaints
                    .insert(key, Complaint { version: culprit.version, message: message.clone(), since, retry_at });
            }
        }
        self.update_goal();
    }

    pub(super) fn retry_busy_ports(&mut self, now: Instant) {
        let listeners = &mut self.channels[Kind::Listener as usize];
        let wanted = self.goal.resources(Kind::Listener);
        let mut wake = None;
        self.complaints.retain(|(kind, name), complaint| {
            match complaint.retry_at {
                Some(at) if at <= now => drop(listeners.refused.remove(name)),
                at => wake = wake.into_iter().chain(at).min(),
            }
            *kind != Kind::Listener || listeners.acked.get(name) != wanted.get(name)
        });
        self.wake_at(wake);
    }
}
