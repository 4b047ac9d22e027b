//! Where an issuer's public keys come from, and what is known of them.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use url::{Host, Url};

use crate::base::{Code, Diagnostic, Redactable, Report, Span, Spanned, Timeout};
use crate::input::config::{Backend, Duration as DurationType, Environment, VariableDuration, WrittenDuration, Zero};
use crate::input::reader::{BOOLEAN, Block, LINE, Setting};

const DEFAULT_REFRESH: Duration = Duration::from_secs(60);
/// Envoy counts whole seconds, and would take less for no pause at all.
const SHORTEST_REFRESH: Duration = Duration::from_secs(1);
/// Follows an issuer's URL to give that of its discovery document.
const DISCOVERY: &str = "/.well-known/openid-configuration";

#[derive(Clone, PartialEq, Eq)]
pub enum KeySource {
    Server(KeyServer),
    /// Relative to config.toml.
    File(Redactable),
}

#[derive(Clone, PartialEq, Eq)]
pub struct KeyServer {
    /// Of the keys, or of a discovery document that leads to them.
    pub url: Redactable,
    /// The file with the certificates to trust, relative to config.toml. `None` trusts the system's.
    pub trusted_cert_path: Option<Redactable>,
    pub allows_http: bool,
    pub refresh: Duration,
}

/// The keys of each issuer, by environment and name.
pub type KeySets = BTreeMap<(Arc<str>, String), Keys>;

/// What a proxy is told of one issuer's keys.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Keys {
    /// The last good JSON Web Key Set, or `None` if there has never been one.
    pub set: Option<KeySet>,
    pub backstop: Option<Backstop>,
}

/// Public keys, each as a JSON Web Key, in a fixed order. It is empty if the issuer has withdrawn them all.
pub type KeySet = Arc<[Redactable]>;

/// Where a proxy fetches the keys itself, for a token that the set from hourgate does not verify.
#[derive(Clone, PartialEq, Eq)]
pub struct Backstop {
    pub url: Redactable,
    pub backend: Arc<Backend>,
    /// The certificates to trust, in PEM.
    pub trusted: Arc<Redactable>,
    pub refresh: Duration,
}

/// The keys of an issuer's table that say how a URL is fetched.
#[derive(Clone)]
pub(super) struct WrittenFetch {
    trusted_cert_path: Option<Spanned<Redactable>>,
    allows_http: bool,
    refresh: Option<Setting<WrittenDuration>>,
}

impl WrittenFetch {
    pub fn read(block: &Block<'_>) -> WrittenFetch {
        let trusted = "The certificates that the key server's is checked against. The default is the system's.";
        let refresh = "How often the keys are fetched again. The default is 60 s.";
        WrittenFetch {
            trusted_cert_path: block.key("trustedCertPath", trusted).spanned(LINE),
            allows_http: block.key("allowHttp", "Fetch keys from another machine without TLS.").or(BOOLEAN, false),
            refresh: block.key("refresh", refresh).setting(VariableDuration(DurationType::seconds(Zero::Invalid))),
        }
    }

