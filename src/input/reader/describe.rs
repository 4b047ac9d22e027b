//! What a block adds to the JSON Schema. Nothing is added unless a schema is being recorded.

use serde_json::{Value, json};

use super::{Block, Strictness};

impl<'a> Block<'a> {
    /// Puts its keys in the schema at a JSON pointer.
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
