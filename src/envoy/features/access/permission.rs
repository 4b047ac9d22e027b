//! The `permission` filter: Envoy's RBAC, with each route's own rules. They are rules of denial, so that a reply can
//! tell by the rule's name what was wrong.

use serde_json::Value;

use super::{SCRIPT, tokens};
use crate::base::Redactable;
use crate::envoy::features::{Filter, Redactor, RouteDraft};
use crate::envoy::pb::http_filters::rbac::v3::{Rbac, RbacPerRoute};
use crate::envoy::pb::{config::rbac::v3 as rbac, matchers as matcher};
use crate::envoy::proto::{any, metadata_matcher, string_match};
use crate::envoy::routing::matching::header_starts_with;
use crate::input::config::{Claim, ClaimRule, Signer};
use crate::model::{Protection, TokenDemand};
use matcher::string_matcher::MatchPattern::{Contains, Exact, Prefix, Suffix};
use matcher::value_matcher::MatchPattern;
use rbac::{Principal, permission::Rule, principal::Identifier, principal::Set};

const FILTER: &str = "permission";

/// The rules' names. Envoy tries the rules in order of name.
pub const NOT_BEARER: &str = "1-bearer";
pub const OTHER_ISSUER: &str = "2-issuer";
pub const NEEDS_PROOF: &str = "3-proof";
pub const OTHER_AUDIENCE: &str = "4-audience";
pub const OTHER_CLAIMS: &str = "5-claims";
pub const LACKS_SCOPE: &str = "6-scope";
const NOT_GRANTED: &str = "not-granted";

pub fn filter() -> Filter {
    Filter::dormant(FILTER, any(&Rbac::default()))
}

/// Refuses whatever the script has not granted, because Envoy lets a request go on when a script fails.
pub fn require_grant(route: &mut RouteDraft<'_>) {
    deny_unless(vec![(NOT_GRANTED, metadata(SCRIPT, &["granted"], MatchPattern::BoolMatch(true)))], route);
}

