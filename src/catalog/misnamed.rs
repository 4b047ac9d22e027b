//! A new name or URL that leads nowhere. It is a slip, as a near miss of a key is.

use std::collections::HashSet;

use super::Catalog;
use super::view::nearest_file;
use crate::base::diagnostic::{Code, Diagnostic};
use crate::base::near_miss::suggestion;
use crate::base::text::quoted;
use crate::input::config::apis::selector::Selector;
use crate::input::config::apis::table::ApiSettings;
use crate::model::policy::precedence::Source;
use crate::model::{self, Api, Inputs, Route};

impl Catalog {
    pub(super) fn misnamed(&self, old: &Api, new: &Api) -> Option<Diagnostic> {
        unknown_environment(old, new)
            .or_else(|| self.lost_table(&old.inputs))
            .or_else(|| unused_selector(old, new))
            .or_else(|| new_placeholder(old, new))
            .or_else(|| unusable_security(old, new))
    }

    /// A warning if the file's former table, or some of its selectors, now stand under a name that no file has.
    pub(super) fn lost_table(&self, old: &Inputs) -> Option<Diagnostic> {
        let now = model::table_of(&old.file, &self.config);
        let before = old.table.as_ref().filter(|_| !old.has_table(now))?;
        let is_lost = |selector: &Selector| {
            before.operations.contains_key(selector) && now.is_none_or(|now| !now.operations.contains_key(selector))
        };
        let is_meant = |table: &ApiSettings| {
            let is_near = || now.is_none() && nearest_file(&table.name, &[&before.name]).is_some();
            table.name == before.name
                || (!old.config.apis.contains_key(&table.name) && (is_near() || table.operations.keys().any(is_lost)))
        };
        let is_there = |name: &str| {
            model::files_of_table(name).any(|file| self.contents.contains_key(&*file) && !self.leaving.contains(&*file))
        };
        let table = self.config.apis.values().find(|table| is_meant(table) && !is_there(&table.name))?;
        let message =
            format!("the API folder has no file {}{}", quoted(&table.name), suggestion(model::table_name(&old.file)));
        Some(
            Diagnostic::warning(Code::UnusedSettings, &table.span, message)
                .help("rename the table, and those of its operations"),
        )
    }
}

fn unknown_environment(old: &Api, new: &Api) -> Option<Diagnostic> {
    let was_named = |name: &str| old.inputs.environments().iter().any(|each| each.value == name);
    let mut names = new.inputs.environments().into_iter();
    let name = names.find(|name| new.inputs.config.environment(&name.value).is_none() && !was_named(&name.value))?;
    let message = format!("config.toml has no environment {}", quoted(&name.value));
    Some(Diagnostic::warning(Code::UnknownEnvironment, &name.span, message))
}

/// A selector that was to hide or protect something, in the place of one that did.
fn unused_selector(old: &Api, new: &Api) -> Option<Diagnostic> {
    // What serves may have taken the selector already, among the restrictions of today's table.
    let before = model::table_of(&old.inputs.file, &old.inputs.config)?;
    let (before, now) = (&before.operations, &new.inputs.table.as_ref()?.operations);
    let is_unused = |selector: &Selector| new.unused_selectors.contains(selector);
    let (_, selected) = now.iter().find(|(selector, selected)| {
        selected.routes.restricts() && is_unused(selector) && !before.contains_key(selector)
    })?;
    Some(Diagnostic::warning(Code::UnusedSettings, &selected.span, "this selector matches no operation"))
}

/// A URL that is none, on an operation that has served.
fn new_placeholder(old: &Api, new: &Api) -> Option<Diagnostic> {
    let has_served = |route: &&Route| old.routes.iter().any(|before| before.id == route.id && !before.is_hidden());
    let mut placeholders = new.routes.iter().filter(|route| route.policy.expose.from.source == Source::Placeholder);
    Some(Diagnostic::warning(
        Code::InvalidUrl,
        placeholders.find(has_served)?.policy.expose.from.at()?,
        "this is no URL",
    ))
}

/// A `security` that nobody can meet, on an operation that had one that somebody could.
fn unusable_security(old: &Api, new: &Api) -> Option<Diagnostic> {
    let was_protected = old.routes.iter().filter(|route| route.policy.access.value.protection().is_some());
    let was_protected: HashSet<_> = was_protected.map(|route| &route.id).collect();
    let mut closed =
        new.routes.iter().filter(|route| route.is_closed_by_security() && was_protected.contains(&route.id));
    let at = closed.find_map(|route| route.policy.access.from.at())?;
    Some(Diagnostic::warning(Code::NobodyMayCall, at, "nobody can meet this; to close it, set `access` in config.toml"))
}
