//! Walks `paths` down to the operations, reading what each level says.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use super::endpoint::PLACES;
use super::extensions::{AWS_ANY_METHOD, UNDER_A_PATH, is_method, misindented, unknown};
use super::level::{ENDPOINT_KEYS, LevelReader, OWN_KEY, TIMEOUTS_KEY};
use super::refs::without_bare_links;
use super::{Level, LevelKind, Operation, access};
use crate::base::fields::duplicate_key;
use crate::base::{Code, Diagnostic, Fields, Node, NodeId, Report, Span, Spanned, Suspicion, is_near_miss, limits};
use crate::input::config::apis::selector::METHODS;
use crate::input::config::route::settings::EXPOSE;
use crate::input::reader::Strictness;

struct PathItem {
    /// The operations, with the first path that refers to this item.
    operations: Vec<Operation>,
    /// The first misspelt key that may have been an operation.
    slip: Option<Span>,
}

/// A path, and its level.
type Parent<'p> = (&'p Arc<Spanned<String>>, &'p Arc<Level>);

struct Walk<'w, 'a> {
    levels: &'w LevelReader<'a>,
    report: &'a Report,
    /// A path item that many references share is read once.
    path_items: HashMap<NodeId, Rc<PathItem>>,
    found: Paths,
}

#[derive(Default)]
pub struct Paths {
    pub operations: Vec<Operation>,
    /// `paths` is written as `{}`, so the file means to have no operations.
    pub is_empty_map: bool,
    /// Paths that may be missing an operation, each at the position of the misspelt or misplaced key.
    pub doubtful: Vec<Spanned<String>>,
}

pub fn read<'a>(top_level: &Fields<'a>, levels: &LevelReader<'a>) -> Paths {
    let mut walk = Walk { levels, report: levels.reader.report, path_items: HashMap::new(), found: Paths::default() };
    let is_empty_map = walk.add_paths(top_level.get("paths"));
    // This is Azure's place for operations that differ from others only in their query.
    walk.add_paths(top_level.get("x-ms-paths"));
    walk.found.operations.shrink_to_fit();
    Paths { is_empty_map, ..walk.found }
}

