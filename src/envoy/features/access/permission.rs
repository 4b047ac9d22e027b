//! The `permission` filter: Envoy's RBAC, with each route's own rules. They are rules of denial, so that a reply can
//! tell by the rule's name what was wrong.

use super::{SCRIPT, tokens};
use crate::base::Redactable;
use crate::envoy::features::{Filter, Redactor, RouteDraft};
use crate::envoy::pb::http_filters::rbac::v3::{Rbac, RbacPerRoute};
use crate::envoy::pb::{config::rbac::v3 as rbac, matchers as matcher};
use crate::envoy::proto::{any, metadata_matcher, string_match};
use crate::envoy::routing::matching::header_starts_with;
use crate::input::config::Signer;
use crate::model::Protection;
use matcher::value_matcher::MatchPattern;
use rbac::{Principal, permission::Rule, principal::Identifier, principal::Set};

const FILTER: &str = "permission";

/// The rules' names. Envoy tries the rules in order of name.
pub const NOT_BEARER: &str = "1-bearer";
pub const OTHER_ISSUER: &str = "2-issuer";
pub const LACKS_SCOPE: &str = "3-scope";
const NOT_GRANTED: &str = "not-granted";

pub fn filter() -> Filter {
    Filter::dormant(FILTER, any(&Rbac::default()))
}

/// Refuses whatever the script has not granted, because Envoy lets a request go on when a script fails.
pub fn require_grant(route: &mut RouteDraft<'_>) {
    deny_unless(vec![(NOT_GRANTED, metadata(SCRIPT, &["granted"], MatchPattern::BoolMatch(true)))], route);
}

/// Sets the rules of a route that takes only tokens. They list the issuers, so a new issuer counts only once they name it.
pub fn require_scopes(protection: &Protection, route: &mut RouteDraft<'_>) {
    let choices: Vec<&Vec<Vec<Redactable>>> = protection.any_of.iter().filter_map(|each| each.token.as_ref()).collect();
    let has_scopes = |signer: &Signer| {
        let has = |scope: &Redactable| has_scope(signer, scope, route.redactor);
        let meets = |lists: &&Vec<Vec<Redactable>>| all(lists.iter().map(|list| either(list.iter().map(has))));
        all([is_from(signer), either(choices.iter().map(meets))])
    };
    let bearer = header_starts_with(&protection.token_header, "bearer ");
    let mut conditions = vec![(NOT_BEARER, principal(Identifier::Header(bearer)))];
    conditions.push((OTHER_ISSUER, either(protection.issuers.iter().map(is_from))));
    if choices.iter().all(|lists| !lists.is_empty()) {
        conditions.push((LACKS_SCOPE, either(protection.issuers.iter().map(has_scopes))));
    }
    deny_unless(conditions, route);
}

fn deny_unless(conditions: Vec<(&str, Principal)>, route: &mut RouteDraft<'_>) {
    let rules = conditions.into_iter().map(|(name, condition)| (name, vec![Rule::Any(true)], not(condition)));
    route.enable(FILTER, any(&RbacPerRoute { rbac: Some(denying(rules)) }));
}

/// Denies a request if, for one of the named policies, it matches the principal and any of the rules.
pub fn denying<'a>(policies: impl IntoIterator<Item = (&'a str, Vec<Rule>, Principal)>) -> Rbac {
    let mut all = rbac::Rbac { action: rbac::rbac::Action::Deny.into(), ..Default::default() };
    for (name, rules, principal) in policies {
        let permissions = rules.into_iter().map(|rule| rbac::Permission { rule: Some(rule) }).collect();
        all.policies
            .insert(name.into(), rbac::Policy { permissions, principals: vec![principal], ..Default::default() });
    }
    Rbac { rules: Some(all), ..Default::default() }
}

fn is_from(signer: &Signer) -> Principal {
    // The mark is the token's header, which always has this field.
    metadata(tokens::NAMESPACE, &[&tokens::mark_of(signer), "alg"], MatchPattern::PresentMatch(true))
}

/// Finds the scope in a list, or in a string with spaces. If Envoy split the string, it would copy all claims each time.
fn has_scope(signer: &Signer, scope: &Redactable, redactor: &Redactor) -> Principal {
    use matcher::string_matcher::MatchPattern::{Contains, Exact, Prefix, Suffix};
    let value = |pattern: MatchPattern| matcher::ValueMatcher { match_pattern: Some(pattern) };
    let (text, scope) = (|pattern| value(MatchPattern::StringMatch(string_match(pattern))), redactor.text(scope));
    let one_of = matcher::list_matcher::MatchPattern::OneOf(text(Exact(scope.into())).into());
    let in_list = value(MatchPattern::ListMatch(matcher::ListMatcher { match_pattern: Some(one_of) }.into()));
    let in_string =
        [Exact(scope.into()), Prefix(format!("{scope} ")), Suffix(format!(" {scope}")), Contains(format!(" {scope} "))];
    let value_matchers = in_string.map(text).into_iter().chain([in_list]).collect();
    let path = [tokens::TOKEN, redactor.text(&signer.scope_claim)];
    metadata(tokens::NAMESPACE, &path, MatchPattern::OrMatch(matcher::OrMatcher { value_matchers }))
}

fn metadata(namespace: &str, path: &[&str], value: MatchPattern) -> Principal {
    let metadata_matcher = metadata_matcher(namespace, path, value);
    principal(Identifier::SourcedMetadata(rbac::SourcedMetadata { metadata_matcher, ..Default::default() }))
}

fn principal(identifier: Identifier) -> Principal {
    Principal { identifier: Some(identifier) }
}

fn not(inner: Principal) -> Principal {
    principal(Identifier::NotId(inner.into()))
}

fn all(parts: impl IntoIterator<Item = Principal>) -> Principal {
    joined(parts, Identifier::AndIds).unwrap_or_else(|| principal(Identifier::Any(true)))
}

fn either(parts: impl IntoIterator<Item = Principal>) -> Principal {
    joined(parts, Identifier::OrIds).unwrap_or_else(|| not(principal(Identifier::Any(true))))
}

/// `None` for no parts.
fn joined(parts: impl IntoIterator<Item = Principal>, join: fn(Set) -> Identifier) -> Option<Principal> {
    let mut ids: Vec<_> = parts.into_iter().collect();
    if ids.len() > 1 { Some(principal(join(Set { ids }))) } else { ids.pop() }
}
