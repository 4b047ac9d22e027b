//! The route that a request takes, worked out as Envoy does from the same rules.

use std::collections::BTreeSet;

use super::path::{Ending, escape_at, stays_raw};
pub use super::placement::side_of;
use super::spelling::{self, Restriction};
use crate::base::{Redactable, text::is_unreserved};
use crate::input::config::values::hosts;
use crate::input::openapi::Side;
use crate::model::{Api, Refusal, Route, routes_of};

pub enum Found<'a> {
    /// The request takes this route, and its backend sees `upstream_path`.
    Route { api: &'a Api, route: &'a Route, upstream_path: String },
    /// The request gets 404, and no other route takes it.
    Hidden { api: &'a Api, route: &'a Route },
    /// The gateway answers an undeclared `OPTIONS` itself.
    Options { allow: BTreeSet<&'a str> },
    /// The gateway refuses the path, for this reason.
    Refused(String),
    /// No route matches. `near` has those that would under another method or host.
    Nothing { near: Vec<&'a Route> },
}

/// A route with its API.
pub type Located<'a> = (&'a Api, &'a Route);

/// Whether the first route takes the second's place on a host that both answer on. Each has its [`hosts::rank`] there.
pub fn outranks((route, rank): (&Route, usize), (other, other_rank): (&Route, usize)) -> bool {
    rank < other_rank && route.id.takes_method(&other.id.method) && route.id.path.precedence(&other.id.path).is_eq()
}

/// Why Envoy refuses a path whatever the routes are. `sent` is the path as it was sent, and `normal` its normal form.
pub fn refusal(sent: &str, normal: &str) -> Option<&'static str> {
    if sent.contains("%00") {
        return Some("Envoy answers 400 to a path with %00");
    }
    let is_traversal = normal.contains(spelling::DOTS) && spelling::matches(spelling::TRAVERSAL, normal);
    is_traversal.then_some("a backend might read a `..` in it and leave the base path, so it gets 404")
}

/// The routes of `on_path` that answer on a host, and that no route with a more specific host replaces.
fn on_host<'a>(on_path: &[Located<'a>], (side, host): &(Side, String)) -> impl Iterator<Item = Located<'a>> {
    let ranked = move || {
        let on_side = on_path.iter().filter(move |(_, route)| route.id.side == *side);
        on_side.filter_map(move |&(api, route)| Some((api, (route, hosts::rank(route.own_hosts(), host)?))))
    };
    let kept = ranked().filter(move |(_, ranked_route)| !ranked().any(|(_, other)| outranks(other, *ranked_route)));
    kept.map(|(api, (route, _))| (api, route))
}

/// Picks the route that Envoy takes among those that match a path. For an undeclared `OPTIONS`, it has another method.
pub fn best<'a>(
    on_path: &[Located<'a>],
    host: &(Side, String),
    method: &str,
    ends_in_slash: bool,
) -> Option<Located<'a>> {
    let ties = |route: &Route| {
        let slash_differs = (route.id.path.ending == Ending::Slash) != ends_in_slash;
        (route.id.is_for_any_method(), slash_differs, !route.id.takes_method(method), route.is_hidden())
    };
    on_host(on_path, host)
        .filter(|(_, route)| route.id.takes_method(method) || (method == "OPTIONS" && !route.is_hidden()))
        .min_by(|(_, a), (_, b)| a.id.path.precedence(&b.id.path).then(ties(a).cmp(&ties(b))))
}

/// The hosts to try for a request that names none: the environment's, then those of the APIs that have its path.
pub fn likely_hosts<'a>(
    vhosts: &[Redactable],
    near: impl Iterator<Item = &'a Route>,
) -> impl Iterator<Item = Redactable> {
    let own = near.filter_map(|route| route.own_hosts().first()).map(|host| host.map(|name| name.replace('*', "any")));
    let first = if vhosts.is_empty() { vec!["localhost".into()] } else { vhosts.to_vec() };
    first.into_iter().chain(own)
}

