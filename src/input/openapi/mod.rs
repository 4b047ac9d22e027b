//! Reads an OpenAPI or Swagger file into a [`Spec`]: typed values with their positions, and only what routing needs.
//!
//! A spec has [`Operation`]s, each a method and a path. The API, each path and each operation is a [`Level`], on which
//! settings may be written. A level may have an [`Endpoint`], which is a backend, for each [`Side`]. Nothing is
//! inherited here: `model` decides which level wins.
//!
//! Start at [`read`]. `operations` walks `paths`, `level` reads each level with the help of most other files, and
//! `refs` follows `$ref`s. `choreo/` adds what a Choreo Connect project says beside its OpenAPI file.

mod access;
mod choreo;
mod endpoint;
mod extensions;
mod level;
mod notes;
mod operations;
mod parameters;
mod refs;
#[cfg(test)]
mod schema;
pub mod security;
mod servers;

pub use access::DOUBT;
pub use choreo::Choreo;
pub use choreo::archive::read_zip;
pub use choreo::project::{Difference, definitions_in, project_of};
pub use endpoint::Endpoint;
pub use level::{Level, SILENT};
pub use notes::{ForeignTimeout, Notes};
pub use parameters::LongParameter;
pub use refs::Targets;
pub use security::{Scheme, SchemeUse, Security, WrittenSecurity};

use std::sync::Arc;

use super::reader::types::{BOOLEAN, TEXT};
use super::reader::{Block, Reader, Strictness};
use crate::base::{
    Code, Diagnostic, Fields, FileKey, Node, Redactable, Report, Span, Spanned, Suspicion, Text, tree::yaml,
};
use crate::input::config::{ApiKeys, Cors, OrVariable, route::cors};
use choreo::project;
use level::LevelReader;

/// Gives the text of a file by its path within the API folder or archive.
pub type Files<'a> = &'a dyn Fn(&str) -> Option<Arc<Text>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Side {
    Production,
    Sandbox,
}

impl Side {
    pub const BOTH: [Side; 2] = [Side::Production, Side::Sandbox];

