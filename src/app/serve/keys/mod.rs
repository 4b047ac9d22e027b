//! The issuers' public keys, from [`files`] and from key [`servers`].
//!
//! The proxies get each issuer's last good keys from hourgate, so they outlast edits, restarts and outages. A proxy also
//! gets a *backstop*, the URL from which it fetches keys itself. Start at [`IssuerKeys::read`].

mod fetch;
mod files;
mod servers;

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;

use crate::app::http::Trusted;
use crate::base::{Code, Diagnostic, Redactable, Report, quoted};
use crate::input::config::security::key_source::parse_url;
use crate::input::config::{Backend, Backstop, Config, Issuer, KeySet, KeySets, KeySource, Keys};
use crate::input::source::store::proto;
use crate::input::source::{Signal, key_set};
use fetch::{Failure, Fetched, Problem, Request};
use files::{Digests, Folder};
use servers::{KeyServers, Standing};

#[derive(Default)]
pub struct IssuerKeys {
    pub sets: Arc<KeySets>,
    pub problems: Vec<Diagnostic>,
    /// The issuers whose key server has just been asked anew, or has never answered or failed.
    pub awaited: Vec<String>,
    /// A file that does not exist is no problem.
    pub may_be_missing: bool,
    digests: Arc<Mutex<Digests>>,
    /// `None` in the offline commands, which open no socket.
    servers: Option<KeyServers>,
}

/// One pass over the issuers of a config.toml. It reads each file once, however many environments and issuers name it.
struct Pass {
    folder: Folder,
    key_files: HashMap<String, files::Outcome<KeySet>>,
    certificate_files: HashMap<String, files::Outcome<Trusted>>,
    report: Report,
}

impl IssuerKeys {
    /// From now on, the key servers are polled and the files are watched. Each change wakes the watcher.
    pub fn go_online(&mut self, stored: &proto::KeySets, signals: &mpsc::Sender<Signal>) {
        files::watch(&self.digests, signals.clone());
        self.servers = Some(KeyServers::new(stored, signals.clone()));
    }

    pub fn ask_again(&mut self) {
        self.servers.iter_mut().for_each(KeyServers::ask_again);
    }

    pub fn to_store(&self) -> proto::KeySets {
        self.servers.as_ref().map(KeyServers::to_store).unwrap_or_default()
    }

    /// Whether some key server has never given keys.
    pub fn lacks_a_set(&self) -> bool {
        !self.awaited.is_empty()
            || self.problems.iter().any(|problem| problem.code == Code::NoKeys && problem.is_error())
    }

    /// Reads the files that `config` names, and takes what its key servers have said so far.
    pub fn read(&mut self, config: &Config, config_path: &Path) {
        let folder = Folder::of(config_path, self.may_be_missing);
        let (key_files, certificate_files, report) = Default::default();
        let mut pass = Pass { folder, key_files, certificate_files, report };
        let (mut sets, mut requests) = (KeySets::new(), Vec::new());
        for (environment, trust) in config.security.all() {
            for issuer in trust.all_issuers() {
                let id = (environment.clone(), issuer.signer.name.clone());
                let earlier = self.sets.get(&id).and_then(|keys| keys.set.clone());
                match &issuer.keys.value {
                    KeySource::File(name) => {
                        let set = pass.key_file(name, issuer, earlier);
                        sets.insert(id, Keys { set, backstop: None });
                    }
                    KeySource::Server(server) => {
                        let trusted = pass.trusted(server.trusted_cert_path.as_ref(), issuer);
                        let is_own = issuer.signer.is_at(server.url.expose());
                        let iss = if is_own { issuer.signer.iss.clone() } else { Vec::new() };
                        requests.push((id, issuer, Request { server: server.clone(), trusted, iss }, earlier));
                    }
                }
            }
        }
        self.awaited.clear();
        if let Some(servers) = &mut self.servers {
            servers.follow(requests.iter().map(|(_, _, request, _)| request));
        }
        for (id, issuer, request, earlier) in requests {
            let (servers, url) = (self.servers.as_ref(), &request.server.url);
            let standing = servers.map(|servers| servers.standing(url)).unwrap_or_default();
            let mut set = standing.last_good.as_ref().map(|fetched| fetched.keys.clone());
            if standing.is_new || (servers.is_some() && set.is_none() && standing.failure.is_none()) {
                self.awaited.push(issuer.signer.name.clone());
            }
            if standing.is_new && set.is_none() {
                set = earlier;
            }
            server_problem(issuer, &standing).into_iter().for_each(|problem| pass.report.add(problem));
            sets.insert(id, Keys { set, backstop: backstop(&request, standing.last_good.as_ref()) });
        }
        self.awaited.sort();
        self.awaited.dedup();
        (self.sets, self.problems) = (sets.into(), pass.report.finish());
        *self.digests.lock() = pass.folder.digests;
    }
}

