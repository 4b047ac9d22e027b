//! config.toml as typed values with their positions, and the blocks that API files share with it.
//!
//! A [`Config`] has the settings of the whole [`gateway`], its [`environment`]s, its [`security`], and a table for each
//! of some [`apis`]. The gateway and those tables are *levels*, each with settings for the [`route`]s under it.
//!
//! A type named `Written…` may hold `${variables}`, and `evaluate` turns it into one environment's value.
//! Start reading at [`parse`].

pub mod apis;
pub mod environment;
pub mod gateway;
pub mod route;
pub mod security;
pub mod values;

pub use super::reader::ProcessEnv;
pub use apis::keys::ApiKeys;
pub use apis::schemes::{Binding, Holders};
pub use apis::selector::{Request, Selector};
pub use apis::table::{ApiSettings, Selected};
pub use environment::Environment;
pub use gateway::address::Address;
pub use gateway::compression::Strategy;
pub use gateway::edge::Edge;
pub use gateway::router::{Codec, Dns, Router};
pub use gateway::shared_prefixes::{Prefix, SharedPrefixes};
pub use gateway::tls::{KeyPair, TlsParameters, TlsVersion, UpstreamTls};
pub use gateway::tracing::Format;
pub use gateway::traffic::Traffic;
pub use route::access::{AccessRule, Switch, WrittenSwitch};
pub use route::balance::Balance;
pub use route::circuit_breakers::CircuitBreakers;
pub use route::cors::Cors;
pub use route::headers::{HeaderRules, Rule};
pub use route::health::{Check, EjectOn, Health, HttpCheck};
pub use route::key_place::{KeyPlace, Part};
pub use route::rate_limit::{Per, Period, Rate};
pub use route::reply::Reply;
pub use route::retries::{Retries, WrittenRetries};
pub use route::settings::{Login, Protocol, RouteSettings};
pub use route::timeouts::{PerTimer, Timer};
pub use route::urls::{Urls, WrittenUrl};
pub use security::key_source::{Backstop, KeyServer, KeySet, KeySets, KeySource, Keys};
pub use security::{Claim, ClaimRule, Client, Issuer, Rules, SecurityMode, Signer, Trust, Undeclared};
pub use values::backend::{Backend, Target};
pub use values::durations::{Duration, VariableDuration, WrittenDuration, Zero};
pub use values::variables::{OrVariable, Written};

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_128;

use super::reader::types::{BOOLEAN, LINE};
use super::reader::{GatewayTable, GatewayValue, Harm, Reader, Risk, Setting};
use crate::base::{Code, Diagnostic, Node, Origin, Report, Span, Text, printable, quoted, tree::toml};
use apis::{keys, table};
use gateway::timeouts::GatewayTimeouts;
use gateway::tls::XdsTls;
use gateway::tracing::Tracing;
use gateway::{check, edge, tls};
use route::headers::Direction;
use security::Security;

#[derive(Clone)]
pub struct Config {
    pub text: Arc<Text>,
    /// Equal for two files that differ only under `[apis]` and `[security.clients]`, or in their layout.
    pub gateway_digest: u128,
    pub router: Router,
    pub timeouts: GatewayTimeouts,
    /// The outermost level of every route.
    pub routes: RouteSettings,
    pub security: Security,
    /// Never empty, and in order of name.
    pub environments: Vec<Arc<Environment>>,
    pub apis: BTreeMap<String, Arc<ApiSettings>>,
    pub artifacts_directory: Option<String>,
    /// Whether the last APIs go on serving while the API folder is empty.
    pub keep_last_apis: bool,
    pub xds_tls: Option<XdsTls>,
    /// `None` while proxies report no traffic.
    pub traffic: Option<Traffic>,
    pub tracing: Option<Setting<Tracing>>,
    /// The warnings and infos that `check` leaves out.
    pub allowed_codes: Vec<Code>,
    /// What `diff` compares for the gateway: every setting in force that does not show in routes.
    pub values: Vec<GatewayValue>,
    /// The diagnostics of the text. A config with an error among them is a stored copy, or does not serve.
    pub diagnostics: Vec<Diagnostic>,
    /// A later config.toml that cannot serve, and whose restrictions hold on top of this one's.
    pub restricted_by: Option<Arc<Config>>,
}

