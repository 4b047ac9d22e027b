//! An API file as typed values with their positions: only what routing needs, and no parse tree.

mod access;
mod archive;
mod endpoint;
mod extensions;
mod level;
mod operations;
mod project;
mod refs;
#[cfg(test)]
mod schema;
mod servers;

use std::sync::Arc;

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::fields::Fields;
use crate::base::text::{Span, Spanned, Text};
use crate::base::tree::{Node, yaml};
use crate::config::cors::{self, Cors};
use crate::config::route_settings::Protocol;
use crate::reader::types::{AnyText, Boolean};
use crate::reader::{Block, Reader};
pub use access::DOUBT;
use access::LevelKind;
pub use archive::read_zip;
pub use endpoint::Endpoint;
use level::LevelReader;
pub use level::{Level, SILENT};
pub use project::{definitions_in, project_of};
pub use refs::Targets;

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

pub struct Spec {
    pub title: Option<String>,
    pub version: Option<String>,
    /// The `openapi` or `swagger` key.
    pub span: Span,
    pub level: Level,
    pub operations: Vec<Operation>,
    /// It says `paths: {}`.
    pub is_meant_to_be_empty: bool,
    /// Paths that may be missing an operation, each at the key that is a slip.
    pub doubtful_paths: Vec<Spanned<String>>,
    /// The first `security` that asks for credentials.
    pub security: Option<Span>,
    /// If there are any, the API is limited to these.
    pub deployments: Vec<Deployment>,
}

pub struct Deployment {
    pub environment: Spanned<String>,
    pub vhost: Option<Spanned<String>>,
}

#[derive(Clone)]
pub struct Operation {
    /// In upper case.
    pub method: Spanned<Arc<str>>,
    pub path: Arc<Spanned<String>>,
    pub path_level: Arc<Level>,
    pub level: Arc<Level>,
}

pub enum Outcome {
    /// Usable only if the report has no errors.
    Api(Box<Spec>),
    /// Well formed, and perhaps the target of a `$ref`.
    NotAnApi(Diagnostic),
    Broken,
}

/// Reads the file at `path`, and whatever it refers to in `files`.
pub fn read(path: &str, text: &Arc<Text>, files: Files<'_>, targets: &Targets, report: &Report) -> Outcome {
    let Ok(parsed) = yaml::parse(text).map_err(|error| report.add(error)) else { return Outcome::Broken };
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
    let mut levels = LevelReader::new(&reader, refs::Resolver::new(path, root, &others, files, targets));
    let top = reader.open_block(Fields::of([root], report));
    let info = |key| Some(root.get("info")?.get(key)?.scalar()?.trim().to_owned()).filter(|text| !text.is_empty());
    let mut level = read_api_level(&top, &levels);
    let (host, mut base_path) = servers::of_document(&top.fields);
    level.server = level.server.or(host);
    levels.document_url = level.server.as_ref().and_then(|server| Some(server.urls.value.first()?.value.to_string()));
    let paths = operations::read(top.fields.get("paths"), &levels);
    let mut spec = Spec {
        title: info("title"),
        version: info("version"),
        span: marker.span(),
        level,
        operations: paths.operations,
        is_meant_to_be_empty: paths.is_empty_map,
        doubtful_paths: paths.doubtful,
        security: levels.security(),
        deployments: Vec::new(),
    };
    top.fields.all(&["x-wso2-endpoints"]);
    if spec.operations.is_empty() {
        extensions::report_misspelt_paths(&top.fields);
    }
    levels.extensions.report_unread(&top.fields);
    if let Some(info) = root.get("info") {
        extensions::report_under_info(info, &top.fields);
    }
    if let Some(folder) = project_of(path) {
        base_path = project::complete(&mut spec, folder, files, report).or(base_path);
    }
    spec.level.settings.base_path = spec.level.settings.base_path.take().or(base_path);
    if spec.operations.is_empty() && report.errors() == 0 {
        report.add(no_operations(&spec, &top.fields));
    } else if let Some(key) = parsed.document.unfinished_key() {
        let message = "the file ends at a key with no value, so it may be cut short";
        report.add(
            Diagnostic::warning(Code::CutShort, &key.span(), message).help("restore the rest, or write {} here").slip(),
        );
    }
    Outcome::Api(Box::new(spec))
}

/// A warning, unless the file says that it has none, or is there only to be referred to.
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

/// The top level has the keys of every level, and some of its own.
fn read_api_level<'a>(top: &Block<'a>, levels: &LevelReader<'a>) -> Level {
    let base_path =
        top.key("x-wso2-basePath", "The start of every route's path. {version} is info.version.").setting(AnyText);
    let mut level = levels.read(top, LevelKind::Api);
    level.settings.base_path = base_path;
    let http2 = top.key("x-wso2-http2-backend-enabled", "Speak HTTP/2 to the backends.").setting(Boolean);
    level.settings.protocol =
        http2.map(|http2| http2.with(if http2.value { Protocol::Http2 } else { Protocol::Http1 }));
    level.settings.cors = Cors::read(&top.key("x-wso2-cors", "This API's CORS policy.").table(), &cors::WSO2);
    level
}

/// The `openapi` or `swagger` key and its value, which make a document an API.
fn version_entry(root: Node<'_>) -> Option<(Node<'_>, Node<'_>)> {
    let is_marker = |key: &Node<'_>| ["openapi", "swagger"].iter().any(|name| key.name().eq_ignore_ascii_case(name));
    root.entries().into_iter().find(|(key, value)| is_marker(key) && !value.is_map())
}

fn not_an_api(root: Node<'_>) -> Diagnostic {
    let message = "this file has no `openapi` or `swagger` key, so it is not served";
    match root.entries().iter().find(|(key, _)| key.name() == "paths") {
        Some((paths, _)) => {
            Diagnostic::warning(Code::NotAnApi, &paths.span(), message).help("add `openapi: 3.0.3` at the top")
        }
        None => Diagnostic::info(Code::NotAnApi, &root.span().text.span(0..0), message),
    }
}
