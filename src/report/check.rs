//! The result of `check`: its last line, and diagnostics in the forms that GitHub and GitLab show beside a change.

use std::collections::HashMap;
use std::path::{Component, Path, PathBuf};

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_128;

use crate::base::{Diagnostic, Origin, Severity, Span, counted, printable};
use crate::catalog::View;
use crate::report::terminal::{BAD, GOOD};

/// Where a pipeline checks the repository out, for a checkout that has no `.git`.
const CHECKOUT_VARIABLES: [&str; 2] = ["GITHUB_WORKSPACE", "CI_PROJECT_DIR"];

/// `view` is `None` if config.toml has errors. `allowed` is the number of diagnostics that were left out.
pub fn summary(view: Option<&View>, diagnostics: &[Diagnostic], allowed: usize, is_fine: bool) -> String {
    let served = view.map_or("nothing would be served at a first start".into(), |view| {
        let apis = view.files.keys().filter(|file| view.apis_of(file).next().is_some()).count();
        let routes = view.apis().map(|api| api.routes.len()).sum();
        format!("{} with {}", counted(apis, "API", "APIs"), counted(routes, "route", "routes"))
    });
    let (style, verdict) = if is_fine { (GOOD, "ok") } else { (BAD, "failed") };
    let count = |severity| diagnostics.iter().filter(|diagnostic| diagnostic.severity == severity).count();
    let errors = counted(count(Severity::Error), "error", "errors");
    let warnings = counted(count(Severity::Warning), "warning", "warnings");
    let allowed = if allowed > 0 { format!(", {allowed} allowed") } else { String::new() };
    format!("{style}{verdict}{style:#}: {errors}, {warnings}{allowed}; {served}\n")
}

/// The file of the repository that a diagnostic is shown on.
struct Place {
    /// Relative to the repository's root, wherever the command runs.
    path: String,
    /// The line and column. `None` where the cause is no text of that file: a variable, or a member of a zip.
    position: Option<(usize, usize)>,
}

impl Place {
    fn new(span: &Span, config: &Path) -> Place {
        let name = Path::new(&span.text.name);
        let file = match span.text.origin {
            Origin::Variable => config,
            Origin::Api | Origin::Config => name.ancestors().find(|path| path.is_file()).unwrap_or(name),
        };
        let position = (file == name).then(|| (span.line(), span.column()));
        Place { path: within_repository(file).to_string_lossy().into(), position }
    }
}

/// The path of `file` from its repository's root, or `file` itself if it is in no repository.
fn within_repository(file: &Path) -> PathBuf {
    let mut absolute = PathBuf::new();
    for component in std::path::absolute(file).unwrap_or_default().components() {
        match component {
            Component::ParentDir => drop(absolute.pop()),
            component => absolute.push(component),
        }
    }
    let of_git = absolute.ancestors().find(|folder| folder.join(".git").exists()).map(PathBuf::from);
    let of_pipeline = CHECKOUT_VARIABLES.into_iter().filter_map(std::env::var_os).map(PathBuf::from);
    let roots = of_git.into_iter().chain(of_pipeline).chain(std::env::current_dir());
    let mut relative = roots.filter(|root| root.is_absolute()).filter_map(|root| absolute.strip_prefix(root).ok());
    relative.next().unwrap_or(file).into()
}

/// A workflow command for each diagnostic. The job's log shows only the message, so the message names the place too.
pub fn github(diagnostics: &[Diagnostic], config: &Path) -> String {
    let command = |Diagnostic { severity, code, span, message, help, .. }: &Diagnostic| {
        let level = match severity {
            Severity::Error => "error",
            Severity::Warning => "warning",
            Severity::Info => "notice",
        };
        let Place { path, position } = Place::new(span, config);
        let file = escape(&path).replace(':', "%3A").replace(',', "%2C");
        let position = position.map(|(line, column)| format!(",line={line},col={column}")).unwrap_or_default();
        let help = help.as_ref().map(|help| format!("%0Ahelp: {}", escape(help))).unwrap_or_default();
        let (code, text) = (code.name(), escape(&format!("{span}: {}: {message}", code.name())));
        format!("::{level} file={file}{position},title=hourgate {code}::{text}{help}\n")
    };
    diagnostics.iter().map(command).collect()
}

/// With no line break left, a user's text cannot start a command of its own.
fn escape(text: &str) -> String {
    printable(text).replace('%', "%25")
}

/// A code quality report.
pub fn gitlab(diagnostics: &[Diagnostic], config: &Path) -> Vec<Value> {
    let mut seen: HashMap<String, usize> = HashMap::new();
    let finding = |Diagnostic { severity, code, span, message, help, .. }: &Diagnostic| {
        let Place { path, position } = Place::new(span, config);
        // GitLab shows one finding for each fingerprint, and compares them with the target branch's. So it is unique,
        // and has no number in it that an edit elsewhere could move.
        let identity = format!("{}\n{path}\n{}", code.name(), message.replace(char::is_numeric, ""));
        let occurrence = seen.entry(identity.clone()).and_modify(|count| *count += 1).or_default();
        let source = if position.is_none() { format!("{span}: ") } else { String::new() };
        let help = help.as_ref().map(|help| format!(" ({help})")).unwrap_or_default();
        json!({
            "description": printable(&format!("{source}{message}{help}")),
            "check_name": code.name(),
            "fingerprint": format!("{:032x}", xxh3_128(format!("{identity}\n{occurrence}").as_bytes())),
            "severity": match severity {
                Severity::Error => "critical",
                Severity::Warning => "minor",
                Severity::Info => "info",
            },
            "location": {"path": path, "lines": {"begin": position.map_or(1, |(line, _)| line)}},
        })
    };
    diagnostics.iter().map(finding).collect()
}
