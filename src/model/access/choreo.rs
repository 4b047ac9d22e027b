//! How Choreo Connect reads `security`, and what in its files keeps callers out in ways that hourgate cannot.

use super::requirements::{self, Scopes};
use super::{Access, Candidate, KeyDemand, Requirement};
use crate::base::{Code, Diagnostic, Report, Suspicion, quoted};
use crate::input::config::{KeyPlace, Part, SecurityMode};
use crate::input::openapi::{Choreo, Scheme, security::Demand};
use crate::model::policy::levels::Levels;
use crate::model::{Provenance, Source, table_name, warn_at};

/// The one scheme of a definition that a project with `oauth2` keeps.
const PROJECT_SCHEME: &str = "default";
/// The header and query parameter in which a project with `api_key` takes keys.
const PROJECT_KEY: &str = "apikey";

/// Closes a route that Choreo Connect would guard by some means that hourgate lacks.
pub fn barrier(levels: &Levels<'_>, report: &Report) -> Option<Candidate> {
    let (choreo, rules) = (&levels.inputs.spec.choreo, &levels.inputs.exposure.rules);
    // With `passthrough`, credentials are the backend's business.
    let mutual_tls = choreo.mutual_tls.as_ref().filter(|_| rules.mode.value != SecurityMode::Passthrough);
    let of_levels = levels.notes().filter_map(|(source, notes)| Some((source, notes.barrier.as_ref()?)));
    let of_api = mutual_tls.into_iter().chain(&choreo.barrier).map(|barrier| (Source::Api, barrier));
    let of_gateway = rules.custom_filters.iter().map(|barrier| (Source::Gateway, barrier));
    let (source, barrier) = of_levels.chain(of_api).chain(of_gateway).next()?;
    let message = format!("{}, so requests get 401", barrier.value);
    let file = if source == Source::Gateway { "FILE" } else { table_name(&levels.inputs.file) };
    let selector = if source < Source::Api { ".operations.\"PATH\"" } else { "" };
    let help = format!(
        "if they may pass all the same, remove this; or set `access`, which replaces their `security`, under \
         [apis.{file:?}{selector}] in config.toml"
    );
    warn_at(report, Code::NotSupported, barrier.at(), message, help);
    Some((Access::Closed, Provenance::new(source, barrier)))
}

/// Whether Choreo Connect keeps a scheme in a requirement. It drops those that are undefined, or that api.yaml replaces.
fn keeps(Demand { name, scheme, .. }: &Demand, project: &Choreo, report: &Report) -> bool {
    let is_replaced = project.takes_tokens || project.takes_api_keys;
    let about = |problem: &str| format!("Choreo Connect's rules drop scheme {}, {problem}", quoted(&name.value));
    if is_replaced && !(project.takes_tokens && name.value == PROJECT_SCHEME) {
        let message = about("since api.yaml's `securityScheme` replaces it");
        report.add(Diagnostic::info(Code::SettingDefeated, &name.span, message));
    } else if let Scheme::Undefined(problem) = &**scheme {
        let warning = Diagnostic::warning(Code::SecurityUnclear, &name.span, about(&format!("which {problem}")));
        report.add(warning.suspect(Suspicion::UnusableSecurity(name.value.as_str().into())));
    } else {
        return true;
    }
    false
}

/// The requirements that are left of a `security`.
pub fn sanitized<'a>(any_of: &'a [Vec<Demand>], project: &Choreo, report: &Report) -> Vec<Vec<&'a Demand>> {
    let kept = |demands: &'a Vec<Demand>| demands.iter().filter(|demand| keeps(demand, project, report)).collect();
    any_of.iter().map(kept).filter(|demands: &Vec<_>| !demands.is_empty()).collect()
}

/// Protects a route by its [`sanitized`] requirements, and by the API keys that its project takes.
pub fn protect(any_of: &[Vec<&Demand>], levels: &Levels<'_>, report: &Report) -> Access {
    let project = &levels.inputs.spec.choreo;
    let scopes = Scopes::Merged(merged_scopes(any_of));
    let mut ways: Vec<Requirement> = any_of
        .iter()
        .filter_map(|all| requirements::requirement(all.iter().copied(), scopes, levels, report))
        .collect();
    if project.takes_api_keys {
        for part in [Part::Header, Part::Query] {
            let place = KeyPlace { part, name: PROJECT_KEY.into() };
            ways.push(Requirement { token: None, keys: vec![KeyDemand { place, clients: None, roles: Vec::new() }] });
        }
    } else if any_of.is_empty() {
        ways.push(Requirement::any_token(levels));
    }
    requirements::protect_as_file_says(ways, levels, report)
}

/// The first list of scopes that is not empty. A later mention of a scheme replaces the list of an earlier one.
fn merged_scopes<'a>(any_of: &[Vec<&'a Demand>]) -> &'a [String] {
    let all = || any_of.iter().flatten().copied();
    let last_mentions = all().filter_map(|demand| all().rfind(|other| other.name.value == demand.name.value));
    last_mentions.map(|demand| &demand.scopes[..]).find(|scopes| !scopes.is_empty()).unwrap_or_default()
}
