//! A restriction does not wait. While an API serves an older version, it takes on what the newer files close, hide or
//! protect, and nothing else of them. A text that adds a suspicion of its own is left out, as it may be an accident.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::policy::Edit;
use crate::model::{Api, Resolved, Route, RouteId, Source, Template, routing::spelling};

/// Which restrictions of the newer files count.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Taking {
    All,
    /// Only those that a key asks for. Text and table together give a suspicion, so a lost key may be an accident.
    OnlyAsked,
}

/// `served` with the restrictions of `intended`, which is the same API as the newer files have it, errors and all.
/// `None` if that changes nothing.
pub fn restrict(served: &Api, intended: &Api, taking: Taking) -> Option<Api> {
    let counterparts = Counterparts::new(intended);
    let (mut result, mut has_changed) = (served.clone(), false);
    for route in &mut result.routes {
        if let Some(newer) = counterparts.find(served, route) {
            has_changed |= take_on(route, newer, taking);
        }
    }
    let hidden = carved_out(&result, intended);
    has_changed |= !hidden.is_empty();
    result.routes.extend(hidden);
    has_changed.then_some(result)
}

/// Finds the route of one API that stands for a route of another version, in whichever environment and on either side.
pub struct Counterparts<'a> {
    by_path: HashMap<(&'a str, &'a Template), &'a Route>,
    /// By the path in the file, which outlasts a new base path.
    by_operation: HashMap<(&'a str, &'a str), &'a Route>,
}

impl<'a> Counterparts<'a> {
    pub fn new(api: &'a Api) -> Counterparts<'a> {
        let by_path = api.routes.iter().map(|route| ((&*route.id.method, &*route.id.path), route)).collect();
        let by_operation = api.routes.iter().map(|it| ((&*it.id.method, &*api.operation(it).path.value), it)).collect();
        Counterparts { by_path, by_operation }
    }

    /// `route` is one of `api`.
    pub fn find(&self, api: &Api, route: &Route) -> Option<&'a Route> {
        let method = &*route.id.method;
        let by_operation = || self.by_operation.get(&(method, &*api.operation(route).path.value)).copied();
        self.by_path.get(&(method, &*route.id.path)).copied().or_else(by_operation)
    }
}

/// Gives `route` the `expose` and `access` of `newer`, each if it shuts somebody out. Tells whether it did.
fn take_on(route: &mut Route, newer: &Route, taking: Taking) -> bool {
    let (old, new) = (&route.policy, &newer.policy);
    let expose = Edit { old: &old.expose, new: &new.expose, old_route: route, new_route: newer };
    let access = Edit { old: &old.access, new: &new.access, old_route: route, new_route: newer };
    let hides = old.expose.value && is_hidden_on_purpose(newer) && (taking == Taking::All || !expose.is_unasked());
    let protects = !old.access.value.is_within(&new.access.value) && (taking == Taking::All || !access.is_unasked());
    if hides {
        Arc::make_mut(&mut route.policy).expose = new.expose.clone();
    }
    if protects {
        Arc::make_mut(&mut route.policy).access = new.access.clone();
    }
    hides || protects
}

fn is_hidden_on_purpose(route: &Route) -> bool {
    route.is_hidden() && route.policy.expose.from.source != Source::Placeholder
}

/// A hidden route for each restricted one that only `intended` has, and whose requests a wider and more open route of
/// `served` would take. Being hidden, it is in conflict with no other file.
fn carved_out(served: &Api, intended: &Api) -> Vec<Route> {
    let mut known: HashSet<RouteId> = served.routes.iter().map(|route| route.id.clone()).collect();
    let wide: Vec<&Route> = served.routes.iter().filter(|route| spelling::needs_guards(route)).collect();
    let has = Counterparts::new(served);
    let mut hidden = Vec::new();
    for newer in intended.routes.iter().filter(|newer| !newer.is_open() && has.find(intended, newer).is_none()) {
        let path = &newer.id.path;
        for wider in &wide {
            let takes_its_requests = newer.id.takes_method(&wider.id.method)
                && spelling::overlap(&wider.id.path, path)
                && path.precedence(&wider.id.path).is_le();
            if !takes_its_requests || wider.is_within(newer) {
                continue;
            }
            let mut route = Route::clone(wider);
            (route.id.method, route.id.path) = (newer.id.method.clone(), path.clone());
            let from = if newer.is_hidden() { &newer.policy.expose.from } else { &newer.policy.access.from };
            Arc::make_mut(&mut route.policy).expose = Arc::new(Resolved::new(false, from.clone()));
            if known.insert(route.id.clone()) {
                hidden.push(route);
            }
        }
    }
    hidden
}
