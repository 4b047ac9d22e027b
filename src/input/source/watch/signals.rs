//! Waits for events and other signals, and decides what to look at.

use std::collections::BTreeSet;
use std::time::Instant;

use tokio::sync::oneshot;

use super::Watcher;
use super::events::{Hint, Subject};
use super::tracker::Tracker;

pub enum Signal {
    /// Ends the wait, for something that the watcher does not watch.
    Wake,
    Event(notify::Result<notify::Event>),
    /// Asks for a rescan. The sender comes back in the batch, to be answered once the batch has been applied.
    LookNow(oneshot::Sender<()>),
    /// Asks for a rescan, and for the certificates to be read again.
    Reload,
    Stop,
}

impl Watcher {
    /// Waits for a signal or for a look that is due, and adds what has changed to the batch, which may be nothing.
    /// Returns no later than `latest` or `grace_end`, and rescans at `grace_end`. Gives false on [`Signal::Stop`].
    pub fn wait(&mut self, grace_end: Option<Instant>, latest: Option<Instant>) -> bool {
        let dues = self.waiting.iter().filter_map(|subject| self.trackers.get(subject)?.due());
        let has_leftovers = self.batch.config.is_some() || !self.batch.askers.is_empty();
        let others = [grace_end, latest, self.filled_at(), has_leftovers.then(Instant::now)];
        let until = dues.chain(others.into_iter().flatten()).fold(self.next_rescan, Instant::min);
        let (mut hints, mut must_rescan) = (Vec::new(), false);
        for signal in self.receive(until) {
            must_rescan |= matches!(signal, Signal::LookNow(_) | Signal::Reload);
            match signal {
                Signal::Stop => return false,
                Signal::Wake => {}
                Signal::LookNow(asker) => self.batch.askers.push(asker),
                Signal::Reload => self.batch.is_reload = true,
                Signal::Event(event) => hints.extend(self.events.hints(event)),
            }
        }
        // If an event has caused the rescan, one look at each changed file is enough.
        let is_announced = hints.contains(&Hint::Rescan);
        must_rescan |= is_announced || hints.contains(&Hint::Lost);
        let mut announced = BTreeSet::new();
        hints.into_iter().for_each(|hint| self.note(hint, &mut announced));
        let now = Instant::now();
        self.looked_at = now;
        announced.iter().for_each(|subject| self.look(subject, true));
        let is_due = |subject: &&Subject| self.trackers[subject].due().is_some_and(|due| due <= now);
        let due: Vec<Subject> = self.waiting.iter().filter(is_due).cloned().collect();
        // A file is gone only if its folder is not, and no copy is under way.
        let ends_a_grace =
            due.iter().any(|subject| self.trackers[subject].is_leaving()) || grace_end.is_some_and(|end| end <= now);
        let may_change_state =
            (self.is_empty && !self.batch.files.is_empty()) || self.filled_at().is_some_and(|at| at <= now);
        if must_rescan || ends_a_grace || may_change_state || self.next_rescan <= now {
            self.rescan(is_announced);
        } else {
            due.iter().for_each(|subject| self.look(subject, false));
        }
        true
    }

    /// Waits for a signal, and takes all that have come.
    fn receive(&mut self, until: Instant) -> Vec<Signal> {
        let first = self.signals.recv_timeout(until.saturating_duration_since(Instant::now())).ok();
        // Two looks can agree on a half-written file while the event of its write is still on its way.
        if self.waiting.iter().any(|subject| self.trackers[subject].awaits_agreement()) {
            self.heard_until = Instant::now();
            self.events.flush();
        }
        first.into_iter().chain(self.signals.try_iter().take(100_000)).collect()
    }

    /// Passes a hint to its file's tracker, and adds the file to `announced` if it should be looked at now.
    fn note(&mut self, hint: Hint, announced: &mut BTreeSet<Subject>) {
        match hint {
            Hint::Arriving => self.burst.note_activity(None, Instant::now()),
            Hint::Rescan => {}
            Hint::Lost => self.trackers.values_mut().for_each(Tracker::note_closing),
            Hint::Created(subject) => {
                self.tracker(&subject).note_creation(Instant::now());
                announced.remove(&subject);
                self.waiting.insert(subject);
            }
            Hint::Written { subject, expects_closing } => {
                if let Subject::Api(file) = &subject {
                    self.burst.note_activity(Some(file), Instant::now());
                }
                self.tracker(&subject).note_write(expects_closing, Instant::now());
                announced.remove(&subject);
                self.waiting.insert(subject);
            }
            Hint::Closed(subject) => {
                self.tracker(&subject).note_closing();
                announced.insert(subject);
            }
            Hint::Touched(subject) => _ = announced.insert(subject),
        }
    }
}
