//! Builds an API's routes from its file's operations, for one environment.
//!
//! For each operation, [`selection`] finds the selectors of config.toml that match it, and each side that has URLs gets
//! a route. Routes with the same levels share a policy. [`added`] supplies the operations that only config.toml names,
//! and [`collisions`] restricts the routes that stand for several operations. Start at [`build`].

pub mod added;
pub mod collisions;
pub mod selection;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::lints::{file, resilience};
use super::policy::levels::{Levels, LevelsId};
use super::policy::urls::{self, Backends};
use super::policy::{ApiPolicy, timeouts};
use super::routing::path::Template;
use super::routing::route_id::{ANY_METHOD, Host};
use super::routing::written_path::{self, Origin, Routed};
use super::routing::{placement, spelling};
use super::{Api, Inputs, Policy, Route, RouteId, access};
use crate::base::{Code, Diagnostic, Report, dialects::outline, quoted};
use crate::input::config::Selector;
use crate::input::openapi::{LongParameter, Operation, Side};
use collisions::Restrictions;
use selection::Selection;

/// Builds an API's routes, which are fit to serve only if `report` gains no errors. `like` is any other API, to share
/// memory with.
pub fn build(inputs: Inputs, like: Option<&Api>, report: &Report) -> Api {
    file::for_environments(&inputs, report);
    let mut built = build_routes(&inputs, like, &[], report);
    if !built.unmatched_restrictions.is_empty() {
        built = build_routes(&inputs, like, &built.unmatched_restrictions, &Report::default());
    }
    let Built { routes, added_operations, .. } = built;
    let repeats_base_path = routes.iter().any(Route::repeats_base_path);
    let own_operations = inputs.spec.operations.len() + added_operations.len();
    Api { routes, inputs, has_namesake: false, repeats_base_path, added_operations, own_operations }
}

#[derive(Default)]
struct Built {
    routes: Vec<Route>,
    added_operations: Vec<Operation>,
    /// The selectors that restrict and match nothing. Each is an error.
    unmatched_restrictions: Vec<Selector>,
}

/// Each of the `misspelt` selectors also applies to the operations that it resembles.
fn build_routes(inputs: &Inputs, like: Option<&Api>, misspelt: &[Selector], report: &Report) -> Built {
    let top = Levels::of_api(inputs);
    if !placement::is_deployed(&top) {
        return Built::default();
    }
    let Some(shared) = ApiPolicy::resolve(&top, report) else { return Built::default() };
    file::for_api(&top, report);
    access::bindings::report_unmatched(inputs, report);
    let base_path = shared.base_path.value.0.shown().to_owned();
    let (extra, hiding) = (added::extra(&top, &base_path, report), added::hiding(&top));
    let declared: Vec<&Operation> = inputs.spec.operations.iter().chain(&extra).collect();
    let host = if placement::has_own_hosts(&top) { shared.hosts.value.first() } else { None };
    placement::limit_hosts(&top, &shared.hosts, declared.len(), report);
    let like = like.and_then(|api| api.routes.first()).map(|route| route.policy.clone());
    let mut builder = Builder {
        inputs,
        report,
        host: host.map(|first| Host(first.clone().into())),
        shared,
        selection: Selection::new(inputs, &declared, &base_path, misspelt),
        backends: Backends::new(inputs),
        policies: HashMap::new(),
        latest: [like.clone(), like],
        seen: HashMap::new(),
        duplicates: HashMap::new(),
        long_paths: added::long_paths(&extra),
        unserved: Vec::new(),
        routes: Vec::with_capacity(declared.len()),
    };
    builder.add_all(&declared, &hiding);
    let serves_something = builder.unserved.len() < declared.len();
    let unmatched_restrictions = builder.selection.report_unmatched(&declared, serves_something, report);
    Built { routes: builder.routes, added_operations: [extra, hiding].concat(), unmatched_restrictions }
}

