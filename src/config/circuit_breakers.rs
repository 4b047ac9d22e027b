//! An endpoint's `circuitBreakers`: the limits past which its requests get 503.

use std::sync::Arc;

use crate::reader::types::COUNT;
use crate::reader::{Block, Setting};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct CircuitBreakers {
    pub max_connections: Option<u32>,
    pub max_requests: Option<u32>,
    pub max_pending_requests: Option<u32>,
    pub max_retries: Option<u32>,
    pub max_connection_pools: Option<u32>,
}

impl CircuitBreakers {
    /// `None` if no limit is set.
    pub fn read(block: &Block<'_>) -> Option<Setting<Arc<CircuitBreakers>>> {
        // 0 is unset, as in Choreo Connect. To Envoy it would mean that nothing gets through.
        let limit =
            |name: &'static str, about: &'static str| block.key(name, about).get(COUNT).filter(|&limit| limit > 0);
        let breakers = CircuitBreakers {
            max_connections: limit("maxConnections", "Open connections."),
            max_requests: limit("maxRequests", "Requests in flight."),
            max_pending_requests: limit("maxPendingRequests", "Requests that wait for a connection."),
            max_retries: limit("maxRetries", "Retries in flight."),
            max_connection_pools: limit("maxConnectionPools", "Connection pools."),
        };
        block.setting(|| Arc::new(breakers)).filter(|_| breakers != CircuitBreakers::default())
    }
}
