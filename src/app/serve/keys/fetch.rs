//! One fetch of an issuer's keys: discovery, redirects, and the limits on a reply.

use std::time::Duration;

use reqwest::header::ACCEPT;
use reqwest::{StatusCode, redirect};
use serde_json::Value;
use url::Url;

use crate::app::http::{self, Trusted};
use crate::base::{Redactable, limits, quoted};
use crate::input::config::security::key_source::parse_url;
use crate::input::config::{KeyServer, KeySet};
use crate::input::source::key_set;

/// For each of the discovery document and the keys, from the first byte sent to the last received.
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 5;

/// All that a fetch depends on.
#[derive(Clone, PartialEq)]
pub struct Request {
    pub server: KeyServer,
    pub trusted: Trusted,
    /// The discovery document must name one of these issuers. Empty if `jwks` gives the document's URL.
    pub iss: Vec<Redactable>,
}

/// A good reply.
#[derive(Clone, PartialEq)]
pub struct Fetched {
    pub keys: KeySet,
    /// Where discovery and redirects led, if that is known.
    pub found_at: Option<Url>,
    /// The reply was in a form that a proxy could not read.
    pub was_converted: bool,
}

/// Each message continues a sentence that starts with the URL that was asked.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Problem {
    #[error("cannot be fetched: {0}")]
    Unreachable(String),
    #[error("answers {0}")]
    Status(StatusCode),
    #[error("answers with more than 512 KiB")]
    TooLarge,
    #[error("gives a reply that {0}")]
    Invalid(String),
    #[error("is of the issuer {0}")]
    OtherIssuer(String),
    #[error("leads to plain HTTP")]
    PlainHttp,
}

#[derive(Clone, PartialEq)]
pub struct Failure {
    pub url: Redactable,
    pub problem: Problem,
}

impl Problem {
    pub fn help(&self) -> &'static str {
        match self {
            Problem::Unreachable(cause) if cause.contains("certificate") => {
                "name its authority's certificate in the issuer's `trustedCertPath`, and check the host's name"
            }
            Problem::Unreachable(_) => {
                "check that the server is up, and that hourgate's machine or container can reach it"
            }
            Problem::OtherIssuer(_) => "write exactly that as `issuer`, or name the keys with `jwks`",
            Problem::PlainHttp => "have it lead to https://, or on a network that you trust write `allowHttp = true`",
            Problem::Status(status) if status.is_redirection() => "at most 5 redirects are followed; check for a loop",
            Problem::Status(status) if status.is_server_error() => "check the server",
            Problem::Status(_) | Problem::TooLarge | Problem::Invalid(_) => "check `issuer` and `jwks`, and the server",
        }
    }
}

impl Request {
    /// The URL of the keys, which for most servers takes no request.
    pub async fn locate(&self) -> Result<Redactable, Failure> {
        let own = &self.server.url;
        if !self.server.is_discovery() {
            return Ok(own.clone());
        }
        let found = self.get(own).await.and_then(|(_, body)| self.jwks_uri(&body));
        found.map(|url| self.server.led_to(&url)).map_err(|problem| Failure { url: own.clone(), problem })
    }

    fn jwks_uri(&self, body: &[u8]) -> Result<Url, Problem> {
        let document: Value = serde_json::from_slice(body).unwrap_or_default();
        let (Some(issuer), Some(text)) = (document["issuer"].as_str(), document["jwks_uri"].as_str()) else {
            return Err(Problem::Invalid("is no discovery document with an `issuer` and a `jwks_uri`".into()));
        };
        if !self.iss.is_empty() && self.iss.iter().all(|own| own.expose() != issuer) {
            return Err(Problem::OtherIssuer(quoted(self.server.url.respelled(issuer).shown())));
        }
        let url = parse_url(text).map_err(|problem| Problem::Invalid(format!("has a `jwks_uri` which {problem}")))?;
        if self.server.may_ask(&url) { Ok(url) } else { Err(Problem::PlainHttp) }
    }

    pub async fn fetch(&self, url: &Redactable) -> Result<Fetched, Failure> {
        let failure = |problem| Failure { url: url.clone(), problem };
        let (found_at, body) = self.get(url).await.map_err(failure)?;
        let keys = match key_set::parse(&body) {
            // That is what a provider has left once it has withdrawn its last key for signatures.
            Err(key_set::Error::OnlyEncryption) => KeySet::default(),
            keys => keys.map_err(|error| failure(Problem::Invalid(error.to_string())))?,
        };
        Ok(Fetched { keys, found_at: parse_url(found_at.as_str()).ok(), was_converted: !key_set::suits_envoy(&body) })
    }

    /// Gives the URL that answered, and its body.
    async fn get(&self, url: &Redactable) -> Result<(Url, Vec<u8>), Problem> {
        let problem = |error: reqwest::Error| {
            let own = http::causes(&error).find_map(|cause| cause.downcast_ref()).cloned();
            own.unwrap_or_else(|| Problem::Unreachable(http::root_cause(error.without_url())))
        };
        let client = http::client(TIMEOUT, &self.trusted, self.redirects()).map_err(Problem::Unreachable)?;
        let request = client.get(url.expose()).header(ACCEPT, "application/json, */*");
        let mut response = request.send().await.map_err(problem)?;
        if response.status() != StatusCode::OK {
            return Err(Problem::Status(response.status()));
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(problem)? {
            if body.len() + chunk.len() > limits::KEY_SET_BYTES {
                return Err(Problem::TooLarge);
            }
            body.extend(chunk);
        }
        Ok((response.url().clone(), body))
    }

    fn redirects(&self) -> redirect::Policy {
        let server = self.server.clone();
        redirect::Policy::custom(move |attempt| {
            if !server.may_ask(attempt.url()) {
                attempt.error(Problem::PlainHttp)
            } else if attempt.previous().len() > MAX_REDIRECTS {
                attempt.stop()
            } else {
                attempt.follow()
            }
        })
    }
}
