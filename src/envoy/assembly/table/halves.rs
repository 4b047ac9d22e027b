//! Halves a list of routes that no literal prefix tells apart, as behind a template. A request is asked whether one of
//! its segments comes late in the alphabet, so it takes one small expression for each doubling of the routes.

use super::prefix_tree::shared_length;
use super::row::Row;
use crate::envoy::routing::matching::{self, DEFAULT_PROGRAM_SIZE, PATH_SEGMENT_BYTE};
use crate::model::routing::path::{Ending, Template};

/// Rows on both sides of a test are repeated. Neither side lacks a row that its requests could match.
pub struct Halves<'r, 'a> {
    /// For `:path`.
    pub expression: String,
    pub matched: Vec<&'r Row<'a>>,
    pub others: Vec<&'r Row<'a>>,
}

/// What a path has at one place.
#[derive(Clone, Copy)]
enum Segment<'a> {
    Literal(&'a str),
    Any,
    Absent,
}

fn segments<'r, 'a>(row: &'r Row<'a>) -> &'r [Option<&'a str>] {
    row.segments.get_or_init(|| row.path.segments_if_literal().collect())
}

/// `written` is what the path has there, if it is that long.
fn segment<'a>(path: &Template, written: Option<Option<&'a str>>) -> Segment<'a> {
    match written {
        Some(Some(literal)) => Segment::Literal(literal),
        None if path.ending != Ending::Rest => Segment::Absent,
        _ => Segment::Any,
    }
}

/// The most even test, if there is one that repeats little.
pub fn of<'r, 'a>(rows: &[&'r Row<'a>]) -> Option<Halves<'r, 'a>> {
    let larger = |halves: &Halves<'_, '_>| halves.matched.len().max(halves.others.len());
    let mut best: Option<Halves<'r, 'a>> = None;
    for halves in (0..rows.iter().map(|row| segments(row).len()).max()?).filter_map(|place| at(rows, place)) {
        if larger(&halves) * 5 <= rows.len() * 3 {
            return Some(halves);
        }
        best = best.into_iter().chain([halves]).min_by_key(larger);
    }
    best.filter(|halves| larger(halves) < rows.len())
}

fn at<'r, 'a>(rows: &[&'r Row<'a>], place: usize) -> Option<Halves<'r, 'a>> {
    let segments: Vec<Segment<'a>> =
        rows.iter().map(|row| segment(row.path, segments(row).get(place).copied())).collect();
    let start = start_of_later_half(&segments)?;
    let (mut matched, mut others, mut last) = (Vec::new(), Vec::new(), start);
    let (mut all_bytes, mut repeated_bytes) = (0, 0);
    for (&row, own) in rows.iter().zip(segments) {
        let (mut is_later, mut is_earlier) = (false, false);
        for each in [own]
            .into_iter()
            .chain(row.more_paths.iter().map(|path| segment(path, path.segments_if_literal().nth(place))))
        {
            match each {
                Segment::Literal(literal) if literal >= start => (is_later, last) = (true, last.max(literal)),
                Segment::Any => (is_later, is_earlier) = (true, true),
                _ => is_earlier = true,
            }
        }
        matched.extend(is_later.then_some(row));
        others.extend(is_earlier.then_some(row));
        all_bytes += row.bytes.len();
        repeated_bytes += if is_later && is_earlier { row.bytes.len() } else { 0 };
    }
    let expression = expression(place, start, last).filter(|_| repeated_bytes * 3 <= all_bytes)?;
    Some(Halves { expression, matched, others })
}

/// The shortest text that comes after about half of the segments, and not after the others.
fn start_of_later_half<'a>(segments: &[Segment<'a>]) -> Option<&'a str> {
    let text = |segment: &Segment<'a>| match *segment {
        Segment::Literal(literal) => Some(literal),
        Segment::Absent => Some(""),
        Segment::Any => None,
    };
    let mut texts: Vec<&str> = segments.iter().filter_map(text).collect();
    let first = *texts.first()?;
    texts.iter().find(|text| **text != first)?;
    let half = texts.len() / 2;
    let median = *texts.select_nth_unstable(half).1;
    let (before, after) = (texts.iter().filter(|text| **text < median), texts.iter().filter(|text| **text > median));
    let (earlier, later) = match before.clone().count() >= after.clone().count() {
        true => (*before.max()?, median),
        false => (median, *after.min()?),
    };
    later.get(..=shared_length(earlier, later))
}

/// Matches each path whose segment at `place` is from `start` to `last`, and none in which it is earlier or absent.
/// `None` if Envoy would find it too large.
fn expression(place: usize, start: &str, last: &str) -> Option<String> {
    let (shared, rest) = start.split_at(shared_length(start, last));
    let mut pattern = format!("(?:/{PATH_SEGMENT_BYTE}*){{{place}}}/{}", matching::escaped(shared));
    for byte in rest.bytes() {
        // A slash or a question mark ends the segment, which makes it an earlier one.
        let ranges = [(b'!', b'.'), (b'0', b'>'), (b'@', b'~')].map(|(low, high)| (low.max(byte + 1), high));
        let later: String = ranges
            .iter()
            .filter(|(low, high)| low <= high)
            .map(|(low, high)| format!(r"\x{low:x}-\x{high:x}"))
            .collect();
        pattern += &if later.is_empty() { format!(r"(?:\x{byte:x}") } else { format!(r"(?:[{later}]|\x{byte:x}") };
    }
    let size = 12 + 6 * place + shared.len() + 5 * rest.len();
    (size <= DEFAULT_PROGRAM_SIZE).then(|| format!(r"{pattern}{}\C*", ")".repeat(rest.len())))
}
