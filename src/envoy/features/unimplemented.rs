//! Keeps gRPC's `UNIMPLEMENTED` from ejecting an address. Envoy takes it for a 501, though any caller can ask for a method
//! that does not exist. So the router is shown a caller's error, and the route then gives the real status back.

use super::{Feature, Filter, Gateway, Policy, RouteDraft};
use crate::envoy::draft::filter::{header_edits, only_if};
use crate::envoy::pb::header_mutation::HeaderMutationPerRoute;
use crate::envoy::proto::matcher::{self, MatchPattern};
use crate::envoy::proto::{any, overwrite, set_header};
use crate::input::config::{EjectOn, Protocol};

const FILTER: &str = "unimplemented";
const STATUS: &str = "grpc-status";
const REAL_STATUS: &str = "x-envoy-grpc-status";
const UNIMPLEMENTED: &str = "12";
const FAILED_PRECONDITION: &str = "9";

pub struct Unimplemented;

impl Feature for Unimplemented {
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        let swap =
            header_edits(vec![], vec![overwrite(STATUS, FAILED_PRECONDITION), overwrite(REAL_STATUS, UNIMPLEMENTED)]);
        let is_unimplemented = matcher::response_header(STATUS, MatchPattern::Exact(UNIMPLEMENTED.into()));
        vec![Filter::optional_per_attempt(FILTER, only_if(is_unimplemented, swap))]
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        let ejects =
            policy.backend.value.may_have_several_addresses() && route.router.health.eject_on.value != EjectOn::Off;
        if ejects
            && policy.protocol.value == Protocol::Http2
            && route.operation.method.value.eq_ignore_ascii_case("POST")
        {
            route.enable(FILTER, any(&HeaderMutationPerRoute::default()));
            // Envoy leaves a header alone if the new value is empty.
            route.message.response_headers_to_add.push(set_header(STATUS, &format!("%RESP({REAL_STATUS})%")));
        }
    }
}
