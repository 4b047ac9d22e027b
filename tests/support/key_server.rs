//! A key server that can fail, stall and rotate. It gives one reply for every path, which is both a discovery document
//! and a key set.

use serde_json::{Value, json};

use super::Backend;
use super::tokens::Issuer;

#[derive(Clone)]
pub struct KeyServer {
    pub backend: Backend,
    /// The `iss` that its discovery document names.
    pub issuer: String,
}

impl KeyServer {
    /// Its issuer is its own URL, followed by `path`.
    pub fn start(path: &str, keys: &[&Issuer]) -> KeyServer {
        let backend = Backend::start();
        let server = KeyServer { issuer: backend.url() + path, backend };
        server.publish(keys);
        server
    }

    pub fn keys_url(&self) -> String {
        self.backend.url() + "/keys"
    }

    pub fn publish(&self, keys: &[&Issuer]) {
        let keys: Value = keys.iter().map(|issuer| issuer.public_key()).collect();
        self.backend.set_body(&json!({"issuer": self.issuer, "jwks_uri": self.keys_url(), "keys": keys}).to_string());
    }

    /// How many requests it has had.
    pub fn fetches(&self) -> usize {
        self.backend.seen("/").len()
    }
}
