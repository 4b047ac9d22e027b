//! Routes as people and scripts read them. The commands, the reload log and the status page share these.

pub mod diff;
pub mod route;
pub mod terminal;
pub mod traffic;

use crate::input::openapi::Side;
use crate::model::{Mode, Refusal, Route};

/// What sets a route apart from an ordinary one.
pub fn tags(route @ Route { id, policy, .. }: &Route) -> impl Iterator<Item = &'static str> + use<> {
    let tags = [
        (id.side == Side::Sandbox, id.side.name()),
        (policy.mode.value != Mode::Plain, policy.mode.value.name()),
        (route.refusal() == Some(Refusal::Closed), "closed"),
        (route.is_hidden(), "hidden"),
    ];
    tags.into_iter().filter_map(|(applies, tag)| applies.then_some(tag))
}
