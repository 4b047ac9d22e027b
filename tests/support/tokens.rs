//! Issuers of tokens, with keys that are made for the test.

use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::rand::SystemRandom;
use ring::signature::{self, EcdsaKeyPair, KeyPair, RsaKeyPair};
use serde_json::{Value, json};

use super::site::Output;
use super::{Reply, Site};

/// Signs with ES256, or with RS256.
pub enum Key {
    Ec(EcdsaKeyPair),
    Rsa(RsaKeyPair),
}

pub struct Issuer {
    pub name: &'static str,
    pub key: Key,
}

pub fn encoded(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

/// In seconds from now.
pub fn at(seconds: i64) -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64 + seconds
}

pub fn bearer(token: &str) -> String {
    format!("authorization: Bearer {token}")
}

pub fn assemble(header: Value, claims: &Value, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let signed = format!("{}.{}", encoded(header.to_string()), encoded(claims.to_string()));
    format!("{signed}.{}", encoded(sign(signed.as_bytes())))
}

impl Issuer {
    /// Writes its key set to `NAME.json`.
    pub fn new(site: &Site, name: &'static str) -> Issuer {
        let issuer = Issuer::unknown(name);
        site.write(&format!("{name}.json"), &json!({"keys": [issuer.public_key()]}).to_string());
        issuer
    }

    /// With a key that nobody has been told of.
    pub fn unknown(name: &'static str) -> Issuer {
        let (algorithm, random) = (&signature::ECDSA_P256_SHA256_FIXED_SIGNING, SystemRandom::new());
        let private = EcdsaKeyPair::generate_pkcs8(algorithm, &random).unwrap();
        Issuer { name, key: Key::Ec(EcdsaKeyPair::from_pkcs8(algorithm, private.as_ref(), &random).unwrap()) }
    }

    /// Writes its certificate to `NAME.pem`, and its private key to `NAME.key`.
    pub fn with_certificate(site: &Site, name: &'static str) -> Issuer {
        let openssl = |line: String| {
            Output::of(Command::new("openssl").args(line.split(' ')).current_dir(site.path(""))).exits(0)
        };
        openssl(format!("req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem"));
        openssl(format!("pkcs8 -topk8 -nocrypt -in {name}.key -outform DER -out {name}.der"));
        let private = std::fs::read(site.path(&format!("{name}.der"))).unwrap();
        Issuer { name, key: Key::Rsa(RsaKeyPair::from_pkcs8(&private).unwrap()) }
    }

    pub fn public_key(&self) -> Value {
        let pair = match &self.key {
            Key::Ec(pair) => pair,
            Key::Rsa(pair) => {
                let signature::RsaPublicKeyComponents::<Vec<u8>> { n, e } = pair.public().into();
                return json!({"kty": "RSA", "n": encoded(n), "e": encoded(e)});
            }
        };
        let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
        json!({"kty": "EC", "crv": "P-256", "x": encoded(x), "y": encoded(y)})
    }

    /// For config.toml. More keys may follow.
    pub fn table(&self) -> String {
        let (name, extension) = (self.name, if matches!(self.key, Key::Ec(_)) { "json" } else { "pem" });
        format!(
            "[security.issuers.{name}]\nissuer = 'https://{name}.test/'\njwks = '{name}.{extension}'\naudiences = ['shop']\n"
        )
    }

    /// Those of a good token with `changes`, in which null removes a claim.
    pub fn claims(&self, changes: Value) -> Value {
        let mut claims =
            json!({"iss": format!("https://{}.test/", self.name), "aud": "shop", "sub": "ada", "exp": at(3600)});
        let map = claims.as_object_mut().unwrap();
        map.extend(changes.as_object().unwrap().clone());
        map.retain(|_, value| !value.is_null());
        claims
    }

    pub fn token(&self, changes: Value) -> String {
        let algorithm = if matches!(self.key, Key::Ec(_)) { "ES256" } else { "RS256" };
        assemble(json!({"alg": algorithm, "typ": "JWT", "kid": "any"}), &self.claims(changes), |text| self.sign(text))
    }

    pub fn sign(&self, text: &[u8]) -> Vec<u8> {
        match &self.key {
            Key::Ec(pair) => pair.sign(&SystemRandom::new(), text).unwrap().as_ref().into(),
            Key::Rsa(pair) => {
                let mut signed = vec![0; pair.public().modulus_len()];
                pair.sign(&signature::RSA_PKCS1_SHA256, &SystemRandom::new(), text, &mut signed).unwrap();
                signed
            }
        }
    }

    /// The header with a token.
    pub fn bearer(&self, changes: Value) -> String {
        bearer(&self.token(changes))
    }
}

impl Reply {
    /// A 401 or 403 that has `words` in its description.
    #[track_caller]
    pub fn assert_refused(&self, status: u16, words: &str) {
        self.assert_error(status, &status.to_string());
        super::assert_has(self.json()["description"].as_str().unwrap(), &[words]);
        super::assert_has(self.head.get("www-authenticate").unwrap_or_default(), &["realm="]);
    }
}
