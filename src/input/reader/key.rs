//! A declared key, which is read as a value or as a block.

use std::borrow::Cow;
use std::slice;

use serde_json::{Value, json};

use super::block::{Block, Hints};
use super::types::ValueType;
use super::{Risk, Setting, Strictness, reference};
use crate::base::{Fields, Node, Spanned, duration, fields::duplicate_key};

/// Gives a value, followed by each value that its chain of `$ref`s leads to, or `None` after an error.
type FollowRefs<'k, 'a> = &'k dyn Fn(Node<'a>) -> Option<Vec<Node<'a>>>;

#[must_use]
pub struct Key<'k, 'a> {
    block: &'k Block<'a>,
    name: &'static str,
    aliases: &'static [&'static str],
    about: &'static str,
    /// For a key of the whole gateway: what its name in `diff` starts with, and what a change of it can do.
    listing: Option<(&'k str, Risk)>,
    definition: Option<&'static str>,
    // The rest is for a key that holds a block.
    hints: Option<Hints>,
    short_for: Option<&'static str>,
    follow_refs: Option<FollowRefs<'k, 'a>>,
}

/// A key as it is written.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub spelling: &'static str,
    /// For a `CC_` variable or a shorthand, the value again.
    pub key: Node<'a>,
    pub value: Node<'a>,
}

impl<'a> Block<'a> {
    /// Declares a key. `about` is what an editor shows for it.
    pub fn key<'k>(&'k self, name: &'static str, about: &'static str) -> Key<'k, 'a> {
        let (listing, definition, hints, short_for, follow_refs) = Default::default();
        Key { block: self, name, aliases: &[], about, listing, definition, hints, short_for, follow_refs }
    }
}

