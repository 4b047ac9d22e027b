//! Reads a map by key in any letter case, and keeps track of the keys that nobody has read.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;

use xxhash_rust::xxh3::Xxh3Default;

use super::{Code, Diagnostic, Node, Report, quoted};

pub struct Fields<'a> {
    /// Each key, its value, and whether it was read.
    entries: Vec<(Node<'a>, Node<'a>, Cell<bool>)>,
    asked: RefCell<Vec<&'static str>>,
    pub report: &'a Report,
}

impl<'a> Fields<'a> {
    /// Reads several maps as one, as when a table has two spellings. An empty value is an empty map.
    pub fn new(maps: impl IntoIterator<Item = Node<'a>>, report: &'a Report) -> Fields<'a> {
        let mut entries = Vec::new();
        for map in maps {
            if !map.is_map() && !map.is_null() {
                map.reject("keys with values", report);
            }
            entries.extend(map.entries().into_iter().map(|(key, value)| (key, value, Cell::new(false))));
        }
        Fields { entries, asked: RefCell::default(), report }
    }

    /// Reads maps that lie over each other, as a `$ref`'s siblings lie over its target: the first with a key wins.
    pub fn layered(maps: &[Node<'a>], report: &'a Report) -> Fields<'a> {
        let mut fields = Fields::new(None, report);
        for map in maps {
            let above: HashSet<&str> = fields.entries.iter().map(|(key, ..)| key.name()).collect();
            let own = Fields::new([*map], report).entries.into_iter();
            fields.entries.extend(own.filter(|(key, ..)| key.name() != "$ref" && !above.contains(key.name())));
        }
        fields
    }

    /// Moves the keys of `other` here.
    pub fn append(&mut self, other: &mut Fields<'a>) {
        self.entries.append(&mut other.entries);
    }

    /// Every key and value under one of `names`. They count as read.
    pub fn all(&self, names: &[&'static str]) -> Vec<(Node<'a>, Node<'a>)> {
        self.asked.borrow_mut().extend(names);
        self.take_where(|key| names.iter().any(|name| name.eq_ignore_ascii_case(key.trim())))
    }

    pub fn take_where(&self, wanted: impl Fn(&str) -> bool) -> Vec<(Node<'a>, Node<'a>)> {
        let matching = self.entries.iter().filter(|(key, ..)| wanted(key.name()));
        matching.inspect(|(.., used)| used.set(true)).map(|(key, value, _)| (*key, *value)).collect()
    }

    /// The first key and value under any of `names`. A second is reported.
    pub fn entry(&self, names: &[&'static str]) -> Option<(Node<'a>, Node<'a>)> {
        let found = self.all(names);
        for (key, _) in found.iter().skip(1) {
            self.report.add(duplicate_key(*key, found[0].0));
        }
        found.first().copied()
    }

    pub fn get(&self, name: &'static str) -> Option<Node<'a>> {
        self.entry(&[name]).map(|(_, value)| value)
    }

    /// The value of a key that is documentation. It stays unread, and may be repeated.
    pub fn peek(&self, name: &str) -> Option<Node<'a>> {
        self.entries.iter().find(|(key, ..)| key.name().eq_ignore_ascii_case(name)).map(|(_, value, _)| *value)
    }

    pub fn nested(&self, name: &'static str) -> Fields<'a> {
        Fields::new(self.get(name), self.report)
    }

    pub fn asked(&self) -> Vec<&'static str> {
        self.asked.borrow().clone()
    }

    pub fn entries(&self) -> impl Iterator<Item = (Node<'a>, Node<'a>)> {
        self.entries.iter().map(|(key, value, _)| (*key, *value))
    }

    pub fn unread(&self) -> impl Iterator<Item = Node<'a>> {
        self.unread_entries().map(|(key, _)| key)
    }

    pub fn unread_entries(&self) -> impl Iterator<Item = (Node<'a>, Node<'a>)> {
        self.entries.iter().filter(|(.., used)| !used.get()).map(|(key, value, _)| (*key, *value))
    }

    pub fn has(&self, name: &str) -> bool {
        self.peek(name).is_some()
    }

    /// Equal for maps that say the same, wherever they stand in a file. The keys `except` do not count.
    pub fn digest(&self, except: &[&str]) -> u128 {
        let mut hasher = Xxh3Default::new();
        let counts = |key: &Node<'_>| !except.iter().any(|name| key.name().eq_ignore_ascii_case(name));
        for (key, value, _) in self.entries.iter().filter(|(key, ..)| counts(key)) {
            key.hash_content(&mut hasher);
            value.hash_content(&mut hasher);
        }
        hasher.digest128()
    }
}

pub fn duplicate_key(key: Node<'_>, first: Node<'_>) -> Diagnostic {
    let spelling = if key.name() == first.name() { String::new() } else { format!(" as {}", quoted(first.name())) };
    let message = format!("{} is already set{spelling} on line {}", quoted(key.name()), first.span().line());
    Diagnostic::error(Code::DuplicateKey, &key.span(), message).help("keep one of the two")
}
