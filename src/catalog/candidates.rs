//! The candidates of a file: the versions that could serve for it in one environment, the most wanted first.
//!
//! 1. The file as it is on disk, unless it has errors or its edit is a [slip](crate::change::slips).
//! 2. Its last good text under today's config.toml, on the same terms.
//! 3. Its last good version, with today's security settings, hosts and environments.
//!
//! Each takes on the [restrictions](crate::change::restrictions) of the files that are newer than it. The
//! [deployment](super::deployment) then picks the first that is in no conflict.

use std::sync::Arc;

use super::checks;
use super::files::parsed::ParsedFile;
use super::unclaimed::{self, UnclaimedTables};
use super::version::{Settings, Version};
use super::view::View;
use crate::base::diagnostic::{Diagnostic, Report};
use crate::change::restrictions::{self, Taking};
use crate::change::{ChangeSet, slips};
use crate::input::config::apis::keys::ApiKeys;
use crate::input::config::apis::table::ApiSettings;
use crate::input::config::environment::Environment;
use crate::input::source::Content;
use crate::model::{self, Api};

/// Works out the candidates of one file in one environment.
pub struct Candidates<'a> {
    /// What serves, under today's config.toml.
    view: &'a View,
    environment: &'a Arc<Environment>,
    file: &'a str,
    last_good: Option<&'a Version>,
    /// The tables that name no file, and may have been meant for this one.
    misnamed: Vec<&'a Arc<ApiSettings>>,
}

