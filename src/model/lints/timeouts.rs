//! Warnings about timeouts that are cut, can never fire, or defeat each other.
//!
//! Each warning stands at the value that causes it, so a cause is named once however many routes it reaches.

use crate::base::{Code, Diagnostic, Report, Span, Timeout};
use crate::input::config::{Config, Timer};
use crate::model::policy::levels::Levels;
use crate::model::policy::timeouts::Timeouts;
use crate::model::{Mode, Resolved, Source, warn_at};

const LOWER_IT: &str = "lower it, or raise the other";

fn idle_below_route(report: &Report, at: Option<&Span>, idle: Timeout, route: &str) {
    let message = format!("the idle timeout of {idle} is below {route}, so a silent backend is cut off after {idle}");
    let help = "raise the idle timeout, or remove it to have it follow the route timeout";
    warn_at(report, Code::IdleBelowRoute, at, message, help);
}

fn total_below_route(report: &Report, at: Option<&Span>, total: Timeout, route: Timeout) {
    let message =
        format!("the total timeout of {total} is not above the route timeout of {route}, which can never fire");
    warn_at(report, Code::TotalBelowRoute, at, message, "raise the total timeout, or lower the route timeout");
}

/// Warns that the timeout `name` is preempted by the timeout `other`.
fn never_fires(report: &Report, at: Option<&Span>, (name, value): (&str, Timeout), (other, limit): (&str, Timeout)) {
    let message = format!("{name} ({value}) can never fire: {other} ({limit}) ends the request first");
    warn_at(report, Code::TimeoutNeverFires, at, message, LOWER_IT);
}

/// Checks the timeouts of config.toml against each other.
pub fn for_gateway(Config { timeouts, .. }: &Config, report: &Report) {
    let [route, idle, total, connect] =
        [Timer::Route, Timer::Idle, Timer::Total, Timer::Connect].map(|timer| &timeouts.route_defaults[timer]);
    if route.value > timeouts.cap.value {
        let (at, route, cap) = (route.at().or(timeouts.cap.at()), route.value, timeouts.cap.value);
        let message =
            format!("routeTimeoutInSeconds ({route}) is above maxRouteTimeoutInSeconds ({cap}), and is not clamped");
        warn_at(report, Code::DefaultAboveCap, at, message, "lower the first, or raise the second");
    }
    if route.value.is_on() && idle.value < route.value {
        idle_below_route(report, idle.at(), idle.value, &format!("{} ({})", route.key(), route.value));
    }
    if route.value.is_on() && total.value <= route.value {
        total_below_route(report, total.at(), total.value, route.value);
    }
    for (inner, outer) in [(&timeouts.request_headers, &timeouts.request), (connect, route)] {
        if inner.value.is_on() && inner.value > outer.value {
            never_fires(report, inner.at(), (inner.key(), inner.value), (outer.key(), outer.value));
        }
    }
}

/// Whether the value was written for this API, in its file or under `[apis."file"]`.
fn is_own(timeout: &Resolved<Timeout>) -> bool {
    !timeout.lost().is_empty()
}

/// The position of the first of `clashing` that was written for this API. [`for_gateway`] reports all other clashes.
fn culprit<'a>(clashing: &[&'a Resolved<Timeout>]) -> Option<&'a Span> {
    clashing.iter().find(|timeout| is_own(timeout))?.asked().1.at()
}

