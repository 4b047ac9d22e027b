//! The grace period, in which a deleted file or a removed route goes on serving. It lasts until files stop arriving.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::base::FileKey;

/// Long enough for a delete and recreate, or a rename.
const GRACE: Duration = Duration::from_millis(500);
/// The pause after which a checkout or a copy of several files is taken to be over.
const DEPLOYMENT_PAUSE: Duration = Duration::from_millis(1500);
const LONGEST_GRACE: Duration = Duration::from_secs(30);

/// A run of changes that starts with the loss of a file or a route, and ends at the first pause.
#[derive(Default)]
pub struct Burst {
    /// Several files have gone, or several have come.
    is_deployment: bool,
    /// The files that were written since the latest loss.
    arrived: HashSet<FileKey>,
    last_activity: Option<Instant>,
}

impl Burst {
    fn quiet_at(&self) -> Option<Instant> {
        Some(self.last_activity? + if self.is_deployment { DEPLOYMENT_PAUSE } else { GRACE })
    }

    fn is_active(&self, now: Instant) -> bool {
        self.quiet_at().is_some_and(|quiet| now < quiet)
    }

    /// A file was deleted, or routes were removed.
    pub fn note_loss(&mut self, now: Instant) {
        *self = Burst { is_deployment: self.is_active(now), arrived: HashSet::new(), last_activity: Some(now) };
    }

    /// The API folder has come back, and may fill slowly.
    pub fn note_deployment(&mut self, now: Instant) {
        self.note_loss(now);
        self.is_deployment = true;
    }

    /// A file is being written. A `file` that has arrived already does not count, so repeated saves prolong nothing.
    pub fn note_activity(&mut self, file: Option<&FileKey>, now: Instant) {
        if self.is_active(now) && file.is_none_or(|file| !self.arrived.contains(file)) {
            self.last_activity = Some(now);
        }
    }

    /// A file is being copied or parsed. That may be noticed only as the grace period ends, so it counts even then.
    pub fn note_copying(&mut self, now: Instant) {
        if self.quiet_at().is_some_and(|quiet| now < quiet + GRACE) {
            self.last_activity = Some(now);
        }
    }

    pub fn note_arrival(&mut self, file: &FileKey, now: Instant) {
        if self.is_active(now) && self.arrived.insert(file.clone()) {
            self.is_deployment |= self.arrived.len() > 1;
            self.last_activity = Some(now);
        }
    }

    /// When the grace period ends for a loss at `since`, unless more files arrive.
    pub fn grace_end(&self, since: Instant) -> Instant {
        self.quiet_at().unwrap_or(since).clamp(since + GRACE, since + LONGEST_GRACE)
    }
}

#[test]
fn the_grace_goes_on_while_other_files_arrive_and_for_30_seconds_at_most() {
    let (start, mut burst) = (Instant::now(), Burst::default());
    let at = |millis: u64| start + Duration::from_millis(millis);
    burst.note_loss(start);
    assert_eq!(burst.grace_end(start), at(500));
    [100, 400].into_iter().for_each(|millis| burst.note_arrival(&"again".into(), at(millis)));
    assert_eq!(burst.grace_end(start), at(600));
    burst.note_arrival(&"other".into(), at(500));
    assert_eq!(burst.grace_end(start), at(2000));
    (1..40).for_each(|second| burst.note_arrival(&second.to_string().into(), at(second * 1000)));
    assert_eq!(burst.grace_end(start), at(30_000));
    burst.note_loss(at(50_000));
    assert_eq!(burst.grace_end(at(50_000)), at(50_500));
}
