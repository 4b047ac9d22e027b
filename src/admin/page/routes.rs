//! The page's table of routes, and one route's timers in full.

use super::{Query, Window};
use crate::base::duration::Timeout;
use crate::catalog::view::View;
use crate::config::route_timeouts::Timer;
use crate::model::{Api, Route};
use crate::show::timers::{self, Running};
use crate::show::{self, reasons};

pub struct Row<'a> {
    pub link: String,
    pub is_selected: bool,
    pub method: &'a str,
    pub path: String,
    pub api: &'a str,
    pub tags: Vec<&'a str>,
    pub cells: [Cell; 6],
}

pub struct Cell {
    pub limit: Timeout,
    pub source: &'static str,
    pub why: String,
}

pub struct Detail<'a> {
    pub row: Row<'a>,
    pub declared_at: String,
    pub backends: String,
    pub verdict: String,
    pub timers: Vec<Running>,
    pub close: String,
}

/// Names a route in a link, in a way that outlasts edits.
fn key(api: &Api, route: &Route) -> String {
    let path = api.inputs.config.secrets.hide(&route.path.text);
    format!("{} {path} {} {}", route.method, route.side.name(), api.inputs.environment.name)
}

fn row<'a>(view: &View, api: &'a Api, route: &'a Route, query: &Query) -> Row<'a> {
    let (choices, key) = (api.choices(route), key(api, route));
    let cell = |timer: Timer| Cell {
        limit: route.limits[timer],
        source: show::word_for(choices[timer].source),
        why: reasons::of(&choices[timer], &api.inputs.config.timeouts.cap).join("\n"),
    };
    let environment = (view.config.environments.len() > 1).then_some(&*api.inputs.environment.name);
    Row {
        link: query.link("route", &key) + "#detail",
        is_selected: key == query.route,
        method: &route.method,
        path: api.inputs.config.secrets.hide(&route.path.text),
        api: api.title(),
        tags: environment.into_iter().chain(show::tags(route).map(|tag| tag as &str)).collect(),
        cells: Timer::ALL.map(cell),
    }
}

pub(super) fn table<'a>(view: &'a View, query: &Query) -> Window<Row<'a>> {
    let words: Vec<String> = query.q.split_whitespace().take(20).map(str::to_lowercase).collect();
    let is_wanted = |&(api, route): &(&Api, &Route)| {
        words.is_empty() || {
            let clamped = if route.clamped { "clamped" } else { "" };
            let text = [&*key(api, route), api.title(), &api.inputs.shown_file, route.mode.name(), clamped];
            let text = text.join(" ").to_lowercase();
            words.iter().all(|word| text.contains(word))
        }
    };
    let found = view.routes().filter(is_wanted).collect();
    Window::of(found, ("routes", query.routes), query, |(api, route)| row(view, api, route, query))
}

pub fn detail<'a>(view: &'a View, query: &Query) -> Option<Detail<'a>> {
    let method = query.route.split_once(' ')?.0;
    let (api, route) = view.routes().find(|(api, route)| *route.method == *method && key(api, route) == query.route)?;
    Some(Detail {
        row: row(view, api, route, query),
        declared_at: api.operation(route).method.span.to_string(),
        backends: api.inputs.config.secrets.hide(&route.pool.backend.urls.join(", ")),
        verdict: timers::verdict(api, route).replace('`', ""),
        timers: timers::of_route(api, route).into_iter().chain(timers::of_gateway(api, route)).collect(),
        close: query.link("route", "") + "#routes",
    })
}
