//! From a file's `security`, or an `access` rule, to the credentials that the gateway checks.

use std::sync::Arc;

use super::bindings::{self, Credential};
use super::protection::{Access, KeyDemand, Protection, Requirement, Subscription, TokenDemand};
use crate::base::{Code, Diagnostic, Redactable, Report, Span, quoted};
use crate::input::config::route::access::{KeyRule, TokenRule};
use crate::input::config::route::headers;
use crate::input::openapi::security::Demand;
use crate::model::Resolved;
use crate::model::policy::levels::Levels;

/// What the lists in a requirement mean.
#[derive(Clone, Copy)]
pub enum Scopes<'a> {
    /// OpenAPI's meaning: a token needs all the scopes of its scheme, and a key's client all the roles.
    AsListed,
    /// Choreo Connect's: whatever its scheme, a token needs any one of these, and a key nothing.
    Merged(&'a [String]),
}

/// The warning for a requirement that no caller can meet. `cause` starts the message.
pub fn nobody(at: &Span, cause: &str, help: &str) -> Diagnostic {
    Diagnostic::warning(Code::NobodyMayCall, at, format!("{cause}, so nobody gets in this way")).help(help)
}

fn texts(words: &[String]) -> Vec<Redactable> {
    words.iter().map(|word| word.as_str().into()).collect()
}

impl Requirement {
    pub(super) fn any_token(levels: &Levels<'_>) -> Requirement {
        let issuers = levels.inputs.exposure.rules.signers.clone();
        Requirement { token: Some(TokenDemand { issuers, scopes: Vec::new() }), keys: Vec::new() }
    }
}

/// Protects a route by a `security` list, as OpenAPI means it.
pub fn from_security(any_of: &[Vec<Demand>], levels: &Levels<'_>, report: &Report) -> Access {
    let asking = any_of.iter().filter(|demands| !demands.is_empty());
    let mut ways: Vec<_> = asking.filter_map(|all| requirement(all.iter(), Scopes::AsListed, levels, report)).collect();
    if any_of.is_empty() || any_of.iter().any(Vec::is_empty) {
        // A credential that the gateway has no means to check is left to the backend.
        ways.retain(|way| !lacks_issuer(way) && !lacks_client(way, levels));
        ways.push(Requirement::default());
    }
    protect_as_file_says(ways, levels, report)
}

/// One item of a `security` list, or `None` if nobody can meet it.
pub fn requirement<'a>(
    demands: impl Iterator<Item = &'a Demand>,
    scopes: Scopes<'_>,
    levels: &Levels<'_>,
    report: &Report,
) -> Option<Requirement> {
    let credentials: Vec<_> = demands.map(|it| Some((it, bindings::credential(it, levels.inputs, report)?))).collect();
    let mut requirement = Requirement::default();
    for found in credentials {
        let (demand, credential) = found?;
        let (choices, roles) = match scopes {
            Scopes::AsListed => (demand.scopes.chunks(1).map(texts).collect(), texts(&demand.scopes)),
            Scopes::Merged([]) => (Vec::new(), Vec::new()),
            Scopes::Merged(any_one) => (vec![texts(any_one)], Vec::new()),
        };
        match (credential, &mut requirement.token) {
            (Credential::Key(place, clients), _) => requirement.keys.push(KeyDemand { place, clients, roles }),
            (Credential::Token(issuers), None) => requirement.token = Some(TokenDemand { issuers, scopes: choices }),
            // A request has only one token, which must then do for both schemes.
            (Credential::Token(issuers), Some(token)) => {
                token.issuers = token.issuers.iter().filter(|issuer| issuers.contains(issuer)).cloned().collect();
                token.scopes.extend(choices);
                if token.issuers.is_empty() {
                    let cause =
                        format!("one token must do for {} and the scheme before it", quoted(&demand.name.value));
                    let help = "bind both to one issuer, or if either is enough, start each with a dash of its own";
                    report.add(nobody(&demand.name.span, &format!("{cause}, which have no issuer in common"), help));
                    return None;
                }
            }
        }
    }
    Some(requirement)
}

