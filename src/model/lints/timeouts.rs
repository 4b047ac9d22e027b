//! Warnings about timeouts that are cut, can never fire, or defeat each other.
//!
//! Each is put at the value that causes it, so a cause is named once however many routes it reaches.

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::duration::Timeout;
use crate::base::text::Span;
use crate::input::config::Config;
use crate::input::config::route::timeouts::{PerTimer, Timer};
use crate::input::reader::Setting;
use crate::model::policy::levels::Levels;
use crate::model::policy::mode::Mode;
use crate::model::policy::precedence::{Resolved, Source};

fn idle_below_route(idle: Timeout, route: &str, span: &Span) -> Diagnostic {
    let message = format!("the idle timeout of {idle} is below {route}, so a silent backend is cut off after {idle}");
    Diagnostic::warning(Code::IdleBelowRoute, span, message)
        .help("raise the idle timeout, or remove it to have it follow the route timeout")
}

fn total_below_route(total: Timeout, route: Timeout, span: &Span) -> Diagnostic {
    let message =
        format!("the total timeout of {total} is not above the route timeout of {route}, which can never fire");
    Diagnostic::warning(Code::TotalBelowRoute, span, message)
        .help("raise the total timeout, or lower the route timeout")
}

fn never_fires(span: &Span, message: String) -> Diagnostic {
    Diagnostic::warning(Code::TimeoutNeverFires, span, message).help("lower it, or raise the other")
}

/// What config.toml gets wrong on its own.
pub fn for_gateway(config: &Config, report: &Report) {
    let timeouts = &config.timeouts;
    let [route, idle, total, connect] =
        [Timer::Route, Timer::Idle, Timer::Total, Timer::Connect].map(|timer| &timeouts.route_defaults[timer]);
    let (cap, headers, request) = (&timeouts.cap, &timeouts.request_headers, &timeouts.request);
    if let Some(span) = route.at().or(cap.at()).filter(|_| route.value > cap.value) {
        let message = format!(
            "routeTimeoutInSeconds ({}) is above maxRouteTimeoutInSeconds ({}), and is not clamped",
            route.value, cap.value
        );
        report.add(
            Diagnostic::warning(Code::DefaultAboveCap, span, message).help("lower the first, or raise the second"),
        );
    }
    if let Some(span) = idle.at().filter(|_| route.value.is_on() && idle.value < route.value) {
        report.add(idle_below_route(idle.value, &format!("{} ({})", route.key(), route.value), span));
    }
    if let Some(span) = total.at().filter(|_| route.value.is_on() && total.value <= route.value) {
        report.add(total_below_route(total.value, route.value, span));
    }
    let hidden_by = |inner: &Setting<Timeout>, outer: &Setting<Timeout>| {
        if let Some(span) = inner.at().filter(|_| inner.value.is_on() && inner.value > outer.value) {
            report.add(never_fires(
                span,
                format!(
                    "{} ({}) can never fire: {} ({}) ends the request first",
                    inner.key(),
                    inner.value,
                    outer.key(),
                    outer.value
                ),
            ));
        }
    };
    hidden_by(headers, request);
    hidden_by(connect, route);
}

/// Whether the value was written for this API, in its file or under `[apis."file"]`.
fn is_own(timeout: &Resolved<Timeout>) -> bool {
    !timeout.lost().is_empty()
}

/// The value to blame for a clash: the nearer one. A clash within config.toml has been reported there.
fn culprit<'a>(first: &'a Resolved<Timeout>, second: &'a Resolved<Timeout>) -> Option<&'a Span> {
    [first, second].into_iter().find(|timeout| is_own(timeout))?.asked().1.at()
}

