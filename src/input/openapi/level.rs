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
use super::{Choreo, Endpoint, LevelKind, Side, access, choreo, servers};
use crate::base::diagnostic::{Code, Diagnostic, Suspicion};
use crate::base::fields::Fields;
use crate::base::text::Span;
use crate::base::tree::{Node, NodeId};
use crate::input::config::apis::keys::{self, ApiKeys};
use crate::input::config::route::settings::RouteSettings;
use crate::input::reader::types::{AnyText, ValueType};
use crate::input::reader::{Block, Entry, Reader, Strictness, reference};

/// By [`Side`], each in the plural and the singular.
pub static ENDPOINT_KEYS: [[&str; 2]; 2] = [
    ["x-wso2-production-endpoints", "x-wso2-production-endpoint"],
    ["x-wso2-sandbox-endpoints", "x-wso2-sandbox-endpoint"],
];

pub const OWN_KEY: &str = "x-hourgate";
pub const TIMEOUTS_KEY: &str = "x-timeouts";

#[derive(Default)]
pub struct Level {
    /// By [`Side`].
    pub(super) endpoints: [Option<Arc<Endpoint>>; 2],
    /// From `servers` or `host`: serves where there is no production endpoint.
    pub server: Option<Arc<Endpoint>>,
    /// From the `x-wso2-*` keys and `x-timeouts`.
    pub settings: RouteSettings,
    /// From `x-hourgate`, which beats all the others.
    pub own: Option<Box<RouteSettings>>,
    pub notes: Option<Box<Notes>>,
}

/// Stands for every level that says nothing, which is most of them. Routes with the same levels share a policy.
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
    /// The warning for the first `securityConfig`, should it not count.
    pub first_login: RefCell<Option<Diagnostic>>,
    schemes: Schemes<'a>,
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
            schemes: Schemes::of(root),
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

    /// The keys of the API as a whole are empty below the top level.
    pub fn read(&self, block: &Block<'a>, kind: LevelKind) -> (Level, ApiKeys) {
        let settings = RouteSettings {
            switch: block.report().suspecting(|| access::read(block, kind)),
            ..RouteSettings::default()
        };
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
            LevelKind::Api => servers::of_top_level(&block.fields),
            LevelKind::Path | LevelKind::Operation => servers::of_level(&block.fields, self.document_url.as_deref()),
        };
        let notes = notes::read(&block.fields, kind, backend_path, &self.resolver, self.document_produces);
        (Level { endpoints, server, settings, own: own.map(Box::new), notes }, keys.unwrap_or_default())
    }

    fn read_own(&self, level: &Block<'a>, kind: LevelKind) -> Option<(ApiKeys, RouteSettings)> {
        let follow = |node| self.follow(node);
        let definition = match kind {
            LevelKind::Api => "apiSettings",
            LevelKind::Path | LevelKind::Operation => "operationSettings",
        };
        let key = level.key(OWN_KEY, "hourgate's own settings, as under [apis.\"FILE\"] in config.toml.");
        let block = key.defined_as(definition).with_hints(&keys::PLACES).following(&follow).table();
        block.span()?;
        let read = match kind {
            LevelKind::Api => ApiKeys::read(&block, OWN_KEY.into()),
            LevelKind::Path | LevelKind::Operation => (ApiKeys::default(), RouteSettings::read(&block, OWN_KEY.into())),
        };
        if let Some(timeouts) = block.fields.peek("timeouts").filter(|_| level.fields.has(TIMEOUTS_KEY)) {
            let message = "this level has `x-timeouts` too";
            level
                .report()
                .add(Diagnostic::error(Code::DuplicateKey, &timeouts.span(), message).help("keep one of the two"));
        }
        Some(read)
    }

    /// The level of a path or an operation. `broken_ref` is one whose target may have closed it.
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
            _ => Err(Diagnostic::error(
                Code::InvalidValue,
                &key.span(),
                "expected an endpoint object, or the name of one",
            )
            .help("write `urls: [http://…]` under it, or \"#/x-wso2-endpoints/NAME\" in quotes")),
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
        block.describe_unread("$ref", "Another endpoint object, in this file or folder.", || AnyText.schema());
        let about = "The backend's password, under Choreo Connect's rules: `type: basic`, `username` and `password`.";
        block.describe_unread("securityConfig", about, || json!({}));
        for (key, object) in block.fields.take_where(|key| key.eq_ignore_ascii_case("securityConfig")) {
            object.require_decoded(block.report());
            let login = Choreo::login(object, "securityConfig", key.span());
            endpoint.settings.login = login.map_err(|warning| block.report().add(warning)).ok().flatten();
            if endpoint.settings.login.is_some() {
                self.first_login.borrow_mut().get_or_insert_with(|| choreo::unheeded(key));
            }
        }
        endpoint
    }
}
