//! Which of two templates is the more specific.

use std::cmp::{Ordering, Reverse};

use super::{Ending, Template, VARIABLE};

/// Two of a path's [ranks](Template::ranks).
pub const LITERAL_RANK: u8 = 1;
pub const TEMPLATE_RANK: u8 = 3;

impl Template {
    /// A rank for each segment, and one for the ending.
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
