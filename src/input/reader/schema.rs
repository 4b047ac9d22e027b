//! The JSON Schema of a file, recorded by running its readers on a document in which every table is empty.

use std::cell::RefCell;

use serde_json::{Value, json};

use super::{Block, Strictness};
use crate::base::{Document, Node};

pub struct Schema {
    root: RefCell<Value>,
    empty: Document,
}

/// A schema that stands for the definition `name`.
pub fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/definitions/{name}")})
}

impl Schema {
    /// The empty map that every table is read from.
    pub fn empty_table(&self) -> Node<'_> {
        self.empty.root()
    }

    /// Adds the keywords of `schema` at a JSON pointer, whose steps hold no `/`.
    pub fn add(&self, pointer: &str, schema: Value) {
        let mut root = self.root.borrow_mut();
        let target = pointer.split('/').skip(1).fold(&mut *root, |parent, step| match step.parse::<usize>() {
            Ok(index) => &mut parent[index],
            Err(_) => &mut parent[step],
        });
        // A block of named values or tables is first described as closed.
        if target.is_boolean() {
            target.take();
        }
        for (keyword, value) in schema.as_object().into_iter().flatten() {
            match &**keyword {
                // Draft 7 ignores the keywords beside a `$ref`.
                "$ref" => target["allOf"] = json!([{"$ref": value}]),
                _ => target[keyword] = value.clone(),
            }
        }
    }
}

/// These do nothing unless a schema is being recorded.
impl<'a> Block<'a> {
    /// Puts the block's keys in the schema at a JSON pointer.
    pub fn described_at(mut self, pointer: &str) -> Block<'a> {
        self.schema_at = self.reader.schema.map(|_| pointer.to_owned());
        self.describe("", || match self.strictness {
            Strictness::Open => json!({"type": "object"}),
            _ => json!({"type": "object", "additionalProperties": false}),
        });
        self
    }

    /// Puts a key in the schema that is read in another way, or not at all.
    pub fn describe_unread(&self, name: &str, about: &str, schema: impl FnOnce() -> Value) {
        if self.schema_at.is_some() {
            self.describe(&format!("/properties/{name}"), || json!({"description": about}));
            self.describe(&format!("/properties/{name}"), schema);
        }
    }

    /// Tells editors which keys must be there. The caller checks that they are.
    pub fn describe_required(&self, names: &[&str]) {
        self.describe("", || json!({"required": names}));
    }

    /// Adds to the schema, at a pointer from this block's.
    pub(super) fn describe(&self, pointer: &str, schema: impl FnOnce() -> Value) {
        if let (Some(recorded), Some(at)) = (self.reader.schema, &self.schema_at) {
            recorded.add(&format!("{at}{pointer}"), schema());
        }
    }

    pub(super) fn describe_child(&self, pointer: &str, child: Block<'a>) -> Block<'a> {
        let Some(at) = &self.schema_at else { return child };
        child.described_at(&format!("{at}{pointer}"))
    }
}

/// Checks a file of `schemas/` against what `read` declares, or with `INSTA_UPDATE=always` writes it.
#[cfg(test)]
pub fn assert_schema(file: &str, title: &str, read: impl for<'a> FnOnce(&'a super::Reader<'a>, Node<'a>)) {
    use crate::base::text::{Origin, Text};
    let root = json!({"$schema": "http://json-schema.org/draft-07/schema#", "title": title});
    let empty = crate::base::tree::yaml::parse(&Text::new("", "{}", Origin::Api)).unwrap().document;
    let (schema, report) = (Schema { root: RefCell::new(root), empty }, Default::default());
    read(&super::Reader { schema: Some(&schema), ..super::Reader::new(&report) }, schema.empty_table());
    let (path, generated) = (format!("schemas/{file}"), format!("{:#}\n", schema.root.take()));
    if std::env::var("INSTA_UPDATE").is_ok_and(|mode| mode == "always") {
        std::fs::write(&path, &generated).unwrap();
    }
    assert!(std::fs::read_to_string(&path).unwrap() == generated, "{path} is out of date; run scripts/regenerate");
}
