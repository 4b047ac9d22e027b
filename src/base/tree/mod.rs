//! One tree with positions for YAML, JSON and TOML, so that a setting is read by the same code in each.
//!
//! [`yaml::parse`] and [`toml::parse`] make a [`Document`]. A [`Node`] is a cheap handle to one of its scalars, lists
//! or maps, and `typed.rs` reads values from nodes. A document keeps its nodes in one vector, in the order of the text,
//! and its scalars in one string, so it is cheap to build and takes no recursion to drop.

mod hints;
pub mod toml;
mod typed;
pub mod yaml;

use std::collections::{HashMap, HashSet};
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use elsa::FrozenMap;

use super::{Redactable, Span, Text};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Kind {
    Null,
    Scalar,
    /// A `$env{}` whose variable is not set, which is an error only if it is read. The payload is the variable's name.
    Unset,
    /// YAML's `<<`.
    MergeKey,
    List,
    Map,
    Alias,
}

struct Slot {
    kind: Kind,
    source: Range<u32>,
    /// A scalar's bytes in the pool, the slots of a collection's descendants, or (as `start`) an alias's target.
    payload: Range<u32>,
}

pub struct Document {
    text: Arc<Text>,
    slots: Vec<Slot>,
    /// The text of all scalars.
    pool: String,
    /// Each scalar that holds a `$env{}`, as it was written, by its slot.
    redacted: HashMap<u32, Box<str>>,
    /// The cache of [`Node::sorted_entries`]: the slots of a collection's keys and values, by its own slot.
    sorted: FrozenMap<u32, Box<[(u32, u32)]>>,
}

impl Document {
    fn new(text: &Arc<Text>) -> Document {
        let (slots, pool, redacted, sorted) = Default::default();
        Document { text: text.clone(), slots, pool, redacted, sorted }
    }

    pub fn from_scalar(text: &Arc<Text>) -> Document {
        let mut document = Document::new(text);
        document.push_scalar(Kind::Scalar, &text.content, 0..text.content.len());
        document
    }

    pub fn root(&self) -> Node<'_> {
        self.node(0)
    }

    /// Gives the last key if the text ends with that key's colon, as a truncated file may.
    pub fn unfinished_key(&self) -> Option<Node<'_>> {
        let key = self.node(self.slots.len().checked_sub(2)? as u32);
        let has_no_value = self.slots.last()?.kind == Kind::Null;
        (has_no_value && self.text.content[key.span().range().end..].trim() == ":").then_some(key)
    }

    fn node(&self, index: u32) -> Node<'_> {
        let slot = &self.slots[index as usize];
        Node { document: self, index: if slot.kind == Kind::Alias { slot.payload.start } else { index } }
    }

    fn push(&mut self, kind: Kind, source: Range<usize>, payload: Range<u32>) -> u32 {
        self.slots.push(Slot { kind, source: source.start as u32..source.end as u32, payload });
        self.slots.len() as u32 - 1
    }

    fn push_scalar(&mut self, kind: Kind, value: &str, source: Range<usize>) -> u32 {
        let start = self.pool.len() as u32;
        self.pool.push_str(value);
        self.push(kind, source, start..self.pool.len() as u32)
    }

    /// Starts a collection. Its span is only its first byte, so that a diagnostic never marks the values in it.
    fn open(&mut self, kind: Kind, at: usize) -> u32 {
        let first_child = self.slots.len() as u32 + 1;
        self.push(kind, at..at + 1, first_child..first_child)
    }

    fn close(&mut self, collection: u32) {
        self.slots[collection as usize].payload.end = self.slots.len() as u32;
    }
}

#[derive(Clone, Copy)]
pub struct Node<'a> {
    document: &'a Document,
    index: u32,
}

/// Identifies a node for as long as its document lives.
pub type NodeId = (usize, u32);

