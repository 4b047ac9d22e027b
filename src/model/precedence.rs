//! The one rule of precedence: each setting comes from the nearest level that has it.

use std::sync::Arc;

use super::Inputs;
use crate::base::text::Span;
use crate::config::api_settings::ApiSettings;
use crate::config::route_settings::RouteSettings;
use crate::openapi::{Endpoint, Level, Side};
use crate::reader::{Position, Setting};

/// The level that a value came from, the nearest first, or the rule that overruled the levels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Operation,
    Path,
    Api,
    /// config.toml.
    Gateway,
    Default,
    /// A rule: clamped to the gateway's maximum.
    Cap,
    /// A rule: an idle timeout raised above the route timeout.
    Route,
    /// A rule: switched off on a streaming or async route.
    Mode,
    /// A rule: retries that an endpoint gets for having several URLs.
    Urls,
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
            Source::Mode => "mode",
            Source::Urls => "urls",
        }
    }

    pub fn is_api_file(self) -> bool {
        matches!(self, Source::Operation | Source::Path | Source::Api)
    }

    pub fn is_rule(self) -> bool {
        match self {
            Source::Operation | Source::Path | Source::Api | Source::Gateway | Source::Default => false,
            Source::Cap | Source::Route | Source::Mode | Source::Urls => true,
        }
    }
}

/// Where a value came from.
#[derive(Clone, Debug)]
pub struct Provenance {
    pub source: Source,
    /// For a rule, the setting that brought it to bear. `None` where no key is involved.
    pub position: Option<Arc<Position>>,
}

impl Provenance {
    pub const DEFAULT: Provenance = Provenance { source: Source::Default, position: None };

    pub fn of<T>(source: Source, setting: &Setting<T>) -> Provenance {
        Provenance { source, position: Some(setting.position.clone()) }
    }

    /// For a key of config.toml, written or not.
    pub fn of_gateway<T>(setting: &Setting<T>) -> Provenance {
        Provenance::of(if setting.at().is_some() { Source::Gateway } else { Source::Default }, setting)
    }

    pub fn at(&self) -> Option<&Span> {
        self.position.as_ref()?.at.as_ref()
    }
}

/// Equal for the very same setting, and not for two that are written alike.
impl PartialEq for Provenance {
    fn eq(&self, other: &Provenance) -> bool {
        self.source == other.source
            && self.position.as_ref().map(Arc::as_ptr) == other.position.as_ref().map(Arc::as_ptr)
    }
}

/// A value in force, with where it came from and what it beat.
#[derive(Clone, Debug, PartialEq)]
pub struct Resolved<T> {
    pub from: Provenance,
    pub value: T,
    /// Nearest first. After a rule, the first is what the levels had chosen.
    overridden: Box<[(T, Provenance)]>,
}

impl<T> Resolved<T> {
    pub fn new(value: T, from: Provenance) -> Resolved<T> {
        Resolved { value, from, overridden: Box::default() }
    }

    /// What the levels chose, before any rule.
    pub fn asked(&self) -> (&T, &Provenance) {
        match self.overridden.first() {
            Some((value, from)) if self.from.source.is_rule() => (value, from),
            _ => (&self.value, &self.from),
        }
    }

    /// What the farther levels say, nearest first.
    pub fn lost(&self) -> &[(T, Provenance)] {
        &self.overridden[usize::from(self.from.source.is_rule())..]
    }

    /// Replaces what the levels chose. `by` is a rule, and only one may apply to a value.
    pub fn overrule(&mut self, value: T, by: Provenance) {
        debug_assert!(by.source.is_rule() && !self.from.source.is_rule());
        let asked = (std::mem::replace(&mut self.value, value), std::mem::replace(&mut self.from, by));
        self.overridden = std::iter::once(asked).chain(std::mem::take(&mut self.overridden)).collect();
    }

