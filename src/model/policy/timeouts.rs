//! A route's timeouts and its mode: the nearest values, and the rules that may overrule them.

use super::levels::Levels;
use super::precedence::{Provenance, Resolved, Source};
use crate::base::{Code, Diagnostic, Report, Timeout};
use crate::input::config::gateway::timeouts::HTTP_2_POOL_IDLE;
use crate::input::config::{PerTimer, Timer};
use crate::model::MethodKind;

/// How far above the route timeout an unset idle timeout is raised.
const IDLE_MARGIN_MILLIS: u64 = 1000;

pub type Timeouts = PerTimer<Resolved<Timeout>>;

/// How a route answers: in one piece, as a stream, or before the backend has answered.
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

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Mode::Plain => "plain",
            Mode::Streaming { .. } => "streaming",
            Mode::Async => "async",
        }
    }
}

pub fn resolve(levels: &Levels<'_>, mode: &Resolved<Mode>, report: &Report) -> Timeouts {
    let (gateway, environment) = (&levels.inputs.config.timeouts, &levels.inputs.environment);
    let mut timeouts = PerTimer::from_fn(|timer| {
        let default = &gateway.route_defaults[timer];
        let is_for_http2 = timer == Timer::PoolIdle && default.at().is_none() && levels.speaks_http2(report).value;
        let default = (if is_for_http2 { HTTP_2_POOL_IDLE } else { default.value }, Provenance::of_gateway(default));
        levels.resolve(|level| level.timeout(timer)?.evaluate(environment, report), default)
    });
    let route = &mut timeouts[Timer::Route];
    if route.from.source.is_api_file() && route.value > gateway.cap.value {
        route.overrule(gateway.cap.value, Provenance::new(Source::Cap, &gateway.cap));
    }
    if let Timeout::Millis(route) = route.value
        && let idle = &mut timeouts[Timer::Idle]
        && idle.from.source == Source::Default
        && idle.value <= Timeout::Millis(route)
    {
        let by = Provenance { source: Source::Route, ..Provenance::DEFAULT };
        idle.overrule(Timeout::Millis(route + IDLE_MARGIN_MILLIS), by);
    }
    limit_hedge(&mut timeouts, levels.method, mode, report);
    timeouts
}

/// Switches the hedge off unless the route is plain and its method only reads.
fn limit_hedge(timeouts: &mut Timeouts, method: MethodKind, mode: &Resolved<Mode>, report: &Report) {
    let (hedge, per_try) = (&timeouts[Timer::Hedge], &timeouts[Timer::PerTry]);
    let (Timeout::Millis(_), Some(at)) = (hedge.value, hedge.from.at()) else { return };
    if method != MethodKind::Read {
        timeouts[Timer::Hedge].overrule(Timeout::Off, Provenance { source: Source::Method, ..Provenance::DEFAULT });
    } else if mode.value != Mode::Plain {
        timeouts[Timer::Hedge].overrule(Timeout::Off, Provenance { source: Source::Mode, ..mode.from.clone() });
    } else if let (Timeout::Millis(_), Some(other)) = (per_try.value, per_try.from.at()) {
        let message = format!("a route cannot have both `hedge` and `perTry`, which is set at {other}");
        let help = "set one of them to `off` beside the other: `hedge` lets a slow attempt go on, and `perTry` ends it";
        report.add(Diagnostic::error(Code::InvalidValue, at, message).help(help));
    }
}

pub fn mode(levels: &Levels<'_>, report: &Report) -> Resolved<Mode> {
    let asynchronous = levels.nearest(|level| &level.asynchronous, false);
    // An operation that declares events streams, unless a level says otherwise.
    let default = match levels.notes().find_map(|(_, notes)| notes.event_stream.as_ref()) {
        Some(declared) if !asynchronous.value => (true, Provenance::new(Source::Operation, declared)),
        _ => (false, Provenance::DEFAULT),
    };
    let streaming = levels.resolve(|level| level.streaming.clone(), default);
    let is_both = streaming.value && asynchronous.value;
    if is_both && let Some((other, at)) = streaming.from.at().zip(asynchronous.from.at()) {
        let message = format!("a route cannot be both async and streaming, which is set at {other}");
        report.add(Diagnostic::error(Code::InvalidValue, at, message).help("set one of them to false"));
    }
    let longest = levels.inputs.config.timeouts.max_streaming.value;
    // The provenance is that of the flag that is on, or else that undoes a farther level's, or else that is written.
    let weight =
        |flag: &Resolved<bool>| (flag.value, flag.lost().iter().any(|(is_on, _)| *is_on), flag.from.at().is_some());
    if weight(&asynchronous) >= weight(&streaming) {
        return asynchronous.map(|&is_on| if is_on { Mode::Async } else { Mode::Plain });
    }
    streaming.map(|&is_on| if is_on { Mode::Streaming { longest } } else { Mode::Plain })
}
