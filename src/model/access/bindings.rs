//! Whose credentials each scheme of a file takes.
//!
//! A scheme is *bound* by `[apis."file".schemes]`, or by an issuer that it names itself. One that is not takes everyone's
//! credentials only if the file has no other scheme to tell it from.

use std::sync::Arc;

use super::requirements::nobody;
use crate::base::{Code, Diagnostic, Redactable, Report, Spanned, Suspicion, did_you_mean, quoted};
use crate::input::config::security::AUTHORIZATION;
use crate::input::config::values::variables::has_variable;
use crate::input::config::{Binding, Holders, KeyPlace, Signer};
use crate::input::openapi::{Scheme, security::Demand};
use crate::model::{Inputs, table_name};

/// What a scheme asks of a request.
pub enum Credential {
    /// From one of these issuers.
    Token(Arc<[Signer]>),
    /// Of one of these clients, or with `None` of any.
    Key(KeyPlace, Option<Vec<Redactable>>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Token,
    Key,
}

fn binding<'a>(name: &str, inputs: &'a Inputs) -> Option<&'a Binding> {
    inputs.table.as_ref()?.schemes.get(name)
}

/// What `demand` asks for, or `None` after a warning that nobody can meet it.
pub fn credential(demand: &Demand, inputs: &Inputs, report: &Report) -> Option<Credential> {
    let (Demand { name, scheme, .. }, rules) = (demand, &inputs.exposure.rules);
    let refuse =
        |problem: &str, help: &str| nobody(&name.span, &format!("scheme {} {problem}", quoted(&name.value)), help);
    let unusable = |problem: &str| {
        let usual_help = "name another scheme, or set `access` under [apis.\"FILE\"] in config.toml";
        let (problem, help) = problem.split_once("; ").unwrap_or((problem, usual_help));
        refuse(problem, help).suspect(Suspicion::UnusableSecurity(name.value.as_str().into()))
    };
    let unbound = |problem: &str, kind: Kind| refuse(problem, &line_to_add(&name.value, kind, inputs));
    let warning = match (&**scheme, binding(&name.value, inputs).map(|binding| &binding.holders)) {
        (Scheme::Undefined(problem) | Scheme::Unusable(problem), _) => unusable(problem),
        (Scheme::ApiKey(place), Some(Holders::Issuers(_))) if place.header() != Some(AUTHORIZATION) => {
            let problem = format!("is bound to issuers, and no token is taken from {place}");
            refuse(&problem, "send tokens in `Authorization`, or bind the scheme to `clients`")
        }
        (_, Some(Holders::Issuers(names))) => return issuers(names, inputs, report).map(Credential::Token),
        (Scheme::ApiKey(place), Some(Holders::Clients(names))) => {
            return Some(Credential::Key(place.clone(), Some(filled(names, inputs, report)?)));
        }
        (Scheme::Token { .. }, Some(Holders::Clients(names))) => {
            return Some(Credential::Key(KeyPlace::bearer(), Some(filled(names, inputs, report)?)));
        }
        (Scheme::Token { is_oauth2: false, .. }, None) if rules.is_choreo() => {
            unusable("is not `oauth2`, which alone takes tokens under Choreo Connect's rules")
        }
        (Scheme::Token { issuer: Some(url), .. }, None) if !rules.is_choreo() => {
            let named: Arc<[Signer]> = rules.signers.iter().filter(|signer| signer.is_at(url)).cloned().collect();
            if !named.is_empty() {
                return Some(Credential::Token(named));
            }
            unbound("names an issuer that config.toml does not have", Kind::Token)
        }
        (Scheme::Token { .. }, None) if takes_everyone(Kind::Token, inputs) => {
            return Some(Credential::Token(rules.signers.clone()));
        }
        (Scheme::ApiKey(place), None) if takes_everyone(Kind::Key, inputs) => {
            return Some(Credential::Key(place.clone(), None));
        }
        (Scheme::Token { .. }, None) => unbound("is one of several for tokens, and is bound to no issuer", Kind::Token),
        (Scheme::ApiKey(_), None) => unbound("is one of several for keys, and is bound to no client", Kind::Key),
    };
    report.add(warning);
    None
}

fn line_to_add(scheme: &str, kind: Kind, inputs: &Inputs) -> String {
    let is_bare = scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    let key = if is_bare { scheme.to_owned() } else { format!("{scheme:?}") };
    let holders = match (kind, &inputs.exposure.rules.signers[..]) {
        (Kind::Token, [only]) => format!("issuers = [{:?}]", only.name),
        (Kind::Token, _) => "issuers = [\"NAME\"]".into(),
        (Kind::Key, _) => "clients = [\"NAME\"]".into(),
    };
    format!("write `{key} = {{ {holders} }}` under [apis.{:?}.schemes] in config.toml", table_name(&inputs.file))
}

