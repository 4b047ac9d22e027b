//! Writes a JSON document as its difference from a base, and expands that difference again.
//!
//! | in a delta | means |
//! |---|---|
//! | a key that is left out | The key has the base's value. |
//! | `"$absent"` | The base has this key, and the document does not. |
//! | `[2]`, as a key | This is the delta of the list's item 2. |
//! | `[2..5]`, as a key | These items stand in the place of the list's items 2, 3 and 4. |
//! | `$like: NAME` | This object's base is the earlier object of that name. `NAME #2` is the second of that name. |
//! | `$like: null` | This object has no base. |

use std::collections::BTreeSet;
use std::rc::Rc;

use serde_json::{Map, Value, json};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const LIKE: &str = "$like";
const ABSENT: &str = "$absent";

/// The named objects that have been written so far, any of which can be the base of a later object.
#[derive(Clone, Default)]
pub struct Dictionary {
    entries: Vec<Rc<Entry>>,
    /// Whether every object's keys are sorted. Otherwise a key that the base lacks comes after the base's keys.
    has_sorted_keys: bool,
}

struct Entry {
    name: String,
    /// The name, numbered if an earlier entry has it too.
    id: String,
    value: Value,
    leaves: BTreeSet<u64>,
}

/// What a later object can call this one: its own name, its request, or its kind. Most small objects have no name.
fn name(value: &Value) -> Option<String> {
    if let Some(name) = value["name"].as_str() {
        // The digests in a cluster's name change with its content, and references should not.
        name.split('~').next().map(Into::into)
    } else if let (Some(method), Some(path)) = (value["method"].as_str(), value["path"].as_str()) {
        Some(format!("{method} {path}"))
    } else if value["match"].is_object() {
        Some("unnamed route".into())
    } else if value["filter"].is_object() {
        Some("reply mapper".into())
    } else {
        value["@type"].as_str()?.rsplit('.').next().map(Into::into)
    }
}

/// A hash of each scalar with the keys that lead to it. Two objects are alike if they share most of these.
fn leaves(value: &Value) -> BTreeSet<u64> {
    let (mut leaves, mut pending) = (BTreeSet::new(), vec![(value, 0)]);
    while let Some((value, path)) = pending.pop() {
        let below = |text: &str| xxh3_64_with_seed(text.as_bytes(), path);
        match value {
            Value::Object(fields) => pending.extend(fields.iter().map(|(key, field)| (field, below(key)))),
            Value::Array(items) => pending.extend(items.iter().map(|item| (item, path))),
            Value::String(text) => _ = leaves.insert(below(text)),
            _ => _ = leaves.insert(below(&value.to_string())),
        }
    }
    leaves
}

/// Unlike `==`, this also compares the order of keys.
fn is_same(left: &Value, right: &Value) -> bool {
    left == right && serde_json::to_vec(left).unwrap() == serde_json::to_vec(right).unwrap()
}

impl Dictionary {
    pub fn with_sorted_keys() -> Dictionary {
        Dictionary { entries: Vec::new(), has_sorted_keys: true }
    }

    /// Gives the delta that turns `base` into `value`. A null base stands for none.
    pub fn shorten(&mut self, value: &Value, base: &Value) -> Value {
        match (value, base) {
            (Value::Object(_), _) => self.shorten_object(value, base),
            (Value::Array(items), Value::Array(old)) if !items.is_empty() && !old.is_empty() => {
                self.shorten_list(items, old)
            }
            (Value::Array(items), _) => items.iter().map(|item| self.shorten(item, &Value::Null)).collect(),
            _ => value.clone(),
        }
    }

    fn shorten_object(&mut self, value: &Value, base: &Value) -> Value {
        let (fields, nearest) = (value.as_object().unwrap(), self.nearest(value, base));
        let mut delta = Map::new();
        let mut base = base;
        if let Some(entry) = &nearest {
            delta.insert(LIKE.into(), json!(entry.id));
            base = &entry.value;
        }
        if !base.is_null() && !self.can_patch(base, fields) {
            delta.insert(LIKE.into(), Value::Null);
            base = &Value::Null;
        }
        for (key, field) in fields {
            if !base.get(key).is_some_and(|old| is_same(old, field)) {
                delta.insert(key.clone(), self.shorten(field, &base[key]));
            }
        }
        for key in base.as_object().into_iter().flat_map(Map::keys).filter(|key| !fields.contains_key(*key)) {
            delta.insert(key.clone(), json!(ABSENT));
        }
        self.remember(value);
        delta.into()
    }

