//! The files with issuers' public keys. They are apart from the config, so that a broken one holds up no edit.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::text::quoted;
use crate::input::config::Config;
use crate::input::config::security::{KeySets, KeySource};
use crate::input::source::watch::Signal;
use crate::input::source::{self, key_set};

/// They may be anywhere, and behind any links, so they are polled.
const POLL: Duration = Duration::from_millis(200);

type Contents = BTreeMap<PathBuf, Result<Vec<u8>, String>>;

#[derive(Default)]
pub struct KeyFiles {
    pub sets: Arc<KeySets>,
    pub problems: Vec<Diagnostic>,
    /// A file that does not exist is no problem.
    pub may_be_missing: bool,
    /// As they were last read.
    contents: Arc<Mutex<Contents>>,
}

impl KeyFiles {
    /// Reads those that `config` names, which is at `config_path`. An issuer whose file is bad keeps the keys it had.
    pub fn read(&mut self, config: &Config, config_path: &Path) {
        let (mut sets, mut contents, report) = (KeySets::new(), Contents::new(), Report::default());
        for (environment, trust) in config.security.all() {
            for issuer in trust.all_issuers() {
                let KeySource::File(name) = &issuer.keys.value else { continue };
                let path = config_path.with_file_name("").join(name.expose());
                if self.may_be_missing && matches!(path.try_exists(), Ok(false)) {
                    continue;
                }
                let bytes = contents.entry(path).or_insert_with_key(|path| source::read_bytes(path)).as_ref();
                let file = quoted(name.shown());
                let set = bytes.map_err(|problem| format!("{file}: {problem}"));
                let set = set.and_then(|bytes| key_set::parse(bytes).map_err(|problem| format!("{file} {problem}")));
                let id = (environment.clone(), issuer.signer.name.clone());
                let set = set.unwrap_or_else(|problem| {
                    let earlier = self.sets.get(&id).cloned();
                    let effect = if earlier.is_some() { "its earlier keys still work" } else { "its tokens get 401" };
                    let message = format!("{problem}; until the issuer has a good file, {effect}");
                    let help = if problem.contains("Permission denied") {
                        format!("let user {}, as whom hourgate runs, read it", rustix::process::geteuid().as_raw())
                    } else {
                        "name a key set, public key or certificate, by its path from config.toml, or an https:// URL"
                            .into()
                    };
                    report.add(Diagnostic::error(Code::InvalidKeyFile, &issuer.keys.span, message).help(help));
                    earlier
                });
                sets.extend(set.map(|set| (id, set)));
            }
        }
        (self.sets, self.problems) = (sets.into(), report.finish());
        *self.contents.lock().unwrap_or_else(PoisonError::into_inner) = contents;
    }

    /// Wakes the watcher whenever a file is no longer as it was read.
    pub fn watch(&self, signals: mpsc::Sender<Signal>) {
        let contents = Arc::downgrade(&self.contents);
        std::thread::spawn(move || {
            while let Some(contents) = contents.upgrade() {
                let known = contents.lock().unwrap_or_else(PoisonError::into_inner).clone();
                if known.iter().any(|(path, bytes)| source::read_bytes(path) != *bytes) {
                    signals.send(Signal::Wake).ok();
                }
                std::thread::sleep(POLL);
            }
        });
    }
}
