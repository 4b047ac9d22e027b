//! A route's two rate limits: the limit of its whole API, and the nearest limit below that.

use super::levels::Levels;
use super::precedence::{Provenance, Resolved, Source};
use crate::base::Report;
use crate::input::config::{Per, Rate};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RateLimit {
    pub rate: Rate,
    pub per: Per,
    pub bucket: Bucket,
}

/// The routes whose requests count together.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Bucket {
    Api,
    Path,
    Operation,
    /// Has the name of the selector's table.
    Selector(String),
}

pub fn for_api(levels: &Levels<'_>, report: &Report) -> Resolved<Option<RateLimit>> {
    nearest(levels, |source| source >= Source::Api, report)
}

/// The nearest limit of a selector, operation or path.
pub fn for_route(levels: &Levels<'_>, report: &Report) -> Resolved<Option<RateLimit>> {
    nearest(levels, |source| source < Source::Api, report)
}

fn nearest(levels: &Levels<'_>, counts: fn(Source) -> bool, report: &Report) -> Resolved<Option<RateLimit>> {
    let counted = levels.nearest_first().filter(|(source, _)| counts(*source));
    let written = counted.filter_map(|level @ (source, settings)| {
        let written = settings.rate_limit.as_ref()?;
        let bucket = match source {
            Source::Selector => Bucket::Selector(settings.table.as_deref().cloned().unwrap_or_default()),
            Source::Operation => Bucket::Operation,
            Source::Path => Bucket::Path,
            _ => Bucket::Api,
        };
        let limit = written.value.evaluate(&levels.inputs.environment, report);
        Some((limit.map(|(rate, per)| RateLimit { rate, per, bucket }), Provenance::on_level(level, written)))
    });
    Resolved::first_of(written, (None, Provenance::DEFAULT))
}
