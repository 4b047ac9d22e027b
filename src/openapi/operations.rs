//! Walks `paths` down to the operations, reading what each level says.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use super::endpoint::PLACES;
use super::extensions::Extensions;
use super::refs::Resolver;
use super::{Endpoint, Level, Operation, servers};
use crate::base::diagnostic::{Code, Diagnostic, Report, Severity};
use crate::base::fields::{Fields, duplicate_key, unknown_key};
use crate::base::limits;
use crate::base::text::{Span, Spanned};
use crate::base::tree::{Node, NodeId};
use crate::config::route_timeouts::RouteTimeouts;

const METHODS: [&str; 9] = ["get", "put", "post", "delete", "options", "head", "patch", "trace", "query"];

const ENDPOINT_KEYS: [[&str; 2]; 2] = [
    ["x-wso2-production-endpoints", "x-wso2-production-endpoint"],
    ["x-wso2-sandbox-endpoints", "x-wso2-sandbox-endpoint"],
];

struct PathItem {
    level: Arc<Level>,
    operations: Vec<(Spanned<Arc<str>>, Arc<Level>)>,
}

pub struct Reader<'a> {
    resolver: Resolver<'a>,
    report: &'a Report,
    pub extensions: Extensions,
    /// The backend that the document as a whole names. `None` while its top level is read.
    pub document_url: Option<String>,
    security: RefCell<Option<Span>>,
    /// Stands for every level that says nothing, which is most of them.
    silent: Arc<Level>,
    // What many references share is read once.
    endpoints: RefCell<HashMap<NodeId, Arc<Endpoint>>>,
    path_items: RefCell<HashMap<NodeId, Rc<PathItem>>>,
}

/// Drops the links at the start of a chain that are a `$ref` and nothing else.
fn without_bare_links<'c, 'a>(chain: &'c [Node<'a>]) -> &'c [Node<'a>] {
    let bare = chain[..chain.len() - 1].iter().take_while(|link| link.entries().len() == 1).count();
    &chain[bare..]
}

