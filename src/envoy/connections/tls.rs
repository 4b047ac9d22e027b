//! TLS towards clients and backends. The certificates come as [`secret`]s.

use super::secret;
use crate::base::Redactable;
use crate::envoy::pb::core::{TransportSocket, transport_socket};
use crate::envoy::pb::{extensions::transport_sockets::raw_buffer::v3::RawBuffer, tls};
use crate::envoy::proto::{Any, any, exactly, inline};
use crate::envoy::redactor::Redactor;
use crate::input::config::{Backend, Codec, Protocol, Target, TlsParameters, TlsVersion, UpstreamTls};
use tls::common_tls_context::{CombinedCertificateValidationContext, ValidationContextType};
use tls::{subject_alt_name_matcher::SanType, tls_parameters::TlsProtocol};

fn socket(context: Any) -> TransportSocket {
    let config_type = Some(transport_socket::ConfigType::TypedConfig(context));
    TransportSocket { name: "envoy.transport_sockets.tls".into(), config_type }
}

/// The socket of a plain connection.
pub fn none() -> TransportSocket {
    let config_type = Some(transport_socket::ConfigType::TypedConfig(any(&RawBuffer {})));
    TransportSocket { name: "envoy.transport_sockets.raw_buffer".into(), config_type }
}

fn context(parameters: &TlsParameters, alpn: &[&str], redactor: &Redactor) -> tls::CommonTlsContext {
    let protocol = |version| match version {
        TlsVersion::V1_0 => TlsProtocol::TlSv10,
        TlsVersion::V1_1 => TlsProtocol::TlSv11,
        TlsVersion::V1_2 => TlsProtocol::TlSv12,
        TlsVersion::V1_3 => TlsProtocol::TlSv13,
    };
    tls::CommonTlsContext {
        tls_params: Some(tls::TlsParameters {
            tls_minimum_protocol_version: protocol(parameters.minimum).into(),
            tls_maximum_protocol_version: protocol(parameters.maximum).into(),
            cipher_suites: redactor.texts(&parameters.ciphers),
            ..Default::default()
        }),
        alpn_protocols: alpn.iter().map(|&name| name.into()).collect(),
        ..Default::default()
    }
}

pub fn downstream(parameters: &TlsParameters, codec: Codec, redactor: &Redactor) -> TransportSocket {
    let alpn: &[&str] = match codec {
        Codec::Auto => &["h2", "http/1.1"],
        Codec::Http1 => &["http/1.1"],
        Codec::Http2 => &["h2"],
    };
    let common = with_key_pair(context(parameters, alpn, redactor));
    socket(any(&tls::DownstreamTlsContext { common_tls_context: Some(common), ..Default::default() }))
}

/// The socket of the cluster that has Envoy try the key pair.
pub fn trial() -> TransportSocket {
    let common = with_key_pair(Default::default());
    socket(any(&tls::UpstreamTlsContext { common_tls_context: Some(common), ..Default::default() }))
}

fn with_key_pair(context: tls::CommonTlsContext) -> tls::CommonTlsContext {
    tls::CommonTlsContext { tls_certificate_sds_secret_configs: vec![secret::reference(secret::KEYSTORE)], ..context }
}

/// The secret that a backend's cluster uses.
pub fn secret_of(backend: &Backend, settings: &UpstreamTls) -> Option<&'static str> {
    (settings.verify_chain && backend.targets.iter().any(|target| target.tls)).then_some(secret::TRUSTED)
}

fn host<'a>(target: &'a Target, redactor: &Redactor) -> &'a str {
    redactor.text(&target.host).trim_end_matches('.')
}

/// Demands the target's name in its certificate.
fn name_check(target: &Target, redactor: &Redactor) -> tls::CertificateValidationContext {
    let san_type = if target.is_address { SanType::IpAddress } else { SanType::Dns }.into();
    let matcher = Some(exactly(host(target, redactor)));
    let name = tls::SubjectAltNameMatcher { san_type, matcher, ..Default::default() };
    tls::CertificateValidationContext { match_typed_subject_alt_names: vec![name], ..Default::default() }
}

fn towards(target: &Target, common: tls::CommonTlsContext, redactor: &Redactor) -> TransportSocket {
    // SNI carries names only.
    let sni = if target.is_address { "" } else { host(target, redactor) }.to_owned();
    socket(any(&tls::UpstreamTlsContext { common_tls_context: Some(common), sni, ..Default::default() }))
}

/// TLS towards a server that is no backend. `trusted` has certificates in PEM.
pub fn verified_by(trusted: &Redactable, target: &Target, redactor: &Redactor) -> TransportSocket {
    let trusted_ca = inline(redactor.text(trusted));
    let validation = tls::CertificateValidationContext { trusted_ca, ..name_check(target, redactor) };
    let validation_context_type = Some(ValidationContextType::ValidationContext(validation));
    let tls_maximum_protocol_version = TlsProtocol::TlSv13.into();
    let tls_params = Some(tls::TlsParameters { tls_maximum_protocol_version, ..Default::default() });
    towards(target, tls::CommonTlsContext { validation_context_type, tls_params, ..Default::default() }, redactor)
}

pub fn upstream(target: &Target, settings: &UpstreamTls, protocol: Protocol, redactor: &Redactor) -> TransportSocket {
    let validation = if settings.verify_host_name { name_check(target, redactor) } else { Default::default() };
    let validation = ValidationContextType::CombinedValidationContext(CombinedCertificateValidationContext {
        default_validation_context: Some(validation),
        validation_context_sds_secret_config: Some(secret::reference(secret::TRUSTED)),
        ..Default::default()
    });
    let common = tls::CommonTlsContext {
        validation_context_type: settings.verify_chain.then_some(validation),
        ..context(&settings.parameters, if protocol == Protocol::Http2 { &["h2"] } else { &[] }, redactor)
    };
    towards(target, common, redactor)
}
