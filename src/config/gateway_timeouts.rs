//! The timeouts that config.toml sets for the whole gateway.

use std::sync::Arc;

use super::reply::Reply;
use super::route_timeouts::{DurationKey, PerTimer, Timer, Zero};
use super::section::Section;
use crate::base::duration::{Timeout, Unit};
use crate::base::text::Span;

#[derive(Clone, Debug)]
pub struct Setting {
    pub key: &'static str,
    pub limit: Timeout,
    /// `None` for a built-in default.
    pub at: Option<Span>,
}

pub struct GatewayTimeouts {
    pub request_headers: Setting,
    pub request: Setting,
    pub stream_idle: Setting,
    pub client_idle: Setting,
    pub bind: Setting,
    /// What a route gets when its file sets nothing.
    pub route_defaults: PerTimer<Setting>,
    pub cap: Setting,
    pub max_streaming: Setting,
    pub response: Option<Arc<Reply>>,
}

/// Both spellings of a key: a number of seconds, and a duration string.
macro_rules! spellings {
    ($key:literal) => {
        [concat!($key, "InSeconds"), $key]
    };
}

fn read(section: &Section<'_>, spellings: [&'static str; 2], zero: Zero, default: Timeout) -> Setting {
    let written = section.value_in(&spellings).and_then(|(name, node)| {
        let limit = DurationKey { name, unit: Unit::Seconds, zero }.read(node, section.report())?;
        Some(Setting { key: name, limit, at: Some(node.span()) })
    });
    written.unwrap_or(Setting { key: spellings[0], limit: default, at: None })
}

impl GatewayTimeouts {
    pub(super) fn read(router: &Section<'_>, upstream: &Section<'_>) -> GatewayTimeouts {
        let outer = router.table("connection");
        let connection = router.table("connectionTimeout").or(outer.table("timeouts"));
        let routes = upstream.table("timeouts");
        let request = read(&connection, spellings!("requestTimeout"), Zero::Off, Timeout::Off);
        let request_headers = read(&connection, spellings!("requestHeadersTimeout"), Zero::Off, Timeout::Off);
        let stream_idle = read(&connection, spellings!("streamIdleTimeout"), Zero::Off, Timeout::seconds(300));
        let client_idle = match connection.value_in(&spellings!("idleTimeout")) {
            Some((key, node)) if node.scalar().is_some_and(|text| text.trim().eq_ignore_ascii_case("auto")) => {
                let limit = if request.limit.is_on() { request.limit } else { request_headers.limit };
                Setting { key, limit, at: Some(node.span()) }
            }
            _ => read(&connection, spellings!("idleTimeout"), Zero::Off, Timeout::seconds(3600)),
        };
        let route_defaults = PerTimer::from_fn(|timer| match timer {
            Timer::Route => read(&routes, spellings!("routeTimeout"), timer.zero(), Timeout::seconds(60)),
            Timer::PerTry => Setting { key: timer.key(), limit: Timeout::Off, at: None },
            Timer::Total => read(&routes, spellings!("totalTimeout"), timer.zero(), Timeout::Off),
            Timer::Idle => match read(&routes, spellings!("routeIdleTimeout"), timer.zero(), stream_idle.limit) {
                Setting { at: None, .. } if stream_idle.at.is_some() => stream_idle.clone(),
                own => own,
            },
            Timer::Connect => read(router, spellings!("clusterTimeout"), timer.zero(), Timeout::seconds(20)),
            Timer::PoolIdle => read(&routes, spellings!("poolIdleTimeout"), timer.zero(), Timeout::seconds(30)),
        });
        let reply = router.table("timeoutResponse");
        let timeouts = GatewayTimeouts {
            request_headers,
            request,
            stream_idle,
            client_idle,
            bind: read(router, spellings!("bindTimeout"), Zero::Off, Timeout::seconds(5)),
            route_defaults,
            cap: read(&routes, spellings!("maxRouteTimeout"), Zero::Off, Timeout::seconds(60)),
            max_streaming: read(&routes, spellings!("maxStreamingTimeout"), Zero::Off, Timeout::seconds(3600)),
            response: reply.span().map(|span| Arc::new(Reply::read(|key| reply.value(key), span, router.report()))),
        };
        for section in [outer, connection, routes, reply] {
            section.finish();
        }
        timeouts
    }
}
