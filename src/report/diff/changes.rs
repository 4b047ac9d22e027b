//! What differs in effect between two states of the gateway, for `diff` and the reload log alike.

use std::collections::HashMap;
use std::fmt;
use std::rc::Rc;

use serde::{Serialize, Serializer};
use serde_json::json;

use super::credential_changes;
pub use super::difference::Difference;
use super::difference::{CLIENTS, Comparer, difference};
use crate::base::text::{counted, printable};
use crate::catalog::view::View;
use crate::change::openings::Openings;
use crate::input::config::route::timeouts::Timer;
use crate::input::config::{Config, environment};
use crate::input::openapi::Side;
use crate::model::{Api, Route, RouteId, routes_of};
use crate::report::route::access_values;

pub const MORE_OPEN: &str = " (more open)";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Added,
    Removed,
    Changed,
}

pub struct RouteChange<'a> {
    pub kind: Kind,
    /// As it is now, unless it was removed.
    pub api: &'a Api,
    pub route: &'a Route,
    /// What a changed route was.
    pub before: Option<&'a Route>,
    /// The more open route that takes the requests of a removed one.
    pub heir: Option<&'a Route>,
    pub differences: Rc<[Difference]>,
    /// Somebody may reach its backend who could not before.
    pub opens: bool,
}

/// What differs between two configs, apart from what shows in routes.
pub fn of_gateway(old: &Config, new: &Config) -> Vec<Difference> {
    let credentials = credential_changes::of(old, new).into_iter().map(|change| change.difference);
    of_settings(old, new).into_iter().chain(credentials).collect()
}

/// The same without the issuers and clients.
pub fn of_settings(old: &Config, new: &Config) -> Vec<Difference> {
    let configs = [old, new];
    let [before, after] =
        configs.map(|config| config.values.iter().map(|(name, value)| (&**name, &**value)).collect::<HashMap<_, _>>());
    let names = new.values.iter().chain(old.values.iter().filter(|(name, _)| !after.contains_key(&**name)));
    let values = |name: &str| [&before, &after].map(|values| values.get(name).copied().unwrap_or("unset"));
    names.filter_map(|(name, _)| difference(name, values(name))).collect()
}

/// By environment. A route that only moved to another file has not changed, unless other clients may call it.
pub fn of_routes<'a>(old: &'a View, new: &'a View) -> Vec<RouteChange<'a>> {
    let configs = [&*old.config, &*new.config];
    let mut changes: Vec<_> = new.changed_apis(old).flat_map(|[old, new]| between(&old, &new, configs)).collect();
    let removed = changes.iter().filter(|change| change.kind == Kind::Removed);
    let mut openings = Openings::new([old, new], removed.map(|change| (change.api, change.route)));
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

fn between<'a>(old: &[&'a Api], new: &[&'a Api], configs: [&Config; 2]) -> Vec<RouteChange<'a>> {
    let [old, new] = [old, new].map(|apis| routes_of(apis.iter().copied()).collect::<Vec<_>>());
    // Most edits leave the routes in their order, which spares looking them up.
    let aligned = old.iter().zip(&new).take_while(|((_, old), (_, new))| old.id == new.id).count();
    let (earlier, removed) = pair(&old[aligned..], &new[aligned..]);
    let (mut comparer, mut changes) = (Comparer::default(), Vec::new());
    for (&(api, route), before) in new.iter().zip(old[..aligned].iter().copied().map(Some).chain(earlier)) {
        let Some((old_api, before)) = before else {
            changes.push(RouteChange::new(Kind::Added, (api, route)));
            continue;
        };
        let mut differences = comparer.compare([before, route]);
        let has_moved = old_api.inputs.file != api.inputs.file;
        let opens = match has_moved.then(|| of_clients([before, route], configs)).flatten() {
            Some((difference, has_new_client)) if !differences.iter().any(Difference::is_of_access) => {
                differences = differences.iter().cloned().chain([difference]).collect();
                has_new_client
            }
            _ => differences.iter().any(Difference::is_of_access) && !route.is_within(before),
        };
        if !differences.is_empty() {
            let change = RouteChange::new(Kind::Changed, (api, route));
            changes.push(RouteChange { before: Some(before), differences, opens, ..change });
        }
    }
    changes.extend(removed.into_iter().map(|found| RouteChange::new(Kind::Removed, found)));
    changes
}

/// A client's `apis` names files, so a route that moves takes other keys. Also tells whether one of them is new.
fn of_clients([before, route]: [&Route; 2], [old, new]: [&Config; 2]) -> Option<(Difference, bool)> {
    let (was, is) = (access_values::clients(before, old)?, access_values::clients(route, new)?);
    let [old, new] = [&was, &is].map(|names| if names.is_empty() { "none".into() } else { names.join(", ") });
    Some((difference(CLIENTS, [&old, &new])?, is.iter().any(|name| !was.contains(name))))
}

type Found<'a> = (&'a Api, &'a Route);

/// What each of `new` was in `old`, and the rest of `old`. A route is sought first in its own file, on whichever hosts.
fn pair<'a>(old: &[Found<'a>], new: &[Found<'a>]) -> (Vec<Option<Found<'a>>>, Vec<Found<'a>>) {
    let (mut earlier, mut rest) = (vec![None; new.len()], old.iter().copied().map(Some).collect::<Vec<_>>());
    for is_in_file in [true, false] {
        let key = |(api, Route { id, .. }): Found<'a>| {
            (
                is_in_file.then_some(&api.inputs.file),
                id.host.as_ref().filter(|_| !is_in_file),
                id.side,
                &id.method,
                &id.path,
            )
        };
        let places: HashMap<_, usize> =
            rest.iter().zip(0..).filter_map(|(found, at)| Some((key((*found)?), at))).collect();
        for (found, earlier) in new.iter().zip(&mut earlier).filter(|(_, earlier)| earlier.is_none()) {
            *earlier = places.get(&key(*found)).and_then(|&at| rest[at].take());
        }
    }
    (earlier, rest.into_iter().flatten().collect())
}

