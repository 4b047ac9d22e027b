//! What one level says about the routes under it.

use std::sync::Arc;

use super::access::{AccessRule, WrittenSwitch};
use super::balance::{self, BALANCE, Balance};
use super::circuit_breakers::CircuitBreakers;
use super::cors::{self, Cors};
use super::headers::HeaderRules;
use super::health::WrittenCheck;
use super::rate_limit::WrittenLimit;
use super::reply::Reply;
use super::retries::WrittenRetries;
use super::timeouts::{self, Timer};
use super::urls::{self, Urls};
use crate::base::{Code, Diagnostic, Redactable};
use crate::input::config::{OrVariable, VariableDuration, Written, WrittenDuration};
use crate::input::reader::{BOOLEAN, Block, Key, Setting};

/// What the gateway speaks to a backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Http1,
    Http2,
}

/// What the gateway logs in to a backend with, by HTTP's basic authentication.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Login {
    pub username: Redactable,
    pub password: Redactable,
}

pub const EXPOSE: &str = "expose";

/// The settings of one level: the gateway, a table under `[apis]`, or an API, path, operation, `x-hourgate` or endpoint
/// object in an API file. A field is `None` where the level leaves it to those above. Every operation may have one of
/// these, so a large value is behind a pointer.
#[derive(Clone, Default)]
pub struct RouteSettings {
    /// For hourgate's own keys, what they stand under: `[apis."file"]`, or `x-hourgate`.
    pub table: Option<Arc<String>>,
    /// For production, and for the sandbox.
    pub urls: [Option<Box<Urls>>; 2],
    /// Beats an endpoint object's `type`.
    pub failover: Option<Setting<Written<bool>>>,
    pub balance: Option<Setting<Balance>>,
    pub expose: Option<Setting<Written<bool>>>,
    pub base_path: Option<Setting<Redactable>>,
    pub http2: Option<Setting<Written<bool>>>,
    /// A list, because most levels set none or one.
    pub timeouts: Box<[(Timer, Setting<WrittenDuration>)]>,
    pub streaming: Option<Setting<bool>>,
    pub asynchronous: Option<Setting<bool>>,
    pub reply: Option<Setting<Arc<Reply>>>,
    pub retries: Option<Setting<Arc<WrittenRetries>>>,
    pub circuit_breakers: Option<Setting<Arc<CircuitBreakers<Written<u32>>>>>,
    /// The value is `None` for a check that is switched off.
    pub health: Option<Setting<Option<Arc<WrittenCheck>>>>,
    /// The value is `None` for a policy that is switched off.
    pub cors: Option<Setting<Option<Arc<Cors>>>>,
    pub headers: Option<Setting<Arc<HeaderRules>>>,
    /// For the sandbox side alone, where they beat `headers`.
    pub sandbox_headers: Option<Setting<Arc<HeaderRules>>>,
    pub preserve_host: Option<Setting<Written<bool>>>,
    pub rewrite_location: Option<Setting<Written<bool>>>,
    pub encoded_slashes: Option<Setting<Written<bool>>>,
    /// Only in an API file. It does not count in the `passthrough` mode.
    pub switch: Option<Setting<WrittenSwitch>>,
    /// Only in config.toml.
    pub access: Option<Setting<Arc<AccessRule>>>,
    /// Only in config.toml.
    pub forward_credentials: Option<Setting<bool>>,
    pub rate_limit: Option<Setting<Arc<WrittenLimit>>>,
    /// Only in an endpoint object. It counts only under Choreo Connect's rules.
    pub login: Option<Setting<Arc<Login>>>,
}

impl RouteSettings {
    /// Reads hourgate's own keys that every level has. They stand under `table`.
    pub fn read(level: &Block<'_>, table: String) -> RouteSettings {
        let switch = |name, about| level.key(name, about).setting(OrVariable(BOOLEAN));
        let production = level.key("urls", "Where production requests go, path included.");
        let sandbox = level.key("sandboxUrls", "Where sandbox requests go, path included.");
        let sandbox_headers = level.key("sandboxHeaders", "As `headers`, for the sandbox alone.");
        let settings = RouteSettings {
            table: Some(table.into()),
            urls: [read_urls(production, level), read_urls(sandbox, level)],
            failover: switch("failover", "Use the first URL that is well, and not all in turn."),
            balance: level.key("balance", balance::ABOUT).setting(BALANCE),
            retries: WrittenRetries::read_own(level),
            circuit_breakers: CircuitBreakers::read_own(level),
            health: WrittenCheck::read(
                level.key("health", "Check the backends with a GET of this path, or by \"grpc\"."),
            ),
            expose: level.report().suspecting(|| switch(EXPOSE, "With false, requests get 404.")),
            rate_limit: WrittenLimit::read(level),
            sandbox_headers: HeaderRules::read(sandbox_headers, false),
            ..RouteSettings::read_common_keys(level, false)
        };
        settings.with_timeouts(level.key("timeouts", "As x-timeouts. Those in config.toml are not capped."))
    }

