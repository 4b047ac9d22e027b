//! The types of values that many keys share.

use std::ops::RangeInclusive;

use serde_json::{Value, json};

use crate::base::{Node, Redactable, Report};

/// The pattern of a string that config.toml fills in from the environment.
const FROM_ENV: &str = r"\$env\{";

/// How one kind of value is read, described and written back.
pub trait ValueType {
    type Value;

    /// Gives `None` if the value counts as unset, or after reporting an error. `key` is for messages.
    fn read(&self, node: Node<'_>, key: &'static str, report: &Report) -> Option<Self::Value>;

    fn schema(&self) -> Value;

    /// The value as a user would write it, for the schema's default.
    fn to_json(&self, value: &Self::Value) -> Value;

    /// The value as `diff` prints it.
    fn to_text(&self, value: &Self::Value) -> String {
        match self.to_json(value) {
            Value::String(text) => text,
            other => other.to_string(),
        }
    }
}

/// A [`ValueType`] with no parameters, given as its three functions.
pub struct Custom<T> {
    pub read: fn(Node<'_>, &Report) -> Option<T>,
    pub schema: fn() -> Value,
    pub to_json: fn(&T) -> Value,
}

impl<T> ValueType for Custom<T> {
    type Value = T;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<T> {
        (self.read)(node, report)
    }

    fn schema(&self) -> Value {
        (self.schema)()
    }

    fn to_json(&self, value: &T) -> Value {
        (self.to_json)(value)
    }
}

/// Whether the node is one of `words`, in any letter case.
pub fn is_word(node: Node<'_>, words: &[&str]) -> bool {
    node.scalar().is_some_and(|text| words.iter().any(|word| text.trim().eq_ignore_ascii_case(word)))
}

/// Writes `None` as `off`.
pub fn or_off(value: &Option<impl ToString>) -> String {
    value.as_ref().map_or_else(|| "off".into(), ToString::to_string)
}

pub const BOOLEAN: Custom<bool> = Custom {
    read: |node, report| node.boolean(report),
    schema: || json!({"type": ["boolean", "string"], "pattern": format!("^(true|false)$|{FROM_ENV}")}),
    to_json: |value| json!(value),
};

pub struct Integer(pub RangeInclusive<u32>);

/// Any whole number from 0.
pub const COUNT: Integer = Integer(0..=u32::MAX);
pub const POSITIVE: Integer = Integer(1..=u32::MAX);

impl ValueType for Integer {
    type Value = u32;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<u32> {
        node.integer(self.0.clone(), report)
    }

    fn schema(&self) -> Value {
        let pattern = format!("^[0-9]+$|{FROM_ENV}");
        json!({"type": ["integer", "string"], "minimum": self.0.start(), "maximum": self.0.end(), "pattern": pattern})
    }

    fn to_json(&self, value: &u32) -> Value {
        json!(value)
    }
}

/// Any text, as written.
pub const TEXT: Custom<Redactable> = Custom {
    read: |node, report| node.text(report).map(|text| text.value),
    schema: || json!({"type": "string"}),
    to_json: |text| json!(text),
};

/// Text that is fit for an HTTP header or a file name.
pub const LINE: Custom<Redactable> = Custom { read: |node, report| node.line(report), ..TEXT };

/// A list of lines, or one string with commas.
pub const WORDS: Custom<Vec<Redactable>> = Custom {
    read: |node, report| Some(node.words(report)),
    schema: || json!({"type": ["array", "string"], "items": {"type": "string"}}),
    to_json: |words| json!(words),
};

/// One of a few names, in any letter case.
#[derive(Clone, Copy)]
pub struct OneOf<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: PartialEq> OneOf<T> {
    pub fn name(&self, chosen: &T) -> &'static str {
        self.0.iter().find(|(_, choice)| choice == chosen).map_or("", |(name, _)| name)
    }
}

impl<T: Copy + PartialEq> ValueType for OneOf<T> {
    type Value = T;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<T> {
        node.one_of(self.0, report)
    }

    fn schema(&self) -> Value {
        let names: Vec<&str> = self.0.iter().map(|(name, _)| *name).collect();
        json!({"anyOf": [{"enum": names}, {"type": "string", "pattern": FROM_ENV}]})
    }

    fn to_json(&self, chosen: &T) -> Value {
        json!(self.name(chosen))
    }
}