    /// The source that `jwks` names.
    pub fn source(&self, jwks: &Spanned<Redactable>, environment: &Environment, report: &Report) -> Option<KeySource> {
        let (text, span) = (jwks.value.expose(), &jwks.span);
        if text.starts_with(['{', '-']) {
            // The span is empty, since a diagnostic quotes what it points at.
            let at = span.text.span(span.range().start..span.range().start);
            let message = "expected a URL or a file, and not the keys themselves";
            let help = "put them in a file beside config.toml, and write its name";
            report.add(Diagnostic::error(Code::InvalidValue, &at, message).help(help));
            return None;
        }
        let scheme = text.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase());
        if !matches!(scheme.as_deref(), Some("http" | "https")) && !text.contains("://") {
            return Some(KeySource::File(jwks.value.clone()));
        }
        self.server(jwks.value.clone(), span, environment, report).map(KeySource::Server)
    }

    /// The source for an issuer with no `jwks`, which is the discovery document of its first `iss` that is a URL.
    pub fn discovery(
        &self,
        iss: &[Spanned<Redactable>],
        environment: &Environment,
        report: &Report,
    ) -> Option<KeySource> {
        let Some(Spanned { value, span }) = iss.iter().find(|iss| iss.value.expose().contains("://")) else {
            let message = "this issuer is no URL, so its keys cannot be discovered";
            let help = "give it a `jwks`: the URL of its key set, or a file";
            report.add(Diagnostic::error(Code::InvalidValue, &iss.first()?.span, message).help(help));
            return None;
        };
        let url = value.map(|url| format!("{}{DISCOVERY}", url.trim_end_matches('/')));
        self.server(url, span, environment, report).map(KeySource::Server)
    }

    fn server(&self, url: Redactable, at: &Span, environment: &Environment, report: &Report) -> Option<KeyServer> {
        let parsed = match parse_url(url.expose()) {
            Ok(parsed) => parsed,
            Err(problem) => {
                let help = "write the `jwks_uri` that the issuer's OpenID configuration gives, or the path of a file";
                report.add(Diagnostic::error(Code::InvalidUrl, at, format!("this URL {problem}")).help(help));
                return None;
            }
        };
        let trusted_cert_path = match &self.trusted_cert_path {
            Some(path) => Some(environment.substitute(&path.value, &path.span, report)?.0),
            None => None,
        };
        let refresh = self.refresh.as_ref().and_then(|it| it.evaluate(environment, report)?.value.duration());
        let refresh = refresh.unwrap_or(DEFAULT_REFRESH).max(SHORTEST_REFRESH);
        let server = KeyServer { url, trusted_cert_path, allows_http: self.allows_http, refresh };
        if !server.may_ask(&parsed) {
            let message = "this is plain HTTP to another machine, so anyone on the way could put in keys of their own";
            let help = "use https://, or on a network that you trust write `allowHttp = true` in this table";
            report.add_recoverable(Diagnostic::error(Code::InvalidUrl, at, message).help(help));
        }
        Some(server)
    }
}

/// Parses a URL that keys may be fetched from. An error continues a sentence that starts with the URL.
pub fn parse_url(text: &str) -> Result<Url, &'static str> {
    match Url::parse(text) {
        _ if !text.bytes().all(|byte| byte.is_ascii_graphic()) => Err("has a character that must be escaped"),
        Ok(url) if !["http", "https"].contains(&url.scheme()) => Err("must be http or https"),
        Ok(url) if !url.username().is_empty() || url.password().is_some() || url.fragment().is_some() => {
            Err("cannot have a user, a password or a fragment")
        }
        Ok(url) if url.port() != Some(0) && text.contains("://") && !text.contains(":///") => Ok(url),
        _ => Err("has no valid host and port"),
    }
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

impl KeyServer {
    pub fn is_discovery(&self) -> bool {
        self.url.expose().contains(DISCOVERY)
    }

    /// Whether keys may come from `url`, which this server may have pointed to.
    pub fn may_ask(&self, url: &Url) -> bool {
        let starts_here = || Url::parse(self.url.expose()).is_ok_and(|own| is_loopback(&own));
        url.scheme() == "https" || self.allows_http || (is_loopback(url) && starts_here())
    }

    /// A URL that this server has pointed to. It may repeat a secret of the server's own.
    pub fn led_to(&self, url: &Url) -> Redactable {
        self.url.respelled(url.as_str())
    }
}

impl KeySource {
    /// The URL, or the file's name.
    pub fn place(&self) -> &Redactable {
        match self {
            KeySource::Server(server) => &server.url,
            KeySource::File(name) => name,
        }
    }

    /// Whether keys may come from here that `other` would not give.
    pub fn trusts_more_than(&self, other: &KeySource) -> bool {
        let (KeySource::Server(own), KeySource::Server(other)) = (self, other) else { return self != other };
        let KeyServer { url, trusted_cert_path, allows_http, refresh: _ } = own;
        (url, trusted_cert_path) != (&other.url, &other.trusted_cert_path) || (*allows_http && !other.allows_http)
    }
}

impl fmt::Display for KeySource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let KeySource::Server(KeyServer { url, trusted_cert_path, allows_http, refresh }) = self else {
            return self.place().fmt(f);
        };
        write!(f, "{url} every {}", Timeout::Millis(refresh.as_millis() as _))?;
        if let Some(path) = trusted_cert_path {
            write!(f, " trusting {path}")?;
        }
        f.write_str(if *allows_http { " even without TLS" } else { "" })
    }
}
