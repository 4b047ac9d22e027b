//! The commands that need no server. Most of them [`load`] the files once, through the same catalog as `serve` at a
//! cold start, and print something about the [`Loaded`] result.

pub mod bootstrap;
pub mod check;
pub mod diff;
pub mod explain;
pub mod init;
pub mod routes;
pub mod secrets;
pub mod translate;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::flags::{DEFAULT_CONFIG, Files};
use super::{Failure, output};
use crate::app::serve::keys::IssuerKeys;
use crate::app::serve::settings::{certificate_files, load_certificates};
use crate::base::{Code, Diagnostic, Origin, Severity, Span, printable, snippet};
use crate::catalog::{Catalog, Locations, View, read_config};
use crate::input::config::{Config, KeySets, ProcessEnv};
use crate::input::source::{self, Content};
use crate::xds::{Tls, transport::tls};
use secrets::Secrets;

/// What an API file can get wrong whatever config.toml says. Only these are reported while config.toml has errors.
const INDEPENDENT_OF_CONFIG: [Code; 20] = [
    Code::Syntax,
    Code::Unreadable,
    Code::LimitExceeded,
    Code::InvalidValue,
    Code::DuplicateKey,
    Code::UnknownKey,
    Code::NotSupported,
    Code::NotAnApi,
    Code::CutShort,
    Code::InvalidRef,
    Code::InvalidPath,
    Code::PathQueryDropped,
    Code::DuplicateRoute,
    Code::UrlNoScheme,
    Code::UrlPartIgnored,
    Code::UrlPathsDiffer,
    Code::InvalidDuration,
    Code::DurationRounded,
    Code::GatewayOnlyTimeout,
    Code::RetryStatusDropped,
];

// The flags of a command that covers every environment unless it is given one.
#[derive(clap::Args)]
pub struct Selection {
    #[command(flatten)]
    pub files: Files,
    /// Only this environment [default: all]
    #[arg(long, value_name = "NAME")]
    pub env: Option<String>,
}

impl Selection {
    pub fn load(self) -> Result<Loaded, Failure> {
        load(&self.files.locations(), self.env.as_deref())
    }
}

pub struct Loaded {
    /// `None` if config.toml has errors.
    pub view: Option<View>,
    /// The catalog that `view` was taken from.
    pub catalog: Option<Catalog>,
    pub key_sets: Arc<KeySets>,
    pub diagnostics: Vec<Diagnostic>,
}

/// Whether `path` is known not to exist. A path that cannot be looked at is not missing.
pub fn is_missing(path: &Path) -> bool {
    matches!(path.try_exists(), Ok(false))
}

pub fn missing_config(path: &Path) -> Failure {
    let path = printable(&path.to_string_lossy());
    Failure(format!("{path} does not exist; name the config file with --config, or write one with `hourgate init`"))
}

/// The config file that an argument names, itself or by its folder.
pub fn config_at(path: PathBuf) -> Result<PathBuf, Failure> {
    let config = if path.is_dir() { path.join("config.toml") } else { path };
    let is_api_file =
        config.extension().is_some_and(|end| ["yaml", "yml", "json", "zip"].iter().any(|api| end == *api));
    let problem = match (is_missing(&config), is_api_file) {
        (true, _) => "does not exist",
        (false, true) => "is an API file",
        (false, false) => return Ok(config),
    };
    Err(Failure(format!("{config:?} {problem}; name a config file, or the folder that has config.toml")))
}

/// Builds only `environment` if one is given, and fails if config.toml does not declare it.
pub fn load(locations: &Locations, environment: Option<&str>) -> Result<Loaded, Failure> {
    load_with(locations, environment, &Secrets::from_process())
}

pub fn load_with(locations: &Locations, environment: Option<&str>, secrets: &Secrets) -> Result<Loaded, Failure> {
    let loaded = load_if_declared(locations, environment, secrets)?;
    if let (Some(view), Some(_)) = (&loaded.view, environment) {
        view.config.one_environment(environment)?;
    }
    Ok(loaded)
}

