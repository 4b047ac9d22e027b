//! Syntax errors that come from pasting, whose cause is hard to see.

use crate::base::text::Span;

pub const REMOVE_COMMENT: &str = "remove the comment, or start it with #";

/// `text` was written without quotes.
pub fn is_json_comment(text: &str) -> bool {
    (text.starts_with("//") || text.starts_with("/*")) && text.contains([' ', '"'])
}

/// What to do about the line at `span`, or the one before it, where a parser often stumbles a line late.
pub fn remedy(span: &Span) -> Option<&'static str> {
    let content = &span.text.content;
    let mut lines = content.lines().skip(span.line().saturating_sub(2)).take(2);
    let is_fenced = content.trim_start().starts_with("```");
    is_fenced.then_some("remove the ``` lines around the text").or_else(|| {
        lines.find_map(|line| match line.trim_start() {
            _ if line.contains('\u{a0}') => Some("replace the no-break space (U+00A0) here or just above with a space"),
            rest if rest.starts_with("//") || rest.starts_with("/*") => Some(REMOVE_COMMENT),
            rest if ["<<<<<<<", "=======", ">>>>>>>"].iter().any(|marker| rest.starts_with(marker)) => {
                Some("resolve the merge conflict")
            }
            _ => None,
        })
    })
}
