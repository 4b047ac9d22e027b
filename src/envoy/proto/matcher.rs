//! Small helpers for Envoy's unified matchers, which pick a list of routes or skip a filter.

use super::{Any, any};
use crate::envoy::pb::extensions::matching::common_inputs::network::v3 as network;
use crate::envoy::pb::extensions::matching::input_matchers::metadata::v3::Metadata;
use crate::envoy::pb::matchers::{self as inputs, ValueMatcher, value_matcher};
use crate::envoy::pb::xds::core::v3::TypedExtensionConfig;
use crate::envoy::pb::xds_matchers::matcher::{MatcherList, MatcherType, OnMatch, matcher_list, on_match};
pub use crate::envoy::pb::xds_matchers::string_matcher::MatchPattern;
use crate::envoy::pb::xds_matchers::{Matcher, RegexMatcher, StringMatcher, regex_matcher::EngineType};
pub use matcher_list::predicate::{MatchType, PredicateList};
use matcher_list::predicate::{SinglePredicate, single_predicate};
pub use matcher_list::{FieldMatcher, Predicate};

fn extension(name: &str, config: Any) -> TypedExtensionConfig {
    TypedExtensionConfig { name: name.into(), typed_config: Some(config) }
}

pub fn header_input(name: &str) -> TypedExtensionConfig {
    extension(name.trim_start_matches(':'), any(&inputs::HttpRequestHeaderMatchInput { header_name: name.into() }))
}

fn test(input: TypedExtensionConfig, matcher: single_predicate::Matcher) -> Predicate {
    let single = SinglePredicate { input: Some(input), matcher: Some(matcher) };
    Predicate { match_type: Some(MatchType::SinglePredicate(single)) }
}

pub fn regex(regex: String) -> MatchPattern {
    MatchPattern::SafeRegex(RegexMatcher { regex, engine_type: Some(EngineType::GoogleRe2(Default::default())) })
}

/// An absent header matches no pattern.
pub fn header(name: &str, pattern: MatchPattern) -> Predicate {
    has_value(header_input(name), pattern, false)
}

pub fn header_in_any_case(name: &str, text: &str) -> Predicate {
    has_value(header_input(name), MatchPattern::Exact(text.into()), true)
}

pub fn response_header(name: &str, pattern: MatchPattern) -> Predicate {
    has_value(extension(name, any(&inputs::HttpResponseHeaderMatchInput { header_name: name.into() })), pattern, false)
}

fn has_value(input: TypedExtensionConfig, pattern: MatchPattern, ignore_case: bool) -> Predicate {
    test(input, single_predicate::Matcher::ValueMatch(StringMatcher { match_pattern: Some(pattern), ignore_case }))
}

/// Tests whether a filter has set this key in the request's metadata.
pub fn has_dynamic_metadata(namespace: &str, key: &str) -> Predicate {
    use network::dynamic_metadata_input::{PathSegment, path_segment::Segment};
    let path = vec![PathSegment { segment: Some(Segment::Key(key.into())) }];
    let input = network::DynamicMetadataInput { filter: namespace.into(), path };
    let value = Some(ValueMatcher { match_pattern: Some(value_matcher::MatchPattern::PresentMatch(true)) });
    let is_present = extension("present", any(&Metadata { value, invert: false }));
    test(extension(namespace, any(&input)), single_predicate::Matcher::CustomMatch(is_present))
}

/// Matches if any of `predicates` does. The list must not be empty.
pub fn any_of(predicates: Vec<Predicate>) -> Predicate {
    // Envoy takes no list of one.
    match <[Predicate; 1]>::try_from(predicates) {
        Ok([only]) => only,
        Err(predicate) => Predicate { match_type: Some(MatchType::OrMatcher(PredicateList { predicate })) },
    }
}

pub fn action(name: &str, config: Any) -> OnMatch {
    OnMatch { on_match: Some(on_match::OnMatch::Action(extension(name, config))), ..Default::default() }
}

/// A matcher with one rule.
pub fn single(predicate: Predicate, on_match: OnMatch) -> Matcher {
    let matchers = vec![FieldMatcher { predicate: Some(predicate), on_match: Some(on_match) }];
    Matcher { matcher_type: Some(MatcherType::MatcherList(MatcherList { matchers })), on_no_match: None }
}