/// The requirement of an `access` rule, or `None` if nobody can meet it.
pub fn from_rule(
    token: Option<&TokenRule>,
    key: Option<&KeyRule>,
    levels: &Levels<'_>,
    report: &Report,
) -> Option<Requirement> {
    let (fill, mut requirement) = (|words| bindings::filled(words, levels.inputs, report), Requirement::default());
    if let Some(TokenRule { scopes, issuers }) = token {
        let issuers = match &issuers[..] {
            [] => levels.inputs.exposure.rules.signers.clone(),
            names => bindings::issuers(names, levels.inputs, report)?,
        };
        let scopes = fill(scopes)?.into_iter().map(|scope| vec![scope]).collect();
        requirement.token = Some(TokenDemand { issuers, scopes });
    }
    if let Some(KeyRule { place, clients, roles }) = key {
        let clients = if clients.is_empty() { None } else { Some(fill(clients)?) };
        requirement.keys.push(KeyDemand { place: place.clone(), clients, roles: fill(roles)? });
    }
    Some(requirement)
}

/// As [`protect`], and a token also needs the scope in `x-scope`.
pub fn protect_as_file_says(mut any_of: Vec<Requirement>, levels: &Levels<'_>, report: &Report) -> Access {
    if let Some(any_one) = levels.notes().find_map(|(_, notes)| notes.scopes.as_ref()).map(|it| texts(&it.value)) {
        let tokens = any_of.iter_mut().filter_map(|requirement| requirement.token.as_mut());
        tokens.filter(|token| !token.scopes.contains(&any_one)).for_each(|token| token.scopes.push(any_one.clone()));
    }
    protect(any_of, levels, report)
}

/// Protects a route with `any_of`, or closes it if none of those requirements can be met.
pub fn protect(ways: Vec<Requirement>, levels: &Levels<'_>, report: &Report) -> Access {
    let (spec, rules) = (&levels.inputs.spec, &levels.inputs.exposure.rules);
    let mut any_of = Vec::with_capacity(ways.len());
    for way in ways {
        if !any_of.contains(&way) {
            any_of.push(way);
        }
    }
    let is_dropped = |key: &KeyDemand| key.place.header().is_some_and(|name| rules.vouched_headers.contains(name));
    if let Some(KeyDemand { place, .. }) = any_of.iter().flat_map(|way| &way.keys).find(|key| is_dropped(key)) {
        let cause = format!("this API takes a key in {place}, which the gateway drops because of `forwardClaims`");
        report.add(nobody(
            &spec.span,
            &cause,
            "forward the claim in another header, and list this one in `passHeaders`",
        ));
    }
    let mut token_header = &rules.auth_header.name;
    match &spec.choreo.auth_header {
        Some(own) if rules.is_choreo() && headers::may_set_on_request(&own.value) => token_header = &own.value,
        Some(own) if rules.is_choreo() => {
            report.add(nobody(
                &own.span,
                "no token can be sent in this header",
                "write a name such as `Authorization`",
            ));
            any_of.retain(|requirement| requirement.token.is_none());
        }
        _ => {}
    }
    match &any_of[..] {
        [] => return Access::Closed,
        [only] if only.asks_nothing() => return Access::Open,
        _ => {}
    }
    let choreo = rules.is_choreo().then(|| Subscription {
        name: spec.choreo.name.clone().or(spec.title.clone()).unwrap_or_default(),
        version: spec.choreo.version.clone().or(spec.version.clone()).unwrap_or_default(),
        key_signer: rules.key_signer.clone(),
    });
    let forwards = levels.nearest(|level| &level.forward_credentials, rules.forwards_credentials).value;
    Access::Protected(Arc::new(Protection {
        any_of,
        known_issuers: rules.signers.len(),
        token_header: token_header.clone(),
        forwards_token: forwards || rules.auth_header.is_outbound,
        forwards_keys: forwards,
        api: levels.inputs.file.clone(),
        choreo,
    }))
}

fn lacks_issuer(requirement: &Requirement) -> bool {
    requirement.token.as_ref().is_some_and(|token| token.issuers.is_empty())
}

fn lacks_client(requirement: &Requirement, levels: &Levels<'_>) -> bool {
    let rules = &levels.inputs.exposure.rules;
    !requirement.keys.is_empty() && !rules.has_clients && rules.key_signer.is_none()
}

/// Warns, once for an API, of a route whose every requirement needs a kind of credential that config.toml has none of.
pub fn report_missing_credentials(access: &Resolved<Access>, levels: &Levels<'_>, report: &Report) {
    let Some(protection) = access.value.protection() else { return };
    if !protection.any_of.iter().all(|requirement| lacks_issuer(requirement) || lacks_client(requirement, levels)) {
        return;
    }
    let needs_issuer = protection.any_of.iter().any(lacks_issuer);
    let (needed, table) = if needs_issuer { ("tokens", "issuer") } else { ("keys", "client") };
    let cause = format!("this API needs {needed} and config.toml has no {table}");
    report.add(nobody(&levels.inputs.spec.span, &cause, &format!("add a table under [security.{table}s]")));
}
