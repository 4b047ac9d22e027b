//! Every timer that runs on a request to one route: its limit, the phases in which it runs, and its reasons.

use super::facts::{self, Column, Fact};
use crate::base::Timeout;
use crate::input::config::Timer;
use crate::input::reader::Setting;
use crate::model::{Api, Mode, Policy, Provenance, Route, Source};

/// The life of a request, in order.
#[derive(Clone, Copy)]
pub enum Phase {
    Headers,
    Body,
    Connecting,
    Waiting,
    Response,
    Afterwards,
}

impl Phase {
    /// The phase's index in [`PHASES`].
    pub fn index(self) -> usize {
        self as usize
    }
}

pub const PHASES: [&str; 6] =
    ["request headers", "request body", "connecting", "backend at work", "response", "between requests"];

pub struct RunningTimer {
    pub name: &'static str,
    pub limit: Timeout,
    /// The first and the last phase in which it runs.
    pub phases: (Phase, Phase),
    pub measures: &'static str,
    pub reasons: Vec<String>,
    pub is_clamped: bool,
}

fn coverage(timer: Timer, mode: Mode) -> ((Phase, Phase), &'static str) {
    use Phase::*;
    match (timer, mode) {
        (Timer::Route, Mode::Plain) => {
            ((Connecting, Response), "from the end of the request to the end of the response, retries included")
        }
        (Timer::Route, Mode::Streaming { .. }) => {
            ((Waiting, Waiting), "until the response begins, as this route streams")
        }
        (Timer::Route, Mode::Async) => {
            ((Connecting, Response), "the call to the backend, after the client has its 202")
        }
        (Timer::PerTry, _) => ((Waiting, Waiting), "one attempt, from its open connection until the response begins"),
        (Timer::Hedge, _) => ((Waiting, Waiting), "the wait for a response before a second attempt joins the first"),
        (Timer::Total, _) => ((Body, Response), "the whole exchange, slow uploads and slow readers included"),
        (Timer::Idle, _) => ((Body, Response), "silence in both directions during the request"),
        (Timer::Connect, _) => ((Connecting, Connecting), "opening a connection to the backend"),
        (Timer::PoolIdle, _) => ((Afterwards, Afterwards), "how long an unused backend connection stays open"),
    }
}

pub fn for_route(route: &Route) -> Vec<RunningTimer> {
    let policy = &route.policy;
    let running = |fact: Fact<'_>| {
        let Column::Timeout(timer) = fact.column else { return None };
        let (phases, measures) = coverage(timer, policy.mode.value);
        let (reasons, is_clamped) = (fact.reasons(), fact.resolved.from.source == Source::Cap);
        Some(RunningTimer { name: fact.name, limit: policy.timeout(timer), phases, measures, reasons, is_clamped })
    };
    facts::list(route).into_iter().filter_map(running).collect()
}

/// The timers that only config.toml sets.
pub fn for_gateway(api: &Api, policy: &Policy) -> Vec<RunningTimer> {
    use Phase::*;
    let timeouts = &api.inputs.config.timeouts;
    let running = |name, setting: &Setting<Timeout>, phases, measures| RunningTimer {
        name,
        limit: setting.value,
        phases,
        measures,
        reasons: vec![format!("from {}", Provenance::of_gateway(setting))],
        is_clamped: false,
    };
    let mut all = vec![
        running("requestHeaders", &timeouts.request_headers, (Headers, Headers), "receiving the request's headers"),
        running("request", &timeouts.request, (Headers, Body), "receiving the whole request"),
        running("clientIdle", &timeouts.client_idle, (Afterwards, Afterwards), "a client connection with no request"),
    ];
    if api.inputs.environment.https().is_some() {
        all.insert(0, running("handshake", &timeouts.handshake, (Headers, Headers), "a client's TLS handshake"));
    }
    if let Mode::Streaming { .. } = policy.mode.value {
        all.push(running("maxStreaming", &timeouts.max_streaming, (Body, Response), "the longest that a stream lasts"));
    }
    all
}
