//! A [`Policy`] is everything that the gateway does with a route's requests.
//!
//! [`Levels`] lists the places where a route's settings may be written, nearest first, and picks the nearest value. A
//! *rule*, such as the cap on timeouts, may then overrule that value. The result is a [`Resolved`], which also keeps
//! the value's [`Provenance`] and the values that it beat. Start at `Policy::resolve`, which calls the file of each
//! setting.

pub mod addresses;
pub mod breakers;
pub mod cors;
pub mod credentials;
pub mod levels;
pub mod precedence;
pub mod rate_limits;
pub mod retries;
pub mod timeouts;
pub mod urls;

use std::sync::Arc;

use super::access::protection::Access;
use super::routing::placement;
use super::routing::written_path::{self, BasePath};
use super::{Route, access, lints};
use crate::base::{Redactable, Report, Timeout};
use crate::input::config::{
    Backend, Balance, Check, Cors, HeaderRules, Login, PerTimer, Protocol, Reply, Retries, Router, Rule, Timer,
};
use breakers::Breakers;
use credentials::Recipient;
use levels::Levels;
use precedence::{Resolved, Source};
use rate_limits::RateLimit;
use timeouts::Mode;
use urls::Backends;

/// A value of a policy. Most values are the same in many policies, which share one copy.
pub type Shared<T> = Arc<Resolved<T>>;

fn share<T: PartialEq>(resolved: Resolved<T>, like: Option<&Shared<T>>) -> Shared<T> {
    like.filter(|like| ***like == resolved).cloned().unwrap_or_else(|| Arc::new(resolved))
}

/// Builds a policy from resolved values, and reuses each value that is equal in the policy `$like`.
macro_rules! sharing {
    ($like:ident, Policy { timeouts: $timeouts:expr, $($field:ident: $resolved:expr),* $(,)? }) => {
        Policy {
            $($field: share($resolved, $like.map(|like| &like.$field)),)*
            timeouts: $timeouts.map(|timer, timeout| share(timeout, $like.map(|like| &like.timeouts[timer]))),
        }
    };
}

/// A new field does not compile until `change::policy` says what harm it can do, `report::route::facts` lists it, and a
/// feature in `envoy::features` carries it.
#[derive(Clone)]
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
    pub balance: Shared<Balance>,
    pub health: Shared<Check>,
    /// The rules of all levels, the gateway's included.
    pub headers: Shared<Option<Arc<HeaderRules>>>,
    pub preserve_host: Shared<bool>,
    pub rewrite_location: Shared<bool>,
    /// Whether a template of one segment takes `%2F` and `%5C`.
    pub encoded_slashes: Shared<bool>,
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
        let http2 = api.speaks_http2(report);
        Some(ApiPolicy {
            hosts: placement::hosts(api, report)?,
            base_path: written_path::base(api, report),
            protocol: http2.map(|&is_on| if is_on { Protocol::Http2 } else { Protocol::Http1 }),
            cors: cors::resolve(api, report),
        })
    }
}

