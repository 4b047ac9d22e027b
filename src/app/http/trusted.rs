//! The certificates that a server's own is checked against.

use std::sync::{Arc, LazyLock};

use base64::prelude::{BASE64_STANDARD, Engine};
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{WebPkiServerVerifier, verify_server_name};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use crate::base::Redactable;
use crate::xds::transport::tls::crypto;

#[derive(Clone, Default, PartialEq)]
pub struct Trusted {
    certificates: Arc<[CertificateDer<'static>]>,
    /// The same certificates for the proxies, without any private key that their file has.
    pub pem: Arc<Redactable>,
}

impl Trusted {
    /// Takes the sound certificates in a PEM file.
    pub fn parse(bytes: &[u8]) -> Trusted {
        let (text, ..) = encoding_rs::UTF_8.decode(bytes);
        let is_sound = |certificate: &CertificateDer<'_>| RootCertStore::empty().add(certificate.clone()).is_ok();
        let certificates: Arc<[_]> =
            CertificateDer::pem_slice_iter(text.as_bytes()).flatten().filter(is_sound).collect();
        let block = |certificate| {
            format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", BASE64_STANDARD.encode(certificate))
        };
        Trusted { pem: Arc::new(certificates.iter().map(block).collect::<String>().into()), certificates }
    }

    /// Those of the machine that hourgate runs on, as of its start.
    pub fn of_system() -> Trusted {
        static SYSTEM: LazyLock<Trusted> = LazyLock::new(|| {
            let bundle = openssl_probe::probe().cert_file.and_then(|path| std::fs::read(path).ok());
            let Trusted { certificates, pem } = Trusted::parse(&bundle.unwrap_or_default());
            Trusted { certificates, pem: Redactable::new(pem.expose(), "(the system's certificates)").into() }
        });
        SYSTEM.clone()
    }

    pub fn is_empty(&self) -> bool {
        self.certificates.is_empty()
    }

    pub(super) fn client_config(&self) -> Result<ClientConfig, Error> {
        let builder = ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.certificates.iter().cloned());
        let builder = match WebPkiServerVerifier::builder_with_provider(roots.into(), crypto()).build() {
            Ok(usual) => {
                let verifier = Verifier { usual, trusted: self.certificates.clone() };
                builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
            }
            Err(_) => builder.with_root_certificates(RootCertStore::empty()),
        };
        Ok(builder.with_no_client_auth())
    }
}

/// Also takes a server whose certificate is itself a trusted one, as Envoy does. `openssl req -x509` marks that as an
/// authority's, which the usual check refuses for a server after it has checked the dates.
#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    trusted: Arc<[CertificateDer<'static>]>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(own, intermediates, name, ocsp, now) {
            Err(Error::InvalidCertificate(CertificateError::Other(_))) if self.trusted.contains(own) => {
                verify_server_name(&own.try_into()?, name).map(|()| ServerCertVerified::assertion())
            }
            outcome => outcome,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
