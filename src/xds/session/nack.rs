//! Traces a NACK to its cause: an API, which is then rolled back, or a resource, which is not sent again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{GRACE, Session};
use crate::envoy::resource::{Kind, Resource};
use crate::envoy::resources::kind::OnNack;
use crate::envoy::resources::secret;
use crate::xds::message::Protocol;
use crate::xds::rollback::Nack;

const BIND_RETRY: Duration = Duration::from_secs(1);
/// Envoy may quote a whole resource.
const LONGEST_MESSAGE: usize = 2000;

/// A NACK that no one API is to blame for.
pub struct ResourceNack {
    pub about: Arc<Resource>,
    message: Arc<str>,
    since: Instant,
    /// For a busy port: when the listener is next sent. It stays set while that response is pending.
    retry_at: Option<Instant>,
    /// The secret whose next ACK ends it.
    pub secret: Option<&'static str>,
}

impl ResourceNack {
    pub fn nacks(&self) -> impl Iterator<Item = Nack> {
        let files = &self.about.summary.files;
        let message = match files.len() {
            0 | 1 => self.message.clone(),
            count => format!("{} (this is about one of {count} files that share a route table)", self.message).into(),
        };
        let (is_retried, secret) = (self.retry_at.is_some(), self.secret);
        let files = files.iter().cloned().map(Some).chain(files.is_empty().then_some(None));
        files.map(move |file| Nack { file, message: message.clone(), is_retried, secret })
    }
}

/// Whether `error` has `name` in full, and not as the start of another name.
fn names(error: &str, name: &str) -> bool {
    error
        .split(name)
        .skip(1)
        .any(|rest| !rest.trim_start_matches(['-', '_', '.', '/']).starts_with(char::is_alphanumeric))
}

/// A proxy may quote any part of what it refuses. If that holds a secret, only the words that it is known to use
/// about any resource are shown.
fn shown_error(error: &str, refused: &[Arc<Resource>]) -> Arc<str> {
    const KNOWN_WORDS: [&str; 15] = [
        "Invalid path",
        "unable to add filesystem watch",
        "No such file or directory",
        secret::errors::KEY_MISMATCH,
        secret::errors::KEY_HAS_PASSWORD,
        "Failed to load trusted CA certificates",
        secret::errors::BAD_CHAIN,
        secret::errors::BAD_KEY,
        secret::errors::INCOMPLETE,
        secret::errors::EMPTY_FILE,
        "Failed to initialize cipher suites",
        "Address already in use",
        "Cannot assign requested address",
        "Permission denied",
        "RE2 program size",
    ];
    // An older Envoy does not know `claim_path`, and so finds the claim's name missing.
    if error.contains("JwtClaimToHeaderValidationError.ClaimName") {
        return "a claim in `forwardClaims` whose name is a URL needs Envoy 1.40: upgrade, or take it out".into();
    }
    if !refused.iter().any(|resource| resource.summary.holds_secret) {
        // This reason follows a dump of the whole resource.
        let reason = error.rfind("Proto constraint validation failed").filter(|_| error.len() > LONGEST_MESSAGE);
        let error = &error[reason.unwrap_or(0)..];
        return error[..error.floor_char_boundary(LONGEST_MESSAGE)].trim().into();
    }
    let known: String =
        KNOWN_WORDS.iter().filter(|words| error.contains(*words)).map(|words| format!("{words} ")).collect();
    format!("{known}(the proxy's log has its whole message, which may quote a value from $env{{}})").into()
}