impl<'a> Walk<'_, 'a> {
    /// Adds the operations of a map of paths, and returns whether that map is written as `{}`.
    fn add_paths(&mut self, paths: Option<Node<'a>>) -> bool {
        let layers = paths.and_then(|paths| self.levels.follow(paths)).unwrap_or_default();
        let fields = Fields::layered(&layers, self.report);
        let is_empty_map = layers.last().is_some_and(|map| map.is_map()) && fields.unread().next().is_none();
        let mut previous = None::<&str>;
        let mut seen: HashMap<&str, Node<'_>> = HashMap::new();
        for (key, item) in fields.take_where(|key| !key.to_ascii_lowercase().starts_with("x-")) {
            if let Some(first) = seen.insert(key.name(), key) {
                self.report.add(duplicate_key(key, first));
                continue;
            }
            let has_operations = || item.entries().iter().any(|(key, _)| is_method(*key) || key.name() == "$ref");
            if is_method(key) && !has_operations() {
                self.report.add(misindented(key, UNDER_A_PATH));
                self.found.doubtful.extend(previous.map(|path| Spanned { value: path.to_owned(), span: key.span() }));
                continue;
            }
            key.require_decoded(self.report);
            previous = Some(key.name());
            let path = Arc::new(Spanned { value: key.name().to_owned(), span: key.span() });
            let Some(item) = self.path_item(&path, item) else { continue };
            let Paths { operations, doubtful, .. } = &mut self.found;
            if operations.len() + item.operations.len() > limits::OPERATIONS {
                let message = format!("this API has more than {} operations", limits::OPERATIONS);
                let help = "split it into several files";
                self.report.add(Diagnostic::error(Code::LimitExceeded, &key.span(), message).help(help));
                self.found = Paths::default();
                return false;
            }
            doubtful.extend(item.slip.clone().map(|span| Spanned { value: key.name().to_owned(), span }));
            operations.extend(item.operations.iter().map(|each| Operation { path: path.clone(), ..each.clone() }));
        }
        let place = "on the API, a path or an operation";
        let misplaced = [TIMEOUTS_KEY, OWN_KEY, ENDPOINT_KEYS[0][0], ENDPOINT_KEYS[1][0]].map(|key| (key, place));
        for (key, value) in fields.unread_entries() {
            if misplaced.iter().any(|(name, _)| key.name().eq_ignore_ascii_case(name)) {
                self.report.add(unknown(key, &[], &misplaced));
            } else if access::might_close((key, value)) {
                self.report.add(misindented(key, place));
            }
        }
        is_empty_map
    }

    fn path_item(&mut self, path: &Arc<Spanned<String>>, node: Node<'a>) -> Option<Rc<PathItem>> {
        let chain = self.levels.follow(node)?;
        let layers = without_bare_links(&chain);
        if let Some(known) = self.path_items.get(&layers[0].id()) {
            return Some(known.clone());
        }
        let block = self.levels.reader.block(Fields::layered(layers, self.report), Strictness::Open);
        let (level, fields) = (self.levels.read_shared(&block, LevelKind::Path, None), &block.fields);
        let mut item = PathItem { operations: self.operations((path, &level), fields), slip: None };
        if let Some(misplaced) = self.levels.security(fields, LevelKind::Path) {
            for operation in &mut item.operations {
                operation.security.get_or_insert(misplaced.clone());
            }
        }
        fields.all(&["summary", "description", "parameters", "$ref"]);
        for key in fields.unread() {
            let is_near_method = METHODS.iter().any(|method| is_near_miss(key.name(), method));
            if is_near_method || is_near_miss(key.name(), "$ref") {
                item.slip.get_or_insert_with(|| key.span());
            }
            if is_near_method || !(key.name().contains('-') || key.name().starts_with('/') || key.name() == EXPOSE) {
                self.report.add(unknown(key, &fields.asked(), &PLACES[2..]));
            }
        }
        self.levels.extensions.report_unread(fields);
        let item = Rc::new(item);
        self.path_items.insert(layers[0].id(), item.clone());
        Some(item)
    }

    /// The operations of a path item, in the order of the file.
    fn operations(&self, parent: Parent<'_>, path_item: &Fields<'a>) -> Vec<Operation> {
        let mut methods: Vec<_> = METHODS.iter().filter_map(|method| path_item.entry(&[method])).collect();
        // The second key is for OpenAPI before 3.2.
        for key in ["additionalOperations", "x-oai-additionalOperations"] {
            methods.extend(path_item.nested(key).take_where(|_| true));
        }
        methods.sort_by_cached_key(|(key, _)| key.id().1);
        let mut operations = Vec::with_capacity(methods.len());
        let named = |name: &str, like: &Operation| Operation {
            method: Spanned { value: name.into(), span: like.method.span.clone() },
            ..like.clone()
        };
        for (key, node) in methods {
            let Some(method) = self.method(key) else { continue };
            let operation = self.operation(parent, method, node);
            // Clients may send a custom method in upper case, or as it is written.
            let is_respelled = !is_method(key) && *operation.method.value != *key.name().trim();
            let as_written = is_respelled.then(|| named(key.name().trim(), &operation));
            operations.extend([operation].into_iter().chain(as_written));
        }
        if let Some((key, node)) = path_item.entry(&[AWS_ANY_METHOD]) {
            let any = self.operation(parent, Spanned { value: AWS_ANY_METHOD.into(), span: key.span() }, node);
            for method in METHODS.map(str::to_ascii_uppercase) {
                if !operations.iter().any(|declared| *declared.method.value == method) {
                    operations.push(named(&method, &any));
                }
            }
        }
        operations
    }

    fn method(&self, key: Node<'a>) -> Option<Spanned<Arc<str>>> {
        let method = key.parse("an HTTP method", self.report, |name| {
            let name = name.trim().to_ascii_uppercase();
            http::Method::from_bytes(name.as_bytes()).is_ok().then_some(name)
        })?;
        if method == "CONNECT" {
            self.levels.extensions.not_supported(key, self.report);
            return None;
        }
        Some(Spanned { value: method.into(), span: key.span() })
    }

    fn operation(&self, (path, path_level): Parent<'_>, method: Spanned<Arc<str>>, node: Node<'a>) -> Operation {
        // A broken `$ref` is only a warning, as the method and path are known. The catalog may still refuse the edit.
        let (chain, broken_ref) = match self.levels.resolver.chain(node) {
            Ok(chain) => (chain, None),
            Err(error) => {
                let reference = node.get("$ref");
                let dangling = Suspicion::DanglingName(reference.map_or("", Node::name).into());
                self.report.add(Diagnostic { code: Code::InvalidRef, ..error }.into_warning().suspect(dangling));
                (vec![node], reference.map(Node::span))
            }
        };
        let block = self.levels.reader.block(Fields::layered(&chain, self.report), Strictness::Open);
        let level = self.levels.read_shared(&block, LevelKind::Operation, broken_ref);
        let security = self.levels.security(&block.fields, LevelKind::Operation);
        block.fields.all(&["$ref"]);
        self.levels.extensions.report_unread(&block.fields);
        let id = block.fields.peek("operationId").inspect(|id| id.require_decoded(self.report));
        let id = id.and_then(Node::scalar).map(|id| id.trim().into());
        Operation { method, id, path: path.clone(), path_level: path_level.clone(), level, security }
    }
}
