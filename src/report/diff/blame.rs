//! Finds the line that caused a difference in a route.

use super::changes::RouteChange;
use crate::base::{Origin, Span};
use crate::input::config::Timer;
use crate::input::reader::Position;
use crate::model::{Provenance, Resolved, Source};
use crate::report::route::describe::Describe;
use crate::report::route::facts::{self, Fact};

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Blame {
    /// A key or `${variable}` gives the new value, at a line or from the environment.
    Set { key: String, at: String },
    /// The key that gave the old value is gone from this file, so a farther level applies.
    Unset { key: String, file: String },
    /// The value's own line is as it was, but other settings of config.toml make something else of it.
    Config,
    /// The route came or moved to this file of the API folder, or went from it.
    File(String),
}

/// Returns the cause of each of [`RouteChange::details`], in the same order.
pub fn find(change: &RouteChange<'_>) -> Vec<Blame> {
    let Some(before) = change.before else { return vec![Blame::File(change.api.inputs.file.to_string())] };
    let [old, new] = [before, change.route].map(facts::list);
    change.differences.iter().map(|difference| blame_fact(&difference.name, &old, &new, change)).collect()
}

fn blame_fact(name: &str, old_facts: &[Fact<'_>], new_facts: &[Fact<'_>], change: &RouteChange<'_>) -> Blame {
    let [Some(old), Some(new)] = [old_facts, new_facts].map(|facts| facts.iter().find(|fact| fact.name == name)) else {
        return Blame::File(change.api.inputs.file.to_string());
    };
    let (old, new) = (&old.resolved, &new.resolved);
    if old.asked().0.fingerprint() != new.asked().0.fingerprint() {
        return blame_level(old, new, change);
    }
    // The levels ask for the same as before, so a rule has made the difference.
    let rule = if new.from.source.is_rule() { new.from.source } else { old.from.source };
    match rule {
        Source::Route => blame_fact(Timer::Route.key(), old_facts, new_facts, change),
        Source::Mode => blame_fact("mode", old_facts, new_facts, change),
        Source::Urls => blame_fact("urls", old_facts, new_facts, change),
        Source::Cap => {
            let cap = &change.api.inputs.config.timeouts.cap;
            cap.at().map_or_else(|| unset(cap.key(), &change.api.inputs.config.text.name), |at| set(cap.key(), at))
        }
        _ => blame_level(old, new, change),
    }
}

/// Blames the level that gives the new value, or the nearer level that has stopped giving the old value.
fn blame_level(old: &Resolved<&dyn Describe>, new: &Resolved<&dyn Describe>, change: &RouteChange<'_>) -> Blame {
    let ((_, was), (value, is)) = (old.asked(), new.asked());
    let is_same_level = |other: &Provenance| (other.source, &other.table) == (is.source, &is.table);
    // The new value is a default, or it was there before and lost to a nearer level.
    let is_uncovered = is.at().is_none()
        || old.lost().iter().any(|(lost, from)| is_same_level(from) && lost.fingerprint() == value.fingerprint());
    let [was, is] =
        [was, is].map(|from| from.position.as_deref().and_then(|position| Some((position, position.at.as_ref()?))));
    let inputs = &change.api.inputs;
    match (was, is) {
        (Some((Position { key, .. }, at)), _) if is_uncovered => match at.text.origin {
            Origin::Api if at.text.content == inputs.spec.span.text.content => Blame::Config,
            Origin::Api => unset(key, &inputs.shown_file),
            Origin::Config | Origin::Variable => unset(key, &inputs.config.text.name),
        },
        (_, None) => Blame::Config,
        (was, Some((Position { key, variable, .. }, at))) => {
            let had_variable = was.and_then(|(was, _)| Some(&was.variable.as_ref()?.value));
            match variable.as_ref().filter(|variable| Some(&variable.value) == had_variable) {
                Some(variable) => set(&format!("${{{}}}", variable.value), &variable.span),
                None if was.is_some_and(|(_, old)| lines_of(old).eq(lines_of(at))) => Blame::Config,
                None => set(key, at),
            }
        }
    }
}

/// The lines of a setting: its own, and those that are indented under it or stand in its table.
fn lines_of(at: &Span) -> impl Iterator<Item = &str> {
    let mut lines = at.text.content[at.range().start - at.before().len()..].lines();
    let first = lines.next().unwrap_or_default();
    let indent = |line: &str| line.len() - line.trim_start_matches([' ', '-']).len();
    let is_part = move |line: &&str| match at.text.origin {
        Origin::Config if first.starts_with('[') => !line.starts_with('['),
        _ => indent(line) > indent(first),
    };
    [first].into_iter().chain(lines.take_while(is_part))
}

fn set(key: &str, at: &Span) -> Blame {
    Blame::Set { key: key.into(), at: at.to_string() }
}

fn unset(key: &str, file: &str) -> Blame {
    Blame::Unset { key: key.into(), file: file.into() }
}
