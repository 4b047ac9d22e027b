//! Warnings about the environments that an API is limited to.

use crate::base::diagnostic::{Code, Diagnostic, Report, Suspicion};
use crate::base::near_miss::did_you_mean;
use crate::base::text::quoted;
use crate::model::Inputs;

/// Warns of each environment that the API names, and config.toml does not declare.
pub fn report_unknown(inputs: &Inputs, report: &Report) {
    let config = &inputs.config;
    for name in inputs.environments().into_iter().filter(|name| config.environment(&name.value).is_none()) {
        let advice = did_you_mean(&name.value, config.environments.iter().map(|environment| &*environment.name));
        let message =
            format!("config.toml has no environment {}, so the API is not served there{advice}", quoted(&name.value));
        let warning = Diagnostic::warning(Code::UnknownEnvironment, &name.span, message)
            .help(format!("declare it with [environments.{:?}]", name.value));
        report.add(warning.suspect(Suspicion::DanglingName(name.value.as_str().into())));
    }
}
