//! Reads a template from its text, and spells its literals as Envoy does in a request.

use super::{Ending, Template, Token, VARIABLE, escape_at, stays_raw};
use crate::base::{Redactable, dialects, limits, redactable::PLACEHOLDER, text::is_unreserved};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("is longer than 2,048 bytes")]
    TooLong,
    #[error("has a brace with no partner; write a literal one as %7B or %7D")]
    Brace,
    #[error("has a `.` or `..` segment, which no request can have")]
    DotSegment,
}

/// The text before a path's ending, and the ending.
fn split_ending(text: &str) -> (&str, Ending) {
    match (text.strip_suffix("/*"), text.strip_suffix('/')) {
        (Some(body), _) => (body, Ending::Rest),
        (_, Some(body)) => (body, Ending::Slash),
        _ => (text, Ending::Plain),
    }
}

/// With `has_placeholders`, a `$env{NAME}` is literal text.
fn shape_of(body: &str, has_placeholders: bool) -> Result<String, Invalid> {
    let mut shape = String::with_capacity(body.len());
    let (mut rest, mut in_placeholder) = (body.as_bytes(), false);
    while let Some(&byte) = rest.first() {
        in_placeholder |= has_placeholders && rest.starts_with(PLACEHOLDER.as_bytes());
        let (token, length) = match (byte, escape_at(rest)) {
            _ if in_placeholder => (Token::Byte(byte), 1),
            (b'{', _) => match rest[1..].iter().position(|next| b"{}/".contains(next)) {
                Some(at) if rest[at + 1] == b'}' => (Token::Variable, at + 2),
                _ => return Err(Invalid::Brace),
            },
            (b'}', _) => return Err(Invalid::Brace),
            (_, Some(escaped)) if is_unreserved(escaped) => (Token::Byte(escaped), 3),
            (_, Some(escaped)) => (Token::Escaped(escaped), 3),
            _ if stays_raw(byte) => (Token::Byte(byte), 1),
            _ => (Token::Escaped(byte), 1),
        };
        match token {
            Token::Byte(byte) => shape.push(byte.into()),
            Token::Escaped(byte) => shape.push_str(percent_encoding::percent_encode_byte(byte)),
            Token::Variable => shape.push(VARIABLE),
        }
        in_placeholder &= byte != b'}';
        rest = &rest[length..];
    }
    Ok(shape)
}

impl Template {
    /// `text` starts with a slash.
    pub fn parse(text: &str) -> Result<Template, Invalid> {
        if text.len() > limits::PATH_BYTES {
            return Err(Invalid::TooLong);
        }
        let simplified = dialects::simplified(text);
        let (body, ending) = split_ending(&simplified);
        let shape = shape_of(body, false)?;
        if shape.contains('.')
            && (shape.contains("/..;") || shape.split('/').any(|segment| matches!(segment, "." | "..")))
        {
            return Err(Invalid::DotSegment);
        }
        let spanning = dialects::spanning_segments(text).into();
        Ok(Template { text: text.into(), shape: shape.into(), ending, spanning, meant: None })
    }

    /// Records that the backend reads this path as `meant`, which matches more requests.
    pub fn meant_as(self, meant: &Redactable) -> Template {
        let Ok(meant) = Template::parse_redactable(meant) else { return self };
        Template { spanning: meant.spanning.clone(), meant: Some(meant.into()), ..self }
    }

    /// Records that the last template stands for the rest of the backend's path.
    pub fn with_spanning_end(self) -> Template {
        let spanning = self.spanning.iter().copied().chain([self.depth().saturating_sub(1)]).collect();
        Template { spanning, ..self }
    }

    pub fn parse_redactable(text: &Redactable) -> Result<Template, Invalid> {
        let mut template = Template::parse(text.expose())?;
        if text.is_secret() {
            let shown = shape_of(split_ending(&dialects::simplified(text.shown())).0, true)?;
            template.shape = Redactable::new(template.shape(), &shown);
            template.text = text.shown().into();
        }
        Ok(template)
    }
}
