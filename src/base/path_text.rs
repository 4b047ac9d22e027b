//! Splits a written path into literal text and `{templates}`. A template may hold a regular expression.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    Text(&'a str),
    /// The text between the braces.
    Template(&'a str),
}

/// Gives the pieces of a path in order. A brace that is never closed counts as literal text.
pub fn pieces(mut rest: &str) -> impl Iterator<Item = Piece<'_>> {
    std::iter::from_fn(move || {
        let piece = match rest.bytes().position(|byte| byte == b'{') {
            _ if rest.is_empty() => return None,
            Some(0) if let Some(end) = closing_brace(rest) => Piece::Template(&rest[1..end]),
            Some(start @ 1..) => Piece::Text(&rest[..start]),
            _ => Piece::Text(rest),
        };
        rest = &rest[piece.written_length()..];
        Some(piece)
    })
}

/// Finds the brace that closes the one at the start of `text`.
fn closing_brace(text: &str) -> Option<usize> {
    let (mut depth, mut is_escaped) = (0, false);
    text.bytes().position(|byte| {
        match byte {
            b'{' if !is_escaped => depth += 1,
            b'}' if !is_escaped => depth -= 1,
            _ => {}
        }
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

/// Cuts off the query or fragment, which a URI template writes as `{?page}` and `{#part}`.
pub fn without_query(path: &str) -> &str {
    if !path.bytes().any(|byte| matches!(byte, b'?' | b'#')) {
        return path;
    }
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