/// Like [`load_with`], but an environment that config.toml does not declare simply has no routes.
pub fn load_if_declared(
    locations: &Locations,
    environment: Option<&str>,
    secrets: &Secrets,
) -> Result<Loaded, Failure> {
    let empty = || Content::new(&locations.config, "# The defaults.".into(), Origin::Config);
    if locations.config.exists() && !locations.config.is_file() {
        return Err(Failure(format!("{:?} is not a file; name config.toml itself", locations.config)));
    }
    let content = match Content::read(&locations.config, Origin::Config) {
        Content::Unreadable(_) if is_missing(&locations.config) => {
            if locations.apis.is_none() || locations.config != Path::new(DEFAULT_CONFIG) {
                return Err(missing_config(&locations.config));
            }
            empty()
        }
        Content::Unreadable(problem) if problem.code == Code::Unreadable => return Err(Failure(problem.to_string())),
        content => content,
    };
    if let Some(folder) = locations.apis.as_ref().filter(|folder| !folder.is_dir()) {
        return Err(Failure(format!("{folder:?} is not a folder; --apis names the folder that holds the API files")));
    }
    let (config, mut diagnostics) = read_config(&content, &secrets.env);
    let Some(config) = config else {
        if let (Some(defaults), _) = read_config(&empty(), &ProcessEnv::new()) {
            let view = load_apis(locations, defaults, None).0.view();
            diagnostics.extend(view.diagnostics().filter(|each| INDEPENDENT_OF_CONFIG.contains(&each.code)));
        }
        return Ok(Loaded { view: None, catalog: None, key_sets: Arc::default(), diagnostics });
    };
    let mut keys = IssuerKeys::default();
    keys.may_be_missing = secrets.may_lack_key_files;
    keys.read(&config, &locations.config);
    diagnostics.extend(check_certificates(&config, &locations.config, secrets));
    let (catalog, problems) = load_apis(locations, config, environment);
    let view = catalog.view();
    diagnostics.extend(keys.problems.into_iter().chain(problems).chain(view.diagnostics()));
    Ok(Loaded { view: Some(view), catalog: Some(catalog), key_sets: keys.sets, diagnostics })
}

/// `serve` does not start without the certificates of its xDS port. Missing ones are only a warning here, since they
/// are often mounted on the server alone.
fn check_certificates(config: &Config, config_path: &Path, secrets: &Secrets) -> Option<Diagnostic> {
    let message = load_certificates(&Tls::default(), config, config_path).err()?;
    let span = Span::whole_file(&config.text.name);
    let tls::Files { cert, key, truststore } = certificate_files(config, config_path)?;
    if ![cert, key, truststore].iter().any(|file| is_missing(Path::new(file.expose()))) {
        Some(Diagnostic::error(Code::Unreadable, &span, message))
    } else if secrets.may_lack_key_files {
        None
    } else {
        Some(Diagnostic::warning(Code::Unreadable, &span, message))
    }
}

fn load_apis(locations: &Locations, config: Arc<Config>, environment: Option<&str>) -> (Catalog, Vec<Diagnostic>) {
    let folder = locations.folder(&config);
    let (files, mut problems) = source::read_folder(&folder);
    if config.keep_last_apis && files.is_empty() && problems.is_empty() {
        problems
            .push(source::empty_folder(&folder, false).help("add an API file; `serve` keeps the last APIs until then"));
    }
    let mut catalog = Catalog::new(config);
    catalog.only_environment = environment.map(str::to_owned);
    catalog.apply(None, files);
    (catalog, problems)
}

impl Loaded {
    pub fn count(&self, severity: Severity) -> usize {
        self.diagnostics.iter().filter(|diagnostic| diagnostic.severity == severity).count()
    }

    /// Prints the errors and the unreadable files on stderr. Returns true if there were no errors.
    pub fn report_errors(&self) -> bool {
        let is_shown = |diagnostic: &&Diagnostic| diagnostic.is_error() || diagnostic.code == Code::Unreadable;
        output::remark(&snippet::render(&self.diagnostics.iter().filter(is_shown).cloned().collect::<Vec<_>>()));
        self.count(Severity::Error) == 0
    }
}
