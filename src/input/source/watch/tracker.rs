//! Decides when one file's change is accepted: never while it is half written, and a deletion only after its grace.

use std::path::Path;
use std::time::{Duration, Instant};

use super::burst::Burst;
use crate::base::Origin;
use crate::input::source::read::{OpenFile, Stamp, Writer};
use crate::input::source::{Change, Content, ReadError, read};

/// The time between the two looks at a change that no event announced.
const SECOND_LOOK: Duration = Duration::from_millis(200);
/// How long the event of a write may take to arrive.
const EVENT_DELAY: Duration = Duration::from_millis(3);
/// How long the event of a truncation may take. The file is empty at once, but the event waits for the disk.
const TRUNCATION_DELAY: Duration = Duration::from_millis(500);
/// The time between looks at a file that is being written, in case its closing raises no event.
const WRITER_POLL: Duration = Duration::from_millis(50);
/// Where only events reveal a writer, a writer that is silent for this long counts as finished.
const SILENT_WRITER: Duration = Duration::from_secs(30);
/// Replaces [`SILENT_WRITER`] on a file system that has raised no close event, such as a Docker Desktop share.
const SILENT_WRITER_WITHOUT_CLOSINGS: Duration = Duration::from_millis(500);
/// Stands for content that is being served, but that the next look must treat as changed.
const UNKNOWN_HASH: u64 = 0;

#[derive(Clone, Copy)]
enum Waiting {
    /// A second look that finds this same hash.
    Agreement(u64),
    Writer,
    /// The end of the grace period of a file that was deleted at this time.
    Deletion(Instant),
}

/// What one look has found, and when.
#[derive(Clone, Copy)]
struct Seen {
    hash: u64,
    writer: Writer,
    is_empty: bool,
    now: Instant,
    /// Every event from before this time had been noted.
    heard_until: Instant,
}

#[derive(Default)]
pub struct Tracker {
    /// The hash of the content that was last accepted, or [`UNKNOWN_HASH`].
    accepted: Option<u64>,
    /// The file is known to hold the accepted content for as long as it has this stamp.
    stamp: Option<Stamp>,
    /// The reason to look again, and when.
    waiting: Option<(Waiting, Instant)>,
    /// A write event has come with no close event, so the file counts as open until this time.
    open_until: Option<Instant>,
    /// An event has reported the change, so it is local and one look is enough.
    pub announced: bool,
}

impl Tracker {
    pub fn note_write(&mut self, expects_closing: bool, now: Instant) {
        self.open_until = Some(now + if expects_closing { SILENT_WRITER } else { SILENT_WRITER_WITHOUT_CLOSINGS });
        self.note_creation(now);
    }

    /// A new file is looked at when it is closed. A new link is never closed, so this also schedules a look.
    pub fn note_creation(&mut self, now: Instant) {
        self.announced = true;
        if !matches!(self.waiting, Some((Waiting::Writer, _))) {
            self.waiting = Some((Waiting::Writer, now + WRITER_POLL));
        }
    }

    pub fn note_closing(&mut self) {
        (self.open_until, self.announced) = (None, true);
    }

    pub fn due(&self) -> Option<Instant> {
        self.waiting.map(|(_, due)| due)
    }

    pub fn is_unchanged(&self, stamp: Stamp) -> bool {
        self.stamp == Some(stamp) && self.waiting.is_none()
    }

    pub fn is_unused(&self) -> bool {
        self.accepted.is_none() && self.waiting.is_none()
    }

    pub fn awaits_agreement(&self) -> bool {
        matches!(self.waiting, Some((Waiting::Agreement(_), _)))
    }

    pub fn is_leaving(&self) -> bool {
        matches!(self.waiting, Some((Waiting::Deletion(_), _)))
    }

    /// Stops waiting for a file that cannot be looked at. Its accepted content goes on serving.
    pub fn suspend(&mut self) {
        *self = Tracker { accepted: self.accepted.and(Some(UNKNOWN_HASH)), ..Tracker::default() };
    }

    /// Notes that a stored copy of the file is being served, so that a missing file counts as a deletion.
    pub fn assume_accepted(&mut self) {
        self.accepted.get_or_insert(UNKNOWN_HASH);
    }

    /// Reads the file, and gives its change if that can be accepted. Otherwise [`Tracker::due`] says when to retry.
    pub fn look(&mut self, path: &Path, origin: Origin, burst: &Burst, heard_until: Instant) -> Option<Change> {
        let now = Instant::now();
        let opened = match read::open(path) {
            Err(ReadError::Missing) => return self.note_missing(burst, now),
            Err(problem) if problem.is_transient() => {
                self.waiting = Some((Waiting::Writer, now + WRITER_POLL));
                return None;
            }
            opened => opened,
        };
        let hash = read::digest(opened.as_ref().map(|file| &file.bytes[..]));
        let is_new = self.accepted != Some(hash);
        if is_new {
            let writer = opened.as_ref().map_or(Writer::None, OpenFile::writer);
            let is_empty = opened.as_ref().is_ok_and(|file| file.bytes.is_empty());
            self.waiting = self.reason_to_wait(Seen { hash, writer, is_empty, now, heard_until });
            if self.waiting.is_some() {
                return None;
            }
        }
        let stamp = opened.as_ref().ok().map(|file| file.stamp).filter(|stamp| !stamp.is_recent());
        *self = Tracker { accepted: Some(hash), stamp, open_until: self.open_until, ..Tracker::default() };
        is_new.then(|| match opened {
            Ok(file) => Change::Written(Content::new(path, file.bytes, origin)),
            Err(problem) => Change::Written(problem.into_content(path)),
        })
    }

