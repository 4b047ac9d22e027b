//! A path as people and generators write it: text, and templates in braces that may hold a regular expression.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    Text(&'a str),
    /// What stands between the braces.
    Template(&'a str),
}

/// A brace with no partner stays in the text.
pub fn pieces(mut rest: &str) -> impl Iterator<Item = Piece<'_>> {
    std::iter::from_fn(move || {
        let (piece, length) = match rest.find('{') {
            _ if rest.is_empty() => return None,
            Some(0) => match closing_brace(rest) {
                Some(end) => (Piece::Template(&rest[1..end]), end + 1),
                None => (Piece::Text(rest), rest.len()),
            },
            start => (Piece::Text(&rest[..start.unwrap_or(rest.len())]), start.unwrap_or(rest.len())),
        };
        rest = &rest[length..];
        Some(piece)
    })
}

/// The partner of the brace that `text` starts with.
fn closing_brace(text: &str) -> Option<usize> {
    let (mut depth, mut is_escaped) = (0, false);
    text.bytes().position(|byte| {
        depth += if is_escaped { 0 } else { i32::from(byte == b'{') - i32::from(byte == b'}') };
        is_escaped = byte == b'\\' && !is_escaped;
        depth == 0
    })
}

impl Piece<'_> {
    pub fn written_length(self) -> usize {
        match self {
            Piece::Text(text) => text.len(),
            Piece::Template(inside) => inside.len() + "{}".len(),
        }
    }
}

/// Up to a query or fragment. A URI template writes those as `{?page}` and `{#part}`.
pub fn without_query(path: &str) -> &str {
    let mut length = 0;
    for piece in pieces(path) {
        match piece {
            Piece::Text(text) if let Some(at) = text.find(['?', '#']) => {
                return path[..length + at].trim_end_matches('{');
            }
            Piece::Template(inside) if inside.starts_with(['?', '#']) => return &path[..length],
            _ => length += piece.written_length(),
        }
    }
    path
}

#[test]
fn a_query_may_follow_a_brace_with_no_partner() {
    assert_eq!(["/a?b={c}", "/{a#b", "/a{?b"].map(without_query), ["/a", "/{a", "/a"]);
}
