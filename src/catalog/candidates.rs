//! The versions of a file that could serve in an environment.

use std::sync::Arc;

use super::Catalog;
use super::files::parsed::Reading;
use super::version::{Options, Version};
use crate::base::diagnostic::Report;
use crate::base::text::FileKey;
use crate::input::config::Config;
use crate::input::config::apis::table::ApiSettings;
use crate::input::config::environment::Environment;
use crate::model::{self, Api, Exposure, Inputs};

impl Catalog {
    /// The file as it is now, its last good text under today's config.toml, and what serves.
    /// `like` is any other API, to share memory with.
    pub(super) fn options(
        &self,
        file: &FileKey,
        former_name: Option<&FileKey>,
        environment: &Arc<Environment>,
        like: Option<&Api>,
        report: &Report,
    ) -> Options {
        let unit = self.units.get(file);
        // A stored copy has a status, and serves until its file is known to be gone.
        if unit.is_none() && !self.statuses.contains_key(file) {
            return Options::new();
        }
        let build_now = |reading: &Arc<Reading>, report: &Report| {
            build(reading, Settings::of(file, &self.config, environment), like, report)
        };
        let newest = unit.and_then(|unit| build_now(&unit.reading, report));
        let serving_as = |name: &FileKey| self.deployments.get(&environment.name)?.serving.get(name);
        let inherited = former_name.and_then(|name| self.inherit(serving_as(name)?, file));
        let serving = inherited.as_ref().or(serving_as(file));
        let is_trusted = |newest: &Version| self.suspect(newest, serving).map(|error| report.add(error)).is_none();
        let mut options: Options = newest.filter(is_trusted).into_iter().collect();
        let Some(serving) = serving else { return options };
        if options.is_empty() {
            // A lost table may be the cause of the errors.
            self.lost_table(&serving.api.inputs).into_iter().for_each(|warning| report.add(warning));
        }
        let is_tried = unit.is_some_and(|unit| Arc::ptr_eq(&unit.reading, &serving.reading));
        if !is_tried && !Arc::ptr_eq(&serving.api.inputs.config, &self.config) {
            let rebuilt = build_now(&serving.reading, &Report::default());
            options.extend(rebuilt.filter(|rebuilt| self.suspect_edit(serving, rebuilt).is_none()));
        }
        options.extend(self.restricted(serving, environment));
        options
    }

    /// What serves, with as much as it can take of what config.toml now says about who reaches it. That applies even to
    /// an API that cannot follow the rest of config.toml.
    pub(super) fn restricted(&self, serving: &Version, environment: &Arc<Environment>) -> Options {
        let (inputs, exposure) = (&serving.api.inputs, Exposure::of(&self.config, environment));
        let with_table = |table: Option<Arc<ApiSettings>>| {
            let settings = Settings { table, exposure: exposure.clone(), ..Settings::like(inputs) };
            build(&serving.reading, settings, Some(&serving.api), &Report::default())
        };
        let had_access = inputs.table.as_ref().filter(|table| table.has_access());
        let emptied = had_access.filter(|_| self.lost_table(inputs).is_none()).map(|table| Arc::new(table.emptied()));
        let newer = model::table_of(&inputs.file, &self.config)
            .or(emptied.as_ref())
            .filter(|newer| (newer.restricts() || had_access.is_some()) && !inputs.has_table(Some(newer)));
        let tables = newer.iter().flat_map(|newer| {
            [true, false]
                .map(|with_hosts| newer.restrict(inputs.table.as_deref(), with_hosts, &self.config, environment))
        });
        let mut options: Options = tables.filter_map(|table| with_table(Some(table.into()))).collect();
        let has_other_variables = had_access.is_some() && !Arc::ptr_eq(&inputs.exposure.environment, environment);
        let exposed = (inputs.exposure != exposure || has_other_variables).then(|| with_table(inputs.table.clone()));
        options.push(exposed.flatten().unwrap_or_else(|| serving.clone()));
        options
    }
}

/// What a version takes from config.toml.
pub struct Settings {
    pub config: Arc<Config>,
    pub table: Option<Arc<ApiSettings>>,
    pub environment: Arc<Environment>,
    pub exposure: Exposure,
}

impl Settings {
    pub fn of(file: &str, config: &Arc<Config>, environment: &Arc<Environment>) -> Settings {
        let (table, exposure) = (model::table_of(file, config).cloned(), Exposure::of(config, environment));
        Settings { config: config.clone(), table, environment: environment.clone(), exposure }
    }

    pub fn like(inputs: &Inputs) -> Settings {
        let Inputs { config, table, environment, exposure, .. } = inputs.clone();
        Settings { config, table, environment, exposure }
    }
}

/// `None` unless it is fit to serve.
pub fn build(reading: &Arc<Reading>, settings: Settings, like: Option<&Api>, report: &Report) -> Option<Version> {
    let Settings { config, table, environment, exposure } = settings;
    let (file, shown_file, spec) = (reading.file.clone(), reading.shown_file.clone(), reading.spec.clone()?);
    let errors_before = report.errors();
    let api =
        Arc::new(model::build(Inputs { file, shown_file, spec, config, table, environment, exposure }, like, report));
    (report.errors() == errors_before && !reading.has_errors()).then(|| Version { api, reading: reading.clone() })
}
