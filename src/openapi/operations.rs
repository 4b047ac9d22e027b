//! Walks `paths` down to the operations, reading what each level says.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use super::access::{self, LevelKind};
use super::endpoint::PLACES;
use super::extensions::{UNDER_A_PATH, misindented};
use super::level::{ENDPOINT_KEYS, LevelReader};
use super::refs::without_bare_links;
use super::{Level, Operation};
use crate::base::diagnostic::{Code, Diagnostic, Report, Severity};
use crate::base::fields::{Fields, duplicate_key};
use crate::base::limits;
use crate::base::near_miss::{is_near_miss, unknown_key};
use crate::base::text::{Span, Spanned};
use crate::base::tree::{Node, NodeId};

pub const METHODS: [&str; 9] = ["get", "put", "post", "delete", "options", "head", "patch", "trace", "query"];

pub fn is_method(key: Node<'_>) -> bool {
    METHODS.iter().any(|method| method.eq_ignore_ascii_case(key.name()))
}

struct PathItem {
    level: Arc<Level>,
    operations: Vec<(Spanned<Arc<str>>, Arc<Level>)>,
    /// Its first key that is a slip, and so may have been an operation.
    slip: Option<Span>,
}

struct Walk<'w, 'a> {
    levels: &'w LevelReader<'a>,
    report: &'a Report,
    /// A path item that many references share is read once.
    path_items: HashMap<NodeId, Rc<PathItem>>,
}

#[derive(Default)]
pub struct Paths {
    pub operations: Vec<Operation>,
    /// It is written as `{}`, so having no operations is meant.
    pub is_empty_map: bool,
    /// Paths that may be missing an operation, each at the key that is a slip.
    pub doubtful: Vec<Spanned<String>>,
}

pub fn read<'a>(paths: Option<Node<'a>>, levels: &LevelReader<'a>) -> Paths {
    Walk { levels, report: levels.reader.report, path_items: HashMap::new() }.paths(paths)
}

impl<'a> Walk<'_, 'a> {
    fn paths(&mut self, paths: Option<Node<'a>>) -> Paths {
        let layers = paths.and_then(|paths| self.levels.follow(paths)).unwrap_or_default();
        let fields = Fields::layered(&layers, self.report);
        let is_empty_map = layers.last().is_some_and(|map| map.is_map()) && fields.unread().next().is_none();
        let (mut doubtful, mut previous) = (Vec::new(), None::<&str>);
        let mut operations = Vec::new();
        let mut seen: HashMap<&str, Node<'_>> = HashMap::new();
        for (key, item) in fields.take_where(|key| !key.to_ascii_lowercase().starts_with("x-")) {
            if let Some(first) = seen.insert(key.name(), key) {
                self.report.add(duplicate_key(key, first));
                continue;
            }
            let has_operations = || item.entries().iter().any(|(key, _)| is_method(*key) || key.name() == "$ref");
            if is_method(key) && !has_operations() {
                self.report.add(misindented(key, UNDER_A_PATH));
                doubtful.extend(previous.map(|path| Spanned { value: path.to_owned(), span: key.span() }));
                continue;
            }
            previous = Some(key.name());
            let Some(item) = self.path_item(item) else { continue };
            if operations.len() + item.operations.len() > limits::OPERATIONS {
                let message = format!("this API has more than {} operations", limits::OPERATIONS);
                self.report.add(
                    Diagnostic::error(Code::LimitExceeded, &key.span(), message).help("split it into several files"),
                );
                return Paths::default();
            }
            doubtful.extend(item.slip.clone().map(|span| Spanned { value: key.name().to_owned(), span }));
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
        for (key, _) in fields.unread_entries().filter(|&entry| access::might_close(entry)) {
            self.report.add(misindented(key, one_level_up[0].1));
        }
        operations.shrink_to_fit();
        Paths { operations, is_empty_map, doubtful }
    }

    fn path_item(&mut self, node: Node<'a>) -> Option<Rc<PathItem>> {
        let chain = self.levels.follow(node)?;
        let layers = without_bare_links(&chain);
        if let Some(known) = self.path_items.get(&layers[0].id()) {
            return Some(known.clone());
        }
        let block = self.levels.reader.open_block(Fields::layered(layers, self.report));
        let (level, fields) = (self.levels.read_shared(&block, LevelKind::Path, None), &block.fields);
        let mut methods: Vec<_> = METHODS.iter().filter_map(|method| fields.entry(&[method])).collect();
        methods.extend(fields.nested("additionalOperations").take_where(|_| true));
        methods.sort_by_cached_key(|(key, _)| key.id().1);
        let operations =
            methods.into_iter().filter_map(|(method, node)| Some((self.method(method)?, self.operation(node))));
        let mut item = PathItem { level, operations: operations.collect(), slip: None };
        fields.all(&["summary", "description", "parameters", "$ref"]);
        for key in fields.unread() {
            let is_near_method = METHODS.iter().any(|method| is_near_miss(key.name(), method));
            if is_near_method || is_near_miss(key.name(), "$ref") {
                item.slip.get_or_insert_with(|| key.span());
            }
            if is_near_method || !(key.name().contains('-') || key.name().starts_with('/')) {
                self.report.add(unknown_key(key.name(), &key.span(), &fields.asked(), &PLACES[2..]));
            }
        }
        self.levels.extensions.report_unread(fields);
        let item = Rc::new(item);
        self.path_items.insert(layers[0].id(), item.clone());
        Some(item)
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

    fn operation(&self, node: Node<'a>) -> Arc<Level> {
        // The method and path are known whatever an operation refers to. The catalog decides whether that is enough.
        let (chain, broken_ref) = match self.levels.resolver.chain(node) {
            Ok(chain) => (chain, None),
            Err(error) => {
                let at = node.get("$ref").map(Node::span);
                self.report.add(Diagnostic { severity: Severity::Warning, code: Code::InvalidRef, ..error }.slip());
                (vec![node], at)
            }
        };
        let block = self.levels.reader.open_block(Fields::layered(&chain, self.report));
        let level = self.levels.read_shared(&block, LevelKind::Operation, broken_ref);
        block.fields.all(&["$ref"]);
        self.levels.extensions.report_unread(&block.fields);
        level
    }
}
