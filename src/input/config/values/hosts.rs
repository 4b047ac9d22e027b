//! Host names, and the patterns in an API's `hosts`.

use crate::base::{Code, Diagnostic, Redactable, Report, Span};

/// What the host of a request for the sandbox side starts with.
pub const SANDBOX: &str = "sandbox.";

/// Reads a host name, which may start with `*.`, in lower case. Gives `None` after an error at `span`.
pub fn pattern(written: &Redactable, span: &Span, report: &Report) -> Option<Redactable> {
    let text = written.expose().trim().to_ascii_lowercase();
    if text.len() > 253 || !text.strip_prefix("*.").unwrap_or(&text).split('.').all(is_label) {
        let error = Diagnostic::error(Code::InvalidValue, span, "expected a host name, with no scheme, port or path");
        report.add(error.help("write api.example.com, or *.example.com; for every host, leave `hosts` out"));
        return None;
    }
    Some(written.trim().respelled(&text))
}

/// Whether this can stand between two dots of a host name.
pub fn is_label(label: &str) -> bool {
    !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// Each pattern that matches `host`, the most specific first. `host` may be a pattern itself.
pub fn patterns_for(host: &str) -> impl Iterator<Item = String> {
    let suffixes = host.match_indices('.').filter(|(at, _)| !["", "*"].contains(&&host[..*at]));
    std::iter::once(host.to_owned()).chain(suffixes.map(|(at, _)| format!("*{}", &host[at..])))
}

/// How well `patterns` match `host`; lower is better. An empty list matches every host, with the worst rank.
pub fn rank(patterns: &[Redactable], host: &str) -> Option<usize> {
    match patterns {
        [] => Some(usize::MAX),
        _ => patterns_for(host).position(|wanted| patterns.iter().any(|pattern| pattern.expose() == wanted)),
    }
}

/// Whether some host matches both lists.
pub fn overlap(a: &[Redactable], b: &[Redactable]) -> bool {
    let covers =
        |outer: &[Redactable], inner: &[Redactable]| inner.iter().any(|host| rank(outer, host.expose()).is_some());
    a.is_empty() || covers(a, b) || covers(b, a)
}

/// Whether every host that matches `inner` also matches `outer`.
pub fn includes(outer: &[Redactable], inner: &[Redactable]) -> bool {
    outer.is_empty() || (!inner.is_empty() && inner.iter().all(|host| rank(outer, host.expose()).is_some()))
}
