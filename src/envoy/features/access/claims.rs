//! The `claims` filter: no caller can send a header in which the gateway tells backends who is calling.

use super::CHECKED;
use crate::envoy::draft::FilterConfig;
use crate::envoy::draft::filter::{filter_config, header_edits, switched_on};
use crate::envoy::draft::header_names::{in_any_spelling, remove_all, spellings};
use crate::envoy::features::{Policy, RouteDraft};
use crate::envoy::proto::HeaderEdit;
use crate::envoy::redactor::Audience;
use crate::input::config::Rules;
use crate::model::Mode;

pub const FILTER: &str = "claims";

pub fn config(rules: &Rules, audience: Audience) -> FilterConfig {
    let removals = |header: &String| match spellings(header) {
        Some(all) => all.into_iter().map(HeaderEdit::Remove).collect(),
        None => vec![remove_all(in_any_spelling(header))],
    };
    let removals = rules.vouched_headers.iter().flat_map(removals).chain([HeaderEdit::Remove(CHECKED.into())]);
    filter_config(FILTER, audience, [].into(), |_| header_edits(removals.collect(), vec![]))
}

/// Where nothing sets those headers, the router can remove them, which costs a request 2% less than the filter.
pub fn route(policy: &Policy, route: &mut RouteDraft<'_>) {
    let is_plain = policy.access.value.protection().is_none() && policy.mode.value != Mode::Async;
    let vouched = &route.api.inputs.exposure.rules.vouched_headers;
    let all: Option<Vec<Vec<String>>> = vouched.iter().map(|header| spellings(header)).collect();
    match all {
        Some(all) if is_plain => route.removed_headers.extend(all.concat().into_iter().chain([CHECKED.into()])),
        _ => route.enable(FILTER, switched_on()),
    }
}
