//! What differs in effect between two sets of routes.

use std::collections::HashMap;
use std::fmt;

use serde::Serialize;

use super::{Api, Claim, Mode, Route, routes_of};
use crate::base::text::printable;
use crate::config::route_timeouts::Timer;
use crate::config::{Config, XdsTls};
use crate::openapi::Side;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Added,
    Removed,
    Changed,
}

#[derive(Clone, Debug, Serialize)]
pub struct Difference {
    pub name: &'static str,
    pub old: String,
    pub new: String,
}

#[derive(Clone, Debug, Serialize)]
pub struct RouteChange {
    pub change: Kind,
    pub environment: String,
    pub side: &'static str,
    pub method: String,
    pub path: String,
    pub file: String,
    pub differences: Vec<Difference>,
    /// Whether the route timeout is now the cap.
    pub clamped: bool,
}

type Effects = Vec<(&'static str, String)>;

/// Everything about a route that a client or backend could notice.
fn effects(api: &Api, route: &Route) -> Effects {
    let config = &api.inputs.config;
    let or_none = |text: Option<String>| text.unwrap_or_else(|| "none".into());
    let pool = &route.pool;
    let mut effects: Effects = Timer::ALL.iter().map(|&timer| (timer.key(), route.limits[timer].to_string())).collect();
    effects.extend([
        ("urls", pool.backend.urls.join(if pool.failover { " then " } else { ", " })),
        ("basePath", route.path.text.split('/').take(api.base_segments + 1).collect::<Vec<_>>().join("/") + "/"),
        ("protocol", if pool.http2 { "HTTP/2" } else { "HTTP/1.1" }.into()),
        (
            "mode",
            match route.mode {
                Mode::Streaming => format!("streaming for up to {}", config.timeouts.max_streaming.limit),
                mode => mode.name().into(),
            },
        ),
        ("response", or_none(route.reply.as_ref().map(ToString::to_string))),
        ("retries", or_none(route.retry.as_ref().map(ToString::to_string))),
        ("circuitBreakers", or_none(pool.breakers.as_ref().map(|(_, breakers)| breakers.to_string()))),
        ("access", if route.refused { "401" } else { "open" }.into()),
        ("cors", or_none(api.cors().map(ToString::to_string))),
        (
            "hosts",
            Some(api.inputs.environment.vhosts.join(", "))
                .filter(|hosts| !hosts.is_empty())
                .unwrap_or_else(|| "any".into()),
        ),
    ]);
    effects
}

fn differences(old: Effects, new: Effects, configs: [&Config; 2]) -> Vec<Difference> {
    let differing = old.into_iter().zip(new).filter(|(old, new)| old != new);
    let hide = |text: &str| configs.iter().fold(text.to_owned(), |text, config| config.secrets.hide(&text));
    differing.map(|((name, old), (_, new))| Difference { name, old: hide(&old), new: hide(&new) }).collect()
}

/// Compares APIs of one environment. A route that only moved to another file has not changed.
pub fn between(old: &[&Api], new: &[&Api]) -> Vec<RouteChange> {
    let change = |change, api: &Api, route: &Route, differences| RouteChange {
        change,
        environment: api.inputs.environment.name.to_string(),
        side: route.side.name(),
        method: route.method.to_string(),
        path: api.inputs.config.secrets.hide(&route.path.text),
        file: api.inputs.shown_file.to_string(),
        differences,
        clamped: route.clamped,
    };
    let mut before: HashMap<Claim, (&Api, &Route)> =
        routes_of(old.iter().copied()).map(|(api, route)| (route.claim(), (api, route))).collect();
    let mut changes = Vec::new();
    for (api, route) in routes_of(new.iter().copied()) {
        let Some((old_api, old_route)) = before.remove(&route.claim()) else {
            changes.push(change(Kind::Added, api, route, Vec::new()));
            continue;
        };
        let differences =
            differences(effects(old_api, old_route), effects(api, route), [&old_api.inputs.config, &api.inputs.config]);
        changes.extend((!differences.is_empty()).then(|| change(Kind::Changed, api, route, differences)));
    }
    let removed = routes_of(old.iter().copied()).filter(|(_, route)| before.contains_key(&route.claim()));
    changes.extend(removed.map(|(api, route)| change(Kind::Removed, api, route, Vec::new())));
    changes
}

/// What differs between two configs, apart from what shows in routes.
pub fn of_gateway(old: &Config, new: &Config) -> Vec<Difference> {
    let effects = |config: &Config| -> Effects {
        let (timeouts, router) = (&config.timeouts, &config.router);
        let listeners = config.environments.iter().map(|environment| match router.keystore {
            Some(_) => format!("{} on {} and {}", environment.name, environment.listener, environment.secured_listener),
            None => format!("{} on {}", environment.name, environment.listener),
        });
        let mutual_tls = |tls: &XdsTls| format!("mutual TLS with {}, trusting {}", tls.keys, tls.truststore);
        let mut effects = vec![
            ("requestHeadersTimeout", timeouts.request_headers.limit.to_string()),
            ("requestTimeout", timeouts.request.limit.to_string()),
            ("streamIdleTimeout", timeouts.stream_idle.limit.to_string()),
            ("idleTimeout", timeouts.client_idle.limit.to_string()),
            ("bindTimeout", timeouts.bind.limit.to_string()),
            ("listeners", listeners.collect::<Vec<_>>().join(", ")),
            ("xDS port", config.xds_tls.as_ref().map_or_else(|| "plaintext".into(), mutual_tls)),
        ];
        effects.extend(router.values());
        effects
    };
    differences(effects(old), effects(new), [old, new])
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} → {}", self.name, printable(&self.old), printable(&self.new))
    }
}

/// "GET /orders: route 5s → 8s".
impl fmt::Display for RouteChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.method, printable(&self.path))?;
        if self.side != Side::Production.name() {
            write!(f, " ({})", self.side)?;
        }
        if self.environment != crate::config::environment::DEFAULT {
            write!(f, " in {}", printable(&self.environment))?;
        }
        match self.change {
            Kind::Added => f.write_str(": added"),
            Kind::Removed => f.write_str(": removed"),
            Kind::Changed => {
                let describe = |difference: &Difference| match self.clamped && difference.name == Timer::Route.key() {
                    true => format!("{difference} (clamped)"),
                    false => difference.to_string(),
                };
                write!(f, ": {}", self.differences.iter().map(describe).collect::<Vec<_>>().join(", "))
            }
        }
    }
}
