//! The last good config.toml, and the certificates that it names for the xDS port.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Error;
use super::keys::IssuerKeys;
use crate::base::{Code, Diagnostic, Redactable, Span};
use crate::catalog::{View, config_file};
use crate::input::config::{Config, ProcessEnv, SecurityMode};
use crate::input::source::Content;
use crate::xds::Tls;
use crate::xds::transport::tls::Files;

const RENEWAL_CHECK: Duration = Duration::from_secs(1);

pub struct Settings {
    pub config: Arc<Config>,
    pub tls: Arc<Tls>,
    pub env: ProcessEnv,
    pub keys: IssuerKeys,
    path: PathBuf,
    /// The length of the text that served before that of `config`.
    previous_bytes: Option<usize>,
    /// About the file on disk, whose errors mean that `config` is an older one.
    diagnostics: Vec<Diagnostic>,
    /// The file on disk, if nothing of it is in force, not even its restrictions.
    pub refused: Option<Content>,
    /// A file that is good but for its certificates, which may yet arrive.
    awaiting_certificates: Option<(Content, Arc<Config>)>,
    failed_renewal: Option<Diagnostic>,
    next_renewal: Instant,
}

impl Settings {
    /// `diagnostics` are about the file on disk.
    pub fn new(path: &Path, config: Arc<Config>, diagnostics: Vec<Diagnostic>, env: ProcessEnv) -> Settings {
        Settings {
            keys: IssuerKeys::default(),
            config,
            tls: Arc::default(),
            env,
            path: path.into(),
            previous_bytes: None,
            diagnostics,
            refused: None,
            awaiting_certificates: None,
            failed_renewal: None,
            next_renewal: Instant::now(),
        }
    }

    /// Loads what the config that a start has settled on names.
    pub fn start(&mut self) -> Result<(), Error> {
        self.secure(&self.config).map_err(Error::Start)?;
        self.read_keys();
        Ok(())
    }

    pub fn diagnostics(&self) -> impl Iterator<Item = Diagnostic> {
        let all = self.diagnostics.iter().chain(&self.failed_renewal).chain(&self.keys.problems);
        all.cloned().chain(self.stale_credentials())
    }

    fn stale_credentials(&self) -> Option<Diagnostic> {
        let message = match &self.config.restricted_by {
            _ if !self.is_stale() || self.config.security.mode.value != SecurityMode::Enforce => return None,
            Some(on_disk) if self.refused.is_none() && !on_disk.security.has_unreadable_credentials() => return None,
            _ if self.refused.is_none() => "the earlier credentials of each client or issuer with an error still work",
            _ => "this file is not in force, so the credentials of the last good one still work, even those it revokes",
        };
        Some(Diagnostic::error(Code::CredentialsStale, &self.whole_file(), message).help("mend the errors"))
    }

    pub fn read_keys(&mut self) {
        self.keys.read(&self.config, &self.path);
    }

    /// The file on disk has errors.
    pub fn is_stale(&self) -> bool {
        self.diagnostics.iter().any(Diagnostic::is_error)
    }

    /// Takes an edit of the config.toml that `view` is under. Gives the config from now on, unless it stays as it is.
    pub fn take(&mut self, content: Content, view: &View) -> Option<Arc<Config>> {
        (self.awaiting_certificates, self.refused) = (None, Some(content.clone()));
        let config;
        (config, self.diagnostics) = config_file::judge_edit(&content, view, self.previous_bytes, &self.env);
        let mut config = config?;
        if !self.is_stale() {
            match self.secure(&config) {
                Ok(()) if config.text.content == self.config.text.content => {}
                Ok(()) => self.previous_bytes = Some(self.config.text.content.len()),
                Err(message) => {
                    self.diagnostics.push(Diagnostic::error(Code::Unreadable, &self.whole_file(), message));
                    self.awaiting_certificates = Some((content, config.clone()));
                    config = config_file::last_good_restricted_by(Config::clone(&config), view, &self.env)?;
                }
            }
        }
        (self.config, self.refused) = (config.clone(), None);
        Some(config)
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
        match (load_certificates(&self.tls, config, &self.path)?, &config.xds_tls) {
            (false, _) => {}
            (true, Some(_)) => tracing::info!("loaded the certificates for mutual TLS on the xDS port"),
            (true, None) => tracing::warn!("the xDS port is now plaintext"),
        }
        Ok(())
    }
}

/// The files that `config` names for mutual TLS on the xDS port.
pub fn certificate_files(config: &Config, config_path: &Path) -> Option<Files> {
    let beside =
        |name: &Redactable| name.map(|name| config_path.with_file_name("").join(name).to_string_lossy().into_owned());
    let tls = config.xds_tls.as_ref()?;
    let (cert, key) = (beside(&tls.keys.cert_path), beside(&tls.keys.key_path));
    Some(Files { cert, key, truststore: beside(&tls.truststore) })
}

/// Has `tls` take the certificates that `config` names for the xDS port, and tells whether they are new to it.
pub fn load_certificates(tls: &Tls, config: &Config, config_path: &Path) -> Result<bool, String> {
    let explain =
        |error| format!("cannot secure the xDS port: {error}; check [adapter.keystore] and [adapter.truststore]");
    tls.load(certificate_files(config, config_path).as_ref()).map_err(explain)
}
