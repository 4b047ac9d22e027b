//! Retries and hedges, each to another of the backend's addresses if it has several.

use super::{ClusterDraft, Feature, Gateway, Policy, ResponseMapper, RouteDraft};
use crate::base::Timeout;
use crate::envoy::draft::replies::{error, has_status};
use crate::envoy::pb::extensions::retry::host::previous_hosts::v3::PreviousHostsPredicate;
use crate::envoy::pb::extensions::retry::priority::previous_priorities::v3::PreviousPrioritiesConfig;
use crate::envoy::pb::route::{RetryPolicy, retry_policy};
use crate::envoy::proto::{any, duration, number};
use crate::input::config::{Balance, Protocol, Router, Timer};
use crate::model::Mode;

// For a retry, Envoy picks an address again and again, until it has one that was not tried or reaches a limit.
/// Only the proxy knows how many addresses a name has.
const PICKS_PER_NAME: u32 = 5;
const RANDOM_PICKS: i64 = 20;
const MOST_PICKS: u32 = 1000;

/// The HTTP statuses that stand for a gRPC status which Envoy can retry, with its name for that.
const GRPC_CONDITIONS: [(u32, &str); 5] = [
    (429, "resource-exhausted"),
    (499, "cancelled"),
    (500, "internal"),
    (503, "unavailable"),
    (504, "deadline-exceeded"),
];

pub struct Retries;

impl Feature for Retries {
    fn replies(&self, gateway: Gateway<'_>) -> Vec<ResponseMapper> {
        let description = format!(
            "The first attempt failed, and the request's body is too large to send again: \
             perConnectionBufferLimitBytes is {}.",
            gateway.config.router.buffer_limit
        );
        vec![error(has_status(507), "507", "Too large to retry", &description)]
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        // A body that is sent again, or later, must be held. On HTTP/2, the small window would otherwise bound it.
        if policy.further_attempts() > 0 || policy.mode.value == Mode::Async {
            route.message.request_body_buffer_limit.get_or_insert_default().value = route.router.buffer_limit.into();
        }
        if policy.further_attempts() > 0 {
            set_retries(route.action.retry_policy.get_or_insert_default(), policy, route.router);
        }
    }

    fn cluster(&self, policy: &Policy, draft: &mut ClusterDraft<'_>) {
        if policy.further_attempts() == 0 {
            return;
        }
        // Each attempt looks the cluster up again.
        draft.linger_for(policy.timeout(Timer::Route));
        // A script's call has no route, and takes its retries from the cluster.
        if policy.mode.value == Mode::Async {
            set_retries(draft.http.retry_policy.get_or_insert_default(), policy, draft.router);
        }
    }
}

fn set_retries(retry: &mut RetryPolicy, policy: &Policy, router: &Router) {
    retry.num_retries = number(policy.further_attempts());
    // Envoy hedges only where some condition is named, and this one has no statuses.
    retry.retry_on = "retriable-status-codes".into();
    if let Some(retries) = &policy.retries.value {
        retry.retry_on = "connect-failure,refused-stream".into();
        if !retries.statuses.is_empty() {
            retry.retry_on += ",retriable-status-codes";
        }
        // Only `reset` retries an attempt that `perTry` has ended.
        if retries.on_reset {
            retry.retry_on += ",reset";
        }
        for (status, condition) in GRPC_CONDITIONS {
            if policy.protocol.value == Protocol::Http2 && retries.statuses.contains(&status) {
                retry.retry_on += &format!(",{condition}");
            }
        }
        retry.retriable_status_codes = retries.statuses.clone();
    }
    // A hedge waits out the gap too, so there is one only for the retries that were asked for.
    let has_gap = policy.retries_statuses() || !policy.timeout(Timer::Hedge).is_on();
    let base_interval = duration(if has_gap { router.retry.base_interval } else { Timeout::Millis(1) });
    retry.retry_back_off.get_or_insert_default().base_interval = base_interval;
    try_another_address(retry, policy);
}

fn try_another_address(retry: &mut RetryPolicy, policy: &Policy) {
    let backend = &policy.backend.value;
    if backend.may_have_several_addresses() {
        let picks = match policy.balance.value {
            Balance::RoundRobin => backend.round.min(MOST_PICKS) * if backend.has_names { PICKS_PER_NAME } else { 1 },
            // The address that has just failed is often the idlest, and of a pair it then wins all but one pick in 256.
            // Where a name has only one address, the picks are in vain, and cost a retry about half a millisecond.
            Balance::LeastRequests => 3 * MOST_PICKS,
        };
        retry.host_selection_retry_max_attempts = picks.into();
        let untried = any(&PreviousHostsPredicate {});
        retry.retry_host_predicate.push(retry_policy::RetryHostPredicate {
            name: "envoy.retry_host_predicates.previous_hosts".into(),
            config_type: Some(retry_policy::retry_host_predicate::ConfigType::TypedConfig(untried)),
        });
    }
    if backend.failover && backend.targets.len() > 1 {
        // While no address is healthy Envoy passes this over, and picks a URL at random.
        retry.host_selection_retry_max_attempts = retry.host_selection_retry_max_attempts.max(RANDOM_PICKS);
        let next = any(&PreviousPrioritiesConfig { update_frequency: 1 });
        retry.retry_priority = Some(retry_policy::RetryPriority {
            name: "envoy.retry_priorities.previous_priorities".into(),
            config_type: Some(retry_policy::retry_priority::ConfigType::TypedConfig(next)),
        });
    }
}
