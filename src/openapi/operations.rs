//! Walks `paths` down to the operations, reading what each level says.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use super::endpoint::PLACES;
use super::level::{ENDPOINT_KEYS, LevelReader};
use super::refs::without_bare_links;
use super::{Level, Operation};
use crate::base::diagnostic::{Code, Diagnostic, Report, Severity};
use crate::base::fields::{Fields, duplicate_key, unknown_key};
use crate::base::limits;
use crate::base::text::Spanned;
use crate::base::tree::{Node, NodeId};

pub const METHODS: [&str; 9] = ["get", "put", "post", "delete", "options", "head", "patch", "trace", "query"];

struct PathItem {
    level: Arc<Level>,
    operations: Vec<(Spanned<Arc<str>>, Arc<Level>)>,
}

struct Walk<'w, 'a> {
    levels: &'w LevelReader<'a>,
    report: &'a Report,
    /// A path item that many references share is read once.
    path_items: HashMap<NodeId, Rc<PathItem>>,
}

pub fn read<'a>(paths: Option<Node<'a>>, levels: &LevelReader<'a>) -> Vec<Operation> {
    Walk { levels, report: levels.reader.report, path_items: HashMap::new() }.operations(paths)
}

impl<'a> Walk<'_, 'a> {
    fn operations(&mut self, paths: Option<Node<'a>>) -> Vec<Operation> {
        let fields =
            Fields::layered(&paths.and_then(|paths| self.levels.follow(paths)).unwrap_or_default(), self.report);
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

    fn path_item(&mut self, node: Node<'a>) -> Option<Rc<PathItem>> {
        let chain = self.levels.follow(node)?;
        let layers = without_bare_links(&chain);
        if let Some(known) = self.path_items.get(&layers[0].id()) {
            return Some(known.clone());
        }
        let block = self.levels.reader.open_block(Fields::layered(layers, self.report));
        let (level, fields) = (self.levels.read_shared(&block), &block.fields);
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
        self.levels.extensions.report_unread(fields);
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
        // The method and path are known whatever an operation refers to, so it routes without the rest.
        let chain = self.levels.resolver.chain(node).unwrap_or_else(|error| {
            self.report.add(Diagnostic { severity: Severity::Warning, ..error });
            vec![node]
        });
        let block = self.levels.reader.open_block(Fields::layered(&chain, self.report));
        let level = self.levels.read_shared(&block);
        self.levels.extensions.report_unread(&block.fields);
        level
    }
}
