//! The page's table of routes, and one route in full.

use std::cmp::Reverse;

use super::standings::{Standing, Standings};
use super::{Query, Window, traffic};
use crate::app::admin::Overview;
use crate::catalog::view::View;
use crate::input::config::route::timeouts::Timer;
use crate::model::{Api, Route, RouteId};
use crate::report;
use crate::report::route::describe::Describe;
use crate::report::route::facts::{self, Fact};
use crate::report::route::gateway_settings::{self, GatewaySetting};
use crate::report::route::timers::{self, Running};
use crate::report::route::{forecast, reasons};

pub struct Row<'a> {
    pub link: String,
    pub is_selected: bool,
    pub method: &'a str,
    pub path: &'a str,
    pub api: &'a str,
    pub tags: Vec<&'a str>,
    pub cells: Vec<Cell>,
    /// `None` for a route with no traffic.
    pub traffic: Option<traffic::Cells>,
}

/// Of a column that the table can be sorted by.
pub struct Heading {
    pub name: &'static str,
    pub link: String,
    pub is_sorted: bool,
}

/// Each with its `sort` in a link. The first is the default.
const TRAFFIC_COLUMNS: [(&str, &str); 4] =
    [("Verdict", ""), ("Requests", "requests"), ("Timeouts", "timeouts"), ("p99", "p99")];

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
    pub traffic: Option<traffic::Detail>,
}

/// A route's identity as it stands in a link.
fn key(Route { id, .. }: &Route) -> String {
    format!("{} {} {}", id.name(), id.side.name(), id.environment)
}

/// To the route's own view.
pub fn link(route: &Route, query: &Query) -> String {
    query.link("route", &key(route)) + "#detail"
}

pub fn traffic_headings(query: &Query) -> [Heading; 4] {
    TRAFFIC_COLUMNS.map(|(name, sort)| Heading {
        name,
        link: query.link("sort", sort) + "#routes",
        is_sorted: query.sort == sort,
    })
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
        link: link(route, query),
        is_selected: false,
        method: &route.id.method,
        path: &route.id.path.text,
        api: api.title(),
        tags: environment.into_iter().chain(report::tags(route).map(|tag| tag as &str)).collect(),
        cells: facts.iter().map(cell).collect(),
        traffic: None,
    }
}

type Found<'a, 's> = (&'a Api, &'a Route, Option<&'s Standing>);

/// Routes with no traffic keep their order, after the others.
fn sort(routes: &mut [Found<'_, '_>], by: &str) {
    let highest_first =
        |value: fn(&Standing) -> u128| move |(.., standing): &Found<'_, '_>| Reverse(standing.map(value));
    match by {
        "path" => {}
        "requests" => routes.sort_by_key(highest_first(|standing| standing.requests.into())),
        "timeouts" => routes.sort_by_key(highest_first(|standing| standing.timed_out.into())),
        "p99" => routes.sort_by_key(highest_first(|standing| standing.p99.map_or(0, |p99| p99.at_least().as_nanos()))),
        _ => routes.sort_by_key(|(.., standing)| {
            // Rows that are well stay in their places while the page refreshes.
            let order = |standing: &Standing| {
                (
                    standing.by_trouble(),
                    standing.judgement.verdict,
                    standing.timed_out == 0,
                    (standing.timed_out > 0).then_some(standing.urgency),
                )
            };
            (standing.is_none(), standing.map(order))
        }),
    }
}

pub(super) fn table<'a>(
    view: &'a View,
    standings: Option<&Standings>,
    query: &Query,
    selected: Option<&RouteId>,
) -> Window<Row<'a>> {
    let words: Vec<String> = query.q.split_whitespace().take(20).map(str::to_lowercase).collect();
    let is_wanted = |&(api, route, standing): &Found<'_, '_>| {
        words.is_empty() || {
            let tags = [
                (route.policy.is_clamped(), "clamped"),
                (route.is_hidden(), "hidden"),
                (standing.is_some_and(|it| it.trouble.is_some()), "timing out"),
                (standing.is_some_and(|it| it.failing.is_some()), "failing"),
            ];
            let tags = tags
                .into_iter()
                .filter_map(|(applies, tag)| applies.then_some(tag))
                .chain(standing.map(|it| it.judgement.verdict.name()));
            let key = key(route);
            let text: Vec<&str> = [&*key, api.title(), &api.inputs.shown_file, route.policy.mode.value.name()]
                .into_iter()
                .chain(tags)
                .collect();
            let text = text.join(" ").to_lowercase();
            words.iter().all(|word| text.contains(word))
        }
    };
    let all = view.routes().map(|(api, route)| (api, route, standings.and_then(|standings| standings.of(route))));
    let mut found: Vec<Found<'a, '_>> = all.filter(is_wanted).collect();
    sort(&mut found, &query.sort);
    let Window { rows, pager } = Window::of(found, ("routes", query.routes), query, |found| found);
    let mut facts = facts::columns(rows.iter().map(|(_, route, _)| *route));
    if standings.is_some() {
        // To make room, a column that says the same in every row goes.
        let is_telling = |name: &str| {
            let values: Vec<String> = facts
                .iter()
                .flatten()
                .filter(|fact| fact.name == name)
                .map(|fact| fact.resolved.value.brief())
                .collect();
            name == Timer::Route.key() || values.windows(2).any(|pair| pair[0] != pair[1])
        };
        let kept: Vec<&str> =
            facts.iter().take(1).flatten().map(|fact| fact.name).filter(|name| is_telling(name)).collect();
        facts.iter_mut().for_each(|row| row.retain(|fact| kept.contains(&fact.name)));
    }
    let row = |((api, route, standing), facts): (Found<'a, '_>, Vec<Fact<'_>>)| Row {
        is_selected: selected == Some(&route.id),
        traffic: standing.map(|standing| traffic::Cells::of(standing, route)),
        ..row(view, (api, route), &facts, query)
    };
    Window { rows: rows.into_iter().zip(facts).map(row).collect(), pager }
}

pub fn detail<'a>(overview: &'a Overview, (api, route): (&'a Api, &'a Route), query: &Query) -> Detail<'a> {
    let view = &overview.view;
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
    row.cells.extend(gateway_settings::of(&api.inputs.config).into_iter().map(shared));
    let forecast = forecast::of(route, router);
    Detail {
        row,
        declared_at: api.operation(route).method.span.to_string(),
        backends: policy.backend.value.text(),
        verdict: forecast.verdict.replace('`', ""),
        forecast: forecast.details.iter().map(|line| line.replace('`', "")).collect(),
        timers: timers::of_route(route).into_iter().chain(timers::of_gateway(api, policy)).collect(),
        close: query.link("route", "") + "#routes",
        traffic: traffic::detail(overview, (api, route)),
    }
}
