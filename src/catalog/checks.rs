//! Errors in a version that only the catalog can tell, since they depend on the security mode or on what served before.

use std::collections::HashMap;
use std::sync::Arc;

use super::files::parsed::ParsedFile;
use super::version::Version;
use crate::base::{Code, Diagnostic, FileKey, Report, quoted};
use crate::input::config::SecurityMode;
use crate::input::source::Content;
use crate::model::Api;
use crate::model::routing::{spelling, written_path};

pub fn first_error(version: &Version, last_good: Option<&Version>) -> Option<Diagnostic> {
    let may_open = match version.api.inputs.exposure.rules.mode.value {
        SecurityMode::Passthrough => None,
        SecurityMode::Unset => misspelt_method(&version.api),
        SecurityMode::Closed | SecurityMode::Enforce => {
            broken_ref(&version.parsed).or_else(|| misspelt_method(&version.api))
        }
    };
    may_open.or_else(|| lost_operations(&last_good?.api, &version.api))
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
        let message = format!(
            "if this key is meant for an operation, the open route {} takes its requests",
            quoted(&open.id.name())
        );
        Some(Diagnostic::error(Code::SuspectedSlip, &doubtful.span, message).help("correct or remove it"))
    })
}

/// A generator that fails often writes a file with no operations.
fn lost_operations(old: &Api, new: &Api) -> Option<Diagnostic> {
    let spec = &new.inputs.spec;
    if !spec.operations.is_empty()
        || spec.is_meant_to_be_empty
        || old.inputs.spec.operations.is_empty()
        || old.routes.is_empty()
    {
        return None;
    }
    let message = "this API had operations and now has none, so the last good version stays";
    let help = "restore them; to serve none, write `paths: {}` or delete the file";
    Some(Diagnostic::error(Code::NoOperations, &spec.span, message).help(help))
}

/// The targets of `$ref`s that have a slip, each until it changes. A target that was refused for one API is refused for
/// each that comes to it, since its operation may have moved there.
#[derive(Default)]
pub struct RefusedTargets(HashMap<FileKey, Diagnostic>);

impl RefusedTargets {
    /// Notes each target of `parsed` in which one of `diagnostics` finds a slip.
    pub fn note(&mut self, parsed: &ParsedFile, diagnostics: &[Diagnostic]) {
        for error in diagnostics.iter().filter(|each| each.code == Code::SuspectedSlip) {
            let has_it = |path: &&FileKey| matches!(parsed.source(path), Some(Content::Text(text)) if Arc::ptr_eq(text, &error.span.text));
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
