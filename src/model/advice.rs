//! Warnings about timeouts that are cut, can never fire, or defeat each other.
//!
//! Each is put at the value that causes it, so a cause is named once however many routes it reaches.

use super::Mode;
use super::timeouts::{Choice, Levels, Source};
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::duration::Timeout;
use crate::base::text::{Span, Spanned};
use crate::config::Config;
use crate::config::gateway_timeouts::Setting;
use crate::config::route_timeouts::{PerTimer, Timer};
use crate::openapi::Side;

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
    if let Some(span) = route.at.as_ref().or(cap.at.as_ref()).filter(|_| route.limit > cap.limit) {
        let message = format!(
            "routeTimeoutInSeconds ({}) is above maxRouteTimeoutInSeconds ({}), and is not clamped",
            route.limit, cap.limit
        );
        report.add(
            Diagnostic::warning(Code::DefaultAboveCap, span, message).help("lower the first, or raise the second"),
        );
    }
    if let Some(span) = idle.at.as_ref().filter(|_| route.limit.is_on() && idle.limit < route.limit) {
        report.add(idle_below_route(idle.limit, &format!("{} ({})", route.key, route.limit), span));
    }
    if let Some(span) = total.at.as_ref().filter(|_| route.limit.is_on() && total.limit <= route.limit) {
        report.add(total_below_route(total.limit, route.limit, span));
    }
    let hidden_by = |inner: &Setting, outer: &Setting| {
        if let Some(span) = inner.at.as_ref().filter(|_| inner.limit.is_on() && inner.limit > outer.limit) {
            report.add(never_fires(
                span,
                format!(
                    "{} ({}) can never fire: {} ({}) ends the request first",
                    inner.key, inner.limit, outer.key, outer.limit
                ),
            ));
        }
    };
    hidden_by(headers, request);
    hidden_by(connect, route);
}

/// Whether the value was written for this API, in its file or under `[apis."file"]`.
fn is_own(choice: &Choice) -> bool {
    !choice.lost.is_empty()
}

/// The value to blame for a clash: the nearer one. A clash within config.toml has been reported there.
fn culprit<'a>(first: &'a Choice, second: &'a Choice) -> Option<&'a Span> {
    [first, second].into_iter().find(|choice| is_own(choice))?.winner.at.as_ref()
}

pub(super) fn for_route(levels: &Levels<'_>, side: Side, choices: &PerTimer<Choice>, mode: Mode, report: &Report) {
    let [route, per_try, total, idle, connect, _] = Timer::ALL.map(|timer| &choices[timer]);
    if let (Source::Cap, Some(span)) = (route.source, &route.winner.at) {
        let message = format!("{} is above maxRouteTimeoutInSeconds; {} applies", route.winner.limit, route.limit);
        let help =
            "raise maxRouteTimeoutInSeconds under [router.upstream.timeouts] in config.toml, or lower this value";
        report.add(Diagnostic::warning(Code::TimeoutClamped, span, message).help(help));
    }
    not_inherited(levels, side, route, report);
    if mode == Mode::Async {
        if let Some(span) = culprit(per_try, per_try).filter(|_| per_try.limit.is_on()) {
            report.add(
                never_fires(span, "`perTry` can never fire on an async route, whose backend is called once".into())
                    .help("use `route`"),
            );
        }
        return;
    }
    if let Some(span) = culprit(per_try, total)
        .filter(|_| per_try.limit.is_on() && per_try.limit >= total.limit && per_try.limit < route.limit)
    {
        report.add(never_fires(
            span,
            format!("`perTry` ({}) can never fire: `total` ({}) ends the request first", per_try.limit, total.limit),
        ));
    }
    let longest = levels.inputs.config.timeouts.max_streaming.limit;
    for (timer, choice) in [(Timer::Route, route), (Timer::Total, total), (Timer::Idle, idle)] {
        let is_hidden = mode == Mode::Streaming && choice.limit.is_on() && choice.limit > longest;
        if let Some(span) = culprit(choice, choice).filter(|_| is_hidden) {
            let (key, limit) = (timer.key(), choice.limit);
            let cause = format!("maxStreamingTimeoutInSeconds ({longest}) ends the stream first");
            report.add(never_fires(span, format!("`{key}` ({limit}) can never fire: {cause}")));
        }
    }
    if !route.limit.is_on() {
        return;
    }
    if let Some(span) = culprit(idle, route)
        .filter(|_| idle.limit < route.limit && !gateway_clash(idle, levels, |idle, route| idle < route))
    {
        report.add(idle_below_route(idle.limit, &format!("the route timeout of {}", route.limit), span));
    }
    if let Some(span) = culprit(total, route)
        .filter(|_| total.limit <= route.limit && !gateway_clash(total, levels, |total, route| total <= route))
    {
        report.add(total_below_route(total.limit, route.limit, span));
    }
    if let Some(span) = culprit(per_try, route).filter(|_| per_try.limit.is_on() && per_try.limit >= route.limit) {
        let message = format!(
            "`perTry` ({}) is not below the route timeout ({}), so it can never fire",
            per_try.limit, route.limit
        );
        report.add(Diagnostic::warning(Code::PerTryAboveRoute, span, message).help("lower `perTry`, or raise `route`"));
    }
    // On a streaming route the route timeout starts only once the connection is open.
    if let Some(span) = culprit(connect, connect).filter(|_| mode == Mode::Plain && connect.limit > route.limit) {
        report.add(never_fires(
            span,
            format!(
                "`connect` ({}) can never fire: the route timeout ({}) ends the request first",
                connect.limit, route.limit
            ),
        ));
    }
}

/// Whether `choice` comes from config.toml and already clashes with the route timeout there.
fn gateway_clash(choice: &Choice, levels: &Levels<'_>, clashes: fn(Timeout, Timeout) -> bool) -> bool {
    let route = levels.inputs.config.timeouts.route_defaults[Timer::Route].limit;
    !is_own(choice) && route.is_on() && clashes(choice.limit, route)
}

fn not_inherited(levels: &Levels<'_>, side: Side, route: &Choice, report: &Report) {
    let Some((_, own)) = levels.endpoint.filter(|(_, own)| own.timeout.is_none()) else { return };
    let outer = levels.levels.iter().find_map(|(_, level)| level.endpoint(side)?.timeout.as_ref());
    if let Some(outer) = outer.filter(|_| !matches!(route.winner.source, Source::Operation | Source::Path)) {
        let message = format!(
            "this endpoint object does not inherit the timeoutInMillis at {}; {} applies",
            outer.span, route.limit
        );
        report.add(
            Diagnostic::info(Code::TimeoutNotInherited, &own.span, message)
                .help("repeat it here, or use `x-timeouts`, which is inherited"),
        );
    }
}

/// `count` is what applies, at the place where it was asked for.
pub(super) fn for_retries(count: &Spanned<u32>, base_interval: Timeout, limits: &PerTimer<Timeout>, report: &Report) {
    let Some(budget) = limits[Timer::Route].min(limits[Timer::Total]).millis() else { return };
    let retries = u64::from(count.value);
    // The last attempt only needs to start. Gaps are random, at about half their doubling ceiling.
    let per_try = limits[Timer::PerTry].millis().filter(|&per_try| per_try < budget).unwrap_or(0);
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
            Diagnostic::warning(Code::RetriesCannotFit, &count.span, message)
                .help("lower `count` or `perTry`, or raise `route`"),
        );
    }
}
