//! `hourgate why`.

use std::time::Duration;

use anstyle::Style;
use serde_json::{Value, json};

use super::admin_client::Replicas;
use crate::app::cli::flags::Format;
use crate::app::cli::offline::explain::no_route;
use crate::app::cli::output::{self, BOLD, QUIET};
use crate::app::cli::{Answer, traffic};
use crate::base::text::{printable, quoted};
use crate::input::config::environment::DEFAULT;
use crate::input::config::values::hosts::SANDBOX;
use crate::input::openapi::Side;
use crate::report::traffic::words::{self, latency, number};
use crate::traffic::live::KEPT_TIMEOUTS;
use crate::traffic::proto::TimedOutRequest;

const LISTED: usize = 20;
const PLAIN: Style = Style::new();

/// Say why a recent request timed out, or list the latest that did
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate why
  hourgate why 6f1c0b52-8a3e-4d7b-9c11-2e5f7a904d63

The id is in the reply's x-request-id header, and in the access log as requestId.")]
pub struct Args {
    /// The request's id, or the start of it
    request_id: Option<String>,
    #[command(flatten)]
    replicas: Replicas,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
}

pub fn run(args: Args) -> Answer {
    let all = args.replicas.timeouts()?;
    let Some(id) = args.request_id.as_deref().map(str::trim) else {
        match args.format {
            Format::Json => output::json(&all.iter().map(record).collect::<Value>())?,
            Format::Text => output::styled(&list(&all))?,
        }
        return Ok(true);
    };
    let starting: Vec<&TimedOutRequest> = all.iter().filter(|timeout| timeout.id.starts_with(id)).collect();
    // A caller may use one id for several requests.
    let is_clear = id.len() >= 8 && starting.windows(2).all(|pair| pair[0].id == pair[1].id);
    let Some(timeout) = starting.iter().find(|timeout| is_clear || timeout.id == id) else {
        let reason = format!(
            "No timeout has the id {}. The latest {} are kept, each within a second, \
             by the replica that its proxy sent it to. \
             A caller's own deadline is no timeout, and nor is a backend's own 504. `hourgate why` lists the latest. \
             For a 502 or 503, `hourgate traffic METHOD PATH` says how the route's requests fail.",
            quoted(id),
            number(KEPT_TIMEOUTS as u64)
        );
        return no_route(args.format, &reason);
    };
    match args.format {
        Format::Json => output::json(&record(timeout))?,
        Format::Text => output::styled(&text(timeout))?,
    }
    Ok(true)
}

fn record(timeout: &TimedOutRequest) -> Value {
    let (route, limit) = (timeout.route.clone().unwrap_or_default(), timeout.limit.clone().unwrap_or_default());
    let phases =
        timeout.phases().into_iter().map(|(phase, took)| json!({"phase": phase, "millis": traffic::millis(took)}));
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
        "durationMillis": traffic::millis(Duration::from_micros(timeout.ended)),
        "phases": phases.collect::<Value>(),
    })
}

fn text(timeout: &TimedOutRequest) -> String {
    let (route, limit) = (timeout.route.clone().unwrap_or_default(), timeout.limit.clone().unwrap_or_default());
    let backend = if timeout.backend.is_empty() { "none was chosen" } else { &timeout.backend };
    let facts = [
        (
            "request",
            format!("{}, at {}, through proxy {:?}", timeout.id, words::moment(timeout.start()), timeout.proxy),
        ),
        ("limit", format!("{}, from {}", limit.timeout(), limit.origin)),
        ("backend", backend.into()),
        ("attempts", timeout.attempts.to_string()),
    ];
    let phases = timeout.phases().into_iter().map(|(phase, took)| vec![(BOLD, latency(took)), (PLAIN, phase.into())]);
    let sandbox = if route.side == Side::Sandbox.name() { SANDBOX } else { "" };
    let host = format!("{sandbox}{}", if route.host.is_empty() && !sandbox.is_empty() { "HOST" } else { &route.host });
    let flags = [("host", &host), ("env", &route.environment)]
        .into_iter()
        .filter(|(_, value)| !value.is_empty() && *value != DEFAULT);
    let flags: String = flags.map(|(flag, value)| format!(" --{flag} '{}'", printable(value))).collect();
    format!(
        "{BOLD}{}: the `{}` timeout fired, {}.{BOLD:#}\n{}\nWhere its {} went\n{}\n\
         {QUIET}`hourgate traffic {} '{}'{flags}` shows whether that is usual.{QUIET:#}\n",
        route.text(),
        timeout.fired().name(),
        timeout.situation(),
        output::table(&facts.map(|(name, text)| vec![(QUIET, name.into()), (PLAIN, printable(&text))])),
        latency(Duration::from_micros(timeout.ended)),
        output::table(&phases.collect::<Vec<_>>()),
        printable(&route.method),
        printable(&route.path),
    )
}

fn list(all: &[TimedOutRequest]) -> String {
    if all.is_empty() {
        return "No request has timed out.\n".into();
    }
    let headings = ["time", "route", "timer", "backend", "request id"].map(|name| (QUIET, name.to_owned()));
    let rows = all.iter().take(LISTED).map(|timeout| {
        let route = timeout.route.as_ref().map(|route| route.text()).unwrap_or_default();
        let cells = [&words::moment(timeout.start()), &route, &timeout.timer_text(), &timeout.backend, &timeout.id];
        cells.map(|text| (PLAIN, printable(text))).into()
    });
    let table = output::table(&[headings.into()].into_iter().chain(rows).collect::<Vec<_>>());
    format!("{table}\n{QUIET}`hourgate why REQUEST_ID` says where one's time went.{QUIET:#}\n")
}