    pub fn map<'r, U>(&'r self, convert: impl Fn(&'r T) -> U) -> Resolved<U> {
        self.map_with_source(|value, _| convert(value))
    }

    pub fn map_with_source<'r, U>(&'r self, convert: impl Fn(&'r T, Source) -> U) -> Resolved<U> {
        let overridden =
            self.overridden.iter().map(|(value, from)| (convert(value, from.source), from.clone())).collect();
        Resolved { value: convert(&self.value, self.from.source), from: self.from.clone(), overridden }
    }
}

/// The levels above one side of an operation. A policy follows from these alone.
pub struct Levels<'a> {
    pub inputs: &'a Inputs,
    pub side: Side,
    /// Those in the API file, nearest first.
    pub in_file: [(Source, &'a Level); 3],
    /// The file's `[apis."file"]` table.
    pub table: Option<&'a ApiSettings>,
    /// The nearest endpoint object of this side, and its level.
    pub endpoint: Option<(Source, &'a Endpoint)>,
}

/// Equal for two [`Levels`] of one API that give the same policy.
pub type LevelsId = (Side, [*const Level; 3]);

impl<'a> Levels<'a> {
    pub fn new(inputs: &'a Inputs, [operation, path]: [&'a Level; 2], side: Side) -> Levels<'a> {
        let in_file = [(Source::Operation, operation), (Source::Path, path), (Source::Api, &inputs.spec.level)];
        let endpoint = in_file.iter().find_map(|(source, level)| Some((*source, &**level.endpoint(side)?)));
        Levels { inputs, side, in_file, table: inputs.table(), endpoint }
    }

    pub fn id(&self) -> LevelsId {
        // The rest follows from these within one API. A field that does not must be part of the id.
        let Levels { side, in_file, inputs: _, table: _, endpoint: _ } = self;
        (*side, in_file.map(|(_, level)| std::ptr::from_ref(level)))
    }

    /// The order of precedence: the operation, its path, `[apis."file"]`, the API, the gateway. The nearest endpoint
    /// object comes just before the level that it stands on.
    fn nearest_first(&self) -> impl Iterator<Item = (Source, &'a RouteSettings)> {
        let [operation, path, api] = self.in_file.map(|(source, level)| {
            let endpoint = self.endpoint.filter(|(at, _)| *at == source).map(|(_, endpoint)| &endpoint.settings);
            endpoint.into_iter().chain([&level.settings]).map(move |settings| (source, settings))
        });
        let table = self.table.map(|table| (Source::Gateway, &table.routes));
        operation.chain(path).chain(table).chain(api).chain([(Source::Gateway, &self.inputs.config.routes)])
    }

    /// The nearest value that `read` finds, or else `default`.
    pub fn resolve<T>(
        &self,
        read: impl Fn(&'a RouteSettings) -> Option<Setting<T>>,
        default: (T, Provenance),
    ) -> Resolved<T> {
        let mut written = self.nearest_first().filter_map(|(source, settings)| {
            let Setting { value, position } = read(settings)?;
            Some((value, Provenance { source, position: Some(position) }))
        });
        match written.next() {
            Some((value, from)) => Resolved { value, from, overridden: written.chain([default]).collect() },
            None => Resolved::new(default.0, default.1),
        }
    }

    /// For a setting whose default no key of config.toml gives.
    pub fn nearest<T: Clone>(&self, field: impl Fn(&RouteSettings) -> &Option<Setting<T>>, default: T) -> Resolved<T> {
        self.resolve(|settings| field(settings).clone(), (default, Provenance::DEFAULT))
    }

    /// For a setting that is off unless some level has it.
    pub fn optional<T: Clone>(&self, field: impl Fn(&RouteSettings) -> &Option<Setting<T>>) -> Resolved<Option<T>> {
        let some = |setting: &Setting<T>| setting.with(Some(setting.value.clone()));
        self.resolve(|settings| field(settings).as_ref().map(some), (None, Provenance::DEFAULT))
    }
}
