//! The versions of a file that could serve in an environment.

use std::sync::Arc;

use super::Catalog;
use super::deployment::{Options, Version};
use super::reading::Reading;
use crate::base::diagnostic::Report;
use crate::base::text::FileKey;
use crate::config::Config;
use crate::config::environment::Environment;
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
        let exposure = Exposure::of(&self.config, environment);
        let newest = unit.and_then(|unit| build(&unit.reading, &self.config, environment, &exposure, like, report));
        let serving_as = |name: &FileKey| self.deployments.get(&environment.name)?.serving.get(name);
        let inherited = former_name.and_then(|name| self.inherit(serving_as(name)?, file));
        let serving = inherited.as_ref().or(serving_as(file));
        let is_trusted = |newest: &Version| self.suspect(newest, serving).map(|error| report.add(error)).is_none();
        let mut options: Options = newest.filter(is_trusted).into_iter().collect();
        let Some(serving) = serving else { return options };
        let (inputs, unheard) = (&serving.api.inputs, &Report::default());
        let is_tried = unit.is_some_and(|unit| Arc::ptr_eq(&unit.reading, &serving.reading));
        if !is_tried && !Arc::ptr_eq(&inputs.config, &self.config) {
            options.extend(build(&serving.reading, &self.config, environment, &exposure, like, unheard));
        }
        // The security mode and the hosts apply even to an API that cannot follow the rest of config.toml.
        let exposed = (inputs.exposure != exposure)
            .then(|| build(&serving.reading, &inputs.config, &inputs.environment, &exposure, like, unheard));
        options.push(exposed.flatten().unwrap_or_else(|| serving.clone()));
        options
    }
}

/// `None` unless it is fit to serve.
pub fn build(
    reading: &Arc<Reading>,
    config: &Arc<Config>,
    environment: &Arc<Environment>,
    exposure: &Exposure,
    like: Option<&Api>,
    report: &Report,
) -> Option<Version> {
    let inputs = Inputs {
        file: reading.file.clone(),
        shown_file: reading.shown_file.clone(),
        spec: reading.spec.clone()?,
        config: config.clone(),
        environment: environment.clone(),
        exposure: exposure.clone(),
    };
    let errors_before = report.errors();
    let api = Arc::new(model::build(inputs, like, report));
    (report.errors() == errors_before && !reading.has_errors()).then(|| Version { api, reading: reading.clone() })
}
