//! Circuit breakers and the retry budget. They belong to a cluster, so a level that sets its own gets its own cluster.

use super::{ClusterDraft, Feature, Policy};
use crate::envoy::pb::cluster::circuit_breakers::{Thresholds, thresholds::RetryBudget};
use crate::envoy::pb::types::Percent;
use crate::envoy::proto::number;
use crate::input::config::route::retries::SMALLEST_BUDGET;

pub struct CircuitBreakers;

impl Feature for CircuitBreakers {
    fn cluster(&self, policy: &Policy, draft: &mut ClusterDraft<'_>) {
        let limits = policy.circuit_breakers.value.as_ref().map(|breakers| *breakers.limits).unwrap_or_default();
        // Envoy would prefer the budget, but `max_retries` is set on a nearer level.
        let budget = if policy.max_retries().is_some() { None } else { draft.router.retry.budget_percent.value };
        let thresholds = Thresholds {
            max_connections: limits.max_connections.and_then(number),
            max_requests: limits.max_requests.and_then(number),
            max_pending_requests: limits.max_pending_requests.and_then(number),
            // Envoy's default of 3 would leave most of a burst without its retries.
            max_retries: number(limits.max_retries.unwrap_or(u32::MAX)),
            max_connection_pools: limits.max_connection_pools.and_then(number),
            retry_budget: budget.map(|percent| RetryBudget {
                budget_percent: Some(Percent { value: percent.into() }),
                min_retry_concurrency: number(SMALLEST_BUDGET),
                ..Default::default()
            }),
            ..Default::default()
        };
        draft.message.circuit_breakers.get_or_insert_default().thresholds.push(thresholds);
    }
}