    fn shorten_list(&mut self, items: &[Value], old: &[Value]) -> Value {
        let mut delta = Map::new();
        if items.len() == old.len() {
            for (index, (item, old)) in items.iter().zip(old).enumerate().filter(|(_, (new, old))| !is_same(new, old)) {
                delta.insert(format!("[{index}]"), self.shorten(item, old));
            }
        } else {
            let start = items.iter().zip(old).take_while(|(new, old)| is_same(new, old)).count();
            let from_the_end = items[start..].iter().rev().zip(old[start..].iter().rev());
            let kept = from_the_end.take_while(|(new, old)| is_same(new, old)).count();
            let between = items[start..items.len() - kept].iter().map(|item| self.shorten(item, &Value::Null));
            delta.insert(format!("[{start}..{}]", old.len() - kept), between.collect());
        }
        delta.into()
    }

    /// Undoes `shorten`, given a dictionary in the state that `shorten` began with.
    pub fn expand(&mut self, delta: &Value, base: &Value) -> Value {
        match (delta, base) {
            (Value::Object(changes), Value::Array(old)) if !changes.contains_key(LIKE) => {
                self.expand_list(changes, old)
            }
            (Value::Object(changes), _) => self.expand_object(changes, base),
            (Value::Array(items), _) => items.iter().map(|item| self.expand(item, &Value::Null)).collect(),
            _ => delta.clone(),
        }
    }

    fn expand_object(&mut self, changes: &Map<String, Value>, base: &Value) -> Value {
        let base = match changes.get(LIKE) {
            None => base.clone(),
            Some(Value::Null) => Value::Null,
            Some(id) => self.entries.iter().find(|entry| *id == entry.id).unwrap().value.clone(),
        };
        let mut fields = base.as_object().cloned().unwrap_or_default();
        for (key, change) in changes.iter().filter(|(key, _)| *key != LIKE) {
            if change == ABSENT {
                fields.shift_remove(key);
            } else {
                fields.insert(key.clone(), self.expand(change, &base[key]));
            }
        }
        if self.has_sorted_keys {
            fields.sort_keys();
        }
        let value = fields.into();
        self.remember(&value);
        value
    }

    fn expand_list(&mut self, changes: &Map<String, Value>, old: &[Value]) -> Value {
        let mut items = old.to_vec();
        let index = |text: &str| text.trim_matches(['[', ']']).parse::<usize>().unwrap();
        for (key, change) in changes {
            if let Some((start, end)) = key.split_once("..") {
                let between = change.as_array().unwrap().iter().map(|item| self.expand(item, &Value::Null));
                items.splice(index(start)..index(end), between);
            } else {
                items[index(key)] = self.expand(change, &old[index(key)]);
            }
        }
        items.into()
    }

    /// The entry that is most like a named object, if that entry is a better base than `base`, and better than none.
    fn nearest(&self, value: &Value, base: &Value) -> Option<Rc<Entry>> {
        name(value)?;
        let own = leaves(value);
        let distance = |other: &BTreeSet<u64>| own.len() + other.len() - 2 * own.intersection(other).count();
        let entry = self.entries.iter().min_by_key(|entry| distance(&entry.leaves))?;
        // The reference itself is as long as a leaf.
        (distance(&entry.leaves) + 1 < distance(&leaves(base)).min(own.len())).then(|| entry.clone())
    }

    /// Whether `base` is an object from which `expand` would give the keys of `fields` in their order.
    fn can_patch(&self, base: &Value, fields: &Map<String, Value>) -> bool {
        let Some(old) = base.as_object() else { return !base.is_array() };
        if self.has_sorted_keys {
            return true;
        }
        let kept = old.keys().filter(|key| fields.contains_key(*key));
        kept.chain(fields.keys().filter(|key| !old.contains_key(*key))).eq(fields.keys())
    }

    fn remember(&mut self, value: &Value) {
        let Some(name) = name(value) else { return };
        let namesakes: Vec<_> = self.entries.iter().filter(|entry| entry.name == name).collect();
        if namesakes.iter().any(|entry| entry.value == *value) {
            return;
        }
        let id = if namesakes.is_empty() { name.clone() } else { format!("{name} #{}", namesakes.len() + 1) };
        self.entries.push(Rc::new(Entry { name, id, value: value.clone(), leaves: leaves(value) }));
    }
}
