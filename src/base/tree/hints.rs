//! Names the causes of syntax errors that are hard to see: text that was pasted, or saved in another encoding.

use crate::base::{Code, Diagnostic, Span, Text};

pub const REMOVE_COMMENT: &str = "remove the comment, or start it with #";
pub const SAVE_AS_UTF8: &str = "save the file as UTF-8";

/// Fails for a text with a zero byte among its first characters, which no parser could explain.
pub fn check_encoding(text: &Text) -> Result<(), Diagnostic> {
    if text.content.chars().take(4).any(|c| c == '\0') {
        let message = "this file has zero bytes, so it may be UTF-16 with no byte order mark, or UTF-32";
        return Err(Diagnostic::error(Code::Syntax, &Span::whole_file(&text.name), message).help(SAVE_AS_UTF8));
    }
    Ok(())
}

/// Whether an unquoted scalar looks like a comment in JavaScript's syntax.
pub fn is_json_comment(text: &str) -> bool {
    (text.starts_with("//") || text.starts_with("/*")) && text.contains([' ', '"'])
}

/// Suggests a remedy for a syntax error at `span`. The line above counts too, as parsers often fail a line late.
pub fn remedy(span: &Span) -> Option<&'static str> {
    let content = &span.text.content;
    if content.trim_start().starts_with("```") {
        return Some("remove the ``` lines around the text");
    }
    if content.trim_start().lines().next().is_some_and(is_json_comment) {
        return Some("remove the comment at the top of the file, or start it with #");
    }
    if content[span.range().start..].starts_with(char::REPLACEMENT_CHARACTER) {
        return Some(SAVE_AS_UTF8);
    }
    content.lines().skip(span.line().saturating_sub(2)).take(2).find_map(|line| {
        let starts_with_any = |marks: &[&str]| marks.iter().any(|mark| line.trim_start().starts_with(mark));
        if line.contains('\u{a0}') {
            Some("replace the no-break space (U+00A0) here or just above with a space")
        } else if starts_with_any(&["//", "/*"]) {
            Some(REMOVE_COMMENT)
        } else {
            starts_with_any(&["<<<<<<<", "=======", ">>>>>>>"]).then_some("resolve the merge conflict")
        }
    })
}
