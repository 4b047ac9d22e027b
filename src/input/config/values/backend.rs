//! A backend is the URLs of one endpoint, with their variables filled in.

use url::{Host, Url};

use super::hosts;
use super::shown_url::ShownUrl;
use crate::base::{Code, Diagnostic, Origin, Redactable, Report, quoted, secrets::without_secrets};
use crate::input::config::route::urls::WEIGHT;
use crate::input::config::{Environment, WrittenUrl};

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Target {
    pub tls: bool,
    /// A name, or an address without brackets.
    pub host: Redactable,
    pub is_address: bool,
    pub port: u16,
    /// The `Host` header.
    pub authority: Redactable,
    /// Above 0.
    pub weight: u32,
}

#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Backend {
    /// The URLs that get requests. Empty only for a hidden route.
    pub targets: Vec<Target>,
    /// Percent-encoded, with no trailing slash.
    pub path: Redactable,
    /// For showing: with variables filled in, and without credentials.
    pub urls: Vec<Redactable>,
    /// One for each of `urls`.
    pub weights: Vec<u32>,
    /// Whether the targets are tried in order, and not in turn.
    pub failover: bool,
    // The rest follows from the targets, and is kept because each route asks for it.
    pub has_names: bool,
    /// Whether the requests are shared out by URL, and not by address.
    pub is_weighted: bool,
    /// The number of requests among which every target gets one.
    pub round: u32,
}

impl Target {
    /// Whether the two have the same host and port.
    pub fn is_at(&self, other: &Target) -> bool {
        self.port == other.port && self.host.expose() == other.host.expose()
    }
}

impl Backend {
    /// Gives `None` after an error.
    pub fn read(urls: &[WrittenUrl], failover: bool, environment: &Environment, report: &Report) -> Option<Backend> {
        let parsed: Vec<Option<(Url, ShownUrl)>> = urls.iter().map(|url| read_url(url, environment, report)).collect();
        let weights = read_weights(urls, failover, environment, report)?;
        let mut parsed: Vec<(Url, ShownUrl)> = parsed.into_iter().collect::<Option<_>>()?;
        let (first_path, first_shown) =
            parsed.first().map(|(url, shown)| (url.path().to_owned(), shown.path.clone()))?;
        let path = first_path.trim_end_matches('/');
        for ((url, shown), written) in parsed.iter_mut().zip(urls) {
            if url.path().trim_end_matches('/') != path {
                let message = "the URLs of one endpoint share one path; the first URL's applies to this one too";
                let diagnostic = Diagnostic::warning(Code::UrlPathsDiffer, &written.span, message);
                report.add(diagnostic.help("give them all the same path"));
                url.set_path(&first_path);
                shown.path.clone_from(&first_shown);
            }
        }
        let whole = |(url, shown): &(Url, ShownUrl)| Redactable::new(&ShownUrl::new(url).whole(), &shown.whole());
        let in_use = parsed.iter().zip(&weights).filter(|(_, weight)| **weight > 0);
        let targets: Vec<Target> = in_use.filter_map(|((url, shown), &weight)| target(url, shown, weight)).collect();
        let shares = targets.iter().map(|target| target.weight);
        Some(Backend {
            has_names: targets.iter().any(|target| !target.is_address),
            is_weighted: !failover && targets.len() > 1 && shares.clone().any(|weight| weight > 1),
            round: shares.clone().fold(0, u32::saturating_add).div_ceil(shares.min()?),
            targets,
            path: Redactable::new(path, first_shown.trim_end_matches('/')),
            urls: parsed.iter().map(whole).collect(),
            weights,
            failover,
        })
    }

    /// The one server of `url`, whose parts are shown as `shown` has it if that is a secret.
    pub fn at(url: &Url, shown: &Redactable) -> Backend {
        let conceal = |target: Target| Target {
            host: shown.respelled(target.host.expose()),
            authority: shown.respelled(target.authority.expose()),
            ..target
        };
        let targets = Vec::from_iter(target(url, &ShownUrl::new(url), 1).map(conceal));
        Backend { has_names: url.domain().is_some(), targets, ..Backend::default() }
    }

    /// A host name may resolve to several addresses, which only the proxy knows.
    pub fn may_have_several_addresses(&self) -> bool {
        self.targets.len() > 1 || self.has_names
    }

    /// What the backend is asked for, as it may be shown, given the request's path after the base path.
    pub fn path_for(&self, rest: &str) -> String {
        if self.path.shown().is_empty() && rest.is_empty() { "/".into() } else { format!("{}{rest}", self.path) }
    }
}

