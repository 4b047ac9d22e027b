//! Which of the routes that an edit has removed may serve for a grace period.

use std::collections::HashSet;

use super::Gateway;
use super::routes::{Kind, RouteChange, compare_apis};
use crate::model::{Api, Route, RouteId, routing::spelling};

/// The routes of `old` that `new` lacks, and that may go on serving. One may not if the edit could have closed, hidden
/// or better protected it, and none may if the edit has moved the API to other hosts or environments.
pub fn routes_with_grace<'a>(old: &'a Api, new: &'a Api) -> HashSet<&'a RouteId> {
    if old.inputs.exposure != new.inputs.exposure || old.inputs.placement() != new.inputs.placement() {
        return HashSet::new();
    }
    let [before, after] = [old, new].map(|api| Gateway { config: &api.inputs.config, apis: vec![api] });
    let changes = compare_apis(&before, &after);
    let restricted: Vec<&Route> =
        changes.iter().filter(|change| change.restricts()).map(|change| change.route).collect();
    let [old_switch, new_switch] =
        [old, new].map(|api| api.inputs.spec.level.settings.switch.as_ref().map(|switch| switch.value));
    let is_restricted_now = |route: &Route| {
        let operation = old.operation(route);
        let stands_for_it = |stricter: &&Route| {
            // A more specific route takes its own requests anyway.
            let takes_its_requests = spelling::overlap(&route.id.path, &stricter.id.path)
                && route.id.path.precedence(&stricter.id.path).is_le();
            let its = new.operation(stricter);
            takes_its_requests
                || operation.path.value == its.path.value
                || (operation.id.is_some() && operation.id == its.id)
        };
        old_switch != new_switch
            || restricted.iter().filter(|stricter| !route.is_within(stricter)).any(stands_for_it)
            || !route.policy.access.value.is_within(&new.inputs.access_of(operation))
    };
    let gets_grace = |RouteChange { kind, route, .. }: &&RouteChange<'_>| {
        *kind == Kind::Removed && !route.id.is_for_any_method() && !(route.has_backend() && is_restricted_now(route))
    };
    changes.iter().filter(gets_grace).map(|change| &change.route.id).collect()
}