pub fn for_route(levels: &Levels<'_>, timeouts: &Timeouts, mode: Mode, report: &Report) {
    let [route, per_try, total, idle, hedge] =
        [Timer::Route, Timer::PerTry, Timer::Total, Timer::Idle, Timer::Hedge].map(|timer| &timeouts[timer]);
    above_cap(route, levels.inputs.config.timeouts.cap.value, report);
    not_inherited(levels, route, report);
    if mode == Mode::Async {
        if per_try.value.is_on() {
            let message = "`perTry` can never fire on an async route, whose backend is called once";
            warn_at(report, Code::TimeoutNeverFires, culprit(&[per_try]), message, "use `route`");
        }
        return;
    }
    if per_try.value.is_on() && per_try.value >= total.value && per_try.value < route.value {
        never_fires(report, culprit(&[per_try, total]), ("`perTry`", per_try.value), ("`total`", total.value));
    }
    let limits = [(Timer::Route.key(), route), (Timer::Total.key(), total), (Timer::Idle.key(), idle)];
    let lower_limit = limits.iter().find(|(_, limit)| hedge.value.is_on() && limit.value <= hedge.value);
    if let Some((key, limit)) = lower_limit {
        never_fires(report, hedge.from.at(), ("`hedge`", hedge.value), (&format!("`{key}`"), limit.value));
    }
    if let Mode::Streaming { longest } = mode {
        for (key, limit) in limits.iter().filter(|(_, limit)| limit.value.is_on() && limit.value > longest) {
            let cause = format!("maxStreamingTimeoutInSeconds ({longest}) ends the stream first");
            let message = format!("`{key}` ({}) can never fire: {cause}", limit.value);
            warn_at(report, Code::TimeoutNeverFires, culprit(&[limit]), message, LOWER_IT);
        }
    }
    if !route.value.is_on() {
        return;
    }
    // A default that clashes with the gateway's route timeout too has been reported in config.toml.
    let default_route = levels.inputs.config.timeouts.route_defaults[Timer::Route].value;
    let is_checked_default = |timeout| !is_own(timeout) && default_route.is_on();
    if idle.value < route.value && !(is_checked_default(idle) && idle.value < default_route) {
        let subject = format!("the route timeout of {}", route.value);
        idle_below_route(report, culprit(&[idle, route]), idle.value, &subject);
    }
    if total.value <= route.value && !(is_checked_default(total) && total.value <= default_route) {
        total_below_route(report, culprit(&[total, route]), total.value, route.value);
    }
    if per_try.value.is_on() && per_try.value >= route.value {
        let (at, per_try, route) = (culprit(&[per_try, route]), per_try.value, route.value);
        let message = format!("`perTry` ({per_try}) is not below the route timeout ({route}), so it can never fire");
        warn_at(report, Code::PerTryAboveRoute, at, message, "lower `perTry`, or raise `route`");
    }
    // On a streaming route the route timeout starts only once the connection is open.
    let connect = &timeouts[Timer::Connect];
    if mode == Mode::Plain && connect.value > route.value {
        never_fires(report, culprit(&[connect]), ("`connect`", connect.value), ("the route timeout", route.value));
    }
}

/// Reports a route timeout above the cap, which clamps a value from an API file, and not one from config.toml.
fn above_cap(route: &Resolved<Timeout>, cap: Timeout, report: &Report) {
    let (asked, from) = route.asked();
    let Some(span) = from.at() else { return };
    if route.from.source == Source::Cap {
        let message = format!("{asked} is above maxRouteTimeoutInSeconds; {cap} applies");
        let help =
            "raise maxRouteTimeoutInSeconds under [router.upstream.timeouts] in config.toml, or lower this value";
        report.add(Diagnostic::warning(Code::TimeoutClamped, span, message).help(help));
    } else if from.table.is_some() && *asked > cap {
        let message =
            format!("{asked} is above maxRouteTimeoutInSeconds ({cap}); it applies, as config.toml is not capped");
        report.add(Diagnostic::info(Code::TimeoutAboveCap, span, message));
    }
}

/// Reports an endpoint object with no timeout, under a level whose endpoint object has one.
fn not_inherited(levels: &Levels<'_>, route: &Resolved<Timeout>, report: &Report) {
    let Some((_, own)) = levels.endpoint.filter(|(_, own)| own.timeout().is_none()) else { return };
    let outer = levels.in_file.iter().find_map(|(_, level)| level.endpoint(levels.side)?.timeout()?.at());
    let is_decided_below_api = route.asked().1.source < Source::Api;
    if !is_decided_below_api && let Some(outer) = outer {
        let message =
            format!("this endpoint object does not inherit the timeoutInMillis at {outer}; {} applies", route.value);
        let help = "repeat it here, or use `x-timeouts`, which is inherited";
        report.add(Diagnostic::info(Code::TimeoutNotInherited, &own.span, message).help(help));
    }
}
