//! A view's diagnostics, including those for names of APIs, issuers, clients and roles that do not exist. Such a name allows nothing.
//! It never holds up an edit, since the edit may be a revocation.

use std::collections::HashSet;

use super::unclaimed::resembles;
use super::view::View;
use crate::base::{Code, Diagnostic, Redactable, Spanned, did_you_mean, joined, quoted, suggestion};
use crate::input::config::values::variables::has_variable;
use crate::input::config::{AccessRule, Config, Holders};
use crate::model::access::requirements::nobody;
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
        let unknown_names =
            unknown_apis(self).into_iter().chain(unknown_holders(&self.config)).chain(unheld_roles(self));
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

/// A warning for each key in a requirement whose roles none of its clients has. No route knows who has a role.
fn unheld_roles(view: &View) -> Vec<Diagnostic> {
    let Some((_, trust)) = view.config.security.all().find(|(_, trust)| trust.rules.has_clients) else {
        return Vec::new();
    };
    let (mut seen, mut warnings) = (HashSet::new(), Vec::new());
    for access in view.routes().map(|(_, route)| &route.policy.access) {
        let Some((protection, at)) = access.value.protection().zip(access.from.at()) else { continue };
        for key in protection.keys().filter(|key| !key.roles.is_empty() && seen.insert(*key)) {
            if warnings.len() < MAX_DIAGNOSTICS && !trust.clients.iter().any(|client| key.admits(client)) {
                let cause = format!("no client that this takes has the role {}", quoted(&joined(&key.roles, " + ")));
                warnings.push(nobody(at, &cause, "list it in the `roles` of a table under [security.clients]"));
            }
        }
    }
    warnings
}

/// An error for each issuer or client that an `access` or a binding names, and that does not exist.
fn unknown_holders(config: &Config) -> Vec<Diagnostic> {
    let trusts = || config.security.all().map(|(_, trust)| trust).filter(|trust| trust.rules.enforces());
    let (mut issuers, mut clients) = (Vec::new(), Vec::new());
    for table in config.apis.values() {
        for rule in table.levels().filter_map(|level| level.access.as_ref()) {
            let AccessRule::Credentials { token, key } = &*rule.value else { continue };
            issuers.extend(token.iter().flat_map(|token| &token.issuers));
            clients.extend(key.iter().flat_map(|key| &key.clients));
        }
        for binding in table.schemes.values() {
            match &binding.holders {
                Holders::Issuers(names) => issuers.extend(names),
                Holders::Clients(names) => clients.extend(names),
            }
        }
    }
    let Some(trust) = trusts().next() else { return Vec::new() };
    let known_issuers = || trusts().flat_map(|trust| &trust.issuers).map(|issuer| &*issuer.signer.name);
    issuers.retain(|name| known_issuers().all(|known| known != name.value.expose()));
    clients.retain(|name| trust.client(name.value.expose()).is_none());
    let mut errors = unknown(issuers, "issuer", known_issuers);
    errors.extend(unknown(clients, "client", || trust.clients.iter().map(|client| &*client.name)));
    errors
}

fn unknown<'a, Names: Iterator<Item = &'a str>>(
    names: Vec<&Spanned<Redactable>>,
    kind: &str,
    known: impl Fn() -> Names,
) -> Vec<Diagnostic> {
    let error = |Spanned { value: name, span }: &Spanned<Redactable>| {
        let (name, advice) = (quoted(name.shown()), did_you_mean(name.shown(), known()));
        let message = format!("there is no {kind} {name}, so nobody gets in this way{advice}");
        Diagnostic::error(Code::NobodyMayCall, span, message).help(format!("name a table under [security.{kind}s]"))
    };
    names.into_iter().filter(|name| !has_variable(name.value.expose())).take(MAX_DIAGNOSTICS).map(error).collect()
}
