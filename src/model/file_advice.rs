//! Warnings about what a file says and hourgate does not do. Each ends when config.toml decides the matter.

use super::Policy;
use super::levels::Levels;
use super::table_name;
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::path_text::without_query;
use crate::config::environment;
use crate::config::route_timeouts::Timer;
use crate::config::security::SecurityMode;
use crate::openapi::{Difference, ForeignTimeout, Operation};

pub fn for_api(api: &Levels<'_>, report: &Report) {
    let inputs = api.inputs;
    let rules = &inputs.exposure.rules;
    let is_unchosen = rules.mode.value == SecurityMode::Passthrough && rules.mode.at().is_none();
    if let Some(span) = inputs.spec.first_demand.as_ref().filter(|_| is_unchosen) {
        let message = "hourgate does not check this: requests go to the backend, credentials and all";
        let help = "under [security] in config.toml, set `mode = \"enforce\"`, or `mode = \"passthrough\"` if the backend checks; \
                    for both to check, also set `forwardCredentials = true`";
        report.add(Diagnostic::warning(Code::SecurityNotEnforced, span, message).help(help));
    }
    if !rules.is_choreo() {
        inputs.spec.choreo.unheeded.iter().for_each(|warning| report.add(warning.clone()));
    }
    for (difference, warning) in &inputs.spec.differences {
        let is_decided = api.api_keys().any(|((_, level), keys)| match difference {
            Difference::BasePath => level.base_path.is_some(),
            Difference::Urls => level.urls[0].is_some(),
            Difference::Environments => keys.environments.is_some(),
        });
        let is_moot = *difference == Difference::Environments && *inputs.environment.name == *environment::DEFAULT;
        if !is_decided && !is_moot {
            report.add(warning.clone());
        }
    }
}

pub fn for_route(levels: &Levels<'_>, operation: &Operation, policy: &Policy, report: &Report) {
    for (source, notes) in levels.notes() {
        let is_decided = |timer: Timer| {
            let asked = policy.timeouts[timer].asked().1;
            asked.source <= source || (asked.table.is_some() && !asked.source.is_api_file())
        };
        let is_unheeded = |foreign: &&ForeignTimeout| {
            !is_decided(foreign.timer) && !is_decided(Timer::Route) && policy.timeout(foreign.timer) != foreign.value
        };
        if let Some(first) = notes.foreign_timeouts.iter().find(is_unheeded) {
            let entry = |foreign: &ForeignTimeout| format!("{}: {}", foreign.timer.key(), foreign.value);
            let entries: Vec<String> =
                notes.foreign_timeouts.iter().filter(|each| each.extension == first.extension).map(entry).collect();
            let message = format!(
                "hourgate does not act on `{}`; write `x-timeouts: {{{}}}` beside it",
                first.extension,
                entries.join(", ")
            );
            let help = format!("or set `timeouts` under [apis.{:?}] in config.toml", table_name(&levels.inputs.file));
            report.add(Diagnostic::warning(Code::NotSupported, &first.span, message).help(help));
        }
        let route = policy.timeout(Timer::Route);
        if let Some(span) = notes.event_stream.as_ref().filter(|_| policy.mode.from.at().is_none() && route.is_on()) {
            let message = format!(
                "this operation sends events and is not `streaming`, so it is cut off after {route}, with status 200"
            );
            let help = format!(
                "write `timeouts = {{ streaming = true }}` under [apis.{:?}.operations.{:?}] in config.toml",
                table_name(&levels.inputs.file),
                format!("{} {}", operation.method.value, without_query(&operation.path.value))
            );
            report.add(Diagnostic::warning(Code::StreamingNotSet, span, message).help(help));
        }
    }
}