impl Policy {
    /// `like` is any other policy, to share memory with.
    pub(super) fn resolve(
        levels: &Levels<'_>,
        shared: &ApiPolicy,
        expose: Resolved<bool>,
        (backend, backends): (Resolved<Arc<Backend>>, &Backends<'_>),
        like: Option<&Policy>,
        report: &Report,
    ) -> Policy {
        let errors_before = report.errors();
        let mode = timeouts::mode(levels, report);
        let timeouts = timeouts::resolve(levels, &mode, report);
        if report.errors() == errors_before && expose.value {
            lints::timeouts::for_route(levels, &timeouts, mode.value, report);
        }
        let (api_rate_limit, rate_limit) =
            (rate_limits::for_api(levels, report), rate_limits::for_route(levels, report));
        let recipient = Recipient { levels, backend: &backend.value, backends };
        let (headers, login) = (credentials::headers(&recipient, report), credentials::login(&recipient, report));
        sharing!(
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
                balance: addresses::balance(levels),
                health: addresses::health(levels, shared.protocol.value, report),
                headers: headers,
                preserve_host: levels.switch(|level| &level.preserve_host, false, report),
                rewrite_location: levels.switch(|level| &level.rewrite_location, true, report),
                encoded_slashes: levels.switch(|level| &level.encoded_slashes, false, report),
                expose: expose,
                access: access::resolve(levels, report),
                rate_limit: rate_limit,
                api_rate_limit: api_rate_limit,
                login: login,
                cors: shared.cors.clone(),
                hosts: shared.hosts.clone(),
            }
        )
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

    /// Whether some level asked for retries. The retries that a route gets by default list no status.
    pub fn retries_statuses(&self) -> bool {
        self.retries.value.as_ref().is_some_and(|retries| !retries.statuses.is_empty())
    }

    /// The limit on retries in flight that takes the place of the gateway's budget.
    pub fn max_retries(&self) -> Option<u32> {
        self.circuit_breakers.value.as_ref()?.limits.max_retries
    }

    /// The header rules, except those of `[router.headers]`.
    pub fn own_rules(&self) -> impl Iterator<Item = &Rule> {
        self.headers.value.iter().flat_map(|rules| &rules.0).filter(|rule| !rule.is_gateway_wide)
    }

    /// The *limits* that apply to an admitted request: rate limits, circuit breakers and header rules.
    pub fn limits(&self) -> impl PartialEq {
        // A new limit goes here, in the next two functions, and in `Restrictions`. Any other field gets a `_`.
        #[rustfmt::skip]
        let Policy {
            rate_limit, api_rate_limit, circuit_breakers, headers, timeouts: _, backend: _, base_path: _, protocol: _,
            mode: _, reply: _, retries: _, balance: _, health: _, preserve_host: _, rewrite_location: _,
            encoded_slashes: _, expose: _, access: _, login: _, cors: _, hosts: _,
        } = self;
        (&rate_limit.value, &api_rate_limit.value, &circuit_breakers.value, &headers.value)
    }

    pub fn has_limit(&self) -> bool {
        self.rate_limit.value.is_some()
            || self.api_rate_limit.value.is_some()
            || self.circuit_breakers.value.is_some()
            || self.own_rules().next().is_some()
    }

    /// Whether this policy has a limit that does not apply to a request under `other`.
    pub fn has_limit_beyond(&self, other: &Policy) -> bool {
        // Two limits with equal values still have separate counters.
        fn is_beyond<T>(own: &Resolved<Option<T>>, other: &Resolved<Option<T>>) -> bool {
            own.value.is_some() && own.from != other.from
        }
        let is_lacking = |rule: &Rule| other.own_rules().all(|its| its.effect() != rule.effect());
        is_beyond(&self.rate_limit, &other.rate_limit)
            || is_beyond(&self.api_rate_limit, &other.api_rate_limit)
            || is_beyond(&self.circuit_breakers, &other.circuit_breakers)
            || (!Arc::ptr_eq(&self.headers, &other.headers) && self.own_rules().any(is_lacking))
    }

    /// Whether the route timeout is the cap, and not what the file asked for.
    pub fn is_clamped(&self) -> bool {
        self.timeouts[Timer::Route].from.source == Source::Cap
    }
}

impl Route {
    /// Whether the route honours its caller's deadline. Without `deadlineHeader`, only gRPC has deadlines. A route with
    /// a limit on the whole exchange counts too, since Envoy would write that limit over the caller's `grpc-timeout`.
    pub fn honours_deadline(&self, router: &Router) -> bool {
        let policy = &self.policy;
        let may_be_grpc = policy.protocol.value == Protocol::Http2 && self.id.takes_method("POST");
        policy.mode.value != Mode::Async
            && (router.deadline_header.value.is_some() || may_be_grpc || policy.longest_exchange().is_on())
    }
}
