//! From a file's operations to its routes in one environment.

pub mod added;
pub mod collisions;
pub mod selection;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::lints::{self, edge, file, resilience};
use super::policy::ApiPolicy;
use super::policy::levels::{Levels, LevelsId};
use super::policy::precedence::{Provenance, Resolved};
use super::policy::timeouts;
use super::policy::urls::{self, Backends, Outcome};
use super::routing::path::Template;
use super::routing::placement;
use super::routing::route_id::{ANY_METHOD, Host};
use super::routing::spelling;
use super::routing::written_path::{self, Origin, Routed};
use super::{Api, Inputs, Policy, Route, RouteId, access};
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::dialects::outline;
use crate::base::text::quoted;
use crate::input::config::apis::table::Selected;
use crate::input::openapi::{LongParameter, Operation, Side};
use collisions::Restrictions;
use selection::{Entry, Selection};

/// Builds an API's routes, which are fit to serve only if `report` gains no errors. `like` is any other API, to share
/// memory with.
pub fn build(inputs: Inputs, like: Option<&Api>, report: &Report) -> Api {
    lints::environments::report_unknown(&inputs, report);
    let mut built = build_routes(&inputs, like, &[], report);
    if !built.unmatched_restrictions.is_empty() {
        built = build_routes(&inputs, like, &built.unmatched_restrictions, &Report::default());
    }
    let Built { routes, added_operations, .. } = built;
    let repeats_base_path = routes.iter().any(Route::repeats_base_path);
    Api { routes, inputs, has_namesake: false, repeats_base_path, added_operations, former_operations: Vec::new() }
}

#[derive(Default)]
struct Built<'a> {
    routes: Vec<Route>,
    added_operations: Vec<Operation>,
    /// The selectors that restrict, and match nothing. Each is an error.
    unmatched_restrictions: Vec<Entry<'a>>,
}

