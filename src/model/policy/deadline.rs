//! Which routes honour their caller's deadline.

use crate::input::config::gateway::router::Router;
use crate::input::config::route::settings::Protocol;
use crate::model::{Mode, Route};

impl Route {
    /// Without `deadlineHeader` only gRPC has a deadline, so a route that cannot carry gRPC is spared the work. One
    /// with a limit on the whole exchange is not, as Envoy would write that over the caller's `grpc-timeout`.
    pub fn honours_deadline(&self, router: &Router) -> bool {
        let policy = &self.policy;
        let may_be_grpc = policy.protocol.value == Protocol::Http2 && self.id.takes_method("POST");
        policy.mode.value != Mode::Async
            && (router.deadline_header.value.is_some() || may_be_grpc || policy.longest_exchange().is_on())
    }
}
