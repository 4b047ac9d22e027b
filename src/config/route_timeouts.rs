//! The timeouts of a route as they are written: `x-timeouts`, or `timeouts` under `[apis."file"]`.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use super::reply::Reply;
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::duration::{self, Timeout, Unit};
use crate::base::fields::Fields;
use crate::base::text::{Span, Spanned};
use crate::base::tree::Node;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timer {
    Route,
    PerTry,
    Total,
    Idle,
    Connect,
    PoolIdle,
}

impl Timer {
    pub const ALL: [Timer; 6] =
        [Timer::Route, Timer::PerTry, Timer::Total, Timer::Idle, Timer::Connect, Timer::PoolIdle];

    pub fn key(self) -> &'static str {
        match self {
            Timer::Route => "route",
            Timer::PerTry => "perTry",
            Timer::Total => "total",
            Timer::Idle => "idle",
            Timer::Connect => "connect",
            Timer::PoolIdle => "poolIdle",
        }
    }

    pub fn zero(self) -> Zero {
        match self {
            Timer::Connect => Zero::Invalid,
            Timer::PoolIdle => Zero::AtOnce,
            _ => Zero::Off,
        }
    }
}

/// One value for each [`Timer`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PerTimer<T>([T; 6]);

impl<T> PerTimer<T> {
    pub fn from_fn(value: impl FnMut(Timer) -> T) -> PerTimer<T> {
        PerTimer(Timer::ALL.map(value))
    }
}

impl<T> Index<Timer> for PerTimer<T> {
    type Output = T;

    fn index(&self, timer: Timer) -> &T {
        &self.0[timer as usize]
    }
}

impl<T> IndexMut<Timer> for PerTimer<T> {
    fn index_mut(&mut self, timer: Timer) -> &mut T {
        &mut self.0[timer as usize]
    }
}

/// What 0 means for a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zero {
    Off,
    AtOnce,
    /// As if the key were absent.
    Unset,
    /// Neither 0 nor `off` is allowed.
    Invalid,
}

/// The rules for reading one key's duration.
#[derive(Clone, Copy, Debug)]
pub struct DurationKey {
    pub name: &'static str,
    pub unit: Unit,
    pub zero: Zero,
}

impl DurationKey {
    /// `context` ends the subject of a message, for a value that came from a variable.
    pub fn interpret(self, text: &str, span: &Span, context: &str, report: &Report) -> Option<Timeout> {
        let name = self.name;
        let invalid = |problem: String| {
            let unit = if self.unit == Unit::Seconds { "seconds" } else { "milliseconds" };
            let help = format!("write a number of {unit}, or a duration such as \"500ms\" or \"1m30s\"");
            report
                .add(Diagnostic::error(Code::InvalidDuration, span, format!("`{name}`{context} {problem}")).help(help));
        };
        let parsed = duration::parse(text, self.unit).map_err(|problem| invalid(problem.to_string())).ok()?;
        if parsed.rounded_up {
            let message = format!("`{name}`{context} is below 1ms, which Envoy would read as off; 1ms applies");
            report.add(Diagnostic::warning(Code::DurationRounded, span, message).help("write 1ms or more"));
        }
        match (parsed.limit, self.zero) {
            (Timeout::Millis(0) | Timeout::Off, Zero::Invalid) => {
                invalid("must be above 0, and cannot be off".into());
                None
            }
            (Timeout::Millis(0), Zero::Off) => Some(Timeout::Off),
            (Timeout::Millis(0), Zero::Unset) => None,
            (limit, _) => Some(limit),
        }
    }

    /// Reads a value that cannot hold variables.
    pub fn read(self, node: Node<'_>, report: &Report) -> Option<Timeout> {
        if node.reject_unset(report) {
            return None;
        }
        self.interpret(node.scalar().unwrap_or_default(), &node.span(), "", report)
    }

    /// Reads a value that may hold `${variables}`.
    pub fn read_written(self, node: Node<'_>, report: &Report) -> Option<Written> {
        let value = match node.scalar() {
            Some(text) if text.contains("${") => Value::Template(text.into()),
            _ => Value::Fixed(self.read(node, report)?),
        };
        Some(Written { key: self, value, span: node.span() })
    }
}