    pub fn name(self) -> &'static str {
        match self {
            Side::Production => "production",
            Side::Sandbox => "sandbox",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LevelKind {
    Api,
    Path,
    Operation,
}

/// One API file.
pub struct Spec {
    pub title: Option<String>,
    pub version: Option<String>,
    /// The `openapi` or `swagger` key.
    pub span: Span,
    pub level: Level,
    /// The keys of the top-level `x-hourgate` that only a whole API has.
    pub keys: ApiKeys,
    pub operations: Vec<Operation>,
    /// The file says `paths: {}`.
    pub is_meant_to_be_empty: bool,
    /// Paths that may be missing an operation, each at the position of the misspelt or misplaced key.
    pub doubtful_paths: Vec<Spanned<String>>,
    /// The top-level `security`.
    pub security: Option<WrittenSecurity>,
    pub schemes: SchemeUse,
    pub choreo: Choreo,
    /// The environments that a project is deployed to. Empty for any other API.
    pub deployments: Vec<Deployment>,
    /// A warning for each way in which Choreo Connect would read this project differently.
    pub differences: Vec<(Difference, Diagnostic)>,
}

pub struct Deployment {
    pub environment: Spanned<String>,
    pub vhost: Option<Spanned<Redactable>>,
}

#[derive(Clone)]
pub struct Operation {
    /// The method as a client sends it.
    pub method: Spanned<Arc<str>>,
    pub id: Option<Arc<str>>,
    pub path: Arc<Spanned<String>>,
    pub path_level: Arc<Level>,
    pub level: Arc<Level>,
    /// This is not a part of `level`, so that operations can share a policy in the modes that ignore `security`.
    pub security: Option<WrittenSecurity>,
}

pub enum Outcome {
    /// Usable only if the report has no errors.
    Api(Box<Spec>),
    /// Well formed, and perhaps the target of a `$ref`.
    NotAnApi(Diagnostic),
    Broken,
}

/// Reads the file at `path`, and what routing needs of the other `files`. Also lists the files that its `$ref`s name.
pub fn read(
    path: &str,
    text: &Arc<Text>,
    files: Files<'_>,
    targets: &Targets,
    report: &Report,
) -> (Outcome, Vec<FileKey>) {
    let Ok(parsed) = yaml::parse(text).map_err(|error| report.add(error)) else { return (Outcome::Broken, Vec::new()) };
    (read_document(path, &parsed, files, targets, report), refs::mentioned_files(path, parsed.document.root()))
}

fn read_document(path: &str, parsed: &yaml::Parsed, files: Files<'_>, targets: &Targets, report: &Report) -> Outcome {
    let root = parsed.document.root();
    let Some((marker, version)) = version_entry(root) else { return Outcome::NotAnApi(not_an_api(root)) };
    if !["2", "3"].contains(&version.name().trim().split('.').next().unwrap_or_default()) {
        let diagnostic = Diagnostic::warning(Code::NotSupported, &version.span(), "this version is read as OpenAPI 3");
        report.add(diagnostic.help("hourgate knows Swagger 2.0 and OpenAPI 3.0 to 3.2"));
    }
    if let Some(second) = &parsed.second_document {
        let diagnostic = Diagnostic::error(Code::Syntax, second, "a second YAML document starts here");
        report.add(diagnostic.help("put each document in a file of its own"));
    }
    let (others, reader) = (refs::Documents::default(), Reader::new(report));
    let mut levels = LevelReader::new(&reader, root, refs::Resolver::new(path, root, &others, files, targets));
    let top = reader.block(Fields::new([root], report), Strictness::Open);
    let info = |key| Some(root.get("info")?.get(key)?.scalar()?.trim().to_owned()).filter(|text| !text.is_empty());
    root.get("info").and_then(|info| info.get("version")).inspect(|version| version.require_decoded(report));
    let (mut level, keys) = read_api_level(&top, &levels);
    let (host, base_path) = servers::read_host_and_base_path(&top.fields);
    level.server = level.server.or(host);
    levels.document_url = level.server.as_ref().and_then(|server| Some(server.urls.value.first()?.text.to_string()));
    levels.document_produces = top.fields.peek("produces");
    let security = levels.security(&top.fields, LevelKind::Api);
    let paths = operations::read(&top.fields, &levels);
    let mut spec = Spec {
        title: info("title"),
        version: info("version"),
        span: marker.span(),
        level,
        keys,
        operations: paths.operations,
        is_meant_to_be_empty: paths.is_empty_map,
        doubtful_paths: paths.doubtful,
        security,
        schemes: levels.schemes.finish(&levels.resolver),
        choreo: Choreo::read(&top.fields),
        deployments: Vec::new(),
        differences: Vec::new(),
    };
    spec.choreo.unheeded.extend(levels.first_login.take());
    top.fields.all(&["x-wso2-endpoints"]);
    if spec.operations.is_empty() {
        extensions::report_misspelt_paths(&top.fields);
    }
    levels.extensions.report_unread(&top.fields);
    if let Some(info) = root.get("info") {
        extensions::report_under_info(info, &top.fields);
    }
    if let Some(folder) = project_of(path) {
        project::complete(&mut spec, base_path.as_ref().map_or("", |path| path.value.shown()), folder, files, report);
    }
    spec.level.settings.base_path = spec.level.settings.base_path.take().or(base_path);
    if spec.operations.is_empty() && report.errors() == 0 {
        report.add(no_operations(&spec, &top.fields));
    } else if let Some(key) = parsed.document.unfinished_key() {
        let message = "the file ends at a key with no value, so it may be cut short";
        let suspicion = Suspicion::Truncation { is_between_lines: false };
        let help = "restore the rest, or write {} here";
        report.add(Diagnostic::warning(Code::CutShort, &key.span(), message).help(help).suspect(suspicion));
    }
    Outcome::Api(Box::new(spec))
}

/// Reports an API with no operations. It is only an info if the file means to have none, or is a target for `$ref`s.
fn no_operations(spec: &Spec, top: &Fields<'_>) -> Diagnostic {
    let has_backend = spec.level.server.is_some() || Side::BOTH.iter().any(|&side| spec.level.endpoint(side).is_some());
    let is_library = !has_backend && !top.has("paths") && (top.has("components") || top.has("definitions"));
    let message = "this API has no operations, so it adds no routes";
    if spec.is_meant_to_be_empty || is_library || top.has("webhooks") {
        return Diagnostic::info(Code::NoOperations, &spec.span, message);
    }
    Diagnostic::warning(Code::NoOperations, &spec.span, message)
        .help("restore them, or write `paths: {}` if none is meant")
}

/// Reads the top level, which has the keys of every level and some of its own.
fn read_api_level<'a>(top: &Block<'a>, levels: &LevelReader<'a>) -> (Level, ApiKeys) {
    let base_path =
        top.key("x-wso2-basePath", "The start of every route's path. {version} is info.version.").setting(TEXT);
    let (mut level, keys) = levels.read(top, LevelKind::Api);
    level.settings.base_path = base_path;
    level.settings.http2 =
        top.key("x-wso2-http2-backend-enabled", "Speak HTTP/2 to the backends.").setting(OrVariable(BOOLEAN));
    level.settings.cors = Cors::read(&top.key("x-wso2-cors", "This API's CORS policy.").choreo_table(), &cors::WSO2);
    (level, keys)
}

/// The `openapi` or `swagger` key and its value, which make a document an API.
fn version_entry(root: Node<'_>) -> Option<(Node<'_>, Node<'_>)> {
    let is_marker = |key: &Node<'_>| ["openapi", "swagger"].iter().any(|name| key.name().eq_ignore_ascii_case(name));
    root.entries().into_iter().find(|(key, value)| is_marker(key) && !value.is_map())
}

fn not_an_api(root: Node<'_>) -> Diagnostic {
    if let Some(warning) = project::unsupported_type(root) {
        return warning;
    }
    let message = "this file has no `openapi` or `swagger` key, so it is not served";
    let start = root.span().text.span(0..0);
    match root.entries().iter().find(|(key, _)| key.name() == "paths") {
        Some((paths, _)) => {
            Diagnostic::warning(Code::NotAnApi, &paths.span(), message).help("add `openapi: 3.0.3` at the top")
        }
        None if start.text.content.trim().is_empty() => {
            Diagnostic::warning(Code::NotAnApi, &start, "this file is empty, as a failed copy leaves it")
                .help("restore it, or delete it")
        }
        None => Diagnostic::info(Code::NotAnApi, &start, message),
    }
}
