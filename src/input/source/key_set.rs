//! Converts a key file, or a key server's reply, to JSON Web Keys, which are the only form that Envoy takes.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::OID_SIG_ED25519;
use x509_parser::pem::Pem;
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo, X509Certificate};
use x509_parser::public_key::{PublicKey, RSAPublicKey};

use crate::base::Redactable;
use crate::input::config::KeySet;

/// The fields of a key that Envoy reads. The others may hold the private key.
const PUBLIC_FIELDS: [&str; 10] = ["kty", "use", "kid", "alg", "crv", "n", "e", "x", "y", "k"];
/// The first byte of an elliptic-curve point that has both coordinates.
const UNCOMPRESSED: u8 = 4;

/// Each message continues a sentence that starts with the file's name. None quotes the file.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("is empty")]
    Empty,
    #[error("is not valid JSON")]
    InvalidJson,
    #[error("is not valid PEM")]
    InvalidPem,
    #[error("has a private key, and not the public one")]
    PrivateKey,
    #[error("has no sound RSA, EC, Ed25519 or shared key for signatures")]
    NoUsableKey,
    #[error("has only keys for encryption")]
    OnlyEncryption,
}

/// Reads a key set, a single JSON Web Key, a JSON map of certificates by their `kid`, or public keys and certificates in
/// PEM or DER. The result is empty only for a key set that is written as empty.
pub fn parse(bytes: &[u8]) -> Result<KeySet, Error> {
    let (text, ..) = encoding_rs::UTF_8.decode(bytes);
    let keys = match text.trim_ascii() {
        "" => return Err(Error::Empty),
        json if json.starts_with('{') => match from_json(json)? {
            keys if keys.is_empty() => return Ok(KeySet::default()),
            keys => keys,
        },
        pem if pem.contains("-----BEGIN") => from_pem(pem)?,
        _ => Vec::from_iter(from_certificate(bytes).or_else(|| from_public_key(bytes))),
    };
    if !keys.is_empty() && keys.iter().all(|key| key["use"] == "enc") {
        return Err(Error::OnlyEncryption);
    }
    // Some servers shuffle their keys, which is no change.
    let usable: BTreeMap<String, &Value> =
        keys.iter().filter(|key| verifies_signatures(key)).map(|key| (key.to_string(), key)).collect();
    let redactable = |(text, key): (String, &Value)| match Redactable::from(text) {
        shared if key["kty"] == "oct" => shared.concealed(),
        public => public,
    };
    if usable.is_empty() { Err(Error::NoUsableKey) } else { Ok(usable.into_iter().map(redactable).collect()) }
}

/// Whether Envoy could read `bytes` itself. It takes a key set, or a map of RSA certificates with nothing around each.
pub fn suits_envoy(bytes: &[u8]) -> bool {
    let document: Value = serde_json::from_slice(bytes).unwrap_or_default();
    let is_bare = |pem: &Value| {
        let pem = pem.as_str().unwrap_or_default();
        pem.starts_with("-----BEGIN CERTIFICATE-----\n") && pem.ends_with("\n-----END CERTIFICATE-----\n")
    };
    match (from_certificate_map(&document), document.as_object()) {
        (Some(keys), Some(map)) => keys.iter().all(|key| key["kty"] == "RSA") && map.values().all(is_bare),
        _ => document["keys"].is_array(),
    }
}

fn from_json(text: &str) -> Result<Vec<Value>, Error> {
    let document: Value = serde_json::from_str(text).map_err(|_| Error::InvalidJson)?;
    if let Some(keys) = from_certificate_map(&document) {
        return Ok(keys);
    }
    let keys = document["keys"].as_array().map_or(std::slice::from_ref(&document), Vec::as_slice);
    let public_part =
        |key: &Value| PUBLIC_FIELDS.iter().filter_map(|&field| Some((field, key[field].as_str()?))).collect();
    Ok(keys.iter().map(public_part).collect())
}

fn from_certificate_map(document: &Value) -> Option<Vec<Value>> {
    let named = |(kid, pem): (&String, &Value)| {
        let mut key = from_pem(pem.as_str()?).ok()?.into_iter().next()?;
        key["kid"] = kid.as_str().into();
        Some(key)
    };
    document.as_object().filter(|map| !map.is_empty())?.iter().map(named).collect()
}

