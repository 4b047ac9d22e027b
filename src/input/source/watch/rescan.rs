//! Compares the whole API folder with the files that were accepted.

use std::collections::HashSet;
use std::path::Path;
use std::time::Instant;

use super::events::Subject;
use super::{RESCAN, Watcher};
use crate::base::FileKey;
use crate::input::source::{self, read::Stamp, scan};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum FolderState {
    #[default]
    Present,
    Unreadable,
    /// The folder is empty, which `keepLastApis` takes for an accident.
    Awaited,
    /// The folder was unreadable or empty until this time, and files may still be arriving.
    Filling(Instant),
}

impl Watcher {
    pub(super) fn rescan(&mut self, announced: bool) {
        self.next_rescan = Instant::now() + RESCAN;
        self.look_if_changed(&Subject::Config, Stamp::or_default(self.config.metadata()), announced);
        let Some(root) = self.root.clone() else { return };
        let mut listing = scan::list_folder(&root);
        if self.events.follow(&root, &listing.folders) {
            listing = scan::list_folder(&root);
        }
        let unreadable = listing.unreadable;
        (self.scanned.problems, self.scanned.is_partial) = (listing.problems, !unreadable.is_empty());
        if listing.is_copying {
            self.burst.note_copying(Instant::now());
        }
        self.is_empty = listing.files.is_empty() && unreadable.is_empty();
        self.update_state(&root, unreadable.iter().any(String::is_empty), Instant::now());
        let present: HashSet<&FileKey> = listing.files.iter().map(|(key, _)| key).collect();
        let absent = self.trackers.keys().filter_map(|subject| match subject {
            Subject::Api(key) if !present.contains(key) => Some(key.clone()),
            _ => None,
        });
        for key in absent.collect::<Vec<_>>() {
            let is_unknown =
                self.scanned.folder == FolderState::Awaited || unreadable.iter().any(|prefix| key.starts_with(prefix));
            let subject = Subject::Api(key);
            let tracker = self.trackers.entry(subject.clone()).or_default();
            let change = if is_unknown {
                tracker.suspend();
                None
            } else {
                tracker.note_missing(&self.burst, Instant::now())
            };
            self.record(&subject, change);
        }
        for (key, stamp) in listing.files {
            self.look_if_changed(&Subject::Api(key), stamp, announced);
        }
    }

    fn look_if_changed(&mut self, subject: &Subject, stamp: Stamp, announced: bool) {
        if !self.tracker(subject).is_unchanged(stamp) {
            self.look(subject, announced);
        }
    }

    pub(super) fn filled_at(&self) -> Option<Instant> {
        let FolderState::Filling(since) = self.scanned.folder else { return None };
        Some(self.burst.grace_end(since))
    }

    fn update_state(&mut self, root: &Path, is_unreadable: bool, now: Instant) {
        let is_awaited = self.is_empty && self.keeps_last_apis;
        if self.is_empty {
            let has_files = self.trackers.keys().next_back().is_some_and(|last| *last != Subject::Config);
            self.scanned.problems.push(source::empty_folder(root, is_awaited && has_files));
        }
        self.scanned.folder = match self.scanned.folder {
            _ if is_unreadable => FolderState::Unreadable,
            _ if is_awaited => FolderState::Awaited,
            FolderState::Unreadable | FolderState::Awaited => {
                self.burst.note_deployment(now);
                FolderState::Filling(now)
            }
            filling if self.filled_at().is_some_and(|at| now < at) => filling,
            _ => FolderState::Present,
        };
    }
}