fn read_weights(urls: &[WrittenUrl], failover: bool, environment: &Environment, report: &Report) -> Option<Vec<u32>> {
    let has_unweighted = urls.iter().any(|url| url.weight.is_none());
    let weight = |url: &WrittenUrl| {
        let Some(written) = &url.weight else { return Some(1) };
        let weight = written.value.evaluate(WEIGHT, environment, report)?;
        if failover && weight > 1 {
            let message = "`failover` takes the URLs in order, so this weight does nothing";
            let diagnostic = Diagnostic::warning(Code::SettingDefeated, &written.span, message);
            report.add(diagnostic.help("remove the weight, or switch failover off"));
        }
        if !failover && weight > 1 && has_unweighted {
            let message = format!("a URL with no weight has 1, so this one gets {weight} times its requests");
            report.add(Diagnostic::info(Code::WeightByDefault, &written.span, message).help("give every URL a weight"));
        }
        Some(weight)
    };
    let weights: Vec<Option<u32>> = urls.iter().map(weight).collect();
    if weights.iter().all(|weight| *weight == Some(0)) {
        let message = "every URL here has a weight of 0, so no backend is left";
        let help = "give one a weight, or set `expose = false` to take the operations away";
        report.add(Diagnostic::error(Code::InvalidValue, &urls.last()?.weight.as_ref()?.span, message).help(help));
        return None;
    }
    weights.into_iter().collect()
}

fn target(url: &Url, shown: &ShownUrl, weight: u32) -> Option<Target> {
    let real = ShownUrl::new(url);
    let [real_host, shown_host] = [&real, shown].map(|url| url.host.trim_matches(['[', ']']));
    Some(Target {
        tls: matches!(url.scheme(), "https" | "wss"),
        host: Redactable::new(real_host, shown_host),
        is_address: !matches!(url.host()?, Host::Domain(_)),
        port: url.port_or_known_default()?,
        authority: Redactable::new(&real.authority(), &shown.authority()),
        weight,
    })
}

fn read_url(written: &WrittenUrl, environment: &Environment, report: &Report) -> Option<(Url, ShownUrl)> {
    let span = &written.span;
    let text = environment.substitute(&written.text.trim(), span, report)?.0.trim();
    let url = match parse_url(text.expose()) {
        Ok(url) => url,
        Err(problem) => {
            let is_quoted = span.text.origin == Origin::Api;
            let subject = if is_quoted { quoted(&without_secrets(written.text.shown())) } else { "this URL".into() };
            let help = "write http://host:port/path, here or as `urls` under [apis.\"FILE\"] in config.toml";
            report.add(Diagnostic::error(Code::InvalidUrl, span, format!("{subject} {problem}")).help(help));
            return None;
        }
    };
    let warn = |code, message: &str, help: &str| report.add(Diagnostic::warning(code, span, message).help(help));
    if text.expose().split('/').next().is_some_and(|start| start.ends_with(':')) && !text.expose().contains("://") {
        let error = Diagnostic::error(Code::InvalidUrl, span, "this URL has a colon, and then neither `//` nor a port");
        report.add_recoverable(error.help("start it with http:// or https://"));
    } else if !text.expose().contains("://") {
        warn(Code::UrlNoScheme, "this URL has no scheme; http applies", "start it with http:// or https://");
    }
    if url.query().is_some() || url.fragment().is_some() || !url.username().is_empty() || url.password().is_some() {
        let message = "a query, fragment or credentials in a backend URL are not sent";
        warn(Code::UrlPartIgnored, message, "keep only the scheme, host, port and path");
    }
    let shown = if text.is_secret() { ShownUrl::redacted(&url, &text) } else { ShownUrl::new(&url) };
    Some((url, shown))
}

fn parse_url(text: &str) -> Result<Url, String> {
    let lower = text.to_ascii_lowercase();
    let is_called = |name: &&str| lower.strip_prefix(name).is_some_and(|rest| rest.trim_start().starts_with('('));
    if let Some(registry) = ["etcd", "consul"].into_iter().find(is_called) {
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
    if text.contains(char::is_control) || after_scheme.starts_with(['/', '\\']) {
        return Err("is not a URL with a host".into());
    }
    let absolute = if text.contains("://") { text.to_owned() } else { format!("http://{after_scheme}") };
    let url = Url::parse(&absolute).map_err(|error| format!("is not a URL: {error}"))?;
    let is_name = |name: &str| {
        let is_label = |label: &str| label.len() < 64 && hosts::is_label(label);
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
