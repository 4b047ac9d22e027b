//! The files that stand beside the definition in an `apictl` project.

use std::sync::Arc;

use crate::base::{Code, Diagnostic, Document, Fields, Node, Report, Span, Spanned, quoted, tree::yaml};
use crate::input::config::{Cors, OrVariable, RouteSettings, Timer, WrittenRetries, environment, route::cors};
use crate::input::openapi::endpoint::{MILLIS, route_timeout};
use crate::input::openapi::extensions::{Extensions, report_near_misses};
use crate::input::openapi::{Deployment, Endpoint, Files, Side, Spec, choreo, version_entry};
use crate::input::reader::{COUNT, Reader, Setting, Strictness, ValueType};

/// For each [`Side`], the keys of its main endpoints and of its failovers.
const SIDE_KEYS: [[&str; 2]; 2] =
    [["production_endpoints", "production_failovers"], ["sandbox_endpoints", "sandbox_failovers"]];
const DEFINITIONS: &str = "Definitions/";
const DEFINITION_NAMES: [&str; 3] = ["swagger.yaml", "swagger.yml", "swagger.json"];

/// What Choreo Connect would take from another place than hourgate does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Difference {
    BasePath,
    Urls,
}

/// The paths that the definition of a project in `folder` may have.
pub fn definitions_in(folder: &str) -> impl Iterator<Item = String> + use<> {
    DEFINITION_NAMES.map(|name| format!("{folder}{DEFINITIONS}{name}")).into_iter()
}

/// The folder of the project whose definition is at `path`: empty, or ending in a slash.
pub fn project_of(path: &str) -> Option<&str> {
    let (folder, name) = path.rsplit_once(DEFINITIONS)?;
    let is_definition = DEFINITION_NAMES.iter().any(|known| name.eq_ignore_ascii_case(known));
    (is_definition && (folder.is_empty() || folder.ends_with('/'))).then_some(folder)
}

fn open(folder: &str, stem: &str, files: Files<'_>, report: &Report) -> Option<Document> {
    let text = ["yaml", "yml", "json"].iter().find_map(|extension| files(&format!("{folder}{stem}.{extension}")))?;
    let document = yaml::parse(&text).map_err(|error| report.add(error)).ok()?.document;
    // The file is an API of its own, which only happens to have this name.
    if version_entry(document.root()).is_some() {
        return None;
    }
    if document.root().get("data").is_none() {
        let diagnostic = Diagnostic::error(Code::InvalidValue, &text.span(0..0), "this project file has no `data` key");
        report.add(diagnostic.help("export the project with apictl 4 or later"));
    }
    Some(document)
}

/// The value of a key, if it is set. apictl writes an unset value as null or as an empty string.
fn filled<'a>(fields: &Fields<'a>, name: &'static str) -> Option<Node<'a>> {
    fields.get(name).filter(|node| !node.is_null() && node.scalar().is_none_or(|text| !text.trim().is_empty()))
}

/// Adds what the other files of the project in `folder` say. `base_path` is the one that the definition implies.
pub fn complete(spec: &mut Spec, base_path: &str, folder: &str, files: Files<'_>, report: &Report) {
    if let Some(document) = open(folder, "deployment_environments", files, report) {
        let deployments = document.root().get("data").into_iter().flat_map(Node::one_or_many);
        let read = |node: Node<'_>| {
            report_near_misses(node, &["deploymentEnvironment", "deploymentVhost"], report);
            let fields = Fields::new([node], report);
            let text = |key| filled(&fields, key)?.text(report);
            Some(Deployment { environment: text("deploymentEnvironment")?.shown(), vhost: text("deploymentVhost") })
        };
        spec.deployments = deployments.filter_map(read).collect();
    }
    if spec.deployments.is_empty() {
        let environment = Spanned { value: environment::DEFAULT.into(), span: spec.span.clone() };
        spec.deployments.push(Deployment { environment, vhost: None });
    }
    let Some(document) = open(folder, "api", files, report) else { return };
    if let Some(warning) = unsupported_type(document.root()) {
        report.add(warning);
    }
    let reader = Reader::new(report);
    let block = reader.block(Fields::new(document.root().get("data"), report), Strictness::Open);
    let data = &block.fields;
    if let Some(map) = document.root().get("data") {
        report_near_misses(map, &["context", "version", "endpointConfig", "securityScheme", "lifeCycleStatus"], report);
        if let Some(config) = map.get("endpointConfig") {
            report_near_misses(config, SIDE_KEYS.as_flattened(), report);
        }
    }
    let endpoints = data.nested("endpointConfig");
    for (side, keys) in Side::BOTH.into_iter().zip(SIDE_KEYS) {
        if let Some(endpoint) = read_endpoint(&endpoints, keys) {
            add_endpoint(spec, side, endpoint);
        }
        add_login(spec, side, &endpoints);
    }
    if spec.level.settings.cors.is_none() && filled(data, "corsConfiguration").is_some() {
        spec.level.settings.cors =
            Cors::read(&block.key("corsConfiguration", "The API's CORS policy.").choreo_table(), &cors::WSO2);
    }
    spec.choreo.complete(data);
    report_unsupported(data, &endpoints);
    add_context(spec, base_path, data);
}

