//! APIs as the gateway serves them: routes, their backends, and each timeout with the reason for it.

pub mod advice;
pub mod backend;
mod build;
pub mod changes;
pub mod lookup;
pub mod path;
pub mod timeouts;
mod written_path;

use std::fmt;
use std::sync::Arc;

use crate::base::diagnostic::Report;
use crate::base::duration::Timeout;
pub use crate::base::text::FileKey;
use crate::config::cors::Cors;
use crate::config::environment::Environment;
use crate::config::reply::Reply;
use crate::config::route_timeouts::PerTimer;
use crate::config::{ApiSettings, Config};
use crate::openapi::{self, Operation, Side, Spec};
use backend::Pool;
pub use build::build;
use path::Template;
use timeouts::Choice;

/// Everything that an API's routes follow from.
#[derive(Clone)]
pub struct Inputs {
    pub file: FileKey,
    /// The file as the user would name it.
    pub shown_file: Arc<str>,
    pub spec: Arc<Spec>,
    pub config: Arc<Config>,
    pub environment: Arc<Environment>,
    /// The security mode. It stands apart from `config`, which for a stale API may be an older one.
    pub closed: bool,
}

/// One API in one environment.
#[derive(Clone)]
pub struct Api {
    pub inputs: Inputs,
    /// How many of a request's first segments the backend does not see.
    pub base_segments: usize,
    pub routes: Vec<Route>,
}

#[derive(Clone)]
pub struct Route {
    operation: usize,
    pub side: Side,
    pub method: Arc<str>,
    pub path: Arc<Template>,
    pub pool: Arc<Pool>,
    /// The values alone; [`Api::choices`] works out the reasons again when somebody asks.
    pub limits: PerTimer<Timeout>,
    /// The route timeout is the cap, and not what the file asked for.
    pub clamped: bool,
    pub mode: Mode,
    pub reply: Option<Arc<Reply>>,
    pub retry: Option<Arc<Retry>>,
    /// The closed security mode answers 401.
    pub refused: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Plain,
    Streaming,
    Async,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Retry {
    pub count: u32,
    /// Empty when only a failed connection is retried, on another of the endpoint's URLs.
    pub statuses: Vec<u32>,
}

/// What no two files may share.
pub type Claim = (Side, Arc<str>, Arc<Template>);

/// Each route of `apis`, with its API.
pub fn routes_of<'a>(apis: impl Iterator<Item = &'a Api>) -> impl Iterator<Item = (&'a Api, &'a Route)> {
    apis.flat_map(|api| api.routes.iter().map(move |route| (api, route)))
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Mode::Plain => "plain",
            Mode::Streaming => "streaming",
            Mode::Async => "async",
        }
    }
}

impl Route {
    pub fn claim(&self) -> Claim {
        (self.side, self.method.clone(), self.path.clone())
    }
}

/// The names that `[apis."name"]` may give a file: its own, or its project's folder.
pub fn settings_names(file: &str) -> impl Iterator<Item = &str> {
    std::iter::once(file).chain(openapi::project_of(file).map(|folder| folder.trim_end_matches('/')))
}

impl Inputs {
    fn settings(&self) -> Option<&ApiSettings> {
        settings_names(&self.file).find_map(|name| self.config.apis.get(name))
    }
}

impl Api {
    pub fn title(&self) -> &str {
        self.inputs.spec.title.as_deref().unwrap_or(&self.inputs.file)
    }

    pub fn operation(&self, route: &Route) -> &Operation {
        &self.inputs.spec.operations[route.operation]
    }

    pub fn choices(&self, route: &Route) -> PerTimer<Choice> {
        timeouts::Levels::of(&self.inputs, self.operation(route), route.side).choose(&Report::default())
    }

    pub fn cors(&self) -> Option<&Arc<Cors>> {
        self.inputs.spec.cors.as_ref().or(self.inputs.config.router.cors.as_ref()).filter(|cors| cors.enabled)
    }
}

impl fmt::Display for Retry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} on a failed connection", self.count)?;
        self.statuses.iter().try_for_each(|status| write!(f, " or {status}"))
    }
}
#[cfg(test)]
mod tests;
