//! The types of values that many keys share.

use std::ops::RangeInclusive;

use serde_json::{Value, json};

use crate::base::diagnostic::Report;
use crate::base::redactable::Redactable;
use crate::base::tree::Node;

/// The pattern of a string that config.toml fills in from the environment.
const FROM_ENV: &str = r"\$env\{";

/// How one kind of value is read, described and written back.
pub trait ValueType {
    type Value;

    /// `None` for a value that is unset, or wrong and reported. `key` is for messages.
    fn read(&self, node: Node<'_>, key: &'static str, report: &Report) -> Option<Self::Value>;

    fn schema(&self) -> Value;

    /// As a user would write it, for the schema's default.
    fn to_json(&self, value: &Self::Value) -> Value;

    /// For `diff`.
    fn to_text(&self, value: &Self::Value) -> String {
        match self.to_json(value) {
            Value::String(text) => text,
            other => other.to_string(),
        }
    }
}

pub struct Boolean;

impl ValueType for Boolean {
    type Value = bool;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<bool> {
        node.boolean(report)
    }

    fn schema(&self) -> Value {
        json!({"type": ["boolean", "string"], "pattern": format!("^(true|false)$|{FROM_ENV}")})
    }

    fn to_json(&self, value: &bool) -> Value {
        json!(value)
    }
}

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
pub struct AnyText;

impl ValueType for AnyText {
    type Value = Redactable;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<Redactable> {
        node.text(report).map(|text| text.value)
    }

    fn schema(&self) -> Value {
        json!({"type": "string"})
    }

    fn to_json(&self, text: &Redactable) -> Value {
        json!(text)
    }
}

/// Text that is fit for an HTTP header or a file name.
pub struct Line;

impl ValueType for Line {
    type Value = Redactable;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<Redactable> {
        node.line(report)
    }

    fn schema(&self) -> Value {
        json!({"type": "string"})
    }

    fn to_json(&self, line: &Redactable) -> Value {
        json!(line)
    }
}

/// A list of lines, or one string with commas.
pub struct Words;

impl ValueType for Words {
    type Value = Vec<Redactable>;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<Vec<Redactable>> {
        Some(node.words(report))
    }

    fn schema(&self) -> Value {
        json!({"type": ["array", "string"], "items": {"type": "string"}})
    }

    fn to_json(&self, words: &Vec<Redactable>) -> Value {
        json!(words)
    }
}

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
