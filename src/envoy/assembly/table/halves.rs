//! Halves a list of routes that no literal prefix tells apart, such as those behind a template. A small expression tests
//! whether one segment of the path sorts after a pivot, so a request takes one test for each doubling of the routes.

use super::Row;
use super::prefix_tree::shared_length;
use crate::envoy::routing::matching::{self, DEFAULT_PROGRAM_SIZE, PATH_SEGMENT_BYTE};
use crate::model::{Ending, Template};

/// A test and the rows for each outcome. A row whose requests could have either outcome is in both lists.
pub struct Halves<'r, 'a> {
    /// The expression that `:path` is tested with.
    pub expression: String,
    pub matched: Vec<&'r Row<'a>>,
    pub others: Vec<&'r Row<'a>>,
}

/// What a path has at one place: a literal, which is empty past the end of the path, or `None` for any text.
type Segment<'a> = Option<&'a str>;

fn segments<'r, 'a>(row: &'r Row<'a>) -> &'r [Segment<'a>] {
    row.segments.get_or_init(|| row.path.segments_if_literal().collect())
}

/// `written` is the path's item of `segments_if_literal` at that place, or `None` if the path is shorter.
fn segment<'a>(path: &Template, written: Option<Segment<'a>>) -> Segment<'a> {
    written.unwrap_or(if path.ending == Ending::Rest { None } else { Some("") })
}

/// Finds a test that splits the rows evenly and repeats few of them, if there is one.
pub fn split<'r, 'a>(rows: &[&'r Row<'a>]) -> Option<Halves<'r, 'a>> {
    let larger = |halves: &Halves<'_, '_>| halves.matched.len().max(halves.others.len());
    let mut best: Option<Halves<'r, 'a>> = None;
    for halves in (0..rows.iter().map(|row| segments(row).len()).max()?).filter_map(|place| split_at(rows, place)) {
        if larger(&halves) * 5 <= rows.len() * 3 {
            return Some(halves);
        }
        best = best.into_iter().chain([halves]).min_by_key(larger);
    }
    best.filter(|halves| larger(halves) < rows.len())
}

fn split_at<'r, 'a>(rows: &[&'r Row<'a>], place: usize) -> Option<Halves<'r, 'a>> {
    let segments: Vec<_> = rows.iter().map(|row| segment(row.path, segments(row).get(place).copied())).collect();
    let start = start_of_later_half(&segments)?;
    let (mut matched, mut others, mut last) = (Vec::new(), Vec::new(), start);
    let (mut all_bytes, mut repeated_bytes) = (0, 0);
    for (&row, own) in rows.iter().zip(segments) {
        let (mut is_later, mut is_earlier) = (false, false);
        let more = row.more_paths.iter().map(|path| segment(path, path.segments_if_literal().nth(place)));
        for each in [own].into_iter().chain(more) {
            match each {
                Some(literal) if literal >= start => (is_later, last) = (true, last.max(literal)),
                None => (is_later, is_earlier) = (true, true),
                Some(_) => is_earlier = true,
            }
        }
        if is_later {
            matched.push(row);
        }
        if is_earlier {
            others.push(row);
        }
        all_bytes += row.bytes.len();
        repeated_bytes += if is_later && is_earlier { row.bytes.len() } else { 0 };
    }
    if repeated_bytes * 3 > all_bytes {
        return None;
    }
    Some(Halves { expression: expression(place, start, last)?, matched, others })
}

/// The shortest text that comes after about half of the segments, and not after the others.
fn start_of_later_half<'a>(segments: &[Segment<'a>]) -> Option<&'a str> {
    let mut texts: Vec<&str> = segments.iter().flatten().copied().collect();
    let first = *texts.first()?;
    texts.iter().find(|text| **text != first)?;
    let half = texts.len() / 2;
    let median = *texts.select_nth_unstable(half).1;
    let (before, after) = (texts.iter().filter(|text| **text < median), texts.iter().filter(|text| **text > median));
    let is_late = before.clone().count() >= after.clone().count();
    let (earlier, later) = if is_late { (*before.max()?, median) } else { (median, *after.min()?) };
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
        let ranges = ranges.iter().filter(|(low, high)| low <= high);
        let later: String = ranges.map(|(low, high)| format!(r"\x{low:x}-\x{high:x}")).collect();
        pattern += &if later.is_empty() { format!(r"(?:\x{byte:x}") } else { format!(r"(?:[{later}]|\x{byte:x}") };
    }
    let size = 12 + 6 * place + shared.len() + 5 * rest.len();
    (size <= DEFAULT_PROGRAM_SIZE).then(|| format!(r"{pattern}{}\C*", ")".repeat(rest.len())))
}
