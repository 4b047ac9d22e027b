//! Refuses a version of a file that has no errors, but takes routes or protection away by what looks like a slip.
//!
//! Only the newest text is judged. What has served before is never refused, so it can always fall back on that.

use std::collections::HashMap;
use std::sync::Arc;

use super::deployment::Version;
use super::{Catalog, Unit};
use crate::base::diagnostic::{Code, Diagnostic, Report, added_slips};
use crate::base::near_miss::nearest;
use crate::base::text::{Text, quoted};
use crate::config::access::{SecurityMode, WrittenAccess};
use crate::model::precedence::Provenance;
use crate::model::{Api, Route, RouteId, settings_names, spelling, written_path};
use crate::openapi::DOUBT;
use crate::source::Content;

/// Whether `new` is `old` with its end missing.
pub fn is_cut_from(new: &str, old: &str) -> bool {
    old.strip_prefix(new).is_some_and(|rest| !rest.trim().is_empty())
}

/// `loss` ends a sentence that starts with "this edit".
pub fn refusal(slip: &Diagnostic, loss: &str) -> Diagnostic {
    let message = format!("this edit {loss}, and has what looks like a slip here, so the last good version stays");
    Diagnostic::error(Code::SuspectedSlip, &slip.span, message).help(format!("mend or remove it: {}", slip.message))
}

pub fn refusal_of_cut(text: &Arc<Text>, loss: &str) -> Diagnostic {
    let end = text.content.trim_end().len();
    let message = format!("this file is its last good version cut short, which {loss}, so that version stays");
    Diagnostic::error(Code::SuspectedSlip, &text.span(end..end), message)
        .help("restore the rest; if the edit is meant, add a comment at the end of the file")
}

/// The kinds of harm, each with the first route that suffers it.
#[derive(Default)]
struct Losses {
    opened: Option<String>,
    removed: Option<String>,
    is_all_removed: bool,
    /// Closed or sent to another backend, by the loss of a key.
    cut_off: Option<String>,
    /// An operation that stays has lost what its `$ref` led to.
    has_new_doubt: bool,
}

