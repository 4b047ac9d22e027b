//! Path templates, and what they match.
//!
//! A [`Template`] keeps the text that the user wrote, and a *shape*: that text as Envoy would normalise it, with a marker
//! for each `{name}`. Matching, equality and [`order`] go by the shape and the [`Ending`].

mod order;
mod parse;

use std::hash::{Hash, Hasher};

use crate::base::{Redactable, text::is_unreserved};
pub use order::{LITERAL_RANK, TEMPLATE_RANK};
pub use parse::Invalid;

/// Stands for a `{name}` in a shape. A literal one is always percent-encoded there.
const VARIABLE: char = '|';

/// A path such as `/orders/{id}`. The names in braces do not count when two are compared.
#[derive(Debug)]
pub struct Template {
    /// The text for showing, which has no secret.
    pub text: Box<str>,
    /// The path without its ending, and with literals as they stand in a request that Envoy has normalised.
    shape: Redactable,
    pub ending: Ending,
    /// The indexes of the segments whose template stands for several of the backend's segments.
    spanning: Box<[usize]>,
    /// What a backend takes for this path, where that is more than the gateway can route.
    pub meant: Option<Box<Template>>,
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

/// Whether Envoy leaves the byte as it is in a path.
pub fn stays_raw(byte: u8) -> bool {
    is_unreserved(byte) || b"/!$&'()*+,;=:@[]".contains(&byte)
}

/// The byte that `text` starts with an escape for.
pub fn escape_at(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = text else { return None };
    Some((char::from(*high).to_digit(16)? * 16 + char::from(*low).to_digit(16)?) as u8)
}

/// Whether a backend that decodes the text reads it as several segments.
pub fn has_escaped_slash(text: &str) -> bool {
    text.match_indices('%').any(|(at, _)| matches!(escape_at(&text.as_bytes()[at..]), Some(b'/' | b'\\')))
}

impl Template {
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

    /// Whether each segment is either plain text or one template.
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

    /// This template with placeholders as its literal text, so that nothing derived from it shows a secret.
    pub fn redacted(&self) -> Template {
        let meant = self.meant.as_ref().map(|meant| meant.redacted().into());
        let (text, spanning) = (self.text.clone(), self.spanning.clone());
        Template { text, shape: self.shape.shown().into(), ending: self.ending, spanning, meant }
    }

    pub fn is_secret(&self) -> bool {
        self.shape.is_secret()
    }

    pub fn has_variable(&self) -> bool {
        self.shape().contains(VARIABLE)
    }

    /// Whether the path has a template or a final `*`.
    pub fn has_wildcard(&self) -> bool {
        self.ending == Ending::Rest || self.has_variable()
    }

    /// Whether a segment has a template beside other text.
    pub fn has_mixed_segment(&self) -> bool {
        self.segments().any(|segment| segment.len() > 1 && segment.contains(VARIABLE))
    }

    pub fn has_escaped_slash(&self) -> bool {
        has_escaped_slash(self.shape())
    }

    pub fn spans(&self, place: usize) -> bool {
        self.spanning.contains(&place)
    }

    /// The places of the segments that have a template, and stand for exactly one segment of the backend's path.
    pub fn single_segments(&self) -> impl Iterator<Item = usize> {
        let is_single = |&(place, segment): &(usize, &str)| {
            segment.contains(VARIABLE) && !self.spans(place) && !has_escaped_slash(segment)
        };
        self.segments().enumerate().filter(is_single).map(|(place, _)| place)
    }

    /// Whether an escaped slash in a matching path can stand anywhere but in [`Template::single_segments`].
    pub fn has_room_for_slashes(&self) -> bool {
        self.ending == Ending::Rest || !self.spanning.is_empty() || self.has_escaped_slash()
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