    fn reason_to_wait(&self, seen: Seen) -> Option<(Waiting, Instant)> {
        let now = seen.now;
        let events_say_open = self.open_until.is_some_and(|until| now < until);
        let delay = match seen.writer {
            Writer::Unknown if seen.is_empty => TRUNCATION_DELAY,
            _ if self.announced => EVENT_DELAY,
            _ => SECOND_LOOK,
        };
        match (seen.writer, self.waiting) {
            (Writer::Active, _) => Some((Waiting::Writer, now + WRITER_POLL)),
            (Writer::Unknown, _) if events_say_open => Some((Waiting::Writer, now + WRITER_POLL)),
            (Writer::None, _) if self.announced => None,
            (_, Some((waiting @ Waiting::Agreement(hash), due))) if hash == seen.hash => {
                (seen.heard_until < due).then_some((waiting, due.min(now + delay)))
            }
            _ => Some((Waiting::Agreement(seen.hash), now + delay)),
        }
    }

    pub fn note_missing(&mut self, burst: &Burst, now: Instant) -> Option<Change> {
        match (self.accepted, self.waiting) {
            (Some(_), Some((waiting @ Waiting::Deletion(since), _))) if now < burst.grace_end(since) => {
                self.waiting = Some((waiting, burst.grace_end(since)));
                None
            }
            (None, _) | (_, Some((Waiting::Deletion(_), _))) => std::mem::take(self).accepted.map(|_| Change::Gone),
            (Some(_), _) => {
                // A file that comes back counts as changed even with the same bytes, so that it reclaims its routes.
                self.suspend();
                self.waiting = Some((Waiting::Deletion(now), burst.grace_end(now)));
                Some(Change::Leaving)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A look at a file that hourgate does not own, and whose writers it therefore cannot detect.
    fn foreign(hash: u64, now: Instant) -> Seen {
        Seen { hash, writer: Writer::Unknown, is_empty: false, now, heard_until: now }
    }

    #[test]
    fn events_alone_keep_a_half_written_file_out() {
        let (start, mut tracker) = (Instant::now(), Tracker::default());
        tracker.note_write(true, start);
        for seconds in [0, 5, 29] {
            tracker.waiting = tracker.reason_to_wait(foreign(1, start + Duration::from_secs(seconds)));
            assert!(matches!(tracker.waiting, Some((Waiting::Writer, _))));
        }
        tracker.note_closing();
        let closed = start + Duration::from_secs(29);
        tracker.waiting = tracker.reason_to_wait(foreign(2, closed));
        assert_eq!(tracker.due(), Some(closed + EVENT_DELAY));
        assert!(tracker.reason_to_wait(foreign(2, closed + EVENT_DELAY)).is_none());
    }

    #[test]
    fn no_closing_is_awaited_where_none_has_been_seen() {
        let (start, mut tracker) = (Instant::now(), Tracker::default());
        tracker.note_write(false, start);
        let silent = start + SILENT_WRITER_WITHOUT_CLOSINGS;
        assert!(matches!(tracker.reason_to_wait(foreign(1, silent - WRITER_POLL)), Some((Waiting::Writer, _))));
        tracker.waiting = tracker.reason_to_wait(foreign(1, silent));
        assert!(tracker.reason_to_wait(foreign(1, silent + EVENT_DELAY)).is_none());
    }

    #[test]
    fn an_unannounced_change_needs_two_looks_that_agree() {
        let (start, mut tracker) = (Instant::now(), Tracker::default());
        let own = |hash, now| Seen { writer: Writer::None, ..foreign(hash, now) };
        tracker.waiting = tracker.reason_to_wait(own(1, start));
        assert!(tracker.reason_to_wait(own(1, start + SECOND_LOOK / 2)).is_some());
        assert!(tracker.reason_to_wait(own(2, start + SECOND_LOOK)).is_some());
        assert!(tracker.reason_to_wait(own(1, start + SECOND_LOOK)).is_none());
    }

    #[test]
    fn looks_that_agree_count_only_once_the_events_between_them_are_in() {
        let (start, mut tracker) = (Instant::now(), Tracker::default());
        tracker.note_closing();
        tracker.waiting = tracker.reason_to_wait(foreign(1, start));
        let now = start + Duration::from_secs(5);
        assert!(tracker.reason_to_wait(Seen { heard_until: start, ..foreign(1, now) }).is_some());
        assert!(tracker.reason_to_wait(foreign(1, now)).is_none());
    }

    #[test]
    fn an_empty_file_waits_for_the_event_of_a_truncation() {
        let (start, mut tracker) = (Instant::now(), Tracker::default());
        let empty = |now| Seen { is_empty: true, ..foreign(1, now) };
        tracker.note_closing();
        assert!(tracker.reason_to_wait(Seen { writer: Writer::None, ..empty(start) }).is_none());
        for after in [Duration::ZERO, EVENT_DELAY, SECOND_LOOK] {
            tracker.waiting = tracker.reason_to_wait(empty(start + after));
            assert_eq!(tracker.due(), Some(start + TRUNCATION_DELAY));
        }
        assert!(tracker.reason_to_wait(empty(start + TRUNCATION_DELAY)).is_none());
    }
}