/// Whether the schemes of one kind take everyone's credentials, as Choreo Connect's always do. Otherwise none may be
/// bound, and each `security` that has one must have each of them as an alternative to the others.
fn takes_everyone(kind: Kind, inputs: &Inputs) -> bool {
    if inputs.exposure.rules.is_choreo() {
        return true;
    }
    let (schemes, mut unbound) = (&inputs.spec.schemes, Vec::new());
    for (name, scheme) in &schemes.used {
        let (own_kind, is_bound) = match (binding(name, inputs).map(|binding| &binding.holders), &**scheme) {
            (_, Scheme::Undefined(_) | Scheme::Unusable(_)) => continue,
            (Some(Holders::Issuers(_)), _) => (Kind::Token, true),
            (Some(Holders::Clients(_)), _) => (Kind::Key, true),
            (None, Scheme::Token { issuer, .. }) => (Kind::Token, issuer.is_some()),
            (None, Scheme::ApiKey(_)) => (Kind::Key, false),
        };
        match (own_kind == kind, is_bound) {
            (true, true) => return false,
            (true, false) => unbound.push(name),
            (false, _) => {}
        }
    }
    let are_alternatives = |list: &Vec<Vec<String>>| {
        let in_list = unbound.iter().filter(|name| list.iter().any(|requirement| requirement.contains(name))).count();
        let has_two = |requirement: &Vec<String>| requirement.iter().filter(|name| unbound.contains(name)).count() > 1;
        in_list == 0 || (in_list == unbound.len() && !list.iter().any(has_two))
    };
    // A binding that matches nothing may have been meant for one of these.
    unmatched(inputs).next().is_none() && schemes.lists.iter().all(are_alternatives)
}

/// The bindings that name no scheme of the file.
fn unmatched(inputs: &Inputs) -> impl Iterator<Item = (&String, &Binding)> {
    let all = inputs.table.iter().flat_map(|table| &table.schemes);
    all.filter(|(name, _)| !inputs.spec.schemes.defined.contains(*name))
}

/// Like a selector, a binding that matches nothing is an error.
pub fn report_unmatched(inputs: &Inputs, report: &Report) {
    for (name, binding) in unmatched(inputs) {
        let advice = did_you_mean(name, inputs.spec.schemes.defined.iter().map(String::as_str));
        let message = format!("{} has no security scheme of this name{advice}", quoted(&inputs.shown_file));
        let error = Diagnostic::error(Code::UnusedSettings, &binding.span, message).help("mend or remove it");
        report.add_recoverable(error.suspect(Suspicion::UnmatchedSelector(name.as_str().into())));
    }
}

/// Fills in the variables of some names or scopes. A problem closes the route with a warning, since an error would
/// leave the API's last good version serving.
pub fn filled(words: &[Spanned<Redactable>], inputs: &Inputs, report: &Report) -> Option<Vec<Redactable>> {
    let (environment, problems) = (&inputs.exposure.environment, Report::default());
    let all = words.iter().map(|word| Some(environment.substitute(&word.value, &word.span, &problems)?.0)).collect();
    report_as_closing(problems, report);
    all
}

pub fn report_as_closing(problems: Report, report: &Report) {
    for Diagnostic { span, message, help, .. } in problems.finish() {
        report.add(nobody(&span, &message, help.as_deref().unwrap_or("correct it")));
    }
}

/// The issuers that `names` stand for, or `None` if there are none.
pub fn issuers(names: &[Spanned<Redactable>], inputs: &Inputs, report: &Report) -> Option<Arc<[Signer]>> {
    let (signers, mut found) = (&inputs.exposure.rules.signers, Vec::new());
    for (name, written) in filled(names, inputs, report)?.iter().zip(names) {
        match signers.iter().find(|signer| signer.name == name.expose()) {
            Some(signer) => found.push(signer.clone()),
            None if has_variable(written.value.expose()) => {
                let advice = did_you_mean(name.shown(), signers.iter().map(|signer| &*signer.name));
                let help = format!("name a table under [security.issuers]{advice}");
                report.add(nobody(&written.span, &format!("there is no issuer {}", quoted(name.shown())), &help));
            }
            // The catalog reports it, once for all environments.
            None => {}
        }
    }
    (!found.is_empty()).then(|| found.into())
}
