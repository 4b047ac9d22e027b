//! Decides when what one file holds may be taken: never half of it, and a deletion only after a pause.

use std::path::Path;
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::xxh3_64;

use super::burst::Burst;
use crate::base::text::Origin;
use crate::input::source::read::{self, Problem, Stamp, Writer};
use crate::input::source::{Change, Content};

/// Between the two looks at a change that no event announced.
const SECOND_LOOK: Duration = Duration::from_millis(200);
/// The time that the event of a write that has just begun takes to arrive.
const EVENT_DELAY: Duration = Duration::from_millis(3);
/// The same for a truncation. The file is empty at once, and the event comes when the disk has answered.
const TRUNCATION_DELAY: Duration = Duration::from_millis(500);
/// Between looks at a file that is being written, in case its closing raises no event.
const WRITER_POLL: Duration = Duration::from_millis(50);
/// Where only events tell of a writer, one that is silent for this long is taken to be done.
const SILENT_WRITER: Duration = Duration::from_secs(30);
/// The same on a file system that has never told of a closing, such as a folder that Docker Desktop shares.
const SILENT_WRITER_WITHOUT_CLOSINGS: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Waiting {
    /// For a second look to agree with this hash.
    Agreement(u64),
    Writer,
    /// For the grace of a file that was deleted at this time.
    Deletion(Instant),
}

/// The times of one look at a file.
#[derive(Clone, Copy)]
pub struct Clock {
    pub now: Instant,
    /// Every event from before this time has been noted. On a busy machine it is well behind `now`.
    pub heard_until: Instant,
}

/// What one look has found.
#[derive(Clone, Copy)]
struct Seen {
    hash: u64,
    writer: Writer,
    is_empty: bool,
}

#[derive(Default)]
pub struct Tracker {
    /// The hash of what was last taken.
    taken: Option<u64>,
    /// The file is known to hold that for as long as it has this stamp.
    stamp: Option<Stamp>,
    /// The reason to look again, and when.
    waiting: Option<(Waiting, Instant)>,
    /// Events have told of a write and of no closing, so until this time the writer may go on.
    open_until: Option<Instant>,
    /// An event has told of the change, so it is local and one look is enough.
    announced: bool,
}

impl Tracker {
    pub fn announce(&mut self) {
        self.announced = true;
    }

    pub fn note_write(&mut self, expects_closing: bool, now: Instant) {
        self.open_until = Some(now + if expects_closing { SILENT_WRITER } else { SILENT_WRITER_WITHOUT_CLOSINGS });
        self.note_creation(now);
    }

    /// A new file is looked at when it is closed. A new link never is, so there is a later look too.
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

    pub fn is_at(&self, stamp: Stamp) -> bool {
        self.stamp == Some(stamp) && self.waiting.is_none()
    }

    pub fn is_blank(&self) -> bool {
        self.taken.is_none() && self.waiting.is_none()
    }

    pub fn awaits_agreement(&self) -> bool {
        matches!(self.waiting, Some((Waiting::Agreement(_), _)))
    }

    pub fn is_leaving(&self) -> bool {
        matches!(self.waiting, Some((Waiting::Deletion(_), _)))
    }

    /// For a file that cannot be looked at: what was taken stays.
    pub fn suspend(&mut self) {
        *self = Tracker { taken: self.taken.map(|_| 0), ..Tracker::default() };
    }

    /// For a file whose stored copy serves, so that its absence is a deletion.
    pub fn assume_taken(&mut self) {
        self.taken.get_or_insert(0);
    }

    pub fn look(&mut self, path: &Path, origin: Origin, burst: &Burst, clock: Clock) -> Option<Change> {
        let now = clock.now;
        let opened = match read::open(path) {
            Err(Problem::Missing) => return self.missing(burst, now),
            Err(problem) if problem.is_passing() => {
                self.waiting = Some((Waiting::Writer, now + WRITER_POLL));
                return None;
            }
            opened => opened,
        };
        let (hash, stamp) = match &opened {
            Ok(file) => (xxh3_64(&file.bytes), file.stamp),
            Err(problem) => (xxh3_64(problem.to_string().as_bytes()), Stamp::at(path)),
        };
        let is_new = self.taken != Some(hash);
        let seen = || match &opened {
            Ok(file) => Seen { hash, writer: file.writer(), is_empty: file.bytes.is_empty() },
            Err(_) => Seen { hash, writer: Writer::None, is_empty: false },
        };
        if is_new && let Some(waiting) = self.reason_to_wait(seen(), clock) {
            self.waiting = Some(waiting);
            return None;
        }
        let stamp = (!stamp.is_recent() && opened.is_ok()).then_some(stamp);
        *self = Tracker { taken: Some(hash), stamp, open_until: self.open_until, ..Tracker::default() };
        is_new.then(|| match opened {
            Ok(file) => Change::Written(Content::new(path, file.bytes, origin)),
            Err(problem) => Change::Written(problem.into_content(path)),
        })
    }

