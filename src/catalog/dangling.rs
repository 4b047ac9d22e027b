//! A view's diagnostics, including those for names of APIs and issuers that do not exist. Such a name allows nothing.
//! It never holds up an edit, since the edit may be a revocation.

use std::collections::HashSet;

use super::unclaimed::resembles;
use super::view::View;
use crate::base::{Code, Diagnostic, Redactable, Spanned, did_you_mean, quoted, suggestion};
use crate::input::config::values::variables::has_variable;
use crate::input::config::{AccessRule, Config};
use crate::model::files_of_table;

/// The most diagnostics of each kind, since this runs after every edit.
const MAX_DIAGNOSTICS: usize = 10;

impl View {
    pub fn diagnostics(&self) -> impl Iterator<Item = Diagnostic> {
        // Each API that refers to a broken file has that file's error.
        let mut seen = HashSet::new();
        let all = self.files.values().flat_map(|status| &status.diagnostics);
        self.folder_diagnostics()
            .chain(all.filter(move |each| !each.is_error() || seen.insert(each.to_string())).cloned())
    }

    /// The diagnostics that belong to no single file.
    pub fn folder_diagnostics(&self) -> impl Iterator<Item = Diagnostic> {
        let unknown_names = unknown_apis(self).into_iter().chain(unknown_issuers(&self.config));
        self.unclaimed.warnings().chain(unknown_names).chain(self.strays.remarks())
    }
}

/// A warning for each file in a client's `apis` that does not exist.
fn unknown_apis(view: &View) -> Vec<Diagnostic> {
    let clients = view.config.security.all().take(1).flat_map(|(_, trust)| &trust.clients);
    let mut seen = HashSet::new();
    let names =
        clients.flat_map(|client| client.apis.as_deref().unwrap_or_default()).filter(|name| seen.insert(&*name.value));
    let unknown = names.filter(|name| !files_of_table(&name.value).any(|file| view.files.contains_key(&*file)));
    let warning = |name: &Spanned<String>| {
        let meant = view.files.keys().take(1000).find(|file| resembles(&name.value, file));
        let advice = meant.map(|file| suggestion(file)).unwrap_or_default();
        let message = format!("the API folder has no file {}, so this allows nothing{advice}", quoted(&name.value));
        Diagnostic::warning(Code::UnusedSettings, &name.span, message)
            .help("name the file by its path within the API folder")
    };
    unknown.take(MAX_DIAGNOSTICS).map(warning).collect()
}

/// An error for each issuer that an `access` names, and that does not exist.
fn unknown_issuers(config: &Config) -> Vec<Diagnostic> {
    let Some((_, trust)) = config.security.all().next().filter(|(_, trust)| trust.rules.enforces()) else {
        return Vec::new();
    };
    let known = || trust.issuers.iter().map(|issuer| &*issuer.signer.name);
    let rules = config.apis.values().flat_map(|table| table.levels()).filter_map(|level| level.access.as_ref());
    let names = rules.flat_map(|rule| match &*rule.value {
        AccessRule::Token { issuers, .. } => &issuers[..],
        AccessRule::Switch(_) => &[],
    });
    let unknown =
        names.filter(|name| !has_variable(name.value.expose()) && known().all(|each| each != name.value.expose()));
    let error = |Spanned { value: name, span }: &Spanned<Redactable>| {
        let (name, advice) = (quoted(name.shown()), did_you_mean(name.shown(), known()));
        let message = format!("there is no issuer {name}, so nobody gets in this way{advice}");
        Diagnostic::error(Code::NobodyMayCall, span, message).help("name a table under [security.issuers]")
    };
    unknown.take(MAX_DIAGNOSTICS).map(error).collect()
}