impl<'a> Candidates<'a> {
    pub fn new(
        view: &'a View,
        environment: &'a Arc<Environment>,
        file: &'a str,
        last_good: Option<&'a Version>,
        unclaimed: &'a UnclaimedTables,
    ) -> Candidates<'a> {
        let misnamed = unclaimed.meant_for(file, last_good.map(|version| &version.api.inputs), &view.config);
        Candidates { view, environment, file, last_good, misnamed }
    }

    /// `report` gets what there is to say about the file `on_disk`, and `veto` is one more error against it. `like` is
    /// any other API, to share memory with.
    pub fn all(
        &self,
        on_disk: Option<&Arc<ParsedFile>>,
        veto: Option<&Diagnostic>,
        like: Option<&Api>,
        report: &Report,
    ) -> Vec<Version> {
        let newest = on_disk.and_then(|parsed| self.build_today(parsed, like));
        let mut candidates = Vec::new();
        if let Some(newest) = &newest {
            for diagnostic in &*newest.diagnostics {
                report.add(diagnostic.clone());
            }
            let objection = || {
                veto.cloned().or_else(|| checks::first_error(newest, self.last_good)).or_else(|| self.refusal(newest))
            };
            if newest.has_errors() {
                // It is no candidate, and has said why.
            } else if let Some(error) = objection() {
                report.add(error);
            } else {
                candidates.push(self.restricted_by_broken_config(self.succeeding(newest)));
            }
        }
        let Some(last_good) = self.last_good else { return candidates };
        // Most edits keep the routes that the file has, so they can be in no conflict.
        if candidates
            .first()
            .is_some_and(|first| first.api.has_same_routes(&last_good.api) && self.is_serving(last_good))
        {
            return candidates;
        }
        let is_on_disk = on_disk.is_some_and(|parsed| Arc::ptr_eq(parsed, &last_good.parsed));
        let mut older = Vec::new();
        if !is_on_disk && !Arc::ptr_eq(&last_good.api.inputs.config, &self.view.config) {
            let is_no_worse =
                |rebuilt: &Version| !rebuilt.has_errors() || (rebuilt.can_serve() && last_good.has_errors());
            older.extend(
                self.build_today(&last_good.parsed, like)
                    .filter(|rebuilt| is_no_worse(rebuilt) && self.refusal(rebuilt).is_none()),
            );
        }
        older.extend(self.last_resorts(last_good));
        let trusted =
            newest.filter(|newest| self.added_suspicions_of_text(newest).is_empty()).map(|newest| newest.parsed);
        let newer_text = trusted.as_ref().or(last_good.restricted_by.as_ref()).unwrap_or(&last_good.parsed);
        candidates.extend(self.restricted(older, newer_text));
        candidates
    }

    /// The candidates for a stored copy, before its file is read.
    pub fn of_stored(&self, stored: &Version) -> Vec<Version> {
        self.restricted(self.last_resorts(stored), stored.restricted_by.as_ref().unwrap_or(&stored.parsed))
    }

    fn today(&self) -> Settings {
        Settings::for_file(self.file, &self.view.config, self.environment)
    }

    /// The file's own table, with the restrictions of those that may have been meant for it.
    fn intended_table(&self) -> Option<Arc<ApiSettings>> {
        let tables = model::table_of(self.file, &self.view.config).into_iter().chain(self.misnamed.iter().copied());
        tables.cloned().reduce(|own, other| Arc::new(own.with_restrictions_of(&other)))
    }

    fn build_today(&self, parsed: &Arc<ParsedFile>, like: Option<&Api>) -> Option<Version> {
        let mut version = Version::build(parsed, self.today(), like)?;
        if !self.misnamed.is_empty() {
            let of_tables = self.misnamed.iter().map(|table| unclaimed::diagnostic(table, self.file));
            version.diagnostics = version.diagnostics.iter().cloned().chain(of_tables).collect();
        }
        Some(version)
    }

    fn is_serving(&self, version: &Version) -> bool {
        self.view.api(&self.environment.name, self.file).is_some_and(|api| Arc::ptr_eq(api, &version.api))
    }

    /// `newest`, as the successor of the last good version.
    fn succeeding(&self, newest: &Version) -> Version {
        let previous_bytes = match self.last_good {
            Some(old) if Arc::ptr_eq(&old.parsed, &newest.parsed) => old.previous_bytes,
            Some(old) => old.parsed.bytes(),
            None => 0,
        };
        Version { previous_bytes, ..newest.clone() }
    }

    /// The error against `version`, if going to it from the last good one is a slip.
    fn refusal(&self, version: &Version) -> Option<Diagnostic> {
        let old = self.last_good?;
        let mut added = slips::added_suspicions(old.all_diagnostics(), version.all_diagnostics());
        added.extend(truncation(old, &version.parsed));
        if added.is_empty() {
            return None;
        }
        let gateway = self.view.gateway();
        slips::refusal(&added, &ChangeSet::between(&gateway.with_api(&old.api), &gateway.with_api(&version.api)))
    }

    /// The suspicions that the text of `version` has added, without those in config.toml.
    fn added_suspicions_of_text(&self, version: &Version) -> Vec<Diagnostic> {
        let Some(old) = self.last_good else { return Vec::new() };
        let mut added = slips::added_suspicions(old.all_diagnostics(), version.all_diagnostics());
        added.retain(|each| !Arc::ptr_eq(&each.span.text, &self.view.config.text));
        added.extend(truncation(old, &version.parsed));
        added
    }

    /// The last good version with as much as it can take of who today's config.toml lets reach it.
    fn last_resorts(&self, last_good: &Version) -> Vec<Version> {
        let settings = Settings { exposure: self.today().exposure, ..last_good.settings() };
        let mut versions = Vec::new();
        let table = self.intended_table().filter(|table| !last_good.api.inputs.has_table(Some(table)));
        if let Some(table) = table.filter(|table| table.keys.hosts.is_some() || table.keys.environments.is_some()) {
            // A misspelt name would take the API down.
            let mut environments = table.keys.environments.clone();
            environments
                .take_if(|names| names.value.iter().any(|name| self.view.config.environment(&name.value).is_none()));
            // The new hosts may be in conflict.
            for hosts in [table.keys.hosts.clone(), None] {
                let keys = ApiKeys { hosts, environments: environments.clone(), extra_operations: None };
                let table = Some(Arc::new(table.with_placement(keys, settings.table.as_deref())));
                versions.extend(last_good.rebuilt(Settings { table, ..settings.clone() }));
            }
        }
        let is_outdated = last_good.api.inputs.exposure != settings.exposure || last_good.restricted_by.is_some();
        let rebuilt = if is_outdated { last_good.rebuilt(settings) } else { None };
        versions.push(rebuilt.unwrap_or_else(|| last_good.clone()));
        versions
    }

    /// Has each of `versions` take on the restrictions of `text` under today's config.toml, and under a broken one.
    fn restricted(&self, versions: Vec<Version>, text: &Arc<ParsedFile>) -> Vec<Version> {
        let today = Settings { table: self.intended_table(), ..self.today() };
        let intended: Vec<Version> = [Some(today), self.broken_config()]
            .into_iter()
            .flatten()
            .filter_map(|settings| Version::build(text, settings, None))
            .collect();
        versions.into_iter().map(|version| intended.iter().fold(version, take_restrictions)).collect()
    }

    fn restricted_by_broken_config(&self, version: Version) -> Version {
        match self.broken_config().and_then(|settings| Version::build(&version.parsed, settings, None)) {
            Some(intended) => take_restrictions(version, &intended),
            None => version,
        }
    }

    /// The settings in a config.toml on disk that has errors, if its restrictions hold.
    fn broken_config(&self) -> Option<Settings> {
        let config = self.view.config.restricted_by.as_ref()?;
        let mut settings = Settings::for_file(self.file, config, config.counterpart(self.environment));
        let is_misnamed = |table: &&Arc<ApiSettings>| {
            !self.view.files.contains_key(&*table.name) && unclaimed::resembles(&table.name, self.file)
        };
        if settings.table.is_none() {
            settings.table = config.apis.values().find(is_misnamed).cloned();
        }
        Some(settings)
    }
}

fn take_restrictions(version: Version, intended: &Version) -> Version {
    let is_suspect = !slips::added_suspicions(version.all_diagnostics(), intended.all_diagnostics()).is_empty();
    match restrictions::restrict(&version.api, &intended.api, if is_suspect { Taking::OnlyAsked } else { Taking::All })
    {
        Some(api) => Version { api: Arc::new(api), restricted_by: Some(intended.parsed.clone()), ..version },
        None => version,
    }
}

/// A suspicion if `new`, or a file that it refers to, has lost its end since `old`.
fn truncation(old: &Version, new: &Arc<ParsedFile>) -> Option<Diagnostic> {
    if Arc::ptr_eq(&old.parsed, new) || new.bytes() == old.previous_bytes {
        return None;
    }
    new.sources.iter().find_map(|(path, content)| match (content, old.parsed.source(path)) {
        (Some(Content::Text(new)), Some(Content::Text(old))) => slips::truncation(&old.content, &new.content, new),
        _ => None,
    })
}
