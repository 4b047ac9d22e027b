//! A route's retries: what its levels ask for, within the gateway's maximum and the route's mode.

use super::levels::Levels;
use super::precedence::{Provenance, Resolved, Source};
use super::timeouts::Timeouts;
use super::urls::ResolvedBackend;
use crate::base::{Code, Diagnostic, Report, Span, Timeout};
use crate::input::config::{Retries, Timer, WrittenRetries};
use crate::input::reader::COUNT;
use crate::model::{MethodKind, Mode};

pub fn resolve(
    levels: &Levels<'_>,
    backend: &ResolvedBackend,
    mode: &Resolved<Mode>,
    timeouts: &Timeouts,
    report: &Report,
) -> Resolved<Option<Retries>> {
    let defaults = &levels.inputs.config.router.retry;
    let most = defaults.max_count.value;
    // Under hourgate's own key, a count alone leaves the statuses to the farther levels.
    let mut levels_with_retries =
        levels.nearest_first().filter_map(|(_, level)| Some((level, &level.retries.as_ref()?.value.statuses)));
    let inherited = levels_with_retries.find(|(level, statuses)| !statuses.is_empty() || level.table.is_none());
    let inherited =
        inherited.map(|(_, statuses)| statuses).filter(|statuses| !statuses.is_empty()).unwrap_or(&defaults.statuses);
    let mut retries = levels.optional(|level| &level.retries).map(|written| {
        let WrittenRetries { count, statuses } = written.as_deref()?;
        Some(Retries {
            count: count.evaluate(COUNT, &levels.inputs.environment, report).filter(|&count| count > 0)?,
            statuses: if statuses.is_empty() { inherited } else { statuses }.clone(),
            // A route with `perTry` retries a reset on any method.
            on_reset: levels.method != MethodKind::NotIdempotent || timeouts[Timer::PerTry].value.is_on(),
        })
    });
    let Some(at) = retries.from.at().cloned() else {
        return if most > 0 { implied(levels, backend, mode.value, timeouts, report) } else { retries };
    };
    let Some(asked) = retries.value.clone() else { return retries };
    let count = asked.count.min(most);
    if count < asked.count {
        let message = format!("{} is above maxRetryCount; {count} applies", asked.count);
        let help = "raise maxRetryCount under [router.upstream.retry] in config.toml, or lower this value";
        report.add(Diagnostic::warning(Code::RetryCountClamped, &at, message).help(help));
    }
    // A request that could not connect was never sent, so that much is safe for any method.
    let may_repeat = levels.method != MethodKind::NotIdempotent || are_for_this_method(levels, &retries.from);
    let allowed = if may_repeat { Retries { count, ..asked } } else { Retries::unsent(count) };
    if count > 0 && mode.value != Mode::Plain {
        let message = "an async or streaming route is retried only if one of several addresses cannot be reached";
        report.add(Diagnostic::info(Code::RetriesIgnored, &at, message));
        let left = implied(levels, backend, mode.value, timeouts, report).value;
        retries.overrule(left, Provenance { source: Source::Mode, ..mode.from.clone() });
        return retries;
    }
    if count < asked.count {
        retries.overrule((count > 0).then_some(allowed), Provenance::new(Source::Cap, &defaults.max_count));
    } else if !may_repeat {
        retries.overrule(Some(allowed), Provenance { source: Source::Method, ..Provenance::DEFAULT });
    }
    if retries.value.is_some() && may_repeat {
        check_budget(count, &at, defaults.base_interval, timeouts, report);
    }
    retries
}

/// Whether the retries from this level were written with the operation's method in mind, and are not just inherited.
/// Choreo Connect's `retryConfig`, which has no table, holds for every method as it does there.
fn are_for_this_method(levels: &Levels<'_>, from: &Provenance) -> bool {
    match levels.selected.iter().find(|selected| selected.routes.retries.is_some()) {
        Some(selected) => selected.names_a_method(),
        None => from.source == Source::Operation || from.table.is_none(),
    }
}

/// The retries of a plain route whose levels ask for none, and those of a streaming or async route.
fn implied(
    levels: &Levels<'_>,
    backend: &ResolvedBackend,
    mode: Mode,
    timeouts: &Timeouts,
    report: &Report,
) -> Resolved<Option<Retries>> {
    let defaults = &levels.inputs.config.router.retry;
    let is_plain_read = mode == Mode::Plain && levels.method == MethodKind::Read;
    let on_reset = defaults.on_reset.value && is_plain_read && !timeouts[Timer::PerTry].value.is_on();
    let with_count = |count: u32| Some(Retries { on_reset, ..Retries::unsent(count) });
    let mut retries = Resolved::new(None, Provenance::DEFAULT);
    if on_reset && let Some(at) = defaults.on_reset.at() {
        retries = Resolved::new(with_count(1), Provenance::of_gateway(&defaults.on_reset));
        check_budget(1, at, defaults.base_interval, timeouts, report);
    }
    // A request that could not connect was never sent, so the next URL can safely have it. Any retry may also be a
    // hedge, and a slow request must not go to every URL.
    let most = if timeouts[Timer::Hedge].value.is_on() { 1 } else { defaults.max_count.value };
    // A name may have further addresses. Trying for one would keep a caller waiting, but an async call has none.
    let fewest = u32::from(mode == Mode::Async && backend.value.has_names);
    let count = (backend.value.targets.len() as u32).saturating_sub(1).max(fewest).min(most);
    if count > u32::from(on_reset) {
        retries.overrule(with_count(count), Provenance { source: Source::Urls, ..backend.from.clone() });
    }
    retries
}

/// Warns at `at` if the route or total timeout would end a request before its last retry starts.
fn check_budget(count: u32, at: &Span, interval: Timeout, timeouts: &Timeouts, report: &Report) {
    let limit = timeouts[Timer::Route].value.min(timeouts[Timer::Total].value);
    let Some(budget) = limit.millis() else { return };
    let (retries, interval) = (u64::from(count), interval.millis().unwrap_or(0));
    let per_try = timeouts[Timer::PerTry].value.millis().filter(|&per_try| per_try < budget).unwrap_or(0);
    // Envoy's back-off is random, and averages half of a ceiling that doubles up to ten times the base interval.
    let gaps: u64 = (0..retries.min(64)).map(|retry| interval * (1u64 << retry.min(4)).min(10) / 2).sum();
    if retries.saturating_mul(per_try) + gaps >= budget {
        let each = if per_try > 0 { format!(" of up to {} each", Timeout::Millis(per_try)) } else { String::new() };
        let message = format!("{} attempts{each}, with their gaps, cannot all start within {limit}", retries + 1);
        let help = "lower `count` or `perTry`, or raise `route`";
        report.add(Diagnostic::warning(Code::RetriesCannotFit, at, message).help(help));
    }
}
