//! Several paths in one expression, of a size that Envoy takes by default.

use envoy_types::pb::envoy::r#type::matcher::v3::RegexMatcher;

use crate::envoy::routing::matching::{self, DEFAULT_PROGRAM_SIZE, ENDS_SIZE, Form};
use crate::model::routing::path::{Template, Token};
use crate::model::routing::spelling::SEGMENT_BYTE;

/// A path, as its expression sees it.
pub struct Pattern {
    tokens: Vec<Token>,
    ending: &'static str,
}

impl Pattern {
    pub fn new(path: &Template, form: Form) -> Pattern {
        Pattern { tokens: path.tokens().collect(), ending: matching::ending(path, form) }
    }
}

/// An expression for any of several paths, in which their common start and end are written once.
pub struct AnyPath {
    patterns: Vec<Pattern>,
    shared: Shared,
    /// The sum of the patterns' program sizes.
    all_sizes: usize,
}

/// How many tokens all patterns share at their start and at their end, and how many the shortest has.
#[derive(Clone, Copy)]
struct Shared {
    start: usize,
    /// In the shortest pattern, this may overlap `start`.
    end: usize,
    shortest: usize,
}

impl Shared {
    fn end_after_start(self) -> usize {
        self.end.min(self.shortest - self.start)
    }
}

fn size(tokens: &[Token]) -> usize {
    matching::size(tokens.iter().copied())
}

impl AnyPath {
    pub fn new(first: Pattern) -> AnyPath {
        let count = first.tokens.len();
        let shared = Shared { start: count, end: count, shortest: count };
        AnyPath { all_sizes: size(&first.tokens), patterns: vec![first], shared }
    }

    fn shared_with(&self, other: &Pattern) -> Shared {
        let (own, other, before) = (&self.patterns[0].tokens, &other.tokens, self.shared);
        let is_same = |(a, b): &(&Token, &Token)| a == b;
        Shared {
            start: own.iter().zip(other).take(before.start).take_while(is_same).count(),
            end: own.iter().rev().zip(other.iter().rev()).take(before.end).take_while(is_same).count(),
            shortest: before.shortest.min(other.len()),
        }
    }

    fn start_and_end(&self, shared: Shared) -> (&[Token], &[Token]) {
        let first = &self.patterns[0].tokens;
        (&first[..shared.start], &first[first.len() - shared.end_after_start()..])
    }

    /// An upper bound, for `count` paths.
    fn program_size(&self, shared: Shared, count: usize, all_sizes: usize) -> usize {
        let (start, end) = self.start_and_end(shared);
        let literal = start.iter().take_while(|token| matches!(token, Token::Byte(_))).count();
        ENDS_SIZE + all_sizes + count - (count - 1) * (size(start) + size(end)) - literal
    }

    pub fn has_room(&self, other: &Pattern) -> bool {
        let (count, all_sizes) = (self.patterns.len() + 1, self.all_sizes + size(&other.tokens));
        self.patterns[0].ending == other.ending
            && self.program_size(self.shared_with(other), count, all_sizes) <= DEFAULT_PROGRAM_SIZE
    }

    pub fn add(&mut self, other: Pattern) {
        (self.shared, self.all_sizes) = (self.shared_with(&other), self.all_sizes + size(&other.tokens));
        self.patterns.push(other);
    }

    pub fn regex(&self) -> RegexMatcher {
        let text = |tokens: &[Token]| {
            let mut text = String::new();
            matching::push_tokens(&mut text, tokens.iter().copied(), SEGMENT_BYTE);
            text
        };
        let (start, end) = self.start_and_end(self.shared);
        let middles: Vec<String> =
            self.patterns.iter().map(|each| text(&each.tokens[start.len()..each.tokens.len() - end.len()])).collect();
        let choice = if middles.len() > 1 { format!("(?:{})", middles.join("|")) } else { String::new() };
        let pattern = format!("^{}{choice}{}{}", text(start), text(end), self.patterns[0].ending);
        matching::regex(pattern, self.program_size(self.shared, middles.len(), self.all_sizes))
    }
}
