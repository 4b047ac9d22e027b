//! A [`ChangeSet`] in words and as JSON, for `diff` and the reload log alike.

use std::collections::HashMap;
use std::fmt;
use std::ops::Deref;
use std::rc::Rc;

use serde::Serialize;
use serde_json::{Value, json};

use super::credentials;
use crate::base::printable;
pub use crate::change::routes::Kind;
use crate::change::{ChangeSet, Field, Harm, policy::FieldChange, routes};
use crate::input::config::{Config, Timer};
use crate::model::Route;
use crate::report::route::facts;
use crate::traffic::proto::RouteName;

pub const MORE_OPEN: &str = " (more open)";

/// A setting with its old and new value, in words.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Difference {
    pub name: String,
    pub old: String,
    pub new: String,
    /// The new value lets more callers in.
    #[serde(skip)]
    pub opens: bool,
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} → {}", self.name, printable(&self.old), printable(&self.new))
    }
}

/// A change of a route, with its fields in words.
pub struct RouteChange<'a> {
    change: routes::RouteChange<'a>,
    pub differences: Rc<[Difference]>,
}

impl<'a> Deref for RouteChange<'a> {
    type Target = routes::RouteChange<'a>;

    fn deref(&self) -> &routes::RouteChange<'a> {
        &self.change
    }
}

/// One thing that happened to a route: a setting differs, or, with no `difference`, the route came or went.
#[derive(Clone, Copy)]
pub struct Detail<'a> {
    pub change: &'a RouteChange<'a>,
    pub difference: Option<&'a Difference>,
}

impl Detail<'_> {
    /// The words that follow a new value which is the cap. They are empty for any other value.
    pub fn clamp_remark(self) -> &'static str {
        let is_route_timeout = self.difference.is_some_and(|difference| difference.name == Timer::Route.key());
        if is_route_timeout && self.change.route.policy.is_clamped() { " (clamped)" } else { "" }
    }
}

/// The settings of the whole gateway that differ, and then its issuers and clients.
pub fn describe_gateway(changes: &ChangeSet<'_>) -> Vec<Difference> {
    let settings = changes.settings.iter().map(|setting| Difference {
        name: setting.name.into(),
        old: setting.old.into(),
        new: setting.new.into(),
        opens: setting.harm == Some(Harm::Opens),
    });
    settings.chain(changes.credentials.iter().filter_map(credentials::describe)).collect()
}

/// Leaves out a changed route that reads as it did. `old` and `new` are the configs that `changes` is between.
pub fn describe_routes<'a>(changes: &ChangeSet<'a>, old: &Config, new: &Config) -> Vec<RouteChange<'a>> {
    // Routes with the same two policies share their list of fields, and so their words.
    let mut known: HashMap<*const FieldChange, Rc<[Difference]>> = HashMap::new();
    let mut described = Vec::new();
    for change in &changes.routes {
        let differences = match change.before {
            Some(before) => {
                known.entry(change.fields.as_ptr()).or_insert_with(|| describe_fields(change, before, old, new)).clone()
            }
            None => Rc::default(),
        };
        if change.kind != Kind::Changed || !differences.is_empty() {
            described.push(RouteChange { change: change.clone(), differences });
        }
    }
    described
}

fn describe_fields(change: &routes::RouteChange<'_>, before: &Route, old: &Config, new: &Config) -> Rc<[Difference]> {
    let (old_facts, new_facts) = (facts::list(before), facts::list(change.route));
    let clients = |route, config| match routes::clients(route, config).unwrap_or_default().join(", ") {
        names if names.is_empty() => "none".into(),
        names => names,
    };
    let describe = |FieldChange { field, harm }: &FieldChange| {
        let (was, is) = if *field == Field::Clients {
            (clients(before, old), clients(change.route, new))
        } else {
            let at = new_facts.iter().position(|fact| fact.name == field.name())?;
            let (old, new) = (old_facts[at].resolved.value, new_facts[at].resolved.value);
            let (was, is) = (old.text(), new.text());
            let remark = if was == is && new.hides_secret() { ", with another password" } else { "" };
            (was, is + remark)
        };
        let opens = *harm == Some(Harm::Opens);
        (was != is).then(|| Difference { name: field.name().into(), old: was, new: is, opens })
    };
    change.fields.iter().filter_map(describe).collect()
}

impl RouteChange<'_> {
    pub fn details(&self) -> impl Iterator<Item = Detail<'_>> {
        let came_or_went = (self.kind != Kind::Changed).then_some(None);
        self.differences.iter().map(Some).chain(came_or_went).map(|difference| Detail { change: self, difference })
    }

    /// The route's name, with its side and environment unless they are the default.
    pub fn subject(&self) -> String {
        RouteName::from_id(&self.route.id).text()
    }

    /// What happened to the route, such as "added" or "route 5s → 8s".
    pub fn effect(&self) -> String {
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
                let describe = |detail: Detail<'_>| Some(format!("{}{}", detail.difference?, detail.clamp_remark()));
                let differences: Vec<String> = self.details().filter_map(describe).collect();
                differences.join(", ") + if self.opens { MORE_OPEN } else { "" }
            }
        }
    }

    pub fn json(&self) -> Value {
        let id = &self.route.id;
        json!({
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
        })
    }
}

/// "GET /orders: route 5s → 8s".
impl fmt::Display for RouteChange<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.subject(), self.effect())
    }
}
