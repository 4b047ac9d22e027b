//! Errors in a version that only the catalog can tell, since they depend on the security mode or on what served before.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::files::parsed::ParsedFile;
use super::version::Version;
use super::view::View;
use crate::base::{Code, Diagnostic, FileKey, Report, Span, quoted};
use crate::input::config::SecurityMode;
use crate::input::openapi::Operation;
use crate::input::source::Content;
use crate::model::routing::{spelling, written_path};
use crate::model::{Api, Route, Source, settings_names};

pub fn first_error(version: &Version, last_good: Option<&Version>, view: &View) -> Option<Diagnostic> {
    let may_open = match version.api.inputs.exposure.rules.mode.value {
        SecurityMode::Passthrough => None,
        SecurityMode::Unset => misspelt_method(&version.api),
        SecurityMode::Closed | SecurityMode::Enforce => {
            broken_ref(&version.parsed).or_else(|| misspelt_method(&version.api))
        }
    };
    may_open
        .or_else(|| lost_operations(&last_good?.api, &version.api))
        .or_else(|| awaits_config(&version.api, last_good, view))
}

/// A new route of a file that a refused config.toml names. What was refused may be meant to restrict that route. One
/// that another file has or has just had is only moving, if it lets nobody new in.
fn awaits_config(api: &Api, last_good: Option<&Version>, view: &View) -> Option<Diagnostic> {
    let (Content::Text(refused), in_grace) = view.refused_config.as_ref()? else { return None };
    settings_names(&api.inputs.file).find(|name| refused.content.contains(name))?;
    let known: HashSet<_> = last_good.iter().flat_map(|old| &old.api.routes).map(|route| &route.id).collect();
    let is_moving = |new: &Route| {
        let mut served = view.apis().chain(in_grace).flat_map(|api| &api.routes);
        served.any(|old| old.id == new.id && old.policy.hosts.value == new.policy.hosts.value && new.is_within(old))
    };
    let added = api.routes.iter().find(|it| it.has_backend() && !known.contains(&it.id) && !is_moving(it))?;
    let message = format!("{} is new, and config.toml, which may restrict it, is refused", quoted(&added.id.name()));
    Some(Diagnostic::error(Code::AwaitsConfig, &api.operation(added).path.span, message).help("mend config.toml"))
}

/// An operation's `$ref` that leads nowhere. The target may hold what closes it.
fn broken_ref(parsed: &ParsedFile) -> Option<Diagnostic> {
    parsed.diagnostics.iter().find(|each| each.code == Code::InvalidRef).cloned().map(Diagnostic::into_error)
}

/// A misspelt method whose requests an open route would take.
fn misspelt_method(api: &Api) -> Option<Diagnostic> {
    api.inputs.spec.doubtful_paths.iter().find_map(|doubtful| {
        let base_path = &api.routes.first()?.policy.base_path.value;
        let path = written_path::routed(base_path, doubtful, &[], false, &Report::default()).into_iter().next()?.path;
        let open = api.routes.iter().find(|open| {
            spelling::needs_guards(open) && open.id.path != path && spelling::overlap(&open.id.path, &path)
        })?;
        let open = quoted(&open.id.name());
        let message = format!("if this key is meant for an operation, the open route {open} takes its requests");
        Some(Diagnostic::error(Code::SuspectedSlip, &doubtful.span, message).help("correct or remove it"))
    })
}

/// A generator that fails often writes a file with no operations.
fn lost_operations(old: &Api, new: &Api) -> Option<Diagnostic> {
    let spec = &new.inputs.spec;
    let had_operations = !old.inputs.spec.operations.is_empty() && !old.routes.is_empty();
    if !had_operations || !spec.operations.is_empty() || spec.is_meant_to_be_empty {
        return None;
    }
    let message = "this API had operations and now has none, so the last good version stays";
    let help = "restore them; to serve none, write `paths: {}` or delete the file";
    Some(Diagnostic::error(Code::NoOperations, &spec.span, message).help(help))
}

/// An operation that has moved out from under a selector that restricted it, while the selector still matches others.
/// It is known by its `operationId`, or by its method and the last fixed segment of its path.
pub fn left_its_selector(old: &Api, new: &Api) -> Option<Diagnostic> {
    fn selector(route: &Route) -> Option<&Span> {
        let deciding = [&route.policy.expose.from, &route.policy.access.from];
        deciding.into_iter().find(|from| from.source == Source::Selector)?.at()
    }
    fn only_in<'a>(api: &'a Api, other: &'a Api) -> impl Iterator<Item = (&'a Route, &'a Operation)> {
        let name = |operation: &'a Operation| (&operation.method.value, &operation.path.value);
        let others: HashSet<_> = other.routes.iter().map(|route| name(other.operation(route))).collect();
        api.routes.iter().map(|route| (route, api.operation(route))).filter(move |(_, it)| !others.contains(&name(it)))
    }
    fn last_word(operation: &Operation) -> Option<&str> {
        operation.path.value.rsplit('/').find(|segment| !segment.is_empty() && !segment.contains('{'))
    }
    if old.has_same_routes(new) || new.inputs.table.is_none() {
        return None;
    }
    let arrived: Vec<_> = only_in(new, old).filter(|(route, _)| selector(route).is_none()).collect();
    for (gone, was) in only_in(old, new) {
        let Some(at) = selector(gone) else { continue };
        for (route, is) in arrived.iter().filter(|(route, _)| !route.is_within(gone)) {
            let is_alike = is.method.value == was.method.value && last_word(is) == last_word(was);
            if is_alike || (is.id.is_some() && is.id == was.id) {
                let (was, is) = (quoted(&gone.id.name()), quoted(&route.id.name()));
                let message = format!("this restricts {was}, which seems to have become {is}, so the edit is refused");
                let help = "give it a selector that says `expose` or `access`, even if it is meant to be open";
                return Some(Diagnostic::error(Code::SuspectedSlip, at, message).help(help));
            }
        }
    }
    None
}

/// The targets of `$ref`s that have a slip, each until it changes. A target that was refused for one API is refused for
/// each that comes to it, since its operation may have moved there.
#[derive(Default)]
pub struct RefusedTargets(HashMap<FileKey, Diagnostic>);

impl RefusedTargets {
    /// Notes each target of `parsed` in which one of `diagnostics` finds a slip.
    pub fn note(&mut self, parsed: &ParsedFile, diagnostics: &[Diagnostic]) {
        for error in diagnostics.iter().filter(|each| each.code == Code::SuspectedSlip) {
            let has_it = |path: &&FileKey| match parsed.source(path) {
                Some(Content::Text(text)) => Arc::ptr_eq(text, &error.span.text),
                _ => false,
            };
            self.0.extend(parsed.targets().filter(has_it).map(|path| (path.clone(), error.clone())));
        }
    }

    pub fn forget(&mut self, file: &str) {
        self.0.remove(file);
    }

    /// The error in a refused target that `parsed` refers to, and its last good version did not.
    pub fn error_for(&self, parsed: &ParsedFile, last_good: Option<&Version>) -> Option<&Diagnostic> {
        let is_new = |path: &&FileKey| last_good.is_none_or(|old| old.parsed.source(path).is_none());
        parsed.sources.iter().map(|(path, _)| path).filter(is_new).find_map(|path| self.0.get(path))
    }
}