/// `host` is from [`side_of`], and `target` is a request's path and query.
pub fn find<'a>(apis: &[&'a Api], host: Option<&(Side, String)>, method: &str, target: &str) -> Found<'a> {
    let (sent, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let path = normalize(sent);
    if let Some(reason) = refusal(sent, &path) {
        return Found::Refused(reason.into());
    }
    let routes = || routes_of(apis.iter().copied());
    let on_path: Vec<(&Api, &Route)> = routes().filter(|(_, route)| route.id.path.matches(&path)).collect();
    let exposed = on_path.iter().map(|(_, route)| *route).filter(|route| !route.is_hidden());
    let nothing = || Found::Nothing { near: exposed.clone().collect() };
    let Some(served @ (_, host)) = host else { return nothing() };
    let Some((api, route)) = best(&on_path, served, method, path.ends_with('/')) else { return nothing() };
    if !route.id.takes_method(method) {
        let same_path =
            on_host(&on_path, served).filter(|(_, other)| other.id.path == route.id.path && !other.is_hidden());
        return Found::Options { allow: same_path.map(|(_, route)| &*route.id.method).chain(["OPTIONS"]).collect() };
    }
    let others = routes().map(|(_, route)| route);
    let guards = if spelling::needs_guards(route) { spelling::guards(route, others) } else { Vec::new() };
    if let Some(guard) = guards.iter().find(|guard| guard.refuses(host, &path)) {
        let other = match guard.restriction {
            Restriction::Refusal(Refusal::Closed) => "a closed or better protected operation, so it gets 401",
            Restriction::Refusal(Refusal::Hidden) => "a hidden operation, so it gets 404",
            Restriction::Limit => "an operation with other limits or header rules, so it gets 400",
        };
        let path = guard.spelled_by(&path).map_or_else(|| "the path of".into(), |path| format!("{},", path.text));
        return Found::Refused(format!("a backend might read it as {path} {other}"));
    }
    if route.is_hidden() {
        return Found::Hidden { api, route };
    }
    if route.has_backend() && route.refuses_slash_in(&path) {
        let reason = "a template of one segment takes no %2F or %5C, so it gets 400";
        return Found::Refused(format!("{reason}; to allow them, set `encodedSlashes = true`"));
    }
    let rest = path.match_indices('/').nth(route.policy.base_path.value.segments()).map_or("", |(at, _)| &path[at..]);
    Found::Route { api, route, upstream_path: route.policy.backend.value.path_for(rest) + query }
}

/// Does to a path what Envoy's `normalize_path` does.
pub fn normalize(path: &str) -> String {
    // Before it decodes anything, Envoy takes `..;x` for `..`, as some servers do.
    let without_parameters = |segment| match str::split_once(segment, ';') {
        Some((dots @ ("." | ".."), _)) => dots,
        _ => segment,
    };
    let spelled = respell(&path.split('/').map(without_parameters).collect::<Vec<_>>().join("/"));
    let mut segments: Vec<&str> = Vec::new();
    let mut ends_in_dots = false;
    for segment in spelled.strip_prefix('/').unwrap_or(&spelled).split('/') {
        ends_in_dots = matches!(segment, "." | "..");
        match segment {
            "." => {}
            ".." => _ = segments.pop(),
            _ => segments.push(segment),
        }
    }
    if ends_in_dots {
        segments.push("");
    }
    format!("/{}", segments.join("/"))
}

/// Decodes what needs no escape, and escapes what does.
fn respell(path: &str) -> String {
    let mut spelled = String::with_capacity(path.len());
    let (mut rest, mut stray_percent) = (path.as_bytes(), None);
    while let Some(&byte) = rest.first() {
        let unescaped = escape_at(rest).filter(|&byte| is_unreserved(byte));
        if byte == b'%' && escape_at(rest).is_none() {
            stray_percent = Some(spelled.len());
        }
        match unescaped.unwrap_or(byte) {
            b'\\' => spelled.push('/'),
            byte if byte == b'%' || stays_raw(byte) => spelled.push(byte.into()),
            byte => spelled.push_str(percent_encoding::percent_encode_byte(byte)),
        }
        // Decoding never makes a new escape: `%%34%31` is `%2541`.
        if let Some(at) = stray_percent.take_if(|at| escape_at(&spelled.as_bytes()[*at..]).is_some()) {
            spelled.insert_str(at + 1, "25");
        }
        rest = &rest[if unescaped.is_some() { 3 } else { 1 }..];
    }
    spelled
}