    /// Adds what the block of timeouts under `key` says.
    pub fn with_timeouts(mut self, key: Key<'_, '_>) -> RouteSettings {
        let block = key.defined_as("timeouts").short_for(Timer::Route.key()).with_hints(&timeouts::HINTS).table();
        if block.span().is_none() {
            return self;
        }
        if let Some(empty) = block.take_empty_shorthand() {
            let help = "write a duration such as \"500ms\", or indent the keys that belong under it";
            block.report().add(Diagnostic::error(Code::InvalidDuration, &empty, "no timeout is given here").help(help));
        }
        let timer = |timer: Timer| {
            Some((timer, block.key(timer.key(), timer.about()).setting(VariableDuration(timer.value_type()))?))
        };
        self.timeouts = Timer::all().filter_map(timer).collect();
        self.reply = Reply::read(block.key("response", "The reply when `route`, `perTry`, `total` or `idle` fires."));
        let switch = |name, about| block.key(name, about).setting(BOOLEAN);
        self.streaming = switch("streaming", "`route` bounds only the wait for the response's headers.");
        self.asynchronous = switch("async", "Answer 202 at once, and call the backend afterwards.");
        timeouts::report_gateway_timers(&block);
        self
    }

    /// Reads what `[router]` says for every route, but for the timeouts, which have keys of their own there.
    pub fn read_gateway(router: &Block<'_>) -> RouteSettings {
        let reply = router.key("timeoutResponse", "The reply to a timeout, for every route without its own.");
        let cors = router.key("cors", "CORS for every API that has no policy of its own.");
        let (reply, mut cors) = (Reply::read(reply), Cors::read(&cors.choreo_table(), &cors::ROUTER));
        if let Some(Setting { value: Some(policy), position }) = &mut cors
            && let Some(at) = &position.at
        {
            policy.refuse_credentials_for_all(at, router.report());
        }
        RouteSettings { reply, cors, ..RouteSettings::read_common_keys(router, true) }
    }

    /// Reads the keys that `[router]` has in the same form as every other level.
    fn read_common_keys(level: &Block<'_>, is_gateway_wide: bool) -> RouteSettings {
        let switch = |name, about| level.key(name, about).setting(OrVariable(BOOLEAN));
        let headers = level.key("headers", "Headers to set or remove. Levels add up, and the nearer wins for a name.");
        RouteSettings {
            headers: HeaderRules::read(headers, is_gateway_wide),
            preserve_host: switch("preserveHost", "Send the backend the client's Host."),
            rewrite_location: switch("rewriteLocation", "Turn a Location in the backend's URL into the public one."),
            encoded_slashes: switch("encodedSlashes", "Let a template of one segment take %2F and %5C."),
            ..RouteSettings::default()
        }
    }

    /// Whether this level hides its routes in some environment.
    pub fn may_hide(&self) -> bool {
        self.expose.as_ref().is_some_and(|expose| !matches!(expose.value, Written::Fixed(true)))
    }

    /// Whether this level may keep some callers out.
    pub fn restricts(&self) -> bool {
        self.may_hide() || self.access.as_ref().is_some_and(|rule| rule.value.may_restrict())
    }

    pub fn has_timeouts_key(&self) -> bool {
        !self.timeouts.is_empty() || self.streaming.is_some() || self.asynchronous.is_some() || self.reply.is_some()
    }

    pub fn timeout(&self, timer: Timer) -> Option<&Setting<WrittenDuration>> {
        self.timeouts.iter().find(|(which, _)| *which == timer).map(|(_, written)| written)
    }
}

fn read_urls<'a>(key: Key<'_, 'a>, level: &Block<'a>) -> Option<Box<Urls>> {
    let entry = urls::entry(key)?;
    entry.value.require_items("at least one URL", level.report());
    Some(Setting::written(urls::read(entry.value, level), entry.spelling, entry.key.span()).into())
}
