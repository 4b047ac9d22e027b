//! Why a request failed: a [`Cause`], as users count failures, and within a cause the exact [`Failure`].

use enum_map::Enum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Cause {
    Timeout,
    Deadline,
    Abandoned,
    Shed,
    Unreachable,
    Backend,
}

/// A way to fail, other than by one of the gateway's timers. The stored format depends on the order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Failure {
    Deadline,
    Abandoned,
    CircuitBreaker,
    RetryBudget,
    Memory,
    Dns,
    Refused,
    Certificate,
    Tls,
    Reset,
    /// Any other failure of the connection, or one of which the source says no more.
    Connection,
    /// The backend answered with a 5xx, or its equal in gRPC.
    ServerError,
}

impl Cause {
    pub fn name(self) -> &'static str {
        match self {
            Cause::Timeout => "timeout",
            Cause::Deadline => "deadline",
            Cause::Abandoned => "abandoned",
            Cause::Shed => "shed",
            Cause::Unreachable => "unreachable",
            Cause::Backend => "backend",
        }
    }

    /// Whether the caller stopped waiting for the backend.
    pub fn is_of_caller(self) -> bool {
        matches!(self, Cause::Deadline | Cause::Abandoned)
    }
}

impl Failure {
    pub fn cause(self) -> Cause {
        use Failure::*;
        match self {
            Deadline => Cause::Deadline,
            Abandoned => Cause::Abandoned,
            CircuitBreaker | RetryBudget | Memory => Cause::Shed,
            Dns | Refused | Certificate | Tls | Reset | Connection => Cause::Unreachable,
            ServerError => Cause::Backend,
        }
    }

    /// Reads Envoy's response code details, for a request that got no connection or lost it.
    pub fn of_connection(details: &str) -> Option<Failure> {
        const SIGNS: [(&str, Failure); 7] = [
            // With no healthy address Envoy tries the others, so this means that it has none at all.
            ("no_healthy_upstream", Failure::Dns),
            ("CERTIFICATE_VERIFY_FAILED", Failure::Certificate),
            ("TLS_error", Failure::Tls),
            ("Connection_refused", Failure::Refused),
            ("connection_failure", Failure::Connection),
            ("cluster_not_found", Failure::Connection),
            ("upstream_reset", Failure::Reset),
        ];
        SIGNS.into_iter().find(|(sign, _)| details.contains(sign)).map(|(_, failure)| failure)
    }
}
