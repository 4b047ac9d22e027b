//! Reads keys, the same way in config.toml and in API files.
//!
//! A key is declared once, where it is read, with its description, its type and its default:
//!
//! ```text
//! retry.key("maxRetryCount", "The most retries.").or(Integer(0..=u32::MAX), 5)
//! ```
//!
//! Its `CC_` variable, the hints for a misspelling of it, its line in `diff` and its JSON Schema all follow.

mod block;
mod describe;
mod key;
mod overrides;
mod schema;
mod setting;
pub mod types;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use crate::base::diagnostic::{Diagnostic, Report};
use crate::base::fields::Fields;
use crate::base::near_miss::{Misplaced, guess, unknown_key};
use crate::base::text::Span;
use crate::base::tree::Node;
pub use block::{Block, Hints};
pub use key::{Entry, Key};
use overrides::{Overrides, TablePath};
use schema::Schema;
#[cfg(test)]
pub use schema::assert_schema;
pub use schema::reference;
pub use setting::{Position, Setting};

/// The process's environment variables.
pub type ProcessEnv = BTreeMap<String, String>;

/// The values in force under the names that `diff` gives them, defaults included.
pub type Values = Vec<(String, String)>;

/// What all blocks of one file share.
pub struct Reader<'a> {
    pub report: &'a Report,
    overrides: Overrides,
    /// Every key of config.toml that was declared, as (table, key), in the order of reading.
    declared: RefCell<Vec<(Rc<str>, &'static str)>>,
    /// Reported last, when it is known which table each would belong in.
    unknown: RefCell<Vec<UnknownKey>>,
    values: RefCell<Values>,
    /// Values that are an error wherever no key takes them.
    vital_words: &'static [&'static str],
    /// Keys that are an error wherever they are not read.
    vital_keys: &'static [&'static str],
    /// What the variables for the [strict](Block::strict) tables start with.
    strict_prefixes: RefCell<Vec<String>>,
    /// Set while the readers run on an empty document, to describe it.
    schema: Option<&'a Schema>,
}

struct UnknownKey {
    name: String,
    span: Span,
    /// The keys of its table.
    known: Vec<&'static str>,
    /// The keys of its table of which a near miss is an error.
    vital: Vec<&'static str>,
    /// Its table is strict, or it is or holds a vital word or key.
    is_vital: bool,
}

impl<'a> Reader<'a> {
    pub fn new(report: &'a Report) -> Reader<'a> {
        Reader {
            report,
            overrides: Overrides::default(),
            declared: RefCell::default(),
            unknown: RefCell::default(),
            values: RefCell::default(),
            vital_words: &[],
            vital_keys: &[],
            strict_prefixes: RefCell::default(),
            schema: None,
        }
    }

    /// Lays the `CC_` variables of `env` over the file.
    pub fn with_overrides(self, env: &ProcessEnv) -> Reader<'a> {
        Reader { overrides: Overrides::of(env), ..self }
    }

    /// Makes it an error for an unknown key or variable to have one of these values.
    pub fn with_vital_words(self, vital_words: &'static [&'static str]) -> Reader<'a> {
        Reader { vital_words, ..self }
    }

    /// Makes it an error for an unknown key to be one of these, or to have one below.
    pub fn with_vital_keys(self, vital_keys: &'static [&'static str]) -> Reader<'a> {
        Reader { vital_keys, ..self }
    }

    fn is_vital(&self, key: &str, value: Node<'_>) -> bool {
        let is = |vital: &[&str], text: &str| vital.iter().any(|vital| text.trim().eq_ignore_ascii_case(vital));
        is(self.vital_keys, key)
            || is(self.vital_words, value.name())
            || value.one_or_many().flat_map(Node::entries).any(|(key, inner)| self.is_vital(key.name(), inner))
    }

    /// The top level of config.toml.
    pub fn config(&'a self, root: Node<'a>) -> Block<'a> {
        Block::new(self, Fields::of([root], self.report)).in_config(TablePath::root()).closed(None).described_at("")
    }

    /// The top level of an API file, a path or an operation. Most of its keys are documentation, so it reports none
    /// as unknown.
    pub fn open_block(&'a self, fields: Fields<'a>) -> Block<'a> {
        Block::new(self, fields)
    }

    /// Reports the keys and variables of config.toml that were never read. Every block must have been dropped.
    /// `hints` are for the keys of blocks that may be absent.
    pub fn finish(&self, hints: Hints) -> Values {
        let mut declared = self.declared.take();
        // They are only for hints, and there may be many.
        if self.unknown.borrow().is_empty() && self.overrides.are_all_used() {
            declared.clear();
        }
        let mut seen = BTreeSet::new();
        let declared: Vec<_> = declared.iter().filter(|each| seen.insert(*each)).collect();
        let places: Vec<String> = declared.iter().map(|(table, _)| place_of(table)).collect();
        let elsewhere: Vec<Misplaced<'_>> = declared
            .iter()
            .zip(&places)
            .map(|((_, key), place)| (*key, &**place))
            .chain(hints.iter().copied())
            .collect();
        for UnknownKey { name, span, known, vital, is_vital } in self.unknown.take() {
            let is_vital = is_vital || guess(&name, &known, &elsewhere).is_some_and(|key| vital.contains(&key));
            self.report_unknown(unknown_key(&name, &span, &known, &elsewhere), is_vital);
        }
        for (value, diagnostic) in self.overrides.unused(declared.iter().map(|(table, key)| (&**table, *key))) {
            let name = value.span().text.name.to_ascii_uppercase();
            let is_strict = self.strict_prefixes.borrow().iter().any(|prefix| name.starts_with(prefix));
            self.report_unknown(diagnostic, is_strict || self.is_vital("", value));
        }
        self.values.take()
    }

    fn report_unknown(&self, diagnostic: Diagnostic, is_vital: bool) {
        let help = "correct or remove it; a slip here could leave APIs open, so it is an error";
        self.report.add(if is_vital { diagnostic.into_error().help(help) } else { diagnostic });
    }
}

fn place_of(table: &str) -> String {
    if table.is_empty() { "at the top level".into() } else { format!("under [{}]", table.replace('*', "NAME")) }
}
