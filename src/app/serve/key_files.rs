//! The files with issuers' public keys. They are read apart from config.toml, so a broken one blocks no edit of it.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::{Code, Diagnostic, Redactable, Report, Span, quoted};
use crate::input::config::{Config, KeySets, KeySource};
use crate::input::source::{self, ReadError, Signal, key_set};

/// Key files are polled, because they may be anywhere and behind any links.
const POLL: Duration = Duration::from_millis(200);

/// Each message continues a sentence that starts with the file's name.
#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(": {0}")]
    Unreadable(#[from] ReadError),
    #[error(" {0}")]
    Invalid(#[from] key_set::Error),
}

#[derive(Default)]
pub struct KeyFiles {
    pub sets: Arc<KeySets>,
    pub problems: Vec<Diagnostic>,
    /// A file that does not exist is no problem.
    pub may_be_missing: bool,
    /// The [`source::digest`] of each file when it was last read.
    digests: Arc<Mutex<Vec<(PathBuf, u64)>>>,
}

impl KeyFiles {
    /// Reads the files that `config` names. An issuer whose file is bad keeps the keys that it had.
    pub fn read(&mut self, config: &Config, config_path: &Path) {
        let (mut sets, mut digests, report) = (KeySets::new(), Vec::new(), Report::default());
        let mut loaded = BTreeMap::new();
        for (environment, trust) in config.security.all() {
            for issuer in trust.all_issuers() {
                let KeySource::File(name) = &issuer.keys.value else { continue };
                let path = config_path.with_file_name("").join(name.expose());
                if self.may_be_missing && matches!(path.try_exists(), Ok(false)) {
                    continue;
                }
                let id = (environment.clone(), issuer.signer.name.clone());
                let set = match loaded.entry(path).or_insert_with_key(|path| load(path, &mut digests)) {
                    Ok(set) => set.clone(),
                    Err(error) => {
                        let earlier = self.sets.get(&id).cloned();
                        report.add(error.diagnostic(name, &issuer.keys.span, earlier.is_some()));
                        earlier
                    }
                };
                sets.extend(set.map(|set| (id, set)));
            }
        }
        (self.sets, self.problems) = (sets.into(), report.finish());
        *self.digests.lock() = digests;
    }

    /// Starts a thread that wakes the watcher whenever a file differs from what was last read.
    pub fn watch(&self, signals: mpsc::Sender<Signal>) {
        let digests = Arc::downgrade(&self.digests);
        std::thread::spawn(move || {
            while let Some(digests) = digests.upgrade() {
                let known = digests.lock().clone();
                if known.iter().any(|(path, digest)| source::digest(source::read_bytes(path).as_deref()) != *digest) {
                    signals.send(Signal::Wake).ok();
                }
                std::thread::sleep(POLL);
            }
        });
    }
}

fn load(path: &Path, digests: &mut Vec<(PathBuf, u64)>) -> Result<Option<Redactable>, Error> {
    let bytes = source::read_bytes(path);
    digests.push((path.into(), source::digest(bytes.as_deref())));
    Ok(key_set::parse(&bytes?)?)
}

impl Error {
    fn diagnostic(&self, file: &Redactable, at: &Span, has_earlier_keys: bool) -> Diagnostic {
        let effect = if has_earlier_keys { "its earlier keys still work" } else { "its tokens get 401" };
        let help = match self {
            Error::Unreadable(ReadError::Io(error)) if error.kind() == ErrorKind::PermissionDenied => {
                format!("let user {}, as whom hourgate runs, read it", rustix::process::geteuid().as_raw())
            }
            _ => "name a key set, public key or certificate, by its path from config.toml, or an https:// URL".into(),
        };
        let message = format!("{}{self}; until the issuer has a good file, {effect}", quoted(file.shown()));
        Diagnostic::error(Code::InvalidKeyFile, at, message).help(help)
    }
}
