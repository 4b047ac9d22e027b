//! `encodedSlashes`. Many backends decode a path before they route it, so `/users/7%2Fkeys` would match `/users/{id}`
//! here and run `/users/{id}/keys` there. Envoy's RBAC refuses such a request once it has its route.
//!
//! Most routes refuse an escaped slash anywhere. They only say so in their metadata, and share the listener's rule.

use super::access::permission::denying;
use super::{Feature, Filter, Gateway, Policy, ResponseMapper, RouteDraft};
use crate::envoy::draft::filter::switched_on;
use crate::envoy::draft::replies::{bad_request, has_details};
use crate::envoy::pb::config::rbac::v3::{self as rbac, permission::Rule, principal::Identifier};
use crate::envoy::pb::http_filters::rbac::v3::{Rbac, RbacPerRoute};
use crate::envoy::pb::matchers::{PathMatcher, StringMatcher, path_matcher, value_matcher};
use crate::envoy::proto::{any, contains, matches_regex, metadata_matcher, strings};
use crate::envoy::routing::matching::regex;
use crate::model::routing::spelling::SEGMENT_BYTE;

/// Also the name of its rule, and of the route's metadata.
const FILTER: &str = "slashes";
const NOWHERE: &str = "no";

pub struct EncodedSlashes;

impl Feature for EncodedSlashes {
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        let anywhere = ["%2f", "%5c"].map(|escape| StringMatcher { ignore_case: true, ..contains(escape) });
        let on_route = rbac::SourcedMetadata {
            metadata_matcher: metadata_matcher(FILTER, &[NOWHERE], value_matcher::MatchPattern::PresentMatch(true)),
            metadata_source: rbac::MetadataSource::Route.into(),
        };
        vec![Filter::dormant(FILTER, any(&refusing(anywhere, Identifier::SourcedMetadata(on_route))))]
    }

    fn replies(&self, _: Gateway<'_>) -> Vec<ResponseMapper> {
        let is_refused = has_details(&format!("rbac_access_denied_matched_policy[{FILTER}]"));
        let description = "A template of one segment takes no %2F or %5C, as the backend might run another operation. \
                           To allow them here, set encodedSlashes = true.";
        vec![bad_request(is_refused, description)]
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        let places: Vec<usize> = route.path.single_segments().collect();
        if policy.encoded_slashes.value || places.is_empty() {
            return;
        }
        if route.path.has_room_for_slashes() {
            let rules = refusing([in_segments(&places)], Identifier::Any(true));
            route.enable(FILTER, any(&RbacPerRoute { rbac: Some(rules) }));
        } else {
            route.enable(FILTER, switched_on());
            route.set_metadata(FILTER, strings([(NOWHERE, "")]));
        }
    }
}

/// The paths with an escaped slash in a segment at one of `places`.
fn in_segments(places: &[usize]) -> StringMatcher {
    let starts: Vec<String> = places.iter().map(|place| format!("(?:/{SEGMENT_BYTE}*){{{}}}", place + 1)).collect();
    let size = 24 + places.iter().map(|place| 7 * (place + 1)).sum::<usize>();
    matches_regex(regex(format!(r"(?:{})%(?:2[fF]|5[cC])\C*", starts.join("|")), size))
}

/// Refuses a request whose path matches any of `paths`, if `condition` holds.
fn refusing(paths: impl IntoIterator<Item = StringMatcher>, condition: Identifier) -> Rbac {
    let on_path = |path| Rule::UrlPath(PathMatcher { rule: Some(path_matcher::Rule::Path(path)) });
    denying([(FILTER, paths.into_iter().map(on_path).collect(), rbac::Principal { identifier: Some(condition) })])
}