/// Gives no config if the text is no TOML. After any other error it gives what could be read, which must not serve.
pub fn parse(text: &Arc<Text>, env: &ProcessEnv, report: &Report) -> Option<Config> {
    let document = toml::parse(text, &|name| env.get(name).cloned(), report)?;
    let reader = Reader::new(report).with_overrides(env);
    let config = read(&reader, document.root());
    report_endpoint_variables(env, report);
    Some(Config { values: reader.finish(&keys::PLACES), ..config })
}

/// Choreo Connect takes an API's URLs and credentials from variables such as `api_<SHA-1>_prod_endpoint_0`.
fn report_endpoint_variables(env: &ProcessEnv, report: &Report) {
    let is_endpoint_variable = |name: &&String| {
        let hash = name.strip_prefix("api_").and_then(|rest| Some(rest.split_once('_')?.0));
        hash.is_some_and(|hash| hash.len() >= 32 && hash.bytes().all(|byte| byte.is_ascii_hexdigit()))
    };
    for text in env.keys().filter(is_endpoint_variable).map(|name| Text::new(name, "", Origin::Variable)) {
        let message = "hourgate does not act on this variable, with which Choreo Connect overrides an endpoint";
        let help = "set `urls` or `sandboxUrls` under [apis.\"FILE\"] in config.toml";
        report.add(Diagnostic::warning(Code::NotSupported, &text.span(0..0), message).help(help));
    }
}

/// Reads the whole file. `diff` lists the gateway's settings in the order in which they are read.
fn read<'a>(reader: &'a Reader<'a>, document: Node<'a>) -> Config {
    let root = reader.config(document);
    let router =
        GatewayTable::new(root.block.key("router", "How the proxies listen, and reach the backends.").choreo_table());
    let adapter = root.choreo_table("adapter", "hourgate itself.");
    let upstream = router.choreo_table("upstream", "Between the gateway and the backends.");
    let timeouts = GatewayTimeouts::read(&router, &upstream);
    let keystore = router.block.key("keystore", "Opens the HTTPS listener. The paths are on the proxy's machine.");
    let keystore = keystore.choreo_table();
    tls::report_relative_paths(&keystore, &["certPath", "keyPath"]);
    let keystore = KeyPair::read(&keystore);
    let environments = environment::read(&root, &router.block, &adapter.block, keystore.is_some());
    let security = Security::read(&root.block, &environments);
    let artifacts = adapter.key("artifactsDirectory", "The API folder is `apis` under this.", Risk::MAY_REMOVE);
    let about = "While the API folder is empty, the APIs that it last held go on serving.";
    let keep_last_apis = adapter.key("keepLastApis", about, Risk::Becoming("false", Harm::Removes));
    let config = Config {
        text: document.span().text,
        gateway_digest: root.block.fields.digest(&[table::KEY, security::KEY]) ^ security.digest,
        timeouts,
        security,
        // Every message names files by their paths, so this is no secret.
        artifacts_directory: artifacts.get(LINE).map(|folder| folder.expose().into()),
        keep_last_apis: keep_last_apis.or(BOOLEAN, true),
        xds_tls: XdsTls::read(&adapter),
        routes: RouteSettings::read_gateway(&router.block),
        router: Router::read(&router, &upstream, keystore),
        traffic: Traffic::read(&root),
        tracing: Tracing::read(&root, &environments),
        allowed_codes: check::read_allowed(&root),
        environments,
        apis: table::read(&root.block),
        values: Vec::new(),
        diagnostics: Vec::new(),
        restricted_by: None,
    };
    edge::check(&config.router.edge, &config.environments, root.report());
    for environment in &config.environments {
        // Reports the rules that this environment's variables make invalid.
        config.header_rules(environment, root.report());
    }
    let ignored = ["enforcerResponseTimeoutInSeconds", "systemHost", "payloadPassingToEnforcer", "awsLambda"];
    router.block.not_supported(&ignored);
    root.block.not_supported(&["analytics", "controlPlane", "globalAdapter"]);
    adapter.block.not_supported(&["server", "consul", "sourceControl", "metrics", "soapErrorInXMLEnabled"]);
    config
}

