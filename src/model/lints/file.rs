//! Warnings about what a file says and hourgate does not do. Each ends when config.toml decides the matter.

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::input::config::environment;
use crate::input::config::route::timeouts::Timer;
use crate::input::openapi::{Difference, ForeignTimeout};
use crate::model::Policy;
use crate::model::policy::levels::Levels;
use crate::model::table_name;

pub fn for_api(api: &Levels<'_>, report: &Report) {
    let inputs = api.inputs;
    let rules = &inputs.exposure.rules;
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

pub fn for_route(levels: &Levels<'_>, policy: &Policy, report: &Report) {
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
    }
}
