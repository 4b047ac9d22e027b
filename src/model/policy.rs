//! A policy is everything that the gateway does with a route's requests, each value with where it came from.

use std::sync::Arc;

use super::precedence::{Levels, Provenance, Resolved, Source};
use super::written_path::BasePath;
use super::{access, advice, retries, timeouts};
use crate::base::diagnostic::Report;
use crate::base::duration::Timeout;
use crate::base::redactable::Redactable;
use crate::config::access::Access;
use crate::config::backend::Backend;
use crate::config::circuit_breakers::CircuitBreakers;
use crate::config::cors::Cors;
use crate::config::reply::Reply;
use crate::config::retries::Retries;
use crate::config::route_settings::Protocol;
use crate::config::route_timeouts::{PerTimer, Timer};

/// A value of a policy. Most are the same in many policies, which then hold one copy.
pub type Shared<T> = Arc<Resolved<T>>;

fn share<T: PartialEq>(resolved: Resolved<T>, like: Option<&Shared<T>>) -> Shared<T> {
    like.filter(|like| ***like == resolved).cloned().unwrap_or_else(|| Arc::new(resolved))
}

/// Builds a policy from resolved values, and shares each that is equal in the policy `$like`.
macro_rules! sharing {
    ($like:ident, Policy { timeouts: $timeouts:expr, $($field:ident: $resolved:expr),* $(,)? }) => {
        Policy {
            $($field: share($resolved, $like.map(|like| &like.$field)),)*
            timeouts: $timeouts.map(|timer, timeout| share(timeout, $like.map(|like| &like.timeouts[timer]))),
        }
    };
}

/// A new field does not compile until `show::facts` lists it and a feature in `envoy::features` carries it.
pub struct Policy {
    pub timeouts: PerTimer<Shared<Timeout>>,
    pub backend: Shared<Arc<Backend>>,
    pub base_path: Shared<BasePath>,
    pub protocol: Shared<Protocol>,
    pub mode: Shared<Mode>,
    /// Replaces the JSON error when a timeout fires.
    pub reply: Shared<Option<Arc<Reply>>>,
    /// With no statuses, only a failed connection is retried.
    pub retries: Shared<Option<Retries>>,
    pub circuit_breakers: Shared<Option<Breakers>>,
    pub access: Shared<Access>,
    pub cors: Shared<Option<Arc<Cors>>>,
    /// Empty for every host.
    pub hosts: Shared<Arc<[Redactable]>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mode {
    Plain,
    /// The route timeout ends at the response's headers, and the stream at `longest`.
    Streaming {
        longest: Timeout,
    },
    /// The client gets 202 at once, and the backend is called afterwards.
    Async,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Breakers {
    pub limits: Arc<CircuitBreakers>,
    /// The routes whose requests count towards the limits together.
    pub shared_within: Sharing,
}

/// The routes that may share a pool of connections: those of one operation, one path or one API.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sharing {
    Operation,
    Path,
    Api,
}

impl Policy {
    /// `backend` is `None` after an error in its URLs. There is then no policy, but other errors are still reported.
    /// `like` is any other policy, to share memory with.
    pub(super) fn resolve(
        levels: &Levels<'_>,
        base_path: &Resolved<BasePath>,
        backend: Option<Resolved<Arc<Backend>>>,
        like: Option<&Policy>,
        report: &Report,
    ) -> Option<Policy> {
        let errors_before = report.errors();
        let (timeouts, mode) = (timeouts::resolve(levels, report), timeouts::mode(levels, report));
        if report.errors() == errors_before {
            advice::for_route(levels, &timeouts, mode.value, report);
        }
        let (backend, hosts) = (backend?, &levels.inputs.exposure.hosts);
        Some(sharing!(
            like,
            Policy {
                timeouts: timeouts,
                retries: retries::resolve(levels, &backend, &mode, &timeouts, report),
                backend: backend,
                base_path: base_path.clone(),
                protocol: levels.nearest(|level| &level.protocol, Protocol::Http1),
                mode: mode,
                reply: levels.optional(|level| &level.reply),
                circuit_breakers: breakers(levels),
                access: access::resolve(levels, report),
                cors: levels.nearest(|level| &level.cors, None),
                hosts: Resolved::new(hosts.value.clone(), Provenance::of_gateway(hosts)),
            }
        ))
    }

    pub fn timeout(&self, timer: Timer) -> Timeout {
        self.timeouts[timer].value
    }

    /// Whether the route timeout is the cap, and not what the file asked for.
    pub fn is_clamped(&self) -> bool {
        self.timeouts[Timer::Route].from.source == Source::Cap
    }
}

fn breakers(levels: &Levels<'_>) -> Resolved<Option<Breakers>> {
    levels.optional(|level| &level.circuit_breakers).map_with_source(|limits, source| {
        let shared_within = match source {
            Source::Operation => Sharing::Operation,
            Source::Path => Sharing::Path,
            _ => Sharing::Api,
        };
        limits.clone().map(|limits| Breakers { limits, shared_within })
    })
}

impl Sharing {
    pub fn name(self) -> &'static str {
        match self {
            Sharing::Operation => "operation",
            Sharing::Path => "path",
            Sharing::Api => "api",
        }
    }
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Mode::Plain => "plain",
            Mode::Streaming { .. } => "streaming",
            Mode::Async => "async",
        }
    }
}