struct Builder<'a> {
    inputs: &'a Inputs,
    report: &'a Report,
    shared: ApiPolicy,
    host: Option<Host>,
    selection: Selection<'a>,
    backends: Backends<'a>,
    policies: HashMap<LevelsId, Arc<Policy>>,
    /// The latest policy of each side, which the next policy shares memory with.
    latest: [Option<Arc<Policy>>; 2],
    /// The first operation with each method and path.
    seen: HashMap<(&'a str, Arc<Template>), &'a Operation>,
    /// The restrictions of the later operations with the same method and path.
    duplicates: HashMap<(&'a str, Arc<Template>), Vec<Restrictions>>,
    /// The outlines of the paths whose last template takes several segments, by `extraOperations`.
    long_paths: HashSet<String>,
    /// The operations that have no URLs on either side.
    unserved: Vec<&'a Operation>,
    routes: Vec<Route>,
}

impl<'a> Builder<'a> {
    /// Adds the paths as they are written first, so that they win over the paths that are derived from others.
    fn add_all(&mut self, declared: &[&'a Operation], hiding: &'a [Operation]) {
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
        self.backends.report_placeholders(self.routes.iter().any(|route| !route.is_hidden()), self.report);
        access::report_missing_mode(&self.routes, self.report);
        resilience::for_hedges(&self.routes, self.report);
        self.routes.shrink_to_fit();
    }

    fn routed(&self, operation: &Operation, report: &Report) -> Vec<Routed> {
        let is_long = !self.long_paths.is_empty() && self.long_paths.contains(&outline(&operation.path.value));
        let base_path = &self.shared.base_path.value;
        written_path::routed(base_path, &operation.path, &long_parameters(operation), is_long, report)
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

    /// Adds a route for each side that has URLs.
    fn add(&mut self, operation: &'a Operation, index: usize, routed: &Routed) {
        let key = (&*operation.method.value, routed.path.clone());
        let first = *self.seen.entry(key.clone()).or_insert(operation);
        let mut selected = self.selection.matching(operation, &routed.relative);
        if !std::ptr::eq(first, operation) {
            let levels = Levels::new(self.inputs, selected.clone(), operation, Side::Production);
            self.duplicates.entry(key).or_default().push(Restrictions::from_levels(&levels, self.report));
            // Only the restrictions of a duplicate take effect.
            selected.retain(|each| each.routes.restricts() || each.routes.rate_limit.is_some());
            self.selection.note_used(&selected);
            if routed.origin != Origin::Implied {
                self.report.add(duplicate_route(operation, first));
            }
            return;
        }
        self.selection.note_used(&selected);
        let production = Levels::new(self.inputs, selected.clone(), operation, Side::Production);
        let sandbox = Levels::new(self.inputs, selected, operation, Side::Sandbox);
        let (has_production, has_sandbox) = (self.backends.has_urls(&production), self.backends.has_urls(&sandbox));
        if !has_production && !has_sandbox && production.exposure(self.report).value {
            // This reports the errors in the timeouts' variables.
            timeouts::resolve(&production, &timeouts::mode(&production, &Report::default()), self.report);
            return self.unserved.push(operation);
        }
        // A hidden operation with no URLs still needs a route, to answer 404.
        if has_production || !has_sandbox {
            self.push(&production, operation, index, routed);
        }
        if has_sandbox {
            self.push(&sandbox, operation, index, routed);
        }
    }

    /// Adds the routes of a selector that hides its path.
    fn hide(&mut self, operation: &'a Operation, index: usize) {
        let problems = Report::default();
        let paths = self.routed(operation, &problems);
        problems.finish().into_iter().filter(Diagnostic::is_error).for_each(|error| self.report.add(error));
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
        if self.seen.contains_key(&(&*operation.method.value, routed.path.clone())) {
            return;
        }
        for side in Side::BOTH {
            let levels = Levels::new(self.inputs, selected.clone(), operation, side);
            let has_side = side == Side::Production || self.policies.keys().any(|(its_side, ..)| *its_side == side);
            if has_side && !levels.exposure(self.report).value {
                self.push(&levels, operation, index, routed);
            }
        }
    }

    fn push(&mut self, levels: &Levels<'a>, operation: &Operation, index: usize, routed: &Routed) {
        let policy = self.policies.get(&levels.id()).cloned().unwrap_or_else(|| self.new_policy(levels, operation));
        if policy.expose.value {
            file::for_operation(&self.inputs.config.router.edge, operation, &routed.path, self.report);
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

    /// Resolves, checks and keeps the policy of `levels`, which `operation` is the first to have.
    fn new_policy(&mut self, levels: &Levels<'a>, operation: &Operation) -> Arc<Policy> {
        let mut expose = levels.exposure(self.report);
        let backend = self.backends.resolve(levels, &mut expose, self.report);
        let latest = &mut self.latest[levels.side as usize];
        let policy =
            Policy::resolve(levels, &self.shared, expose, (backend, &self.backends), latest.as_deref(), self.report);
        let policy = latest.insert(Arc::new(policy)).clone();
        if policy.expose.value && !policy.backend.value.targets.is_empty() {
            file::for_route(levels, &policy, self.report);
            resilience::for_route(levels, operation, &policy, self.report);
        }
        self.policies.insert(levels.id(), policy.clone());
        policy
    }

    fn report_unserved(&self) {
        let Some(first) = self.unserved.first() else { return };
        let hidden = self.routes.iter().filter(|route| route.is_hidden() && route.id.side == Side::Production).count();
        let (span, subject) = if self.unserved.len() + hidden == self.seen.len() {
            (&self.inputs.spec.span, "this API".to_owned())
        } else {
            (&first.method.span, format!("{} {}", first.method.value, quoted(&first.path.value)))
        };
        self.report.add(urls::no_endpoint(&Levels::of_api(self.inputs), span, &subject));
    }
}

fn duplicate_route(operation: &Operation, first: &Operation) -> Diagnostic {
    let (method, path, at) = (&operation.method.value, quoted(&operation.path.value), &first.path.span);
    let message =
        format!("{method} {path} is already declared at {at}, which serves, with the stricter access of the two");
    Diagnostic::warning(Code::DuplicateRoute, &operation.path.span, message).help("remove one of the two")
}

/// The path parameters that may hold slashes. An operation's parameter replaces its path's of the same name.
fn long_parameters(operation: &Operation) -> Vec<&LongParameter> {
    let notes = [&operation.level, &operation.path_level].into_iter().filter_map(|level| level.notes.as_ref());
    let mut all: Vec<&LongParameter> = notes.flat_map(|notes| &notes.long_parameters).collect();
    all.sort_by_key(|parameter| &parameter.name);
    all.dedup_by_key(|parameter| &parameter.name);
    all
}
