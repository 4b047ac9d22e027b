//! Retries, each on another of the backend's URLs if it has several.

use envoy_types::pb::envoy::config::route::v3::{RetryPolicy, retry_policy};
use envoy_types::pb::envoy::extensions::retry::host::previous_hosts::v3::PreviousHostsPredicate;
use envoy_types::pb::envoy::extensions::retry::priority::previous_priorities::v3::PreviousPrioritiesConfig;

use super::Feature;
use crate::config::backend::Backend;
use crate::config::route_timeouts::Timer;
use crate::envoy::encoding::any;
use crate::envoy::pools::ClusterDraft;
use crate::envoy::proto::{duration, number};
use crate::envoy::route::RouteDraft;
use crate::model::Policy;

pub struct Retries;

impl Feature for Retries {
    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        let Some(retries) = &policy.retries.value else { return };
        let retry = route.action.retry_policy.get_or_insert_default();
        retry.num_retries = number(retries.count);
        retry.retry_on = "connect-failure,refused-stream".into();
        if !retries.statuses.is_empty() {
            retry.retry_on += ",retriable-status-codes";
            retry.retriable_status_codes = retries.statuses.clone();
            // Only `reset` retries an attempt that `perTry` has ended.
            if retry.per_try_timeout.is_some() {
                retry.retry_on += ",reset";
            }
        }
        let base_interval = duration(route.router.retry.base_interval);
        retry.retry_back_off = Some(retry_policy::RetryBackOff { base_interval, max_interval: None });
        try_another_url(retry, &policy.backend.value);
    }

    /// Each retry looks the cluster up again.
    fn cluster(&self, policy: &Policy, draft: &mut ClusterDraft<'_>) {
        if policy.retries.value.is_some() {
            draft.linger_for(policy.timeout(Timer::Route));
        }
    }
}

fn try_another_url(retry: &mut RetryPolicy, backend: &Backend) {
    match backend.targets.len() {
        1 => {}
        _ if backend.failover => {
            let next = any(&PreviousPrioritiesConfig { update_frequency: 1 });
            retry.retry_priority = Some(retry_policy::RetryPriority {
                name: "envoy.retry_priorities.previous_priorities".into(),
                config_type: Some(retry_policy::retry_priority::ConfigType::TypedConfig(next)),
            });
        }
        targets => {
            let untried = any(&PreviousHostsPredicate {});
            retry.host_selection_retry_max_attempts = targets as i64;
            retry.retry_host_predicate.push(retry_policy::RetryHostPredicate {
                name: "envoy.retry_host_predicates.previous_hosts".into(),
                config_type: Some(retry_policy::retry_host_predicate::ConfigType::TypedConfig(untried)),
            });
        }
    }
}
