//! The routes that an edit adds, removes or changes.

use std::collections::HashMap;
use std::rc::Rc;

use serde::Serialize;

use super::openings::Openings;
use super::policy::{Comparer, Field, FieldChange};
use super::{Gateway, Harm};
use crate::input::config::Config;
use crate::model::{Api, Route, routes_of, settings_names};

/// A route with its API.
pub type Found<'a> = (&'a Api, &'a Route);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Added,
    Removed,
    Changed,
}

#[derive(Clone)]
pub struct RouteChange<'a> {
    pub kind: Kind,
    /// As it is now, unless it was removed.
    pub api: &'a Api,
    pub route: &'a Route,
    /// What a changed route was.
    pub before: Option<&'a Route>,
    /// The more open route that takes the requests of a removed one.
    pub heir: Option<&'a Route>,
    pub fields: Rc<[FieldChange]>,
    /// Somebody may reach its backend who could not before.
    pub opens: bool,
}

impl<'a> RouteChange<'a> {
    fn new(kind: Kind, (api, route): Found<'a>) -> RouteChange<'a> {
        RouteChange { kind, api, route, before: None, heir: None, fields: Rc::default(), opens: false }
    }

    /// The worst harm that it does, with the field that does it if the route has stayed.
    pub fn harm(&self) -> Option<(Harm, Option<Field>)> {
        match self.kind {
            Kind::Added | Kind::Removed if self.opens => Some((Harm::Opens, None)),
            Kind::Removed if !self.route.is_hidden() => Some((Harm::Removes, None)),
            Kind::Added | Kind::Removed => None,
            Kind::Changed => {
                self.fields.iter().filter_map(|each| Some((each.harm?, Some(each.field)))).min_by_key(|(harm, _)| *harm)
            }
        }
    }

    /// Whether the route, as it is now, may shut out a caller who was let in before.
    pub fn restricts(&self) -> bool {
        self.kind != Kind::Removed
            && !self.route.is_open()
            && self.before.is_none_or(|before| !before.is_within(self.route))
    }
}

/// In order of environment. A route that only moved to another file has not changed, unless other clients may call it.
pub fn compare<'a>(old: &Gateway<'a>, new: &Gateway<'a>) -> Vec<RouteChange<'a>> {
    let mut changes: Vec<_> =
        super::changed_apis(old, new).iter().flat_map(|apis| compare_apis(&apis.old, &apis.new)).collect();
    let removed = changes.iter().filter(|change| change.kind == Kind::Removed);
    let mut openings = Openings::new(old, new, removed.map(|change| (change.api, change.route)));
    for change in &mut changes {
        match change.kind {
            Kind::Added => change.opens = openings.is_opened_by((change.api, change.route)),
            Kind::Removed => {
                change.heir = openings.heir((change.api, change.route));
                change.opens = change.heir.is_some();
            }
            Kind::Changed => {}
        }
    }
    changes
}

/// Compares some APIs of one environment. It does not say whether an added or removed route opens anything, which
/// takes all the APIs.
pub(super) fn compare_apis<'a>(old: &Gateway<'a>, new: &Gateway<'a>) -> Vec<RouteChange<'a>> {
    let [old_routes, new_routes] =
        [old, new].map(|gateway| routes_of(gateway.apis.iter().copied()).collect::<Vec<_>>());
    // Most edits leave the routes in their order, which spares looking them up.
    let aligned = old_routes.iter().zip(&new_routes).take_while(|((_, old), (_, new))| old.id == new.id).count();
    let (earlier, removed) = pair(&old_routes[aligned..], &new_routes[aligned..]);
    let earlier = old_routes[..aligned].iter().copied().map(Some).chain(earlier);
    let (mut comparer, mut changes) = (Comparer::default(), Vec::new());
    for (&(api, route), before) in new_routes.iter().zip(earlier) {
        let Some((old_api, before)) = before else {
            changes.push(RouteChange::new(Kind::Added, (api, route)));
            continue;
        };
        let mut fields = comparer.compare(before, route);
        if old_api.inputs.file != api.inputs.file
            && let (Some(was), Some(is)) = (clients(before, old.config), clients(route, new.config))
            && before.policy.access.value.is_same_but_for_file(&route.policy.access.value)
        {
            let harm = is.iter().any(|name| !was.contains(name)).then_some(Harm::Opens);
            let of_clients = (was != is).then_some(FieldChange { field: Field::Clients, harm });
            fields = fields.iter().copied().filter(|each| each.field != Field::Access).chain(of_clients).collect();
        }
        if !fields.is_empty() {
            let opens = fields.iter().any(|each| each.harm == Some(Harm::Opens));
            let change = RouteChange::new(Kind::Changed, (api, route));
            changes.push(RouteChange { before: Some(before), fields, opens, ..change });
        }
    }
    changes.extend(removed.into_iter().map(|found| RouteChange::new(Kind::Removed, found)));
    changes
}

/// The clients whose keys are good for a route. `None` if it takes no keys.
pub fn clients<'a>(route: &Route, config: &'a Config) -> Option<Vec<&'a str>> {
    let protection = route.policy.access.value.protection()?;
    protection.keys().next()?;
    let all = config.security.trust(config.environment(&route.id.environment)?).clients.iter();
    let allowed = all.filter(|client| !client.keys.is_empty() && client.may_call(settings_names(&protection.api)));
    Some(allowed.filter(|client| protection.keys().any(|key| key.admits(client))).map(|client| &*client.name).collect())
}

/// What each of `new` was in `old`, and the rest of `old`. A route is sought first in its own file, on whichever hosts.
fn pair<'a>(old: &[Found<'a>], new: &[Found<'a>]) -> (Vec<Option<Found<'a>>>, Vec<Found<'a>>) {
    let mut earlier = vec![None; new.len()];
    let mut rest: Vec<Option<Found<'a>>> = old.iter().copied().map(Some).collect();
    for is_in_file in [true, false] {
        let key = |(api, Route { id, .. }): Found<'a>| {
            let (file, host) = if is_in_file { (Some(&api.inputs.file), None) } else { (None, id.host.as_ref()) };
            (file, host, id.side, &id.method, &id.path)
        };
        let places: HashMap<_, usize> =
            rest.iter().zip(0..).filter_map(|(found, at)| Some((key((*found)?), at))).collect();
        for (found, earlier) in new.iter().zip(&mut earlier).filter(|(_, earlier)| earlier.is_none()) {
            *earlier = places.get(&key(*found)).and_then(|&at| rest[at].take());
        }
    }
    (earlier, rest.into_iter().flatten().collect())
}
