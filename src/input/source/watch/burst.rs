//! How long a deleted file or a removed route goes on serving: until the files have stopped arriving.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::base::text::FileKey;

/// Long enough for a delete and recreate, or a rename.
const GRACE: Duration = Duration::from_millis(500);
/// The pause after which a checkout or a copy of several files is taken to be over.
const DEPLOYMENT_PAUSE: Duration = Duration::from_millis(1500);
const LONGEST_GRACE: Duration = Duration::from_secs(30);

/// What has happened since something was last lost with no grace running.
#[derive(Default)]
pub struct Burst {
    /// Several files have gone, or several have come.
    is_deployment: bool,
    /// Since the latest loss.
    arrived: HashSet<FileKey>,
    latest: Option<Instant>,
}

impl Burst {
    fn quiet_at(&self) -> Option<Instant> {
        Some(self.latest? + if self.is_deployment { DEPLOYMENT_PAUSE } else { GRACE })
    }

    fn is_on(&self, now: Instant) -> bool {
        self.quiet_at().is_some_and(|quiet| now < quiet)
    }

    /// A file was deleted, or routes were removed.
    pub fn note_loss(&mut self, now: Instant) {
        *self = Burst { is_deployment: self.is_on(now), arrived: HashSet::new(), latest: Some(now) };
    }

    /// The API folder has come back, and may fill slowly.
    pub fn note_deployment(&mut self, now: Instant) {
        self.note_loss(now);
        self.is_deployment = true;
    }

    /// `file` is on its way, or some file if none is named. One that is saved again and again counts once.
    pub fn note_activity(&mut self, file: Option<&FileKey>, now: Instant) {
        if self.is_on(now) && file.is_none_or(|file| !self.arrived.contains(file)) {
            self.latest = Some(now);
        }
    }

    /// A copy is under way. That may be noticed only as the grace is about to end.
    pub fn note_copying(&mut self, now: Instant) {
        if self.quiet_at().is_some_and(|quiet| now < quiet + GRACE) {
            self.latest = Some(now);
        }
    }

    pub fn note_arrival(&mut self, file: &FileKey, now: Instant) {
        if self.is_on(now) && self.arrived.insert(file.clone()) {
            self.is_deployment |= self.arrived.len() > 1;
            self.latest = Some(now);
        }
    }

    /// When the grace ends for what was lost at `since`, unless more happens.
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
