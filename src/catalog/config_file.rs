//! Finds and reads config.toml, and decides what an edit of it may do.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::version::{Settings, Version};
use super::view::View;
use crate::base::{Code, Diagnostic, Origin, Report, Span, Text};
use crate::change::{ChangeSet, Gateway, slips};
use crate::input::config::{self, Config, ProcessEnv};
use crate::input::source::{Content, store::proto};
use crate::model;

/// Where the user's files are.
#[derive(Clone)]
pub struct Locations {
    pub config: PathBuf,
    /// The API folder, if `--apis` names it.
    pub apis: Option<PathBuf>,
}

impl Locations {
    /// The API folder.
    pub fn folder(&self, config: &Config) -> PathBuf {
        let artifacts = self.config.with_file_name("").join(config.artifacts_directory.as_deref().unwrap_or(""));
        self.apis.clone().unwrap_or_else(|| artifacts.join("apis"))
    }
}

/// Reads config.toml with no earlier one to go by. Gives it unless it has errors, and all its diagnostics.
pub fn read_config(content: &Content, env: &ProcessEnv) -> (Option<Arc<Config>>, Vec<Diagnostic>) {
    let (config, diagnostics) = read(content, &BTreeSet::new(), env);
    (config.filter(|config| !config.has_errors()).map(Arc::new), diagnostics)
}

/// Gives a config for any TOML, errors and all. `vouched` is as for [`Config::keep_dropping`].
pub fn read(content: &Content, vouched: &BTreeSet<String>, env: &ProcessEnv) -> (Option<Config>, Vec<Diagnostic>) {
    match content {
        Content::Text(text) if text.content.trim().is_empty() => {
            let message = "this file is empty, as a failed copy leaves it";
            let error = Diagnostic::error(Code::ConfigEmptied, &Span::whole_file(&text.name), message);
            (None, vec![error.help("restore it; to mean the defaults, write a comment in it, such as `# defaults`")])
        }
        Content::Text(text) => parse(text, vouched, env),
        Content::Unreadable(problem) => (None, vec![Diagnostic::clone(problem)]),
        Content::Zip { .. } => (None, Vec::new()),
    }
}

fn parse(text: &Arc<Text>, vouched: &BTreeSet<String>, env: &ProcessEnv) -> (Option<Config>, Vec<Diagnostic>) {
    let report = Report::default();
    let Some(mut config) = config::parse(text, env, &report) else { return (None, report.finish()) };
    if report.errors() == 0 {
        config.keep_dropping(vouched, &report);
        model::advise_on_gateway(&config, &report);
    }
    let diagnostics = report.finish();
    (Some(Config { diagnostics: diagnostics.clone(), ..config }), diagnostics)
}

/// Opens a stored copy of the config.toml at `path`. It may have errors by this release's rules, though no fatal one.
pub fn open_stored(
    path: &Path,
    stored: &proto::Config,
    vouched: &BTreeSet<String>,
    env: &ProcessEnv,
) -> Option<Arc<Config>> {
    let open =
        |text: &str| parse(&Text::decode(path.to_string_lossy(), text.as_bytes(), Origin::Config), vouched, env).0;
    let config = open(&stored.text).filter(|config| !config.diagnostics.iter().any(Diagnostic::is_fatal))?;
    match stored.restricted_by.as_deref().and_then(open) {
        Some(broken) => Some(restricted(config, broken, vouched)),
        None => Some(Arc::new(config)),
    }
}

/// What [`open_stored`] takes.
pub fn to_store(config: &Config) -> proto::Config {
    let restricted_by = config.restricted_by.as_deref().map(Config::stored_text);
    proto::Config { text: config.stored_text(), restricted_by }
}

/// Judges `content` as the successor of the config.toml of `view`. Gives the config to serve from now on, or `None` if
/// that stays as it is, and all that there is to say about the file.
///
/// - A file with no errors serves, unless its edit is a slip.
/// - A file with errors and no new suspicion adds its restrictions to the last good one.
///
/// `previous_bytes` is the length of the text that served earlier still. Going back to that is no truncation.
pub fn judge_edit(
    content: &Content,
    view: &View,
    previous_bytes: Option<usize>,
    env: &ProcessEnv,
) -> (Option<Arc<Config>>, Vec<Diagnostic>) {
    let (old, vouched) = (&view.config, &view.config.security.vouched_headers);
    let (new, mut diagnostics) = read(content, vouched, env);
    let Some(new) = new else { return (None, diagnostics) };
    let mut added = slips::added_suspicions(&old.diagnostics, &new.diagnostics);
    if previous_bytes != Some(new.text.content.len()) {
        let cut = |content: &str| slips::truncation(&old.text.content, content, &new.text);
        // After a start, the old text is a stored one.
        added.extend(cut(&new.text.content).or_else(|| cut(&new.stored_text())));
    }
    added.extend(slips::bare_security_table(&new.text).filter(|_| slips::bare_security_table(&old.text).is_none()));
    if new.has_errors() {
        let config = if added.is_empty() { last_good_restricted_by(new, view, env) } else { None };
        return (config, diagnostics);
    }
    let new = Arc::new(new);
    if !added.is_empty() {
        let trial = build_under(&new, view);
        let after = Gateway { config: &new, apis: trial.iter().map(|version| &*version.api).collect() };
        if let Some(error) = slips::refusal(&added, &ChangeSet::between(&view.gateway(), &after)) {
            diagnostics.retain(|each| each.code != Code::HeaderStillDropped);
            diagnostics.push(error);
            return (None, diagnostics);
        }
    }
    (Some(new), diagnostics)
}

/// The last good config.toml of `view`, with the restrictions of `broken` in the place of any that it has taken before.
pub fn last_good_restricted_by(broken: Config, view: &View, env: &ProcessEnv) -> Option<Arc<Config>> {
    let vouched = &view.config.security.vouched_headers;
    Some(restricted(parse(&view.config.text, vouched, env).0?, broken, vouched))
}

fn restricted(mut last_good: Config, mut broken: Config, vouched: &BTreeSet<String>) -> Arc<Config> {
    broken.security.fill_in_unreadable(&last_good.security);
    last_good.restrict_by(Arc::new(broken));
    last_good.keep_dropping(vouched, &Report::default());
    Arc::new(last_good)
}

/// The texts that serve in `view`, as they would under `config`. One that `config` breaks is left out, so that the edit
/// counts as removing it. One whose table was broken before takes only the new security settings, as it does in serving.
fn build_under(config: &Arc<Config>, view: &View) -> Vec<Version> {
    let mut versions = Vec::new();
    for environment in &config.environments {
        for (file, old) in view.serving.get(&view.config.counterpart(environment).name).into_iter().flatten() {
            let today = Settings::for_file(file, config, environment);
            let last_resort =
                Settings { environment: environment.clone(), exposure: today.exposure.clone(), ..old.settings() };
            match old.rebuilt(today) {
                Some(version) => versions.push(version),
                None if old.api.inputs.agrees_with(&view.config) => {}
                None => versions.extend(old.rebuilt(last_resort)),
            }
        }
    }
    versions
}
