//! The text of `explain`: why each timeout and other setting of a route has its value.

use super::describe::Describe;
use super::facts::{self, Fact};
use super::gateway_settings::{self, GatewaySetting};
use super::timers::{self, RunningTimer};
use super::{access_values, forecast::Forecast};
use crate::base::printable;
use crate::change::routes::clients;
use crate::input::config::Config;
use crate::input::config::route::access::ACCESS;
use crate::model::{Api, Route};
use crate::report::terminal::{BOLD, Cell, NOTABLE, PLAIN, QUIET, table};

/// `current` is the config.toml in force. It gives the clients, even for a stale API that was built from an older text.
pub fn text(current: &Config, request: &str, api: &Api, route: &Route, upstream_path: &str) -> String {
    let declared_at = &api.operation(route).method.span;
    let (id, policy) = (&route.id, &route.policy);
    let forecast = Forecast::new(route, &api.inputs.config.router);
    let head = [
        ("matches", format!("{} of {}, at {declared_at}", id.name(), api.title())),
        ("side", format!("{}, in environment {}", id.side.name(), id.environment)),
        ("backend", format!("{}, which is asked for {upstream_path}", policy.backend.value.text())),
    ];
    format!(
        "{BOLD}{request}{BOLD:#}\n{}\n{BOLD}{}{BOLD:#}\n{}\nTimeouts of this route\n{}\n\
         Other settings of this route\n{}\nTimeouts of the whole gateway\n{}\nOther settings of the whole gateway\n{}",
        table(head.map(|(name, text)| [(QUIET, name.into()), (PLAIN, printable(&text))])),
        forecast.verdict,
        forecast.details.iter().map(|line| printable(line) + "\n").collect::<String>(),
        timer_table(timers::for_route(route)),
        settings(route, current),
        timer_table(timers::for_gateway(api, policy)),
        table(gateway_settings::list(&api.inputs.config).into_iter().flat_map(gateway_rows)),
    )
}

/// The table of the facts that are not timeouts. A default that no key could change is given no reasons.
fn settings(route: &Route, current: &Config) -> String {
    let rows = |fact: &Fact<'_>| {
        let has_reasons = !fact.is_default() || fact.resolved.from.position.is_some();
        let reasons = if has_reasons { fact.reasons() } else { Vec::new() };
        let mut lines = fact.resolved.value.lines();
        if fact.name == ACCESS {
            lines.extend(clients(route, current).as_deref().map(access_values::clients_text));
        }
        setting_rows(fact.name, fact.is_default(), lines, reasons)
    };
    table(facts::list(route).iter().filter(|fact| !fact.is_timeout()).flat_map(rows))
}

fn gateway_rows(setting: GatewaySetting) -> Vec<Vec<Cell>> {
    let reason = setting.reason();
    setting_rows(setting.name, reason.is_none(), vec![setting.text], Vec::from_iter(reason))
}

/// The rows of a value, with its reasons under it. A value with no reasons is said to be the default.
fn setting_rows(name: &str, is_default: bool, mut value: Vec<String>, reasons: Vec<String>) -> Vec<Vec<Cell>> {
    if let ([.., last], []) = (&mut value[..], &reasons[..]) {
        *last += ", by default";
    }
    let style = if is_default { QUIET } else { BOLD };
    let lines = value.iter().map(|line| (style, line)).chain(reasons.iter().map(|reason| (PLAIN, reason)));
    let names = [name].into_iter().chain(std::iter::repeat(""));
    names.zip(lines).map(|(name, (style, line))| vec![(BOLD, name.into()), (style, printable(line))]).collect()
}

fn timer_table(timers: Vec<RunningTimer>) -> String {
    let mut rows = Vec::new();
    for timer in timers {
        let style = if timer.is_clamped { NOTABLE } else { BOLD };
        rows.push(vec![(style, timer.name.into()), (style, timer.limit.to_string()), (QUIET, timer.measures.into())]);
        for reason in &timer.reasons {
            rows.push(vec![(PLAIN, String::new()), (PLAIN, String::new()), (PLAIN, printable(reason))]);
        }
    }
    table(&rows)
}