/// Makes the base path from api.yaml's `context` and `version`, unless `x-wso2-basePath` gives it.
fn add_context(spec: &mut Spec, base_path: &str, data: &Fields<'_>) {
    let version = filled(data, "version").and_then(|node| node.line(data.report)).map(|version| version.to_string());
    let Some(context) = filled(data, "context").and_then(|node| node.text(data.report)) else { return };
    let mut context = context.shown();
    if let Some(version) = version {
        let path = context.value.trim().trim_end_matches('/');
        let has_version = path.contains("{version}") || path.ends_with(&format!("/{version}"));
        context.value = if has_version { path.replace("{version}", &version) } else { format!("{path}/{version}") };
        spec.version.get_or_insert(version);
    }
    let own = base_path.trim().trim_matches('/');
    if spec.level.settings.base_path.is_none() && !own.is_empty() && own != context.value.trim().trim_matches('/') {
        let own = quoted(&format!("/{own}"));
        let message = format!("this `context` gives the base path; Choreo Connect takes the definition's, {own}");
        let help = "choose one with `x-wso2-basePath`, or with `basePath` under [apis.\"FOLDER\"] in config.toml";
        differ(spec, Difference::BasePath, &context.span, message, help);
    }
    spec.level.settings.base_path.get_or_insert(Setting::written(context.value.into(), "context", context.span));
}

fn differ(spec: &mut Spec, difference: Difference, at: &Span, message: String, help: &str) {
    spec.differences.push((difference, Diagnostic::warning(Code::NotSupported, at, message).help(help)));
}

/// The definition's own endpoint wins, and api.yaml's fills in what that leaves unset.
fn add_endpoint(spec: &mut Spec, side: Side, endpoint: Endpoint) {
    let level = &mut spec.level;
    if let Some(own) = &mut level.endpoints[side as usize] {
        let own = &mut Arc::make_mut(own).settings;
        if own.timeouts.is_empty() && level.settings.timeout(Timer::Route).is_none() {
            own.timeouts = endpoint.settings.timeouts;
        }
        own.retries = own.retries.take().or(endpoint.settings.retries);
        return;
    }
    let first_url =
        |endpoint: &Endpoint| Some(endpoint.urls.value.first()?.text.shown().trim_end_matches('/').to_owned());
    if side == Side::Production
        && let Some(server) = level.server.as_ref().filter(|server| first_url(server) != first_url(&endpoint))
    {
        let (key, at) = (server.urls.key(), &server.span);
        let message = format!("requests go here; Choreo Connect sends them to the definition's `{key}`, at {at}");
        let help =
            "choose one with `x-wso2-production-endpoints`, or with `urls` under [apis.\"FOLDER\"] in config.toml";
        differ(spec, Difference::Urls, &endpoint.span, message, help);
    }
    spec.level.endpoints[side as usize] = Some(endpoint.into());
}

