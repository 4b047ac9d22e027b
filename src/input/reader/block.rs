//! A block: a table of config.toml, or a map in an API file.

use std::cell::Cell;

use serde_json::{Value, json};

use super::overrides::TablePath;
use super::{Reader, Setting, Strictness, UnknownKey};
use crate::base::{Code, Diagnostic, Fields, Misplaced, Node, Report, Span, quoted};

/// Keys that belong in other blocks, with where each goes.
pub type Hints = &'static [Misplaced<'static>];

/// A map in which keys are declared. It reports its unknown keys when it is dropped.
pub struct Block<'a> {
    pub(super) reader: &'a Reader<'a>,
    /// The key that the block stands under.
    pub name: &'static str,
    /// Reads keys without declaring them, which suits those that are not hourgate's own and are in no schema.
    pub fields: Fields<'a>,
    /// The table's name in config.toml, or `None` in an API file.
    pub(super) path: Option<TablePath>,
    pub(super) span: Option<Span>,
    pub(super) strictness: Strictness,
    /// Where the keys belong that people put here by mistake. With `None`, any other table of config.toml may be meant.
    pub(super) hints: Option<Hints>,
    /// A value that was written in the place of the block.
    pub(super) shorthand: Cell<Option<Node<'a>>>,
    /// The key that a shorthand stands for, if the block has one.
    pub(super) short_for: Option<&'static str>,
    /// The JSON pointer of its schema, while one is recorded.
    pub(super) schema_at: Option<String>,
    pub(super) has_values: Cell<bool>,
}

impl<'a> Reader<'a> {
    /// A map that stands under no declared key, such as a path or an endpoint object.
    pub fn block(&'a self, fields: Fields<'a>, strictness: Strictness) -> Block<'a> {
        Block {
            reader: self,
            name: "",
            fields,
            path: None,
            span: None,
            strictness,
            hints: Some(&[]),
            shorthand: Cell::new(None),
            short_for: None,
            schema_at: None,
            has_values: Cell::new(false),
        }
    }
}

impl<'a> Block<'a> {
    /// Says where the keys belong that people put in this block by mistake.
    pub fn with_hints(mut self, hints: Hints) -> Block<'a> {
        self.hints = Some(hints);
        self
    }

    pub fn with_strictness(mut self, strictness: Strictness) -> Block<'a> {
        self.strictness = strictness;
        self
    }

    pub fn report(&self) -> &'a Report {
        self.reader.report
    }

    /// Where the block, or a variable for one of its keys, is; `None` if it is absent.
    pub fn span(&self) -> Option<Span> {
        self.span.clone().or_else(|| self.reader.overrides.first_in(self.path.as_ref()?))
    }

    /// The block, unless it is absent. A file may have thousands of levels, so skipping absent blocks saves time.
    pub fn if_written(&self) -> Option<&Block<'a>> {
        self.span().map(|_| self)
    }

    /// The block as one setting, if it is written.
    pub fn setting<T>(&self, value: impl FnOnce() -> T) -> Option<Setting<T>> {
        self.span().map(|span| Setting::written(value(), self.name, span))
    }

    /// If the block's key has no value at all, gives its position and makes it count as an empty block.
    pub fn take_empty_shorthand(&self) -> Option<Span> {
        let empty = self.shorthand.get().filter(|value| value.is_null())?;
        self.shorthand.set(None);
        Some(empty.span())
    }

    /// Whether any key that was declared so far is written.
    pub fn has_values(&self) -> bool {
        self.has_values.get()
    }

    /// Reads `other` as a second spelling of this table.
    pub fn or(mut self, mut other: Block<'a>) -> Block<'a> {
        self.fields.append(&mut other.fields);
        if let (Some(path), Some(other)) = (&mut self.path, other.path.take()) {
            path.variable_prefixes.extend(other.variable_prefixes);
        }
        self.span = self.span.take().or(other.span.take());
        self
    }

    /// The tables under names that the user chose, which keep their letter case.
    pub fn named_tables(&self) -> impl Iterator<Item = (Node<'a>, Block<'a>)> {
        let described = self.reader.schema.map(|schema| (schema.empty_table(), schema.empty_table()));
        self.fields.take_where(|_| true).into_iter().chain(described).map(|(name, table)| {
            let mut block = self.child(name.name(), "*", Fields::new([table], self.report()));
            block.span = Some(name.span());
            (name, self.describe_child("/additionalProperties", block))
        })
    }

    /// A map in a list, which no `CC_` variable reaches. The list's own schema describes it.
    pub fn item(&self, map: Node<'a>) -> Block<'a> {
        self.reader.block(Fields::new([map], self.report()), Strictness::Strict)
    }

    /// The values under names that the user chose. `schema` is that of each.
    pub fn named_values(&self, schema: impl FnOnce() -> Value) -> Vec<(Node<'a>, Node<'a>)> {
        self.describe("", || json!({"additionalProperties": schema()}));
        self.declare("*");
        let entries = self.fields.take_where(|_| true).into_iter();
        entries.map(|(name, value)| (name, self.overriding(name.name()).unwrap_or(value))).collect()
    }

    /// Warns once of each of these Choreo Connect settings that is written.
    pub fn not_supported(&self, names: &[&'static str]) {
        for name in names {
            self.describe_unread(name, "A Choreo Connect setting that hourgate does not act on.", || json!({}));
            if let Some((key, _)) = self.fields.all(&[name]).first() {
                let path = self.path.as_ref().map_or_else(|| name.to_string(), |path| path.join(name));
                self.report().add(not_supported(&path, &key.span()));
            }
        }
    }

    /// A block inside this one. `name` is its part of a `CC_` variable's name, and `label` is its name in messages.
    pub(super) fn child(&self, name: &str, label: &str, fields: Fields<'a>) -> Block<'a> {
        let mut child = self.reader.block(fields, Strictness::Strict);
        child.path = self.path.as_ref().map(|path| path.child(name, label, &self.reader.overrides));
        child.hints = self.hints;
        child
    }

    /// Notes a key of config.toml, so that a copy in the wrong table gets a hint.
    pub(super) fn declare(&self, key: &'static str) {
        if let (Some(path), None) = (&self.path, self.hints) {
            self.reader.declared.borrow_mut().push((path.dotted.clone(), key));
        }
    }

    pub(super) fn overriding(&self, key: &str) -> Option<Node<'a>> {
        self.reader.overrides.get(self.path.as_ref()?, key)
    }
}

/// The warning for a key that hourgate does not act on.
pub fn not_supported(path: &str, at: &Span) -> Diagnostic {
    let message = format!("hourgate does not act on {}", quoted(path));
    Diagnostic::warning(Code::NotSupported, at, message).help("remove it to silence this warning")
}

impl Drop for Block<'_> {
    fn drop(&mut self) {
        if self.strictness == Strictness::Open {
            return;
        }
        for (key, value) in self.fields.unread_entries() {
            let unknown = UnknownKey::new(key, value, self.fields.asked(), self.strictness);
            match self.hints {
                Some(hints) => unknown.report(hints, self.report()),
                None => self.reader.unknown.borrow_mut().push(unknown),
            }
        }
    }
}
