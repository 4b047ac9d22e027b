//! The state folder, which keeps the last good files across a restart.
//!
//! The folder has one *record* in each file: the config, an API, or one of a few lists. [`Store::open`] reads them all
//! as [`Stored`]. Each save sends an [`Edit`] to the [`writer`]'s thread, which orders its work in a [`backlog`].
//! [`format`](mod@format) has the files' names and bytes.

mod backlog;
mod format;
mod writer;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::envelope::Unusable;
use crate::base::{Code, Diagnostic, Span};
use backlog::{Edit, Job};
#[cfg(any(test, feature = "fuzzing"))]
pub use format::decode;
use format::{CONFIG, KEY_SETS, RECENT_CLUSTERS, RETIRED, SharedTexts, VOUCHED_HEADERS};
use proto::record::Subject;
pub use writer::Ownership;
use writer::Progress;

pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/hourgate.state.v1.rs"));
}

/// The longest that an edit waits for a disk that hangs.
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Stored {
    pub config: Option<proto::Config>,
    pub retired: Vec<proto::RetiredEnvironment>,
    pub apis: Vec<proto::Api>,
    pub recent_clusters: proto::RecentClusters,
    pub vouched_headers: BTreeSet<String>,
    pub key_sets: proto::KeySets,
}

fn warning(path: &Path, message: String, help: &str) -> Diagnostic {
    Diagnostic::warning(Code::StateUnusable, &Span::whole_file(&path.to_string_lossy()), message).help(help)
}

pub struct Store {
    folder: PathBuf,
    edits: mpsc::Sender<Edit>,
    writer: JoinHandle<()>,
    progress: Arc<Progress>,
    unreadable: Option<Diagnostic>,
}

impl Store {
    pub fn open(folder: &Path) -> (Store, Stored) {
        let (stored, unreadable) = load(folder);
        let (edits, queue) = mpsc::channel();
        let writer = writer::Writer::new(folder);
        let progress = writer.progress.clone();
        let writer = thread::spawn(move || writer.run(&queue));
        (Store { folder: folder.into(), edits, writer, progress, unreadable }, stored)
    }

    /// Returns true once after the folder was removed. Everything must then be saved again.
    pub fn was_wiped(&self) -> bool {
        let is_filled = &self.progress.is_filled;
        is_filled.load(Ordering::SeqCst)
            && !self.folder.join(CONFIG).exists()
            && is_filled.swap(false, Ordering::SeqCst)
    }

    /// Returns a function with which any thread can ask who has the folder's lock.
    pub fn ownership(&self) -> impl Fn() -> Ownership + Send + Sync + use<> {
        let progress = self.progress.clone();
        move || *progress.ownership.lock()
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Stores APIs, each by its file, and then the config. An API with no versions is removed. The first config after a
    /// start must come with every API, since other records are then removed as leftovers.
    pub fn save<'a>(
        &self,
        apis: impl Iterator<Item = (&'a str, impl FnOnce() -> Vec<proto::Version> + Send + 'static)>,
        config: Option<proto::Config>,
    ) {
        let records = apis.map(|(file, versions)| -> (String, Job) {
            let (name, file) = (format::api_name(file), file.to_owned());
            let api = || Some(proto::Api { versions: versions(), file }).filter(|api| !api.versions.is_empty());
            (name, Box::new(|| api().map(Subject::Api)))
        });
        let records: Vec<_> = records.collect();
        if !records.is_empty() || config.is_some() {
            drop(self.edits.send(Edit { records, config, waiter: None }));
        }
    }

    pub fn save_recent_clusters(&self, record: impl FnOnce() -> proto::RecentClusters + Send + 'static) {
        self.save_record(RECENT_CLUSTERS, record, Subject::RecentClusters);
    }

    pub fn save_vouched_headers(&self, names: &BTreeSet<String>) {
        let record = proto::VouchedHeaders { names: names.iter().cloned().collect() };
        self.save_record(VOUCHED_HEADERS, || record, Subject::VouchedHeaders);
    }

