//! A key file as a JSON Web Key Set, which is the only form that Envoy takes.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use x509_parser::oid_registry::OID_SIG_ED25519;
use x509_parser::pem::Pem;
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo, X509Certificate};
use x509_parser::public_key::{PublicKey, RSAPublicKey};

use crate::base::redactable::Redactable;

/// What Envoy reads of a key. The rest may be its private half.
const PUBLIC_FIELDS: [&str; 9] = ["kty", "kid", "alg", "crv", "n", "e", "x", "y", "k"];

/// From a key set, one key of such a set, or public keys and certificates in PEM or DER. An error quotes nothing.
pub fn parse(bytes: &[u8]) -> Result<Redactable, &'static str> {
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii();
    let keys = match text.first() {
        None => return Err("is empty"),
        Some(b'{') => of_json(text)?,
        _ if memchr::memmem::find(text, b"-----BEGIN").is_some() => of_pem(text)?,
        _ => Vec::from_iter(of_certificate(bytes).or_else(|| of_public_key(bytes))),
    };
    if keys.is_empty() {
        return Err("has no RSA, EC, Ed25519 or shared key for signatures");
    }
    let set = Redactable::from(json!({"keys": keys}).to_string());
    Ok(if keys.iter().any(|key| key["kty"] == "oct") { set.concealed() } else { set })
}

fn of_json(text: &[u8]) -> Result<Vec<Value>, &'static str> {
    let document: Value = serde_json::from_slice(text).map_err(|_| "is not valid JSON")?;
    let keys = document["keys"].as_array().map_or(std::slice::from_ref(&document), Vec::as_slice);
    let public_part =
        |key: &Value| PUBLIC_FIELDS.iter().filter_map(|&field| Some((field, key[field].as_str()?))).collect();
    Ok(keys.iter().filter(|key| verifies_signatures(key)).map(public_part).collect())
}

fn verifies_signatures(key: &Value) -> bool {
    let text = |field: &str| key[field].as_str().unwrap_or_default();
    let is_encoded = |field: &&str| {
        BASE64_URL_SAFE_NO_PAD.decode(text(field).trim_end_matches('=')).is_ok_and(|bytes| !bytes.is_empty())
    };
    let (numbers, algorithms): (&[&str], &[&str]) = match (text("kty"), text("crv")) {
        ("RSA", _) => (&["n", "e"], &["RS", "PS"]),
        ("EC", "P-256" | "P-384" | "P-521") => (&["x", "y"], &["ES"]),
        ("OKP", "Ed25519") => (&["x"], &["EdDSA"]),
        ("oct", _) => (&["k"], &["HS"]),
        _ => return false,
    };
    let has_fitting_algorithm = text("alg").is_empty() || algorithms.iter().any(|start| text("alg").starts_with(start));
    text("use") != "enc" && has_fitting_algorithm && numbers.iter().all(is_encoded)
}

/// The certificate of an authority is left out of a chain, as its key signs no tokens.
fn of_pem(text: &[u8]) -> Result<Vec<Value>, &'static str> {
    let blocks: Vec<Pem> = Pem::iter_from_buffer(text).collect::<Result<_, _>>().map_err(|_| "is not valid PEM")?;
    let certificates: Vec<X509Certificate<'_>> = blocks.iter().filter_map(|block| block.parse_x509().ok()).collect();
    let has_issued_another = |block: &Pem| {
        let Ok(own) = block.parse_x509() else { return false };
        certificates.iter().any(|other| other.issuer() == own.subject() && other.subject() != own.subject())
    };
    let key = |block: &Pem| match &*block.label {
        "CERTIFICATE" => of_certificate(&block.contents),
        "PUBLIC KEY" => of_public_key(&block.contents),
        "RSA PUBLIC KEY" => RSAPublicKey::from_der(&block.contents).ok().map(|(_, key)| of_rsa(&key)),
        _ => None,
    };
    let keys: Vec<Value> = blocks.iter().filter(|block| !has_issued_another(block)).filter_map(key).collect();
    match keys.is_empty() && blocks.iter().any(|block| block.label.contains("PRIVATE")) {
        true => Err("has a private key, and not the public one"),
        false => Ok(keys),
    }
}

fn of_certificate(der: &[u8]) -> Option<Value> {
    of_key_info(X509Certificate::from_der(der).ok()?.1.public_key())
}

fn of_public_key(der: &[u8]) -> Option<Value> {
    of_key_info(&SubjectPublicKeyInfo::from_der(der).ok()?.1)
}

fn encoded(bytes: &[u8]) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

/// With no `kid`, it fits that of any token.
fn of_key_info(info: &SubjectPublicKeyInfo<'_>) -> Option<Value> {
    if info.algorithm.algorithm == OID_SIG_ED25519 {
        return Some(json!({"kty": "OKP", "crv": "Ed25519", "x": encoded(&info.subject_public_key.data)}));
    }
    match info.parsed().ok()? {
        PublicKey::RSA(key) => Some(of_rsa(&key)),
        PublicKey::EC(point) => {
            let curve = match &*info.algorithm.parameters.as_ref()?.as_oid().ok()?.to_id_string() {
                "1.2.840.10045.3.1.7" => "P-256",
                "1.3.132.0.34" => "P-384",
                "1.3.132.0.35" => "P-521",
                _ => return None,
            };
            let coordinates = point.data().strip_prefix(&[4])?;
            let (x, y) = coordinates.split_at(coordinates.len() / 2);
            Some(json!({"kty": "EC", "crv": curve, "x": encoded(x), "y": encoded(y)}))
        }
        _ => None,
    }
}

fn of_rsa(key: &RSAPublicKey<'_>) -> Value {
    let [n, e] = [key.modulus, key.exponent].map(|number| encoded(number.strip_prefix(&[0]).unwrap_or(number)));
    json!({"kty": "RSA", "n": n, "e": e})
}
