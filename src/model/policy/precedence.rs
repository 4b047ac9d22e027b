//! A value in force, with the level that it came from and the values that it beat.

use std::fmt;
use std::sync::Arc;

use crate::base::{Origin, Span};
use crate::input::config::{RouteSettings, Timer};
use crate::input::reader::{Position, Setting};

/// The level that a value came from, or the rule that overruled the levels. The nearest level sorts first, and every
/// rule sorts after `Default`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Source {
    /// A table under `[apis."file".operations]`.
    Selector,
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
    /// A rule: no hedge for a method that does more than read, and no inherited retry that could repeat a POST.
    Method,
    /// A rule: retries that an endpoint gets for having several URLs.
    Urls,
    /// A rule: hidden, because the operation's URL is a placeholder.
    Placeholder,
}

impl Source {
    pub fn name(self) -> &'static str {
        match self {
            Source::Selector => "selector",
            Source::Operation => "operation",
            Source::Path => "path",
            Source::Api => "api",
            Source::Gateway => "gateway",
            Source::Default => "default",
            Source::Cap => "cap",
            Source::Route => "route",
            Source::Mode => "mode",
            Source::Method => "method",
            Source::Urls => "urls",
            Source::Placeholder => "placeholder",
        }
    }

    pub fn is_api_file(self) -> bool {
        matches!(self, Source::Operation | Source::Path | Source::Api)
    }

    pub fn is_rule(self) -> bool {
        self > Source::Default
    }
}

/// Where a value came from.
#[derive(Clone, Debug)]
pub struct Provenance {
    pub source: Source,
    /// The key that gave the value, or that triggered the rule. `None` where no key is involved.
    pub position: Option<Arc<Position>>,
    /// The `[apis]` table or the `x-hourgate` that has the key. `None` for any other key.
    pub table: Option<Arc<String>>,
}

impl Provenance {
    pub const DEFAULT: Provenance = Provenance { source: Source::Default, position: None, table: None };

    pub fn new<T>(source: Source, setting: &Setting<T>) -> Provenance {
        Provenance { source, position: Some(setting.position.clone()), table: None }
    }

    pub fn on_level<T>((source, level): (Source, &RouteSettings), setting: &Setting<T>) -> Provenance {
        Provenance { table: level.table.clone(), ..Provenance::new(source, setting) }
    }

    /// The provenance of a key of config.toml, whether it is written or has its default.
    pub fn of_gateway<T>(setting: &Setting<T>) -> Provenance {
        Provenance::new(if setting.at().is_some() { Source::Gateway } else { Source::Default }, setting)
    }

    pub fn at(&self) -> Option<&Span> {
        self.position.as_ref()?.at.as_ref()
    }

    pub fn key(&self) -> Option<&'static str> {
        Some(self.position.as_ref()?.key)
    }

    /// The place of its level in the order of precedence. An `[apis."file"]` table comes before the API's own level.
    pub fn distance(&self) -> (Source, bool) {
        let is_table = self.source == Source::Gateway && self.table.is_some();
        (if is_table { Source::Api } else { self.source }, !is_table)
    }
}

/// Compares by identity: two settings that are only written alike differ.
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
    /// The values that lost, nearest first. If a rule applied, the first is what the levels had chosen.
    overridden: Box<[(T, Provenance)]>,
}

impl<T> Resolved<T> {
    pub fn new(value: T, from: Provenance) -> Resolved<T> {
        Resolved { value, from, overridden: Box::default() }
    }

    /// The first of `written`, which are nearest first, or else `default`.
    pub fn first_of(mut written: impl Iterator<Item = (T, Provenance)>, default: (T, Provenance)) -> Resolved<T> {
        match written.next() {
            Some((value, from)) => Resolved { value, from, overridden: written.chain([default]).collect() },
            None => Resolved::new(default.0, default.1),
        }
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
        let overridden = self.overridden.iter().map(|(value, from)| (convert(value), from.clone())).collect();
        Resolved { value: convert(&self.value), from: self.from.clone(), overridden }
    }
}

/// The key and its place, such as "route on the path, at conf/apis/orders.yaml:9".
impl fmt::Display for Provenance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(Position { key, at, variable }) = self.position.as_deref() else { return f.write_str("the default") };
        let level = match self.source {
            Source::Operation => " on the operation",
            Source::Path => " on the path",
            Source::Api => " on the API",
            _ => "",
        };
        let table = self.table.as_ref().map(|table| format!(" under {table}")).unwrap_or_default();
        let variable = variable.as_ref().map(|name| format!(", through ${{{}}} at {}", name.value, name.span));
        match at {
            // config.toml has no key for these two timers.
            None if [Timer::PerTry.key(), Timer::Hedge.key()].contains(key) => f.write_str("the default"),
            None => write!(f, "the default of {key}"),
            Some(at) if at.text.origin == Origin::Variable => write!(f, "the environment variable {at}"),
            Some(at) => write!(f, "{key}{table}{level}, at {at}{}", variable.unwrap_or_default()),
        }
    }
}
