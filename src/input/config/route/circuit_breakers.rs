//! `circuitBreakers`: the limits past which requests get 503.

use std::sync::Arc;

use crate::base::Report;
use crate::input::config::{Environment, OrVariable, Written};
use crate::input::reader::{Block, COUNT, Setting};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct CircuitBreakers<Limit = u32> {
    pub max_connections: Option<Limit>,
    pub max_requests: Option<Limit>,
    pub max_pending_requests: Option<Limit>,
    pub max_retries: Option<Limit>,
    pub max_connection_pools: Option<Limit>,
}

impl CircuitBreakers<Written<u32>> {
    /// Reads a level's `circuitBreakers`.
    pub fn read_own(level: &Block<'_>) -> Option<Setting<Arc<Self>>> {
        let key = level.key("circuitBreakers", "Past a limit, requests get 503. 0 is unset.");
        Self::read(key.defined_as("circuitBreakers").table().if_written()?)
    }

    pub fn read(block: &Block<'_>) -> Option<Setting<Arc<Self>>> {
        let limit = |name: &'static str, about: &'static str| block.key(name, about).get(OrVariable(COUNT));
        let breakers = CircuitBreakers {
            max_connections: limit("maxConnections", "Open connections."),
            max_requests: limit("maxRequests", "Requests in flight."),
            max_pending_requests: limit("maxPendingRequests", "Requests that wait for a connection."),
            max_retries: limit("maxRetries", "Retries in flight."),
            max_connection_pools: limit("maxConnectionPools", "Connection pools."),
        };
        block.setting(|| Arc::new(breakers))
    }

    /// `None` if no limit is set.
    pub fn evaluate(&self, environment: &Environment, report: &Report) -> Option<CircuitBreakers> {
        // 0 is unset, as in Choreo Connect. To Envoy it would mean that nothing gets through.
        let limit = |written: &Option<Written<u32>>| {
            written.as_ref()?.evaluate(COUNT, environment, report).filter(|&limit| limit > 0)
        };
        let breakers = CircuitBreakers {
            max_connections: limit(&self.max_connections),
            max_requests: limit(&self.max_requests),
            max_pending_requests: limit(&self.max_pending_requests),
            max_retries: limit(&self.max_retries),
            max_connection_pools: limit(&self.max_connection_pools),
        };
        Some(breakers).filter(|breakers| *breakers != CircuitBreakers::default())
    }
}
