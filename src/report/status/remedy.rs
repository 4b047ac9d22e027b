//! What to do about a proxy's NACK, as far as Envoy's message shows.

use crate::envoy::connections::secret;
use crate::input::config::Config;
use crate::xds::Nack;

/// Parts of Envoy's messages about a secret's files, each with its cause.
const CAUSES: [(&str, &str); 7] = [
    (secret::errors::KEY_MISMATCH, "the key is not this certificate's"),
    (secret::errors::KEY_HAS_PASSWORD, "the key must have no password"),
    (secret::errors::INCOMPLETE, "a file is empty, or is a folder"),
    (secret::errors::BAD_CHAIN, "certPath has no certificate in PEM form, or the two are swapped"),
    (secret::errors::BAD_KEY, "keyPath has no key for this certificate in PEM form"),
    ("trusted CA", "it has no certificate in PEM form"),
    (secret::errors::EMPTY_FILE, "a file is empty"),
];

/// Returns the end of a sentence that quotes the NACK, which is empty if there is no advice.
pub fn for_nack(nack: &Nack, config: &Config) -> String {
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
    if is_about_backend && has("cipher") {
        format!("; see [router.upstream.tls] in {}", config.text.name)
    } else if is_about_backend || nack.is_retried {
        String::new()
    } else if has("cipher") {
        "; take that out of `ciphers` under [router.downstream.tls]".into()
    } else if nack.message.to_ascii_lowercase().contains("address already in use") {
        let own_port = "If only the listener's host has changed, Envoy itself holds the port: restart Envoy";
        format!("; free the port and restart hourgate. {own_port}")
    } else {
        "; edit it, or mend the cause and restart hourgate".into()
    }
}
