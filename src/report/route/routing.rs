//! Explains the route of a request that the user has typed, or says why the request has none.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{explanation, record};
use crate::base::{Redactable, joined, printable, quoted};
use crate::catalog::View;
use crate::input::config::Environment;
use crate::input::config::values::hosts::{self, SANDBOX};
use crate::input::openapi::Side;
use crate::model::{Api, Ending, Found, Route, routes_of, routing::lookup};
use crate::traffic::{RouteKey, route::key_of};

#[derive(Deserialize)]
pub struct RouteQuery {
    pub method: String,
    /// A path, or a whole URL.
    pub path: String,
    pub host: Option<String>,
    pub env: Option<String>,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Explained {
    /// `None` if the request has no route, and `text` then says why.
    pub key: Option<RouteKey>,
    pub text: String,
    pub record: Value,
    pub has_traffic: bool,
}

/// `if_missing` is added to the reason if no route matches. An error means that the query itself is invalid.
pub fn explain(view: &View, query: &RouteQuery, if_missing: &str) -> Result<Explained, String> {
    let (config, has_traffic) = (&view.config, view.config.traffic.is_some());
    let no_route = |text| Ok(Explained { key: None, text, record: Value::Null, has_traffic });
    let (url_host, target) = split_target(&query.path)?;
    let environment = config.one_environment(query.env.as_deref())?;
    let apis: Vec<&Api> = view.apis_in(&environment.name).map(|api| &**api).collect();
    let is_declared = routes_of(apis.iter().copied()).any(|(_, route)| *route.id.method == query.method);
    let method = if is_declared { query.method.clone() } else { query.method.to_ascii_uppercase() };
    let request = format!("{} {}", printable(&method), printable(&target));
    let health_path = config.router.edge.health_path.value.as_ref();
    if health_path.is_some_and(|path| target.split('?').next() == Some(path.expose())) {
        let reason = format!("{request} is the healthPath: the gateway answers 200 itself, and 503 while it drains.");
        return no_route(reason);
    }
    if config.router.edge.redirect_to_https.value && query.path.starts_with("http://") {
        let reason = format!("{request} gets 308, as redirectToHttps is on. Ask with https://, or the path alone.");
        return no_route(reason);
    }
    let lookup_on = |host: &Redactable| {
        lookup::find(&apis, lookup::side_of(host.expose(), environment.vhosts()).as_ref(), &method, &target)
    };
    let host =
        query.host.as_deref().or(url_host).map_or_else(|| default_host(environment, lookup_on), Redactable::from);
    // A sandbox token is sent to the production host, even for an operation that has only a sandbox.
    let follows_credential =
        |found: &Found<'_>| matches!(found, Found::Route { route, .. } if route.takes_side_from_credential());
    let found = match lookup_on(&host) {
        nothing @ Found::Nothing { .. } => {
            Some(lookup_on(&host.map(|host| format!("{SANDBOX}{host}")))).filter(follows_credential).unwrap_or(nothing)
        }
        found => found,
    };
    let reason = match found {
        Found::Route { api, route, upstream_path } => {
            let text = explanation::text(config, &request, api, route, &upstream_path);
            let record = record::explained(config, api, route, &upstream_path);
            return Ok(Explained { key: Some(key_of(&route.id)), text, record, has_traffic });
        }
        Found::Hidden { api, route } => {
            let (name, cause) = (route.id.name(), &route.policy.expose.from);
            let why = printable(&format!("It matches {name} of {}, which is not exposed: see {cause}.", api.title()));
            format!("{request} is hidden, so it gets 404. {why}")
        }
        Found::Options { allow } => {
            let allow = printable(&joined(allow, ", "));
            format!("{request} has no route: the gateway answers 204 itself, with Allow: {allow}.")
        }
        Found::Refused(reason) => format!("{request} has no route: {reason}."),
        Found::Nothing { near } => {
            let with_base_path = if near.is_empty() { under_a_base_path(&apis, &method, &target) } else { None };
            let advice = with_base_path.unwrap_or_else(|| advice(&near, &host, environment));
            format!("{request} has no route, so it gets 404.{if_missing} {advice}")
        }
    };
    no_route(reason)
}

/// Splits a path or a whole URL into the host, if there is any, and the path with its query.
pub fn split_target(text: &str) -> Result<(Option<&str>, String), String> {
    let text = text.split('#').next().unwrap_or_default();
    match text.strip_prefix("http://").or(text.strip_prefix("https://")) {
        Some(rest) => {
            let (host, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
            Ok((Some(host), format!("/{}", target.strip_prefix('/').unwrap_or(target))))
        }
        None if text.starts_with('/') => Ok((None, text.into())),
        None => Err(format!("{} is not a path; start it with /", quoted(text))),
    }
}

/// The environment's first host. If the request has no route there, the host of an API that has its path.
fn default_host<'a>(environment: &Environment, find: impl Fn(&Redactable) -> Found<'a>) -> Redactable {
    let usual = environment.vhosts().first().cloned().unwrap_or_else(|| "localhost".into());
    let Found::Nothing { near } = find(&usual) else { return usual };
    let mut candidates = lookup::likely_hosts(environment.vhosts(), near.into_iter());
    candidates.find(|host| !matches!(find(host), Found::Nothing { .. })).unwrap_or(usual)
}

/// Suggests the gateway's path, if the user has typed the backend's.
fn under_a_base_path(apis: &[&Api], method: &str, target: &str) -> Option<String> {
    let path = target.split('?').next()?;
    let (_, route) = routes_of(apis.iter().copied()).find(|(_, route @ Route { id, policy, .. })| {
        let is_candidate = !route.is_hidden() && id.takes_method(method) && id.path.ending != Ending::Rest;
        is_candidate && id.path.matches(&format!("{}{path}", policy.base_path.value.0.expose()))
    })?;
    Some(printable(&format!("Did you mean {}{path}, with its API's base path?", route.policy.base_path.value.0)))
}

fn advice(near: &[&Route], host: &Redactable, environment: &Environment) -> String {
    let (served, host) = (lookup::side_of(host.expose(), environment.vhosts()), host.shown());
    let (served, side) = (served.as_ref(), served.as_ref().map(|(side, _)| *side));
    let is_on_host = |route: &&Route| served.is_some_and(|(_, name)| hosts::rank(route.own_hosts(), name).is_some());
    let (near, elsewhere): (Vec<&Route>, Vec<&Route>) = near.iter().copied().partition(is_on_host);
    let methods: BTreeSet<&str> =
        near.iter().filter(|route| Some(route.id.side) == side).map(|route| &*route.id.method).collect();
    match (side, near.first()) {
        (None, _) => {
            let hosts = joined(environment.vhosts(), " or ");
            format!("The host {} is not served; try --host {hosts}.", quoted(host))
        }
        (_, None) if !elsewhere.is_empty() => {
            let hosts = joined(elsewhere[0].own_hosts(), " or ");
            format!("That path is served on other hosts; try --host {hosts}.")
        }
        _ if !methods.is_empty() => {
            format!("That path has {}.", printable(&joined(methods, ", ")))
        }
        (_, Some(route)) if route.id.side == Side::Sandbox => {
            format!("That path has only a sandbox endpoint; try --host sandbox.{}.", printable(host))
        }
        (_, Some(_)) => "That path has no sandbox endpoint.".into(),
        _ => "`hourgate routes` lists the paths, each with its base path.".into(),
    }
}
