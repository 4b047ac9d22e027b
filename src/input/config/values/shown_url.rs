//! A backend's URL as people see it: with no credentials, query or fragment, and with `$env{NAME}` as it was written.

use url::Url;

use crate::base::{Redactable, redactable::PLACEHOLDER};

pub struct ShownUrl {
    /// The scheme with its `://`, or empty if the scheme is a part of a secret.
    scheme: String,
    pub host: String,
    /// The port with its colon, or empty.
    port: String,
    /// Empty for `/`.
    pub path: String,
    /// Whether the secret in the host's place goes on into the path.
    host_holds_path: bool,
}

impl ShownUrl {
    pub fn new(url: &Url) -> ShownUrl {
        ShownUrl {
            scheme: format!("{}://", url.scheme()),
            host: url.host_str().unwrap_or_default().into(),
            port: url.port().map(|port| format!(":{port}")).unwrap_or_default(),
            path: if url.path() == "/" { "" } else { url.path() }.into(),
            host_holds_path: false,
        }
    }

    /// Splits the shown form of `text`, as a secret may span any parts of a URL. `url` is the parsed real text.
    pub fn redacted(url: &Url, text: &Redactable) -> ShownUrl {
        let written = text.shown().split(['?', '#']).next().unwrap_or_default();
        let (scheme, rest) = match written.find("://") {
            Some(at) => written.split_at(at + "://".len()),
            None => (if text.expose().contains("://") { "" } else { "http://" }, written.trim_start_matches('/')),
        };
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let authority = authority.rsplit('@').next().unwrap_or_default();
        let colon = authority.rfind(':').filter(|&at| !authority[at..].contains(']'));
        let (host, port) = authority.split_at(colon.unwrap_or(authority.len()));
        let depth = |path: &str| path.trim_end_matches('/').matches('/').count();
        let secret = authority.rfind(PLACEHOLDER).map(|at| &authority[at..]);
        let spilled = if depth(url.path()) > depth(path) { secret } else { None };
        ShownUrl {
            scheme: scheme.into(),
            host: host.into(),
            port: if port.is_empty() || spilled.is_some() { port.into() } else { ShownUrl::new(url).port },
            path: spilled.map_or_else(|| path.into(), |secret| format!("/{secret}{path}")),
            host_holds_path: spilled.is_some(),
        }
    }

    pub fn authority(&self) -> String {
        format!("{}{}", self.host, self.port)
    }

    pub fn whole(&self) -> String {
        let path = match self.path.split_once('}') {
            Some((_, after_secret)) if self.host_holds_path => after_secret,
            _ => &self.path,
        };
        format!("{}{}{path}", self.scheme, self.authority())
    }
}

#[test]
fn a_secret_is_shown_by_name_wherever_it_stands() {
    for (real, written, whole, path) in [
        ("https://h:8/v1", "$env{A}", "$env{A}", "/$env{A}"),
        ("https://h/v1", "$env{A}/v1", "$env{A}/v1", "/v1"),
        ("h/v1/x", "$env{A}/x", "http://$env{A}/x", "/$env{A}/x"),
        ("http://h/12345", "http://h/$env{A}", "http://h/$env{A}", "/$env{A}"),
        ("http://h:81", "http://h:$env{A}", "http://h:81", ""),
        ("http://u:p@h/v?k=p", "http://u:$env{A}@h/v?k=$env{A}", "http://h/v", "/v"),
        ("http://s/s@h", "http://$env{A}@h", "http://h", ""),
    ] {
        let url = Url::parse(&if real.contains("://") { real.into() } else { format!("http://{real}") }).unwrap();
        let shown = ShownUrl::redacted(&url, &Redactable::new(real, written));
        assert_eq!((&*shown.whole(), &*shown.path), (whole, path), "{written}");
    }
}
