//! Reads keys, the same way in config.toml and in API files.
//!
//! A [`Reader`] reads one file. A [`Block`] is one of its tables or maps, and a [`Key`] is declared in a block and read
//! as a value or as another block. A [`Setting`] is a value with the key and the line that gave it.
//!
//! A key is declared once, where it is read, with its description, its type and its default:
//!
//! ```text
//! retry.key("maxRetryCount", "The most retries.").or(COUNT, 5)
//! ```
//!
//! Its `CC_` variable (`overrides`), the hints for a misspelling of it (`unknown`), and its JSON Schema (`schema`) all
//! follow. A key of the whole gateway is declared in a [`GatewayTable`], which also asks for its [`Risk`].
//! Start reading at `key.rs`.

mod block;
mod gateway_table;
mod key;
mod overrides;
mod schema;
mod setting;
pub mod types;
mod unknown;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use crate::base::{Fields, Misplaced, Node, Report};
pub use block::{Block, Hints, not_supported};
pub use gateway_table::{GatewayTable, GatewayValue, Harm, Risk};
pub use key::{Entry, Key};
use overrides::{Overrides, TablePath};
use schema::Schema;
#[cfg(test)]
pub use schema::assert_schema;
pub use schema::reference;
pub use setting::{Position, Setting};
pub use types::{BOOLEAN, COUNT, Custom, Integer, LINE, OneOf, POSITIVE, TEXT, ValueType, WORDS, is_word, or_off};
pub use unknown::Strictness;
use unknown::UnknownKey;

/// The process's environment variables.
pub type ProcessEnv = BTreeMap<String, String>;

/// What all blocks of one file share.
pub struct Reader<'a> {
    pub report: &'a Report,
    overrides: Overrides,
    /// Every key of config.toml that was declared, as (table, key), in the order of reading.
    declared: RefCell<Vec<(Rc<str>, &'static str)>>,
    /// The unknown keys of config.toml. They are reported last, when the keys of every table are known.
    unknown: RefCell<Vec<UnknownKey>>,
    values: RefCell<Vec<GatewayValue>>,
    /// Set while the readers run on an empty document, to describe it.
    schema: Option<&'a Schema>,
}

impl<'a> Reader<'a> {
    pub fn new(report: &'a Report) -> Reader<'a> {
        let (overrides, declared, unknown, values) = Default::default();
        Reader { report, overrides, declared, unknown, values, schema: None }
    }

    /// Lays the `CC_` variables of `env` over the file.
    pub fn with_overrides(self, env: &ProcessEnv) -> Reader<'a> {
        Reader { overrides: Overrides::from_env(env), ..self }
    }

    /// The top level of config.toml.
    pub fn config(&'a self, root: Node<'a>) -> GatewayTable<'a> {
        let mut block = self.block(Fields::new([root], self.report), Strictness::Strict);
        (block.path, block.hints) = (Some(TablePath::root()), None);
        GatewayTable::new(block.described_at(""))
    }

    fn list(&self, name: String, text: String, risk: Risk) {
        self.values.borrow_mut().push(GatewayValue { name, text, risk });
    }

    /// Reports the keys and variables of config.toml that were never read. Every block must have been dropped.
    /// `hints` are for the keys of blocks that may be absent. Gives the settings of the whole gateway.
    pub fn finish(&self, hints: Hints) -> Vec<GatewayValue> {
        let mut declared = self.declared.take();
        // The declared keys serve only for hints, and a large file has many.
        if self.unknown.borrow().is_empty() && self.overrides.are_all_used() {
            declared.clear();
        }
        let mut seen = BTreeSet::new();
        let declared: Vec<_> = declared.iter().filter(|each| seen.insert(*each)).collect();
        let places: Vec<_> = declared.iter().map(|(table, key)| (*key, place_of(table))).collect();
        let mut elsewhere: Vec<Misplaced<'_>> = places.iter().map(|(key, place)| (*key, place.as_str())).collect();
        elsewhere.extend(hints);
        for unknown in self.unknown.take() {
            unknown.report(&elsewhere, self.report);
        }
        self.overrides.report_unused(declared.iter().map(|(table, key)| (&**table, *key)), self.report);
        self.values.take()
    }
}

/// The keys that `read` declares directly in the block that it is given.
pub fn declared_keys<T>(read: impl FnOnce(&Block<'_>) -> T) -> Vec<&'static str> {
    let report = Report::default();
    let reader = Reader::new(&report);
    let block = reader.block(Fields::new(None, &report), Strictness::Open);
    read(&block);
    block.fields.asked()
}

fn place_of(table: &str) -> String {
    if table.is_empty() { "at the top level".into() } else { format!("under [{}]", table.replace('*', "NAME")) }
}
