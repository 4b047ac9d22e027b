//! Warnings about what a file says and hourgate does not do. config.toml can settle each of them.

use crate::base::{Code, Diagnostic, Report, Suspicion, did_you_mean, quoted};
use crate::input::config::{Edge, Timer};
use crate::input::openapi::{Difference, ForeignTimeout, Operation, Side};
use crate::model::policy::levels::Levels;
use crate::model::{Inputs, Policy, Template, table_name};

/// The common methods that Envoy accepts without `allowCustomMethods`.
const KNOWN_METHODS: [&str; 9] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT"];

/// Warns of each environment that the API names, and config.toml does not declare.
pub fn for_environments(inputs: &Inputs, report: &Report) {
    let config = &inputs.config;
    for name in inputs.environments().into_iter().filter(|name| config.environment(&name.value).is_none()) {
        let advice = did_you_mean(&name.value, config.environments.iter().map(|environment| &*environment.name));
        let message =
            format!("config.toml has no environment {}, so the API is not served there{advice}", quoted(&name.value));
        let warning = Diagnostic::warning(Code::UnknownEnvironment, &name.span, message).help(format!(
            "declare it with [environments.{:?}], or set `environments` under [apis.{:?}]",
            name.value,
            table_name(&inputs.file)
        ));
        report.add(warning.suspect(Suspicion::DanglingName(name.value.as_str().into())));
    }
}

/// Warns of Choreo Connect's keys that have no effect here, and of where it would read the project differently.
pub fn for_api(api: &Levels<'_>, report: &Report) {
    let inputs = api.inputs;
    if !inputs.exposure.rules.is_choreo() {
        inputs.spec.choreo.unheeded.iter().for_each(|warning| report.add(warning.clone()));
    }
    for (difference, warning) in &inputs.spec.differences {
        let is_decided = api.api_keys().any(|((_, level), _)| match difference {
            Difference::BasePath => level.base_path.is_some(),
            Difference::Urls => level.urls[Side::Production as usize].is_some(),
        });
        if !is_decided {
            report.add(warning.clone());
        }
    }
}

/// Warns of a timeout that the file sets for another gateway, unless a nearer setting decides that timeout.
pub fn for_route(levels: &Levels<'_>, policy: &Policy, report: &Report) {
    for (source, notes) in levels.notes() {
        let is_decided = |timer: Timer| {
            let asked = policy.timeouts[timer].asked().1;
            asked.source <= source || (asked.table.is_some() && !asked.source.is_api_file())
        };
        let is_unheeded = |foreign: &&ForeignTimeout| {
            !is_decided(foreign.timer) && !is_decided(Timer::Route) && policy.timeout(foreign.timer) != foreign.value
        };
        let Some(first) = notes.foreign_timeouts.iter().find(is_unheeded) else { continue };
        let (extension, all) = (first.extension, notes.foreign_timeouts.iter());
        let entry = |foreign: &ForeignTimeout| format!("{}: {}", foreign.timer.key(), foreign.value);
        let entries = all.filter(|each| each.extension == extension).map(entry).collect::<Vec<_>>().join(", ");
        let message = format!("hourgate does not act on `{extension}`; write `x-timeouts: {{{entries}}}` beside it");
        let help = format!("or set `timeouts` under [apis.{:?}] in config.toml", table_name(&levels.inputs.file));
        report.add(Diagnostic::warning(Code::NotSupported, &first.span, message).help(help));
    }
}

/// Warns of an operation whose requests the listener answers before they reach a route.
pub fn for_operation(edge: &Edge, operation: &Operation, path: &Template, report: &Report) {
    if edge.health_path.value.as_ref().is_some_and(|health| *health.shown() == *path.text.to_string()) {
        let message = "this is the gateway's `healthPath`, so the gateway answers it, and the backend is not asked";
        let help = "choose another `healthPath` under [router], or set `expose = false` for this path";
        report.add(Diagnostic::warning(Code::SettingDefeated, &operation.path.span, message).help(help));
    }
    let method = &operation.method;
    if !edge.allow_custom_methods.value && !KNOWN_METHODS.contains(&&*method.value) {
        let message = "Envoy answers 400 to a method that it does not know, and this may be one";
        let help = "set `allowCustomMethods = true` under [router] in config.toml";
        report.add(Diagnostic::warning(Code::SettingDefeated, &method.span, message).help(help));
    }
}