    pub fn save_key_sets(&self, record: proto::KeySets) {
        self.save_record(KEY_SETS, || record, Subject::KeySets);
    }

    pub fn save_retired(&self, environments: impl FnOnce() -> Vec<proto::RetiredEnvironment> + Send + 'static) {
        let record = || proto::RetiredEnvironments { environments: environments() };
        self.save_record(RETIRED, record, Subject::RetiredEnvironments);
    }

    /// Stores a record under `name`, or removes that file if the record is empty.
    fn save_record<T: Default + PartialEq + 'static>(
        &self,
        name: &str,
        record: impl FnOnce() -> T + Send + 'static,
        subject: fn(T) -> Subject,
    ) {
        let job = move || Some(record()).filter(|record| *record != T::default()).map(subject);
        drop(self.edits.send(Edit { records: vec![(name.into(), Box::new(job))], ..Edit::default() }));
    }

    /// Waits until all that was saved so far has been written, or has failed.
    pub fn flush(&self) {
        let (waiter, done) = mpsc::channel();
        drop(self.edits.send(Edit { waiter: Some(waiter), ..Edit::default() }));
        done.recv_timeout(FLUSH_PATIENCE).ok();
    }

    /// What could not be read at the start.
    pub fn unreadable(&self) -> Option<Diagnostic> {
        self.unreadable.clone()
    }

    /// Why nothing is being stored, while that is so.
    pub fn unwritable(&self) -> Option<Diagnostic> {
        self.progress.failure.lock().clone()
    }

    /// Returns once everything is written.
    pub fn close(self) {
        drop(self.edits);
        drop(self.writer.join());
    }
}

/// The name and path of each of hourgate's files in the folder, finished or not.
fn our_files(folder: &Path) -> impl Iterator<Item = (String, PathBuf)> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let named = entries.filter_map(|entry| Some((entry.file_name().into_string().ok()?, entry.path())));
    named.filter(|(name, _)| format::is_ours(name) && (name.ends_with(".pb") || name.ends_with(".tmp")))
}

/// Reads every record that is usable, and returns one warning for those that are not.
fn load(folder: &Path) -> (Stored, Option<Diagnostic>) {
    let mut stored = Stored::default();
    let (mut apis, mut shared, mut problems) = (Vec::new(), SharedTexts::new(), Vec::new());
    for (name, path) in our_files(folder).filter(|(name, path)| name.ends_with(".pb") && path.is_file()) {
        match fs::read(&path).map_err(Unusable::Io).and_then(|bytes| format::decode(&bytes)) {
            Ok(Subject::Config(text)) => stored.config = Some(proto::Config { text, restricted_by: None }),
            Ok(Subject::RestrictedConfig(config)) => stored.config = Some(config),
            Ok(Subject::RetiredEnvironments(retired)) => stored.retired = retired.environments,
            Ok(Subject::Api(api)) => apis.push((path, api)),
            Ok(Subject::RecentClusters(recent)) => stored.recent_clusters = recent,
            Ok(Subject::VouchedHeaders(headers)) => stored.vouched_headers = headers.names.into_iter().collect(),
            Ok(Subject::KeySets(sets)) => stored.key_sets = sets,
            Ok(Subject::Shared(text)) => drop(shared.insert(name, text)),
            Err(problem) => problems.push((path, problem)),
        }
    }
    for (path, api) in apis {
        match format::with_shared_texts(api, &shared) {
            Ok(api) => stored.apis.push(api),
            Err(problem) => problems.push((path, problem)),
        }
    }
    let unreadable = problems.split_first().map(|((path, problem), more)| {
        let more = if more.is_empty() { String::new() } else { format!(" (and {} more of this kind)", more.len()) };
        let message = format!("this stored copy {problem}, so the file on disk serves{more}");
        warning(path, message, "delete it if this warning returns after a restart")
    });
    (stored, unreadable)
}
