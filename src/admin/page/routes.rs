//! The page's table of routes, and one route in full.

use super::{Query, Window};
use crate::catalog::view::View;
use crate::model::{Api, Route, RouteId};
use crate::show::describe::Describe;
use crate::show::facts::{self, Fact};
use crate::show::gateway_settings::{self, GatewaySetting};
use crate::show::timers::{self, Running};
use crate::show::{self, forecast, reasons};

pub struct Row<'a> {
    pub link: String,
    pub is_selected: bool,
    pub method: &'a str,
    pub path: &'a str,
    pub api: &'a str,
    pub tags: Vec<&'a str>,
    pub cells: Vec<Cell>,
}

/// One fact of a route.
pub struct Cell {
    pub name: &'static str,
    pub brief: String,
    pub lines: Vec<String>,
    pub source: &'static str,
    pub reasons: Vec<String>,
}

pub struct Detail<'a> {
    /// With a cell for each fact and each of the gateway's settings that is no timeout.
    pub row: Row<'a>,
    pub declared_at: String,
    pub backends: String,
    pub verdict: String,
    pub forecast: Vec<String>,
    pub timers: Vec<Running>,
    pub close: String,
}

/// A route's identity as it stands in a link.
fn key(Route { id, .. }: &Route) -> String {
    format!("{} {} {}", id.name(), id.side.name(), id.environment)
}

/// The inverse of [`key`], unless the path holds a secret.
fn parse_key(view: &View, key: &str) -> Option<RouteId> {
    view.config.environments.iter().find_map(|environment| {
        let (name, side) = key.strip_suffix(&*environment.name)?.strip_suffix(' ')?.rsplit_once(' ')?;
        RouteId::parse(&environment.name, side, name)
    })
}

/// The route that the query names.
pub fn selected<'a>(view: &'a View, query: &Query) -> Option<(&'a Api, &'a Route)> {
    let (method, id) = (query.route.split_once(' ')?.0, parse_key(view, &query.route));
    let candidates = view.routes().filter(|(_, route)| *route.id.method == *method);
    // Hidden routes may share an exposed one's id.
    candidates
        .filter(|(_, route)| Some(&route.id) == id.as_ref() || key(route) == query.route)
        .min_by_key(|(_, route)| route.is_hidden())
}

fn row<'a>(view: &View, (api, route): (&'a Api, &'a Route), facts: &[Fact<'_>], query: &Query) -> Row<'a> {
    let cell = |fact: &Fact<'_>| Cell {
        name: fact.name,
        brief: fact.resolved.value.brief(),
        lines: fact.resolved.value.lines(),
        source: fact.source_word(),
        reasons: reasons::of(fact),
    };
    let environment = (view.config.environments.len() > 1).then_some(&*route.id.environment);
    Row {
        link: query.link("route", &key(route)) + "#detail",
        is_selected: false,
        method: &route.id.method,
        path: &route.id.path.text,
        api: api.title(),
        tags: environment.into_iter().chain(show::tags(route).map(|tag| tag as &str)).collect(),
        cells: facts.iter().map(cell).collect(),
    }
}

pub(super) fn table<'a>(view: &'a View, query: &Query, selected: Option<&RouteId>) -> Window<Row<'a>> {
    let words: Vec<String> = query.q.split_whitespace().take(20).map(str::to_lowercase).collect();
    let is_wanted = |&(api, route): &(&Api, &Route)| {
        words.is_empty() || {
            let clamped = if route.policy.is_clamped() { "clamped" } else { "" };
            let hidden = if route.is_hidden() { "hidden" } else { "" };
            let text =
                [&*key(route), api.title(), &api.inputs.shown_file, route.policy.mode.value.name(), clamped, hidden];
            let text = text.join(" ").to_lowercase();
            words.iter().all(|word| text.contains(word))
        }
    };
    let found = view.routes().filter(is_wanted).collect();
    let Window { rows, pager } = Window::of(found, ("routes", query.routes), query, |found| found);
    let facts = facts::columns(rows.iter().map(|(_, route)| *route));
    let row = |(found, facts): ((&'a Api, &'a Route), Vec<Fact<'_>>)| Row {
        is_selected: selected == Some(&found.1.id),
        ..row(view, found, &facts, query)
    };
    Window { rows: rows.into_iter().zip(facts).map(row).collect(), pager }
}

pub fn detail<'a>(view: &'a View, (api, route): (&'a Api, &'a Route), query: &Query) -> Detail<'a> {
    let policy = &route.policy;
    let others: Vec<Fact<'_>> = facts::of(route).into_iter().filter(|fact| !fact.is_timeout()).collect();
    let (router, mut row) = (&api.inputs.config.router, row(view, (api, route), &others, query));
    let shared = |setting: GatewaySetting| Cell {
        name: setting.name,
        source: setting.from.source.name(),
        reasons: vec![setting.reason().unwrap_or_else(|| "from the default".into())],
        brief: setting.text.clone(),
        lines: vec![setting.text],
    };
    row.cells.extend(gateway_settings::of(router).into_iter().map(shared));
    let forecast = forecast::of(route, router);
    Detail {
        row,
        declared_at: api.operation(route).method.span.to_string(),
        backends: policy.backend.value.text(),
        verdict: forecast.verdict.replace('`', ""),
        forecast: forecast.details.iter().map(|line| line.replace('`', "")).collect(),
        timers: timers::of_route(route).into_iter().chain(timers::of_gateway(api, policy)).collect(),
        close: query.link("route", "") + "#routes",
    }
}
