//! The settings that a route's traffic is judged by. A server sends them with each tally, so commands need no files.

use super::outcome::Fired;
use super::proto::{Limit, Settings};
use super::stats::verdict::Limits;
use crate::base::{Span, Timeout, dialects};
use crate::input::config::{Selected, Selector, Timer};
use crate::input::openapi::Operation;
use crate::model::{Api, Mode, Policy, Provenance, Route, Source, table_name};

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
    let retries = policy.retries.value.as_ref();
    let is_retried = retries.is_some_and(|it| it.count > 0 && (it.on_reset || !it.statuses.is_empty()));
    let timers = [Fired::Route, Fired::Total, Fired::PerTry];
    let candidates = if is_retried { &timers[..2] } else { &timers };
    candidates.iter().copied().min_by_key(|fired| policy.timeout(fired.timer())).unwrap_or(Fired::Route)
}

impl Limit {
    fn new(value: Timeout, from: &Provenance) -> Limit {
        let is_own = match (from.source, &from.table) {
            (Source::Selector, Some(table)) => !table.contains("*\"]"),
            (source, _) => source == Source::Operation,
        };
        let at = from.at().map(ToString::to_string).unwrap_or_default();
        Limit { millis: value.millis(), origin: from.to_string(), at, is_shared: !is_own }
    }

    /// A limit that the cap has clamped keeps the position of the value that was asked for.
    pub fn from_policy(policy: &Policy, fired: Fired) -> Limit {
        let timeout = &policy.timeouts[fired.timer()];
        let mut limit = Limit::new(timeout.value, timeout.asked().1);
        if timeout.from.source == Source::Cap {
            limit.origin += &format!(", where {} is clamped by {}", timeout.asked().0, timeout.from);
        }
        limit
    }

    pub fn timeout(&self) -> Timeout {
        self.millis.map_or(Timeout::Off, Timeout::Millis)
    }
}

/// Returns the TOML header of a table for one operation's timeouts, and any selector in config.toml that would clash
/// with that table or outrank it.
fn timeouts_table<'a>(api: &'a Api, operation: &Operation) -> (String, Option<&'a Selected>) {
    let (method, path, table) = (&operation.method.value, &operation.path.value, api.inputs.table.as_deref());
    let selected = |selector: Selector| table?.operations.get(&selector);
    let (upper, outline) = (method.to_ascii_uppercase(), dialects::outline(path));
    let same = selected(Selector::Path { method: Some(upper), outline, is_prefix: false });
    let by_id = operation.id.as_ref().and_then(|id| selected(Selector::OperationId(id.to_string())));
    let is_closed =
        |same: &&Selected| same.routes.has_timeouts_key() || !same.span.before().trim_start().starts_with('[');
    let obstacle = by_id.filter(|by_id| by_id.routes.timeout(Timer::Route).is_some()).or(same.filter(is_closed));
    // An existing key must keep its spelling, or TOML would take it for another key.
    let key = |written: Option<&Span>, new: &str| {
        written.map_or_else(|| serde_json::Value::from(new).to_string(), |span| span.text.content[span.range()].into())
    };
    let file = key(table.map(|table| &table.span), table_name(&api.inputs.file));
    let request = key(same.map(|same| &same.span), &format!("{method} {path}"));
    (format!("[apis.{file}.operations.{request}.timeouts]"), obstacle)
}

impl Settings {
    pub fn new(api: &Api, route: &Route) -> Settings {
        let (policy, operation, cap) = (&route.policy, api.operation(route), &api.inputs.config.timeouts.cap);
        let (table, obstacle) = timeouts_table(api, operation);
        Settings {
            file: api.inputs.shown_file.to_string(),
            mode: policy.mode.value.name().into(),
            limits: Fired::ALL.map(|fired| Limit::from_policy(policy, fired)).into(),
            cap: Some(Limit::new(cap.value, &Provenance::of_gateway(cap))),
            tightest: tightest(policy) as i32,
            table,
            operation_at: operation.method.span.to_string(),
            table_at: obstacle.map(|selected| selected.span.to_string()).unwrap_or_default(),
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
