//! A backend is the URLs of one endpoint, with their variables filled in.

use std::net::IpAddr;

use url::{Host, Url};

use super::environment::Environment;
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::text::{Origin, Spanned, quoted};

#[derive(Debug, PartialEq, Eq)]
pub struct Target {
    pub tls: bool,
    /// A name, or an address without brackets.
    pub host: String,
    pub port: u16,
    /// The `Host` header.
    pub authority: String,
}

impl Target {
    pub fn is_address(&self) -> bool {
        self.host.parse::<IpAddr>().is_ok()
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Backend {
    /// Never empty.
    pub targets: Vec<Target>,
    /// Percent-encoded, with no trailing slash.
    pub path: String,
    /// For showing: with variables filled in, and without credentials.
    pub urls: Vec<String>,
    /// Whether the targets are tried in order, and not in turn.
    pub failover: bool,
}

impl Backend {
    /// `None` after an error.
    pub fn read(
        urls: &[Spanned<String>],
        failover: bool,
        environment: &Environment,
        report: &Report,
    ) -> Option<Backend> {
        let parsed: Vec<Option<Url>> = urls.iter().map(|url| read_url(url, environment, report)).collect();
        let mut parsed: Vec<Url> = parsed.into_iter().collect::<Option<_>>()?;
        let first_path = parsed.first()?.path().to_owned();
        let path = first_path.trim_end_matches('/').to_owned();
        for (url, written) in parsed.iter_mut().zip(urls).filter(|(url, _)| url.path().trim_end_matches('/') != path) {
            let message = "the URLs of one endpoint share one path; the first URL's applies to this one too";
            report.add(
                Diagnostic::warning(Code::UrlPathsDiffer, &written.span, message).help("give them all the same path"),
            );
            url.set_path(&first_path);
        }
        let shown =
            |url: &Url| if url.path() == "/" { url.as_str().trim_end_matches('/').to_owned() } else { url.to_string() };
        Some(Backend {
            targets: parsed.iter().filter_map(target).collect(),
            path,
            urls: parsed.iter().map(shown).collect(),
            failover,
        })
    }

    /// What the backend is asked for, given the request's path after the base path.
    pub fn path_for(&self, rest: &str) -> String {
        if self.path.is_empty() && rest.is_empty() { "/".into() } else { format!("{}{rest}", self.path) }
    }
}

fn target(url: &Url) -> Option<Target> {
    let name = url.host_str()?;
    Some(Target {
        tls: matches!(url.scheme(), "https" | "wss"),
        host: name.trim_matches(['[', ']']).to_owned(),
        port: url.port_or_known_default()?,
        authority: url.port().map_or_else(|| name.to_owned(), |port| format!("{name}:{port}")),
    })
}

fn read_url(written: &Spanned<String>, environment: &Environment, report: &Report) -> Option<Url> {
    let span = &written.span;
    let (text, _) = environment.substitute(written.value.trim(), span, report)?;
    let mut url = parse_url(text.trim())
        .map_err(|problem| {
            let subject = if span.text.origin == Origin::Api { quoted(&written.value) } else { "this URL".into() };
            let help = "write http://host:port/path, here or as `urls` under [apis.\"FILE\"] in config.toml";
            report.add(Diagnostic::error(Code::InvalidUrl, span, format!("{subject} {problem}")).help(help));
        })
        .ok()?;
    if !text.contains("://") {
        report.add(
            Diagnostic::warning(Code::UrlNoScheme, span, "this URL has no scheme; http applies")
                .help("start it with http:// or https://"),
        );
    }
    if url.query().is_some() || url.fragment().is_some() || !url.username().is_empty() || url.password().is_some() {
        let message = "a query, fragment or credentials in a backend URL are not sent";
        report.add(
            Diagnostic::warning(Code::UrlPartIgnored, span, message).help("keep only the scheme, host, port and path"),
        );
        url.set_query(None);
        url.set_fragment(None);
        url.set_password(None).and_then(|()| url.set_username("")).ok()?;
    }
    Some(url)
}

fn parse_url(text: &str) -> Result<Url, String> {
    let lower = text.to_ascii_lowercase();
    if let Some(registry) = ["etcd", "consul"]
        .iter()
        .find(|name| lower.strip_prefix(**name).is_some_and(|rest| rest.trim_start().starts_with('(')))
    {
        return Err(format!("asks for service discovery through {registry}, which hourgate does not do"));
    }
    if text.split([',', ' ']).skip(1).any(|rest| rest.starts_with("http://") || rest.starts_with("https://")) {
        return Err("is several URLs in one string; write them as a list".into());
    }
    if text.contains(['{', '}']) {
        return Err("has a variable with no default".into());
    }
    // The URL parser would drop tabs and line breaks, and take a path's first segment for a missing host.
    let after_scheme = text.split_once("://").map_or(text.strip_prefix("//").unwrap_or(text), |(_, rest)| rest);
    if text.contains(char::is_control)
        || after_scheme.starts_with(['/', '\\'])
        || lower.starts_with("http:/") != lower.starts_with("http://")
        || lower.starts_with("https:/") != lower.starts_with("https://")
    {
        return Err("is not a URL with a host".into());
    }
    let absolute = if text.contains("://") { text.to_owned() } else { format!("http://{after_scheme}") };
    let url = Url::parse(&absolute).map_err(|error| format!("is not a URL: {error}"))?;
    let is_name = |name: &str| {
        let is_label = |label: &str| {
            (1..64).contains(&label.len()) && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
        };
        name.len() <= 253 && name.strip_suffix('.').unwrap_or(name).split('.').all(is_label)
    };
    match url.host() {
        _ if !["http", "https", "ws", "wss"].contains(&url.scheme()) => Err("must be http, https, ws or wss".into()),
        _ if url.port() == Some(0) => Err("has port 0".into()),
        _ if url.path().len() > crate::base::limits::PATH_BYTES => Err("has a path longer than 2,048 bytes".into()),
        Some(Host::Domain(name)) if !is_name(name) => Err("has no valid host name".into()),
        _ => Ok(url),
    }
}
