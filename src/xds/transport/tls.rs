//! Mutual TLS on the xDS port.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::Error::{AlertReceived, InconsistentKeys, InvalidCertificate, NoCertificatesPresented};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use tokio_rustls::rustls::{self, AlertDescription, CertificateError, RootCertStore, ServerConfig};

use crate::base::Redactable;

type Error = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Files {
    pub cert: Redactable,
    pub key: Redactable,
    /// A PEM file, or a folder of them.
    pub truststore: Redactable,
}

#[derive(PartialEq)]
struct Pems {
    cert: Vec<u8>,
    key: Vec<u8>,
    trusted: Vec<u8>,
}

/// What secures the port: nothing, or the last files that could be used.
#[derive(Default)]
pub struct Tls(Mutex<Option<(Pems, TlsAcceptor)>>);

impl Tls {
    pub fn acceptor(&self) -> Option<TlsAcceptor> {
        self.0.lock().as_ref().map(|(_, acceptor)| acceptor.clone())
    }

    /// Reads the files, and returns whether they have changed. After an error, the port keeps its earlier certificates.
    pub fn load(&self, files: Option<&Files>) -> Result<bool, Error> {
        let pems = files.map(read_all).transpose()?;
        let mut current = self.0.lock();
        let is_new = pems.as_ref() != current.as_ref().map(|(pems, _)| pems);
        if is_new {
            *current = pems.map(|pems| acceptor(&pems).map(|acceptor| (pems, acceptor))).transpose()?;
        }
        Ok(is_new)
    }
}

/// The algorithms of all of hourgate's own TLS.
#[expect(deprecated, reason = "its post-quantum successor adds a large C library to every build")]
pub fn crypto() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Why a handshake failed, and what the certificates need.
pub fn explain(error: &std::io::Error) -> String {
    const NO_CERTIFICATE: &str = "it shows no certificate; give it one with `hourgate bootstrap --tls-cert`";
    const UNFIT: &str = "its certificate is not fit for a client: a proxy's certificate must be of version 3 with \
                         basicConstraints=CA:FALSE, which a plain `openssl req -x509` does not give, and if it has an \
                         extendedKeyUsage, that must have clientAuth";
    const REFUSED: &str = "it does not accept hourgate's certificate, which must be in date, be signed by the \
                           bootstrap's --tls-ca, and have the --xds host as a subjectAltName";
    use AlertDescription::{BadCertificate, CertificateExpired, CertificateUnknown, UnknownCA, UnsupportedCertificate};
    use CertificateError::{BadSignature, ExpiredContext, NotValidYetContext, UnknownIssuer};
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(NoCertificatesPresented) => NO_CERTIFICATE.into(),
        Some(InvalidCertificate(problem)) => match problem {
            UnknownIssuer | BadSignature => "its certificate is not signed by any in [adapter.truststore]".into(),
            ExpiredContext { .. } | NotValidYetContext { .. } => format!("{problem}; renew it, or check both clocks"),
            _ => UNFIT.into(),
        },
        Some(AlertReceived(
            BadCertificate | CertificateExpired | CertificateUnknown | UnknownCA | UnsupportedCertificate,
        )) => REFUSED.into(),
        _ => error.to_string(),
    }
}

fn read_all(files: &Files) -> Result<Pems, Error> {
    let read = |path: &Path, shown: &Redactable| match path.metadata() {
        Ok(metadata) if !metadata.is_file() => Err(format!("{shown} is not a regular file")),
        _ => std::fs::read(path).map_err(|error| format!("cannot read {shown}: {error}")),
    };
    let Files { cert, key, truststore } = files;
    let mut trusted: Vec<PathBuf> = match std::fs::read_dir(truststore.expose()) {
        Ok(entries) => entries.flatten().map(|entry| entry.path()).filter(|path| path.is_file()).collect(),
        Err(_) => vec![truststore.expose().into()],
    };
    trusted.sort();
    let trusted: Vec<Vec<u8>> = trusted.iter().map(|path| read(path, truststore)).collect::<Result<_, _>>()?;
    let (cert, key) = (read(cert.expose().as_ref(), cert)?, read(key.expose().as_ref(), key)?);
    Ok(Pems { cert, key, trusted: trusted.join(&b'\n') })
}

fn acceptor(Pems { cert, key, trusted }: &Pems) -> Result<TlsAcceptor, Error> {
    let certificates = |pem: &[u8], what: &str| {
        let parsed = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
        parsed.filter(|all| !all.is_empty()).ok_or_else(|| format!("{what} holds no certificate in PEM form"))
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(trusted, "the truststore")?);
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| "keyPath holds no unencrypted private key in PEM form")?;
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), crypto()).build()?;
    let mut config = ServerConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(cert, "certPath")?, key)
        .map_err(|error| match error {
            InconsistentKeys(_) => "keyPath is not the key of the certificate in certPath".into(),
            InvalidCertificate(_) => "certPath must be a version 3 certificate, with a subjectAltName".into(),
            other => other.to_string(),
        })?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    // Streams are few and long, and each should show a certificate that is valid today.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    Ok(Arc::new(config).into())
}
