//! Hidden routes. Each answers 404 by itself, as if it were not there, and so keeps its requests from any wider route.

use super::Feature;
use crate::envoy::draft::replies::NO_ROUTE;
use crate::model::Policy;

pub struct Expose;

impl Feature for Expose {
    fn direct_response(&self, policy: &Policy) -> Option<u32> {
        (!policy.expose.value).then_some(NO_ROUTE.0)
    }
}