impl Pass {
    /// An issuer whose file is bad keeps the keys that it had.
    fn key_file(&mut self, name: &Redactable, issuer: &Issuer, earlier: Option<KeySet>) -> Option<KeySet> {
        let read = || self.folder.read(name, |bytes| Ok(key_set::parse(bytes)?));
        let error = match self.key_files.entry(name.expose().into()).or_insert_with(read).as_ref()? {
            Ok(set) => return Some(set.clone()),
            Err(error) => error,
        };
        let effect = if earlier.is_some() { "its earlier keys still work" } else { "its tokens get 503" };
        let message = format!("{}{error}; until the issuer has a good file, {effect}", quoted(name.shown()));
        let help = "name a key set, public key or certificate, by its path from config.toml, or an https:// URL";
        self.report.add(file_problem(issuer, message, error, help));
        earlier
    }

    /// An issuer whose `trustedCertPath` is bad trusts no server.
    fn trusted(&mut self, name: Option<&Redactable>, issuer: &Issuer) -> Trusted {
        let Some(name) = name else { return Trusted::of_system() };
        let parse =
            |bytes: &[u8]| Some(Trusted::parse(bytes)).filter(|it| !it.is_empty()).ok_or(files::Error::NoCertificate);
        let error =
            match self.certificate_files.entry(name.expose().into()).or_insert_with(|| self.folder.read(name, parse)) {
                Some(Ok(trusted)) => return trusted.clone(),
                Some(Err(error)) => error,
                None => return Trusted::default(),
            };
        let message = format!("`trustedCertPath` {}{error}; no keys are fetched over HTTPS", quoted(name.shown()));
        let help = "name a PEM file on hourgate's machine, by its path from config.toml";
        self.report.add(file_problem(issuer, message, error, help));
        Trusted::default()
    }
}

/// Where a proxy can fetch the keys itself, if that is known and it could read them.
fn backstop(Request { server, trusted, .. }: &Request, last_good: Option<&Fetched>) -> Option<Backstop> {
    let url = match last_good {
        Some(Fetched { was_converted: true, .. }) => return None,
        Some(Fetched { found_at: Some(url), .. }) => url.clone(),
        _ if server.is_discovery() => return None,
        _ => parse_url(server.url.expose()).ok()?,
    };
    let is_secure = url.scheme() == "https";
    // With nothing to trust, Envoy would trust everything.
    if !server.may_ask(&url) || (is_secure && trusted.is_empty()) {
        return None;
    }
    let (shown, trusted) = (server.led_to(&url), if is_secure { trusted.pem.clone() } else { Arc::default() });
    Some(Backstop { backend: Backend::at(&url, &shown).into(), url: shown, trusted, refresh: server.refresh })
}

fn file_problem(issuer: &Issuer, message: String, error: &files::Error, usual_help: &str) -> Diagnostic {
    let help = error.help().unwrap_or_else(|| usual_help.into());
    Diagnostic::error(Code::InvalidKeyFile, &issuer.keys.span, message).help(help)
}

fn server_problem(issuer: &Issuer, Standing { last_good, failure, .. }: &Standing) -> Option<Diagnostic> {
    let (name, at) = (quoted(&issuer.signer.name), &issuer.keys.span);
    let Some((Failure { url, problem }, since)) = failure else {
        let message = format!("issuer {name} has withdrawn all its keys, so its tokens get 401");
        return last_good.as_ref()?.keys.is_empty().then(|| Diagnostic::warning(Code::NoKeys, at, message));
    };
    let diagnostic = match (problem, last_good) {
        (Problem::OtherIssuer(_), _) => {
            Diagnostic::error(Code::InvalidValue, at, format!("no token will have this `iss`, since {url} {problem}"))
        }
        (_, Some(_)) => {
            let since = since.strftime("%F %T UTC");
            let message = format!("issuer {name} has been on its last good keys since {since}: {url} {problem}");
            Diagnostic::warning(Code::KeysStale, at, message)
        }
        (_, None) => {
            let effect = "its tokens get 503, unless a proxy can fetch the keys itself";
            Diagnostic::error(Code::NoKeys, at, format!("issuer {name} has no keys, since {url} {problem}; {effect}"))
        }
    };
    Some(diagnostic.help(problem.help()))
}