impl Catalog {
    /// The error that keeps `newest` from serving, if there is one.
    pub(super) fn suspect(&self, newest: &Version, last_good: Option<&Version>) -> Option<Diagnostic> {
        let is_closed = newest.api.inputs.exposure.security.value == SecurityMode::Closed;
        let unsafe_anyway =
            is_closed.then(|| broken_ref(newest.reading.diagnostics.iter()).or_else(|| uncovered(&newest.api)));
        unsafe_anyway
            .flatten()
            .or_else(|| self.refused_target(newest, last_good))
            .or_else(|| self.suspect_edit(last_good.filter(|old| !old.api.routes.is_empty())?, newest))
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

    fn suspect_edit(&self, old: &Version, new: &Version) -> Option<Diagnostic> {
        let spec = &new.api.inputs.spec;
        if spec.operations.is_empty() && !spec.is_meant_to_be_empty {
            let message = "this API had operations and now has none, so the last good version stays";
            let help = "restore them; to serve none, write `paths: {}` or delete the file";
            return Some(Diagnostic::error(Code::NoOperations, &spec.span, message).help(help));
        }
        let misnamed = self.misnamed(&old.api, &new.api);
        let slips = added_slips(&old.reading.diagnostics, &new.reading.diagnostics);
        let (slip, cut) = (slips.first().copied().or(misnamed.as_ref()), cut_text(old, new));
        if slip.is_none() && cut.is_none() {
            return None;
        }
        let Losses { opened, removed, is_all_removed, cut_off, has_new_doubt } = self.losses(&old.api, &new.api);
        let with_slip = || Some(refusal(slip?, opened.as_ref().or(removed.as_ref()).or(cut_off.as_ref())?));
        // Whole lines at the end may have been deleted on purpose, so the loss of some routes is let through.
        let with_cut = || {
            let is_evident = is_all_removed || !cut?.content.ends_with('\n') || cut?.content.trim_end().ends_with(':');
            Some(refusal_of_cut(
                cut?,
                opened.as_ref().or(removed.as_ref().or(cut_off.as_ref()).filter(|_| is_evident))?,
            ))
        };
        broken_ref(slips.iter().copied()).filter(|_| has_new_doubt).or_else(with_slip).or_else(with_cut)
    }

    /// A new name that leads nowhere: of a project's environment, or of the table that the file had in config.toml.
    fn misnamed(&self, old: &Api, new: &Api) -> Option<Diagnostic> {
        let (config, file) = (&new.inputs.config, &new.inputs.file);
        let was_named = |name: &str| old.inputs.spec.deployments.iter().any(|each| each.environment.value == name);
        let mut environments = new.inputs.spec.deployments.iter().map(|each| &each.environment);
        if let Some(name) =
            environments.find(|name| config.environment(&name.value).is_none() && !was_named(&name.value))
        {
            let message = format!("config.toml has no environment {}", quoted(&name.value));
            return Some(Diagnostic::warning(Code::UnknownEnvironment, &name.span, message));
        }
        let lost = settings_names(file)
            .find(|name| old.inputs.config.apis.contains_key(*name) && !config.apis.contains_key(*name))?;
        let added = config.apis.keys().filter(|name| !old.inputs.config.apis.contains_key(*name));
        let name = nearest(lost, added.map(String::as_str).filter(|name| !self.contents.contains_key(*name)))?;
        let message = format!("the API folder has no file {}; did you mean {}?", quoted(name), quoted(lost));
        Some(Diagnostic::warning(Code::UnusedSettings, &config.apis[name].span, message))
    }

    fn losses(&self, old: &Api, new: &Api) -> Losses {
        let now: HashMap<&RouteId, &Route> = new.routes.iter().map(|route| (&route.id, route)).collect();
        let others =
            self.deployments.get(&new.inputs.environment.name).into_iter().flat_map(|each| each.serving.values());
        let others = others.map(|version| &*version.api).filter(|api| api.inputs.file != new.inputs.file);
        let covering: Vec<&Route> =
            others.chain([new]).flat_map(|api| &api.routes).filter(|route| spelling::needs_guards(route)).collect();
        let is_covered = |RouteId { side, method, path, .. }: &RouteId| {
            covering.iter().any(|open| {
                (open.id.side, &open.id.method) == (*side, method) && spelling::overlap(&open.id.path, path)
            })
        };
        let key = |from: &Provenance| (from.source, from.position.as_ref().map(|position| position.key));
        let mut losses = Losses { is_all_removed: true, ..Losses::default() };
        for before in &old.routes {
            let after = now.get(&before.id);
            let note = |loss: &mut Option<String>, verb: &str| {
                loss.get_or_insert_with(|| format!("{verb} {}", quoted(&before.id.name())));
            };
            if !before.is_open()
                && losses.opened.is_none()
                && after.map_or_else(|| is_covered(&before.id), |after| after.is_open())
            {
                note(&mut losses.opened, "opens");
            }
            let Some(after) = after else {
                note(&mut losses.removed, "removes");
                continue;
            };
            losses.is_all_removed = false;
            losses.has_new_doubt |= is_in_doubt(new, after) && !is_in_doubt(old, before);
            // Not by the loss of what opened it.
            let [was, is] = [before, after].map(|route| key(&route.policy.access.from));
            let is_closed_on_purpose =
                was == is || (is.0 < was.0 && is.1 != Some(DOUBT)) || old.inputs.exposure != new.inputs.exposure;
            if before.is_open() && !after.is_open() && !is_closed_on_purpose {
                note(&mut losses.cut_off, "closes");
            }
            let [was, is] = [before, after].map(|route| &route.policy.backend);
            if key(&was.from) != key(&is.from) && was.value != is.value {
                note(&mut losses.cut_off, "changes the backend of");
            }
        }
        losses
    }
}

fn is_in_doubt(api: &Api, route: &Route) -> bool {
    api.operation(route).level.settings.access.as_ref().is_some_and(|access| access.value == WrittenAccess::InDoubt)
}

/// The file, or one that it refers to, if that has lost its end.
fn cut_text<'a>(old: &Version, new: &'a Version) -> Option<&'a Arc<Text>> {
    new.reading.sources.iter().find_map(|(path, content)| match (content, old.reading.source(path)) {
        (Some(Content::Text(new)), Some(Content::Text(old))) => is_cut_from(&new.content, &old.content).then_some(new),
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
        let path = written_path::template(&api.routes.first()?.policy.base_path.value, doubtful, &Report::default())?;
        let open = api.routes.iter().find(|open| {
            spelling::needs_guards(open) && *open.id.path != path && spelling::overlap(&open.id.path, &path)
        })?;
        let message = format!(
            "if this key is meant for an operation, the open route {} takes its requests",
            quoted(&open.id.name())
        );
        Some(Diagnostic::error(Code::SuspectedSlip, &doubtful.span, message).help("correct or remove it"))
    })
}
