//! Source text, and positions in it.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::Redactable;

/// A file's path within the API folder, which is the same on every replica.
pub type FileKey = Arc<str>;

/// Where a text came from, which decides how much of it a diagnostic may show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Api,
    /// config.toml holds passwords, so a diagnostic shows only one key and the marked value.
    Config,
    /// An environment variable: it has a name but no lines.
    Variable,
}

/// The decoded content of a file or an environment variable.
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

    /// Decodes UTF-8, or the encoding that a byte order mark names, and ends every line with LF. Bytes that do not
    /// decode become U+FFFD, which is an error only in a key or value that hourgate uses.
    pub fn decode(name: impl Into<String>, bytes: &[u8], origin: Origin) -> Arc<Text> {
        let mut content = encoding_rs::UTF_8.decode(bytes).0.into_owned();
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

/// A range of bytes in a text. Its line and column are computed on demand.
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

    pub fn as_str(&self) -> &str {
        &self.text.content[self.range()]
    }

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

/// Prepares a user's text for a message: short, printable and in backticks.
pub fn quoted(text: &str) -> String {
    let head = &text[..text.floor_char_boundary(100)];
    let more = if head.len() < text.len() { "…" } else { "" };
    format!("`{}{more}`", printable(head))
}

/// Gives "1 route" or "2 routes".
pub fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

pub fn joined(parts: impl IntoIterator<Item = impl ToString>, separator: &str) -> String {
    parts.into_iter().map(|part| part.to_string()).collect::<Vec<_>>().join(separator)
}

/// Whether `byte` is one of RFC 3986's unreserved characters, which a URL never needs to escape.
pub fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)
}

pub fn is_plain_path(path: &str) -> bool {
    path.bytes().all(|byte| byte == b'/' || is_unreserved(byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_order_mark_names_the_encoding() {
        let text = "\u{feff}a: é\r\nb: 1\r";
        let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        for bytes in [Vec::from(text), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(Text::decode("f", &bytes, Origin::Api).content, "a: é\nb: 1\n");
        }
    }

    #[test]
    fn columns_count_characters() {
        let span = Text::new("f", "a\né: x", Origin::Api).span(6..7);
        assert_eq!((span.line(), span.column()), (2, 4));
    }
}
