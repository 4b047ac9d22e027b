//! Path templates: what they match, and which of two is the more specific.

use std::cmp::{Ordering, Reverse};
use std::hash::{Hash, Hasher};

use crate::base::dialects;
use crate::base::limits;
use crate::base::redactable::{PLACEHOLDER, Redactable};
use crate::base::text::is_unreserved;

/// Stands for a `{name}` in a shape. A literal one is always percent-encoded there.
const VARIABLE: char = '|';

/// Two of a path's [ranks](Template::ranks).
pub const LITERAL_RANK: u8 = 1;
pub const TEMPLATE_RANK: u8 = 3;

/// Equal, hashed and ordered by what it matches, so template names do not count.
#[derive(Debug)]
pub struct Template {
    /// As users know it, and so with no secret: `/shop/orders/{id}`.
    pub text: Box<str>,
    /// Without its ending, and with literals as they stand in a request that Envoy has normalised.
    shape: Redactable,
    pub ending: Ending,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Ending {
    Slash,
    Plain,
    /// A final `/*`.
    Rest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token {
    Byte(u8),
    /// `%XX`, in either letter case.
    Escaped(u8),
    Variable,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("is longer than 2,048 bytes")]
    TooLong,
    #[error("has a brace with no partner; write a literal one as %7B or %7D")]
    Brace,
    #[error("has a `.` or `..` segment, which no request can have")]
    DotSegment,
}

/// Whether Envoy leaves the byte as it is in a path.
pub fn stays_raw(byte: u8) -> bool {
    is_unreserved(byte) || b"/!$&'()*+,;=:@[]".contains(&byte)
}

/// The byte that `text` starts with an escape for.
pub fn escape_at(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = text else { return None };
    Some((char::from(*high).to_digit(16)? * 16 + char::from(*low).to_digit(16)?) as u8)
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
        if shape.contains("/..;") || shape.split('/').any(|segment| matches!(segment, "." | "..")) {
            return Err(Invalid::DotSegment);
        }
        Ok(Template { text: text.into(), shape: shape.into(), ending })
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

    fn shape(&self) -> &str {
        self.shape.expose()
    }

    pub fn tokens(&self) -> impl Iterator<Item = Token> + Clone {
        let mut rest = self.shape().as_bytes();
        std::iter::from_fn(move || {
            let (token, length) = match (*rest.first()?, escape_at(rest)) {
                (_, Some(byte)) => (Token::Escaped(byte), 3),
                (byte, _) if char::from(byte) == VARIABLE => (Token::Variable, 1),
                (byte, _) => (Token::Byte(byte), 1),
            };
            rest = &rest[length..];
            Some(token)
        })
    }

    /// The bytes that every matching path starts with.
    pub fn fixed_prefix(&self) -> &str {
        &self.shape()[..self.shape().find([VARIABLE, '%']).unwrap_or(self.shape().len())]
    }

    /// Whether the fixed prefix is the whole path, but for a trailing slash.
    pub fn is_exact(&self) -> bool {
        self.ending != Ending::Rest && self.fixed_prefix().len() == self.shape().len()
    }

    /// The first segments, for as long as a request can spell them in only one way.
    pub fn fixed_segments(&self) -> impl Iterator<Item = &str> {
        self.segments().take_while(|segment| !segment.is_empty() && !segment.contains([VARIABLE, '%', '*']))
    }

    fn segments(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.shape().strip_prefix('/').into_iter().flat_map(|segments| segments.split('/'))
    }

    /// The segments that are not empty. One with a template or an escape is `None`.
    pub fn literals(&self) -> impl DoubleEndedIterator<Item = Option<&str>> {
        self.segments_if_literal().filter(|segment| *segment != Some(""))
    }

    /// As [`Template::literals`], with the empty ones.
    pub fn segments_if_literal(&self) -> impl DoubleEndedIterator<Item = Option<&str>> {
        self.segments().map(|segment| (!segment.contains([VARIABLE, '%'])).then_some(segment))
    }

    /// Each segment is either plain text or one template.
    pub fn has_only_whole_segments(&self) -> bool {
        !self.has_mixed_segment() && !self.shape().contains('%')
    }

    /// The same text for all templates that are equal: `/orders/{}`.
    pub fn outline(&self) -> String {
        let ending = match self.ending {
            Ending::Slash => "/",
            Ending::Plain => "",
            Ending::Rest => "/*",
        };
        self.shape().replace(VARIABLE, "{}") + ending
    }

    /// The number of segments, without a final `*`.
    pub fn depth(&self) -> usize {
        self.segments().count()
    }

    pub fn is_secret(&self) -> bool {
        self.shape.is_secret()
    }

    pub fn has_variable(&self) -> bool {
        self.shape().contains(VARIABLE)
    }

    /// A template, or a final `*`.
    pub fn has_wildcard(&self) -> bool {
        self.ending == Ending::Rest || self.has_variable()
    }

    /// A template beside other text.
    pub fn has_mixed_segment(&self) -> bool {
        self.segments().any(|segment| segment.len() > 1 && segment.contains(VARIABLE))
    }

    pub fn has_escaped_slash(&self) -> bool {
        self.shape().contains("%2F") || self.shape().contains("%5C")
    }

    /// Lower is more specific: the end of the path, a literal, a mixed segment, a template, `*`.
    pub fn ranks(&self) -> impl Iterator<Item = u8> {
        let rank = |segment: &str| match (segment.contains(VARIABLE), segment.len()) {
            (false, _) => LITERAL_RANK,
            (true, 2..) => 2,
            (true, _) => TEMPLATE_RANK,
        };
        self.segments().map(rank).chain([if self.ending == Ending::Rest { 4 } else { 0 }])
    }

    /// The more specific first, whatever their trailing slashes. Between equal ranks, more literal text wins.
    pub fn precedence(&self, other: &Template) -> Ordering {
        self.ranks().cmp(other.ranks()).then_with(|| self.by_text().cmp(&other.by_text()))
    }

    /// Sorts as [`Template::precedence`] does.
    pub fn precedence_key(&self) -> impl Ord + use<'_> {
        (self.ranks().collect::<Vec<u8>>(), self.by_text())
    }

