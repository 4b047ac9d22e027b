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
use crate::base::{Diagnostic, Report};
use crate::change::{ChangeSet, Taking, restrictions, slips};
use crate::input::config::{ApiKeys, ApiSettings, Environment};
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
        let accepted = newest.as_ref().filter(|newest| self.accepts(newest, veto, report));
        let first = accepted.map(|newest| self.restricted_by_broken_config(self.succeeding(newest)));
        let Some(last_good) = self.last_good else { return Vec::from_iter(first) };
        // Most edits keep the routes that the file has, so they can be in no conflict.
        if first.as_ref().is_some_and(|first| first.api.has_same_routes(&last_good.api) && self.is_serving(last_good)) {
            return Vec::from_iter(first);
        }
        let mut older = Vec::new();
        let is_on_disk = on_disk.is_some_and(|parsed| Arc::ptr_eq(parsed, &last_good.parsed));
        if !is_on_disk && !Arc::ptr_eq(&last_good.api.inputs.config, &self.view.config) {
            // A copy from an earlier release may have recoverable errors under any config.
            let is_fit = |it: &Version| !it.has_errors() || (it.can_serve() && last_good.has_errors());
            let rebuilt = self.build_today(&last_good.parsed, like);
            older.extend(rebuilt.filter(|rebuilt| is_fit(rebuilt) && self.refusal(rebuilt).is_none()));
        }
        older.extend(self.last_resorts(last_good));
        // With a suspicion in the newest text, the restrictions that were taken before stay as they are.
        let trusted = newest.as_ref().filter(|newest| !self.has_suspect_text(newest)).map(|newest| &newest.parsed);
        let newer_text = trusted.or(last_good.restricted_by.as_ref()).unwrap_or(&last_good.parsed);
        first.into_iter().chain(self.restricted(older, newer_text)).collect()
    }

    /// Whether the file on disk may serve. `report` gets all that there is to say about it.
    fn accepts(&self, newest: &Version, veto: Option<&Diagnostic>, report: &Report) -> bool {
        for diagnostic in &*newest.diagnostics {
            report.add(diagnostic.clone());
        }
        if newest.has_errors() {
            return false;
        }
        let error =
            checks::first_error(newest, self.last_good, self.view).or(veto.cloned()).or_else(|| self.refusal(newest));
        error.map(|error| report.add(error)).is_none()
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
        let added = added_suspicions(old, version);
        let has_moved = || checks::left_its_selector(&old.api, &version.api);
        if added.is_empty() {
            return has_moved();
        }
        let gateway = self.view.gateway();
        slips::refusal(&added, &ChangeSet::between(&gateway.with_api(&old.api), &gateway.with_api(&version.api)))
            .or_else(has_moved)
    }

    /// Whether `version` adds a suspicion in its own text, as opposed to config.toml.
    fn has_suspect_text(&self, version: &Version) -> bool {
        let added = self.last_good.map(|old| added_suspicions(old, version)).unwrap_or_default();
        added.iter().any(|each| !Arc::ptr_eq(&each.span.text, &self.view.config.text))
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
        let newer = [Some(today), self.broken_config()].into_iter().flatten();
        let intended: Vec<Version> = newer.filter_map(|settings| Version::build(text, settings, None)).collect();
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
    let taking = if is_suspect { Taking::OnlyAsked } else { Taking::All };
    let Some(api) = restrictions::restrict(&version.api, &intended.api, taking) else { return version };
    Version { api: Arc::new(api), restricted_by: Some(intended.parsed.clone()), ..version }
}

/// The suspicions that `new` has and `old` does not. One is that a file of it has lost its end.
fn added_suspicions(old: &Version, new: &Version) -> Vec<Diagnostic> {
    let mut added = slips::added_suspicions(old.all_diagnostics(), new.all_diagnostics());
    if Arc::ptr_eq(&old.parsed, &new.parsed) || new.parsed.bytes() == old.previous_bytes {
        return added;
    }
    for (path, content) in &new.parsed.sources {
        if let (Some(Content::Text(new)), Some(Content::Text(old))) = (content, old.parsed.source(path)) {
            added.extend(slips::truncation(&old.content, &new.content, new));
        }
    }
    added
}
