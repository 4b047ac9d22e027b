//! Routes as people and scripts read them. The commands, the reload log and the status page share these.

mod access_values;
mod backend_values;
pub mod blame;
pub mod causes;
pub mod changes;
pub mod credential_changes;
pub mod describe;
mod difference;
pub mod explanation;
pub mod facts;
pub mod forecast;
pub mod gateway_settings;
mod openings;
pub mod reasons;
pub mod record;
pub mod routing;
pub mod terminal;
pub mod timers;
mod values;

use crate::model::{Mode, Refusal, Route};
use crate::openapi::Side;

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
