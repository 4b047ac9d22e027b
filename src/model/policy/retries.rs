//! A route's retries: what its levels ask for, within the gateway's maximum and the route's mode.

use std::sync::Arc;

use super::levels::Levels;
use super::mode::Mode;
use super::precedence::{Provenance, Resolved, Source};
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::duration::Timeout;
use crate::input::config::route::retries::{Retries, WrittenRetries};
use crate::input::config::route::timeouts::{PerTimer, Timer};
use crate::input::config::values::backend::Backend;
use crate::input::reader::types::COUNT;
use crate::model::MethodKind;
use crate::model::lints::timeouts;

pub fn resolve(
    levels: &Levels<'_>,
    backend: &Resolved<Arc<Backend>>,
    mode: &Resolved<Mode>,
    timeouts: &PerTimer<Resolved<Timeout>>,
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
            // `perTry` asks for it on any method.
            on_reset: levels.method != MethodKind::NotIdempotent || timeouts[Timer::PerTry].value.is_on(),
        })
    });
    let Some(at) = retries.from.at().cloned() else {
        let is_retried = mode.value == Mode::Plain && most > 0;
        return if is_retried { implied(levels, backend, timeouts, report) } else { retries };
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
        report.add(Diagnostic::info(Code::RetriesIgnored, &at, "streaming and async routes are not retried"));
        retries.overrule(None, Provenance { source: Source::Mode, ..mode.from.clone() });
    } else if count < asked.count {
        retries.overrule((count > 0).then_some(allowed), Provenance::of(Source::Cap, &defaults.max_count));
    } else if !may_repeat {
        retries.overrule(Some(allowed), Provenance { source: Source::Method, ..Provenance::DEFAULT });
    }
    if retries.value.is_some() && may_repeat {
        timeouts::for_retries(count, &at, defaults.base_interval, timeouts, report);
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

/// The retries of a plain route whose levels ask for none.
fn implied(
    levels: &Levels<'_>,
    backend: &Resolved<Arc<Backend>>,
    timeouts: &PerTimer<Resolved<Timeout>>,
    report: &Report,
) -> Resolved<Option<Retries>> {
    let defaults = &levels.inputs.config.router.retry;
    let on_reset =
        defaults.on_reset.value && levels.method == MethodKind::Read && !timeouts[Timer::PerTry].value.is_on();
    let of = |count: u32| Some(Retries { on_reset, ..Retries::unsent(count) });
    let mut retries = Resolved::new(None, Provenance::DEFAULT);
    if let Some(at) = defaults.on_reset.at().filter(|_| on_reset) {
        retries = Resolved::new(of(1), Provenance::of_gateway(&defaults.on_reset));
        timeouts::for_retries(1, at, defaults.base_interval, timeouts, report);
    }
    // A request that could not connect was never sent, so the next URL can safely have it. Any retry may also be a
    // hedge, and a slow request must not go to every URL.
    let most = if timeouts[Timer::Hedge].value.is_on() { 1 } else { defaults.max_count.value };
    let count = (backend.value.targets.len() as u32).saturating_sub(1).min(most);
    if count > u32::from(on_reset) {
        retries.overrule(of(count), Provenance { source: Source::Urls, ..backend.from.clone() });
    }
    retries
}
