//! Tells an accident from an edit that is meant. A *slip* is an edit that adds a [`Suspicion`] and does a [`Harm`].
//! The rule is the same for config.toml and for an API file.

use std::sync::Arc;

use super::ChangeSet;
use super::routes::{Kind, RouteChange};
use crate::base::{Code, Diagnostic, Suspicion, Text, quoted};
use crate::input::reader::Harm;

/// The diagnostics of `new` with a suspicion that `old` does not have, on whichever line.
pub fn added_suspicions<'a>(
    old: impl IntoIterator<Item = &'a Diagnostic>,
    new: impl IntoIterator<Item = &'a Diagnostic>,
) -> Vec<Diagnostic> {
    let mut known: Vec<&Suspicion> = old.into_iter().filter_map(|each| each.suspicion.as_ref()).collect();
    let mut added = Vec::new();
    for diagnostic in new {
        let Some(suspicion) = &diagnostic.suspicion else { continue };
        // A generator may give every operation an extension of its own, such as `x-timeout`. One more is no news.
        let may_repeat = matches!(suspicion, Suspicion::NearMiss(key) if key.starts_with("x-"));
        match known.iter().position(|each| *each == suspicion) {
            Some(_) if may_repeat => {}
            Some(at) => drop(known.swap_remove(at)),
            None => added.push(diagnostic.clone()),
        }
    }
    added
}

/// A suspicion if `content` is `old` without its end, which is what a failed copy leaves. `content` is that of `text`,
/// or its stored form.
pub fn truncation(old: &str, content: &str, text: &Arc<Text>) -> Option<Diagnostic> {
    let lost = old.strip_prefix(content).filter(|lost| !lost.trim().is_empty())?;
    let is_between_lines =
        (content.ends_with('\n') || lost.starts_with(['\r', '\n'])) && !content.trim_end().ends_with(':');
    Some(cut_short(text, is_between_lines))
}

/// A suspicion if a config.toml ends at `[security]`, which has no effect without keys.
pub fn bare_security_table(text: &Arc<Text>) -> Option<Diagnostic> {
    let last_line = text.content.trim_end().lines().next_back()?;
    last_line.trim().eq_ignore_ascii_case("[security]").then(|| cut_short(text, false))
}

fn cut_short(text: &Arc<Text>, is_between_lines: bool) -> Diagnostic {
    let end = text.content.trim_end().len();
    let warning = Diagnostic::warning(Code::CutShort, &text.span(end..end), "this file seems to be cut short");
    warning.suspect(Suspicion::Truncation { is_between_lines })
}

/// The error that refuses an edit with these `added` suspicions, if it does harm.
pub fn refusal(added: &[Diagnostic], changes: &ChangeSet<'_>) -> Option<Diagnostic> {
    added.iter().find_map(|suspect| {
        let suspicion = suspect.suspicion.as_ref()?;
        let (_, harm) = harms(suspicion, changes).into_iter().min_by_key(|(harm, _)| *harm)?;
        let (message, help) = match suspicion {
            Suspicion::Truncation { .. } => (
                format!("this file seems to be cut short, which {harm}, so the last good version stays"),
                "restore the rest; if the edit is meant, add a comment at the end of the file".into(),
            ),
            _ => (
                format!("this edit {harm}, and has what looks like a slip here, so the last good version stays"),
                format!("mend or remove it: {}", suspect.message),
            ),
        };
        Some(Diagnostic::error(Code::SuspectedSlip, &suspect.span, message).help(help))
    })
}

/// Harms that `suspicion` may explain, the worst among them. Each ends a sentence that starts with "this edit".
fn harms(suspicion: &Suspicion, changes: &ChangeSet<'_>) -> Vec<(Harm, String)> {
    let arrival = changes.routes.iter().find(|change| change.kind == Kind::Added && change.route.has_backend());
    // Deleting an operation on purpose leaves its selector behind, or the file as it was but for its last lines. With
    // another route in its place, or none left, that is no longer the likely story.
    let may_be_deletion = arrival.is_none()
        && matches!(suspicion, Suspicion::UnmatchedSelector(_) | Suspicion::Truncation { is_between_lines: true })
        && !changes.empties_an_api;
    let counts = |harm: Harm, change: &RouteChange<'_>| match change.before {
        _ if harm != Harm::Removes => true,
        None => !may_be_deletion,
        // A route that was meant to get some protection must not stay open.
        Some(before) => !(before.is_open() && matches!(suspicion, Suspicion::UnusableSecurity(_))),
    };
    let of_routes = changes.routes.iter().filter_map(|change| Some((change.harm()?, change)));
    let worst = of_routes.filter(|((harm, _), change)| counts(*harm, change)).min_by_key(|((harm, _), _)| *harm);
    let mut harms = Vec::new();
    for setting in &changes.settings {
        let words = || format!("changes `{}` from {} to {}", setting.name, quoted(setting.old), quoted(setting.new));
        harms.extend(setting.harm.map(|harm| (harm, words())));
    }
    if let Some(change) = changes.credentials.iter().find(|change| change.opens) {
        harms.push((Harm::Opens, format!("lets more callers in by {}", quoted(&change.name))));
    }
    if let Some(((harm, field), change)) = worst {
        let (verb, route) = (verb(harm, change), quoted(&change.route.id.name()));
        let field = field.map(|field| format!(" (its `{}`)", field.name())).unwrap_or_default();
        harms.push((harm, format!("{verb} {route}{field}")));
    }
    if let (Suspicion::UnmatchedSelector(_), Some(change)) = (suspicion, arrival) {
        let route = quoted(&change.route.id.name());
        harms.push((Harm::Weakens, format!("adds {route}, which may be the selector's operation under a new name")));
    }
    harms
}

fn verb(harm: Harm, change: &RouteChange<'_>) -> &'static str {
    match harm {
        Harm::Opens => "opens",
        Harm::Removes if change.kind == Kind::Removed => "removes",
        Harm::Removes => "cuts off requests to",
        Harm::Diverts => "diverts",
        Harm::Weakens => "weakens",
    }
}
