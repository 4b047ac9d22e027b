//! What one level says about the routes under it.

use std::sync::Arc;

use super::access::WrittenAccess;
use super::circuit_breakers::CircuitBreakers;
use super::cors::{self, Cors};
use super::durations::WrittenDuration;
use super::reply::Reply;
use super::retries::Retries;
use super::route_timeouts::{self, Timer};
use crate::base::redactable::Redactable;
use crate::reader::types::AnyText;
use crate::reader::{Block, Setting};

/// What the gateway speaks to a backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Http1,
    Http2,
}

/// The settings of one level: the gateway, an `[apis."file"]` table, or an API, path, operation or endpoint object
/// in an API file. A field is `None` where the level leaves it to those above. Every operation may have one of
/// these, so a large value is behind a pointer.
#[derive(Default)]
pub struct RouteSettings {
    pub base_path: Option<Setting<Redactable>>,
    pub protocol: Option<Setting<Protocol>>,
    /// A list, because most levels set none or one.
    pub timeouts: Box<[(Timer, Setting<WrittenDuration>)]>,
    pub streaming: Option<Setting<bool>>,
    pub asynchronous: Option<Setting<bool>>,
    pub reply: Option<Setting<Arc<Reply>>>,
    pub retries: Option<Setting<Arc<Retries>>>,
    pub circuit_breakers: Option<Setting<Arc<CircuitBreakers>>>,
    /// The value is `None` for a policy that is switched off.
    pub cors: Option<Setting<Option<Arc<Cors>>>>,
    /// Counts only in the closed security mode.
    pub access: Option<Setting<WrittenAccess>>,
}

impl RouteSettings {
    /// Reads hourgate's own keys for a level, as under `[apis."file"]`.
    pub(super) fn read(level: &Block<'_>) -> RouteSettings {
        let mut settings = RouteSettings {
            base_path: level.key("basePath", "Replaces the base path.").setting(AnyText),
            ..RouteSettings::default()
        };
        route_timeouts::read(
            level.key("timeouts", "Replaces the API-level timeouts, and is not capped."),
            &mut settings,
        );
        settings
    }

    /// Reads what `[router]` says for every route, but for the timeouts, which have keys of their own there.
    pub(super) fn read_gateway(router: &Block<'_>) -> RouteSettings {
        let reply = router.key("timeoutResponse", "The reply to a timeout, for every route without its own.");
        let cors = router.key("cors", "CORS for every API that has no policy of its own.");
        RouteSettings {
            reply: Reply::read(reply.unlisted()),
            cors: Cors::read(&cors.unlisted().table(), &cors::ROUTER),
            ..RouteSettings::default()
        }
    }

    pub fn timeout(&self, timer: Timer) -> Option<&Setting<WrittenDuration>> {
        self.timeouts.iter().find(|(which, _)| *which == timer).map(|(_, written)| written)
    }
}
