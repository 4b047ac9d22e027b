//! TLS towards clients, towards backends, and on the xDS port.

use std::fmt;

use super::ciphers;
use crate::base::diagnostic::{Code, Diagnostic, Suspicion};
use crate::base::redactable::Redactable;
use crate::base::text::Span;
use crate::input::reader::types::{Boolean, Line, OneOf, ValueType, Words};
use crate::input::reader::{Block, GatewayTable, Harm, Risk};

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
        let keys = [("certPath", "The certificate chain, in PEM form."), ("keyPath", "The private key, in PEM form.")];
        let [cert, key] = keys.map(|(name, about)| table.key(name, about).entry(|| Line.schema()));
        table.describe_required(&keys.map(|(name, _)| name));
        if cert.is_some() != key.is_some() {
            let message = "a keystore needs both `certPath` and `keyPath`";
            table.report().add(Diagnostic::error(Code::InvalidValue, &table.span()?, message));
        }
        if let Some(other) = table.fields.unread().next().filter(|_| cert.is_none() && key.is_none()) {
            let message = "this keystore has neither `certPath` nor `keyPath`, so it opens nothing";
            table.report().add(
                Diagnostic::warning(Code::InvalidValue, &other.span(), message)
                    .suspect(Suspicion::NearMiss(other.name().into())),
            );
        }
        let [cert_path, key_path] = [cert?, key?].map(|path| path.value.line(table.report()));
        Some(KeyPair { cert_path: cert_path?, key_path: key_path? })
    }
}

/// Notes each of these keys whose path is relative, as it does not start at config.toml.
pub fn report_relative_paths(table: &Block<'_>, keys: &[&str]) {
    let paths = keys.iter().filter_map(|key| table.fields.peek(key));
    for path in paths.filter(|path| path.scalar().is_some_and(|text| !text.trim().starts_with('/'))) {
        let message = "this path starts at Envoy's working folder, and not at config.toml's";
        let diagnostic = Diagnostic::info(Code::InvalidValue, &path.span(), message);
        table.report().add(diagnostic.help("write the whole path, as it is on Envoy's machine"));
    }
}

impl TlsParameters {
    /// `name` is that of its line in `diff`.
    pub fn read(tls: &GatewayTable<'_>, name: &str) -> TlsParameters {
        let maximum = tls.block.key("maximumProtocolVersion", "The newest version allowed.");
        let maximum = maximum.or(VERSIONS, TlsVersion::V1_3);
        let minimum = tls.block.key("minimumProtocolVersion", "The oldest version allowed.");
        let minimum = minimum.setting_or(VERSIONS, TlsVersion::V1_2.min(maximum));
        if let Some(at) = minimum.at().filter(|_| minimum.value > maximum) {
            let message = "expected a version no later than maximumProtocolVersion";
            tls.report().add(Diagnostic::error(Code::InvalidValue, at, message));
        }
        let ciphers = tls.block.key("ciphers", "Cipher suites for TLS 1.2 and older; with none, Envoy's.");
        let ciphers = ciphers.setting_or(Words, Vec::new());
        ciphers::report_unknown(&ciphers, tls.report());
        let parameters = TlsParameters { minimum: minimum.value, maximum, ciphers: ciphers.value };
        tls.list(name, &parameters, Risk::AnyChange(Harm::Weakens));
        parameters
    }
}

impl UpstreamTls {
    pub fn read(tls: &GatewayTable<'_>) -> UpstreamTls {
        report_relative_paths(&tls.block, &["trustedCertPath"]);
        let trusted = tls.key(
            "trustedCertPath",
            "The trusted certificates, on the proxy's machine.",
            Risk::AnyChange(Harm::Weakens),
        );
        UpstreamTls {
            parameters: TlsParameters::read(tls, "upstream.tls"),
            trusted_cert_path: trusted.or(Line, "/etc/ssl/certs/ca-certificates.crt".into()),
            verify_host_name: tls
                .key("verifyHostName", "Check the name in the certificate.", Risk::Becoming("false", Harm::Weakens))
                .or(Boolean, true),
            verify_chain: !tls
                .key("disableSslVerification", "Check nothing.", Risk::Becoming("true", Harm::Weakens))
                .or(Boolean, false),
        }
    }
}

impl XdsTls {
    pub fn read(adapter: &GatewayTable<'_>) -> Option<XdsTls> {
        let keystore =
            adapter.block.key("keystore", "hourgate's certificate for mutual TLS on the xDS port.").choreo_table();
        let table = adapter.block.key("truststore", "What proxies' certificates are checked against.").choreo_table();
        let keys = KeyPair::read(&keystore);
        let truststore = table.key("location", "A PEM file, or a folder of them.").get(Line);
        // Half of mutual TLS would leave the port open to anyone while looking closed.
        if let Some(span) = keystore.span().or(table.span()).filter(|_| keys.is_some() != truststore.is_some()) {
            adapter.report().add(half_of_mutual_tls(&span));
        }
        let tls = keys.zip(truststore).map(|(keys, truststore)| XdsTls { keys, truststore });
        let mutual = |XdsTls { keys, truststore }: &XdsTls| format!("mutual TLS with {keys}, trusting {truststore}");
        adapter.list(
            "xDS port",
            tls.as_ref().map_or_else(|| "plaintext".into(), mutual),
            Risk::Becoming("plaintext", Harm::Opens),
        );
        tls
    }
}

fn half_of_mutual_tls(span: &Span) -> Diagnostic {
    let message = "mutual TLS on the xDS port needs both [adapter.keystore] and [adapter.truststore]";
    Diagnostic::error(Code::InvalidValue, span, message)
        .help("set certPath and keyPath in the first and location in the second, or remove both")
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
