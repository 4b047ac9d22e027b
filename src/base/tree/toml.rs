//! Parses TOML into a tree, with `$env{NAME}` replaced.

use std::ops::Range;
use std::sync::Arc;

use toml::de::{DeTable, DeValue};

use super::{Document, Kind, hints};
use crate::base::{Code, Diagnostic, Report, Text, redactable::PLACEHOLDER};

const MOST_SYNTAX_ERRORS: usize = 10;

/// Gives the value of an environment variable.
pub type Lookup<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Gives `None` after reporting syntax errors.
pub fn parse(text: &Arc<Text>, lookup: Lookup<'_>, report: &Report) -> Option<Document> {
    hints::check_encoding(text).map_err(|error| report.add(error)).ok()?;
    let quoted = quote_bare_references(&text.content);
    let (table, errors) = DeTable::parse_recoverable(&quoted);
    let mut lines = Vec::new();
    for error in &errors {
        let span = text.span(error.span().unwrap_or_default());
        if !lines.contains(&span.line()) && lines.len() < MOST_SYNTAX_ERRORS {
            lines.push(span.line());
            let diagnostic = Diagnostic::error(Code::Syntax, &span, format!("not valid TOML: {}", error.message()));
            let usual = "write `key = value` once for each key, with text and durations in quotes: \"5s\"";
            report.add(diagnostic.help(hints::remedy(&span).unwrap_or(usual)));
        }
    }
    if !errors.is_empty() {
        return None;
    }
    let mut builder = Builder { document: Document::new(text), lookup, report };
    builder.table(table.get_ref(), 0);
    Some(builder.document)
}

/// Rewrites each unquoted `$env{NAME}`, which is not TOML, as `"$e{NAME}"`. The length and all positions stay the same.
fn quote_bare_references(content: &str) -> String {
    let mut quoted = String::with_capacity(content.len());
    for token in tokens(content) {
        match reference_at(&content[token.start..]) {
            Some(name) => quoted.extend(["\"$e{", name, "}\""]),
            None => quoted.push_str(&content[token]),
        }
    }
    quoted
}

/// Finds each `$env{NAME}` that is not in a comment, and gives all the text before it and its name.
pub fn references(content: &str) -> Vec<(&str, &str)> {
    let code = tokens(content).filter(|token| !content[token.start..].starts_with('#'));
    let dollars = code.flatten().filter(|&at| content.as_bytes()[at] == b'$');
    dollars.filter_map(|at| Some((&content[..at], reference_at(&content[at..])?))).collect()
}

/// Splits TOML into strings, comments, unquoted references, and the text between them.
fn tokens(content: &str) -> impl Iterator<Item = Range<usize>> {
    let token_at = |start: usize| (start < content.len()).then(|| start..start + token_length(&content[start..]));
    std::iter::successors(token_at(0), move |token| token_at(token.end))
}

/// The name in the `$env{NAME}` that `text` starts with.
fn reference_at(text: &str) -> Option<&str> {
    let inside = text.strip_prefix(PLACEHOLDER)?;
    let length = inside.find(|c: char| !(c.is_ascii_alphanumeric() || "_-.".contains(c)))?;
    inside[length..].starts_with('}').then(|| &inside[..length])
}

fn token_length(text: &str) -> usize {
    if let Some(name) = reference_at(text) {
        return PLACEHOLDER.len() + name.len() + 1;
    }
    let Some(opener) = ["\"\"\"", "'''", "\"", "'", "#"].into_iter().find(|opener| text.starts_with(opener)) else {
        return text.find(['"', '\'', '#', '$']).unwrap_or(text.len()).max(1);
    };
    let closer = if opener == "#" { "\n" } else { opener };
    let mut at = opener.len();
    while at < text.len() {
        if text.as_bytes()[at..].starts_with(closer.as_bytes()) {
            return at + closer.len();
        }
        at += if opener.starts_with('"') && text.as_bytes()[at] == b'\\' { 2 } else { 1 };
    }
    text.len()
}

struct Builder<'a> {
    document: Document,
    lookup: Lookup<'a>,
    report: &'a Report,
}

impl Builder<'_> {
    fn table(&mut self, table: &DeTable<'_>, at: usize) {
        let map = self.document.open(Kind::Map, at);
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        for (key, value) in entries {
            let index = self.document.push_scalar(Kind::Scalar, key.get_ref(), key.span());
            self.document.node(index).require_decoded(self.report);
            self.value(value.get_ref(), value.span());
        }
        self.document.close(map);
    }

    fn value(&mut self, value: &DeValue<'_>, source: Range<usize>) {
        let scalar = match value {
            DeValue::Table(table) => return self.table(table, source.start),
            DeValue::Array(items) => {
                let list = self.document.open(Kind::List, source.start);
                items.iter().for_each(|item| self.value(item.get_ref(), item.span()));
                return self.document.close(list);
            }
            DeValue::String(string) => {
                let text = self.document.text.clone();
                let written = text.content.get(source.clone()).filter(|written| written.starts_with(PLACEHOLDER));
                let written = written.unwrap_or(string);
                if written.contains(PLACEHOLDER) {
                    self.document.redacted.insert(self.document.slots.len() as u32, written.into());
                }
                self.expand(written)
            }
            DeValue::Integer(integer) => Ok(i128::from_str_radix(integer.as_str(), integer.radix())
                .map_or_else(|_| integer.as_str().to_owned(), |number| number.to_string())),
            DeValue::Float(float) => Ok(float.as_str().to_owned()),
            DeValue::Boolean(boolean) => Ok(boolean.to_string()),
            DeValue::Datetime(datetime) => Ok(datetime.to_string()),
        };
        match scalar {
            Ok(text) => self.document.push_scalar(Kind::Scalar, &text, source),
            Err(name) => self.document.push_scalar(Kind::Unset, &name, source),
        };
    }

    /// Replaces each `$env{NAME}`, or fails with the name of the first variable that is not set.
    fn expand(&self, mut rest: &str) -> Result<String, String> {
        let mut expanded = String::new();
        while let Some(at) = rest.find(PLACEHOLDER) {
            let Some(name) = reference_at(&rest[at..]) else { break };
            expanded.extend([&rest[..at], &(self.lookup)(name).ok_or(name)?]);
            rest = &rest[at + token_length(&rest[at..])..];
        }
        Ok(expanded + rest)
    }
}
