//! The page's table of routes, and one route in full.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;

use super::{Paged, Query, traffic};
use crate::catalog::View;
use crate::input::config::Timer;
use crate::model::{Api, Route, RouteId};
use crate::report;
use crate::report::route::describe::Describe;
use crate::report::route::facts::{self, Fact};
use crate::report::route::forecast::Forecast;
use crate::report::route::gateway_settings::{self, GatewaySetting};
use crate::report::route::timers::{self, RunningTimer};
use crate::report::status::standings::{Standing, Standings};
use crate::report::status::{Overview, Situation};
use crate::traffic::Cause;

pub struct Row<'a> {
    pub route: &'a Route,
    pub is_selected: bool,
    pub api: &'a str,
    /// The route in each environment that the row stands for. It is empty if the gateway has only one.
    pub environments: Vec<&'a RouteId>,
    pub tags: Vec<&'a str>,
    pub cells: Vec<Cell>,
    /// `None` for a route with no traffic.
    pub traffic: Option<traffic::Cells<'a>>,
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
    /// Has a cell for each fact and each setting of the gateway, except for the timeouts.
    pub row: Row<'a>,
    pub declared_at: String,
    pub backends: String,
    pub forecast: Forecast,
    pub timers: Vec<RunningTimer>,
    pub traffic: Option<traffic::Detail>,
}

/// A route's identity as it stands in a link.
pub fn key(id: &RouteId) -> String {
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
        .filter(|(_, route)| Some(&route.id) == id.as_ref() || key(&route.id) == query.route)
        .min_by_key(|(_, route)| route.is_hidden())
}

fn row<'a>(view: &View, (api, route): (&'a Api, &'a Route), facts: &[Fact<'_>]) -> Row<'a> {
    let cell = |fact: &Fact<'_>| Cell {
        name: fact.name,
        brief: fact.resolved.value.brief(),
        lines: fact.resolved.value.lines(),
        source: fact.source_word(),
        reasons: fact.reasons(),
    };
    Row {
        route,
        is_selected: false,
        api: api.title(),
        environments: if view.config.environments.len() > 1 { vec![&route.id] } else { Vec::new() },
        tags: report::tags(route).collect(),
        cells: facts.iter().map(cell).collect(),
        traffic: None,
    }
}

type Found<'a> = (&'a Api, &'a Route, Option<&'a Standing>);

/// Routes with no traffic keep their order, after the others.
fn sort(routes: &mut [Found<'_>], by: &str) {
    let highest_first = |value: fn(&Standing) -> u128| move |(.., standing): &Found<'_>| Reverse(standing.map(value));
    match by {
        "path" => {}
        "requests" => routes.sort_by_key(highest_first(|standing| standing.requests.into())),
        "failed" => routes.sort_by_key(highest_first(|standing| standing.failed().into())),
        "p99" => routes.sort_by_key(highest_first(|standing| standing.p99.map_or(0, |p99| p99.at_least().as_nanos()))),
        _ => routes.sort_by_key(|(.., standing)| {
            // Healthy routes are not sorted by urgency, so that they stay in place while the page refreshes.
            let order = |it: &Standing| {
                let (is_well, urgency) = (it.judgement.failing.is_none(), (it.failed() > 0).then_some(it.urgency));
                (is_well, is_well.then_some(it.judgement.verdict), urgency.is_none(), urgency)
            };
            (standing.is_none(), standing.map(order))
        }),
    }
}

/// The text that the search box looks in, in lower case.
fn search_text(&(api, route, standing): &Found<'_>) -> String {
    let tags = [
        (route.policy.is_clamped(), "clamped"),
        (route.is_hidden(), "hidden"),
        (standing.is_some_and(|it| it.judgement.failing.is_some()), "failing"),
    ];
    let key = key(&route.id);
    let mut words = vec![&*key, api.title(), &api.inputs.shown_file, route.policy.mode.value.name()];
    words.extend(tags.into_iter().filter_map(|(applies, tag)| applies.then_some(tag)));
    words.extend(standing.map(|it| it.judgement.verdict.name()));
    words.extend(standing.and_then(|it| it.judgement.failing).map(Cause::name));
    words.join(" ").to_lowercase()
}

/// Takes out each route whose row would repeat that of another environment, and returns them by the route that stays.
/// A route with traffic has figures of its own.
fn take_twins<'a>(routes: &mut Vec<Found<'a>>) -> HashMap<&'a RouteId, Vec<&'a RouteId>> {
    let (mut looks, mut firsts, mut twins) = (HashMap::default(), HashMap::default(), HashMap::<_, Vec<_>>::default());
    routes.retain(|&(api, route, standing)| {
        if standing.is_some() {
            return true;
        }
        let look = *looks.entry(Arc::as_ptr(&route.policy)).or_insert_with(|| facts::row_fingerprint(route));
        let RouteId { side, host, method, path, environment: _ } = &route.id;
        let first = *firsts.entry((&api.inputs.file, side, host, method, path, look)).or_insert(&route.id);
        let is_twin = first.environment != route.id.environment;
        if is_twin {
            twins.entry(first).or_default().push(&route.id);
        }
        !is_twin
    });
    twins
}

