//! Source text, and positions in it.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::redactable::Redactable;

/// A file's path within the API folder, which is the same on every replica.
pub type FileKey = Arc<str>;

/// Where a text came from, which decides how much of it a diagnostic may show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Api,
    /// Holds passwords, so only the key and the marked value are ever shown.
    Config,
    /// An environment variable: it has a name but no lines.
    Variable,
}

pub struct Text {
    pub name: String,
    pub content: String,
    pub origin: Origin,
    line_starts: OnceLock<Vec<u32>>,
}

impl Text {
    pub fn new(name: impl Into<String>, content: impl Into<String>, origin: Origin) -> Arc<Text> {
        Arc::new(Text { name: name.into(), content: content.into(), origin, line_starts: OnceLock::new() })
    }

    /// Reads bytes as editors save them: UTF-8 or UTF-16, with or without a BOM, else Latin-1.
    pub fn decode(name: impl Into<String>, bytes: &[u8], origin: Origin) -> Arc<Text> {
        let mut content = match bytes {
            [0xFF, 0xFE, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
            [0xFE, 0xFF, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
            [1..=255, 0, _, 0, ..] => from_utf16(bytes, u16::from_le_bytes),
            [0, 1..=255, 0, _, ..] => from_utf16(bytes, u16::from_be_bytes),
            [0xEF, 0xBB, 0xBF, rest @ ..] | rest => from_utf8_or_latin1(rest),
        };
        if content.contains('\r') {
            content = content.replace("\r\n", "\n").replace('\r', "\n");
        }
        Text::new(name, content, origin)
    }

    pub fn span(self: &Arc<Self>, range: Range<usize>) -> Span {
        let start = self.content.floor_char_boundary(range.start);
        let end = self.content.floor_char_boundary(range.end).max(start);
        Span { text: self.clone(), start: start as u32, end: end as u32 }
    }

    fn line_starts(&self) -> &[u32] {
        self.line_starts.get_or_init(|| {
            let after_breaks = self.content.match_indices('\n').map(|(at, _)| at as u32 + 1);
            std::iter::once(0).chain(after_breaks).collect()
        })
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.as_chunks::<2>().0.iter().copied().map(unit);
    char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

fn from_utf8_or_latin1(bytes: &[u8]) -> String {
    if let Ok(text) = std::str::from_utf8(bytes) {
        return text.to_owned();
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    text
}

/// A stretch of a text. Lines and columns are worked out only when somebody asks.
#[derive(Clone)]
pub struct Span {
    pub text: Arc<Text>,
    start: u32,
    end: u32,
}

impl Span {
    /// Stands for a file as a whole, such as one that cannot be read.
    pub fn whole_file(name: &str) -> Span {
        Text::new(name, "", Origin::Api).span(0..0)
    }

    pub fn range(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    /// By file, then by place.
    pub fn order(&self, other: &Span) -> std::cmp::Ordering {
        (&self.text.name, self.start).cmp(&(&other.text.name, other.start))
    }

    pub fn line(&self) -> usize {
        self.text.line_starts().partition_point(|&start| start <= self.start)
    }

    pub fn column(&self) -> usize {
        self.before().chars().count() + 1
    }

    /// The part of the line that precedes the span.
    pub fn before(&self) -> &str {
        let line_start = self.text.line_starts()[self.line() - 1];
        &self.text.content[line_start as usize..self.start as usize]
    }
}

/// `file:line`, or the name of an environment variable.
impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.text.origin {
            Origin::Variable => f.write_str(&self.text.name),
            Origin::Api | Origin::Config => write!(f, "{}:{}", self.text.name, self.line()),
        }
    }
}

impl fmt::Debug for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A value that remembers where it was written.
#[derive(Clone, Debug)]
pub struct Spanned<T> {
    pub value: T,
    pub span: Span,
}

impl Spanned<Redactable> {
    pub fn shown(self) -> Spanned<String> {
        Spanned { value: self.value.to_string(), span: self.span }
    }
}

/// Escapes control characters, so that a user's text cannot forge a log line or drive a terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

/// A user's text as a message quotes it: short, printable and in backticks.
pub fn quoted(text: &str) -> String {
    let head = &text[..text.floor_char_boundary(100)];
    let more = if head.len() < text.len() { "…" } else { "" };
    format!("`{}{more}`", printable(head))
}

/// "1 route", "2 routes".
pub fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// One that a URL never needs to escape, in the words of RFC 3986.
pub fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)
}

/// It has only slashes and unreserved characters.
pub fn is_plain_path(path: &str) -> bool {
    path.bytes().all(|byte| byte == b'/' || is_unreserved(byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_encoding_gives_the_same_text() {
        let text = "a: é\r\nb: 1\r";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [
            [b"\xEF\xBB\xBF", text.as_bytes()].concat(),
            [b"\xFF\xFE", &little[..]].concat(),
            [b"\xFE\xFF", &big[..]].concat(),
            little,
            big,
            b"a: \xE9\nb: 1\n".to_vec(),
        ] {
            assert_eq!(Text::decode("f", &bytes, Origin::Api).content, "a: é\nb: 1\n");
        }
    }

    #[test]
    fn columns_count_characters() {
        let span = Text::new("f", "a\né: x", Origin::Api).span(6..7);
        assert_eq!((span.line(), span.column()), (2, 4));
    }
}
