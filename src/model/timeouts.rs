//! The one place that chooses each timeout of a route, and records why.

use std::sync::Arc;

use super::Inputs;
use crate::base::diagnostic::Report;
use crate::base::duration::Timeout;
use crate::base::text::{Span, quoted};
use crate::config::gateway_timeouts::Setting;
use crate::config::route_timeouts::{PerTimer, RouteTimeouts, Timer, Value, Written};
use crate::openapi::{Endpoint, Level, Operation, Side};

/// How far above the route timeout an unset idle timeout is raised.
const IDLE_MARGIN_MILLIS: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Operation,
    Path,
    Api,
    /// config.toml.
    Gateway,
    Default,
    /// Clamped to the maximum route timeout.
    Cap,
    /// An idle timeout raised above the route timeout.
    Route,
}

impl Source {
    pub fn name(self) -> &'static str {
        match self {
            Source::Operation => "operation",
            Source::Path => "path",
            Source::Api => "api",
            Source::Gateway => "gateway",
            Source::Default => "default",
            Source::Cap => "cap",
            Source::Route => "route",
        }
    }

    pub fn is_api_file(self) -> bool {
        matches!(self, Source::Operation | Source::Path | Source::Api)
    }
}

/// A value that one level offers.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub limit: Timeout,
    pub source: Source,
    pub key: &'static str,
    /// `None` for a built-in default.
    pub at: Option<Span>,
    /// The variable that gave the value, and where it is defined.
    pub variable: Option<(String, Span)>,
}

impl From<&Setting> for Candidate {
    fn from(setting: &Setting) -> Candidate {
        let source = if setting.at.is_some() { Source::Gateway } else { Source::Default };
        Candidate { limit: setting.limit, source, key: setting.key, at: setting.at.clone(), variable: None }
    }
}

#[derive(Clone, Debug)]
pub struct Choice {
    pub limit: Timeout,
    /// The winner's, unless a rule changed its value.
    pub source: Source,
    pub winner: Candidate,
    /// Nearest first.
    pub lost: Vec<Candidate>,
}

/// The levels above one side of one operation.
pub struct Levels<'a> {
    pub inputs: &'a Inputs,
    /// Nearest first.
    pub levels: [(Source, &'a Level); 3],
    /// The nearest endpoint object of this side, and its level.
    pub endpoint: Option<(Source, &'a Arc<Endpoint>)>,
}

impl<'a> Levels<'a> {
    pub fn of(inputs: &'a Inputs, operation: &'a Operation, side: Side) -> Levels<'a> {
        let levels = [
            (Source::Operation, &*operation.level),
            (Source::Path, &*operation.path_level),
            (Source::Api, &inputs.spec.level),
        ];
        let endpoint = levels.iter().find_map(|(source, level)| Some((*source, level.endpoint(side)?)));
        Levels { inputs, levels, endpoint }
    }

    /// Every block of timeouts, nearest first. The operator's settings for the file replace the API's own.
    fn blocks(&self) -> [(Source, Option<&'a RouteTimeouts>); 4] {
        let [operation, path, api] = self.levels.map(|(source, level)| (source, level.timeouts.as_deref()));
        [operation, path, (Source::Gateway, self.inputs.settings().map(|settings| &settings.timeouts)), api]
    }

    /// The nearest value of a key that is no duration.
    pub fn nearest<T>(&self, key: impl Fn(&'a RouteTimeouts) -> Option<T>) -> Option<T> {
        self.blocks().into_iter().find_map(|(_, block)| key(block?))
    }

    pub fn choose(&self, report: &Report) -> PerTimer<Choice> {
        let mut choices = PerTimer::from_fn(|timer| {
            let mut lost = self.candidates(timer, report);
            let winner = lost.remove(0);
            Choice { limit: winner.limit, source: winner.source, winner, lost }
        });
        let cap = self.inputs.config.timeouts.cap.limit;
        let route = &mut choices[Timer::Route];
        if route.source.is_api_file() && route.limit > cap {
            (route.limit, route.source) = (cap, Source::Cap);
        }
        if let Timeout::Millis(route) = route.limit
            && let idle = &mut choices[Timer::Idle]
            && idle.source == Source::Default
            && idle.limit <= Timeout::Millis(route)
        {
            (idle.limit, idle.source) = (Timeout::Millis(route + IDLE_MARGIN_MILLIS), Source::Route);
        }
        choices
    }

    /// Nearest first, and never empty: the gateway's value comes last.
    fn candidates(&self, timer: Timer, report: &Report) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        for (source, block) in self.blocks() {
            let endpoint = self.endpoint.filter(|(level, _)| timer == Timer::Route && *level == source);
            let in_endpoint = endpoint.and_then(|(_, endpoint)| endpoint.timeout.as_ref());
            let written = in_endpoint.into_iter().chain(block.and_then(|block| block.get(timer)));
            candidates.extend(written.filter_map(|written| self.evaluate(written, source, report)));
        }
        candidates.push((&self.inputs.config.timeouts.route_defaults[timer]).into());
        candidates
    }

    fn evaluate(&self, written: &Written, source: Source, report: &Report) -> Option<Candidate> {
        let environment = &self.inputs.environment;
        let (limit, variable) = match &written.value {
            Value::Fixed(limit) => (*limit, None),
            Value::Template(template) => {
                let (text, variable) = environment.substitute(template, &written.span, report)?;
                let context = variable.map(|(name, at)| {
                    format!(", from {} of environment {} ({at}),", quoted(name), quoted(&environment.name))
                });
                let limit = written.key.interpret(&text, &written.span, &context.unwrap_or_default(), report)?;
                (limit, variable.map(|(name, at)| (name.to_owned(), at.clone())))
            }
        };
        Some(Candidate { limit, source, key: written.key.name, at: Some(written.span.clone()), variable })
    }
}
