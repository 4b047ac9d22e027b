//! A key file as a JSON Web Key Set, which is the only form that Envoy takes.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::OID_SIG_ED25519;
use x509_parser::pem::Pem;
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo, X509Certificate};
use x509_parser::public_key::{PublicKey, RSAPublicKey};

use crate::base::redactable::Redactable;

/// What Envoy reads of a key. The rest may be its private half.
const PUBLIC_FIELDS: [&str; 10] = ["kty", "use", "kid", "alg", "crv", "n", "e", "x", "y", "k"];

/// Each curve y² = x³ − 3x + b, with its algorithm, its prime and its b, from FIPS 186.
const CURVES: [(&str, &str, &str, &str); 3] = [
    (
        "P-256",
        "ES256",
        "ffffffff00000001000000000000000000000000ffffffffffffffffffffffff",
        "5ac635d8aa3a93e7b3ebbd55769886bc651d06b0cc53b0f63bce3c3e27d2604b",
    ),
    (
        "P-384",
        "ES384",
        "fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffeffffffff0000000000000000ffffffff",
        "b3312fa7e23ee7e4988e056be3f82d19181d9c6efe8141120314088f5013875ac656398d8a2ed19d2a85c8edd3ec2aef",
    ),
    (
        "P-521",
        "ES512",
        "1fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff\
         fffffffffffffffffffffffffffffffffff",
        "51953eb9618e1c9a1f929a21a0b68540eea2da725b99b315f3b8b489918ef109e156193951ec7e937b1652c0bd3bb1bf\
         073573df883d2c34f1ef451fd46b503f00",
    ),
];

/// From a key set, one key of such a set, or public keys and certificates in PEM or DER. An error quotes nothing.
/// `None` for a set that is meant to be empty.
pub fn parse(bytes: &[u8]) -> Result<Option<Redactable>, &'static str> {
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii();
    let mut keys = match text.first() {
        None => return Err("is empty"),
        Some(b'{') => match of_json(text)? {
            none if none.is_empty() => return Ok(None),
            keys => keys,
        },
        _ if memchr::memmem::find(text, b"-----BEGIN").is_some() => of_pem(text)?,
        _ => Vec::from_iter(of_certificate(bytes).or_else(|| of_public_key(bytes))),
    };
    keys.retain(verifies_signatures);
    if keys.is_empty() {
        return Err("has no sound RSA, EC, Ed25519 or shared key for signatures");
    }
    let set = Redactable::from(json!({"keys": keys}).to_string());
    Ok(Some(if keys.iter().any(|key| key["kty"] == "oct") { set.concealed() } else { set }))
}

fn of_json(text: &[u8]) -> Result<Vec<Value>, &'static str> {
    let document: Value = serde_json::from_slice(text).map_err(|_| "is not valid JSON")?;
    let keys = document["keys"].as_array().map_or(std::slice::from_ref(&document), Vec::as_slice);
    let public_part =
        |key: &Value| PUBLIC_FIELDS.iter().filter_map(|&field| Some((field, key[field].as_str()?))).collect();
    Ok(keys.iter().map(public_part).collect())
}

/// One key that Envoy cannot read would have it refuse the keys of all issuers.
fn verifies_signatures(key: &Value) -> bool {
    let text = |field: &str| key[field].as_str().unwrap_or_default();
    let bytes = |field: &str| BASE64_URL_SAFE_NO_PAD.decode(text(field).trim_end_matches('=')).unwrap_or_default();
    let number = |field: &str| BigUint::from_bytes_be(&bytes(field));
    let is_for = |algorithms: &[&str]| text("alg").is_empty() || algorithms.contains(&text("alg"));
    let is_on_curve = |&(name, algorithm, prime, b): &(&str, &str, &str, &str)| {
        let [prime, b] = [prime, b].map(|hex| BigUint::parse_bytes(hex.as_bytes(), 16).unwrap_or_default());
        let [x, y] = ["x", "y"].map(number);
        let is_in_range = name == text("crv") && x < prime && y < prime;
        is_in_range && is_for(&[algorithm]) && (y.pow(2) + 3u8 * &x) % &prime == (x.pow(3) + b) % &prime
    };
    let is_sound = match text("kty") {
        "RSA" => {
            let has_exponent = [3u32, 65_537].map(BigUint::from).contains(&number("e"));
            let has_modulus = (1024..=8192).contains(&number("n").bits()) && number("n").bit(0);
            has_exponent && has_modulus && is_for(&["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"])
        }
        "EC" => CURVES.iter().any(is_on_curve),
        "OKP" => text("crv") == "Ed25519" && bytes("x").len() == 32 && is_for(&["EdDSA"]),
        "oct" => !bytes("k").is_empty() && is_for(&["HS256", "HS384", "HS512"]),
        _ => false,
    };
    is_sound && text("use") != "enc"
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
