//! The one rule of precedence: each setting comes from the nearest level that has it.

use super::precedence::{Provenance, Resolved, Source};
use crate::base::Report;
use crate::input::config::{ApiKeys, RouteSettings, Selected, Written};
use crate::input::openapi::{Endpoint, Level, Notes, Operation, SILENT, Side, WrittenSecurity};
use crate::input::reader::{BOOLEAN, Setting};
use crate::model::Inputs;

/// What it means for a request to reach its backend twice, by its method (RFC 9110, 9.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MethodKind {
    /// The request only reads, so it may be hedged, and retried by default.
    Read,
    /// Repeating the request has no further effect.
    Idempotent,
    /// POST, PATCH, and any method that HTTP does not define.
    NotIdempotent,
}

impl MethodKind {
    pub fn from_method(method: &str) -> MethodKind {
        match method {
            "GET" | "HEAD" | "OPTIONS" => MethodKind::Read,
            "PUT" | "DELETE" | "TRACE" | "QUERY" => MethodKind::Idempotent,
            _ => MethodKind::NotIdempotent,
        }
    }
}

/// The levels above one side of an operation. A policy depends on nothing else.
pub struct Levels<'a> {
    pub inputs: &'a Inputs,
    pub side: Side,
    pub method: MethodKind,
    /// The selectors that match, the most specific first.
    pub selected: Vec<&'a Selected>,
    /// The levels in the API file, nearest first.
    pub in_file: [(Source, &'a Level); 3],
    /// The nearest endpoint object of this side, and its level.
    pub endpoint: Option<(Source, &'a Endpoint)>,
    /// The operation's own `security`, if the security mode acts on it.
    pub security: Option<&'a WrittenSecurity>,
}

/// Equal for two [`Levels`] of one API that give the same policy.
pub type LevelsId = (Side, MethodKind, Vec<*const Selected>, [*const Level; 3], Option<*const WrittenSecurity>);

impl<'a> Levels<'a> {
    pub fn new(inputs: &'a Inputs, selected: Vec<&'a Selected>, operation: &'a Operation, side: Side) -> Levels<'a> {
        let method = MethodKind::from_method(&operation.method.value);
        let security =
            if inputs.exposure.rules.mode.value.reads_security() { operation.security.as_ref() } else { None };
        let in_file = Levels::in_file(inputs, &operation.level, &operation.path_level, side);
        Levels { selected, method, security, ..in_file }
    }

    /// The levels of the API as a whole.
    pub fn of_api(inputs: &'a Inputs) -> Levels<'a> {
        Levels::in_file(inputs, &SILENT, &SILENT, Side::Production)
    }

    fn in_file(inputs: &'a Inputs, operation: &'a Level, path: &'a Level, side: Side) -> Levels<'a> {
        let in_file = [(Source::Operation, operation), (Source::Path, path), (Source::Api, &inputs.spec.level)];
        let endpoint = in_file.iter().find_map(|(source, level)| Some((*source, &**level.endpoint(side)?)));
        Levels { inputs, side, method: MethodKind::Read, selected: Vec::new(), in_file, endpoint, security: None }
    }

    /// The same levels, for the given side.
    pub fn on(&self, side: Side) -> Levels<'a> {
        let [operation, path, _] = self.in_file.map(|(_, level)| level);
        Levels { selected: self.selected.clone(), ..Levels::in_file(self.inputs, operation, path, side) }
    }

    /// The given item of [`Levels::nearest_first`] and the levels that are farther than it.
    pub fn outwards_from(&self, (source, settings): (Source, &RouteSettings)) -> Levels<'a> {
        let selected = self.selected.iter().copied().skip_while(|each| !std::ptr::eq(&each.routes, settings)).collect();
        let [operation, path, _] = self.in_file.map(|(at, level)| if at < source { &**SILENT } else { level });
        Levels { selected, ..Levels::in_file(self.inputs, operation, path, self.side) }
    }

    pub fn id(&self) -> LevelsId {
        // Within one API, the ignored fields follow from the others. Any other new field must be part of the id.
        let Levels { side, method, selected, in_file, security, inputs: _, endpoint: _ } = self;
        let selected = selected.iter().map(|selected| std::ptr::from_ref(*selected)).collect();
        let in_file = in_file.map(|(_, level)| std::ptr::from_ref(level));
        (*side, *method, selected, in_file, security.map(std::ptr::from_ref))
    }

    /// The order of precedence: the selectors, the operation, its path, `[apis."file"]`, the API, the gateway. On a
    /// level of the file, `x-hourgate` comes first, and then the endpoint object if it is the nearest.
    pub fn nearest_first(&self) -> impl Iterator<Item = (Source, &'a RouteSettings)> {
        let [operation, path, api] = self.in_file.map(|(source, level)| {
            let endpoint = self.endpoint.filter(|(at, _)| *at == source).map(|(_, endpoint)| &endpoint.settings);
            let all = [level.own.as_deref(), endpoint, Some(&level.settings)];
            all.into_iter().flatten().map(move |settings| (source, settings))
        });
        let selected = self.selected.iter().map(|selected| (Source::Selector, &selected.routes));
        let table = self.inputs.table.as_ref().map(|table| (Source::Gateway, &table.routes));
        let gateway = [(Source::Gateway, &self.inputs.config.routes)];
        selected.chain(operation).chain(path).chain(table).chain(api).chain(gateway)
    }

    /// The keys that only a whole API has: those of `[apis."file"]`, and then those of the top-level `x-hourgate`.
    pub fn api_keys(&self) -> impl Iterator<Item = ((Source, &'a RouteSettings), &'a ApiKeys)> {
        let Inputs { table, spec, .. } = self.inputs;
        let in_table = table.as_ref().map(|table| ((Source::Gateway, &table.routes), &table.keys));
        in_table.into_iter().chain(spec.level.own.as_deref().map(|own| ((Source::Api, own), &spec.keys)))
    }

    /// The notes of the file's levels, nearest first.
    pub fn notes(&self) -> impl Iterator<Item = (Source, &'a Notes)> {
        self.in_file.into_iter().filter_map(|(source, level)| Some((source, level.notes.as_deref()?)))
    }

    /// The nearest value that `read` finds, or else `default`.
    pub fn resolve<T>(
        &self,
        read: impl Fn(&'a RouteSettings) -> Option<Setting<T>>,
        default: (T, Provenance),
    ) -> Resolved<T> {
        let written = self.nearest_first().filter_map(|(source, level)| {
            let Setting { value, position } = read(level)?;
            Some((value, Provenance { source, position: Some(position), table: level.table.clone() }))
        });
        Resolved::first_of(written, default)
    }

    /// Resolves a setting whose default is built in.
    pub fn nearest<T: Clone>(&self, field: impl Fn(&RouteSettings) -> &Option<Setting<T>>, default: T) -> Resolved<T> {
        self.resolve(|settings| field(settings).clone(), (default, Provenance::DEFAULT))
    }

    /// Resolves a setting that is off unless some level has it.
    pub fn optional<T: Clone>(&self, field: impl Fn(&RouteSettings) -> &Option<Setting<T>>) -> Resolved<Option<T>> {
        let some = |setting: &Setting<T>| setting.with(Some(setting.value.clone()));
        self.resolve(|settings| field(settings).as_ref().map(some), (None, Provenance::DEFAULT))
    }

    /// Whether the operation is exposed. Only config.toml can expose what config.toml hides.
    pub fn exposure(&self, report: &Report) -> Resolved<bool> {
        let nearest = self.switch(|level| &level.expose, true, report);
        if !nearest.value || !nearest.from.source.is_api_file() {
            return nearest;
        }
        let without_operation = Levels::of_api(self.inputs).switch(|level| &level.expose, true, report);
        let is_hidden_by_table = !without_operation.value && without_operation.from.source == Source::Gateway;
        if is_hidden_by_table { without_operation } else { nearest }
    }

    pub fn speaks_http2(&self, report: &Report) -> Resolved<bool> {
        self.switch(|level| &level.http2, false, report)
    }

    /// Resolves a switch that may be a `${variable}`.
    pub fn switch(
        &self,
        field: impl Fn(&RouteSettings) -> &Option<Setting<Written<bool>>>,
        default: bool,
        report: &Report,
    ) -> Resolved<bool> {
        let evaluate = |setting: &Setting<Written<bool>>| {
            Some(setting.with(setting.value.evaluate(BOOLEAN, &self.inputs.environment, report)?))
        };
        self.resolve(|settings| evaluate(field(settings).as_ref()?), (default, Provenance::DEFAULT))
    }
}
