//! The thread that writes the state folder. It holds a lock on the folder, and writes nothing without it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::format::{self, CONFIG, RECENT_CLUSTERS};
use super::proto::record::Subject;
use super::{our_files, warning};
use crate::base::diagnostic::Diagnostic;

const RETRY: Duration = Duration::from_secs(1);

/// Makes a record, or `None` to remove it. It runs on the store's thread, off the path to the proxies.
pub type Job = Box<dyn FnOnce() -> Option<Subject> + Send>;

type Queue = mpsc::Receiver<(String, Job)>;

#[derive(Default)]
pub struct Progress {
    pub failure: Mutex<Option<Diagnostic>>,
    /// The config, which comes last, has been written.
    pub is_filled: AtomicBool,
    pub ownership: Mutex<Ownership>,
}

/// Who has the folder's lock, as of the latest try.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Ownership {
    #[default]
    Untried,
    Own,
    Another,
    /// The folder cannot be made or opened.
    Nobody,
}

pub struct Writer {
    pub progress: Arc<Progress>,
    path: PathBuf,
    /// The folder itself, which is locked for as long as this is open.
    lock: Option<File>,
    /// Each record that this process has stored, with the shared texts that it refers to.
    records: HashMap<String, Vec<String>>,
    /// The shared texts that this process has written or checked.
    shared: HashSet<String>,
    /// The folder may hold files that no record needs.
    has_leftovers: bool,
}

impl Writer {
    pub fn new(path: &Path) -> Writer {
        let (records, shared) = Default::default();
        Writer { progress: Arc::default(), path: path.into(), lock: None, records, shared, has_leftovers: false }
    }

    pub fn run(mut self, queue: &Queue) {
        let mut jobs: BTreeMap<String, Job> = BTreeMap::new();
        loop {
            let next = match jobs.is_empty() {
                true => queue.recv().map_err(mpsc::RecvTimeoutError::from),
                false => queue.recv_timeout(RETRY),
            };
            let is_closed = matches!(next, Err(mpsc::RecvTimeoutError::Disconnected));
            jobs.extend(next);
            let failure = self.write_all(&mut jobs, queue).err().map(|error| self.describe(&error));
            *self.progress.failure.lock().unwrap_or_else(PoisonError::into_inner) = failure;
            if is_closed {
                return;
            }
        }
    }

    fn describe(&self, error: &io::Error) -> Diagnostic {
        if error.kind() == io::ErrorKind::WouldBlock {
            let message = "another hourgate has locked this state folder, so this one stores nothing until it is free";
            return warning(&self.path, message.into(), "give each hourgate a folder of its own with --state-dir");
        }
        let fallback = match our_files(&self.path).next() {
            Some(_) => "falls back to an older stored copy, which may lack the latest edits",
            None => "is not served",
        };
        let message =
            format!("cannot store the last good files ({error}), so after a restart a file with errors {fallback}");
        warning(&self.path, message, "name a writable folder with --state-dir")
    }

    /// What fails stays in `jobs`.
    fn write_all(&mut self, jobs: &mut BTreeMap<String, Job>, queue: &Queue) -> io::Result<()> {
        loop {
            jobs.extend(queue.try_iter());
            // Proxies are moving to the clusters already, so those wait for nothing. The config comes last.
            let Some((name, job)) = jobs.remove_entry(RECENT_CLUSTERS).or_else(|| jobs.pop_first()) else { break };
            let subject = job();
            if let Err(error) = self.lock().and_then(|()| self.store(&name, subject.clone())) {
                jobs.insert(name, Box::new(|| subject));
                return Err(error);
            }
            self.progress.is_filled.fetch_or(name == CONFIG, Ordering::SeqCst);
        }
        if self.progress.is_filled.load(Ordering::SeqCst) && std::mem::take(&mut self.has_leftovers) {
            self.remove_leftovers();
        }
        Ok(())
    }

    /// Creates the folder if need be. Fails with `WouldBlock` while another process has it.
    fn lock(&mut self) -> io::Result<()> {
        let outcome = self.try_lock();
        *self.progress.ownership.lock().unwrap_or_else(PoisonError::into_inner) = match &outcome {
            Ok(()) => Ownership::Own,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ownership::Another,
            Err(_) => Ownership::Nobody,
        };
        outcome
    }

    fn try_lock(&mut self) -> io::Result<()> {
        let id = |metadata: io::Result<fs::Metadata>| metadata.ok().map(|metadata| (metadata.dev(), metadata.ino()));
        if self.lock.as_ref().is_some_and(|lock| id(lock.metadata()) == id(self.path.metadata())) {
            return Ok(());
        }
        DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
        let folder = File::open(&self.path)?;
        // A file system that has no locks is used without one.
        if let Err(TryLockError::WouldBlock) = folder.try_lock() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        (self.lock, self.has_leftovers) = (Some(folder), true);
        self.shared.clear();
        Ok(())
    }

    fn store(&mut self, name: &str, subject: Option<Subject>) -> io::Result<()> {
        let (bytes, shared) = subject.map(format::encode).unzip();
        let shared = shared.unwrap_or_default();
        // Only a copy that replaces another has anything to lose in a power cut. The clusters cannot wait.
        let must_sync = name != RECENT_CLUSTERS && self.path.join(name).exists();
        for (name, text) in &shared {
            if !self.shared.contains(name) || !self.path.join(name).exists() {
                self.write(name, Some(format::encode(Subject::Shared(text.clone())).0), must_sync)?;
                self.shared.insert(name.clone());
            }
        }
        let is_kept = bytes.is_some();
        self.write(name, bytes, must_sync)?;
        let before = self.records.remove(name).unwrap_or_default();
        self.has_leftovers |= before.iter().any(|text| !shared.contains_key(text));
        self.records.extend(is_kept.then(|| (name.to_owned(), shared.into_keys().collect())));
        Ok(())
    }

    /// `None` removes the file.
    fn write(&self, name: &str, bytes: Option<Vec<u8>>, must_sync: bool) -> io::Result<()> {
        let path = self.path.join(name);
        let old = path.is_file().then(|| fs::read(&path).unwrap_or_default());
        let bytes = match bytes {
            _ if bytes == old => return Ok(()),
            None => return fs::remove_file(path),
            Some(bytes) => bytes,
        };
        let unique = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
        let temporary = self.path.join(format!("{name}.{unique}.tmp"));
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&temporary)?;
        let written = file.write_all(&bytes).and_then(|()| if must_sync { file.sync_data() } else { Ok(()) });
        written.and_then(|()| fs::rename(&temporary, path)).inspect_err(|_| drop(fs::remove_file(&temporary)))
    }

    /// Those of a crash, of the process that had the lock before, and shared texts that are out of date.
    fn remove_leftovers(&mut self) {
        let needed: HashSet<&String> = self.records.keys().chain(self.records.values().flatten()).collect();
        self.shared.retain(|name| needed.contains(name));
        our_files(&self.path)
            .filter(|(name, _)| !needed.contains(name))
            .for_each(|(_, path)| drop(fs::remove_file(path)));
    }
}
