//! The thread that writes the state folder. It holds a lock on the folder, and writes nothing without it.

use std::collections::{HashMap, HashSet};
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

use super::backlog::{Backlog, Edit};
use super::format::{self, CONFIG, RECENT_CLUSTERS};
use super::proto::record::Subject;
use super::{our_files, warning};
use crate::base::Diagnostic;

const RETRY: Duration = Duration::from_secs(1);

type Queue = mpsc::Receiver<Edit>;

/// What the writer tells other threads.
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

#[derive(Default)]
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
        Writer { path: path.into(), ..Writer::default() }
    }

    /// Writes edits until the queue is closed. After a failure it tries again every [`RETRY`].
    pub fn run(mut self, queue: &Queue) {
        let mut backlog = Backlog::default();
        loop {
            let next = if backlog.is_empty() { queue.recv().map_err(Into::into) } else { queue.recv_timeout(RETRY) };
            let is_closed = matches!(next, Err(mpsc::RecvTimeoutError::Disconnected));
            backlog.add(next.unwrap_or_default());
            let failure = self.write_all(&mut backlog, queue).err().map(|error| self.describe(&error));
            *self.progress.failure.lock() = failure;
            backlog.waiters.clear();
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

    /// Writes the records and then the config. It stops at the first that fails, which stays in the backlog.
    fn write_all(&mut self, backlog: &mut Backlog, queue: &Queue) -> io::Result<()> {
        loop {
            queue.try_iter().for_each(|edit| backlog.add(edit));
            if let Some((name, job)) = backlog.next_record() {
                self.write_record(name, job(), backlog)?;
            } else if let Some(config) = backlog.config.clone() {
                let is_restricted = config.restricted_by.is_some();
                let subject =
                    if is_restricted { Subject::RestrictedConfig(config) } else { Subject::Config(config.text) };
                self.store(CONFIG, Some(subject))?;
                backlog.note_config_written();
                self.progress.is_filled.store(true, Ordering::SeqCst);
            } else {
                break;
            }
        }
        if self.progress.is_filled.load(Ordering::SeqCst) && std::mem::take(&mut self.has_leftovers) {
            self.remove_leftovers();
        }
        Ok(())
    }

    /// A stored API with a config of its own has refused the stored config, which may expose its routes. So its next
    /// record carries the new config until that is stored too, and is then written again without it.
    fn write_record(&mut self, name: String, subject: Option<Subject>, backlog: &mut Backlog) -> io::Result<()> {
        let (mut record, mut is_interim) = (subject.clone(), false);
        if let (Some(Subject::Api(api)), Some(config)) = (&mut record, &backlog.config)
            && self.has_own_config(&name)
        {
            is_interim = true;
            for version in &mut api.versions {
                version.config.get_or_insert_with(|| config.text.clone());
            }
        }
        let outcome = self.store(&name, record);
        match outcome {
            Err(_) => backlog.put_back(name, subject),
            Ok(()) if is_interim => backlog.put_after_config(name, subject),
            Ok(()) => {}
        }
        outcome
    }

    fn has_own_config(&self, name: &str) -> bool {
        let Some(Subject::Api(api)) = self.read(name).and_then(|bytes| format::decode(&bytes).ok()) else {
            return false;
        };
        api.versions.iter().any(|version| version.config.is_some() || !version.config_digest.is_empty())
    }

    fn read(&self, name: &str) -> Option<Vec<u8>> {
        let path = self.path.join(name);
        path.is_file().then(|| fs::read(&path).unwrap_or_default())
    }

    /// Creates the folder if need be. Fails with `WouldBlock` while another process has locked it.
    fn lock(&mut self) -> io::Result<()> {
        let outcome = self.try_lock();
        *self.progress.ownership.lock() = match &outcome {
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

    /// Takes the lock, and writes a record after the shared texts that it refers to. `None` removes the record.
    fn store(&mut self, name: &str, subject: Option<Subject>) -> io::Result<()> {
        self.lock()?;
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
        if is_kept {
            self.records.insert(name.into(), shared.into_keys().collect());
        }
        Ok(())
    }

    /// Replaces a file atomically, unless it has these bytes already. `None` removes the file.
    fn write(&self, name: &str, bytes: Option<Vec<u8>>, must_sync: bool) -> io::Result<()> {
        if bytes == self.read(name) {
            return Ok(());
        }
        let path = self.path.join(name);
        let Some(bytes) = bytes else { return fs::remove_file(path) };
        let unique = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
        let temporary = self.path.join(format!("{name}.{unique}.tmp"));
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&temporary)?;
        let written = file.write_all(&bytes).and_then(|()| if must_sync { file.sync_data() } else { Ok(()) });
        written.and_then(|()| fs::rename(&temporary, path)).inspect_err(|_| drop(fs::remove_file(&temporary)))
    }

    /// Removes the files that a crash or an earlier process has left, and the shared texts that no record needs.
    fn remove_leftovers(&mut self) {
        let needed: HashSet<&String> = self.records.keys().chain(self.records.values().flatten()).collect();
        self.shared.retain(|name| needed.contains(name));
        for (_, path) in our_files(&self.path).filter(|(name, _)| !needed.contains(name)) {
            fs::remove_file(path).ok();
        }
    }
}
