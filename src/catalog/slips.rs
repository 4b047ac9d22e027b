//! Refuses a version of a file that has no errors, but takes routes or protection away by what looks like a slip.
//!
//! Only the newest text is judged. What has served before is never refused, so it can always fall back on that.

use std::sync::Arc;

use super::losses::Losses;
use super::version::Version;
use super::{Catalog, Unit};
use crate::base::diagnostic::{Code, Diagnostic, Report, added_slips};
use crate::base::text::{Text, quoted};
use crate::input::config::security::SecurityMode;
use crate::input::source::Content;
use crate::model::Api;
use crate::model::routing::{spelling, written_path};

/// What is missing, if `new` is `old` cut short.
pub fn lost_end<'a>(new: &str, old: &'a str) -> Option<&'a str> {
    old.strip_prefix(new).filter(|rest| !rest.trim().is_empty())
}

/// `loss` ends a sentence that starts with "this edit".
pub fn refusal(slip: &Diagnostic, loss: &str) -> Diagnostic {
    let message = format!("this edit {loss}, and has what looks like a slip here, so the last good version stays");
    Diagnostic::error(Code::SuspectedSlip, &slip.span, message).help(format!("mend or remove it: {}", slip.message))
}

pub fn refusal_of_cut(text: &Arc<Text>, loss: &str) -> Diagnostic {
    let end = text.content.trim_end().len();
    let message = format!("this file seems to be cut short, which {loss}, so the last good version stays");
    Diagnostic::error(Code::SuspectedSlip, &text.span(end..end), message)
        .help("restore the rest; if the edit is meant, add a comment at the end of the file")
}

impl Catalog {
    /// The error that keeps `newest` from serving, if there is one.
    pub(super) fn suspect(&self, newest: &Version, last_good: Option<&Version>) -> Option<Diagnostic> {
        let unsafe_anyway = match newest.api.inputs.exposure.rules.mode.value {
            SecurityMode::Passthrough => None,
            SecurityMode::Unset => uncovered(&newest.api),
            SecurityMode::Closed | SecurityMode::Enforce => {
                broken_ref(newest.reading.diagnostics.iter()).or_else(|| uncovered(&newest.api))
            }
        };
        unsafe_anyway
            .or_else(|| self.refused_target(newest, last_good))
            .or_else(|| self.suspect_edit(last_good?, newest))
    }

    /// Notes each target of `file` that its errors put a slip in.
    pub(super) fn note_refused_targets(&mut self, file: &str) {
        let Some(Unit { reading, diagnostics }) = self.units.get(file) else { return };
        for error in diagnostics.iter().filter(|each| each.code == Code::SuspectedSlip) {
            let has_it = |content: &Option<Content>| matches!(content, Some(Content::Text(text)) if Arc::ptr_eq(text, &error.span.text));
            let targets = reading.sources.iter().filter(|(path, content)| **path != *file && has_it(content));
            self.refused_targets.extend(targets.map(|(path, _)| (path.clone(), error.clone())));
        }
    }

    /// A target that was refused for one API is refused for each that comes to it, as the operation may have moved.
    fn refused_target(&self, newest: &Version, last_good: Option<&Version>) -> Option<Diagnostic> {
        let is_new = |path: &str| last_good.is_none_or(|old| old.reading.source(path).is_none());
        let mut paths = newest.reading.sources.iter().map(|(path, _)| path);
        paths.find_map(|path| self.refused_targets.get(path).filter(|_| is_new(path))).cloned()
    }

    pub(super) fn suspect_edit(&self, old: &Version, new: &Version) -> Option<Diagnostic> {
        let spec = &new.api.inputs.spec;
        if old.api.routes.is_empty() && new.api.routes.is_empty() {
            return None;
        }
        if spec.operations.is_empty() && !spec.is_meant_to_be_empty && !old.api.inputs.spec.operations.is_empty() {
            let message = "this API had operations and now has none, so the last good version stays";
            let help = "restore them; to serve none, write `paths: {}` or delete the file";
            return Some(Diagnostic::error(Code::NoOperations, &spec.span, message).help(help));
        }
        let misnamed = self.misnamed(&old.api, &new.api);
        let mut slips = added_slips(&old.reading.diagnostics, &new.reading.diagnostics);
        // A generator may give every operation a key of its own such as `x-timeout`, which takes no route away.
        let is_standing = |slip: &Diagnostic| old.reading.diagnostics.iter().any(|known| known.message == slip.message);
        slips.retain(|slip| !(slip.message.contains("`x-timeouts`") && is_standing(slip)));
        let (slip, cut) = (slips.first().copied().or(misnamed.as_ref()), cut_text(old, new));
        if slip.is_none() && cut.is_none() {
            return None;
        }
        let Losses { opened, removed, is_all_removed, cut_off, has_new_doubt } =
            Losses::of(&old.api, &new.api, self.others(&new.api));
        let with_slip = || Some(refusal(slip?, opened.as_ref().or(removed.as_ref()).or(cut_off.as_ref())?));
        // Whole lines at the end may have been deleted on purpose, so the loss of some routes is let through.
        let with_cut = || {
            let (text, lost_end) = cut?;
            let is_between_lines = text.content.ends_with('\n') || lost_end.starts_with('\n');
            let is_evident = is_all_removed || !is_between_lines || text.content.trim_end().ends_with(':');
            Some(refusal_of_cut(
                text,
                opened.as_ref().or(removed.as_ref().or(cut_off.as_ref()).filter(|_| is_evident))?,
            ))
        };
        broken_ref(slips.iter().copied()).filter(|_| has_new_doubt).or_else(with_slip).or_else(with_cut)
    }

    /// The APIs that serve beside this one.
    fn others<'a>(&'a self, api: &'a Api) -> impl Iterator<Item = &'a Api> {
        let serving = self.deployments.get(&api.inputs.environment.name).into_iter().flat_map(|each| &each.serving);
        serving.filter(|(file, _)| **file != api.inputs.file).map(|(_, version)| &*version.api)
    }
}

/// The file, or one that it refers to, if that has lost its end. With that end.
fn cut_text<'a>(old: &'a Version, new: &'a Version) -> Option<(&'a Arc<Text>, &'a str)> {
    new.reading.sources.iter().find_map(|(path, content)| match (content, old.reading.source(path)) {
        (Some(Content::Text(new)), Some(Content::Text(old))) => Some((new, lost_end(&new.content, &old.content)?)),
        _ => None,
    })
}

/// An operation's `$ref` that leads nowhere, as an error. The target may hold its timeouts, and what closes it.
fn broken_ref<'a>(mut diagnostics: impl Iterator<Item = &'a Diagnostic>) -> Option<Diagnostic> {
    diagnostics.find(|each| each.code == Code::InvalidRef).cloned().map(Diagnostic::into_error)
}

/// A misspelt method whose requests an open route would take.
fn uncovered(api: &Api) -> Option<Diagnostic> {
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
