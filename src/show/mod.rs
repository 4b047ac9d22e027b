//! Routes as people and scripts read them. The commands and the status page share these.

pub mod reasons;
pub mod record;
pub mod timers;

use crate::model::timeouts::Source;
use crate::model::{Mode, Route};
use crate::openapi::Side;

/// What sets a route apart from an ordinary one.
pub fn tags(route: &Route) -> impl Iterator<Item = &'static str> {
    let tags = [
        (route.side == Side::Sandbox, route.side.name()),
        (route.mode != Mode::Plain, route.mode.name()),
        (route.refused, "closed"),
    ];
    tags.into_iter().filter_map(|(applies, tag)| applies.then_some(tag))
}

/// Where a value came from, in one word that stands beside it.
pub fn word_for(source: Source) -> &'static str {
    match source {
        Source::Cap => "clamped",
        Source::Route => "raised",
        source => source.name(),
    }
}
