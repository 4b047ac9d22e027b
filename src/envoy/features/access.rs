//! Who may call. A closed route answers 401 by itself, so it needs no filter and has no way to its backend.

use super::Feature;
use crate::config::access;
use crate::envoy::replies::StatusReply;
use crate::model::Policy;

pub const UNAUTHORIZED: u32 = 401;

pub struct Access;

impl Feature for Access {
    fn status_replies(&self) -> Vec<StatusReply> {
        vec![(UNAUTHORIZED, "Unauthorized", "The gateway's security mode is closed, and this operation is not opened.")]
    }

    fn direct_response(&self, policy: &Policy) -> Option<u32> {
        match policy.access.value {
            access::Access::Open => None,
            access::Access::Closed => Some(UNAUTHORIZED),
        }
    }
}
