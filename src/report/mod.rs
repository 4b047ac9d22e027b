//! The wording and the JSON that people and scripts read. The commands, the reload log and the status page share them.
//!
//! Each folder turns one kind of data into text or JSON, and prints nothing: a [`route`], a [`diff`] of two gateways,
//! [`traffic`], [`backends`], a server's [`status`], and the result of [`check`]. Text is styled for a [`terminal`].

pub mod backends;
pub mod check;
pub mod diff;
pub mod route;
pub mod status;
pub mod terminal;
pub mod traffic;

use crate::input::openapi::Side;
use crate::model::{Mode, Refusal, Route};

/// The labels that set a route apart from an ordinary route, such as "sandbox" or "closed".
pub fn tags(route @ Route { id, policy, .. }: &Route) -> impl Iterator<Item = &str> {
    let tags = [
        (id.side == Side::Sandbox, id.side.name()),
        (policy.mode.value != Mode::Plain, policy.mode.value.name()),
        (route.refusal() == Some(Refusal::Closed), "closed"),
        (route.is_hidden(), "hidden"),
    ];
    tags.into_iter().filter_map(|(applies, tag)| applies.then_some(tag))
}
