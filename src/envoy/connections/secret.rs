//! Secrets: the gateway's key pair, and the certificates that it trusts. Each names files on the proxy's machine, which
//! Envoy reads again when their folder changes. No key travels over xDS.
//!
//! A secret's name stays the same when its paths change, so such an edit drains nothing.

use std::path::Path;
use std::sync::Arc;

use crate::base::{Redactable, Timeout};
use crate::envoy::pb::{core, tls};
use crate::envoy::proto::{Encoded, data_source, from_ads};
use crate::envoy::redactor::{Audience, Redactor};
use crate::envoy::{Kind, Resource, ResourceSet, Summary};
use crate::input::config::{KeyPair, UpstreamTls};
use tls::{CertificateValidationContext, TlsCertificate, secret::Type};

pub const KEYSTORE: &str = "hourgate_keystore";
pub const TRUSTED: &str = "hourgate_trusted";

/// Envoy's words for what is wrong with a secret's files.
pub mod errors {
    /// Envoy's own watch has found a file empty.
    pub const EMPTY_FILE: &str = "DataSource cannot be empty";
    pub const BAD_CHAIN: &str = "Failed to load certificate chain";
    pub const BAD_KEY: &str = "Failed to load private key";
    pub const INCOMPLETE: &str = "Failed to load incomplete";
    pub const KEY_MISMATCH: &str = "KEY_VALUES_MISMATCH";
    pub const KEY_HAS_PASSWORD: &str = "BAD_PASSWORD_READ";
}

/// Envoy acknowledges no cluster while one waits for its secret.
const LONGEST_WAIT: Timeout = Timeout::seconds(5);

/// The trusted certificates are always there, as a cluster that lingers may ask for them.
pub fn all(keystore: Option<&KeyPair>, upstream: &UpstreamTls, audience: Audience) -> ResourceSet {
    let key_pair = keystore.map(|pair| resource(&pair.cert_path, Some(&pair.key_path), audience));
    key_pair.into_iter().chain([resource(&upstream.trusted_cert_path, None, audience)]).collect()
}

/// The secret that is at fault, where Envoy gives `error` for a resource that uses one. Envoy builds a new resource
/// from what it last read, even if that was half a renewal.
pub fn at_fault(user: &Resource, error: &str) -> Option<&'static str> {
    // A cluster that an earlier run has stored does not say what it uses.
    let name = user.summary.secret.unwrap_or(TRUSTED);
    let signs: &[&str] = match name {
        KEYSTORE => &[errors::EMPTY_FILE, errors::BAD_CHAIN, errors::BAD_KEY, errors::INCOMPLETE],
        _ => &[errors::EMPTY_FILE, "Failed to load trusted CA"],
    };
    signs.iter().any(|words| error.contains(words)).then_some(name)
}

pub fn reference(name: &str) -> tls::SdsSecretConfig {
    tls::SdsSecretConfig { name: name.into(), sds_config: Some(from_ads(LONGEST_WAIT)) }
}

type File = Option<core::DataSource>;

fn file(path: &str) -> File {
    data_source(core::data_source::Specifier::Filename(path.into()))
}

fn folder_of(path: &str) -> &str {
    Path::new(path).parent().and_then(Path::to_str).filter(|folder| !folder.is_empty()).unwrap_or(".")
}

fn watch(folder: &str) -> Option<core::WatchedDirectory> {
    Some(core::WatchedDirectory { path: folder.into(), watch_modify: true })
}

/// A secret for these certificates: the key pair if there is a `key`, and otherwise the trusted ones. Envoy can watch
/// only one folder for a secret, so a key in another folder needs polling.
fn resource(certificates: &Redactable, key: Option<&Redactable>, audience: Audience) -> Arc<Resource> {
    let redactor = Redactor::new(audience);
    let (certificates, key) = (redactor.text(certificates), key.map(|key| redactor.text(key)));
    let (name, folder) = (if key.is_some() { KEYSTORE } else { TRUSTED }, folder_of(certificates));
    let content = content(name, file(certificates), key.and_then(file), watch(folder));
    let body = Encoded::new(&tls::Secret { name: name.into(), r#type: Some(content) });
    let needs_polling = key.is_some_and(|key| Path::new(folder_of(key)) != Path::new(folder));
    let summary = Summary { holds_secret: redactor.has_seen_secret(), needs_polling, ..Default::default() };
    Resource::new(Kind::Secret, name.into(), body, summary)
}

fn content(name: &str, chain: File, private_key: File, watched_directory: Option<core::WatchedDirectory>) -> Type {
    if name == KEYSTORE {
        let certificate_chain = chain;
        Type::TlsCertificate(TlsCertificate { certificate_chain, private_key, watched_directory, ..Default::default() })
    } else {
        let trusted_ca = chain;
        Type::ValidationContext(CertificateValidationContext { trusted_ca, watched_directory, ..Default::default() })
    }
}

/// The secret as it is sent. Envoy accepts a secret that it has seen before without reading the files, even if it
/// could not read them then. So `nonce` goes into a field that Envoy does not act on here.
///
/// Envoy refuses a secret whose folder it may not list. So unless `can_watch` is set, it is told to watch `/`.
pub fn with_nonce(secret: &Resource, nonce: &str, can_watch: bool) -> Arc<Resource> {
    let unused = core::WatchedDirectory { path: nonce.into(), watch_modify: false };
    let marked = Some(core::DataSource { watched_directory: Some(unused), specifier: None });
    let watched_directory = if can_watch { None } else { watch("/") };
    let more = content(&secret.name, marked, None, watched_directory);
    let body = Encoded::stored(secret.any().unwrap_or_default().value);
    secret.with_body(Kind::Secret, body.merge(&tls::Secret { r#type: Some(more), ..Default::default() }))
}
