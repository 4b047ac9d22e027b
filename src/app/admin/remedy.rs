//! What to do about a proxy's NACK, as far as Envoy's words tell.

use crate::envoy::resources::secret;
use crate::input::config::Config;
use crate::xds::Nack;

/// Envoy's words about a secret's files, and what they come to.
const CAUSES: [(&str, &str); 7] = [
    (secret::errors::KEY_MISMATCH, "the key is not this certificate's"),
    (secret::errors::KEY_HAS_PASSWORD, "the key must have no password"),
    (secret::errors::INCOMPLETE, "a file is empty, or is a folder"),
    (secret::errors::BAD_CHAIN, "certPath has no certificate in PEM form, or the two are swapped"),
    (secret::errors::BAD_KEY, "keyPath has no key for this certificate in PEM form"),
    ("trusted CA", "it has no certificate in PEM form"),
    (secret::errors::EMPTY_FILE, "a file is empty"),
];

/// The end of a sentence that quotes the NACK, or nothing.
pub fn of(nack: &Nack, config: &Config) -> String {
    let (router, has) = (&config.router, |words: &str| nack.message.contains(words));
    let files = match (nack.secret, &router.keystore) {
        (Some(secret::KEYSTORE), Some(pair)) => Some(format!("{pair}, of [router.keystore]")),
        (Some(secret::TRUSTED), _) if !has("cipher") => {
            Some(format!("{}, the trustedCertPath under [router.upstream.tls]", router.upstream_tls.trusted_cert_path))
        }
        _ => None,
    };
    if let Some(files) = files {
        let cause = CAUSES.iter().find(|(words, _)| has(words)).map(|(_, cause)| *cause);
        let cause = cause.unwrap_or("Envoy must be able to read that on its own machine");
        return format!("; see {files}: {cause}. Envoy tries again every 2 s");
    }
    // An API's clusters are made from config.toml too.
    let is_about_backend = nack.file.is_some() || nack.secret.is_some();
    let remedy = match is_about_backend {
        true if has("cipher") => return format!("; see [router.upstream.tls] in {}", config.text.name),
        true => "",
        false if nack.is_retried => "",
        false if has("cipher") => "; take that out of `ciphers` under [router.downstream.tls]",
        false if nack.message.to_ascii_lowercase().contains("address already in use") => {
            "; free the port and restart hourgate. If only the listener's host has changed, Envoy itself holds the \
             port: restart Envoy"
        }
        false => "; edit it, or mend the cause and restart hourgate",
    };
    remedy.into()
}
