//! The answers to an undeclared `OPTIONS`. Paths with the same answer share a route, since one for each would take a
//! fifth of Envoy's memory.

use std::borrow::Cow;

use super::Row;
use crate::envoy::assembly::route;
use crate::envoy::pb::matchers::RegexMatcher;
use crate::envoy::routing::matching::{self, DEFAULT_PROGRAM_SIZE, ENDS_SIZE};
use crate::model::Token;
use crate::model::routing::spelling::{self, SEGMENT_BYTE};

/// How many routes an answer may be moved past.
const LOOK_BACK: usize = 32;

/// One route, with the rows that it stands for.
struct Group<'r, 'a> {
    rows: Vec<&'r Row<'a>>,
    /// `None` for a row that has its own match.
    paths: Option<AnyPath>,
}

/// Encodes one list of routes, in order.
pub fn merged<'r, 'a>(rows: &[&'r Row<'a>]) -> Vec<Cow<'r, [u8]>> {
    let mut groups: Vec<Group<'r, 'a>> = Vec::new();
    for &row in rows {
        let Some(form) = row.answers_options else {
            groups.push(Group { rows: vec![row], paths: None });
            continue;
        };
        let pattern = Pattern { tokens: row.path.tokens().collect(), ending: matching::ending(row.path, form) };
        let has_room = |group: &Group<'r, 'a>| {
            group.rows[0].bytes == row.bytes && group.paths.as_ref().is_some_and(|all| all.has_room(&pattern))
        };
        // A route that could take one of this row's requests must stay before it.
        let is_rival =
            |other: &&Row<'a>| other.takes_options() && other.paths().any(|path| spelling::overlap(path, row.path));
        let found = (0..groups.len()).rev().take(LOOK_BACK).find(|&place| has_room(&groups[place]));
        match found {
            Some(place) if !groups[place + 1..].iter().flat_map(|group| &group.rows).any(is_rival) => {
                groups[place].rows.push(row);
                if let Some(all) = &mut groups[place].paths {
                    all.add(pattern);
                }
            }
            _ => groups.push(Group { rows: vec![row], paths: Some(AnyPath::new(pattern)) }),
        }
    }
    let encode = |Group { rows, paths }: Group<'r, 'a>| match paths {
        None => Cow::Borrowed(&*rows[0].bytes),
        Some(paths) => {
            let matched = route::encode_match(matching::method_and_path("OPTIONS", paths.regex()));
            Cow::Owned([matched.bytes(), &rows[0].bytes].concat())
        }
    };
    groups.into_iter().map(encode).collect()
}

struct Pattern {
    tokens: Vec<Token>,
    ending: &'static str,
}

/// An expression for any of several paths, of a size that Envoy takes by default. Their common start and end are
/// written once.
struct AnyPath {
    patterns: Vec<Pattern>,
    sizes: Sizes,
}

/// What the program size of an [`AnyPath`] follows from.
#[derive(Clone, Copy)]
struct Sizes {
    /// How many tokens all patterns share at their start and at their end. In the shortest, the two may overlap.
    start: usize,
    end: usize,
    shortest: usize,
    patterns: usize,
    /// The sum of the patterns' program sizes.
    sum: usize,
}

fn size(tokens: &[Token]) -> usize {
    matching::size(tokens.iter().copied())
}

impl AnyPath {
    fn new(first: Pattern) -> AnyPath {
        let count = first.tokens.len();
        let sizes = Sizes { start: count, end: count, shortest: count, patterns: 1, sum: size(&first.tokens) };
        AnyPath { patterns: vec![first], sizes }
    }

    fn sizes_with(&self, other: &Pattern) -> Sizes {
        let (own, other, before) = (&self.patterns[0].tokens, &other.tokens, self.sizes);
        let is_same = |(a, b): &(&Token, &Token)| a == b;
        Sizes {
            start: own.iter().zip(other).take(before.start).take_while(is_same).count(),
            end: own.iter().rev().zip(other.iter().rev()).take(before.end).take_while(is_same).count(),
            shortest: before.shortest.min(other.len()),
            patterns: before.patterns + 1,
            sum: before.sum + size(other),
        }
    }

    fn start_and_end(&self, sizes: Sizes) -> (&[Token], &[Token]) {
        let first = &self.patterns[0].tokens;
        (&first[..sizes.start], &first[first.len() - sizes.end.min(sizes.shortest - sizes.start)..])
    }

    /// An upper bound.
    fn program_size(&self, sizes: Sizes) -> usize {
        let (start, end) = self.start_and_end(sizes);
        let literal = start.iter().take_while(|token| matches!(token, Token::Byte(_))).count();
        ENDS_SIZE + sizes.sum + sizes.patterns - (sizes.patterns - 1) * (size(start) + size(end)) - literal
    }

    fn has_room(&self, other: &Pattern) -> bool {
        self.patterns[0].ending == other.ending && self.program_size(self.sizes_with(other)) <= DEFAULT_PROGRAM_SIZE
    }

    fn add(&mut self, other: Pattern) {
        self.sizes = self.sizes_with(&other);
        self.patterns.push(other);
    }

    fn regex(&self) -> RegexMatcher {
        let text = |tokens: &[Token]| {
            let mut text = String::new();
            matching::push_tokens(&mut text, tokens.iter().copied(), SEGMENT_BYTE);
            text
        };
        let (start, end) = self.start_and_end(self.sizes);
        let middles: Vec<String> =
            self.patterns.iter().map(|each| text(&each.tokens[start.len()..each.tokens.len() - end.len()])).collect();
        let choice = if middles.len() > 1 { format!("(?:{})", middles.join("|")) } else { String::new() };
        let pattern = format!("^{}{choice}{}{}", text(start), text(end), self.patterns[0].ending);
        matching::regex(pattern, self.program_size(self.sizes))
    }
}