/// Whether Envoy can verify signatures with `key`. One bad key would make Envoy refuse the keys of all issuers.
fn verifies_signatures(key: &Value) -> bool {
    let text = |field: &str| key[field].as_str().unwrap_or_default();
    let bytes = |field: &str| BASE64_URL_SAFE_NO_PAD.decode(text(field).trim_end_matches('=')).unwrap_or_default();
    let number = |field: &str| BigUint::from_bytes_be(&bytes(field));
    let is_for = |algorithms: &[&str]| text("alg").is_empty() || algorithms.contains(&text("alg"));
    let point = |coordinate_bytes: usize| sec1_point(&number("x"), &number("y"), coordinate_bytes);
    let is_sound = match text("kty") {
        "RSA" => {
            let has_exponent = [3u32, 65_537].map(BigUint::from).contains(&number("e"));
            let has_modulus = (1024..=8192).contains(&number("n").bits()) && number("n").bit(0);
            has_exponent && has_modulus && is_for(&["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"])
        }
        "EC" => match text("crv") {
            "P-256" => is_for(&["ES256"]) && p256::PublicKey::from_sec1_bytes(&point(32)).is_ok(),
            "P-384" => is_for(&["ES384"]) && p384::PublicKey::from_sec1_bytes(&point(48)).is_ok(),
            "P-521" => is_for(&["ES512"]) && p521::PublicKey::from_sec1_bytes(&point(66)).is_ok(),
            _ => false,
        },
        "OKP" => text("crv") == "Ed25519" && bytes("x").len() == 32 && is_for(&["EdDSA"]),
        "oct" => !bytes("k").is_empty() && is_for(&["HS256", "HS384", "HS512"]),
        _ => false,
    };
    is_sound && text("use") != "enc"
}

/// Encodes a point in SEC 1's uncompressed form. A key set may leave out a coordinate's leading zeros.
fn sec1_point(x: &BigUint, y: &BigUint, coordinate_bytes: usize) -> Vec<u8> {
    let mut point = vec![UNCOMPRESSED];
    for coordinate in [x.to_bytes_be(), y.to_bytes_be()] {
        point.resize(point.len() + coordinate_bytes.saturating_sub(coordinate.len()), 0);
        point.extend(coordinate);
    }
    point
}

/// Of a certificate chain, the authorities are left out, because their keys sign no tokens.
fn from_pem(text: &str) -> Result<Vec<Value>, Error> {
    let blocks = Pem::iter_from_buffer(text.as_bytes()).collect::<Result<Vec<_>, _>>().or(Err(Error::InvalidPem))?;
    let certificates: Vec<X509Certificate<'_>> = blocks.iter().filter_map(|block| block.parse_x509().ok()).collect();
    let is_authority = |own: &X509Certificate<'_>| {
        certificates.iter().any(|other| other.issuer() == own.subject() && other.subject() != own.subject())
    };
    let key = |block: &Pem| match &*block.label {
        "CERTIFICATE" if !is_authority(&block.parse_x509().ok()?) => from_certificate(&block.contents),
        "PUBLIC KEY" => from_public_key(&block.contents),
        "RSA PUBLIC KEY" => RSAPublicKey::from_der(&block.contents).ok().map(|(_, key)| from_rsa(&key)),
        _ => None,
    };
    let keys: Vec<Value> = blocks.iter().filter_map(key).collect();
    if keys.is_empty() && blocks.iter().any(|block| block.label.contains("PRIVATE")) {
        return Err(Error::PrivateKey);
    }
    Ok(keys)
}

fn from_certificate(der: &[u8]) -> Option<Value> {
    from_key_info(X509Certificate::from_der(der).ok()?.1.public_key())
}

fn from_public_key(der: &[u8]) -> Option<Value> {
    from_key_info(&SubjectPublicKeyInfo::from_der(der).ok()?.1)
}

fn base64url(bytes: &[u8]) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

/// The key gets no `kid`, so it matches a token with any `kid`.
fn from_key_info(info: &SubjectPublicKeyInfo<'_>) -> Option<Value> {
    if info.algorithm.algorithm == OID_SIG_ED25519 {
        return Some(json!({"kty": "OKP", "crv": "Ed25519", "x": base64url(&info.subject_public_key.data)}));
    }
    match info.parsed().ok()? {
        PublicKey::RSA(key) => Some(from_rsa(&key)),
        PublicKey::EC(point) => {
            let curve = match &*info.algorithm.parameters.as_ref()?.as_oid().ok()?.to_id_string() {
                "1.2.840.10045.3.1.7" => "P-256",
                "1.3.132.0.34" => "P-384",
                "1.3.132.0.35" => "P-521",
                _ => return None,
            };
            let coordinates = point.data().strip_prefix(&[UNCOMPRESSED])?;
            let (x, y) = coordinates.split_at(coordinates.len() / 2);
            Some(json!({"kty": "EC", "crv": curve, "x": base64url(x), "y": base64url(y)}))
        }
        _ => None,
    }
}

fn from_rsa(key: &RSAPublicKey<'_>) -> Value {
    let unsigned = |number: &[u8]| base64url(number.strip_prefix(&[0]).unwrap_or(number));
    json!({"kty": "RSA", "n": unsigned(key.modulus), "e": unsigned(key.exponent)})
}

#[test]
fn a_point_must_be_on_the_curve_that_its_key_names() {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap();
    let set = parse(pair.public_key_pem().as_bytes()).unwrap()[0].to_string();
    for wrong in [set.replace("P-384", "P-521"), set.replace(r#""x":""#, r#""x":"AAAB"#)] {
        assert!(matches!(parse(wrong.as_bytes()), Err(Error::NoUsableKey)), "{wrong}");
    }
    assert!(parse(set.replace(r#""x":""#, r#""x":"AAAA"#).as_bytes()).is_ok());
}
