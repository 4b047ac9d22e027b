//! From the paths that a file writes to templates, with a word on whatever would not match as it looks.

use std::sync::Arc;

use super::Inputs;
use super::path::{self, Template};
use super::precedence::{Levels, Resolved};
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::text::{Span, Spanned};

/// The start of an API's paths, which the backend does not see: empty, or with a leading slash and no trailing one.
#[derive(Clone, Debug, PartialEq)]
pub struct BasePath(pub Arc<str>);

impl BasePath {
    pub fn segments(&self) -> usize {
        self.0.matches('/').count()
    }
}

/// A key of `paths`, under the base path.
pub(super) fn template(BasePath(base_path): &BasePath, key: &Spanned<String>, report: &Report) -> Option<Template> {
    let written = without_query(key, report).trim();
    warn_of_literal_stars(written, &key.span, report);
    parse_template(&format!("{base_path}/{}", written.strip_prefix('/').unwrap_or(written)), &key.span, report)
}

pub(super) fn base(levels: &Levels<'_>, report: &Report) -> Resolved<BasePath> {
    let written = levels.nearest(|level| &level.base_path, String::new());
    let mut base_path = written.map(|path| BasePath(path.trim().trim_end_matches('/').into()));
    if let Some(at) = written.from.at() {
        let path = fill_in(&Spanned { value: written.value.clone(), span: at.clone() }, levels.inputs, report);
        base_path.value = BasePath(path.into());
    }
    base_path
}

/// Replaces the variables and `{version}` in a base path. It is empty after an error.
fn fill_in(written: &Spanned<String>, inputs: &Inputs, report: &Report) -> String {
    let text = without_query(written, report);
    let Some((text, _)) = inputs.environment.substitute(text, &written.span, report) else { return String::new() };
    if text.contains("://") {
        let diagnostic = Diagnostic::error(Code::InvalidPath, &written.span, "a base path has no scheme or host");
        report.add(diagnostic.help("write only the path, such as /shop; the backend's URL goes in `urls`"));
    }
    let mut path = text.trim().trim_matches('/').to_owned();
    match &inputs.spec.version {
        _ if !path.contains("{version}") || path.len() > crate::base::limits::PATH_BYTES => {}
        Some(version) if !version.contains(['{', '}', '?', '#']) && version.len() < 256 => {
            path = path.replace("{version}", version)
        }
        _ => report.add(
            Diagnostic::error(
                Code::InvalidPath,
                &written.span,
                "`{version}` stands for `info.version`, which is missing or unfit for a path",
            )
            .help("set `info.version`, or write the version here"),
        ),
    }
    if !path.is_empty() {
        path.insert(0, '/');
    }
    if parse_template(&path, &written.span, report).is_some() { path } else { String::new() }
}

fn without_query<'a>(path: &'a Spanned<String>, report: &Report) -> &'a str {
    // `{?page}` is a URI template's way to write a query.
    let Some(at) = path.value.find(['?', '#']) else { return &path.value };
    let message = "a query or fragment takes no part in routing, so it is dropped";
    report.add(
        Diagnostic::warning(Code::PathQueryDropped, &path.span, message).help("end the path before the `?` or `#`"),
    );
    path.value[..at].trim_end_matches('{')
}

fn parse_template(text: &str, span: &Span, report: &Report) -> Option<Template> {
    let refuse = |problem: path::Invalid| {
        let code = if problem == path::Invalid::TooLong { Code::LimitExceeded } else { Code::InvalidPath };
        report.add(Diagnostic::error(code, span, format!("this path {problem}")));
    };
    Template::parse(text).map_err(refuse).ok()
}

fn warn_of_literal_stars(path: &str, span: &Span, report: &Report) {
    if path.strip_suffix("/*").unwrap_or(path).split('/').any(|segment| matches!(segment, "*" | "**")) {
        let diagnostic = Diagnostic::warning(Code::InvalidPath, span, "here a `*` matches only itself");
        report.add(diagnostic.help("write `{name}` for one segment, or end the path with `/*` for the rest"));
    }
}
