//! `urls` as it is written: one entry or a list, each a URL or `{ url, weight }`.

use serde_json::{Value, json};

use crate::base::{Node, Origin, Redactable, Span, Spanned};
use crate::input::config::{OrVariable, Written};
use crate::input::reader::{Block, Entry, Integer, Key, Setting, ValueType};

pub const WEIGHT: Integer = Integer(0..=10_000);

/// The URLs as written. Each environment fills in their variables.
pub type Urls = Setting<Vec<WrittenUrl>>;

#[derive(Clone)]
pub struct WrittenUrl {
    pub text: Redactable,
    pub span: Span,
    pub weight: Option<Box<Spanned<Written<u32>>>>,
}

impl From<Spanned<Redactable>> for WrittenUrl {
    fn from(Spanned { value, span }: Spanned<Redactable>) -> WrittenUrl {
        WrittenUrl { text: value, span, weight: None }
    }
}

pub fn entry<'a>(key: Key<'_, 'a>) -> Option<Entry<'a>> {
    key.defined_as("urls").entry(schema)
}

fn schema() -> Value {
    let mut weight = OrVariable(WEIGHT).schema();
    weight["description"] = "Its share of the requests, against the other URLs' weights. 0 gets none.".into();
    weight["default"] = 1.into();
    let entry = json!({
        "type": ["string", "object"],
        "properties": {"url": {"type": "string", "description": "The backend, path included."}, "weight": weight},
        "required": ["url"],
        "additionalProperties": false,
    });
    json!({"anyOf": [entry, {"type": "array", "items": entry}]})
}

/// Reads `list`, which is the value of one of `block`'s keys.
pub fn read<'a>(list: Node<'a>, block: &Block<'a>) -> Vec<WrittenUrl> {
    // A URL may have a comma, but a `CC_` variable has no other way to give a list.
    if list.span().text.origin == Origin::Variable {
        return list.listed(block.report()).into_iter().map(WrittenUrl::from).collect();
    }
    list.one_or_many().filter_map(|entry| read_entry(entry, block)).collect()
}

fn read_entry<'a>(entry: Node<'a>, parent: &Block<'a>) -> Option<WrittenUrl> {
    if !entry.is_map() {
        return entry.text(parent.report()).map(WrittenUrl::from);
    }
    let block = parent.item(entry);
    let (url, weight) = (block.fields.get("url"), block.fields.get("weight"));
    let weight = weight.and_then(|weight| {
        let value = OrVariable(WEIGHT).read(weight, "weight", block.report())?;
        Some(Box::new(Spanned { value, span: weight.span() }))
    });
    let Some(url) = url else {
        entry.reject("a URL, or `url` with its `weight`", block.report());
        return None;
    };
    Some(WrittenUrl { weight, ..url.text(block.report())?.into() })
}
