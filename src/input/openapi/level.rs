//! What the API, a path or an operation says about its routes.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use serde_json::json;

use super::endpoint::PLACES;
use super::extensions::Extensions;
use super::notes::{self, Notes};
use super::refs::{Resolver, without_bare_links};
use super::security::{Schemes, WrittenSecurity};
use super::{Endpoint, LevelKind, Side, access, choreo, servers};
use crate::base::{Code, Diagnostic, Fields, Node, NodeId, Span, Suspicion};
use crate::input::config::{ApiKeys, RouteSettings, apis::keys};
use crate::input::reader::{Block, Entry, Reader, Strictness, TEXT, ValueType, reference};

/// The endpoint object's key for each [`Side`], in the plural and the singular.
pub static ENDPOINT_KEYS: [[&str; 2]; 2] = [
    ["x-wso2-production-endpoints", "x-wso2-production-endpoint"],
    ["x-wso2-sandbox-endpoints", "x-wso2-sandbox-endpoint"],
];

pub const OWN_KEY: &str = "x-hourgate";
pub const TIMEOUTS_KEY: &str = "x-timeouts";

#[derive(Default)]
pub struct Level {
    /// The endpoint object of each [`Side`].
    pub(super) endpoints: [Option<Arc<Endpoint>>; 2],
    /// The backend from `servers` or `host`, which serves where there is no production endpoint.
    pub server: Option<Arc<Endpoint>>,
    /// The settings from the `x-wso2-*` keys and `x-timeouts`.
    pub settings: RouteSettings,
    /// The settings from `x-hourgate`, which beat all the others.
    pub own: Option<Box<RouteSettings>>,
    pub notes: Option<Box<Notes>>,
}

/// The one `Level` for all levels with no settings, so that their routes can share a policy.
pub static SILENT: LazyLock<Arc<Level>> = LazyLock::new(Arc::default);

impl Level {
    pub fn endpoint(&self, side: Side) -> Option<&Arc<Endpoint>> {
        self.endpoints[side as usize].as_ref()
    }
}

/// Reads the levels of one API.
pub struct LevelReader<'a> {
    pub reader: &'a Reader<'a>,
    pub resolver: Resolver<'a>,
    pub extensions: Extensions,
    /// The backend that the document as a whole names. `None` while its top level is read.
    pub document_url: Option<String>,
    /// Swagger's top-level `produces`.
    pub document_produces: Option<Node<'a>>,
    /// The warning for the first `securityConfig`, to be given if Choreo Connect's rules do not apply.
    pub first_login: RefCell<Option<Diagnostic>>,
    pub schemes: Schemes<'a>,
    /// An endpoint object that many references share is read once.
    endpoints: RefCell<HashMap<NodeId, Arc<Endpoint>>>,
}

