//! TLS towards clients, towards backends, and on the xDS port.

use std::fmt;

use super::ciphers;
use crate::base::{Code, Diagnostic, Redactable, Suspicion};
use crate::input::reader::{BOOLEAN, Block, GatewayTable, Harm, LINE, OneOf, Risk, WORDS};

const VERSIONS: OneOf<TlsVersion> = {
    use TlsVersion::*;
    OneOf(&[("TLS1_0", V1_0), ("TLS1_1", V1_1), ("TLS1_2", V1_2), ("TLS1_3", V1_3)])
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyPair {
    pub cert_path: Redactable,
    pub key_path: Redactable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TlsVersion {
    V1_0,
    V1_1,
    V1_2,
    V1_3,
}

#[derive(Clone)]
pub struct TlsParameters {
    pub minimum: TlsVersion,
    pub maximum: TlsVersion,
    pub ciphers: Vec<Redactable>,
}

#[derive(Clone)]
pub struct UpstreamTls {
    pub parameters: TlsParameters,
    pub trusted_cert_path: Redactable,
    pub verify_chain: bool,
    pub verify_host_name: bool,
}

/// Mutual TLS on the xDS port. The paths are on hourgate's machine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct XdsTls {
    pub keys: KeyPair,
    pub truststore: Redactable,
}

impl KeyPair {
    pub fn read(table: &Block<'_>) -> Option<KeyPair> {
        let cert = table.key("certPath", "The certificate chain, in PEM form.").raw(LINE);
        let key = table.key("keyPath", "The private key, in PEM form.").raw(LINE);
        table.describe_required(&["certPath", "keyPath"]);
        if cert.is_some() != key.is_some() {
            let message = "a keystore needs both `certPath` and `keyPath`";
            table.report().add(Diagnostic::error(Code::InvalidValue, &table.span()?, message));
        }
        if let (None, None, Some(other)) = (cert, key, table.fields.unread().next()) {
            let message = "this keystore has neither `certPath` nor `keyPath`, so it opens nothing";
            let suspicion = Suspicion::NearMiss(other.name().into());
            table.report().add(Diagnostic::warning(Code::InvalidValue, &other.span(), message).suspect(suspicion));
        }
        let [cert_path, key_path] = [cert?, key?].map(|path| path.value.line(table.report()));
        Some(KeyPair { cert_path: cert_path?, key_path: key_path? })
    }
}

/// Notes each of these keys whose path is relative, since Envoy does not look for it beside config.toml.
pub fn report_relative_paths(table: &Block<'_>, keys: &[&str]) {
    let paths = keys.iter().filter_map(|key| table.fields.peek(key));
    for path in paths.filter(|path| path.scalar().is_some_and(|text| !text.trim().starts_with('/'))) {
        let message = "this path starts at Envoy's working folder, and not at config.toml's";
        let diagnostic = Diagnostic::info(Code::InvalidValue, &path.span(), message);
        table.report().add(diagnostic.help("write the whole path, as it is on Envoy's machine"));
    }
}

impl TlsParameters {
    /// `diff` lists the parameters under `name`.
    pub fn read(tls: &GatewayTable<'_>, name: &str) -> TlsParameters {
        let maximum = tls.block.key("maximumProtocolVersion", "The newest version allowed.");
        let maximum = maximum.or(VERSIONS, TlsVersion::V1_3);
        let minimum = tls.block.key("minimumProtocolVersion", "The oldest version allowed.");
        let minimum = minimum.setting_or(VERSIONS, TlsVersion::V1_2.min(maximum));
        if let Some(at) = minimum.at()
            && minimum.value > maximum
        {
            let message = "expected a version no later than maximumProtocolVersion";
            tls.report().add(Diagnostic::error(Code::InvalidValue, at, message));
        }
        let ciphers = tls.block.key("ciphers", "Cipher suites for TLS 1.2 and older; with none, Envoy's.");
        let ciphers = ciphers.setting_or(WORDS, Vec::new());
        ciphers::report_unknown(&ciphers, tls.report());
        let parameters = TlsParameters { minimum: minimum.value, maximum, ciphers: ciphers.value };
        tls.list(name, &parameters, Risk::MAY_WEAKEN);
        parameters
    }
}

impl UpstreamTls {
    pub fn read(tls: &GatewayTable<'_>) -> UpstreamTls {
        report_relative_paths(&tls.block, &["trustedCertPath"]);
        let trusted = tls.key("trustedCertPath", "The trusted certificates, on the proxy's machine.", Risk::MAY_WEAKEN);
        let verify =
            tls.key("verifyHostName", "Check the name in the certificate.", Risk::Becoming("false", Harm::Weakens));
        let disable = tls.key("disableSslVerification", "Check nothing.", Risk::Becoming("true", Harm::Weakens));
        UpstreamTls {
            parameters: TlsParameters::read(tls, "upstream.tls"),
            trusted_cert_path: trusted.or(LINE, "/etc/ssl/certs/ca-certificates.crt".into()),
            verify_host_name: verify.or(BOOLEAN, true),
            verify_chain: !disable.or(BOOLEAN, false),
        }
    }
}

impl XdsTls {
    pub fn read(adapter: &GatewayTable<'_>) -> Option<XdsTls> {
        let keystore =
            adapter.block.key("keystore", "hourgate's certificate for mutual TLS on the xDS port.").choreo_table();
        let table = adapter.block.key("truststore", "What proxies' certificates are checked against.").choreo_table();
        let keys = KeyPair::read(&keystore);
        let truststore = table.key("location", "A PEM file, or a folder of them.").get(LINE);
        // Half of mutual TLS would leave the port open to anyone while looking closed.
        if keys.is_some() != truststore.is_some() {
            let message = "mutual TLS on the xDS port needs both [adapter.keystore] and [adapter.truststore]";
            let help = "set certPath and keyPath in the first and location in the second, or remove both";
            let at = keystore.span().or(table.span())?;
            adapter.report().add(Diagnostic::error(Code::InvalidValue, &at, message).help(help));
        }
        let tls = keys.zip(truststore).map(|(keys, truststore)| XdsTls { keys, truststore });
        let mutual = |XdsTls { keys, truststore }: &XdsTls| format!("mutual TLS with {keys}, trusting {truststore}");
        let text = tls.as_ref().map_or_else(|| "plaintext".into(), mutual);
        adapter.list("xDS port", text, Risk::Becoming("plaintext", Harm::Opens));
        tls
    }
}

impl fmt::Display for KeyPair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let KeyPair { cert_path, key_path } = self;
        write!(f, "{cert_path} and {key_path}")
    }
}

impl fmt::Display for TlsParameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let TlsParameters { minimum, maximum, ciphers } = self;
        write!(f, "{} to {}", VERSIONS.name(minimum), VERSIONS.name(maximum))?;
        ciphers.iter().try_for_each(|cipher| write!(f, " {cipher}"))
    }
}
