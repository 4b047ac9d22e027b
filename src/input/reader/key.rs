//! A declared key, which is read as a value or as a block.

use serde_json::{Value, json};

use super::block::{Block, Hints};
use super::types::ValueType;
use super::{Risk, Setting, Strictness, reference};
use crate::base::duration;
use crate::base::fields::{Fields, duplicate_key};
use crate::base::tree::Node;

/// Gives a value and each that its `$ref` leads on to, or `None` after an error.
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

impl<'k, 'a> Key<'k, 'a> {
    pub(super) fn new(block: &'k Block<'a>, name: &'static str, about: &'static str) -> Key<'k, 'a> {
        Key {
            block,
            name,
            aliases: &[],
            about,
            listing: None,
            definition: None,
            hints: None,
            short_for: None,
            follow_refs: None,
        }
    }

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

    /// Lets its block be a `$ref`. Keys beside that beat the target's.
    pub fn following(self, follow_refs: FollowRefs<'k, 'a>) -> Self {
        Key { follow_refs: Some(follow_refs), ..self }
    }

    /// The value, if it is written and good.
    pub fn get<T: ValueType>(self, of: T) -> Option<T::Value> {
        self.read(&of).map(|(_, value)| value)
    }

    pub fn or<T: ValueType>(self, of: T, default: T::Value) -> T::Value {
        self.setting_or(of, default).value
    }

    /// The value with its position, for a key that reaches a route's policy.
    pub fn setting<T: ValueType>(self, of: T) -> Option<Setting<T::Value>> {
        self.read(&of).map(|(entry, value)| Setting::written(value, entry.spelling, entry.value.span()))
    }

    pub fn setting_or<T: ValueType>(self, of: T, default: T::Value) -> Setting<T::Value> {
        let written = self.read(&of);
        self.describe(self.name, || json!({"default": of.to_json(&default)}));
        match written {
            Some((entry, value)) => Setting::written(value, entry.spelling, entry.value.span()),
            None => {
                self.list(|| of.to_text(&default));
                Setting::by_default(default, self.name)
            }
        }
    }

    /// The key as it is written, for a value that no [`ValueType`] fits.
    pub fn entry(self, schema: impl Fn() -> Value) -> Option<Entry<'a>> {
        self.describe_value(schema);
        self.find().inspect(|entry| self.list(|| entry.value.redactable().unwrap_or_default().to_string()))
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
        let fields = if self.follow_refs.is_some() { Fields::layered(&maps, report) } else { Fields::of(maps, report) };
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
            let mut table = self.child(&format!("{}_{index}", self.name), Fields::of([item], self.block.report()));
            (table.span, table.strictness) = (Some(item.span()), strictness);
            self.block.describe_child(&format!("/properties/{}/items", self.name), table)
        };
        items.enumerate().map(table).collect()
    }

    fn read<T: ValueType>(&self, of: &T) -> Option<(Entry<'a>, T::Value)> {
        self.describe_value(|| of.schema());
        let entry = self.find()?;
        let value = of.read(entry.value, self.name_in_messages(&entry), self.block.report())?;
        self.list(|| of.to_text(&value));
        Some((entry, value))
    }

    /// The key that the user wrote, which for a shorthand is the block's.
    fn name_in_messages(&self, entry: &Entry<'a>) -> &'static str {
        let is_shorthand = self.block.short_for == Some(self.name) && self.block.shorthand.get().is_some();
        if is_shorthand && !self.block.fields.has(self.name) { self.block.name } else { entry.spelling }
    }

    fn spellings(&self) -> Vec<&'static str> {
        [&[self.name], self.aliases].concat()
    }

    /// A variable beats the file.
    fn find(&self) -> Option<Entry<'a>> {
        let (block, name, all) = (self.block, [self.name], self.aliases.first().map(|_| self.spellings()));
        let spellings = all.as_deref().unwrap_or(&name);
        spellings.iter().for_each(|spelling| block.declare(spelling));
        let written = block.fields.all(spellings);
        let in_file = written.split_first().and_then(|(&(key, value), repeats)| {
            // Two spellings of a table may both have a key, if they agree.
            let agrees = |(other, same): &&(Node<'_>, Node<'_>)| {
                block.path.is_some() && other.name().eq_ignore_ascii_case(key.name()) && same_scalar(*same, value)
            };
            for (repeat, _) in repeats.iter().filter(|repeat| !agrees(repeat)) {
                block.report().add(duplicate_key(*repeat, key));
            }
            let spelling = spellings.iter().find(|spelling| spelling.eq_ignore_ascii_case(key.name().trim()))?;
            Some(Entry { spelling, key, value })
        });
        let bare = |spelling: &'static str, value: Node<'a>| Entry { spelling, key: value, value };
        let variable = spellings.iter().find_map(|spelling| Some(bare(spelling, block.overriding(spelling)?)));
        let shorthand = block.shorthand.get().filter(|_| block.short_for == Some(self.name));
        let entry = variable.or(in_file).or(shorthand.map(|value| bare(self.name, value)));
        entry.inspect(|_| block.has_values.set(true))
    }

    fn layers(&self) -> Option<(Node<'a>, Vec<Node<'a>>)> {
        let Entry { key, value, .. } = self.find()?;
        Some((key, self.follow_refs.map_or_else(|| Some(vec![value]), |follow| follow(value))?))
    }

    /// `name` is as in a `CC_` variable.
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

    fn describe(&self, spelling: &str, schema: impl FnOnce() -> Value) {
        if self.block.schema_at.is_some() {
            self.block.describe(&format!("/properties/{spelling}"), schema);
        }
    }

    fn describe_value(&self, schema: impl Fn() -> Value) {
        let Some((recorded, at)) = self.block.reader.schema.zip(self.block.schema_at.as_ref()) else { return };
        if let Some(name) = self.definition {
            recorded.add(&format!("/definitions/{name}"), schema());
        }
        for spelling in self.spellings() {
            self.block.describe_unread(spelling, self.about, || self.definition.map_or_else(&schema, reference));
        }
        if let Some(choices) = at.strip_suffix("/1").filter(|_| self.block.short_for == Some(self.name)) {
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

fn same_scalar(a: Node<'_>, b: Node<'_>) -> bool {
    let (Some(a), Some(b)) = (a.scalar(), b.scalar()) else { return false };
    a == b || duration::number(a).is_some_and(|a| Some(a) == duration::number(b))
}