/// Sets the rules of a route that takes only tokens. They list the issuers, so a new issuer counts only once they name it.
pub fn require_token(protection: &Protection, route: &mut RouteDraft<'_>) {
    let (issuers, redactor) = (protection.issuers(), route.redactor);
    // Of several issuers, one and the same must meet all the rules. So each rule then repeats those before it.
    let so_far = |signer: &Signer, earlier: &mut dyn Iterator<Item = &ClaimRule>| match issuers.len() {
        1 => Vec::new(),
        _ => [is_from(signer)].into_iter().chain(earlier.map(|rule| meets(rule, redactor))).collect(),
    };
    let has_audience = |signer: &&Signer| {
        let own = signer.audience.iter().map(|rule| meets(rule, redactor));
        all(so_far(signer, &mut std::iter::empty()).into_iter().chain(own))
    };
    let has_claims = |signer: &&Signer| {
        let own = signer.required.iter().map(|rule| meets(rule, redactor));
        all(so_far(signer, &mut signer.audience.iter()).into_iter().chain(own))
    };
    let has_scopes = |signer: &&Signer| {
        let has_one =
            |any_one: &Vec<Redactable>| either(any_one.iter().map(|scope| has_scope(signer, scope, redactor)));
        let demands = protection.tokens().filter(|demand| demand.issuers.iter().any(|it| it.name == signer.name));
        let own = either(demands.map(|demand: &TokenDemand| all(demand.scopes.iter().map(has_one))));
        all(so_far(signer, &mut signer.claim_rules()).into_iter().chain([own]))
    };
    let is_present = |path: &[&str]| metadata(tokens::NAMESPACE, path, MatchPattern::PresentMatch(true));
    let has_crit = issuers.iter().map(|signer| is_present(&[&tokens::mark_of(signer), "crit"]));
    let mut conditions = vec![
        (NOT_BEARER, principal(Identifier::Header(header_starts_with(&protection.token_header, "bearer ")))),
        (OTHER_ISSUER, either(issuers.iter().map(|signer| is_from(signer)))),
        (NEEDS_PROOF, not(either(has_crit.chain([is_present(&[tokens::TOKEN, "cnf"])])))),
    ];
    if issuers.iter().any(|signer| signer.audience.is_some()) {
        conditions.push((OTHER_AUDIENCE, either(issuers.iter().map(has_audience))));
    }
    if issuers.iter().any(|signer| !signer.required.is_empty()) {
        conditions.push((OTHER_CLAIMS, either(issuers.iter().map(has_claims))));
    }
    if protection.tokens().any(|demand| !demand.scopes.is_empty()) {
        conditions.push((LACKS_SCOPE, either(issuers.iter().map(has_scopes))));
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

/// The values that meet a rule: each text, and the boolean or number that it spells.
pub fn claim_values(rule: &ClaimRule, redactor: &Redactor) -> Vec<Value> {
    let readings = |text: String| {
        let typed = text.parse().ok().filter(|value: &Value| value.is_boolean() || value.is_number());
        typed.into_iter().chain([Value::String(text)])
    };
    redactor.texts(&rule.any_of).into_iter().flat_map(readings).collect()
}

fn meets(rule: &ClaimRule, redactor: &Redactor) -> Principal {
    let exactly = |value: Value| match value {
        Value::Bool(value) => MatchPattern::BoolMatch(value),
        Value::String(text) => MatchPattern::StringMatch(string_match(Exact(text))),
        number => {
            let match_pattern = number.as_f64().map(matcher::double_matcher::MatchPattern::Exact);
            MatchPattern::DoubleMatch(matcher::DoubleMatcher { match_pattern })
        }
    };
    let mut patterns: Vec<_> = claim_values(rule, redactor).into_iter().map(exactly).collect();
    patterns.push(in_list(any_pattern(patterns.clone())));
    claim_matches(&rule.claim, patterns, redactor)
}

/// Finds the scope in a list, or in a string with spaces. If Envoy split the string, it would copy all claims each time.
fn has_scope(signer: &Signer, scope: &Redactable, redactor: &Redactor) -> Principal {
    let (text, scope) = (|pattern| MatchPattern::StringMatch(string_match(pattern)), signer.scope_in_token(scope));
    let scope = redactor.text(&scope);
    let in_string =
        [Exact(scope.into()), Prefix(format!("{scope} ")), Suffix(format!(" {scope}")), Contains(format!(" {scope} "))];
    let patterns: Vec<_> = in_string.map(text).into_iter().chain([in_list(text(Exact(scope.into())))]).collect();
    either(signer.scope_claims.iter().map(|claim| claim_matches(claim, patterns.clone(), redactor)))
}

fn claim_matches(claim: &Claim, any_of: Vec<MatchPattern>, redactor: &Redactor) -> Principal {
    let keys = redactor.texts(&claim.path());
    let path: Vec<&str> = [tokens::TOKEN].into_iter().chain(keys.iter().map(String::as_str)).collect();
    metadata(tokens::NAMESPACE, &path, any_pattern(any_of))
}

fn value(pattern: MatchPattern) -> matcher::ValueMatcher {
    matcher::ValueMatcher { match_pattern: Some(pattern) }
}

/// Envoy takes no list of one.
fn any_pattern(patterns: Vec<MatchPattern>) -> MatchPattern {
    match <[MatchPattern; 1]>::try_from(patterns) {
        Ok([only]) => only,
        Err(all) => MatchPattern::OrMatch(matcher::OrMatcher { value_matchers: all.into_iter().map(value).collect() }),
    }
}

fn in_list(item: MatchPattern) -> MatchPattern {
    let one_of = matcher::list_matcher::MatchPattern::OneOf(value(item).into());
    MatchPattern::ListMatch(matcher::ListMatcher { match_pattern: Some(one_of) }.into())
}

fn metadata(namespace: &str, path: &[&str], value: MatchPattern) -> Principal {
    let metadata_matcher = metadata_matcher(namespace, path, value);
    principal(Identifier::SourcedMetadata(rbac::SourcedMetadata { metadata_matcher, ..Default::default() }))
}

fn principal(identifier: Identifier) -> Principal {
    Principal { identifier: Some(identifier) }
}

fn not(inner: Principal) -> Principal {
    match inner.identifier {
        Some(Identifier::NotId(negated)) => *negated,
        _ => principal(Identifier::NotId(inner.into())),
    }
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
