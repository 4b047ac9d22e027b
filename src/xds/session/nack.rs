//! Traces a refusal to its cause.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{GRACE, Session};
use crate::envoy::resource::{Kind, Resource};
use crate::xds::message::Protocol;
use crate::xds::rollback::Refusal;

const BIND_RETRY: Duration = Duration::from_secs(1);
/// Envoy may quote a whole resource.
const LONGEST_MESSAGE: usize = 2000;

/// A refusal that no one API is to blame for.
pub struct Complaint {
    pub about: Arc<Resource>,
    message: Arc<str>,
    since: Instant,
    /// For a busy port: when it is next offered. It stays set while that offer is out.
    retry_at: Option<Instant>,
}

impl Complaint {
    pub fn refusals(&self) -> impl Iterator<Item = Refusal> {
        let files = &self.about.facts.files;
        let message = match files.len() {
            0 | 1 => self.message.clone(),
            count => format!("{} (this is about one of {count} files that share a route table)", self.message).into(),
        };
        let files = files.iter().cloned().map(Some).chain(files.is_empty().then_some(None));
        files.map(move |file| Refusal { file, message: message.clone(), is_retried: self.retry_at.is_some() })
    }
}

/// One name may be the start of another.
fn names(error: &str, name: &str) -> bool {
    error.split(name).skip(1).any(|rest| !rest.starts_with(char::is_alphanumeric))
}

impl Session {
    pub(super) fn take_nack(&mut self, kind: Kind, put: Vec<Arc<Resource>>, error: String, now: Instant) {
        let message: Arc<str> = error[..error.floor_char_boundary(LONGEST_MESSAGE)].trim().into();
        let channel = &mut self.channels[kind as usize];
        if kind == Kind::Table && put.len() > 1 {
            return channel.doubt(&put);
        }
        // Envoy names the clusters and listeners that it refuses. A table's name is a path, and could be any.
        let is_named =
            |resource: &&Arc<Resource>| matches!(kind, Kind::Cluster | Kind::Listener) && names(&error, &resource.name);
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
        // Envoy has taken the clusters that it does not name, and a route may be on its way to one.
        for taken in put.iter().filter(|each| kind == Kind::Cluster && !culprits.contains(each)) {
            channel.sent.insert(taken.clone());
            channel.owed.insert(taken.name.clone());
        }
        let sent = if kind == Kind::Table { self.routed.as_ref().unwrap_or(&self.goal) } else { &self.goal };
        let is_opaque = |table: &Arc<Resource>| self.rollback.is_opaque(table, sent, &self.retirement.inherited);
        let is_api =
            !culprits.iter().any(is_opaque) && self.rollback.blame(kind, &culprits, is_certain, sent, &message);
        for culprit in culprits.iter().filter(|_| is_certain || !is_api) {
            channel.refused.insert(culprit.name.clone(), culprit.version);
            channel.owed.remove(&culprit.name);
            if !is_api {
                let key = (kind, culprit.name.clone());
                let since = self.complaints.get(&key).map_or(now, |earlier| earlier.since);
                let is_busy = kind == Kind::Listener && error.to_ascii_lowercase().contains("address already in use");
                let retry_at = (is_busy && now < since + self.target.bind_timeout).then_some(now + BIND_RETRY);
                self.complaints
                    .insert(key, Complaint { about: culprit.clone(), message: message.clone(), since, retry_at });
            }
        }
        if kind == Kind::Table && is_api {
            self.table_refusal = message;
            self.roll_routes_back();
        }
        self.update_goal();
    }

    /// While an API's next clusters are awaited, its routes must not stay at the refused version.
    fn roll_routes_back(&mut self) {
        let clusters = &self.channels[Kind::Cluster as usize].sent;
        self.routed = self.routed.as_ref().map(|routed| self.rollback.routes(routed, clusters));
    }

    /// Moves on to the next suspect once the proxy has had its say on this one. Tells whether it did.
    pub(super) fn end_trial(&mut self, now: Instant) -> bool {
        if self.channels.iter().any(|channel| !channel.flights.is_empty()) {
            return false;
        }
        // A trial may come to the very table that was refused, which is not sent twice.
        if let (Some(file), Some(routed)) = (&self.rollback.on_trial, &self.routed) {
            let tables = &self.channels[Kind::Table as usize];
            let wanted = tables.refused.keys().filter_map(|name| routed.resources(Kind::Table).get(name));
            let known: Vec<_> =
                wanted.filter(|table| tables.is_refused(table) && table.facts.files.contains(file)).cloned().collect();
            if self.rollback.blame(Kind::Table, &known, false, routed, &self.table_refusal) {
                self.roll_routes_back();
                self.trial_ends = now;
            }
        }
        let is_undecided =
            |file: &&Arc<str>| self.channel(Kind::Table).is_open() && !self.rollback.is_confirmed(file, &self.goal);
        if self.rollback.on_trial.as_ref().filter(is_undecided).is_some() && now < self.trial_ends {
            self.wake_at(Some(self.trial_ends));
            return false;
        }
        let has_moved_on = self.rollback.next_trial();
        if has_moved_on {
            self.trial_ends = now + GRACE;
            self.update_goal();
        }
        has_moved_on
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