impl Session {
    pub(super) fn take_nack(&mut self, kind: Kind, put: Vec<Arc<Resource>>, error: String, now: Instant) {
        let channel = &mut self.channels[kind];
        let on_nack = kind.behaviour().on_nack;
        if on_nack == OnNack::StopsAtTheBadOne && put.len() > 1 {
            return channel.assume_partly_applied(&put);
        }
        let is_named = |resource: &&Arc<Resource>| on_nack == OnNack::NamesTheBadOnes && names(&error, &resource.name);
        let mut culprits: Vec<Arc<Resource>> = put.iter().filter(is_named).cloned().collect();
        if kind == Kind::Cluster && self.protocol == Protocol::Sotw {
            // It was only a guess that the proxy held these. It does hold the version before a NACKed one.
            let is_earlier = |held: &Arc<Resource>| put.iter().any(|new| new.name == held.name && new != held);
            for guessed in channel.sent.clone().iter().filter(is_named).filter(|held| !is_earlier(held)) {
                channel.sent.remove(&guessed.name);
                channel.acked.remove(&guessed.name);
                culprits.push(guessed.clone());
            }
        }
        let is_certain = !culprits.is_empty() || put.len() == 1;
        if culprits.is_empty() {
            culprits = put.clone();
        }
        let message = shown_error(&error, &culprits);
        for name in culprits.iter().filter_map(|culprit| secret::at_fault(culprit, &message)) {
            self.secrets.read_again(name, now);
        }
        // Envoy has taken those that it does not name. A route may be on its way to one, or its edit be undone by now.
        for taken in put.iter().filter(|each| on_nack == OnNack::NamesTheBadOnes && !culprits.contains(each)) {
            channel.sent.insert(taken.clone());
            channel.unanswered.insert(taken.name.clone());
        }
        let sent = if kind == Kind::Table { self.routed.as_ref().unwrap_or(&self.goal) } else { &self.goal };
        let is_untraceable =
            |table: &Arc<Resource>| self.rollback.is_untraceable(table, sent, &self.retirement.inherited);
        let is_api =
            !culprits.iter().any(is_untraceable) && self.rollback.blame(kind, &culprits, is_certain, sent, &message);
        for culprit in culprits.iter().filter(|_| is_certain || !is_api) {
            channel.nacked.insert(culprit.name.clone(), culprit.version);
            channel.unanswered.remove(&culprit.name);
            if !is_api || culprit.summary.files.is_empty() {
                let key = (kind, culprit.name.clone());
                let since = self.resource_nacks.get(&key).map_or(now, |earlier| earlier.since);
                let is_busy = kind == Kind::Listener && error.to_ascii_lowercase().contains("address already in use");
                let retry_at = (is_busy && now < since + self.target.bind_timeout).then_some(now + BIND_RETRY);
                let secret = secret::at_fault(culprit, &message);
                let nack = ResourceNack { about: culprit.clone(), message: message.clone(), since, retry_at, secret };
                self.resource_nacks.insert(key, nack);
            }
        }
        if kind == Kind::Table && is_api {
            self.last_table_error = message;
            self.roll_routes_back();
        }
        self.update_goal();
    }

    pub(super) fn note_secret_nack(&mut self, secret: &Arc<Resource>, error: &str, now: Instant) {
        let message = shown_error(error, std::slice::from_ref(secret));
        let name = [secret::KEYSTORE, secret::TRUSTED].into_iter().find(|name| **name == *secret.name);
        let nack = ResourceNack { about: secret.clone(), message, since: now, retry_at: None, secret: name };
        self.resource_nacks.insert((Kind::Secret, secret.name.clone()), nack);
    }

    /// Takes NACKed routes out of the routed snapshot, which otherwise stands still while clusters are awaited.
    fn roll_routes_back(&mut self) {
        let clusters = &self.channels[Kind::Cluster].sent;
        self.routed = self.routed.as_ref().map(|routed| self.rollback.routes(routed, clusters));
    }

    /// Moves on to the next suspect once the proxy has had its say on this one. Tells whether it did.
    pub(super) fn end_trial(&mut self, now: Instant) -> bool {
        if self.channels.values().any(|channel| !channel.pending.is_empty()) {
            return false;
        }
        // A trial may come to the very table that was NACKed, which is not sent twice.
        if let (Some(file), Some(routed)) = (&self.rollback.on_trial, &self.routed) {
            let tables = &self.channels[Kind::Table];
            let wanted = tables.nacked.keys().filter_map(|name| routed.resources(Kind::Table).get(name));
            let known: Vec<_> =
                wanted.filter(|table| tables.is_nacked(table) && table.summary.files.contains(file)).cloned().collect();
            if self.rollback.blame(Kind::Table, &known, false, routed, &self.last_table_error) {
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

    /// Lets a listener whose port was busy be sent again, and forgets the NACKs of listeners that are now ACKed.
    pub(super) fn retry_busy_ports(&mut self, now: Instant) {
        let listeners = &mut self.channels[Kind::Listener];
        let wanted = self.goal.resources(Kind::Listener);
        let mut wake = None;
        self.resource_nacks.retain(|(kind, name), nack| {
            match nack.retry_at {
                Some(at) if at <= now => drop(listeners.nacked.remove(name)),
                at => wake = wake.into_iter().chain(at).min(),
            }
            *kind != Kind::Listener || listeners.acked.get(name) != wanted.get(name)
        });
        self.wake_at(wake);
    }
}

#[test]
fn a_name_is_not_found_in_a_longer_one() {
    for (error, is_named) in
        [("a/keys: bad", true), ("bad a/keys.", true), ("a/keys2: bad", false), ("a/keys-b: bad", false)]
    {
        assert_eq!(names(error, "a/keys"), is_named, "{error}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reason_is_shown_however_long_the_dump_before_it() {
        let shown = |reason: &str| shown_error(&format!("{}: {reason}", "field: 1 ".repeat(LONGEST_MESSAGE)), &[]);
        let reason = "Proto constraint validation failed (RouteValidationError.Match: value is required)";
        assert_eq!(&*shown(reason), reason);
        let of_older_envoy = shown("Proto constraint validation failed (JwtClaimToHeaderValidationError.ClaimName: …)");
        assert!(of_older_envoy.contains("`forwardClaims` whose name is a URL needs Envoy 1.40"));
    }
}