/// Each of the `misspelt` selectors also applies to the operations that it resembles.
fn build_routes<'a>(inputs: &'a Inputs, like: Option<&Api>, misspelt: &[Entry<'a>], report: &Report) -> Built<'a> {
    let top = Levels::of_api(inputs);
    if !placement::is_deployed(&top) {
        return Built::default();
    }
    let Some(shared) = ApiPolicy::resolve(&top, report) else { return Built::default() };
    file::for_api(&top, report);
    let base_path = shared.base_path.value.0.shown().to_owned();
    let (extra, hiding) = (added::extra(&top, &base_path, report), added::hiding(&top));
    let declared: Vec<&Operation> = inputs.spec.operations.iter().chain(&extra).collect();
    let host = if placement::has_own_hosts(&top) { shared.hosts.value.first() } else { None };
    placement::limit_hosts(&top, &shared.hosts, declared.len(), report);
    let mut selection = Selection::new(inputs.table.as_deref(), declared.iter().copied());
    selection.guess(misspelt, &base_path);
    let like = like.and_then(|api| api.routes.first()).map(|route| route.policy.clone());
    let builder = Builder {
        inputs,
        report,
        host: host.map(|first| Host(first.clone().into())),
        shared,
        selection: &mut selection,
        backends: Backends::new(inputs),
        policies: HashMap::new(),
        latest: [like.clone(), like],
        seen: HashMap::new(),
        duplicates: HashMap::new(),
        long_paths: added::long_paths(&extra),
        unserved: Vec::new(),
        placeholders: Vec::new(),
        routes: Vec::with_capacity(declared.len()),
    };
    let routes = builder.build(&declared, &hiding);
    let unmatched_restrictions = selection.report_unmatched(&declared, &base_path, report);
    Built { routes, added_operations: [extra, hiding].concat(), unmatched_restrictions }
}

struct Builder<'a, 's> {
    inputs: &'a Inputs,
    report: &'a Report,
    shared: ApiPolicy,
    host: Option<Host>,
    selection: &'a mut Selection<'s>,
    backends: Backends<'a>,
    policies: HashMap<LevelsId, Arc<Policy>>,
    /// By side: the policy that the next one shares memory with.
    latest: [Option<Arc<Policy>>; 2],
    /// The operation that has each method and path.
    seen: HashMap<(&'a str, Arc<Template>), &'a Operation>,
    /// The restrictions of the others that have it.
    duplicates: HashMap<(&'a str, Arc<Template>), Vec<Restrictions>>,
    /// The outlines of the paths whose last template takes several segments, by `extraOperations`.
    long_paths: HashSet<String>,
    /// Those that have no URLs on either side.
    unserved: Vec<&'a Operation>,
    /// The errors of the `servers` that are no URLs.
    placeholders: Vec<Diagnostic>,
    routes: Vec<Route>,
}

impl<'a> Builder<'a, '_> {
    fn build(mut self, declared: &[&'a Operation], hiding: &'a [Operation]) -> Vec<Route> {
        let (mut derived, mut index) = (Vec::new(), 0..);
        let is_alike = |a: &&Operation, b: &&Operation| {
            Arc::ptr_eq(&a.path, &b.path) && [a, b].iter().all(|operation| long_parameters(operation).is_empty())
        };
        for alike in declared.chunk_by(is_alike) {
            let paths = self.routed(alike[0], self.report);
            for (operation, index) in alike.iter().zip(&mut index) {
                for path in &paths {
                    match path.origin {
                        Origin::Written => self.add(operation, index, path),
                        Origin::Expanded | Origin::Implied => derived.push((*operation, index, path.clone())),
                    }
                }
            }
        }
        derived.sort_by_key(|(.., path)| path.origin);
        derived.iter().for_each(|(operation, index, path)| self.add(operation, *index, path));
        self.report_unserved();
        self.restrict_collisions(declared);
        hiding.iter().zip(index).for_each(|(operation, index)| self.hide(operation, index));
        urls::report_placeholders(self.placeholders, self.routes.iter().any(|route| !route.is_hidden()), self.report);
        access::report_missing_mode(&self.routes, self.report);
        resilience::for_hedges(&self.routes, self.report);
        self.routes.shrink_to_fit();
        self.routes
    }

    fn routed(&self, operation: &Operation, report: &Report) -> Vec<Routed> {
        let is_long = !self.long_paths.is_empty() && self.long_paths.contains(&outline(&operation.path.value));
        written_path::routed(
            &self.shared.base_path.value,
            &operation.path,
            &long_parameters(operation),
            is_long,
            report,
        )
    }

    fn restrict_collisions(&mut self, operations: &[&Operation]) {
        for route in &mut self.routes {
            let (method, path) = (route.id.method.clone(), route.id.path.clone());
            for restrictions in self.duplicates.get(&(&*method, path)).into_iter().flatten() {
                restrictions.impose_on(route, self.report);
            }
        }
        collisions::restrict_templates(&mut self.routes, operations, self.report);
        collisions::restrict_heads(&mut self.routes, self.inputs, self.report);
    }

    fn levels(&self, operation: &'a Operation, selected: &[&'a Selected], side: Side) -> Levels<'a> {
        Levels::new(self.inputs, selected.into(), operation, side)
    }

    /// Adds a route for each side that has URLs.
    fn add(&mut self, operation: &'a Operation, index: usize, routed: &Routed) {
        let key = (&*operation.method.value, routed.path.clone());
        let first = *self.seen.entry(key.clone()).or_insert(operation);
        let mut selected = self.selection.matching(operation, &routed.relative);
        if !std::ptr::eq(first, operation) {
            let restrictions =
                Restrictions::of_levels(&self.levels(operation, &selected, Side::Production), self.report);
            self.duplicates.entry(key).or_default().push(restrictions);
            // Nothing else of a duplicate counts.
            selected.retain(|each| each.routes.restricts() || each.routes.rate_limit.is_some());
            self.selection.note_used(&selected);
            return self.report_duplicate(operation, first, routed);
        }
        self.selection.note_used(&selected);
        let sides = Side::BOTH.map(|side| self.levels(operation, &selected, side));
        let has_urls = sides.each_ref().map(|levels| self.backends.choose(levels).is_some());
        if has_urls == [false; 2] && sides[0].exposure(self.report).value {
            // For the errors in their variables.
            timeouts::resolve(&sides[0], &timeouts::mode(&sides[0], &Report::default()), self.report);
            return self.unserved.push(operation);
        }
        let served = [has_urls[0] || !has_urls[1], has_urls[1]];
        for (levels, _) in sides.iter().zip(served).filter(|(_, is_served)| *is_served) {
            self.push(levels, operation, index, routed);
        }
    }

    /// Adds the routes of a selector that hides its path.
    fn hide(&mut self, operation: &'a Operation, index: usize) {
        let said = Report::default();
        let paths = self.routed(operation, &said);
        said.finish().into_iter().filter(Diagnostic::is_error).for_each(|error| self.report.add(error));
        let Some(routed) = paths.first() else { return };
        let selected = self.selection.matching(operation, &routed.relative);
        let takes_its_requests = |route: &Route| {
            spelling::needs_guards(route)
                && (*operation.method.value == *ANY_METHOD || route.id.method == operation.method.value)
                && spelling::overlap(&route.id.path, &routed.path)
        };
        if self.routes.iter().any(takes_its_requests) {
            self.selection.note_hiding_part_of_route(&operation.path.span);
        }
        let is_new = !self.seen.contains_key(&(&*operation.method.value, routed.path.clone()));
        for side in Side::BOTH.into_iter().filter(|_| is_new) {
            let levels = self.levels(operation, &selected, side);
            let has_side = side == Side::Production || self.policies.keys().any(|(its_side, ..)| *its_side == side);
            if has_side && !levels.exposure(self.report).value {
                self.push(&levels, operation, index, routed);
            }
        }
    }

    fn push(&mut self, levels: &Levels<'a>, operation: &Operation, index: usize, routed: &Routed) {
        let id = levels.id();
        let policy = self.policies.get(&id).cloned().unwrap_or_else(|| {
            let policy = self.policy(levels);
            if policy.expose.value && !policy.backend.value.targets.is_empty() {
                file::for_route(levels, &policy, self.report);
                resilience::for_route(levels, operation, &policy, self.report);
            }
            self.policies.insert(id, policy.clone());
            policy
        });
        if policy.expose.value {
            edge::for_route(&self.inputs.config.router.edge, operation, &routed.path, self.report);
        }
        let id = RouteId {
            environment: self.inputs.environment.name.clone(),
            side: levels.side,
            host: self.host.clone(),
            method: operation.method.value.clone(),
            path: routed.path.clone(),
        };
        self.routes.push(Route { id, policy, operation: index });
    }

    fn policy(&mut self, levels: &Levels<'a>) -> Arc<Policy> {
        let mut expose = levels.exposure(self.report);
        // A hidden route needs no backend.
        let unheard = Report::default();
        let report = if expose.value { self.report } else { &unheard };
        let outcome = self.backends.choose(levels).map(|choice| self.backends.read(levels, choice, report));
        let backend = match outcome {
            Some(Outcome::Backend(backend)) => Some(backend),
            Some(Outcome::Placeholder(by, error)) if expose.value => {
                expose.overrule(false, by);
                self.placeholders.push(error);
                None
            }
            _ => None,
        };
        // After an error in its URLs the route cannot serve, but its restrictions still count.
        let backend = backend.unwrap_or_else(|| Resolved::new(Arc::default(), Provenance::DEFAULT));
        let latest = &mut self.latest[levels.side as usize];
        let policy =
            Policy::resolve(levels, &self.shared, expose, (backend, &self.backends), latest.as_deref(), self.report);
        latest.insert(Arc::new(policy)).clone()
    }

    fn report_duplicate(&self, operation: &Operation, first: &Operation, routed: &Routed) {
        if routed.origin != Origin::Implied {
            let (method, path) = (&operation.method.value, quoted(&operation.path.value));
            let message = format!(
                "{method} {path} is already declared at {}, which serves, with the stricter access of the two",
                first.path.span
            );
            self.report.add(
                Diagnostic::warning(Code::DuplicateRoute, &operation.path.span, message).help("remove one of the two"),
            );
        }
    }

    fn report_unserved(&self) {
        let Some(first) = self.unserved.first() else { return };
        let hidden = self.routes.iter().filter(|route| route.is_hidden() && route.id.side == Side::Production).count();
        let (span, subject) = match self.unserved.len() + hidden == self.seen.len() {
            true => (&self.inputs.spec.span, "this API".to_owned()),
            false => (&first.method.span, format!("{} {}", first.method.value, quoted(&first.path.value))),
        };
        self.report.add(urls::no_endpoint(&Levels::of_api(self.inputs), span, &subject));
    }
}

/// An operation's own beat its path's.
fn long_parameters(operation: &Operation) -> Vec<&LongParameter> {
    let notes = [&operation.level, &operation.path_level].into_iter().filter_map(|level| level.notes.as_ref());
    let mut all: Vec<&LongParameter> = notes.flat_map(|notes| &notes.long_parameters).collect();
    all.sort_by_key(|parameter| &parameter.name);
    all.dedup_by_key(|parameter| &parameter.name);
    all
}