impl<'a> Node<'a> {
    fn slot(self) -> &'a Slot {
        &self.document.slots[self.index as usize]
    }

    fn pooled(self) -> &'a str {
        let Range { start, end } = self.slot().payload;
        &self.document.pool[start as usize..end as usize]
    }

    fn children(self, expected: Kind) -> impl Iterator<Item = Node<'a>> {
        let mut rest = if self.slot().kind == expected { self.slot().payload.clone() } else { 0..0 };
        std::iter::from_fn(move || {
            let index = rest.next()?;
            let slot = &self.document.slots[index as usize];
            if matches!(slot.kind, Kind::List | Kind::Map) {
                rest.start = slot.payload.end;
            }
            Some(self.document.node(index))
        })
    }

    /// A map's keys and values as they are written, with merge keys not applied.
    fn own_entries(self) -> impl Iterator<Item = (Node<'a>, Node<'a>)> {
        let mut children = self.children(Kind::Map);
        std::iter::from_fn(move || children.next().zip(children.next()))
    }

    /// The slots of this node and all its descendants.
    fn subtree(self) -> Range<u32> {
        self.index..if self.is_map() || self.is_list() { self.slot().payload.end } else { self.index + 1 }
    }

    pub fn id(self) -> NodeId {
        (std::ptr::from_ref(self.document) as usize, self.index)
    }

    pub fn span(self) -> Span {
        let Range { start, end } = self.slot().source;
        self.document.text.span(start as usize..end as usize)
    }

    pub fn root(self) -> Node<'a> {
        self.document.root()
    }

    pub fn is_null(self) -> bool {
        self.slot().kind == Kind::Null
    }

    /// Whether this is a scalar with neither quotes nor a `!!str` tag.
    pub fn is_bare(self) -> bool {
        let span = self.span();
        self.scalar() == Some(span.as_str()) && !span.before().trim_end().ends_with("!!str")
    }

    pub fn is_map(self) -> bool {
        self.slot().kind == Kind::Map
    }

    pub fn is_list(self) -> bool {
        self.slot().kind == Kind::List
    }

    /// A scalar's raw text, for a number or a keyword. Read text that is kept with [`Node::text`], which checks it.
    pub fn scalar(self) -> Option<&'a str> {
        matches!(self.slot().kind, Kind::Scalar | Kind::MergeKey).then(|| self.pooled())
    }

    pub fn redactable(self) -> Option<Redactable> {
        let real = self.scalar()?;
        Some(Redactable::new(real, self.document.redacted.get(&self.index).map_or(real, |written| written)))
    }

    /// A key's text.
    pub fn name(self) -> &'a str {
        self.scalar().unwrap_or_default()
    }

    /// A list's items. Any other node has none.
    pub fn items(self) -> impl Iterator<Item = Node<'a>> {
        self.children(Kind::List)
    }

    /// A list's items, or the node itself, since people write one value where a list is expected. Null gives nothing.
    pub fn one_or_many(self) -> impl Iterator<Item = Node<'a>> {
        self.items().chain((!self.is_list() && !self.is_null()).then_some(self))
    }

    /// A map's keys and values, with merge keys applied and duplicates kept. Any other node has none.
    pub fn entries(self) -> Vec<(Node<'a>, Node<'a>)> {
        let (merges, mut entries): (Vec<_>, Vec<_>) =
            self.own_entries().partition(|(key, _)| key.slot().kind == Kind::MergeKey);
        if !merges.is_empty() {
            let mut taken: HashSet<&str> = entries.iter().map(|(key, _)| key.name()).collect();
            let merged = merges.iter().flat_map(|(_, maps)| maps.one_or_many()).flat_map(Node::entries);
            entries.extend(merged.filter(|(key, _)| taken.insert(key.name())));
        }
        entries
    }

    /// The entries of a map, or of a list of maps, sorted by key. Keys that sort before `start` are left out.
    /// They are sorted only once, as thousands of `$ref`s from any number of files may go through one map.
    pub fn sorted_entries(self, start: &str) -> impl Iterator<Item = (Node<'a>, Node<'a>)> + use<'a> {
        let document = self.document;
        let sorted = document.sorted.get(&self.index).unwrap_or_else(|| {
            let mut entries: Vec<_> = self.one_or_many().flat_map(Node::entries).collect();
            entries.sort_by_key(|(key, _)| key.name());
            document.sorted.insert(self.index, entries.iter().map(|(key, value)| (key.index, value.index)).collect())
        });
        let from = sorted.partition_point(|&(key, _)| document.node(key).name() < start);
        sorted[from..].iter().map(|&(key, value)| (document.node(key), document.node(value)))
    }

    /// Each key that `is_wanted` at any depth below this node, with its value. Aliases are not followed.
    pub fn find_below(self, is_wanted: impl Fn(&str) -> bool) -> impl Iterator<Item = (Node<'a>, Node<'a>)> {
        let node = move |index| self.document.node(index);
        let pairs = (self.index + 2..self.subtree().end).map(move |value| (node(value - 1), node(value)));
        pairs.filter(move |(key, _)| key.scalar().is_some_and(&is_wanted))
    }

    /// Hashes the content of the node and its descendants, but not their positions. Aliases are not followed.
    pub fn hash_content(self, hasher: &mut impl Hasher) {
        for node in self.subtree().map(|index| Node { index, ..self }) {
            let Slot { kind, payload, .. } = node.slot();
            (kind, payload.len()).hash(hasher);
            if matches!(kind, Kind::Scalar | Kind::Unset) {
                (node.pooled(), self.document.redacted.get(&node.index)).hash(hasher);
            }
        }
    }

    /// The first value under `key` in any letter case, for keys that routing does not depend on.
    pub fn get(self, key: &str) -> Option<Node<'a>> {
        let has_key = |(name, _): &(Node<'_>, Node<'_>)| name.name().eq_ignore_ascii_case(key);
        // Most maps have no merge key, and then need no list of their entries.
        let first = self.own_entries().find(|entry| has_key(entry) || entry.0.slot().kind == Kind::MergeKey)?;
        let (_, value) = if has_key(&first) { first } else { self.entries().into_iter().find(has_key)? };
        Some(value)
    }
}
