//! A route's two rate limits: its API's, and the nearest other.

use super::levels::Levels;
use super::precedence::{Provenance, Resolved, Source};
use crate::base::diagnostic::Report;
use crate::input::config::route::rate_limit::{Per, Rate};
use crate::input::config::route::settings::RouteSettings;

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
    /// By the name of its table.
    Selector(String),
}

/// The API's limit, and the nearest one of a selector, operation or path.
pub fn resolve(levels: &Levels<'_>, report: &Report) -> [Resolved<Option<RateLimit>>; 2] {
    [true, false].map(|is_of_api| {
        let limit = |level @ (source, settings): (Source, &RouteSettings)| {
            let written = settings.rate_limit.as_ref()?;
            let bucket = match source {
                Source::Selector => Bucket::Selector(settings.table.as_deref().cloned().unwrap_or_default()),
                Source::Operation => Bucket::Operation,
                Source::Path => Bucket::Path,
                _ => Bucket::Api,
            };
            ((bucket == Bucket::Api) == is_of_api).then(|| {
                let limit = written.value.evaluate(&levels.inputs.environment, report);
                (limit.map(|(rate, per)| RateLimit { rate, per, bucket }), Provenance::on_level(level, written))
            })
        };
        Resolved::first_of(levels.nearest_first().filter_map(limit), (None, Provenance::DEFAULT))
    })
}
