//! A certificate authority for one test.

use std::path::Path;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, StreamOwned};

use super::{Connection, Site};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

#[expect(deprecated, reason = "hourgate uses it too")]
pub fn provider() -> Arc<CryptoProvider> {
    ring::default_provider().into()
}

fn server_with(certificate: CertificateDer<'static>, key: PrivateKeyDer<'static>) -> Arc<ServerConfig> {
    let builder = ServerConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    builder.with_single_cert(vec![certificate], key).unwrap().into()
}

pub fn server_from_files(certificate: &Path, key: &Path) -> Arc<ServerConfig> {
    server_with(CertificateDer::from_pem_file(certificate).unwrap(), PrivateKeyDer::from_pem_file(key).unwrap())
}

impl Authority {
    pub fn new(name: &str) -> Authority {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        Authority(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self, name: &str) -> (rcgen::Certificate, KeyPair) {
        let key = KeyPair::generate().unwrap();
        (CertificateParams::new([name.to_owned()]).unwrap().signed_by(&key, &self.0).unwrap(), key)
    }

    /// Gives the file's path.
    pub fn write(&self, site: &Site, file: &str) -> String {
        site.write_bytes(file, self.0.pem().as_bytes());
        site.path(file).display().to_string()
    }

    /// Writes STEM.pem and STEM.key, and gives their paths.
    pub fn write_pair(&self, site: &Site, stem: &str, name: &str) -> [String; 2] {
        let (certificate, key) = self.issue(name);
        [("pem", certificate.pem()), ("key", key.serialize_pem())].map(|(extension, pem)| {
            site.write_bytes(&format!("{stem}.{extension}"), pem.as_bytes());
            site.path(&format!("{stem}.{extension}")).display().to_string()
        })
    }

    pub fn server(&self, name: &str) -> Arc<ServerConfig> {
        let (certificate, key) = self.issue(name);
        server_with(certificate.into(), PrivateKeyDer::Pkcs8(key.serialize_der().into()))
    }

    pub fn connect(&self, port: u16) -> Connection {
        Connection::over(StreamOwned::new(self.client(), Connection::socket(port).unwrap()))
    }

    /// The certificate that a new connection gets, if it is one of this authority's.
    pub fn served(&self, port: u16) -> Option<CertificateDer<'static>> {
        let mut session = self.client();
        session.complete_io(&mut Connection::socket(port).ok()?).ok()?;
        Some(session.peer_certificates()?[0].clone().into_owned())
    }

    fn client(&self) -> ClientConnection {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(provider());
        let config = builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let session = ClientConnection::new(config.with_no_client_auth().into(), "localhost".try_into().unwrap());
        session.unwrap()
    }
}