impl Config {
    /// The rules of `[router.headers]`, with the environment's variables filled in.
    pub fn header_rules(&self, environment: &Environment, report: &Report) -> HeaderRules {
        let written = self.routes.headers.iter().flat_map(|rules| &rules.value.0).collect();
        HeaderRules::evaluate(written, self.router.deadline_header.value.as_ref(), environment, report)
    }

    pub fn has_errors(&self) -> bool {
        self.diagnostics.iter().any(Diagnostic::is_error)
    }

    /// The text for the state folder: the same settings, with a digest in the place of each API key.
    pub fn stored_text(&self) -> String {
        self.security.without_keys(&self.text.content)
    }

    /// Backends go on believing a header after the gateway has stopped setting it. So a caller's copy of each header
    /// that was `vouched` for stays dropped, until `passHeaders` names it.
    pub fn keep_dropping(&mut self, vouched: &BTreeSet<String>, report: &Report) {
        let kept = vouched.iter().filter(|name| !self.router.edge.passes(name)).cloned().collect();
        let mut dropped = self.security.keep_dropping(kept);
        for name in &dropped {
            self.gateway_digest ^= xxh3_128(name.as_bytes());
        }
        let rules = &self.routes.headers;
        dropped.retain(|name| !rules.iter().any(|rules| rules.value.find(Direction::Request, name).is_some()));
        if dropped.is_empty() {
            return;
        }
        let names = Vec::from_iter(dropped);
        let message = format!(
            "the gateway no longer sets {names:?}, and still drops a caller's copy; a replica with no state folder would not"
        );
        let help = format!(
            "write `remove = {names:?}` under [router.headers.request], or to let it pass `passHeaders = {names:?}` under [router]"
        );
        let at = Span::whole_file(&self.text.name);
        report.add(Diagnostic::warning(Code::HeaderStillDropped, &at, message).help(help));
    }

    /// Takes on the restrictions of `newer`, and nothing else of it. Credentials that `newer` lacks are revoked
    /// here. Its restrictions of routes are applied when the routes are built.
    pub fn restrict_by(&mut self, newer: Arc<Config>) {
        for environment in &self.environments {
            self.security.restrict(environment, newer.security.trust(newer.counterpart(environment)));
        }
        self.gateway_digest ^= xxh3_128(newer.text.content.as_bytes());
        self.restricted_by = Some(newer);
    }

    /// The environment here that corresponds to `other`, which is from another config. It is the one with the same
    /// name, or else with the same listeners, or else the first.
    pub fn counterpart(&self, other: &Environment) -> &Arc<Environment> {
        let likeness = |own: &&Arc<Environment>| {
            (own.name == other.name, other.listens_within(own), own.vhosts() == other.vhosts())
        };
        self.environments.iter().rev().max_by_key(likeness).unwrap_or(&self.environments[0])
    }

    /// The environment that `--env` names, or the only one.
    pub fn one_environment(&self, name: Option<&str>) -> Result<&Arc<Environment>, String> {
        let problem = match (name, &self.environments[..]) {
            (Some(name), _) => match self.environment(name) {
                Some(named) => return Ok(named),
                None => format!("there is no environment {}", quoted(name)),
            },
            (None, [only]) => return Ok(only),
            (None, _) => "there are several environments".into(),
        };
        let names: Vec<String> = self.environments.iter().map(|each| printable(&each.name)).collect();
        Err(format!("{problem}; give --env with one of: {}", names.join(", ")))
    }

    pub fn environment(&self, name: &str) -> Option<&Arc<Environment>> {
        self.environments.iter().find(|environment| *environment.name == *name)
    }
}

#[test]
fn the_schema_is_what_the_readers_declare() {
    crate::input::reader::assert_schema("config.schema.json", "hourgate's config.toml", |reader, empty| {
        drop(read(reader, empty))
    });
}
