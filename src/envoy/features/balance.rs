//! Which of a backend's addresses gets a request.

use super::{ClusterDraft, Feature, Policy};
use crate::envoy::pb::cluster::cluster::{LbConfig, LbPolicy, LeastRequestLbConfig};
use crate::envoy::proto::number;
use crate::input::config::Balance;

/// Envoy draws this many addresses at random, and takes the idlest. With its default of two, one that hangs would still
/// get a quarter of a pair's requests. If it compared them all, no retry could get away from the idlest.
const CHOICES: u32 = 8;

pub struct Balancing;

impl Feature for Balancing {
    fn cluster(&self, policy: &Policy, draft: &mut ClusterDraft<'_>) {
        if policy.balance.value == Balance::LeastRequests && policy.backend.value.may_have_several_addresses() {
            let settings = LeastRequestLbConfig { choice_count: number(CHOICES), ..Default::default() };
            draft.message.lb_policy = LbPolicy::LeastRequest.into();
            draft.message.lb_config = Some(LbConfig::LeastRequestLbConfig(settings));
        }
    }
}
