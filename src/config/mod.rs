//! config.toml as typed values with their positions, and the blocks that API files share with it.

pub mod compression;
pub mod cors;
pub mod environment;
pub mod gateway_timeouts;
pub mod reply;
pub mod route_timeouts;
pub mod router;
mod secrets;
mod section;
mod values;

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::text::{Span, Spanned, Text};
use crate::base::tree::{Node, toml};
use environment::Environment;
use gateway_timeouts::GatewayTimeouts;
use route_timeouts::RouteTimeouts;
use router::Router;
pub use secrets::Secrets;
use section::{Reader, Section};

/// The process's environment variables.
pub type ProcessEnv = BTreeMap<String, String>;

pub struct Config {
    pub text: Arc<Text>,
    pub router: Router,
    pub timeouts: GatewayTimeouts,
    /// Operations answer 401 unless their file opens them.
    pub closed: bool,
    /// Never empty, and in order of name.
    pub environments: Vec<Arc<Environment>>,
    pub apis: BTreeMap<String, ApiSettings>,
    pub artifacts_directory: Option<String>,
    pub xds_tls: Option<XdsTls>,
    pub secrets: Secrets,
}

/// `[apis."file"]`: settings for a file that the operator cannot edit.
pub struct ApiSettings {
    pub span: Span,
    pub urls: Vec<Spanned<String>>,
    pub sandbox_urls: Vec<Spanned<String>>,
    pub base_path: Option<Spanned<String>>,
    pub timeouts: RouteTimeouts,
}

/// Mutual TLS on the xDS port. The paths are on hourgate's machine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct XdsTls {
    pub keys: router::KeyPair,
    pub truststore: String,
}

/// Gives no config if there are errors.
pub fn parse(text: &Arc<Text>, env: &ProcessEnv, report: &Report) -> Option<Config> {
    let mut secrets = Secrets::default();
    let mut lookup = |name: &str| env.get(name).inspect(|value| secrets.add(name, value)).cloned();
    let document = toml::parse(text, &mut lookup, report)?;
    let reader = Reader::new(env, report);
    let root = reader.root(document.root());
    let (router, adapter) = (root.table("router"), root.table("adapter"));
    let upstream = router.table("upstream");
    let config = Config {
        text: text.clone(),
        timeouts: GatewayTimeouts::read(&router, &upstream),
        router: Router::read(&router, &upstream),
        closed: read_security(&root),
        environments: environment::read(&root, &router, &adapter),
        apis: root.table("apis").named_tables().map(|(name, table)| read_api(name, &table)).collect(),
        artifacts_directory: adapter.line("artifactsDirectory"),
        xds_tls: read_xds_tls(&adapter),
        secrets,
    };
    root.not_supported(&["enforcer", "analytics", "controlPlane", "globalAdapter", "tracing"]);
    adapter.not_supported(&["server", "consul", "sourceControl", "metrics", "soapErrorInXMLEnabled"]);
    for section in [upstream, router, adapter, root] {
        section.finish();
    }
    reader.finish();
    (report.errors() == 0).then_some(config)
}

fn read_security(root: &Section<'_>) -> bool {
    let security = root.table("security");
    let mode = security.value("mode");
    let chosen = mode.and_then(|mode| mode.one_of(&[("passthrough", false), ("closed", true)], root.report()));
    security.finish();
    let message = "security mode is `closed`: operations answer 401 unless `x-wso2-disable-security: true` opens them; \
                   set `mode = \"passthrough\"` under [security] to let the backends authenticate";
    let enforcer = root.key("enforcer");
    match (mode, enforcer) {
        (Some(mode), _) if chosen == Some(true) => {
            root.report().add(Diagnostic::warning(Code::SecurityClosed, &mode.span(), message))
        }
        (None, Some(enforcer)) => {
            root.report().add(Diagnostic::warning(Code::SecurityClosed, &enforcer.span(), message))
        }
        _ => {}
    }
    chosen.unwrap_or(enforcer.is_some())
}

fn read_api(name: Node<'_>, table: &Section<'_>) -> (String, ApiSettings) {
    let report = table.report();
    let urls = |key| {
        let Some(list) = table.value(key) else { return Vec::new() };
        if list.one_or_many().next().is_none() {
            list.reject("at least one URL", report);
        }
        list.one_or_many().filter_map(|url| url.text(report)).collect()
    };
    let settings = ApiSettings {
        span: name.span(),
        urls: urls("urls"),
        sandbox_urls: urls("sandboxUrls"),
        base_path: table.value("basePath").and_then(|path| path.text(report)),
        timeouts: table.value("timeouts").map(|node| RouteTimeouts::read(&[node], report)).unwrap_or_default(),
    };
    table.finish();
    (name.name().trim_start_matches("./").trim_end_matches('/').to_owned(), settings)
}

fn read_xds_tls(adapter: &Section<'_>) -> Option<XdsTls> {
    let keys = router::KeyPair::read(&adapter.table("keystore"));
    let table = adapter.table("truststore");
    let truststore = table.line("location");
    table.finish();
    // Half of mutual TLS would leave the port open to anyone while looking closed.
    if keys.is_some() != truststore.is_some()
        && let Some(span) = adapter.table("keystore").span().or(table.span())
    {
        let message = "mutual TLS on the xDS port needs both [adapter.keystore] and [adapter.truststore]";
        let diagnostic = Diagnostic::error(Code::InvalidValue, &span, message);
        adapter
            .report()
            .add(diagnostic.help("set certPath and keyPath in the first and location in the second, or remove both"));
    }
    Some(XdsTls { keys: keys?, truststore: truststore? })
}

impl Config {
    pub fn environment(&self, name: &str) -> Option<&Arc<Environment>> {
        self.environments.iter().find(|environment| *environment.name == *name)
    }
}
