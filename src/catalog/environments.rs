//! Environments that config.toml has gained, or lacks.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::Catalog;
use super::candidates::{Settings, build};
use super::files::parsed::Reading;
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::near_miss::did_you_mean;
use crate::base::text::{FileKey, quoted};
use crate::input::config::Config;
use crate::model;

impl Catalog {
    /// Gives each new environment what serves in the others. So one that is renamed, or comes back, keeps the last
    /// good version of a broken file, and the same winner of a conflict.
    pub(super) fn start_new_environments(&mut self) {
        let config = self.config.clone();
        let new: Vec<_> =
            config.environments.iter().filter(|each| !self.deployments.contains_key(&each.name)).collect();
        if new.is_empty() {
            return;
        }
        let serving = self.deployments.values().flat_map(|deployment| &deployment.serving);
        let last_good: BTreeMap<FileKey, Arc<Reading>> = serving
            .filter(|(file, _)| self.statuses.contains_key(*file))
            .map(|(file, version)| (file.clone(), version.reading.clone()))
            .collect();
        for environment in new {
            let offered = last_good.iter().map(|(file, reading)| {
                let version = build(reading, Settings::of(file, &config, environment), None, &Report::default());
                (file.clone(), version.into_iter().collect())
            });
            self.deployments.entry(environment.name.clone()).or_default().admit(offered.collect(), &HashSet::new());
        }
    }
}

/// Warns of each environment that an API is limited to, and config.toml does not declare.
pub fn report_unknown(reading: &Reading, config: &Config, report: &Report) {
    let table = model::table_of(&reading.file, config).map(|table| &**table);
    let named = reading.spec.iter().flat_map(|spec| model::environments(spec, table));
    for name in named.filter(|name| config.environment(&name.value).is_none()) {
        let advice = did_you_mean(&name.value, config.environments.iter().map(|environment| &*environment.name));
        let message =
            format!("config.toml has no environment {}, so the API is not served there{advice}", quoted(&name.value));
        let help = format!("declare it with [environments.{:?}]", name.value);
        report.add(Diagnostic::warning(Code::UnknownEnvironment, &name.span, message).help(help));
    }
}