pub fn for_route(levels: &Levels<'_>, timeouts: &PerTimer<Resolved<Timeout>>, mode: Mode, report: &Report) {
    let [route, per_try, total, idle, connect] =
        [Timer::Route, Timer::PerTry, Timer::Total, Timer::Idle, Timer::Connect].map(|timer| &timeouts[timer]);
    if let (Source::Cap, Some(span)) = (route.from.source, route.asked().1.at()) {
        let message = format!("{} is above maxRouteTimeoutInSeconds; {} applies", route.asked().0, route.value);
        let help =
            "raise maxRouteTimeoutInSeconds under [router.upstream.timeouts] in config.toml, or lower this value";
        report.add(Diagnostic::warning(Code::TimeoutClamped, span, message).help(help));
    }
    let cap = levels.inputs.config.timeouts.cap.value;
    if let Some(span) = route.from.at().filter(|_| route.from.table.is_some() && route.value > cap) {
        let message = format!(
            "{} is above maxRouteTimeoutInSeconds ({cap}); it applies, as config.toml is not capped",
            route.value
        );
        report.add(Diagnostic::info(Code::TimeoutAboveCap, span, message));
    }
    not_inherited(levels, route, report);
    if mode == Mode::Async {
        if let Some(span) = culprit(per_try, per_try).filter(|_| per_try.value.is_on()) {
            report.add(
                never_fires(span, "`perTry` can never fire on an async route, whose backend is called once".into())
                    .help("use `route`"),
            );
        }
        return;
    }
    if let Some(span) = culprit(per_try, total)
        .filter(|_| per_try.value.is_on() && per_try.value >= total.value && per_try.value < route.value)
    {
        report.add(never_fires(
            span,
            format!("`perTry` ({}) can never fire: `total` ({}) ends the request first", per_try.value, total.value),
        ));
    }
    let hedge = &timeouts[Timer::Hedge];
    if let Some(span) = hedge.from.at().filter(|_| hedge.value.is_on()) {
        let mut limits =
            [Timer::Route, Timer::Total, Timer::Idle].map(|timer| (timer.key(), timeouts[timer].value)).into_iter();
        if let Some((key, limit)) = limits.find(|(_, limit)| *limit <= hedge.value) {
            let message = format!("`hedge` ({}) can never fire: `{key}` ({limit}) ends the request first", hedge.value);
            report.add(never_fires(span, message));
        }
    }
    let longest = if let Mode::Streaming { longest } = mode { longest } else { Timeout::Off };
    for (timer, timeout) in [(Timer::Route, route), (Timer::Total, total), (Timer::Idle, idle)] {
        let is_hidden = timeout.value.is_on() && timeout.value > longest;
        if let Some(span) = culprit(timeout, timeout).filter(|_| is_hidden) {
            let (key, limit) = (timer.key(), timeout.value);
            let cause = format!("maxStreamingTimeoutInSeconds ({longest}) ends the stream first");
            report.add(never_fires(span, format!("`{key}` ({limit}) can never fire: {cause}")));
        }
    }
    if !route.value.is_on() {
        return;
    }
    if let Some(span) = culprit(idle, route)
        .filter(|_| idle.value < route.value && !gateway_clash(idle, levels, |idle, route| idle < route))
    {
        report.add(idle_below_route(idle.value, &format!("the route timeout of {}", route.value), span));
    }
    if let Some(span) = culprit(total, route)
        .filter(|_| total.value <= route.value && !gateway_clash(total, levels, |total, route| total <= route))
    {
        report.add(total_below_route(total.value, route.value, span));
    }
    if let Some(span) = culprit(per_try, route).filter(|_| per_try.value.is_on() && per_try.value >= route.value) {
        let message = format!(
            "`perTry` ({}) is not below the route timeout ({}), so it can never fire",
            per_try.value, route.value
        );
        report.add(Diagnostic::warning(Code::PerTryAboveRoute, span, message).help("lower `perTry`, or raise `route`"));
    }
    // On a streaming route the route timeout starts only once the connection is open.
    if let Some(span) = culprit(connect, connect).filter(|_| mode == Mode::Plain && connect.value > route.value) {
        report.add(never_fires(
            span,
            format!(
                "`connect` ({}) can never fire: the route timeout ({}) ends the request first",
                connect.value, route.value
            ),
        ));
    }
}

/// Whether `timeout` comes from config.toml and already clashes with the route timeout there.
fn gateway_clash(timeout: &Resolved<Timeout>, levels: &Levels<'_>, clashes: fn(Timeout, Timeout) -> bool) -> bool {
    let route = levels.inputs.config.timeouts.route_defaults[Timer::Route].value;
    !is_own(timeout) && route.is_on() && clashes(timeout.value, route)
}

fn not_inherited(levels: &Levels<'_>, route: &Resolved<Timeout>, report: &Report) {
    let Some((_, own)) = levels.endpoint.filter(|(_, own)| own.timeout().is_none()) else { return };
    let outer = levels.in_file.iter().find_map(|(_, level)| level.endpoint(levels.side)?.timeout()?.at());
    if let Some(outer) = outer.filter(|_| route.asked().1.source > Source::Path) {
        let message =
            format!("this endpoint object does not inherit the timeoutInMillis at {}; {} applies", outer, route.value);
        report.add(
            Diagnostic::info(Code::TimeoutNotInherited, &own.span, message)
                .help("repeat it here, or use `x-timeouts`, which is inherited"),
        );
    }
}

/// `count` is what applies, and `at` the place where retries were asked for.
pub fn for_retries(
    count: u32,
    at: &Span,
    base_interval: Timeout,
    timeouts: &PerTimer<Resolved<Timeout>>,
    report: &Report,
) {
    let Some(budget) = timeouts[Timer::Route].value.min(timeouts[Timer::Total].value).millis() else { return };
    let retries = u64::from(count);
    // The last attempt only needs to start. Gaps are random, at about half their doubling ceiling.
    let per_try = timeouts[Timer::PerTry].value.millis().filter(|&per_try| per_try < budget).unwrap_or(0);
    let gaps: u64 = (0..retries.min(64))
        .map(|retry| base_interval.millis().unwrap_or(0) * (1u64 << retry.min(4)).min(10) / 2)
        .sum();
    if retries.saturating_mul(per_try) + gaps >= budget {
        let each = if per_try > 0 { format!(" of up to {} each", Timeout::Millis(per_try)) } else { String::new() };
        let message = format!(
            "{} attempts{each}, with their gaps, cannot all start within {}",
            retries + 1,
            Timeout::Millis(budget)
        );
        report.add(
            Diagnostic::warning(Code::RetriesCannotFit, at, message)
                .help("lower `count` or `perTry`, or raise `route`"),
        );
    }
}
