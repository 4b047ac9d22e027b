//! A version is one text of a file, built as an API under one config.toml in one environment.

use std::sync::Arc;

use super::files::parsed::ParsedFile;
use crate::base::{Diagnostic, Report};
use crate::input::config::{ApiSettings, Config, Environment};
use crate::model::{self, Api, Exposure, Inputs};

#[derive(Clone)]
pub struct Version {
    pub api: Arc<Api>,
    pub parsed: Arc<ParsedFile>,
    /// From building its routes. Those of its text are in `parsed`.
    pub diagnostics: Arc<[Diagnostic]>,
    /// If `api` has taken on restrictions of files that cannot serve, the text that they were built from.
    pub restricted_by: Option<Arc<ParsedFile>>,
    /// The length of the text that served before this one. Going back to that is no truncation.
    pub previous_bytes: usize,
}

/// Equal only to its own copies.
impl PartialEq for Version {
    fn eq(&self, other: &Version) -> bool {
        Arc::ptr_eq(&self.api, &other.api)
    }
}

/// What a version takes from config.toml.
#[derive(Clone)]
pub struct Settings {
    pub config: Arc<Config>,
    pub table: Option<Arc<ApiSettings>>,
    pub environment: Arc<Environment>,
    pub exposure: Exposure,
}

impl Settings {
    pub fn for_file(file: &str, config: &Arc<Config>, environment: &Arc<Environment>) -> Settings {
        let (table, exposure) = (model::table_of(file, config).cloned(), Exposure::new(config, environment));
        Settings { config: config.clone(), table, environment: environment.clone(), exposure }
    }
}

impl Version {
    /// Builds it whatever errors there are. `None` if the file is no API. `like` is any other API, to share memory with.
    pub fn build(parsed: &Arc<ParsedFile>, settings: Settings, like: Option<&Api>) -> Option<Version> {
        let Settings { config, table, environment, exposure } = settings;
        let (file, shown_file, spec) = (parsed.file.clone(), parsed.shown_file.clone(), parsed.spec.clone()?);
        let report = Report::default();
        let api = model::build(Inputs { file, shown_file, spec, config, table, environment, exposure }, like, &report);
        let diagnostics = report.finish().into();
        let (api, parsed) = (Arc::new(api), parsed.clone());
        Some(Version { api, parsed, diagnostics, restricted_by: None, previous_bytes: 0 })
    }

    /// The same text under other settings. `None` after a fatal error.
    pub fn rebuilt(&self, settings: Settings) -> Option<Version> {
        let version = Version::build(&self.parsed, settings, Some(&self.api)).filter(Version::can_serve)?;
        Some(Version { previous_bytes: self.previous_bytes, ..version })
    }

    pub fn settings(&self) -> Settings {
        let Inputs { config, table, environment, exposure, .. } = self.api.inputs.clone();
        Settings { config, table, environment, exposure }
    }

    pub fn all_diagnostics(&self) -> impl Iterator<Item = &Diagnostic> {
        self.parsed.diagnostics.iter().chain(&*self.diagnostics)
    }

    /// Even with errors, a version that has served before goes on, unless one of them is fatal.
    pub fn can_serve(&self) -> bool {
        !self.all_diagnostics().any(Diagnostic::is_fatal)
    }

    pub fn has_errors(&self) -> bool {
        self.all_diagnostics().any(Diagnostic::is_error)
    }
}