fn add_login(spec: &mut Spec, side: Side, endpoints: &Fields<'_>) {
    let is_enabled = |object: &Node<'_>| object.get("enabled").is_some_and(|enabled| enabled.name() == "true");
    let Some((key, sides)) = endpoints.entry(&["endpoint_security"]) else { return };
    let Some(object) = sides.get(side.name()).filter(is_enabled) else { return };
    if let Some(login) = choreo::read_login(object, "endpoint_security", key.span(), endpoints.report) {
        spec.choreo.logins[side as usize] = Some(login);
        spec.choreo.unheeded.push(choreo::unheeded(key));
    }
}

/// A warning, if `document` is the api.yaml of a project that Choreo Connect routes without an OpenAPI file.
pub fn unsupported_type(document: Node<'_>) -> Option<Diagnostic> {
    document.get("type").filter(|kind| kind.name() == "api")?;
    let kind = document.get("data")?.get("type")?;
    let (name, operations) = match &*kind.name().to_ascii_uppercase() {
        "WS" => ("WebSocket", "GET /*"),
        "GRAPHQL" => ("GraphQL", "POST /"),
        _ => return None,
    };
    let message = format!("hourgate does not act on a {name} project: it routes only what a swagger file declares");
    let help = format!("give the project a Definitions/swagger.yaml that has the operation {operations}");
    Some(Diagnostic::warning(Code::NotSupported, &kind.span(), message).help(help))
}

fn read_endpoint(config: &Fields<'_>, [main, failovers]: [&'static str; 2]) -> Option<Endpoint> {
    let report = config.report;
    let object = |node| {
        report_near_misses(node, &["url"], report);
        Fields::new([node], report)
    };
    let objects = |name| filled(config, name).into_iter().flat_map(Node::one_or_many).map(object);
    let (first, rest): (Vec<_>, Vec<_>) = (objects(main).collect(), objects(failovers).collect());
    let urls: Vec<_> = first.iter().chain(&rest).filter_map(|object| filled(object, "url")?.text(report)).collect();
    let settings: Vec<_> = first.iter().map(|object| Fields::new(filled(object, "config"), report)).collect();
    let timeout = read_setting(&settings, "actionDuration", MILLIS);
    let count = read_setting(&settings, "retryTimeOut", OrVariable(COUNT));
    let retries =
        count.map(|count| count.with(Arc::new(WrittenRetries { count: count.value.clone(), statuses: Vec::new() })));
    Some(Endpoint {
        failover: !rest.is_empty(),
        settings: RouteSettings { timeouts: route_timeout(timeout), retries, ..RouteSettings::default() },
        ..Endpoint::new(main, urls.first()?.span.clone(), urls)
    })
}

/// Reads a key from the first of an endpoint's `config` objects that has the key.
fn read_setting<T: ValueType>(objects: &[Fields<'_>], key: &'static str, of: T) -> Option<Setting<T::Value>> {
    let (node, report) = objects.iter().find_map(|object| Some((filled(object, key)?, object.report)))?;
    Some(Setting::written(of.read(node, key, report)?, key, node.span()))
}

fn report_unsupported(data: &Fields<'_>, endpoints: &Fields<'_>) {
    let extensions = Extensions::default();
    let has_items = |node: Node<'_>| node.items().next().is_some();
    let mut entries = data.all(&["mediationPolicies", "apiThrottlingPolicy", "isDefaultVersion"]);
    let sides = endpoints.all(&["production_endpoints", "sandbox_endpoints"]).into_iter();
    entries.extend(sides.flat_map(|(_, objects)| objects.one_or_many()).flat_map(Node::entries));
    entries.extend(endpoints.all(&["amznResourceName"]));
    entries.extend(data.get("operations").into_iter().flat_map(Node::items).flat_map(Node::entries));
    for (key, value) in entries {
        let changes_behaviour = match key.name() {
            "apiThrottlingPolicy" | "throttlingPolicy" => !["", "Unlimited"].contains(&value.name()),
            "amznResourceName" => !value.name().is_empty(),
            "isDefaultVersion" => value.name() == "true",
            "advanceEndpointConfig" => !value.entries().is_empty(),
            "mediationPolicies" => has_items(value),
            "operationPolicies" => ["response", "fault"].iter().any(|flow| value.get(flow).is_some_and(has_items)),
            _ => false,
        };
        if changes_behaviour {
            extensions.not_supported(key, data.report);
        }
    }
}
