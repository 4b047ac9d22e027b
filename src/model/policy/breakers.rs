//! A route's circuit breakers, and the routes that it shares them with.

use std::sync::Arc;

use super::levels::Levels;
use super::precedence::{Provenance, Resolved, Source};
use crate::base::Report;
use crate::input::config::CircuitBreakers;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Breakers {
    pub limits: Arc<CircuitBreakers>,
    /// The routes whose requests count towards the limits together.
    pub shared_within: Sharing,
}

/// The routes that may share a pool of connections: those of one selector, operation, path or API.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sharing {
    Selector,
    Operation,
    Path,
    Api,
}

impl Sharing {
    pub fn name(self) -> &'static str {
        match self {
            Sharing::Selector => "selector",
            Sharing::Operation => "operation",
            Sharing::Path => "path",
            Sharing::Api => "api",
        }
    }
}

/// The nearest level's limits. That level also decides which routes share them.
pub fn resolve(levels: &Levels<'_>, report: &Report) -> Resolved<Option<Breakers>> {
    let written = levels.nearest_first().filter_map(|level @ (source, settings)| {
        let written = settings.circuit_breakers.as_ref()?;
        let limits = Arc::new(written.value.evaluate(&levels.inputs.environment, report)?);
        let shared_within = match source {
            Source::Selector => Sharing::Selector,
            Source::Operation => Sharing::Operation,
            Source::Path => Sharing::Path,
            _ => Sharing::Api,
        };
        Some((Some(Breakers { limits, shared_within }), Provenance::on_level(level, written)))
    });
    Resolved::first_of(written, (None, Provenance::DEFAULT))
}
