//! Turns the paths that a file writes into templates, and warns of any that would not match as it looks.

use std::sync::Arc;

use super::path::{self, Template};
use crate::base::path_text::without_query;
use crate::base::{Code, Diagnostic, Redactable, Report, Span, Spanned, dialects, limits, printable};
use crate::input::openapi::LongParameter;
use crate::model::policy::levels::Levels;
use crate::model::{Inputs, Resolved};

/// The start of an API's paths, which the backend does not see: empty, or with a leading slash and no trailing one.
#[derive(Clone, Debug, PartialEq, Hash)]
pub struct BasePath(pub Arc<Redactable>);

impl BasePath {
    pub fn segments(&self) -> usize {
        self.0.expose().matches('/').count()
    }
}

/// One of the paths that an operation is routed at.
#[derive(Clone)]
pub struct Routed {
    pub path: Arc<Template>,
    /// The same without the base path.
    pub relative: String,
    pub origin: Origin,
}

/// Of two operations at one path, the one whose origin comes first serves.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Written,
    /// From the patterns of its parameters.
    Expanded,
    /// Another spelling of a written or expanded path. Losing it to another operation gives no diagnostic.
    Implied,
}

/// The paths at which a key of `paths` is routed, or none after an error. `parameters` are those that hold slashes.
/// `ends_in_rest` is set if `extraOperations` says that the last template holds slashes too.
pub fn routed(
    BasePath(base_path): &BasePath,
    key: &Spanned<String>,
    parameters: &[&LongParameter],
    ends_in_rest: bool,
    report: &Report,
) -> Vec<Routed> {
    warn_of_query(&key.value, &key.span, report);
    let written = without_query(&key.value).trim();
    // AWS's name for whatever has no other route.
    let written = if written == "/$default" { "*" } else { written.strip_prefix('/').unwrap_or(written) };
    let written = ["/", written].concat();
    let written = dialects::spelled_out(&written);
    let with_parameters = |segments: fn(&LongParameter) -> Option<String>| {
        let expand = |path: String, each: &&LongParameter| match segments(each) {
            Some(segments) if path.len() <= limits::PATH_BYTES => {
                let plain = format!("{{{}}}", each.name);
                // Google writes `{+name}`.
                path.replacen(&format!("{{+{}}}", each.name), &plain, 1).replacen(&plain, &segments, 1)
            }
            _ => path,
        };
        parameters.iter().fold(written.to_string(), expand)
    };
    let full = with_parameters(|each| each.segments.clone());
    let surprise = dialects::misread_template(&full);
    if let Some((message, help)) = &surprise {
        report.add(Diagnostic::warning(Code::InvalidPath, &key.span, printable(message)).help(help));
    }
    let whole = |relative: &str| base_path.map(|base| [base, relative].concat());
    let Some(mut path) = parse_template(&whole(&full), &key.span, report) else { return Vec::new() };
    if surprise.is_some() || parameters.iter().any(|parameter| parameter.segments.is_none()) {
        let widest = with_parameters(|each| Some(each.segments.clone().unwrap_or_else(|| "{+}".into())));
        path = path.meant_as(&whole(&dialects::as_meant(&widest)));
    }
    if ends_in_rest {
        path = path.with_spanning_end();
    }
    let origin = if full == written { Origin::Written } else { Origin::Expanded };
    let first = Routed { path: path.into(), relative: full.clone(), origin };
    let implied = |relative: &str| {
        let path = parse_template(&whole(relative), &key.span, report)?.into();
        Some(Routed { path, relative: relative.into(), origin: Origin::Implied })
    };
    // A client that is generated from the file escapes the slashes in a parameter.
    let has_slashes = parameters.iter().flat_map(|parameter| &parameter.segments).any(|each| each.contains('/'));
    let escape = |each: &LongParameter| Some(each.segments.as_ref()?.replace('/', "%2F").replace(['+', '*'], ""));
    let escaped = has_slashes.then(|| with_parameters(escape));
    let shorter = std::iter::successors(dialects::without_optional(&full), |path| dialects::without_optional(path));
    std::iter::once(first).chain(shorter.chain(escaped.as_deref()).filter_map(implied)).collect()
}

pub fn base(levels: &Levels<'_>, report: &Report) -> Resolved<BasePath> {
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
        _ if !path.expose().contains("{version}") || path.expose().len() > limits::PATH_BYTES => {}
        Some(version) if !version.contains(['{', '}', '?', '#']) && version.len() < 256 => {
            path = path.map(|path| path.replace("{version}", version))
        }
        _ => {
            let message = "`{version}` stands for `info.version`, which is missing or unfit for a path";
            let help = "set `info.version`, or write the version here";
            report.add(Diagnostic::error(Code::InvalidPath, span, message).help(help));
        }
    }
    if path.expose().is_empty() {
        return None;
    }
    let path = path.map(|path| format!("/{path}"));
    parse_template(&path, span, report).and(Some(path))
}

fn warn_of_query(path: &str, span: &Span, report: &Report) {
    if without_query(path) != path {
        let message = "a query or fragment takes no part in routing, so it is dropped";
        let help = "end the path before the `?` or `#`";
        report.add(Diagnostic::warning(Code::PathQueryDropped, span, message).help(help));
    }
}

fn parse_template(text: &Redactable, span: &Span, report: &Report) -> Option<Template> {
    let refuse = |problem: path::Invalid| {
        let code = if problem == path::Invalid::TooLong { Code::LimitExceeded } else { Code::InvalidPath };
        report.add(Diagnostic::error(code, span, format!("this path {problem}")));
    };
    Template::parse_redactable(text).map_err(refuse).ok()
}