impl<'k, 'a> Key<'k, 'a> {
    /// Adds other spellings, of which the first is its name in `diff`. Writing two is an error.
    pub fn or_spelled(self, aliases: &'static [&'static str]) -> Self {
        Key { aliases, ..self }
    }

    pub(super) fn listed(self, prefix: &'k str, risk: Risk) -> Self {
        Key { listing: Some((prefix, risk)), ..self }
    }

    /// Describes its value once in the schema, under this name, however many places it may stand in.
    pub fn defined_as(self, definition: &'static str) -> Self {
        Key { definition: Some(definition), ..self }
    }

    /// Says where keys belong that people put in its block by mistake.
    pub fn with_hints(self, hints: Hints) -> Self {
        Key { hints: Some(hints), ..self }
    }

    /// Lets one value stand in the place of its block, for the key `name`.
    pub fn short_for(self, name: &'static str) -> Self {
        Key { short_for: Some(name), ..self }
    }

    /// Lets its block be a `$ref`. Keys beside the `$ref` beat those of its target.
    pub fn following(self, follow_refs: FollowRefs<'k, 'a>) -> Self {
        Key { follow_refs: Some(follow_refs), ..self }
    }

    /// The value, if it is written and valid.
    pub fn get<T: ValueType>(self, kind: T) -> Option<T::Value> {
        self.read(&kind).map(|(_, value)| value)
    }

    pub fn or<T: ValueType>(self, kind: T, default: T::Value) -> T::Value {
        self.setting_or(kind, default).value
    }

    /// The value with its span, for a key that is checked later.
    pub fn spanned<T: ValueType>(self, kind: T) -> Option<Spanned<T::Value>> {
        self.read(&kind).map(|(entry, value)| Spanned { value, span: entry.value.span() })
    }

    /// The value with its position, for a key that reaches a route's policy.
    pub fn setting<T: ValueType>(self, kind: T) -> Option<Setting<T::Value>> {
        self.read(&kind).map(into_setting)
    }

    pub fn setting_or<T: ValueType>(self, kind: T, default: T::Value) -> Setting<T::Value> {
        let written = self.read(&kind);
        if self.block.schema_at.is_some() {
            self.block.describe(&format!("/properties/{}", self.name), || json!({"default": kind.to_json(&default)}));
        }
        written.map(into_setting).unwrap_or_else(|| {
            self.list(|| kind.to_text(&default));
            Setting::by_default(default, self.name)
        })
    }

    /// The key as it is written, for a value that no [`ValueType`] fits.
    pub fn entry(self, schema: impl Fn() -> Value) -> Option<Entry<'a>> {
        self.describe_value(schema);
        self.find().inspect(|entry| self.list(|| entry.value.redactable().unwrap_or_default().to_string()))
    }

    /// The key as it is written, for a caller that reads the value later. `kind` gives only the schema.
    pub fn raw(self, kind: impl ValueType) -> Option<Entry<'a>> {
        self.entry(|| kind.schema())
    }

    /// The same as [`Key::table`], for a table that Choreo Connect has too. An unknown key in it is only a warning.
    pub fn choreo_table(self) -> Block<'a> {
        self.table().with_strictness(Strictness::Lenient)
    }

    /// Its block, which is empty and has no span if the key is absent. An unknown key in it is an error.
    pub fn table(self) -> Block<'a> {
        let report = self.block.report();
        let (key, mut maps) = match self.block.reader.schema {
            Some(schema) => (Some(schema.empty_table()), Vec::new()),
            // TOML can open a table twice, in two letter cases.
            None if self.block.path.is_some() && self.short_for.is_none() => {
                let entries = self.block.fields.all(&[self.name]);
                (entries.first().map(|(key, _)| *key), entries.iter().map(|(_, map)| *map).collect())
            }
            None => self.layers().map_or((None, Vec::new()), |(key, layers)| (Some(key), layers)),
        };
        let shorthand = maps.pop_if(|last| self.short_for.is_some() && !last.is_map());
        let fields =
            if self.follow_refs.is_some() { Fields::layered(&maps, report) } else { Fields::new(maps, report) };
        let mut table = self.child(self.name, fields);
        (table.span, table.short_for) = (key.map(Node::span), self.short_for);
        table.shorthand.set(shorthand);
        self.describe_table(table)
    }

    /// The tables of `[[name]]`.
    pub fn tables(self, strictness: Strictness) -> Vec<Block<'a>> {
        self.describe_value(|| json!({"type": "array"}));
        let written = self.block.fields.all(&[self.name]).into_iter().flat_map(|(_, list)| list.one_or_many());
        let items = written.chain(self.block.reader.schema.map(|schema| schema.empty_table()));
        let table = |(index, item): (usize, Node<'a>)| {
            let mut table = self.child(&format!("{}_{index}", self.name), Fields::new([item], self.block.report()));
            (table.span, table.strictness) = (Some(item.span()), strictness);
            self.block.describe_child(&format!("/properties/{}/items", self.name), table)
        };
        items.enumerate().map(table).collect()
    }

    fn read<T: ValueType>(&self, kind: &T) -> Option<(Entry<'a>, T::Value)> {
        self.describe_value(|| kind.schema());
        let entry = self.find()?;
        // Messages name the key that the user wrote, which for a shorthand is the block's.
        let is_shorthand = self.shorthand().is_some() && !self.block.fields.has(self.name);
        let written_key = if is_shorthand { self.block.name } else { entry.spelling };
        let value = kind.read(entry.value, written_key, self.block.report())?;
        self.list(|| kind.to_text(&value));
        Some((entry, value))
    }

    /// Finds the value. A `CC_` variable beats the file, and a key in the block beats a shorthand.
    fn find(&self) -> Option<Entry<'a>> {
        let (block, spellings) = (self.block, self.spellings());
        for spelling in spellings.iter() {
            block.declare(spelling);
        }
        let in_file = self.find_in_file(&spellings);
        let bare = |spelling: &'static str, value: Node<'a>| Entry { spelling, key: value, value };
        let variable = spellings.iter().find_map(|spelling| Some(bare(spelling, block.overriding(spelling)?)));
        let entry = variable.or(in_file).or_else(|| Some(bare(self.name, self.shorthand()?)))?;
        block.has_values.set(true);
        Some(entry)
    }

    fn find_in_file(&self, spellings: &[&'static str]) -> Option<Entry<'a>> {
        let written = self.block.fields.all(spellings);
        let (&(key, value), repeats) = written.split_first()?;
        for &(repeat, repeated_value) in repeats {
            // Two spellings of a table may both have a key, if they agree.
            let is_same_key = self.block.path.is_some() && repeat.name().eq_ignore_ascii_case(key.name());
            if !(is_same_key && same_scalar(repeated_value, value)) {
                self.block.report().add(duplicate_key(repeat, key));
            }
        }
        let spelling = spellings.iter().find(|spelling| spelling.eq_ignore_ascii_case(key.name().trim()))?;
        Some(Entry { spelling, key, value })
    }

    fn spellings(&self) -> Cow<'_, [&'static str]> {
        if self.aliases.is_empty() {
            slice::from_ref(&self.name).into()
        } else {
            [&[self.name], self.aliases].concat().into()
        }
    }

    /// The value that stands in the place of the block, if it is short for this key.
    fn shorthand(&self) -> Option<Node<'a>> {
        if self.block.short_for == Some(self.name) { self.block.shorthand.get() } else { None }
    }

    /// The key, and the maps that make up its block: its own, and then those that its `$ref` leads to.
    fn layers(&self) -> Option<(Node<'a>, Vec<Node<'a>>)> {
        let Entry { key, value, .. } = self.find()?;
        Some((key, self.follow_refs.map_or_else(|| Some(vec![value]), |follow| follow(value))?))
    }

    /// `name` is the block's part of a `CC_` variable's name.
    fn child(&self, name: &str, fields: Fields<'a>) -> Block<'a> {
        let mut child = self.block.child(name, self.name, fields);
        (child.name, child.hints) = (self.name, self.hints.or(child.hints));
        child
    }

    fn list(&self, value: impl FnOnce() -> String) {
        if let Some((prefix, risk)) = self.listing {
            self.block.reader.list(format!("{prefix}{}", self.aliases.first().unwrap_or(&self.name)), value(), risk);
        }
    }

    fn describe_value(&self, schema: impl Fn() -> Value) {
        let Some((recorded, at)) = self.block.reader.schema.zip(self.block.schema_at.as_ref()) else { return };
        if let Some(name) = self.definition {
            recorded.add(&format!("/definitions/{name}"), schema());
        }
        for spelling in self.spellings().iter() {
            self.block.describe_unread(spelling, self.about, || self.definition.map_or_else(&schema, reference));
        }
        if let Some(choices) = at.strip_suffix("/1")
            && self.block.short_for == Some(self.name)
        {
            recorded.add(&format!("{choices}/0"), schema());
        }
    }

    fn describe_table(&self, table: Block<'a>) -> Block<'a> {
        let Some((recorded, parent)) = self.block.reader.schema.zip(self.block.schema_at.as_ref()) else {
            return table;
        };
        self.block.describe_unread(self.name, self.about, || match (self.definition, self.follow_refs) {
            (Some(name), Some(_)) => json!({"anyOf": [reference(name), {"type": "object", "required": ["$ref"]}]}),
            (Some(name), None) => reference(name),
            (None, _) => json!({}),
        });
        let mut at = match self.definition {
            Some(name) => format!("/definitions/{name}"),
            None => format!("{parent}/properties/{}", self.name),
        };
        // The first choice is the shorthand, and the second the block.
        if self.short_for.is_some() {
            recorded.add(&at, json!({"anyOf": [{}, {}]}));
            at += "/anyOf/1";
        }
        table.described_at(&at)
    }
}

fn into_setting<T>((entry, value): (Entry<'_>, T)) -> Setting<T> {
    Setting::written(value, entry.spelling, entry.value.span())
}

fn same_scalar(a: Node<'_>, b: Node<'_>) -> bool {
    let (Some(a), Some(b)) = (a.scalar(), b.scalar()) else { return false };
    a == b || duration::number(a).is_some_and(|a| Some(a) == duration::number(b))
}
