//! From a file's `security` to the credentials that the gateway checks.

use std::sync::Arc;

use super::protection::{Access, Protection, Requirement, Subscription};
use crate::base::{Code, Diagnostic, Redactable, Report, Span, Suspicion, quoted};
use crate::input::config::{Signer, route::headers};
use crate::input::openapi::{KeyPlace, Part, Scheme, Security, WrittenSecurity, security::Demand};
use crate::model::Resolved;
use crate::model::policy::levels::Levels;

/// The header and query parameter in which a project with `api_key` takes keys.
const PROJECT_KEY: &str = "apikey";

/// The warning for a requirement that no caller can meet. `cause` starts the message.
pub fn nobody(at: &Span, cause: &str, help: &str) -> Diagnostic {
    Diagnostic::warning(Code::NobodyMayCall, at, format!("{cause}, so nobody gets in this way")).help(help)
}

/// Whether a `security` names no scheme at all, like `[]` and `[{}]`.
pub fn asks_nothing(written: &WrittenSecurity) -> bool {
    matches!(&written.value, Security::AnyOf(all) if all.iter().all(Vec::is_empty))
}

pub fn any_token(levels: &Levels<'_>, report: &Report) -> Access {
    with_project_keys(vec![Requirement { token: Some(Vec::new()), keys: Vec::new() }], levels, report)
}

pub fn from_security(written: &WrittenSecurity, levels: &Levels<'_>, report: &Report) -> Access {
    let is_choreo = levels.inputs.exposure.rules.is_choreo();
    match &written.value {
        Security::Unclear(problem, help) => {
            if let Some(at) = written.at() {
                report.add(nobody(at, problem, help).suspect(Suspicion::UnusableSecurity(written.key().into())));
            }
            Access::Closed
        }
        security if !is_choreo && security.is_open() => Access::Open,
        Security::AnyOf(all) => {
            let asked = all.iter().filter(|demands| !demands.is_empty());
            let requirements = asked.filter_map(|demands| requirement(demands, is_choreo, report)).collect();
            with_project_keys(requirements, levels, report)
        }
    }
}

/// One item of a `security` list, or `None` if nobody can meet it.
fn requirement(demands: &[Demand], is_choreo: bool, report: &Report) -> Option<Requirement> {
    let mut requirement = Requirement::default();
    for Demand { name, scheme, scopes } in demands {
        let scopes = scopes.iter().map(|scope| Redactable::from(&**scope));
        let problem = match &**scheme {
            Scheme::Unusable(problem) => problem,
            Scheme::Bearer if is_choreo => "is not `oauth2`, which alone takes tokens under Choreo Connect's rules",
            Scheme::ApiKey(place) => {
                requirement.keys.push(place.clone());
                continue;
            }
            Scheme::OAuth2 | Scheme::Bearer => {
                let choices = requirement.token.get_or_insert_default();
                // Choreo Connect asks for any one of the scopes, and OpenAPI for all of them.
                if !is_choreo {
                    choices.extend(scopes.map(|scope| vec![scope]));
                } else if scopes.len() > 0 {
                    choices.push(scopes.collect());
                }
                continue;
            }
        };
        let usual_help = "name another scheme, or set `access` under [apis.\"FILE\"] in config.toml";
        let (problem, help) = problem.split_once("; ").unwrap_or((problem, usual_help));
        let warning = nobody(&name.span, &format!("scheme {} {problem}", quoted(&name.value)), help);
        report.add(warning.suspect(Suspicion::UnusableSecurity(name.value.as_str().into())));
        return None;
    }
    Some(requirement)
}

/// Protects a route with `any_of`, and with the API keys that a Choreo Connect project also takes.
fn with_project_keys(mut any_of: Vec<Requirement>, levels: &Levels<'_>, report: &Report) -> Access {
    let (rules, choreo) = (&levels.inputs.exposure.rules, &levels.inputs.spec.choreo);
    if rules.is_choreo() && choreo.takes_api_keys {
        for part in [Part::Header, Part::Query] {
            let key = Requirement { token: None, keys: vec![KeyPlace { part, name: PROJECT_KEY.into() }] };
            if !any_of.contains(&key) {
                any_of.push(key);
            }
        }
    }
    let own_header = if rules.is_choreo() { choreo.auth_header.as_ref() } else { None };
    if let Some(header) = own_header.filter(|header| !headers::may_set_on_request(&header.value)) {
        report.add(nobody(&header.span, "no token can be sent in this header", "write a name such as `Authorization`"));
    }
    protected(any_of, rules.signers.clone(), levels)
}

/// Protects a route with `any_of`, or closes it if none of those requirements can be met.
pub fn protected(mut any_of: Vec<Requirement>, issuers: Arc<[Signer]>, levels: &Levels<'_>) -> Access {
    let (spec, rules) = (&levels.inputs.spec, &levels.inputs.exposure.rules);
    let own_header = if rules.is_choreo() { spec.choreo.auth_header.as_ref() } else { None };
    let mut token_header = own_header.map_or(&rules.auth_header.name, |header| &header.value);
    if !headers::may_set_on_request(token_header) {
        any_of.retain(|requirement| requirement.token.is_none());
        token_header = &rules.auth_header.name;
    }
    if any_of.is_empty() {
        return Access::Closed;
    }
    let choreo = rules.is_choreo().then(|| Subscription {
        name: spec.choreo.name.clone().or(spec.title.clone()).unwrap_or_default(),
        version: spec.choreo.version.clone().or(spec.version.clone()).unwrap_or_default(),
        key_signer: rules.key_signer.clone(),
    });
    let forwards = levels.nearest(|level| &level.forward_credentials, rules.forwards_credentials).value;
    Access::Protected(Arc::new(Protection {
        any_of,
        issuers,
        token_header: token_header.clone(),
        forwards_token: forwards || rules.auth_header.is_outbound,
        forwards_keys: forwards,
        api: levels.inputs.file.clone(),
        choreo,
    }))
}

/// Warns, once for an API, of a route whose every requirement needs a kind of credential that config.toml has none of.
pub fn report_missing_credentials(access: &Resolved<Access>, levels: &Levels<'_>, report: &Report) {
    let (Some(protection), rules) = (access.value.protection(), &levels.inputs.exposure.rules) else { return };
    let lacks_issuer = |requirement: &Requirement| requirement.token.is_some() && protection.issuers.is_empty();
    let lacks_client =
        |requirement: &Requirement| !requirement.keys.is_empty() && !rules.has_clients && rules.key_signer.is_none();
    if !protection.any_of.iter().all(|requirement| lacks_issuer(requirement) || lacks_client(requirement)) {
        return;
    }
    let needs_issuer = protection.any_of.iter().any(lacks_issuer);
    let (needed, table) = if needs_issuer { ("tokens", "issuer") } else { ("keys", "client") };
    let cause = format!("this API needs {needed} and config.toml has no {table}");
    report.add(nobody(&levels.inputs.spec.span, &cause, &format!("add a table under [security.{table}s]")));
}
