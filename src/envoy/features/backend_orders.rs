//! Takes the headers that would steer the gateway out of a backend's response, before the router sees them. Only the
//! routes on which they would have an effect pay for that.

use super::{ClusterDraft, Feature, Filter, Gateway, Policy, RouteDraft, timeouts};
use crate::envoy::draft::filter::{header_edits, http_filter};
use crate::envoy::pb::header_mutation::HeaderMutationPerRoute;
use crate::envoy::proto::{Any, HeaderEdit, any};
use crate::input::config::Check;

const FILTER: &str = "orders";
/// With this header, a backend fails its health check at once.
const FAIL_CHECK: &str = "x-envoy-immediate-health-check-fail";

pub struct BackendOrders;

fn removal() -> Any {
    header_edits(vec![], vec![HeaderEdit::Remove(FAIL_CHECK.into()), HeaderEdit::Remove(timeouts::REPLY_MARKER.into())])
}

fn is_checked(policy: &Policy) -> bool {
    policy.backend.value.targets.len() > 1 || matches!(policy.health.value, Check::Http(_))
}

impl Feature for BackendOrders {
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        vec![Filter::optional_per_attempt(FILTER, removal())]
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        if is_checked(policy) || policy.reply.value.is_some() {
            route.enable(FILTER, any(&HeaderMutationPerRoute::default()));
        }
    }

    /// A cluster's own filters replace the listener's.
    fn cluster(&self, policy: &Policy, draft: &mut ClusterDraft<'_>) {
        if is_checked(policy) && !draft.http.http_filters.is_empty() {
            draft.http.http_filters.insert(0, http_filter(FILTER, removal()));
        }
    }
}
