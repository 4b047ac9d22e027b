//! A policy is everything that the gateway does with a route's requests, each value with where it came from.

use std::sync::Arc;

use super::breakers::{self, Breakers};
use super::levels::Levels;
use super::mode::Mode;
use super::precedence::{Provenance, Resolved, Source};
use super::protection::Access;
use super::rate_limits::{self, RateLimit};
use super::written_path::{self, BasePath};
use super::{Inputs, access, advice, placement, retries, timeouts};
use crate::base::diagnostic::Report;
use crate::base::duration::Timeout;
use crate::base::redactable::Redactable;
use crate::config::backend::Backend;
use crate::config::cors::Cors;
use crate::config::headers::HeaderRules;
use crate::config::health::Check;
use crate::config::reply::Reply;
use crate::config::retries::Retries;
use crate::config::route_settings::{Login, Protocol, RouteSettings};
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
    pub health: Shared<Check>,
    /// The rules of all levels, the gateway's included.
    pub headers: Shared<Option<Arc<HeaderRules>>>,
    pub preserve_host: Shared<bool>,
    pub rewrite_location: Shared<bool>,
    /// A route that is not exposed answers 404.
    pub expose: Shared<bool>,
    pub access: Shared<Access>,
    /// The nearest limit of a selector, operation or path. The API's applies as well.
    pub rate_limit: Shared<Option<RateLimit>>,
    pub api_rate_limit: Shared<Option<RateLimit>>,
    pub login: Shared<Option<Arc<Login>>>,
    pub cors: Shared<Option<Arc<Cors>>>,
    /// The API's own, or else its environment's. Empty for every host.
    pub hosts: Shared<Arc<[Redactable]>>,
}

/// The values that are the same for all of an API's routes.
pub(super) struct ApiPolicy {
    pub base_path: Resolved<BasePath>,
    pub hosts: Resolved<Arc<[Redactable]>>,
    protocol: Resolved<Protocol>,
    cors: Resolved<Option<Arc<Cors>>>,
}

impl ApiPolicy {
    /// `None` if the API has no host in its environment.
    pub fn resolve(api: &Levels<'_>, report: &Report) -> Option<ApiPolicy> {
        let http2 = api.switch(|level| &level.http2, false, report);
        Some(ApiPolicy {
            hosts: placement::hosts(api, report)?,
            base_path: written_path::base(api, report),
            protocol: http2.map(|&is_on| if is_on { Protocol::Http2 } else { Protocol::Http1 }),
            cors: cors(api, report),
        })
    }
}

impl Policy {
    /// `backend` is `None` after an error in its URLs. There is then no policy, but other errors are still reported.
    /// `like` is any other policy, to share memory with.
    pub(super) fn resolve(
        levels: &Levels<'_>,
        shared: &ApiPolicy,
        expose: Resolved<bool>,
        backend: Option<Resolved<Arc<Backend>>>,
        like: Option<&Policy>,
        report: &Report,
    ) -> Option<Policy> {
        let errors_before = report.errors();
        let mode = timeouts::mode(levels, report);
        let timeouts = timeouts::resolve(levels, &mode, report);
        if report.errors() == errors_before && expose.value {
            advice::for_route(levels, &timeouts, mode.value, report);
        }
        let [api_rate_limit, rate_limit] = rate_limits::resolve(levels, report);
        let backend = backend?;
        Some(sharing!(
            like,
            Policy {
                timeouts: timeouts,
                retries: retries::resolve(levels, &backend, &mode, &timeouts, report),
                backend: backend,
                base_path: shared.base_path.clone(),
                protocol: shared.protocol.clone(),
                mode: mode,
                reply: levels.optional(|level| &level.reply),
                circuit_breakers: breakers::resolve(levels, report),
                health: health(levels, report),
                headers: headers(levels, report),
                preserve_host: levels.switch(|level| &level.preserve_host, false, report),
                rewrite_location: levels.switch(|level| &level.rewrite_location, false, report),
                expose: expose,
                access: access::resolve(levels, report),
                rate_limit: rate_limit,
                api_rate_limit: api_rate_limit,
                login: access::login(levels, report),
                cors: shared.cors.clone(),
                hosts: shared.hosts.clone(),
            }
        ))
    }

    pub fn timeout(&self, timer: Timer) -> Timeout {
        self.timeouts[timer].value
    }

    /// The limit on the whole exchange: `total`, or the streaming limit if that is lower.
    pub fn longest_exchange(&self) -> Timeout {
        match self.mode.value {
            Mode::Streaming { longest } => self.timeout(Timer::Total).min(longest),
            Mode::Plain | Mode::Async => self.timeout(Timer::Total),
        }
    }

    /// The most attempts after the first. Hedges and retries draw on the same count.
    pub fn further_attempts(&self) -> u32 {
        let retries = self.retries.value.as_ref().map_or(0, |retries| retries.count);
        retries.max(self.timeout(Timer::Hedge).is_on().into())
    }

    /// Whether it has retries that a level asked for. Those that it gets unasked list no status.
    pub fn retries_statuses(&self) -> bool {
        self.retries.value.as_ref().is_some_and(|retries| !retries.statuses.is_empty())
    }

    /// The limit on retries in flight that takes the place of the gateway's budget.
    pub fn max_retries(&self) -> Option<u32> {
        self.circuit_breakers.value.as_ref()?.limits.max_retries
    }

    /// Whether the route timeout is the cap, and not what the file asked for.
    pub fn is_clamped(&self) -> bool {
        self.timeouts[Timer::Route].from.source == Source::Cap
    }
}

/// The API's CORS policy, with the variables in its origins filled in. Only hourgate's own `cors` key may have any.
fn cors(api: &Levels<'_>, report: &Report) -> Resolved<Option<Arc<Cors>>> {
    let mut cors = api.nearest(|level| &level.cors, None);
    if let (Some(policy), Some(at), Some(_)) = (&mut cors.value, cors.from.at(), &cors.from.table) {
        let fill = |origin: &Redactable| Some(api.inputs.environment.substitute(origin, at, report)?.0);
        Arc::make_mut(policy).origins = policy.origins.iter().filter_map(fill).collect();
    }
    cors
}

/// The header rules of all levels together. No level overrides another as a whole, so each rule has its own position.
fn headers(levels: &Levels<'_>, report: &Report) -> Resolved<Option<Arc<HeaderRules>>> {
    let written = || levels.nearest_first().filter_map(|level| Some((level, level.1.headers.as_ref()?)));
    let Some((level, nearest)) = written().next() else { return Resolved::new(None, Provenance::DEFAULT) };
    let Inputs { config, environment, .. } = levels.inputs;
    let all = written().map(|(_, rules)| &*rules.value);
    let rules = HeaderRules::of(all, config.router.deadline_header.value.as_ref(), environment, report);
    Resolved::new((!rules.0.is_empty()).then(|| Arc::new(rules)), Provenance::on_level(level, nearest))
}

fn health(levels: &Levels<'_>, report: &Report) -> Resolved<Check> {
    let (defaults, environment) = (&levels.inputs.config.router.health, &levels.inputs.environment);
    let evaluate = |level: &RouteSettings| {
        let written = level.health.as_ref()?;
        let check = written.value.as_ref().and_then(|check| check.evaluate(defaults, environment, report));
        Some(written.with(check.map_or(Check::Tcp, |check| Check::Http(check.into()))))
    };
    levels.resolve(evaluate, (Check::Tcp, Provenance::DEFAULT))
}