/// One line for the routes of an environment that changed in the same way: "GET /a and 7 more routes: added".
pub fn by_effect(changes: &[RouteChange<'_>]) -> Vec<String> {
    let mut groups: Vec<(&RouteChange<'_>, usize)> = Vec::new();
    let mut places = HashMap::new();
    for run in changes.chunk_by(|a, b| a.grouping() == b.grouping()) {
        let place = *places.entry(run[0].grouping()).or_insert(groups.len());
        match groups.get_mut(place) {
            Some((_, more)) => *more += run.len(),
            None => groups.push((&run[0], run.len() - 1)),
        }
    }
    let line = |(first, more): (&RouteChange<'_>, usize)| match more {
        0 => first.to_string(),
        _ => format!("{} and {}: {}", first.subject(), counted(more, "more route", "more routes"), first.effect()),
    };
    groups.into_iter().map(line).collect()
}

impl<'a> RouteChange<'a> {
    fn new(kind: Kind, (api, route): Found<'a>) -> RouteChange<'a> {
        RouteChange { kind, api, route, before: None, heir: None, differences: Rc::default(), opens: false }
    }

    /// Whether the new value of this difference is the cap.
    pub fn is_clamped(&self, difference: &Difference) -> bool {
        self.route.policy.is_clamped() && difference.name == Timer::Route.key()
    }

    /// Equal for the changes that [`by_effect`] puts in one line.
    fn grouping(&self) -> (&str, Kind, &Rc<[Difference]>, Option<&RouteId>, [bool; 4]) {
        (
            &self.route.id.environment,
            self.kind,
            &self.differences,
            self.heir.map(|heir| &heir.id),
            [self.route.policy.is_clamped(), self.route.is_hidden(), self.route.is_open() && self.opens, self.opens],
        )
    }

    pub fn subject(&self) -> String {
        let id = &self.route.id;
        let side = (id.side != Side::Production).then(|| format!(" ({})", id.side.name()));
        let environment = (*id.environment != *environment::DEFAULT).then(|| format!(" in {}", id.environment));
        printable(&format!("{}{}{}", id.name(), side.unwrap_or_default(), environment.unwrap_or_default()))
    }

    pub fn effect(&self) -> String {
        let describe = |difference: &Difference| match self.is_clamped(difference) {
            true => format!("{difference} (clamped)"),
            false => difference.to_string(),
        };
        match self.kind {
            Kind::Added if self.route.is_hidden() => "added, hidden".into(),
            Kind::Added if self.opens && self.route.is_open() => format!("added, for anyone to call{MORE_OPEN}"),
            Kind::Added if self.opens => format!("added, for callers who were refused before{MORE_OPEN}"),
            Kind::Added => "added".into(),
            Kind::Removed => match self.heir {
                Some(heir) => format!("removed, so {} takes its requests{MORE_OPEN}", printable(&heir.id.name())),
                None => "removed".into(),
            },
            Kind::Changed => {
                self.differences.iter().map(describe).collect::<Vec<_>>().join(", ")
                    + if self.opens { MORE_OPEN } else { "" }
            }
        }
    }
}

/// "GET /orders: route 5s → 8s".
impl fmt::Display for RouteChange<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.subject(), self.effect())
    }
}

impl Serialize for RouteChange<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let id = &self.route.id;
        let change = json!({
            "change": self.kind,
            "environment": id.environment,
            "side": id.side.name(),
            "method": id.method,
            "path": id.path.text,
            "hosts": self.route.own_hosts(),
            "exposed": !self.route.is_hidden(),
            "file": self.api.inputs.shown_file,
            "differences": self.differences,
            "moreOpen": self.opens,
            "clamped": self.route.policy.is_clamped(),
        });
        change.serialize(serializer)
    }
}
