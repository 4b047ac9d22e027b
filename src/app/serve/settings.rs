//! The last good config.toml, and the certificates that it names for the xDS port.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Error;
use super::key_files::KeyFiles;
use crate::base::diagnostic::{Code, Diagnostic};
use crate::base::redactable::Redactable;
use crate::base::text::Span;
use crate::catalog::config_file::read_successor;
use crate::catalog::open_config;
use crate::catalog::slips::lost_end;
use crate::input::config::security::SecurityMode;
use crate::input::config::{Config, ProcessEnv, edited_tables};
use crate::input::source::Content;
use crate::input::source::store::Stored;
use crate::xds::transport::tls::{Files, Tls};

const RENEWAL_CHECK: Duration = Duration::from_secs(1);

pub struct Settings {
    pub config: Arc<Config>,
    pub tls: Arc<Tls>,
    pub env: ProcessEnv,
    pub key_files: KeyFiles,
    path: PathBuf,
    /// What served before `config`.
    earlier_text: String,
    /// About the file on disk, whose errors mean that `config` is an older one.
    diagnostics: Vec<Diagnostic>,
    /// A file that is good but for its certificates, which may yet arrive.
    awaiting_certificates: Option<(Content, Arc<Config>)>,
    failed_renewal: Option<Diagnostic>,
    next_renewal: Instant,
}

impl Settings {
    /// `on_disk` is `None` while the file is still being written.
    pub fn first(path: &Path, on_disk: Option<Content>, stored: &Stored, env: ProcessEnv) -> Result<Settings, Error> {
        let Stored { config: text, vouched_headers: vouched, .. } = stored;
        let read =
            |content: Content| read_successor(&content, [text.as_deref().unwrap_or_default(), ""], vouched, &env);
        let (config, diagnostics) = on_disk.map(read).unwrap_or_default();
        let stored = || open_config(path, text.as_ref()?, vouched, &env);
        let Some(config) = config.or_else(stored) else { return Err(Error::Config(diagnostics)) };
        let mut settings = Settings {
            key_files: KeyFiles::default(),
            config,
            tls: Arc::default(),
            env,
            path: path.into(),
            earlier_text: String::new(),
            diagnostics,
            awaiting_certificates: None,
            failed_renewal: None,
            next_renewal: Instant::now(),
        };
        settings.secure(&settings.config).map_err(Error::Start)?;
        settings.read_key_files();
        Ok(settings)
    }

    pub fn diagnostics(&self) -> impl Iterator<Item = Diagnostic> {
        let stale_credentials = (self.is_stale() && self.config.security.mode.value == SecurityMode::Enforce).then(|| {
            let message = "this file has errors, so the credentials of the last good one still work, even those that it revokes";
            Diagnostic::error(Code::CredentialsStale, &self.whole_file(), message).help("mend the errors")
        });
        self.diagnostics
            .iter()
            .chain(&self.failed_renewal)
            .chain(&self.key_files.problems)
            .cloned()
            .chain(stale_credentials)
    }

    pub fn read_key_files(&mut self) {
        self.key_files.read(&self.config, &self.path);
    }

    /// The file on disk has errors.
    pub fn is_stale(&self) -> bool {
        self.diagnostics.iter().any(Diagnostic::is_error)
    }

    /// Gives the new config, unless the last good one stays.
    pub fn take(&mut self, content: Content) -> Option<Arc<Config>> {
        self.awaiting_certificates = None;
        let (texts, vouched) =
            ([&*self.config.text.content, &self.earlier_text], &self.config.security.vouched_headers);
        let config;
        (config, self.diagnostics) = read_successor(&content, texts, vouched, &self.env);
        let config = config?;
        if let Err(message) = self.secure(&config) {
            self.diagnostics.push(Diagnostic::error(Code::Unreadable, &self.whole_file(), message));
            self.awaiting_certificates = Some((content, config));
            return None;
        }
        self.earlier_text = std::mem::replace(&mut self.config, config.clone()).text.content.clone();
        Some(config)
    }

    /// What an edit of only clients and some APIs' tables comes to, long before [`Settings::take`] could say. That will accept it.
    pub fn preview(&self, content: &Content) -> Option<Arc<Config>> {
        let Content::Text(text) = content else { return None };
        let is_plain = self.failed_renewal.is_none() && lost_end(&text.content, &self.config.text.content).is_none();
        is_plain.then(|| edited_tables::parse(text, &self.config, &self.env))?.map(Arc::new)
    }

    /// Takes up renewed certificates, and gives a config.toml that is worth trying again.
    pub fn renew(&mut self, now: Instant) -> Option<Content> {
        if now < self.next_renewal {
            return None;
        }
        self.next_renewal = now + RENEWAL_CHECK;
        self.failed_renewal = self.secure(&self.config).err().map(|message| {
            Diagnostic::warning(Code::Unreadable, &self.whole_file(), message)
                .help("the earlier certificates stay in use")
        });
        self.secure(&self.awaiting_certificates.as_ref()?.1).ok()?;
        self.awaiting_certificates.take().map(|(content, _)| content)
    }

    fn whole_file(&self) -> Span {
        Span::whole_file(&self.path.to_string_lossy())
    }

    fn secure(&self, config: &Config) -> Result<(), String> {
        let beside =
            |name: &Redactable| name.map(|name| self.path.with_file_name("").join(name).to_string_lossy().into_owned());
        let files = config.xds_tls.as_ref().map(|tls| Files {
            cert: beside(&tls.keys.cert_path),
            key: beside(&tls.keys.key_path),
            truststore: beside(&tls.truststore),
        });
        match (self.tls.load(files.as_ref()), files) {
            (Ok(false), _) => {}
            (Ok(true), Some(_)) => tracing::info!("loaded the certificates for mutual TLS on the xDS port"),
            (Ok(true), None) => tracing::warn!("the xDS port is now plaintext"),
            (Err(error), _) => {
                return Err(format!(
                    "cannot secure the xDS port: {error}; check [adapter.keystore] and [adapter.truststore]"
                ));
            }
        }
        Ok(())
    }
}
