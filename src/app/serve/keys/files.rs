//! The files that issuers name. They are read apart from config.toml, so a broken one blocks no edit of it.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::Redactable;
use crate::input::source::{self, ReadError, Signal, key_set};

/// The files are polled, because they may be anywhere and behind any links.
const POLL: Duration = Duration::from_millis(200);

/// Each message continues a sentence that starts with the file's name.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(": {0}")]
    Unreadable(#[from] ReadError),
    #[error(" {0}")]
    NoKeys(#[from] key_set::Error),
    #[error(" has no certificate in PEM form")]
    NoCertificate,
}

impl Error {
    /// What to do, unless the remedy is simply to name a good file.
    pub fn help(&self) -> Option<String> {
        let Error::Unreadable(ReadError::Io(error)) = self else { return None };
        let user = rustix::process::geteuid().as_raw();
        (error.kind() == ErrorKind::PermissionDenied)
            .then(|| format!("let user {user}, as whom hourgate runs, read it"))
    }
}

/// The [`source::digest`] of each file when it was read.
#[derive(Clone, Default)]
pub struct Digests(Vec<(PathBuf, u64)>);

/// The folder that the names of files start from, and what has been read there.
pub struct Folder {
    path: PathBuf,
    may_be_missing: bool,
    pub digests: Digests,
}

/// `None` for a file that is allowed to be missing, and is.
pub type Outcome<T> = Option<Result<T, Error>>;

impl Folder {
    pub fn of(config_path: &Path, may_be_missing: bool) -> Folder {
        Folder { path: config_path.with_file_name(""), may_be_missing, digests: Digests::default() }
    }

    pub fn read<T>(&mut self, name: &Redactable, parse: impl FnOnce(&[u8]) -> Result<T, Error>) -> Outcome<T> {
        let path = self.path.join(name.expose());
        if self.may_be_missing && matches!(path.try_exists(), Ok(false)) {
            return None;
        }
        let bytes = source::read_bytes(&path);
        self.digests.0.push((path, source::digest(bytes.as_deref())));
        Some(bytes.map_err(Error::from).and_then(|bytes| parse(&bytes)))
    }
}

/// Starts a thread that wakes the watcher whenever a file differs from its digest. It ends with `digests`.
pub fn watch(digests: &Arc<Mutex<Digests>>, signals: mpsc::Sender<Signal>) {
    let digests = Arc::downgrade(digests);
    std::thread::spawn(move || {
        while let Some(digests) = digests.upgrade() {
            let Digests(known) = digests.lock().clone();
            if known.iter().any(|(path, digest)| source::digest(source::read_bytes(path).as_deref()) != *digest) {
                signals.send(Signal::Wake).ok();
            }
            std::thread::sleep(POLL);
        }
    });
}
