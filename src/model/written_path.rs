//! From the paths that a file writes to templates, with a word on whatever would not match as it looks.

use std::sync::Arc;

use super::Inputs;
use super::path::{self, Template};
use super::precedence::{Levels, Resolved};
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::redactable::Redactable;
use crate::base::text::{Span, Spanned};

/// The start of an API's paths, which the backend does not see: empty, or with a leading slash and no trailing one.
#[derive(Clone, Debug, PartialEq, Hash)]
pub struct BasePath(pub Arc<Redactable>);

impl BasePath {
    pub fn segments(&self) -> usize {
        self.0.expose().matches('/').count()
    }
}

/// A key of `paths`, under the base path.
pub fn template(BasePath(base_path): &BasePath, key: &Spanned<String>, report: &Report) -> Option<Template> {
    warn_of_query(&key.value, &key.span, report);
    let written = without_query(&key.value).trim();
    warn_of_literal_stars(written, &key.span, report);
    let whole = base_path.map(|base| format!("{base}/{}", written.strip_prefix('/').unwrap_or(written)));
    parse_template(&whole, &key.span, report)
}

pub(super) fn base(levels: &Levels<'_>, report: &Report) -> Resolved<BasePath> {
    let written = levels.nearest(|level| &level.base_path, Redactable::default());
    let mut base_path =
        written.map(|path| BasePath(path.map(|path| path.trim().trim_end_matches('/').to_owned()).into()));
    if let Some(at) = written.from.at() {
        base_path.value = BasePath(fill_in(&written.value, at, levels.inputs, report).unwrap_or_default().into());
    }
    base_path
}

/// Replaces the variables and `{version}` in a base path. `None` after an error.
fn fill_in(written: &Redactable, span: &Span, inputs: &Inputs, report: &Report) -> Option<Redactable> {
    warn_of_query(written.expose(), span, report);
    let (text, _) = inputs.environment.substitute(&written.map(|text| without_query(text).to_owned()), span, report)?;
    if text.expose().contains("://") {
        let diagnostic = Diagnostic::error(Code::InvalidPath, span, "a base path has no scheme or host");
        report.add(diagnostic.help("write only the path, such as /shop; the backend's URL goes in `urls`"));
    }
    let mut path = text.map(|text| text.trim().trim_matches('/').to_owned());
    match &inputs.spec.version {
        _ if !path.expose().contains("{version}") || path.expose().len() > crate::base::limits::PATH_BYTES => {}
        Some(version) if !version.contains(['{', '}', '?', '#']) && version.len() < 256 => {
            path = path.map(|path| path.replace("{version}", version))
        }
        _ => report.add(
            Diagnostic::error(
                Code::InvalidPath,
                span,
                "`{version}` stands for `info.version`, which is missing or unfit for a path",
            )
            .help("set `info.version`, or write the version here"),
        ),
    }
    let path = Some(path).filter(|path| !path.expose().is_empty())?.map(|path| format!("/{path}"));
    parse_template(&path, span, report).and(Some(path))
}

fn without_query(path: &str) -> &str {
    // `{?page}` is a URI template's way to write a query.
    path.find(['?', '#']).map_or(path, |at| path[..at].trim_end_matches('{'))
}

fn warn_of_query(path: &str, span: &Span, report: &Report) {
    if without_query(path) != path {
        let message = "a query or fragment takes no part in routing, so it is dropped";
        report
            .add(Diagnostic::warning(Code::PathQueryDropped, span, message).help("end the path before the `?` or `#`"));
    }
}

fn parse_template(text: &Redactable, span: &Span, report: &Report) -> Option<Template> {
    let refuse = |problem: path::Invalid| {
        let code = if problem == path::Invalid::TooLong { Code::LimitExceeded } else { Code::InvalidPath };
        report.add(Diagnostic::error(code, span, format!("this path {problem}")));
    };
    Template::parse_redactable(text).map_err(refuse).ok()
}

fn warn_of_literal_stars(path: &str, span: &Span, report: &Report) {
    if path.strip_suffix("/*").unwrap_or(path).split('/').any(|segment| matches!(segment, "*" | "**")) {
        let diagnostic = Diagnostic::warning(Code::InvalidPath, span, "here a `*` matches only itself");
        report.add(diagnostic.help("write `{name}` for one segment, or end the path with `/*` for the rest"));
    }
}
