//! The cipher suites that Envoy's TLS library has. Lists made for OpenSSL often name others.

use crate::base::{Code, Diagnostic, Redactable, Report, quoted};
use crate::input::reader::Setting;

/// The suites of Envoy 1.40 with BoringSSL. Another build may have more, so any other name gets only a warning.
const KNOWN: [&str; 22] = [
    "ECDHE-ECDSA-AES128-GCM-SHA256",
    "ECDHE-ECDSA-AES256-GCM-SHA384",
    "ECDHE-ECDSA-CHACHA20-POLY1305",
    "ECDHE-ECDSA-AES128-SHA256",
    "ECDHE-ECDSA-AES128-SHA",
    "ECDHE-ECDSA-AES256-SHA",
    "ECDHE-RSA-AES128-GCM-SHA256",
    "ECDHE-RSA-AES256-GCM-SHA384",
    "ECDHE-RSA-CHACHA20-POLY1305",
    "ECDHE-RSA-AES128-SHA256",
    "ECDHE-RSA-AES128-SHA",
    "ECDHE-RSA-AES256-SHA",
    "ECDHE-PSK-CHACHA20-POLY1305",
    "ECDHE-PSK-AES128-CBC-SHA",
    "ECDHE-PSK-AES256-CBC-SHA",
    "AES128-GCM-SHA256",
    "AES256-GCM-SHA384",
    "AES128-SHA",
    "AES256-SHA",
    "PSK-AES128-CBC-SHA",
    "PSK-AES256-CBC-SHA",
    "DES-CBC3-SHA",
];

const OF_TLS_1_3: [&str; 2] = ["TLS_AES_", "TLS_CHACHA20_"];

/// Warns of suites that Envoy lacks. Groups such as `HIGH`, and the standard's long names, are left to Envoy.
pub fn report_unknown(ciphers: &Setting<Vec<Redactable>>, report: &Report) {
    let is_unknown = |name: &Redactable| {
        let name = name.expose().trim_matches(['[', ']', '!', '-', '+', ' ']);
        (name.contains('-') && !KNOWN.contains(&name)) || OF_TLS_1_3.iter().any(|prefix| name.starts_with(prefix))
    };
    let names = ciphers.value.iter().flat_map(|list| list.split(':')).flat_map(|group| group.split('|'));
    let unknown: Vec<String> = names.filter(is_unknown).map(|name| quoted(name.shown())).collect();
    if let Some(at) = ciphers.at()
        && !unknown.is_empty()
    {
        let message = format!("Envoy refuses a list with a cipher that it lacks: {}", unknown.join(", "));
        let help = "take each out; Envoy has no DHE suites, and those of TLS 1.3 are always on";
        report.add(Diagnostic::warning(Code::InvalidValue, at, message).help(help));
    }
}
