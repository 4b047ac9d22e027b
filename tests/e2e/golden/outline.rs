//! Prints JSON in few lines, in a form close to YAML.
//!
//! A value that fits stays on one line, `a.b: 1` stands for `a: {b: 1}`, and each line of a script follows a `|`.

use serde_json::Value;

const WIDTH: usize = 160;

pub fn outline(value: &Value) -> String {
    block(value, 0).join("\n")
}

/// The lines of a value that stands `indent` columns in, without that indentation.
fn block(value: &Value, indent: usize) -> Vec<String> {
    if let Some(line) = single_line(value, indent) {
        return vec![line];
    }
    let mut lines = Vec::new();
    match value {
        Value::Object(fields) => {
            for (key, field) in fields {
                let (key, field) = dotted(key, field);
                if let Some(line) = single_line(field, indent + key.len() + 2) {
                    lines.push(format!("{key}: {line}"));
                } else {
                    lines.push(format!("{key}:"));
                    lines.extend(block(field, indent + 2).iter().map(|line| format!("  {line}")));
                }
            }
        }
        Value::Array(items) => {
            for item in items {
                for (number, line) in block(item, indent + 2).iter().enumerate() {
                    lines.push(format!("{} {line}", if number == 0 { '-' } else { ' ' }));
                }
            }
        }
        _ => lines.extend(script(value).unwrap().split('\n').map(|line| format!("|{line}"))),
    }
    lines
}

/// A string of several lines. One with other control characters, or blanks at a line's end, needs JSON's escapes.
fn script(value: &Value) -> Option<&str> {
    let is_plain = |line: &str| !line.contains(char::is_control) && line == line.trim_end();
    value.as_str().filter(|text| text.contains('\n') && text.split('\n').all(is_plain))
}

/// The value on one line, if it fits there or cannot be broken.
fn single_line(value: &Value, column: usize) -> Option<String> {
    let line = inline(value);
    let can_break = match value {
        Value::Object(fields) => !fields.is_empty(),
        Value::Array(items) => !items.is_empty(),
        _ => script(value).is_some(),
    };
    (!can_break || column + line.len() <= WIDTH).then_some(line)
}

fn inline(value: &Value) -> String {
    match value {
        Value::Object(fields) => {
            let fields = fields.iter().map(|(key, field)| dotted(key, field));
            let fields: Vec<_> = fields.map(|(key, field)| format!("{key}: {}", inline(field))).collect();
            format!("{{{}}}", fields.join(", "))
        }
        Value::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
        _ => value.to_string(),
    }
}

/// Follows objects that have a single key, and gives the joined keys and the value at their end.
fn dotted<'a>(key: &str, value: &'a Value) -> (String, &'a Value) {
    let is_word = !key.is_empty() && key.chars().all(|letter| letter.is_ascii_alphanumeric() || "_$@".contains(letter));
    let is_index = key.starts_with('[') && key.ends_with(']');
    let key = if is_word || is_index { key.to_owned() } else { Value::from(key).to_string() };
    match value.as_object() {
        Some(fields) if fields.len() == 1 => {
            let (inner_key, inner) = fields.iter().next().unwrap();
            let (rest, end) = dotted(inner_key, inner);
            (format!("{key}.{rest}"), end)
        }
        _ => (key, value),
    }
}
