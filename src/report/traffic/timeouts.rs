//! The requests that timed out, and where each one's time went, for `why` and the status page.

use std::time::Duration;

use serde_json::{Value, json};

use super::json::millis;
use super::words::{self, latency, number};
use crate::base::{printable, quoted};
use crate::input::config::environment::DEFAULT;
use crate::input::config::values::hosts::SANDBOX;
use crate::input::openapi::Side;
use crate::report::terminal::{BOLD, PLAIN, QUIET, table, table_with_headings};
use crate::traffic::{Fired, Moment, live::KEPT_TIMEOUTS, proto::TimedOutRequest};

const LISTED: usize = 20;

impl TimedOutRequest {
    fn fired(&self) -> Fired {
        Fired::numbered(self.timer)
    }

    pub fn start(&self) -> Moment {
        (self.start_millis / 1000) as Moment
    }

    /// "route 2s".
    pub fn timer_text(&self) -> String {
        let limit = self.limit.as_ref().map(|limit| format!(" {}", limit.timeout())).unwrap_or_default();
        format!("{}{limit}", self.fired().name())
    }

    /// What was going on when the timer fired.
    pub fn situation(&self) -> &'static str {
        match (self.backend_asked, self.response_begun) {
            (_, Some(_)) => "after the backend had begun its response",
            (Some(_), None) => "while the backend had the request and had sent nothing",
            (None, None) => "before a connection to the backend was ready",
        }
    }

    /// The phases that the request reached, in order. Their durations add up to the request's.
    pub fn phases(&self) -> Vec<(&'static str, Duration)> {
        let retrying = "earlier attempts, the gaps after them, and connecting";
        let ends = [
            ("receiving the request", self.request_received.or(Some(0))),
            (if self.attempts > 1 { retrying } else { "waiting for a connection to the backend" }, self.backend_asked),
            ("waiting for the backend to answer", self.response_begun),
            ("receiving the response", None),
        ];
        let (mut phases, mut start) = (Vec::new(), 0);
        for (phase, end) in ends {
            // The backend is asked while a body is still coming in.
            let until = end.unwrap_or(self.ended).min(self.ended).max(start);
            phases.push((phase, Duration::from_micros(until - start)));
            start = until;
            if end.is_none() {
                break;
            }
        }
        phases
    }
}

pub fn record(timeout: &TimedOutRequest) -> Value {
    let (route, limit) = (timeout.route.clone().unwrap_or_default(), timeout.limit.clone().unwrap_or_default());
    let phases = timeout.phases().into_iter().map(|(phase, took)| json!({"phase": phase, "millis": millis(took)}));
    json!({
        "requestId": timeout.id,
        "time": jiff::Timestamp::from_millisecond(timeout.start_millis as i64).unwrap_or_default().to_string(),
        "environment": route.environment,
        "side": route.side,
        "method": route.method,
        "host": Some(route.host).filter(|host| !host.is_empty()),
        "path": route.path,
        "timer": timeout.fired().name(),
        "limitMillis": limit.millis,
        "at": Some(limit.at).filter(|at| !at.is_empty()),
        "backend": Some(&timeout.backend).filter(|backend| !backend.is_empty()),
        "attempts": timeout.attempts,
        "proxy": timeout.proxy,
        "durationMillis": millis(Duration::from_micros(timeout.ended)),
        "phases": phases.collect::<Value>(),
    })
}

pub fn text(timeout: &TimedOutRequest) -> String {
    let (route, limit) = (timeout.route.clone().unwrap_or_default(), timeout.limit.clone().unwrap_or_default());
    let backend = if timeout.backend.is_empty() { "none was chosen" } else { &timeout.backend };
    let (id, start, proxy) = (&timeout.id, words::moment(timeout.start()), &timeout.proxy);
    let facts = [
        ("request", format!("{id}, at {start}, through proxy {proxy:?}")),
        ("limit", format!("{}, from {}", limit.timeout(), limit.origin)),
        ("backend", backend.into()),
        ("attempts", timeout.attempts.to_string()),
    ];
    let phases = timeout.phases().into_iter().map(|(phase, took)| vec![(BOLD, latency(took)), (PLAIN, phase.into())]);
    let sandbox = if route.side == Side::Sandbox.name() { SANDBOX } else { "" };
    let host = format!("{sandbox}{}", if route.host.is_empty() && !sandbox.is_empty() { "HOST" } else { &route.host });
    let mut flags = String::new();
    for (flag, value) in [("host", &host), ("env", &route.environment)] {
        if !value.is_empty() && value != DEFAULT {
            flags += &format!(" --{flag} '{}'", printable(value));
        }
    }
    format!(
        "{BOLD}{}: the `{}` timeout fired, {}.{BOLD:#}\n{}\nWhere its {} went\n{}\n\
         {QUIET}`hourgate traffic {} '{}'{flags}` shows whether that is usual.{QUIET:#}\n",
        route.text(),
        timeout.fired().name(),
        timeout.situation(),
        table(facts.map(|(name, text)| [(QUIET, name.into()), (PLAIN, printable(&text))])),
        latency(Duration::from_micros(timeout.ended)),
        table(phases),
        printable(&route.method),
        printable(&route.path),
    )
}

pub fn list(all: &[TimedOutRequest]) -> String {
    if all.is_empty() {
        return "No request has timed out.\n".into();
    }
    let rows = all.iter().take(LISTED).map(|timeout| {
        let route = timeout.route.as_ref().map(|route| route.text()).unwrap_or_default();
        let cells = [&words::moment(timeout.start()), &route, &timeout.timer_text(), &timeout.backend, &timeout.id];
        cells.map(|text| (PLAIN, printable(text))).into()
    });
    let table = table_with_headings(&["time", "route", "timer", "backend", "request id"], rows);
    format!("{table}\n{QUIET}`hourgate why REQUEST_ID` says where one's time went.{QUIET:#}\n")
}

pub fn unknown_id(id: &str) -> String {
    let (id, kept) = (quoted(id), number(KEPT_TIMEOUTS as u64));
    format!(
        "No timeout has the id {id}. The latest {kept} are kept, each within a second, \
         by the replica that its proxy sent it to. \
         A caller's own deadline is no timeout, and nor is a backend's own 504. `hourgate why` lists the latest. \
         For those, and for a 502 or 503, `hourgate traffic METHOD PATH` says how the route's requests fail."
    )
}
