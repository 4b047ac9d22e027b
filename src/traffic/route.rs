//! A route as traffic knows it: its key, its name, and the settings that it is judged by. A running server sends the
//! last two with each tally, so that the commands need no files.

use xxhash_rust::xxh3::xxh3_64;

use super::outcome::Fired;
use super::proto::{Limit, RouteName, Settings};
use super::stats::verdict::Limits;
use crate::base::dialects;
use crate::base::duration::Timeout;
use crate::base::redactable::PLACEHOLDER;
use crate::base::text::{Span, printable};
use crate::input::config::apis::selector::Selector;
use crate::input::config::apis::table::Selected;
use crate::input::config::environment;
use crate::input::config::route::timeouts::Timer;
use crate::input::openapi::{Operation, Side};
use crate::model::policy::precedence::{Provenance, Source};
use crate::model::routing::path::Template;
use crate::model::{Api, Mode, Policy, Route, RouteId, table_name};
use crate::report::route::reasons;

/// A hash of a [`RouteId`] that holds no secret. It is stored, so it can never change.
pub type RouteKey = u64;

pub fn key_of(id: &RouteId) -> RouteKey {
    RouteName::of(id).key()
}

impl RouteName {
    pub fn of(id: &RouteId) -> RouteName {
        RouteName {
            environment: id.environment.to_string(),
            side: id.side.name().into(),
            method: id.method.to_string(),
            host: id.host.as_ref().map_or("", |host| host.0.shown()).into(),
            path: id.path.text.to_string(),
        }
    }

    /// From [the route's name in Envoy](RouteId::name).
    pub fn parse(environment: &str, side: Side, name: &str) -> Option<RouteName> {
        let (method, target) = name.split_once(' ')?;
        let (host, path) = target.split_at(target.find('/')?);
        let [environment, side, method, host, path] = [environment, side.name(), method, host, path].map(String::from);
        Some(RouteName { environment, side, method, host, path })
    }

    pub fn key(&self) -> RouteKey {
        // Or a secret's name would be taken for a template's.
        let mut pieces = self.path.split(PLACEHOLDER);
        let first = pieces.next().unwrap_or_default().to_owned();
        let path = pieces.fold(first, |path, piece| path + "$env(" + &piece.replacen('}', ")", 1));
        let outline = Template::parse(&path).map_or(path, |template| template.outline());
        xxh3_64([&*self.environment, &self.side, &self.method, &self.host, &outline].join(" ").as_bytes())
    }

    /// "GET /orders/{id} (sandbox) in staging".
    pub fn text(&self) -> String {
        let side = if self.side == Side::Production.name() { String::new() } else { format!(" ({})", self.side) };
        let place =
            if self.environment == environment::DEFAULT { String::new() } else { format!(" in {}", self.environment) };
        printable(&format!("{} {}{}{side}{place}", self.method, self.host, self.path))
    }
}

pub fn limits(api: &Api, route: &Route) -> Limits {
    let cap = api.inputs.config.timeouts.cap.value;
    Limits { route: route.policy.timeout(Timer::Route), cap, is_streaming: is_streaming(&route.policy) }
}

pub fn is_streaming(policy: &Policy) -> bool {
    matches!(policy.mode.value, Mode::Streaming { .. })
}

/// The timer that ends a slow request first. A tally has the time of all attempts together, so `perTry`
/// counts only where no other attempt follows one that reached the backend.
pub fn tightest(policy: &Policy) -> Fired {
    let is_retried = policy
        .retries
        .value
        .as_ref()
        .is_some_and(|retries| retries.count > 0 && (retries.on_reset || !retries.statuses.is_empty()));
    let others = [Some(Fired::Total), (!is_retried).then_some(Fired::PerTry)].into_iter().flatten();
    others.fold(
        Fired::Route,
        |best, other| if policy.timeout(other.timer()) < policy.timeout(best.timer()) { other } else { best },
    )
}

impl Limit {
    fn new(value: Timeout, from: &Provenance) -> Limit {
        let is_own = match (from.source, &from.table) {
            (Source::Selector, Some(table)) => !table.contains("*\"]"),
            (source, _) => source == Source::Operation,
        };
        let at = from.at().map(ToString::to_string).unwrap_or_default();
        Limit { millis: value.millis(), origin: reasons::origin(from), at, is_shared: !is_own }
    }

    /// A clamped one has the place of what was asked for.
    pub fn of(policy: &Policy, fired: Fired) -> Limit {
        let timeout = &policy.timeouts[fired.timer()];
        let mut limit = Limit::new(timeout.value, timeout.asked().1);
        if timeout.from.source == Source::Cap {
            limit.origin += &format!(", where {} is clamped by {}", timeout.asked().0, reasons::origin(&timeout.from));
        }
        limit
    }

    pub fn timeout(&self) -> Timeout {
        self.millis.map_or(Timeout::Off, Timeout::Millis)
    }
}

/// The header for the timeouts of one operation, and the selector that keeps that from being added to config.toml.
fn own_table<'a>(api: &'a Api, operation: &Operation) -> (String, Option<&'a Selected>) {
    let (method, path, table) = (&operation.method.value, &operation.path.value, api.inputs.table.as_deref());
    let selected = |selector: Selector| table?.operations.get(&selector);
    let same = selected(Selector::Path {
        method: Some(method.to_ascii_uppercase()),
        outline: dialects::outline(path),
        is_prefix: false,
    });
    let by_id = operation.id.as_ref().and_then(|id| selected(Selector::OperationId(id.to_string())));
    let is_closed =
        |same: &&Selected| same.routes.has_timeouts_key() || !same.span.before().trim_start().starts_with('[');
    let in_the_way = by_id.filter(|by_id| by_id.routes.timeout(Timer::Route).is_some()).or(same.filter(is_closed));
    // A key that is there must be spelled as it is there, or TOML would take it for another.
    let key = |written: Option<&Span>, new: &str| {
        written.map_or_else(|| serde_json::Value::from(new).to_string(), |span| span.text.content[span.range()].into())
    };
    let file = key(table.map(|table| &table.span), table_name(&api.inputs.file));
    let request = key(same.map(|same| &same.span), &format!("{method} {path}"));
    (format!("[apis.{file}.operations.{request}.timeouts]"), in_the_way)
}

impl Settings {
    pub fn of(api: &Api, route: &Route) -> Settings {
        let (policy, operation, cap) = (&route.policy, api.operation(route), &api.inputs.config.timeouts.cap);
        let (table, in_the_way) = own_table(api, operation);
        Settings {
            file: api.inputs.shown_file.to_string(),
            mode: policy.mode.value.name().into(),
            limits: Fired::ALL.map(|fired| Limit::of(policy, fired)).into(),
            cap: Some(Limit::new(cap.value, &Provenance::of_gateway(cap))),
            tightest: tightest(policy) as i32,
            table,
            operation_at: operation.method.span.to_string(),
            table_at: in_the_way.map(|selected| selected.span.to_string()).unwrap_or_default(),
        }
    }

    pub fn limit(&self, fired: Fired) -> Limit {
        self.limits.get(fired as usize).cloned().unwrap_or_default()
    }

    pub fn for_verdict(&self) -> Limits {
        Limits {
            route: self.limits.first().map_or(Timeout::Off, Limit::timeout),
            cap: self.cap.as_ref().map_or(Timeout::Off, Limit::timeout),
            is_streaming: self.mode == Mode::Streaming { longest: Timeout::Off }.name(),
        }
    }
}