    fn by_text(&self) -> (Reverse<usize>, &str) {
        (Reverse(self.shape().bytes().filter(|&byte| char::from(byte) != VARIABLE).count()), self.shape())
    }

    /// `path` is normalised and has no query.
    pub fn matches(&self, path: &str) -> bool {
        let path = path.as_bytes();
        // Each place in the path that the tokens so far can reach.
        let mut reached = vec![false; path.len() + 1];
        reached[0] = true;
        for token in self.tokens() {
            let mut next = vec![false; path.len() + 1];
            for at in 0..path.len() {
                match token {
                    Token::Byte(byte) => next[at + 1] = reached[at] && path[at] == byte,
                    Token::Escaped(byte) if reached[at] && escape_at(&path[at..]) == Some(byte) => next[at + 3] = true,
                    Token::Escaped(_) => {}
                    Token::Variable => next[at + 1] = (reached[at] || next[at]) && path[at] != b'/',
                }
            }
            if !next.contains(&true) {
                return false;
            }
            reached = next;
        }
        let may_follow = |rest: &[u8]| matches!(rest, [] | [b'/']) || (self.ending == Ending::Rest && rest[0] == b'/');
        (0..=path.len()).any(|at| reached[at] && may_follow(&path[at..]))
    }
}

impl PartialEq for Template {
    fn eq(&self, other: &Template) -> bool {
        (self.shape(), self.ending) == (other.shape(), other.ending)
    }
}

impl Eq for Template {}

impl Hash for Template {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.shape(), self.ending).hash(state);
    }
}

impl Ord for Template {
    fn cmp(&self, other: &Template) -> Ordering {
        self.precedence(other).then(self.ending.cmp(&other.ending))
    }
}

impl PartialOrd for Template {
    fn partial_cmp(&self, other: &Template) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn template(text: &str) -> Template {
        Template::parse(text).unwrap()
    }

    #[test]
    fn the_more_specific_path_comes_first() {
        let order = ["/a", "/a/b/c", "/a/b/*", "/a/{x}.json", "/a/{x}.{y}", "/a/{x}/c", "/a/*", "/{x}/b", "/*"];
        assert!(order.map(template).is_sorted());
    }

    #[test]
    fn spellings_of_one_path_are_equal() {
        assert_eq!(template("/caf%c3%a9/%41/{a}"), template("/café/A/{b}"));
        assert_ne!(template("/a/"), template("/a"));
        assert_ne!(template("/a%2Fb"), template("/a/b"));
    }

    #[test]
    fn a_template_matches_within_one_segment_and_never_nothing() {
        let mixed = template("/{a}:{b}");
        assert!(mixed.matches("/x:y") && mixed.matches("/x::y/"));
        assert!(!mixed.matches("/:y") && !mixed.matches("/x/:y") && !mixed.matches("/x:y//"));
    }

    #[test]
    fn paths_that_cannot_match_are_refused() {
        assert_eq!(Template::parse("/{a").unwrap_err(), Invalid::Brace);
        assert_eq!(Template::parse("/{a/b}").unwrap_err(), Invalid::Brace);
        assert_eq!(Template::parse("/a/%2E%2e/b").unwrap_err(), Invalid::DotSegment);
        assert_eq!(Template::parse("/a/..;v=1/b").unwrap_err(), Invalid::DotSegment);
    }
}