/// Makes room for the traffic columns: drops each column that says the same in every row, except the route timeout.
fn drop_uniform_columns(rows: &mut [Vec<Fact<'_>>]) {
    for column in (0..rows.first().map_or(0, Vec::len)).rev() {
        let (name, first) = (rows[0][column].name, rows[0][column].resolved.value.brief());
        if name != Timer::Route.key() && rows.iter().all(|row| row[column].resolved.value.brief() == first) {
            for row in rows.iter_mut() {
                row.remove(column);
            }
        }
    }
}

pub(super) fn table<'a>(
    view: &'a View,
    standings: Option<&'a Standings>,
    query: &Query,
    selected: Option<&RouteId>,
) -> Paged<Row<'a>> {
    let words: Vec<String> = query.q.split_whitespace().take(20).map(str::to_lowercase).collect();
    let all = view.routes().map(|(api, route)| (api, route, standings.and_then(|standings| standings.get(route))));
    let mut found: Vec<Found<'a>> = all.collect();
    if !words.is_empty() {
        found.retain(|found| {
            let text = search_text(found);
            words.iter().all(|word| text.contains(word))
        });
    }
    let mut twins = if view.config.environments.len() > 1 { take_twins(&mut found) } else { HashMap::default() };
    sort(&mut found, &query.sort);
    let Paged { rows, pager } = Paged::new(found, "routes", query.routes, query);
    let mut facts = facts::columns(rows.iter().map(|(_, route, _)| *route));
    if standings.is_some() {
        drop_uniform_columns(&mut facts);
    }
    let row = |((api, route, standing), facts): (Found<'a>, Vec<Fact<'_>>)| {
        let mut row = row(view, (api, route), &facts);
        row.environments.extend(twins.remove(&route.id).unwrap_or_default());
        row.is_selected = selected.is_some_and(|id| *id == route.id || row.environments.contains(&id));
        row.traffic = standing.map(|standing| traffic::Cells::new(standing, route));
        row
    };
    Paged { rows: rows.into_iter().zip(facts).map(row).collect(), pager }
}

pub fn detail<'a>(overview: &'a Overview, situation: &Situation, (api, route): (&'a Api, &'a Route)) -> Detail<'a> {
    let policy = &route.policy;
    let others: Vec<Fact<'_>> = facts::list(route).into_iter().filter(|fact| !fact.is_timeout()).collect();
    let mut row = row(&overview.view, (api, route), &others);
    let shared = |setting: GatewaySetting| Cell {
        name: setting.name,
        source: setting.from.source.name(),
        reasons: vec![setting.reason().unwrap_or_else(|| "from the default".into())],
        brief: setting.text.clone(),
        lines: vec![setting.text],
    };
    row.cells.extend(gateway_settings::list(&api.inputs.config).into_iter().map(shared));
    Detail {
        row,
        declared_at: api.operation(route).method.span.to_string(),
        backends: policy.backend.value.text(),
        forecast: Forecast::new(route, &api.inputs.config.router),
        timers: timers::for_route(route).into_iter().chain(timers::for_gateway(api, policy)).collect(),
        traffic: traffic::detail(overview, situation, api, route),
    }
}