impl<'a> Reader<'a> {
    pub fn new(resolver: Resolver<'a>, report: &'a Report) -> Reader<'a> {
        Reader {
            resolver,
            report,
            extensions: Extensions::default(),
            document_url: None,
            security: RefCell::default(),
            silent: Arc::default(),
            endpoints: RefCell::default(),
            path_items: RefCell::default(),
        }
    }

    pub fn security(&self) -> Option<Span> {
        self.security.borrow().clone()
    }

    fn chain(&self, node: Node<'a>) -> Option<Vec<Node<'a>>> {
        self.resolver.chain(node).map_err(|error| self.report.add(error)).ok()
    }

    pub fn operations(&self, paths: Option<Node<'a>>) -> Vec<Operation> {
        let fields = Fields::layered(&paths.and_then(|paths| self.chain(paths)).unwrap_or_default(), self.report);
        let mut operations = Vec::new();
        let mut seen: HashMap<&str, Node<'_>> = HashMap::new();
        for (key, item) in fields.take_where(|key| !key.to_ascii_lowercase().starts_with("x-")) {
            if let Some(first) = seen.insert(key.name(), key) {
                self.report.add(duplicate_key(key, first));
                continue;
            }
            let Some(item) = self.path_item(item) else { continue };
            if operations.len() + item.operations.len() > limits::OPERATIONS {
                let message = format!("this API has more than {} operations", limits::OPERATIONS);
                self.report.add(
                    Diagnostic::error(Code::LimitExceeded, &key.span(), message).help("split it into several files"),
                );
                return Vec::new();
            }
            let path = Arc::new(Spanned { value: key.name().to_owned(), span: key.span() });
            operations.extend(item.operations.iter().map(|(method, level)| Operation {
                method: method.clone(),
                path: path.clone(),
                path_level: item.level.clone(),
                level: level.clone(),
            }));
        }
        let one_level_up = ["x-timeouts", ENDPOINT_KEYS[0][0], ENDPOINT_KEYS[1][0]]
            .map(|key| (key, "on the API, a path or an operation"));
        for key in
            fields.unread().filter(|key| one_level_up.iter().any(|(name, _)| key.name().eq_ignore_ascii_case(name)))
        {
            self.report.add(unknown_key(key.name(), &key.span(), &[], &one_level_up));
        }
        operations.shrink_to_fit();
        operations
    }

    fn path_item(&self, node: Node<'a>) -> Option<Rc<PathItem>> {
        let chain = self.chain(node)?;
        let layers = without_bare_links(&chain);
        if let Some(known) = self.path_items.borrow().get(&layers[0].id()) {
            return Some(known.clone());
        }
        let fields = Fields::layered(layers, self.report);
        let level = self.shared(self.level(&fields));
        let mut methods: Vec<_> = METHODS.iter().filter_map(|method| fields.entry(&[method])).collect();
        methods.extend(fields.nested("additionalOperations").take_where(|_| true));
        methods.sort_by_cached_key(|(key, _)| key.id().1);
        let operations =
            methods.into_iter().filter_map(|(method, node)| Some((self.method(method)?, self.operation(node))));
        let item = Rc::new(PathItem { level, operations: operations.collect() });
        fields.all(&["summary", "description", "parameters"]);
        for key in fields.unread().filter(|key| !key.name().contains('-')) {
            self.report.add(unknown_key(key.name(), &key.span(), &fields.asked(), &PLACES[2..]));
        }
        self.extensions.report_unread(&fields);
        self.path_items.borrow_mut().insert(layers[0].id(), item.clone());
        Some(item)
    }

    fn method(&self, key: Node<'a>) -> Option<Spanned<Arc<str>>> {
        let method = key.parse("an HTTP method", self.report, |name| {
            let name = name.trim().to_ascii_uppercase();
            http::Method::from_bytes(name.as_bytes()).is_ok().then_some(name)
        })?;
        if method == "CONNECT" {
            self.extensions.not_supported(key, self.report);
            return None;
        }
        Some(Spanned { value: method.into(), span: key.span() })
    }

    fn operation(&self, node: Node<'a>) -> Arc<Level> {
        // The method and path are known whatever an operation refers to, so it routes without the rest.
        let chain = self.resolver.chain(node).unwrap_or_else(|error| {
            self.report.add(Diagnostic { severity: Severity::Warning, ..error });
            vec![node]
        });
        let fields = Fields::layered(&chain, self.report);
        let level = self.level(&fields);
        self.extensions.report_unread(&fields);
        self.shared(level)
    }

    fn shared(&self, level: Level) -> Arc<Level> {
        match level {
            Level { endpoints: [None, None], server: None, timeouts: None, open: None } => self.silent.clone(),
            level => Arc::new(level),
        }
    }

    pub fn level(&self, fields: &Fields<'a>) -> Level {
        for (key, requirements) in fields.all(&["security"]) {
            if requirements.items().any(|requirement| !requirement.entries().is_empty()) {
                self.security.borrow_mut().get_or_insert_with(|| key.span());
            }
        }
        let disabled = fields.boolean("x-wso2-disable-security");
        let no_auth = fields.get("x-auth-type").map(|kind| kind.name().trim().eq_ignore_ascii_case("none"));
        let timeouts = fields.get("x-timeouts").and_then(|node| self.chain(node));
        Level {
            endpoints: ENDPOINT_KEYS.map(|keys| fields.entry(&keys).map(|(key, node)| self.endpoint(key, node))),
            server: servers::of_level(fields, self.document_url.as_deref()),
            timeouts: timeouts.map(|layers| Box::new(RouteTimeouts::read(&layers, self.report))),
            open: disabled.max(no_auth),
        }
    }

    fn endpoint(&self, key: Node<'a>, node: Node<'a>) -> Arc<Endpoint> {
        let named = match node.scalar() {
            Some(text) if !text.contains("://") || text.contains('#') => self.resolver.target(node),
            _ if node.is_map() => Ok(node),
            _ => Err(Diagnostic::error(
                Code::InvalidValue,
                &key.span(),
                "expected an endpoint object, or the name of one",
            )
            .help("write `urls: [http://…]` under it, or \"#/x-wso2-endpoints/NAME\" in quotes")),
        };
        let Some(chain) = named.map_err(|error| self.report.add(error)).ok().and_then(|node| self.chain(node)) else {
            return Arc::new(Endpoint { broken: true, ..Endpoint::new(key.span(), Vec::new()) });
        };
        let layers = without_bare_links(&chain);
        let mut known = self.endpoints.borrow_mut();
        let endpoint = known.entry(layers[0].id()).or_insert_with(|| {
            let fields = Fields::layered(layers, self.report);
            let endpoint = Endpoint::read(&fields, key.span());
            for (key, _) in fields.take_where(|key| key.eq_ignore_ascii_case("securityConfig")) {
                self.extensions.not_supported(key, self.report);
            }
            fields.finish(&PLACES);
            Arc::new(endpoint)
        });
        endpoint.clone()
    }
}
