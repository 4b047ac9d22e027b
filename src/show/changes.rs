//! What differs in effect between two states of the gateway, for `diff` and the reload log alike.

use std::collections::HashMap;
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;

use serde::{Serialize, Serializer};
use serde_json::json;

pub use super::difference::Difference;
use super::heirs::Heirs;
use super::{credential_changes, facts};
use crate::base::text::{counted, printable};
use crate::catalog::view::View;
use crate::config::access::ACCESS;
use crate::config::route_settings::EXPOSE;
use crate::config::route_timeouts::Timer;
use crate::config::security::SecurityMode;
use crate::config::{Config, environment};
use crate::model::{Api, Policy, Route, RouteId, routes_of};
use crate::openapi::Side;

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

/// `None` if the two are equal.
fn difference(name: &str, [old, new]: [&str; 2]) -> Option<Difference> {
    (old != new).then(|| Difference { name: name.into(), old: old.into(), new: new.into() })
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

/// By environment. A route that only moved to another file has not changed.
pub fn of_routes<'a>(old: &'a View, new: &'a View) -> Vec<RouteChange<'a>> {
    let mut changes: Vec<_> = new.changed_apis(old).flat_map(|[old, new]| between(&old, &new)).collect();
    let mut heirs = Heirs::new(new);
    for change in changes.iter_mut().filter(|change| change.kind == Kind::Removed) {
        change.heir = heirs.more_open_than(change.api, change.route);
        change.opens = change.heir.is_some();
    }
    changes
}

/// Compares the facts of routes. Most routes share their policy with others, and most policies their values, so an
/// edit of config.toml that reaches every route puts few values into words.
#[derive(Default)]
struct Comparer {
    policies: HashMap<[*const Policy; 2], Rc<[Difference]>>,
    /// For each fact, the two values that were last compared, and how they differ.
    latest: Vec<([*const (); 2], Option<Difference>)>,
}

impl Comparer {
    fn compare(&mut self, routes: [&Route; 2]) -> Rc<[Difference]> {
        let compare_facts = || {
            let [old, new] = routes.map(facts::of);
            self.latest.resize(new.len(), ([std::ptr::null(); 2], None));
            for ((old, new), latest) in old.iter().zip(&new).zip(&mut self.latest) {
                let [before, after] = [old.resolved.value, new.resolved.value];
                let addresses = [before, after].map(|value| std::ptr::from_ref(value).cast());
                if latest.0 != addresses {
                    let differs = before.fingerprint() != after.fingerprint();
                    let describe = || {
                        let [was, is] = [before.text(), after.text()];
                        let is = if was == is && after.hides_secret() { is + ", with another password" } else { is };
                        difference(new.name, [&was, &is])
                    };
                    *latest = (addresses, differs.then(describe).flatten());
                }
            }
            self.latest.iter().filter_map(|(_, difference)| difference.clone()).collect()
        };
        self.policies.entry(routes.map(|route| Arc::as_ptr(&route.policy))).or_insert_with(compare_facts).clone()
    }
}

fn between<'a>(old: &[&'a Api], new: &[&'a Api]) -> Vec<RouteChange<'a>> {
    let [old, new] = [old, new].map(|apis| routes_of(apis.iter().copied()).collect::<Vec<_>>());
    // Most edits leave the routes in their order, which spares looking them up.
    let aligned = old.iter().zip(&new).take_while(|((_, old), (_, new))| old.id == new.id).count();
    let (earlier, removed) = pair(&old[aligned..], &new[aligned..]);
    let (mut comparer, mut changes) = (Comparer::default(), Vec::new());
    for (&(api, route), before) in new.iter().zip(old[..aligned].iter().copied().map(Some).chain(earlier)) {
        match before.map(|(_, before)| (before, comparer.compare([before, route]))) {
            None => {
                // Where the gateway checks nothing, every route is open.
                let opens = route.is_open() && api.inputs.exposure.rules.mode.value != SecurityMode::Passthrough;
                changes.push(RouteChange { opens, ..RouteChange::new(Kind::Added, (api, route)) })
            }
            Some((_, differences)) if differences.is_empty() => {}
            Some((before, differences)) => {
                let opens =
                    differences.iter().any(|each| [ACCESS, EXPOSE].contains(&&*each.name)) && !route.is_within(before);
                let change = RouteChange::new(Kind::Changed, (api, route));
                changes.push(RouteChange { before: Some(before), differences, opens, ..change })
            }
        }
    }
    changes.extend(removed.into_iter().map(|found| RouteChange::new(Kind::Removed, found)));
    changes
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
    fn grouping(&self) -> (&str, Kind, &Rc<[Difference]>, Option<&RouteId>, [bool; 3]) {
        (
            &self.route.id.environment,
            self.kind,
            &self.differences,
            self.heir.map(|heir| &heir.id),
            [self.route.policy.is_clamped(), self.route.is_hidden(), self.opens],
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
            Kind::Added if self.opens => format!("added, for anyone to call{MORE_OPEN}"),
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
