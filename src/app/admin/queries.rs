//! What the commands ask a running server: its traffic, its latest timeouts, its backends, and the route of a request.

use std::time::Duration;

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;

use super::Shared;
use crate::report::route::routing::{self, RouteQuery};
use crate::report::status::{Overview, pools, situation::Evidence};
use crate::traffic::proto::record::Content;
use crate::traffic::{Observed, RouteKey, format, live::KEPT_TIMEOUTS, proto, route::key_of};

pub const TRAFFIC: &str = "/traffic";
pub const TIMEOUTS: &str = "/traffic/timeouts";
pub const BACKENDS: &str = "/backends";
pub const EXPLAIN: &str = "/explain";
/// The status of a query that cannot be answered. The body says why, and what to do.
pub const CANNOT_ANSWER: StatusCode = StatusCode::UNPROCESSABLE_ENTITY;

#[derive(Deserialize)]
pub struct TrafficQuery {
    /// In seconds.
    window: Option<u64>,
    route: Option<RouteKey>,
}

fn traffic_is_off() -> Response {
    let remedy =
        "the server keeps no traffic; add a [traffic] table to its config.toml, or read a log with --from FILE\n";
    (CANNOT_ANSWER, remedy).into_response()
}

fn encoded(content: Content) -> Response {
    ([(header::CONTENT_TYPE, "application/octet-stream")], format::encode(content)).into_response()
}

pub fn traffic(shared: &Shared, overview: &Overview, query: &TrafficQuery) -> Response {
    let Some((live, settings)) = overview.traffic() else { return traffic_is_off() };
    let length = query.window.map_or(settings.window, Duration::from_secs).min(settings.window);
    let situation = shared.situation(overview);
    let evidence = Evidence::new(overview, &situation, length);
    let routes = overview.exposed_routes().filter_map(|(api, route)| {
        let key = Some(key_of(&route.id)).filter(|key| query.route.is_none_or(|wanted| wanted == *key))?;
        let (tally, incident) = evidence.about(api, route, key);
        Some(Observed::new(api, route, tally, incident).to_proto())
    });
    let (routes, skipped) = (routes.collect(), Some(evidence.window.skipped().to_proto()));
    encoded(Content::Summary(proto::Summary { routes, skipped, window_seconds: length.as_secs(), server: live.id }))
}

pub fn timeouts(overview: &Overview) -> Response {
    let Some((live, _)) = overview.traffic() else { return traffic_is_off() };
    let requests = live.latest_timeouts(|_| true, KEPT_TIMEOUTS).into_iter().rev().collect();
    encoded(Content::LatestTimeouts(proto::LatestTimeouts { requests }))
}

pub fn backends(shared: &Shared, overview: &Overview) -> Response {
    encoded(Content::Pools(pools::gather(overview, &shared.fleet.proxy_states(&overview.publication))))
}

pub fn explain(_: &Shared, overview: &Overview, query: &RouteQuery) -> Response {
    match routing::explain(&overview.view, query, "") {
        Ok(explained) => Json(explained).into_response(),
        Err(problem) => (CANNOT_ANSWER, [(header::X_CONTENT_TYPE_OPTIONS, "nosniff")], problem).into_response(),
    }
}