#[derive(Clone, Debug)]
pub enum Value {
    Fixed(Timeout),
    /// Text with `${variables}`, which each environment reads for itself.
    Template(Box<str>),
}

/// A duration in a file.
#[derive(Clone, Debug)]
pub struct Written {
    pub key: DurationKey,
    pub value: Value,
    pub span: Span,
}

#[derive(Clone, Debug, Default)]
pub struct RouteTimeouts {
    /// A list, because most levels set none or one.
    timers: Vec<(Timer, Written)>,
    pub response: Option<Arc<Reply>>,
    pub streaming: Option<Box<Spanned<bool>>>,
    pub asynchronous: Option<Box<Spanned<bool>>>,
}

/// Timers that start before a route is known, as users may spell them, and the key in config.toml for each.
const GATEWAY_ONLY: [(&[&str], &str); 3] = [
    (&["read", "request"], "requestTimeoutInSeconds"),
    (
        &["header", "headers", "readheader", "readheaders", "requestheader", "requestheaders"],
        "requestHeadersTimeoutInSeconds",
    ),
    (&["clientidle", "connectionidle", "serveridle", "idletimeoutinseconds"], "idleTimeoutInSeconds"),
];

fn gateway_key(key: &str) -> Option<&'static str> {
    let key = key.to_ascii_lowercase().replace(['_', '-'], "");
    let stem = key.trim_end_matches("inseconds").trim_end_matches("timeout");
    let mut rows = GATEWAY_ONLY.iter();
    rows.find(|(names, _)| names.contains(&stem) || names.contains(&key.as_str())).map(|(_, gateway_key)| *gateway_key)
}

impl RouteTimeouts {
    /// `layers` is a value, and what its `$ref` leads on to. The first with a key wins.
    pub fn read(layers: &[Node<'_>], report: &Report) -> RouteTimeouts {
        let timer = |timer: Timer, node: Node<'_>| {
            let key = DurationKey { name: timer.key(), unit: Unit::Seconds, zero: timer.zero() };
            Some((timer, key.read_written(node, report)?))
        };
        let (maps, mut short_form) = match layers.split_last() {
            Some((last, maps)) if !last.is_map() => (maps, Some(*last)),
            _ => (layers, None),
        };
        if let Some(empty) = short_form.take_if(|node| node.is_null()) {
            let diagnostic = Diagnostic::error(Code::InvalidDuration, &empty.span(), "no timeout is given here");
            report.add(diagnostic.help("write a duration such as \"500ms\", or indent the keys that belong under it"));
        }
        let fields = Fields::layered(maps, report);
        let value = |which: Timer| fields.get(which.key()).or(short_form.filter(|_| which == Timer::Route));
        let flag = |name| {
            let node = fields.get(name)?;
            Some(Box::new(Spanned { value: node.boolean(report)?, span: node.span() }))
        };
        let mut timeouts = RouteTimeouts {
            timers: Timer::ALL.into_iter().filter_map(|which| timer(which, value(which)?)).collect(),
            response: fields.get("response").map(|node| {
                let fields = Fields::of([node], report);
                let reply = Reply::read(|key| fields.get(key), node.span(), report);
                fields.finish(&[]);
                Arc::new(reply)
            }),
            streaming: flag("streaming"),
            asynchronous: flag("async"),
        };
        timeouts.timers.shrink_to_fit();
        for (key, _) in fields.take_where(|key| gateway_key(key).is_some()) {
            let message = format!(
                "this timer starts before a route is known; set `{}` under [router.connectionTimeout] in config.toml, \
                 or `total` here",
                gateway_key(key.name()).unwrap_or_default()
            );
            report.add(Diagnostic::error(Code::GatewayOnlyTimeout, &key.span(), message));
        }
        let under_response = ["status", "body", "contentType", "close"].map(|key| (key, "under `response`"));
        let in_endpoint = [("timeoutInMillis", "under an endpoint's `advanceEndpointConfig`; here, write `route`")];
        fields.finish(&[&under_response[..], &in_endpoint].concat());
        timeouts
    }

    pub fn get(&self, timer: Timer) -> Option<&Written> {
        self.timers.iter().find(|(which, _)| *which == timer).map(|(_, written)| written)
    }
}
