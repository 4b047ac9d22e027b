//! A route's circuit breakers, and the routes that it shares them with.

use std::sync::Arc;

use super::levels::Levels;
use super::precedence::{Provenance, Resolved, Source};
use crate::base::Report;
use crate::input::config::CircuitBreakers;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Breakers {
    pub limits: Arc<CircuitBreakers>,
    /// The selector, operation, path or API whose routes share a pool of connections, and count towards the limits.
    pub shared_within: Source,
}

/// The nearest level's limits. That level also decides which routes share them.
pub fn resolve(levels: &Levels<'_>, report: &Report) -> Resolved<Option<Breakers>> {
    let written = levels.nearest_first().filter_map(|level @ (source, settings)| {
        let written = settings.circuit_breakers.as_ref()?;
        let limits = Arc::new(written.value.evaluate(&levels.inputs.environment, report)?);
        let shared_within = source.min(Source::Api);
        Some((Some(Breakers { limits, shared_within }), Provenance::on_level(level, written)))
    });
    Resolved::first_of(written, (None, Provenance::DEFAULT))
}
