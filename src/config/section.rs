//! A table of config.toml, with `CC_` variables laid over it.

use std::cell::{Cell, RefCell};
use std::ops::RangeInclusive;

use super::ProcessEnv;
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::duration;
use crate::base::fields::{Fields, duplicate_key, nearest, unknown_key};
use crate::base::text::{Origin, Span, Text, quoted};
use crate::base::tree::{Document, Node};

/// Variables for other programs start with `CC_` too, so only these are reported when unused.
const OUR_PREFIXES: [&str; 5] = ["CC_ROUTER_", "CC_ADAPTER_", "CC_SECURITY_", "CC_ENVIRONMENTS_", "CC_APIS_"];

struct Override {
    upper_name: String,
    value: Document,
    used: Cell<bool>,
}

/// What all sections of one file share.
pub struct Reader<'a> {
    report: &'a Report,
    overrides: Vec<Override>,
    /// Every key that was asked for, as (table, key).
    asked: RefCell<Vec<(String, &'static str)>>,
    /// Unread keys are reported last, when it is known which table each would belong in.
    unknown: RefCell<Vec<(Span, String, Vec<&'static str>)>>,
}

impl<'a> Reader<'a> {
    pub fn new(env: &ProcessEnv, report: &'a Report) -> Reader<'a> {
        let overrides = env.iter().filter(|(name, _)| name.to_ascii_uppercase().starts_with("CC_"));
        let overrides = overrides.map(|(name, value)| Override {
            upper_name: name.to_ascii_uppercase(),
            value: Document::of_scalar(&Text::new(name, value, Origin::Variable)),
            used: Cell::new(false),
        });
        Reader { report, overrides: overrides.collect(), asked: RefCell::default(), unknown: RefCell::default() }
    }

    pub fn root(&'a self, node: Node<'a>) -> Section<'a> {
        let fields = Fields::of([node], self.report);
        Section { reader: self, fields, path: String::new(), prefixes: vec!["CC".into()], span: None }
    }

    /// Reports what was never read.
    pub fn finish(&self) {
        let asked = self.asked.borrow();
        let places: Vec<String> = asked.iter().map(|(table, _)| place_of(table)).collect();
        let elsewhere: Vec<(&str, &str)> =
            asked.iter().zip(&places).map(|((_, key), place)| (*key, &**place)).collect();
        for (span, name, known) in self.unknown.borrow().iter() {
            self.report.add(unknown_key(name, span, known, &elsewhere));
        }
        let variables: Vec<String> = asked.iter().map(|(table, key)| variable_name("CC", &join(table, key))).collect();
        for unused in self.overrides.iter().filter(|variable| !variable.used.get()) {
            if OUR_PREFIXES.iter().any(|prefix| unused.upper_name.starts_with(prefix)) {
                let near = nearest(&unused.upper_name, variables.iter().map(String::as_str));
                let advice = near.map(|near| format!("; did you mean {near}?")).unwrap_or_default();
                let message = format!("this variable names no key that hourgate uses{advice}");
                self.report.add(Diagnostic::warning(Code::UnknownKey, &unused.value.root().span(), message));
            }
        }
    }
}

fn place_of(table: &str) -> String {
    if table.is_empty() { "at the top level".into() } else { format!("under [{}]", table.replace('*', "NAME")) }
}

fn join(table: &str, key: &str) -> String {
    if table.is_empty() { key.into() } else { format!("{table}.{key}") }
}

fn variable_name(prefix: &str, key: &str) -> String {
    format!("{prefix}_{}", key.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_"))
}

pub struct Section<'a> {
    reader: &'a Reader<'a>,
    fields: Fields<'a>,
    /// With `*` for a name that the user chose.
    path: String,
    /// The table's name as a `CC_` variable, in each of its spellings.
    prefixes: Vec<String>,
    span: Option<Span>,
}

impl<'a> Section<'a> {
    pub fn report(&self) -> &'a Report {
        self.reader.report
    }

    /// Where the table, or a variable for one of its keys, is; `None` if it is absent.
    pub fn span(&self) -> Option<Span> {
        let inside = |variable: &&Override| {
            self.prefixes.iter().any(|prefix| variable.upper_name.starts_with(&format!("{prefix}_")))
        };
        self.span.clone().or_else(|| Some(self.reader.overrides.iter().find(inside)?.value.root().span()))
    }

    fn child(&self, name: &str, label: &str, entries: &[(Node<'a>, Node<'a>)]) -> Section<'a> {
        Section {
            reader: self.reader,
            fields: Fields::of(entries.iter().map(|(_, table)| *table), self.report()),
            path: join(&self.path, label),
            prefixes: self.prefixes.iter().map(|prefix| variable_name(prefix, name)).collect(),
            span: entries.first().map(|(key, _)| key.span()),
        }
    }

    pub fn table(&self, name: &'static str) -> Section<'a> {
        self.child(name, name, &self.fields.all(&[name]))
    }

    /// Reads `other` as a second spelling of this table.
    pub fn or(mut self, other: Section<'a>) -> Section<'a> {
        self.fields.extend(other.fields);
        self.prefixes.extend(other.prefixes);
        self.span = self.span.or(other.span);
        self
    }

    /// The tables of `[[name]]`.
    pub fn array(&self, name: &'static str) -> Vec<Section<'a>> {
        let lists = self.fields.all(&[name]).into_iter();
        let items = lists.flat_map(|(_, list)| list.one_or_many()).enumerate();
        items.map(|(index, item)| self.child(&format!("{name}_{index}"), name, &[(item, item)])).collect()
    }

    /// Tables under names that the user chose, which keep their letter case.
    pub fn named_tables(self) -> impl Iterator<Item = (Node<'a>, Section<'a>)> {
        let entries = self.fields.take_where(|_| true).into_iter();
        entries.map(move |(name, table)| (name, self.child(name.name(), "*", &[(name, table)])))
    }

    /// Values under names that the user chose.
    pub fn named_values(&self) -> Vec<(&'a str, Node<'a>)> {
        self.reader.asked.borrow_mut().push((self.path.clone(), "*"));
        let entries = self.fields.take_where(|_| true).into_iter();
        entries.map(|(name, value)| (name.name(), self.overriding(name.name()).unwrap_or(value))).collect()
    }

    fn overriding(&self, key: &str) -> Option<Node<'a>> {
        let names: Vec<String> = self.prefixes.iter().map(|prefix| variable_name(prefix, key)).collect();
        let matching = self.reader.overrides.iter().filter(|variable| names.contains(&variable.upper_name));
        matching.inspect(|variable| variable.used.set(true)).last().map(|variable| variable.value.root())
    }

    pub fn key(&self, name: &'static str) -> Option<Node<'a>> {
        self.fields.all(&[name]).first().map(|(key, _)| *key)
    }

    /// The value under one of `spellings`, and which of them it was. A variable beats the file.
    pub fn value_in(&self, spellings: &[&'static str]) -> Option<(&'static str, Node<'a>)> {
        self.reader.asked.borrow_mut().extend(spellings.iter().map(|key| (self.path.clone(), *key)));
        let written = self.fields.all(spellings);
        let &(first_key, first_value) = match written.first() {
            Some(first) => first,
            None => return self.variable_in(spellings),
        };
        for (key, value) in &written[1..] {
            if !key.name().eq_ignore_ascii_case(first_key.name()) || !same_scalar(*value, first_value) {
                self.report().add(duplicate_key(*key, first_key));
            }
        }
        let spelling = spellings.iter().find(|name| name.eq_ignore_ascii_case(first_key.name().trim()))?;
        self.variable_in(spellings).or(Some((spelling, first_value)))
    }

    fn variable_in(&self, spellings: &[&'static str]) -> Option<(&'static str, Node<'a>)> {
        spellings.iter().find_map(|key| Some((*key, self.overriding(key)?)))
    }

    pub fn value(&self, name: &'static str) -> Option<Node<'a>> {
        self.value_in(&[name]).map(|(_, value)| value)
    }

    pub fn line(&self, name: &'static str) -> Option<String> {
        self.value(name)?.line(self.report())
    }

    pub fn words(&self, name: &'static str) -> Option<Vec<String>> {
        Some(self.value(name)?.words(self.report()))
    }

    pub fn boolean(&self, name: &'static str) -> Option<bool> {
        self.value(name)?.boolean(self.report())
    }

    pub fn integer(&self, name: &'static str, range: RangeInclusive<u32>) -> Option<u32> {
        self.value(name)?.integer(range, self.report())
    }

    pub fn one_of<T: Copy>(&self, name: &'static str, choices: &[(&str, T)]) -> Option<T> {
        self.value(name)?.one_of(choices, self.report())
    }

    /// Names, once each, the Choreo Connect settings that hourgate does not act on.
    pub fn not_supported(&self, names: &[&'static str]) {
        for name in names {
            if let Some(key) = self.key(name) {
                let message = format!("hourgate does not act on {}", quoted(&join(&self.path, name)));
                self.report().add(
                    Diagnostic::warning(Code::NotSupported, &key.span(), message)
                        .help("remove it to silence this warning"),
                );
            }
        }
    }

    pub fn finish(&self) {
        let unread = self.fields.unread().map(|key| (key.span(), key.name().to_owned(), self.fields.asked()));
        self.reader.unknown.borrow_mut().extend(unread);
    }
}

/// Reads a table to its end.
pub fn within<T>(table: Section<'_>, read: impl FnOnce(&Section<'_>) -> T) -> T {
    let value = read(&table);
    table.finish();
    value
}

fn same_scalar(a: Node<'_>, b: Node<'_>) -> bool {
    let (Some(a), Some(b)) = (a.scalar(), b.scalar()) else { return false };
    a == b || duration::number(a).is_some_and(|a| Some(a) == duration::number(b))
}
