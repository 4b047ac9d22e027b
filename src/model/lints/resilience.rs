//! Warnings about retries, hedges and health settings that are unsafe, or that another setting defeats.

use std::collections::HashSet;
use std::sync::Arc;

use crate::base::{Code, Diagnostic, Report, Span, path_text::without_query, quoted};
use crate::input::config::{Check, EjectOn, Router, Timer};
use crate::input::openapi::Operation;
use crate::model::policy::levels::Levels;
use crate::model::{MethodKind, Policy, Route, Source, table_name, warn_at};

/// Checks the health and retry settings of config.toml against each other.
pub fn for_gateway(Router { health, retry, .. }: &Router, report: &Report) {
    if health.eject_on.value == EjectOn::Off {
        for position in [&health.eject_after.position, &health.eject_for.position] {
            let message = format!("`{}` does nothing while `ejectOn` is off", position.key);
            let help = "remove it, or set `ejectOn = \"5xx\"`";
            warn_at(report, Code::SettingDefeated, position.at.as_ref(), message, help);
        }
    }
    if retry.on_reset.value && retry.max_count.value == 0 {
        let message = "`retryOnReset` does nothing while `maxRetryCount` is 0";
        warn_at(report, Code::SettingDefeated, retry.on_reset.at(), message, "remove it, or raise `maxRetryCount`");
    }
}

/// `operation` is the first operation that has `policy`.
pub fn for_route(levels: &Levels<'_>, operation: &Operation, policy: &Policy, report: &Report) {
    // hourgate's own `retries`, which has a table, repeats such a request only where it names the method.
    let (_, from) = policy.retries.asked();
    if policy.retries_statuses() && levels.method == MethodKind::NotIdempotent && from.table.is_none() {
        let (method, path) = (&operation.method.value, without_query(&operation.path.value));
        let message = format!("with these retries, {method} {} may reach the backend twice", quoted(path));
        let table = format!("[apis.{:?}] in config.toml", table_name(&levels.inputs.file));
        let help = format!("unless the backend can take that, set `retries` under {table}, which repeats no POST");
        warn_at(report, Code::RetriesNotIdempotent, from.at(), message, help);
    }
    let budget = &levels.inputs.config.router.retry.budget_percent;
    if let (Some(_), Some(budget), Some(most)) = (&budget.value, budget.at(), policy.max_retries()) {
        let message = format!("`maxRetries` ({most}) applies here in the place of the retry budget at {budget}");
        let help = "remove `maxRetries` to have the budget apply";
        warn_at(report, Code::SettingDefeated, policy.circuit_breakers.from.at(), message, help);
    }
    let checks_one_address = policy.health.value != Check::Tcp && !policy.backend.value.may_have_several_addresses();
    if checks_one_address && let Some(span) = policy.health.from.at() {
        let message = "a backend with one address gets its requests even while it fails this check";
        report.add(Diagnostic::info(Code::SettingDefeated, span, message));
    }
}

/// Warns of each `hedge` that is written on an operation that cannot have it, or that no route at all can use.
pub fn for_hedges(routes: &[Route], report: &Report) {
    let place = |span: &Span| (Arc::as_ptr(&span.text), span.range().start);
    let hedges = routes.iter().filter(|route| !route.is_hidden()).filter_map(|route| {
        let hedge = &route.policy.timeouts[Timer::Hedge];
        let (asked, from) = hedge.asked();
        if asked.is_on() { Some((route, hedge, from.source, from.at()?)) } else { None }
    });
    let (in_force, ignored): (Vec<_>, Vec<_>) = hedges.partition(|(_, hedge, ..)| hedge.value.is_on());
    let used: HashSet<_> = in_force.iter().map(|(.., span)| place(span)).collect();
    for (route, hedge, source, span) in ignored {
        if source == Source::Operation || !used.contains(&place(span)) {
            let message = match hedge.from.source {
                Source::Method => format!("only GET, HEAD and OPTIONS are hedged, and {} is not", route.id.method),
                _ => "streaming and async routes are not hedged".into(),
            };
            report.add(Diagnostic::warning(Code::HedgeIgnored, span, message).help("remove `hedge`"));
        }
    }
}