    fn reason_to_wait(&self, seen: Seen, Clock { now, heard_until }: Clock) -> Option<(Waiting, Instant)> {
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
                (heard_until < due).then_some((waiting, due.min(now + delay)))
            }
            _ => Some((Waiting::Agreement(seen.hash), now + delay)),
        }
    }

    pub fn missing(&mut self, burst: &Burst, now: Instant) -> Option<Change> {
        match (self.taken, self.waiting) {
            (Some(_), Some((waiting @ Waiting::Deletion(since), _))) if now < burst.grace_end(since) => {
                self.waiting = Some((waiting, burst.grace_end(since)));
                None
            }
            (None, _) | (_, Some((Waiting::Deletion(_), _))) => std::mem::take(self).taken.map(|_| Change::Gone),
            (Some(_), _) => {
                // Whatever comes back is new, even with the same bytes: it takes its routes back.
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

    /// As when hourgate is not the file's owner, and so cannot ask who has it open.
    fn foreign(hash: u64) -> Seen {
        Seen { hash, writer: Writer::Unknown, is_empty: false }
    }

    fn at(now: Instant) -> Clock {
        Clock { now, heard_until: now }
    }

    #[test]
    fn events_alone_keep_a_half_written_file_out() {
        let start = Instant::now();
        let mut tracker = Tracker::default();
        tracker.note_write(true, start);
        for seconds in [0, 5, 29] {
            tracker.waiting = tracker.reason_to_wait(foreign(1), at(start + Duration::from_secs(seconds)));
            assert!(matches!(tracker.waiting, Some((Waiting::Writer, _))));
        }
        tracker.note_closing();
        let closed = start + Duration::from_secs(29);
        tracker.waiting = tracker.reason_to_wait(foreign(2), at(closed));
        assert_eq!(tracker.due(), Some(closed + EVENT_DELAY));
        assert!(tracker.reason_to_wait(foreign(2), at(closed + EVENT_DELAY)).is_none());
    }

    #[test]
    fn no_closing_is_awaited_where_none_has_been_seen() {
        let (start, mut tracker) = (Instant::now(), Tracker::default());
        tracker.note_write(false, start);
        let silent = start + SILENT_WRITER_WITHOUT_CLOSINGS;
        assert!(matches!(tracker.reason_to_wait(foreign(1), at(silent - WRITER_POLL)), Some((Waiting::Writer, _))));
        tracker.waiting = tracker.reason_to_wait(foreign(1), at(silent));
        assert!(tracker.reason_to_wait(foreign(1), at(silent + EVENT_DELAY)).is_none());
    }

    #[test]
    fn an_unannounced_change_needs_two_looks_that_agree() {
        let (start, own) = (Instant::now(), |hash| Seen { writer: Writer::None, ..foreign(hash) });
        let mut tracker = Tracker::default();
        tracker.waiting = tracker.reason_to_wait(own(1), at(start));
        assert!(tracker.reason_to_wait(own(1), at(start + SECOND_LOOK / 2)).is_some());
        assert!(tracker.reason_to_wait(own(2), at(start + SECOND_LOOK)).is_some());
        assert!(tracker.reason_to_wait(own(1), at(start + SECOND_LOOK)).is_none());
    }

    #[test]
    fn looks_that_agree_count_only_once_the_events_between_them_are_in() {
        let (start, mut tracker) = (Instant::now(), Tracker::default());
        tracker.note_closing();
        tracker.waiting = tracker.reason_to_wait(foreign(1), at(start));
        let now = start + Duration::from_secs(5);
        assert!(tracker.reason_to_wait(foreign(1), Clock { now, heard_until: start }).is_some());
        assert!(tracker.reason_to_wait(foreign(1), at(now)).is_none());
    }

    #[test]
    fn an_empty_file_waits_for_the_event_of_a_truncation() {
        let (start, mut tracker) = (Instant::now(), Tracker::default());
        let empty = Seen { is_empty: true, ..foreign(1) };
        tracker.note_closing();
        assert!(tracker.reason_to_wait(Seen { writer: Writer::None, ..empty }, at(start)).is_none());
        for after in [Duration::ZERO, EVENT_DELAY, SECOND_LOOK] {
            tracker.waiting = tracker.reason_to_wait(empty, at(start + after));
            assert_eq!(tracker.due(), Some(start + TRUNCATION_DELAY));
        }
        assert!(tracker.reason_to_wait(empty, at(start + TRUNCATION_DELAY)).is_none());
    }
}
