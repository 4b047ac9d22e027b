//! Sets the request headers that other features ask for. A route's own `request_headers_to_add` would come too late
//! for the filters and the router.

use envoy_types::pb::envoy::config::common::mutation_rules::v3::header_mutation::Action;
use envoy_types::pb::envoy::extensions::filters::http::header_mutation::v3::{HeaderMutation, HeaderMutationPerRoute};

use super::{Feature, Gateway};
use crate::envoy::encoding::any;
use crate::envoy::filter::Filter;
use crate::envoy::proto::{request_mutations, set_header};
use crate::envoy::route::RouteDraft;
use crate::model::Policy;

const FILTER: &str = "headers";

pub struct RequestHeaders;

impl Feature for RequestHeaders {
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        vec![Filter::dormant(FILTER, any(&HeaderMutation::default()))]
    }

    fn route(&self, _: &Policy, route: &mut RouteDraft<'_>) {
        if !route.request_headers.is_empty() {
            let actions =
                route.request_headers.drain(..).map(|(name, format)| Action::Append(set_header(name, &format)));
            let mutations = request_mutations(actions);
            route.enable(FILTER, any(&HeaderMutationPerRoute { mutations }));
        }
    }
}