impl<'a> LevelReader<'a> {
    pub fn new(reader: &'a Reader<'a>, root: Node<'a>, resolver: Resolver<'a>) -> LevelReader<'a> {
        LevelReader {
            reader,
            resolver,
            extensions: Extensions::default(),
            document_url: None,
            document_produces: None,
            first_login: RefCell::default(),
            schemes: Schemes::new(root),
            endpoints: RefCell::default(),
        }
    }

    pub fn security(&self, level: &Fields<'a>, kind: LevelKind) -> Option<WrittenSecurity> {
        self.schemes.read(level, kind, &self.resolver)
    }

    /// `node`, then each node that its `$ref` leads on to; `None` after an error.
    pub fn follow(&self, node: Node<'a>) -> Option<Vec<Node<'a>>> {
        let dangling = || Suspicion::DanglingName(node.get("$ref").map_or("", Node::name).into());
        self.resolver.chain(node).map_err(|error| self.reader.report.add(error.suspect(dangling()))).ok()
    }

    /// Reads a level of any kind. The [`ApiKeys`] are empty below the top level.
    pub fn read(&self, block: &Block<'a>, kind: LevelKind) -> (Level, ApiKeys) {
        let switch = block.report().suspecting(|| access::read(block, kind));
        let settings = RouteSettings { switch, ..RouteSettings::default() };
        let timeouts = block.key(TIMEOUTS_KEY, "A route's timeouts. A single value is short for `route`.");
        let settings = settings.with_timeouts(timeouts.following(&|node| self.follow(node)));
        let endpoint = |[plural, singular @ ..]: &'static [&'static str; 2]| {
            let key = block.key(plural, "Where requests go, or a name such as \"#/x-wso2-endpoints/NAME\".");
            let entry =
                key.or_spelled(singular).entry(|| json!({"anyOf": [reference("endpoint"), {"type": "string"}]}));
            entry.map(|entry| self.endpoint(entry))
        };
        let endpoints = ENDPOINT_KEYS.each_ref().map(endpoint);
        let (keys, own) = self.read_own(block, kind).unzip();
        let (server, backend_path) = match kind {
            LevelKind::Api => servers::for_api(&block.fields),
            LevelKind::Path | LevelKind::Operation => servers::for_level(&block.fields, self.document_url.as_deref()),
        };
        let notes = notes::read(&block.fields, kind, backend_path, &self.resolver, self.document_produces);
        (Level { endpoints, server, settings, own: own.map(Box::new), notes }, keys.unwrap_or_default())
    }

    fn read_own(&self, level: &Block<'a>, kind: LevelKind) -> Option<(ApiKeys, RouteSettings)> {
        let follow = |node| self.follow(node);
        let definition = if kind == LevelKind::Api { "apiSettings" } else { "operationSettings" };
        let key = level.key(OWN_KEY, "hourgate's own settings, as under [apis.\"FILE\"] in config.toml.");
        let block = key.defined_as(definition).with_hints(&keys::PLACES).following(&follow).table();
        block.span()?;
        let read = match kind {
            LevelKind::Api => ApiKeys::read(&block, OWN_KEY.into()),
            LevelKind::Path | LevelKind::Operation => (ApiKeys::default(), RouteSettings::read(&block, OWN_KEY.into())),
        };
        if let Some(timeouts) = block.fields.peek("timeouts")
            && level.fields.has(TIMEOUTS_KEY)
        {
            let error = Diagnostic::error(Code::DuplicateKey, &timeouts.span(), "this level has `x-timeouts` too");
            level.report().add(error.help("keep one of the two"));
        }
        Some(read)
    }

    /// Reads the level of a path or an operation. A `broken_ref` closes the level, since its target might have.
    pub fn read_shared(&self, block: &Block<'a>, kind: LevelKind, broken_ref: Option<Span>) -> Arc<Level> {
        let (mut level, _) = self.read(block, kind);
        level.settings.switch = broken_ref.map(access::in_doubt).or(level.settings.switch);
        let says_something =
            block.has_values() || level.server.is_some() || level.settings.switch.is_some() || level.notes.is_some();
        if says_something { Arc::new(level) } else { SILENT.clone() }
    }

    fn endpoint(&self, Entry { spelling, key, value }: Entry<'a>) -> Arc<Endpoint> {
        let report = self.reader.report;
        let named = match value.scalar() {
            Some(text) if !text.contains("://") || text.contains('#') => self.resolver.target(value),
            _ if value.is_map() => Ok(value),
            _ => {
                let message = "expected an endpoint object, or the name of one";
                let help = "write `urls: [http://…]` under it, or \"#/x-wso2-endpoints/NAME\" in quotes";
                Err(Diagnostic::error(Code::InvalidValue, &key.span(), message).help(help))
            }
        };
        let Some(chain) = named.map_err(|error| report.add(error)).ok().and_then(|node| self.follow(node)) else {
            return Arc::new(Endpoint { broken: true, ..Endpoint::new(spelling, key.span(), Vec::new()) });
        };
        let layers = without_bare_links(&chain);
        let read = || Arc::new(self.endpoint_object(Fields::layered(layers, report), key.span()));
        self.endpoints.borrow_mut().entry(layers[0].id()).or_insert_with(read).clone()
    }

    pub fn endpoint_object(&self, fields: Fields<'a>, span: Span) -> Endpoint {
        let block =
            self.reader.block(fields, Strictness::Lenient).with_hints(&PLACES).described_at("/definitions/endpoint");
        let mut endpoint = Endpoint::read(&block, span);
        block.describe_unread("$ref", "Another endpoint object, in this file or folder.", || TEXT.schema());
        let about = "The backend's password, under Choreo Connect's rules: `type: basic`, `username` and `password`.";
        block.describe_unread("securityConfig", about, || json!({}));
        for (key, object) in block.fields.take_where(|key| key.eq_ignore_ascii_case("securityConfig")) {
            endpoint.settings.login = choreo::read_login(object, "securityConfig", key.span(), block.report());
            if endpoint.settings.login.is_some() {
                self.first_login.borrow_mut().get_or_insert_with(|| choreo::unheeded(key));
            }
        }
        endpoint
    }
}
