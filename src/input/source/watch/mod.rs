//! Follows config.toml and the API folder.
//!
//! The [`Watcher`] has a [`Tracker`] for each file. To *look* at a file is to read it and to let its tracker decide
//! whether the content is complete. File events and a periodic rescan say where to look. Accepted changes collect in
//! a [`Batch`], and a [`Burst`] decides how long deletions are held back. Start reading at [`Watcher::wait`].

mod burst;
mod events;
mod rescan;
mod signals;
mod tracker;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::read::ReadError;
use super::{Change, Content};
use crate::base::{Diagnostic, FileKey, Origin};
use burst::Burst;
use events::{Events, Subject};
pub use rescan::FolderState;
pub use signals::Signal;
use tracker::Tracker;

const RESCAN: Duration = Duration::from_secs(2);

/// The changes that were accepted since the last [`Watcher::take`].
#[derive(Default)]
pub struct Batch {
    pub config: Option<Content>,
    pub files: Vec<(FileKey, Change)>,
    pub askers: Vec<oneshot::Sender<()>>,
    pub is_reload: bool,
}

/// Why the accepted files may differ from those on disk.
#[derive(Clone, Default)]
pub struct Condition {
    /// Files that are being written or were just deleted.
    pub pending: Vec<String>,
    pub problems: Vec<Diagnostic>,
    /// Some folder cannot be read.
    pub is_partial: bool,
    pub folder: FolderState,
}

pub struct Watcher {
    config: PathBuf,
    root: Option<PathBuf>,
    trackers: BTreeMap<Subject, Tracker>,
    /// The files with a look due, so that an edit costs nothing for the files that it leaves alone.
    waiting: BTreeSet<Subject>,
    events: Events,
    signals: mpsc::Receiver<Signal>,
    pub sender: mpsc::Sender<Signal>,
    next_rescan: Instant,
    /// When the watcher last checked for grace periods that have ended.
    looked_at: Instant,
    /// Every event from before this time has been noted. On a busy machine that is well in the past.
    heard_until: Instant,
    /// What the last rescan found. Its `pending` is left empty.
    scanned: Condition,
    batch: Batch,
    pub burst: Burst,
    keeps_last_apis: bool,
    is_empty: bool,
}

impl Watcher {
    pub fn new(config: &Path) -> Watcher {
        let (sender, signals) = mpsc::channel();
        let for_events = sender.clone();
        let mut watcher = Watcher {
            config: config.into(),
            root: None,
            trackers: BTreeMap::new(),
            waiting: BTreeSet::new(),
            events: Events::new(config, move |event| drop(for_events.send(Signal::Event(event)))),
            signals,
            sender,
            next_rescan: Instant::now() + RESCAN,
            looked_at: Instant::now(),
            heard_until: Instant::now(),
            scanned: Condition::default(),
            batch: Batch::default(),
            burst: Burst::default(),
            keeps_last_apis: false,
            is_empty: false,
        };
        watcher.tracker(&Subject::Config).assume_accepted();
        watcher.look(&Subject::Config, true);
        watcher
    }

    /// Reads APIs from `root` from now on. `served` are files that count as deleted if they are not there.
    pub fn set_folder(&mut self, root: &Path, keeps_last_apis: bool, served: impl Iterator<Item = FileKey>) {
        let is_new = self.root.as_deref() != Some(root);
        if is_new {
            self.root = Some(root.into());
            for key in served {
                self.tracker(&Subject::Api(key)).assume_accepted();
            }
            self.trackers.range_mut(Subject::Api("".into())..).for_each(|(_, tracker)| tracker.suspend());
        }
        if std::mem::replace(&mut self.keeps_last_apis, keeps_last_apis) != keeps_last_apis || is_new {
            self.rescan(true);
        }
    }

    pub fn condition(&self) -> Condition {
        let pending = self.waiting.iter().map(|subject| self.path(subject).to_string_lossy().into_owned());
        Condition { pending: pending.collect(), ..self.scanned.clone() }
    }

    /// Whether the grace period for a loss at `since` had ended at the last look. Removed routes thus expire in the
    /// same batch as deleted files, whose routes another file may be waiting to take over.
    pub fn has_grace_ended(&self, since: Instant) -> bool {
        self.burst.grace_end(since) <= self.looked_at
    }

    pub fn take(&mut self) -> Batch {
        std::mem::take(&mut self.batch)
    }

    /// Leaves a part of a batch for the next one.
    pub fn put_back(&mut self, config: Option<Content>, askers: Vec<oneshot::Sender<()>>) {
        (self.batch.config, self.batch.askers) = (config, askers);
    }

    fn path(&self, subject: &Subject) -> PathBuf {
        match subject {
            Subject::Config => self.config.clone(),
            Subject::Api(key) => self.root.clone().unwrap_or_default().join(&**key),
        }
    }

    fn tracker(&mut self, subject: &Subject) -> &mut Tracker {
        self.trackers.entry(subject.clone()).or_default()
    }

    fn look(&mut self, subject: &Subject, announced: bool) {
        let path = self.path(subject);
        let origin = if *subject == Subject::Config { Origin::Config } else { Origin::Api };
        let tracker = self.trackers.entry(subject.clone()).or_default();
        tracker.announced |= announced;
        let change = tracker.look(&path, origin, &self.burst, self.heard_until);
        self.record(subject, change);
    }

    /// Brings `waiting` up to date with the file's tracker, and adds `change` to the batch.
    fn record(&mut self, subject: &Subject, change: Option<Change>) {
        let tracker = &self.trackers[subject];
        if tracker.due().is_some() {
            self.waiting.insert(subject.clone());
        } else {
            self.waiting.remove(subject);
        }
        if tracker.is_unused() {
            self.trackers.remove(subject);
        }
        let Some(change) = change else { return };
        match (subject, &change) {
            (Subject::Config, Change::Written(content)) => self.batch.config = Some(content.clone()),
            (Subject::Config, Change::Gone) => self.batch.config = Some(ReadError::Missing.into_content(&self.config)),
            (Subject::Api(key), Change::Written(_)) => self.burst.note_arrival(key, Instant::now()),
            (Subject::Api(_), Change::Leaving) => self.burst.note_loss(Instant::now()),
            (Subject::Config, Change::Leaving) | (Subject::Api(_), Change::Gone) => {}
        }
        if let Subject::Api(key) = subject {
            self.batch.files.push((key.clone(), change));
        }
    }
}
