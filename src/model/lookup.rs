//! The route that a request takes, worked out as Envoy does from the same rules.

use std::collections::BTreeSet;

use super::path::{Ending, escape_at, is_unreserved, stays_raw};
use super::{Api, Route, routes_of, spelling};
use crate::config::environment::Environment;
use crate::openapi::Side;

pub enum Found<'a> {
    Route {
        api: &'a Api,
        route: &'a Route,
        upstream_path: String,
    },
    /// The gateway answers an undeclared `OPTIONS` itself.
    Options {
        allow: BTreeSet<&'a str>,
    },
    /// Whatever the routes are, with the reason in words.
    Refused(&'static str),
    /// With the routes that the path would take under another method or host.
    Nothing {
        near: Vec<&'a Route>,
    },
}

/// The side that answers on `host`, if any does.
pub fn side_of(host: &str, environment: &Environment) -> Option<Side> {
    let host = host.to_ascii_lowercase();
    let name = host.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(&*host, |(name, _)| name);
    let is_served = |name: &str| environment.has_vhost(name);
    match name.strip_prefix("sandbox.") {
        Some(rest) if is_served(rest) || (environment.vhosts().is_empty() && !rest.is_empty()) => Some(Side::Sandbox),
        _ => (environment.vhosts().is_empty() || is_served(name)).then_some(Side::Production),
    }
}

/// `target` is a request's path and query.
pub fn find<'a>(apis: impl Iterator<Item = &'a Api>, side: Option<Side>, method: &str, target: &str) -> Found<'a> {
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    if path.contains("%00") {
        return Found::Refused("Envoy answers 400 to a path with %00");
    }
    let path = normalize(path);
    if path.contains(spelling::DOTS) && spelling::matches(spelling::CLIMBING, &path) {
        return Found::Refused("a backend might read a `..` in it and leave the base path, so it gets 404");
    }
    let apis: Vec<&Api> = apis.collect();
    let routes = || routes_of(apis.iter().copied());
    let is_guarded = |open: &Route| {
        let guards = || spelling::guards(open, routes().map(|(_, route)| route));
        spelling::needs_guards(open) && guards().iter().any(|guard| guard.refuses(&path))
    };
    let on_path: Vec<(&Api, &Route)> = routes().filter(|(_, route)| route.id.path.matches(&path)).collect();
    let on_side = || on_path.iter().filter(|(_, route)| Some(route.id.side) == side);
    let slash_differs = |route: &Route| (route.id.path.ending == Ending::Slash) != path.ends_with('/');
    let best =
        on_side().filter(|(_, route)| *route.id.method == *method || method == "OPTIONS").min_by(|(_, a), (_, b)| {
            let ties = |route: &Route| (slash_differs(route), *route.id.method != *method);
            a.id.path.precedence(&b.id.path).then(ties(a).cmp(&ties(b)))
        });
    match best {
        Some((_, route)) if *route.id.method == *method && is_guarded(route) => {
            Found::Refused("a backend might read it as the path of a closed operation, so it gets 401")
        }
        Some(&(api, route)) if *route.id.method == *method => {
            let rest =
                path.match_indices('/').nth(route.policy.base_path.value.segments()).map_or("", |(at, _)| &path[at..]);
            Found::Route { api, route, upstream_path: route.policy.backend.value.path_for(rest) + query }
        }
        Some((_, best)) => {
            let same_path = on_side().filter(|(_, route)| route.id.path == best.id.path);
            Found::Options { allow: same_path.map(|(_, route)| &*route.id.method).chain(["OPTIONS"]).collect() }
        }
        None => Found::Nothing { near: on_path.iter().map(|(_, route)| *route).collect() },
    }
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
            ".." => drop(segments.pop()),
            _ => segments.push(segment),
        }
    }
    segments.extend(ends_in_dots.then_some(""));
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
