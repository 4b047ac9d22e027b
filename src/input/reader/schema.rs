//! The JSON Schema of a file, recorded by running its readers on a document in which every table is empty.

use std::cell::RefCell;

use serde_json::{Value, json};

use crate::base::tree::{Document, Node};

pub struct Schema {
    root: RefCell<Value>,
    empty: Document,
}

/// A schema that stands for the definition `name`.
pub fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/definitions/{name}")})
}

impl Schema {
    /// What every table is read from.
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
